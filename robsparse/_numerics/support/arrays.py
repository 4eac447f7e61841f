"""Numbers and matrices as users bring them, turned into checked float copies."""

from __future__ import annotations

from typing import Any, TypeAlias

import control as ct
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]


def as_array(value: Any, name: str, *, infinite: bool = False) -> Array:
    """A real float copy of `value`, with the dimensions that it came in."""
    if sparse.issparse(value):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            array = array.astype(complex)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a number or a rectangular array of numbers; "
            f"convert this {type(value).__name__} to one"
        )
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise ValueError(f"{name} contains NaN or infinity; replace those by finite numbers")
    if array.dtype.kind == "c" and array.imag.any():
        raise ValueError(f"{name} is complex; pass real values (its .real, if that is round-off)")
    array = np.array(array.real, dtype=float, order="C")
    if not infinite and abs(array).max(initial=0) > 1e60:  # products of a few would overflow
        raise ValueError(f"{name} has a value above 1e60; rescale it")
    return array


def as_matrix(value: Any, name: str, *, column: bool = False) -> Array:
    """A 2-D float copy; a vector becomes a row unless `column` is set."""
    array = as_array(value, name)
    if array.ndim > 2 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}; pass a non-empty 2-D matrix")
    if array.ndim == 2:
        return array
    return array.reshape((-1, 1) if column else (1, -1))


def as_gain(value: Any, name: str) -> Array:
    """A float copy of an array-like gain or a static system; vectors stay 1-D."""
    if isinstance(value, ct.StateSpace):
        if value.nstates:
            raise ValueError(
                f"{name} has {value.nstates} states, but only static gains are supported; "
                "pass a matrix or a StateSpace without states"
            )
        value = value.D
    elif isinstance(value, ct.InputOutputSystem):
        raise TypeError(f"{name} is a {type(value).__name__}; pass a matrix or a static StateSpace")
    elif isinstance(value, tuple) and len(value) == 3 and getattr(value[0], "ndim", 0) == 2:
        raise TypeError(
            f"{name} looks like the whole tuple (K, S, E) that lqr returns; "
            "pass its first item, as in K, _, _ = control.lqr(...)"
        )
    array = as_array(value, name)
    return array if array.ndim == 1 and array.size else as_matrix(array, name)


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite non-negative float; a 1 x 1 array counts as a number."""
    array = as_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} has shape {array.shape}; pass a single number")
    number = float(array.item())
    if number < 0 or (positive and number == 0):
        wanted = "above zero" if positive else "of zero or more"
        raise ValueError(f"{name} is {number:g}; pass a number {wanted}")
    return number


def as_count(value: Any, name: str, *, positive: bool = False) -> int:
    """A non-negative whole number."""
    number = as_number(value, name, positive=positive)
    if isinstance(value, bool) or number != int(number):
        raise ValueError(f"{name} is {value!r}; pass a whole number")
    return int(number)


def like_gain(value: Any, name: str, shape: tuple[int, ...], *, infinite: bool = False) -> Array:
    """One value for each entry of a gain; a scalar serves for all."""
    array = as_array(value, name, infinite=infinite)
    if array.size == 1:
        return np.full(shape, array.item())
    if array.ndim == 1 and 1 in shape and array.size == max(shape):
        return array.reshape(shape)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; give it the gain's shape, {shape}")
    return array


def one_of(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    """Refuse a keyword that is not among `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} is {value!r}; pass one of {', '.join(map(repr, choices))}")
