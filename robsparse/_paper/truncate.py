"""Setting a gain's small entries to zero."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._numerics.support.arrays import as_count, as_gain, as_number


def truncate(K: Any, threshold: float = 5e-5, *, nnz: int | None = None) -> Any:
    """Set the small entries of a gain to zero.

    This proves nothing about the result; pass it to `certify`.

    Parameters
    ----------
    K : array_like or static StateSpace
        The gain, which is not modified.
    threshold : float
        Entries smaller than this in size are dropped.
    nnz : int, optional
        Keep this many of the largest entries instead, whatever their size. Of equal entries the
        first, row by row, are kept.

    Returns
    -------
    ndarray or StateSpace
        A static system with the same signal names if `K` is one, and otherwise an array.

    Examples
    --------
    >>> rs.truncate([[1.0, 1e-6], [-0.2, 0.1]]).tolist()
    [[1.0, 0.0], [-0.2, 0.1]]
    >>> rs.truncate([[1.0, 1e-6], [-0.2, 0.1]], nnz=2).tolist()
    [[1.0, 0.0], [-0.2, 0.0]]
    """
    gain = as_gain(K, "K")
    threshold = as_number(threshold, "threshold")
    if nnz is None:
        gain[abs(gain) < threshold] = 0
    else:
        gain.flat[np.argsort(-abs(gain), axis=None, kind="stable")[as_count(nnz, "nnz") :]] = 0
    if isinstance(K, ct.StateSpace):
        return ct.ss([], [], [], gain, dt=K.dt, inputs=K.input_labels, outputs=K.output_labels)
    return gain
