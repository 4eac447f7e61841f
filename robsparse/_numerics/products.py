"""Large matrix products, in pieces that are the same for any number of workers."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from .arrays import Array
from .workers import together

_LARGE = 400  # rows; below this the pieces cost more than they save
_PIECES = 4
# Entries this far below the largest are dropped. In the powers of a banded matrix they sink to
# subnormal numbers, on which a processor is many times slower.
_VANISHING = 1e-100


def product(A: Array, B: Array, *, symmetric: bool = False) -> Array:
    """``A @ B``. If that is `symmetric`, only the blocks on and above its diagonal are computed."""
    if len(A) < _LARGE:
        return A @ B
    result = np.empty((len(A), B.shape[1]))
    edges = np.linspace(0, len(A), _PIECES + 1).astype(int)

    def fill(start: int, stop: int) -> None:
        first = start * symmetric
        part = A[start:stop] @ B[:, first:]
        sizes = abs(part)
        part[sizes < _VANISHING * sizes.max(initial=0)] = 0
        result[start:stop, first:] = part
        if symmetric:
            result[stop:, start:stop] = part[:, stop - first :].T

    together(partial(fill, *pair) for pair in pairwise(edges))
    return result
