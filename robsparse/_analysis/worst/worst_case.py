"""Searching for the perturbation that does the most harm."""

from __future__ import annotations

from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..._models.controllers.links import link_name
from ..._models.controllers.structure import with_links
from ..._models.plants.memory import MAX_MEMORY, MemoryLimit
from ..._models.plants.plant import Wiring, make_plant
from ..._models.scaled.kinds import Delay
from ..._models.scaled.perturbations import Deltas
from ..._models.uncertain.uncertainty import Uncertainties, Uncertainty
from ..._numerics.support.arrays import Array, as_count
from ..._numerics.support.copies import copied
from ..._numerics.support.runtime import numerics
from ..._numerics.support.tables import Table, Tabular, percent, some
from ..bracket import in_short
from ..scaled_loop import Loop, scaled_loop
from .attained import adversaries, refute_stability
from .search import Unstable


@copied("delta_h2", "delta_hinf", "parameters_h2", "parameters_hinf", "delays_h2", "delays_hinf")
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
    delays_h2, delays_hinf : dict
        With `delay`, each late link's delay there, by name.
    lost_h2, lost_hinf : str or None
        With `survive`, the link that is lost there; None if the worst is with every link.
    """

    r2: float
    rinf: float
    delta_h2: Any
    delta_hinf: Any
    stable: bool
    parameters_h2: dict[str, float] = field(default_factory=dict)
    parameters_hinf: dict[str, float] = field(default_factory=dict)
    delays_h2: dict[str, float] = field(default_factory=dict)
    delays_hinf: dict[str, float] = field(default_factory=dict)
    lost_h2: str | None = None
    lost_hinf: str | None = None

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
        for norm in ("h2", "hinf"):
            delays, lost = getattr(self, f"delays_{norm}"), getattr(self, f"lost_{norm}")
            if delays:
                data[f"late_{norm}"] = np.array(list(delays), str)
                data[f"delays_{norm}"] = np.array(list(delays.values()))
            if lost:
                data[f"lost_{norm}"] = np.array(lost)
        return data

    def _table(self) -> Table:
        def words(delta: Any, values: dict[str, float]) -> str:
            shown = [f"{name}={value:.4g}" for name, value in values.items()]
            if not isinstance(delta, dict):
                parts = delta if isinstance(delta, tuple) else [delta]
                shown += [in_short(part, 4) for part in parts]
            return some(shown, 12)

        rows = [
            ("deviation", "attained", "at" if self.parameters_h2 else "at Delta"),
            ("H2", percent(self.r2), words(self.delta_h2, self.parameters_h2)),
            ("H-infinity", percent(self.rinf), words(self.delta_hinf, self.parameters_hinf)),
        ]
        notes = []
        for norm, delays, lost in (
            ("H2", self.delays_h2, self.lost_h2),
            ("H-infinity", self.delays_hinf, self.lost_hinf),
        ):
            if lost:
                notes.append(f"{norm}: without the link {lost}")
            late = [f"{name} by {delay:.4g}" for name, delay in delays.items() if delay]
            if late:
                notes.append(f"{norm}: late are {some(late, 4)}")
        verdict = "no instability found" if self.stable else "UNSTABLE"
        return Table(f"WorstCase: {verdict}", rows, notes)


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
    delay: Any = None,
    survive: Any = False,
    groups: Any = None,
    max_memory: float = MAX_MEMORY,
) -> WorstCase:
    """Search for the admissible constant Delta under which a gain strays furthest.

    Parameters
    ----------
    sys, K, K_ref, unc, sign, feedback, controls, measurements, integral_action
        As in `certify`.
    delay, survive, groups, max_memory
        As in `certify`. The delays and the lost link are then searched too. A delay is tried at
        zero, half and all of its range, as a Pade filter unless it is a few samples.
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
        memory = MemoryLimit(max_memory, scenarios=delay is not None)
        plant = make_plant(sys, K_ref, unc, wiring, K, memory=memory)
        plant = with_links(plant, groups, delay, survive)
        K, loop = plant.gain(K), scaled_loop(plant)
        h2, hinf = _over_lost_links(loop, K, starts, seed)

    def shown(found: _Found) -> Any:
        if isinstance(unc, Uncertainty):
            return found.blocks[0]
        return found.parameters if unc is None and plant.uncertain is not None else found.blocks

    return WorstCase(
        r2=h2.deviation,
        rinf=hinf.deviation,
        delta_h2=shown(h2),
        delta_hinf=shown(hinf),
        stable=h2.stable,
        parameters_h2=h2.parameters,
        parameters_hinf=hinf.parameters,
        delays_h2=h2.delays,
        delays_hinf=hinf.delays,
        lost_h2=h2.lost,
        lost_hinf=hinf.lost,
    )


class _Found(NamedTuple):
    """The worst point for one norm, in the user's terms."""

    deviation: float
    stable: bool
    blocks: tuple[Array, ...]
    parameters: dict[str, float]
    delays: dict[str, float]
    lost: str | None


def _over_lost_links(loop: Loop, K: Array, starts: int, seed: int) -> list[_Found]:
    """For H2 and for H-infinity, the worst with every link and with each one lost."""
    links, cases = loop.source.links, []
    for link in [-1, *(links.failures(K != 0) if links else ())]:
        h2, hinf = _with_link_lost(loop, K, link, starts, seed)
        if not h2.stable:
            return [h2, hinf]
        cases.append((h2, hinf))
    return [max(found, key=attrgetter("deviation")) for found in zip(*cases, strict=True)]


def _with_link_lost(loop: Loop, K: Array, link: int, starts: int, seed: int) -> list[_Found]:
    """For H2 and for H-infinity, with this link lost; with none for -1."""
    plant, lost = loop.source, None
    if plant.links is not None and link >= 0:
        lost = link_name(plant.links.carried_by(link) & (K != 0), plant.signals)
        K = plant.links.without(K, link)
    late = loop.with_delays(K)
    deltas = Deltas(late.channels)

    def described(deviation: float, delta: Array, shares: Array | float, stable: bool) -> _Found:
        lengths = shares * late.channels.delays / loop.units.rate
        names = [source.name for source in late.channels.acting if isinstance(source, Delay)]
        delays = dict(zip(names, (lengths.round() if loop.step else lengths).tolist(), strict=True))
        blocks = tuple(deltas.for_user(delta))
        return _Found(deviation, stable, blocks, deltas.values(delta), delays, lost)

    try:
        if not (plant.is_well_posed(K) and late.closed(K).is_stable):
            raise Unstable(np.zeros(deltas.shape), delays=0.0)
        refute_stability(late.closed(K), starts, seed)
        system, units = late.deviation(K)
        searched = adversaries(system, starts, seed)
    except Unstable as error:
        return [described(np.inf, error.delta, error.delays, stable=False)] * 2
    return [
        described(
            loop.relative(norm, it.best.value**0.5, units), it.worst.delta, it.worst.delays, True
        )
        for norm, it in searched.items()
    ]
