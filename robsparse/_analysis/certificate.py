"""What is proved about a gain, and the check of that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._models.plants.plant import Plant
from .._numerics.support.arrays import Array
from .._numerics.support.lazy import cached_property
from .._numerics.support.runtime import numerics
from .._numerics.support.tables import Table, Tabular, percent, rounded_text
from .cells.tree import CellWitness
from .checks.recheck import BOUNDS, WITNESSES, holds
from .checks.verdict import agrees, passes
from .lemmas.witness import Witness
from .proofs.prove import STARTS
from .scaled_loop import scaled_loop
from .wording import network_notes
from .worst.attained import adversaries, refute_stability
from .worst.search import Unstable

FIGURES = ("certified", "h2_bound", "hinf_bound", "r2_bound", "rinf_bound", "r2", "rinf", "margin")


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
    _worst: tuple[Array, ...] = ()  # the scaled Delta at which each of `_found` is attained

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
        plant, K = self._plant, self._K
        if plant is None or K is None or not self.margin:
            return self.r2, self.rinf
        if not (plant.uncertain or any(block.acts for block in plant.blocks)):
            return self.r2, self.rinf
        with numerics():
            loop = scaled_loop(plant)
            system, units = loop.deviation(K)
            try:
                refute_stability(loop.closed(K), STARTS, 0)
                found = adversaries(system, STARTS, 0)
            except Unstable:
                return np.inf, np.inf
            r2, rinf = (loop.relative(n, each.best.value**0.5, units) for n, each in found.items())
        return not_past(r2, self.r2_bound), not_past(rinf, self.rinf_bound)

    def verify(self) -> bool:
        """Check every figure again, from the model as it was given and the stored witnesses.

        Returns
        -------
        bool
            False if any of them fails, or if nothing was certified.
        """
        if self._plant is None or self._K is None:
            raise ValueError("this certificate was stored without its plant; call certify again")
        return self._holds_for(self._plant, self._K)

    def _holds_for(self, plant: Plant, K: Array) -> bool:
        return self.certified and passes(lambda: holds(self, plant, K))

    def _without_lemma_witnesses(self) -> Certificate:
        """For the case of a lost link. They are large, and are quickly found again."""
        names = [name for name in WITNESSES if isinstance(getattr(self, name), Witness)]
        dropped: dict[str, Any] = dict.fromkeys(names)
        return replace(self, **dropped)

    def to_dict(self) -> dict[str, Any]:
        """The figures and witnesses as plain arrays, for ``savemat`` or ``numpy.savez``."""
        names = FIGURES if self._found is None else (*FIGURES, "r2_attained", "rinf_attained")
        data = {name: np.array(getattr(self, name)) for name in names}
        for name in ("h2", "hinf", "margin"):
            witness = getattr(self, f"{name}_witness")
            for part in fields(witness) if witness else ():
                value = getattr(witness, part.name)
                if value is not None:
                    data[f"{name}_{part.name}"] = np.array(value)
        return data

    @property
    def _status(self) -> str:
        """What is proved, in a few words for a title."""
        if not self.certified:
            return "NOT certified"
        bounds = [bound for bound in (self.r2_bound, self.rinf_bound) if bound < np.inf]
        if not bounds:
            return "certified stable"
        if max(bounds) >= 1:
            return f"certified stable, but may deviate by {percent(max(bounds), up=True)}"
        return f"certified to deviate by at most {percent(max(bounds), up=True)}"

    def _table(self) -> Table:
        rows = [["deviation", "nominal", "bound", "absolute bound"]]
        for name, nominal, relative, absolute in (
            ("H2", self.r2, self.r2_bound, self.h2_bound),
            ("H-infinity", self.rinf, self.rinf_bound, self.hinf_bound),
        ):
            bounds = percent(relative, up=True), rounded_text(absolute, 4, up=True)
            rows.append([name, percent(nominal), *bounds])
        if self._found is not None:
            for row, cell in zip(rows, ("attained", *map(percent, self._found)), strict=True):
                row.insert(2, cell)
        title = f"Certificate: {self._status}"
        if not self.certified:
            return Table(title, rows, [self.reason])
        notes, plant, K = [], self._plant, self._K
        if plant is not None and K is not None and plant.links is not None:
            notes += network_notes(plant, plant.links, K)
        if self.margin < np.inf:
            margin = rounded_text(self.margin, 4, up=False)
            notes.append(f"stable for up to {margin} times the uncertainty")
        notes += self._notes
        plants = [case._plant for case in (self, *self._cases) if case._plant is not None]
        notes += [p.hidden_modes.in_words(p.signals.states) for p in plants if p.hidden_modes][:1]
        return Table(title, rows, notes)


def not_past(attained: float, bound: float) -> float:
    """An attained figure, without the round-off that may put it just above its bound."""
    return min(attained, bound) if agrees(attained, bound) else attained


def worst_of(cases: Sequence[Certificate]) -> Certificate:
    """One certificate for a gain, from those with no link lost and with each one lost."""
    figures: dict[str, Any] = {name: max(getattr(c, name) for c in cases) for name in BOUNDS}
    figures["margin"] = min(case.margin for case in cases)
    figures["converged"] = all(case.converged for case in cases)
    figures["_notes"] = tuple(dict.fromkeys(note for case in cases for note in case._notes))
    if any(case._found for case in cases):
        figures["_found"] = tuple(np.max([case._attained for case in cases], axis=0).tolist())
    return replace(cases[0], _cases=tuple(cases), **figures)
