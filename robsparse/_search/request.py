"""The arguments that `sparsify` and `tradeoff` share, checked and made into a run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._models.gain_set import GainSet, gains_for, with_links, with_prices
from .._models.plant import Plant
from .._numerics.arrays import as_count, as_number
from .._numerics.errors import InfeasibleError
from .._results.history import INTERRUPTED, STOPPED
from .stages import Settings
from .state_scales import mixing_entries, with_anchored_states


def make_settings(lambda1: Any, effort: Any, tol: Any, max_control: Any) -> Settings:
    return Settings(
        None if lambda1 is None else as_number(lambda1, "lambda1"),
        as_number(effort, "effort"),
        as_number(tol, "tol", positive=True),
        None if max_control is None else as_number(max_control, "max_control", positive=True),
    )


def constrained(
    plant: Plant,
    settings: Settings,
    *,
    mask: Any,
    bounds: Any,
    groups: Any,
    delay: Any,
    survive: Any,
    price: Any,
    by_price: bool,
) -> tuple[Plant, GainSet]:
    """The plant with its links, and the gains allowed; `by_price` if a sum replaces the count."""
    gains = gains_for(plant, mask, bounds, groups, quiet=settings.max_control is not None)
    if mask is None and plant.order:
        gains = _in_reference_form(gains, plant)
    gains = with_anchored_states(gains, plant.K_ref, plant.order)
    if by_price or price is not None:
        gains = with_prices(gains, price, limiting=by_price)
    return with_links(plant, groups, delay, survive), gains


def _in_reference_form(gains: GainSet, plant: Plant) -> GainSet:
    """The controllers that roll off where the reference does, and integrate what it does.

    There is no feedthrough to a control, or from a measurement, that has none in the reference.
    An entry whose bounds exclude zero was asked for, and stays.
    """
    order = plant.order
    barred = mixing_entries(plant.K_ref, order, plant.sampled)
    direct = plant.K_ref[order:, order:] != 0
    barred[order:, order:] = ~np.outer(direct.any(axis=1), direct.any(axis=0))
    barred &= ~gains.forced
    low, high = (np.where(barred, 0.0, limit) for limit in (gains.low, gains.high))
    return replace(gains, low=low, high=high)


def as_budget(budget: Any, gains: GainSet) -> float:
    """Check `nnz`, or `max_price` if the gains are sized by price."""
    name, unit = ("nnz", gains.unit) if gains.prices is None else ("max_price", "in price")
    budget = as_count(budget, name) if gains.prices is None else as_number(budget, name)
    if budget < (forced := gains.size(gains.forced)):
        raise InfeasibleError(
            f"{name} is {budget:g}, but bounds keeps {forced:g} {unit} away from zero, or K_ref "
            f"needs them for its integrators; raise {name}, or let bounds include zero"
        )
    return budget


def stop_message(stop: BaseException) -> str:
    cause = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else STOPPED
    return f"{cause}; this is what it had certified so far"
