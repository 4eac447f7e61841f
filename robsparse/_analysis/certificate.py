"""What is proved about a gain, and the check of that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._models.plant import Plant
from .._numerics.arrays import Array
from .._numerics.lazy import cached_property
from .._numerics.runtime import numerics
from .._numerics.tables import Table, Tabular, percent
from .adversary import Unstable
from .attained import adversaries, refute_stability
from .cells.tree import CellWitness
from .lemma_bounds import Stability
from .margins import checked_margin
from .scaled_loop import Loop, scaled_loop
from .verdict import passes
from .witness import Witness
from .worst_norms import by_lemma, checked

FIGURES = ("certified", "h2_bound", "hinf_bound", "r2_bound", "rinf_bound", "r2", "rinf", "margin")
_BOUNDS, _WITNESSES = FIGURES[1:5], ("h2_witness", "hinf_witness", "margin_witness")
STARTS = 16  # of the search for the attained end
_AGREEMENT = 1e-9  # a figure that is computed again may differ by this much
_LEAN_ROOM = 1 + 1e-6  # the same where its witness is found again too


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
        What proves each figure, with no link lost. The small-gain test of the margin needs none.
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
    _cases: tuple[Certificate, ...] = ()  # with no link lost, and then with each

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
        if self._cases:
            r2, rinf = np.max([case._attained for case in self._cases], axis=0).tolist()
            return r2, rinf
        if (
            self._plant is None
            or self._K is None
            or not (self._plant.uncertain or any(block.acts for block in self._plant.blocks))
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
            loop, links = scaled_loop(plant), plant.links
            if links is None or not (failures := links.failures(K != 0)):
                return self._is_proved(loop, K)
            intact, *others = self._cases
            intact = replace(intact, **{name: getattr(self, name) for name in _WITNESSES})
            worst = worst_of(self._cases)
            return (
                all(getattr(self, name) >= getattr(worst, name) for name in _BOUNDS)
                and self.margin <= worst.margin
                and intact._is_proved(loop, K)
                and all(
                    case._is_proved(loop, links.without(K, link), lean=True)
                    for case, link in zip(others, failures, strict=True)
                )
            )

        return self.certified and passes(check)

    def _is_proved(self, loop: Loop, K: Array, *, lean: bool = False) -> bool:
        late = loop.with_delays(K)
        if not (loop.source.is_well_posed(K) and (closed := late.closed(K)).is_stable):
            return False
        if closed.channels.count:
            margin = checked_margin(closed, self.margin_witness)
            # Stored figures are compared loosely, because a search for multipliers finds them.
            if not (margin >= 1 and margin * 1.001 >= self.margin):
                return False
        system, units = late.deviation(K, closed)
        for norm, witness, claim, relative in (
            ("h2", self.h2_witness, self.h2_bound, self.r2_bound),
            ("hinf", self.hinf_witness, self.hinf_bound, self.rinf_bound),
        ):
            bound, room = checked(system, units, norm, witness, claim), 1 + _AGREEMENT
            if lean and witness is None and bound and system.suits_lemmas:
                bound = by_lemma(system, norm, Stability(closed).multipliers).value / _LEAN_ROOM
            if not bound * getattr(units, norm) <= claim * room:
                return False
            if not loop.relative(norm, bound, units, proved=True) <= relative * (1 + 1e-6):
                return False
        return self.hinf_bound < np.inf

    def _lean(self) -> Certificate:
        """Without the lemmas' witnesses, which are large and are quickly found again."""
        names = [name for name in _WITNESSES if isinstance(getattr(self, name), Witness)]
        return replace(self, **dict.fromkeys(names))  # type: ignore[arg-type]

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

    @property
    def _status(self) -> str:
        """What is proved, in a few words for a title."""
        return "certified" if self.certified else "NOT certified"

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
        notes = [*notes * (self.margin < np.inf), *self._notes]
        if self._plant is not None and self._plant.links is not None:
            notes.insert(0, f"the bounds hold {self._plant.links.in_words(self._plant.sampled)}")
        if (drifts := self._plant and self._plant.drifts) and drifts.are_kept_by(self._K):  # type: ignore
            notes.append(f"marginal modes that z cannot see, as in the reference: {len(drifts.W)}")
        return Table("Certificate: certified", rows, notes)


def worst_of(cases: Sequence[Certificate]) -> Certificate:
    """One certificate for a gain, from those with no link lost and with each one lost."""
    figures: dict[str, Any] = {name: max(getattr(c, name) for c in cases) for name in _BOUNDS}
    figures["margin"] = min(case.margin for case in cases)
    figures["converged"] = all(case.converged for case in cases)
    figures["_notes"] = tuple(dict.fromkeys(note for case in cases for note in case._notes))
    if any(case._found for case in cases):
        figures["_found"] = tuple(np.max([case._attained for case in cases], axis=0).tolist())
    return replace(cases[0], _cases=(cases[0], *(case._lean() for case in cases[1:])), **figures)
