"""The gains that are allowed, and how their entries are counted."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._numerics.matrices.state_space import reached
from ..._numerics.support.arrays import Array, as_array, like_gain, one_of
from ..plants.plant import Plant
from .controller import with_exact_integrators
from .link_labels import LinkLabels, links_in, numbered
from .links import Links, as_flags, make_links


@dataclass(frozen=True, eq=False)
class Structure:
    """A box of gains, in which a masked entry has both limits at zero.

    `labels` numbers the groups from zero; -1 marks an entry that is free of charge. With
    `prices`, one for each group, a gain's size is their sum and no longer their number.
    An entry with a group in `second` as well needs both, and each of them is counted.
    """

    low: Array
    high: Array
    labels: Array
    unit: str  # what is counted, for messages
    prices: Array | None = None
    tariff: tuple[Array, Array] | None = None  # the user's own groups, and their prices
    second: Array | None = None  # in the user's own groups, or -1

    @property
    def total(self) -> int:
        """The number of groups."""
        return int(max(self.labels.max(), -1 if self.second is None else self.second.max())) + 1

    @property
    def also(self) -> Array | None:
        """`second`, without the groups that add nothing to a gain's size."""
        if self.second is None or self.prices is None:
            return self.second
        counts = (np.append(self.prices, 0)[self.second] > 0) & (self.second != self.labels)
        return np.where(counts, self.second, -1)

    @property
    def allowed(self) -> Array:
        """The entries that may be nonzero."""
        return (self.low != 0) | (self.high != 0)

    @property
    def forced(self) -> Array:
        """The entries whose bounds exclude zero."""
        return (self.low > 0) | (self.high < 0)

    def groups_in(self, pattern: Array) -> Array:
        """The groups that have an entry in a boolean pattern."""
        return links_in(pattern, self.labels, self.also)

    def size(self, pattern: Array) -> float:
        """What a budget limits."""
        groups = self.groups_in(pattern)
        return len(groups) if self.prices is None else math.fsum(self.prices[groups])

    @property
    def least_step(self) -> float:
        """The smallest change in size."""
        used = self.groups_in(self.allowed)
        return 1 if self.prices is None or not len(used) else float(self.prices[used].min())

    def count(self, pattern: Array) -> int:
        """The groups in use, even those whose price is zero."""
        labels = self.labels if self.tariff is None else self.tariff[0]
        return len(links_in(pattern, labels, self.second))

    def price(self, pattern: Array) -> float:
        """The sum of the prices of the groups in use, or their number if they have none."""
        if self.tariff is None:
            return float(self.count(pattern))
        labels, prices = self.tariff
        return math.fsum(prices[links_in(pattern, labels, self.second)])

    def entries_of(self, groups: Any) -> Array:
        """The allowed entries that need no groups but these."""
        entries = np.isin(self.labels, groups) & self.allowed
        also = self.also
        return entries if also is None else entries & np.isin(also, [-1, *groups])

    def needing(self, groups: Any) -> Array:
        """The entries that need any of these groups."""
        entries = np.isin(self.labels, groups)
        also = self.also
        return entries if also is None else entries | np.isin(also, groups)

    def clip(self, K: Array) -> Array:
        return np.clip(K, self.low, self.high)


def groups_for(plant: Plant, groups: Any) -> Structure:
    """How the entries of this plant's gain are grouped and counted, with no mask or bounds."""
    structure = make_structure(plant.K_ref.shape, None, None, groups)
    order = plant.order
    if _counts_both(groups):  # the controller's own states cost nothing
        structure = _sensors_and_actuators(structure, order)
    if plant.rates and (groups is None or isinstance(groups, str) or _counts_both(groups)):
        # A derivative is computed from its signal, and needs no link of its own.
        labels = structure.labels.copy()
        sensors = [order + sensor for sensor, _ in plant.rates]
        labels[:, -len(sensors) :] = labels[:, sensors]
        labels, second = numbered(labels, structure.second)
        structure = replace(structure, labels=labels, second=second)
    if order and isinstance(groups, str):
        return replace(structure, labels=np.maximum(structure.labels - order, -1))
    return structure


def links_for(plant: Plant, groups: Any, delay: Any, survive: Any) -> Links:
    """A link for each group, with the delay and the loss that the user allows it."""
    structure = groups_for(plant, groups)
    return make_links(
        structure.labels, plant.order, plant.sampled, delay, survive, structure.second
    )


def with_links(plant: Plant, groups: Any, delay: Any, survive: Any) -> Plant:
    """The plant with what may befall its links."""
    links = links_for(plant, groups, delay, survive)
    return replace(plant, links=links) if links.delay.any() or links.fallible.any() else plant


def with_prices(structure: Structure, price: Any, *, limiting: bool) -> Structure:
    """The gains with a price for each group. Only if that is `limiting` does the search heed it."""
    labels, total = structure.labels, structure.total
    given = as_array(1 if price is None else price, "price")
    if given.size and given.min() < 0:
        raise ValueError("price has a negative value; make every price zero or more")
    if (
        given.size == total
        and given.size != labels.size
        and given.size == max(given.shape, default=1)
    ):
        prices = given.ravel()
    elif given.size in (1, labels.size):
        prices = np.zeros(total)
        counted = labels >= 0
        given = like_gain(given, "price", labels.shape)
        np.maximum.at(prices, labels[counted], given[counted])
        if structure.second is not None:  # a group that is only ever second takes its price there
            counted = (structure.second >= 0) & ~np.isin(structure.second, labels)
            np.maximum.at(prices, structure.second[counted], given[counted])
    else:
        raise ValueError(
            f"price has shape {given.shape}; give it the gain's shape, {labels.shape}, "
            f"or one value for each group ({total})"
        )
    structure = replace(structure, tariff=(labels, prices))
    if not limiting:
        return structure
    structure = replace(structure, prices=prices)
    otherwise = -1 if structure.also is None else structure.also
    return replace(structure, labels=np.where(np.append(prices, 0)[labels] > 0, labels, otherwise))


