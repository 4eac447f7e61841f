"""Labels for `groups` in which an entry of the gain can need two links."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._numerics.support.arrays import Array


class LinkLabels(np.ndarray):
    """Each entry's link, as in any array for `groups`, and in `second` a further one, or -1.

    A difference of two remote measurements needs both of their links. Copies, pickles and
    selections of rows or columns keep `second`; arithmetic gives a plain array.
    """

    second: Array | None = None

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def __getitem__(self, key: Any) -> Any:
        chosen = np.asarray(self)[key]
        if self.second is None or np.ndim(chosen) == 0:
            return chosen
        return with_second(chosen, self.second[key])

    def copy(self, order: Any = "C") -> Any:
        return with_second(np.array(self, order=order), self.second)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return with_second, (np.asarray(self), self.second)


def with_second(labels: Array, second: Array | None) -> Array:
    """The labels, carrying `second` if any entry has a second link."""
    if second is None or (second < 0).all():
        return labels
    carrier = labels.view(LinkLabels)
    carrier.second = second
    return carrier


def numbered(labels: Array, second: Array | None) -> tuple[Array, Array | None]:
    """Both arrays with their links numbered from zero. A free entry has no second link."""
    if second is None:
        second = np.full(labels.shape, -1)
    second = np.where(labels < 0, -1, second.reshape(labels.shape))
    both = np.array([labels, second])
    both = np.where(both < 0, -1, np.searchsorted(np.unique(both[both >= 0]), both))
    return both[0], both[1] if (second >= 0).any() else None


def links_in(chosen: Array, labels: Array, second: Array | None) -> Array:
    """The links, in rising order, that the entries of a boolean pattern need."""
    needed = labels[chosen] if second is None else np.append(labels[chosen], second[chosen])
    return np.flatnonzero(np.bincount(needed + 1)[1:])


def _plain(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, LinkLabels) else value
