"""Large matrix products, in pieces that are the same for any number of workers."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from ..support.arrays import Array
from ..support.workers import together

_LARGE = 400  # rows, from which a product is computed in pieces
_PIECES = 4
# Entries this far below the largest are dropped. In the powers of a banded matrix they sink to
# subnormal numbers, on which a processor is many times slower.
_VANISHING = 1e-100


def product(A: Array, B: Array, *, symmetric: bool = False) -> Array:
    """``A @ B``. If that is `symmetric`, or Hermitian, the blocks below its diagonal are copies."""
    if len(A) < _LARGE:
        return A @ B
    if np.iscomplexobj(B) and not np.iscomplexobj(A):  # NumPy would make A complex too
        return product(A, np.ascontiguousarray(B).view(float)).view(complex)
    if np.iscomplexobj(A) and not np.iscomplexobj(B):
        return product(B.T, A.T).T
    result = np.empty((len(A), B.shape[1]), A.dtype)
    edges = np.linspace(0, len(A), _PIECES + 1).astype(int)

    def fill(start: int, stop: int) -> None:
        first = start if symmetric else 0
        part = A[start:stop] @ B[:, first:]
        sizes = abs(part.view(float))
        part.view(float)[sizes < _VANISHING * sizes.max(initial=0)] = 0
        result[start:stop, first:] = part
        if symmetric:
            result[stop:, start:stop] = part[:, stop - first :].T.conj()

    together(partial(fill, *pair) for pair in pairwise(edges))
    return result
