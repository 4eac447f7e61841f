"""What is proved about a gain, and the check of that."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._models.plant import Plant
from .._numerics.arrays import Array
from .._numerics.runtime import numerics
from .._numerics.tables import Table, Tabular, percent
from .adversary import Unstable
from .attained import adversaries, refute_stability
from .cells.tree import CellWitness
from .margins import checked_margin
from .scaled_loop import scaled_loop
from .verdict import passes
from .witness import Witness
from .worst_norms import checked

FIGURES = ("certified", "h2_bound", "hinf_bound", "r2_bound", "rinf_bound", "r2", "rinf", "margin")
STARTS = 16  # of the search for the attained end
_AGREEMENT = 1e-9  # a figure that is computed again may differ by this much


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Tabular):
    """What is proved about a gain. No norm or bound is squared.

    Attributes
    ----------
    certified : bool
        The loop is stable and both bounds hold, for every admissible Delta.
    h2_bound, hinf_bound : float
        Bounds on the norms of ``S - S_ref``; ``inf`` when not certified.
    r2_bound, rinf_bound : float
        The same, as fractions of the norms of ``S_ref``.
    r2, rinf : float
        The nominal deviations as such fractions; ``inf`` if the nominal loop is unstable.
    r2_attained, rinf_attained : float
        The largest such fractions found for constant perturbations. The true worst case lies
        between these and the bounds.
    margin : float
        The largest factor on the uncertainty for which stability is proved. It is 0 if the nominal
        loop is unstable, and ``inf`` if it is stable and there is no uncertainty.
    h2_witness, hinf_witness, margin_witness : Witness, CellWitness or None
        What proves each figure. The small-gain test of the margin needs none.
    reason : str
        Why the gain is not certified; empty if it is.
    converged : bool
        False if bounds for constant parameters are further than `tol` from what is attained.
    """

    certified: bool
    h2_bound: float
    hinf_bound: float
    r2_bound: float
    rinf_bound: float
    r2: float
    rinf: float
    margin: float
    h2_witness: Witness | CellWitness | None = None
    hinf_witness: Witness | CellWitness | None = None
    reason: str = ""
    converged: bool = True
    margin_witness: CellWitness | None = None
    _notes: tuple[str, ...] = ()
    _found: tuple[float, float] | None = None  # the attained figures, if the proof needed them
    _plant: Plant | None = None
    _K: Array | None = None

    @property
    def r2_attained(self) -> float:
        return self._attained[0]

    @property
    def rinf_attained(self) -> float:
        return self._attained[1]

    @cached_property
    def _attained(self) -> tuple[float, float]:
        if self._found is not None:
            return self._found
        if (
            self._plant is None
            or self._K is None
            or not self._plant.is_uncertain
            or not self.margin
        ):
            return self.r2, self.rinf
        with numerics():
            loop = scaled_loop(self._plant)
            system, units = loop.deviation(self._K)
            try:
                refute_stability(loop.closed(self._K), STARTS, 0)
                found = adversaries(system, STARTS, 0)
            except Unstable:
                return np.inf, np.inf
            r2, rinf = (loop.relative(n, each.best.value**0.5, units) for n, each in found.items())
        return min(r2, self.r2_bound), min(rinf, self.rinf_bound)

    def verify(self) -> bool:
        """Check stability, the margin and every bound again, from the matrices and the witnesses.

        Returns
        -------
        bool
            False if any of them fails, or if nothing was certified.
        """
        if self._plant is None or self._K is None:
            raise ValueError("this certificate was stored without its plant; call certify again")
        return self._holds_for(self._plant, self._K)

    def _holds_for(self, plant: Plant, K: Array) -> bool:
        def check() -> bool:
            loop, room = scaled_loop(plant), 1 + _AGREEMENT
            if not (plant.is_well_posed(K) and (closed := loop.closed(K)).is_stable):
                return False
            if closed.channels.count:
                margin = checked_margin(closed, self.margin_witness)
                # Stored figures are compared loosely, because a search for multipliers finds them.
                if not (margin >= 1 and margin * 1.001 >= self.margin):
                    return False
            system, units = loop.deviation(K)
            for norm, witness, claim, relative in (
                ("h2", self.h2_witness, self.h2_bound, self.r2_bound),
                ("hinf", self.hinf_witness, self.hinf_bound, self.rinf_bound),
            ):
                bound = checked(system, units, norm, witness, claim)
                if not bound * getattr(units, norm) <= claim * room:
                    return False
                if not loop.relative(norm, bound, units, proved=True) <= relative * (1 + 1e-6):
                    return False
            return self.hinf_bound < np.inf

        return self.certified and passes(check)

    def to_dict(self) -> dict[str, Any]:
        """The figures and witnesses as plain arrays, for ``savemat`` or ``numpy.savez``."""
        names = FIGURES + ("r2_attained", "rinf_attained") * (self._found is not None)
        data = {name: np.array(getattr(self, name)) for name in names}
        for name in ("h2", "hinf", "margin"):
            witness = getattr(self, f"{name}_witness")
            for part in fields(witness) if witness else ():
                if (value := getattr(witness, part.name)) is not None:
                    data[f"{name}_{part.name}"] = np.array(value)
        return data

    def _table(self) -> Table:
        rows = [
            ["deviation", "nominal", "bound", "absolute bound"],
            ["H2", percent(self.r2), percent(self.r2_bound), f"{self.h2_bound:.4g}"],
            ["H-infinity", percent(self.rinf), percent(self.rinf_bound), f"{self.hinf_bound:.4g}"],
        ]
        if self._found is not None:
            for row, cell in zip(rows, ("attained", *map(percent, self._found)), strict=True):
                row.insert(2, cell)
        if not self.certified:
            return Table("Certificate: NOT certified", rows, [self.reason])
        notes = [f"stable for up to {self.margin:.4g} times the uncertainty"]
        return Table(
            "Certificate: certified", rows, [*notes * (self.margin < np.inf), *self._notes]
        )
