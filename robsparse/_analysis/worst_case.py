"""Searching for the perturbation that does the most harm."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._models.perturbations import Deltas
from .._models.plant import Wiring, make_plant
from .._models.uncertainty import Uncertainties, Uncertainty
from .._numerics.arrays import Array, as_count
from .._numerics.copies import copied
from .._numerics.runtime import numerics
from .._numerics.tables import Table, Tabular, percent, some
from .adversary import Unstable
from .attained import adversaries, refute_stability
from .bracket import in_short
from .scaled_loop import scaled_loop


@copied("delta_h2", "delta_hinf", "parameters_h2", "parameters_hinf")
@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(Tabular):
    """The worst perturbations found. The true worst case lies between these and the bounds.

    Attributes
    ----------
    r2, rinf : float
        The relative deviations that they attain; ``inf`` if the loop can be destabilised.
    delta_h2, delta_hinf : ndarray, tuple of ndarray, or dict
        Delta for one `Uncertainty`, or one Delta for each of a sequence; for a `uss` alone, its
        parameters. If `stable` is False, both are a perturbation that destabilises the loop.
    stable : bool
        No destabilising perturbation was found. Only `certify` proves that there is none.
    parameters_h2, parameters_hinf : dict
        The values of a `uss`'s parameters there, for its `subs`.
    """

    r2: float
    rinf: float
    delta_h2: Any
    delta_hinf: Any
    stable: bool
    parameters_h2: dict[str, float] = field(default_factory=dict)
    parameters_hinf: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Plain arrays. The Deltas of a sequence are ``delta_h2_0``, ``delta_h2_1`` and so on."""
        data = {name: np.array(getattr(self, name)) for name in ("r2", "rinf", "stable")}
        for name, delta in (("delta_h2", self.delta_h2), ("delta_hinf", self.delta_hinf)):
            if isinstance(delta, tuple):
                data |= {f"{name}_{i}": part.copy() for i, part in enumerate(delta)}
            elif not isinstance(delta, dict):
                data[name] = delta.copy()
        for name in ("parameters_h2", "parameters_hinf"):
            data |= {f"{name}_{key}": np.array(x) for key, x in getattr(self, name).items()}
        return data

    def _table(self) -> Table:
        def words(delta: Any, values: dict[str, float]) -> str:
            parts = (
                () if isinstance(delta, dict) else delta if isinstance(delta, tuple) else [delta]
            )
            named = [f"{name}={value:.4g}" for name, value in values.items()]
            return some([*named, *(in_short(part, 4) for part in parts)], 12)

        rows = [
            ("deviation", "attained", "at" if self.parameters_h2 else "at Delta"),
            ("H2", percent(self.r2), words(self.delta_h2, self.parameters_h2)),
            ("H-infinity", percent(self.rinf), words(self.delta_hinf, self.parameters_hinf)),
        ]
        return Table(f"WorstCase: {'no instability found' if self.stable else 'UNSTABLE'}", rows)


def worst_case(
    sys: Any,
    K: Any,
    K_ref: Any,
    unc: Uncertainties = None,
    *,
    seed: int = 0,
    starts: int = 16,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
    integral_action: Any = None,
) -> WorstCase:
    """Search for the admissible constant Delta under which a gain strays furthest.

    Parameters
    ----------
    sys, K, K_ref, unc, sign, feedback, controls, measurements, integral_action
        As in `certify`.
    seed : int
        Seeds the starting points.
    starts : int
        How many random perturbations to try. Gradient ascent runs from the worst quarter.

    Returns
    -------
    WorstCase
        Lower bounds on the worst deviations, where `certify` gives upper ones.

    Examples
    --------
    >>> worst = rs.worst_case(ct.ss(-1, 1, 1, 0), 0.5, 1.0, rs.Uncertainty(1, 1, rho=0.3))
    >>> worst.stable, round(worst.rinf, 3), worst.delta_hinf.tolist()
    (True, 0.667, [[0.3]])
    """
    seed, starts = as_count(seed, "seed"), as_count(starts, "starts", positive=True)
    with numerics():
        wiring = Wiring(sign, feedback, controls, measurements, integral_action)
        plant = make_plant(sys, K_ref, unc, wiring, K)
        K, loop = plant.gain(K), scaled_loop(plant)
        deltas = Deltas(loop.channels)

        def result(figures: list[float], worst: list[Array], stable: bool) -> WorstCase:
            values = [deltas.values(delta) for delta in worst]
            shown: list[Any] = [tuple(deltas.for_user(delta)) for delta in worst]
            if isinstance(unc, Uncertainty):
                shown = [parts[0] for parts in shown]
            elif unc is None and plant.uncertain is not None:
                shown = values
            return WorstCase(figures[0], figures[1], shown[0], shown[1], stable, *values)

        try:
            if not plant.is_well_posed(K):
                raise Unstable(np.zeros(deltas.shape))
            refute_stability(loop.closed(K), starts, seed)
            system, units = loop.deviation(K)
            found = {norm: each.best for norm, each in adversaries(system, starts, seed).items()}
        except Unstable as error:
            return result([np.inf] * 2, [error.args[0]] * 2, False)
        figures = [loop.relative(norm, harm.value**0.5, units) for norm, harm in found.items()]
        return result(figures, [harm.delta for harm in found.values()], True)