def structure_for(
    plant: Plant, mask: Any, bounds: Any, groups: Any, *, quiet: bool = False
) -> Structure:
    """The gains that the user allows, with the entries held that the plant needs as they are.

    With `quiet`, no noise may pass straight to a control either.
    """
    box = make_structure(plant.K_ref.shape, mask, bounds)
    order = plant.order
    structure = replace(groups_for(plant, groups), low=box.low, high=box.high)
    K, integrating = with_exact_integrators(plant.K_ref, order, plant.sampled, order and plant.rate)
    low, high = structure.low, structure.high
    for held, purpose in (
        (integrating, "an integrator of K_ref exact"),
        (passing_noise(plant, structure.allowed, quiet), "the H2 norm finite"),
    ):
        clash = held & (structure.clip(K) != K)
        if clash.any():
            i, j = np.argwhere(clash)[0]
            raise ValueError(
                f"mask or bounds forbids K[{i}, {j}] = {K[i, j]:.6g}, which keeps {purpose}; "
                "allow that entry"
            )
        low, high = np.where(held, K, low), np.where(held, K, high)
    return replace(structure, low=low, high=high)


def passing_noise(plant: Plant, allowed: Array, quiet: bool) -> Array:
    """The entries through which d could reach z directly, if the reference has no such path."""
    if plant.sampled or (plant.direct is None and plant.uncertain is None):
        return np.zeros_like(allowed)
    m, q = allowed.shape
    direct = plant.direct_paths
    noisy = direct[-q:, :-m].any(axis=1)
    seen = np.asarray(direct[:-q, -m:].any(axis=0))
    if plant.lacks_h2:
        seen = np.zeros(m, bool)
    if quiet:
        seen = seen | (np.arange(m) >= plant.order)
    noisy = reached(direct[-q:, -m:] @ (allowed & ~seen[:, None]), np.asarray(noisy))
    return np.outer(seen, noisy)


def make_structure(shape: tuple[int, ...], mask: Any, bounds: Any, groups: Any = None) -> Structure:
    """Check `mask`, `bounds` and `groups` for a gain of this shape."""
    low, high = _limits(shape, bounds)
    if mask is not None:
        flags = as_flags(mask, "mask", shape)
        if ((flags == 0) & ((low > 0) | (high < 0))).any():
            raise ValueError(
                "mask sets an entry to zero whose bounds exclude zero; relax one or the other"
            )
        low, high = np.where(flags, low, 0.0), np.where(flags, high, 0.0)

    rows, columns = np.indices(shape)
    if groups is None:
        return Structure(low, high, rows * shape[1] + columns, "entries")
    if _counts_both(groups):
        return _sensors_and_actuators(Structure(low, high, rows, ""), 0)
    if isinstance(groups, str):
        one_of(groups, "groups", ("sensors", "actuators"))
        return Structure(low, high, columns if groups == "sensors" else rows, groups)
    given = like_gain(groups, "groups", shape)
    if (given != np.round(given)).any():
        raise ValueError("groups has fractions; label each entry with a whole number")
    labels, second = numbered(given, groups.second if isinstance(groups, LinkLabels) else None)
    return Structure(low, high, labels, "groups", second=second)


def _counts_both(groups: Any) -> bool:
    """Whether `groups` is ``["sensors", "actuators"]``."""
    if not isinstance(groups, list | tuple) or not any(isinstance(x, str) for x in groups):
        return False
    if sorted(map(str, groups)) != ["actuators", "sensors"]:
        raise ValueError(f'groups is {groups!r}; to count both, pass ["sensors", "actuators"]')
    return True


def _sensors_and_actuators(gains: Structure, order: int) -> Structure:
    """With each entry in need of its sensor, and of its actuator; the sensors come first."""
    rows, columns = np.indices(gains.low.shape) - order
    sensors = np.maximum(columns, -1)
    actuators = np.where(rows < 0, -1, rows + columns.max() + 1)
    labels, second = np.where(sensors < 0, actuators, sensors), np.where(sensors < 0, -1, actuators)
    return replace(gains, labels=labels, second=second, unit="sensors and actuators")


def _limits(shape: tuple[int, ...], bounds: Any) -> tuple[Array, Array]:
    """Check `bounds`, and give the lowest and the highest value of each entry."""
    if bounds is None:
        bounds = None, None
    if isinstance(bounds, np.ndarray) and bounds.size == 2:
        bounds = np.asarray(bounds).ravel()
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise ValueError("bounds is not a pair; pass (low, high), as numbers or arrays") from None
    low = like_gain(-np.inf if low is None else low, "bounds[0]", shape, infinite=True)
    high = like_gain(np.inf if high is None else high, "bounds[1]", shape, infinite=True)
    if ((low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise ValueError("bounds leaves an entry no value; pass (low, high) with low <= high")
    return low, high
