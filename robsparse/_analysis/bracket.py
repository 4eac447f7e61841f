"""A figure that is proved from one side and attained from the other."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._models.balancing import scaled_system
from .._models.plant import Plant
from .._models.scaled_system import System
from .._models.uncertainty import Block
from .._numerics.copies import copied
from .._numerics.errors import ConvergenceWarning, warn
from .._numerics.fractional import Form
from .._numerics.scaling import Units
from .._numerics.state_space import split
from .._numerics.tables import Table, Tabular, some
from .adversary import MEASURES
from .cells.tree import CellWitness
from .cells.work import Work
from .margins import checked_margin
from .scaled_loop import scaled_loop
from .verdict import passes
from .witness import Witness
from .worst_norms import checked

_SHOWN = 8  # parameters in a table
_TITLES = {
    "margin": "stability margin",
    "delay": "delay margin",
    "hinf": "worst H-infinity norm",
    "h2": "worst H2 norm",
}


@dataclass(frozen=True, eq=False)
class Model:
    """The system that a bracket is about."""

    form: Form
    states: int
    dt: Any
    blocks: tuple[Block, ...]

    def scaled(self) -> tuple[System, Units]:
        return scaled_system(split(self.form.M, self.states), bool(self.dt), self.blocks, self.form)


@copied("parameters", "sensitivities")
@dataclass(frozen=True, eq=False, repr=False)
class Bracket(Tabular):
    """Two numbers between which a margin or a worst norm lies. One is proved, and one attained.

    Attributes
    ----------
    lower, upper : float
        For a margin `lower` is proved, and `upper` destabilises. For a norm `lower` is attained,
        and `upper` is proved.
    parameters : dict
        Where the attained end is, by name; empty if no instability was found for a margin.
    frequency : float
        In rad/s, of the peak or of the pole that crosses there; NaN for an H2 norm.
    converged : bool
        False if the ends are further apart than `tol`. Both hold all the same.
    sensitivities : dict
        Each parameter's share in the result, largest first.
    message : str
        Why the bracket is wide, if it is.
    witness, stability_witness : CellWitness, Witness or None
        What `verify` checks. A margin has only the first.
    """

    lower: float
    upper: float
    parameters: dict[str, Any]
    frequency: float
    converged: bool
    sensitivities: dict[str, float] = field(default_factory=dict)
    message: str = ""
    witness: CellWitness | Witness | None = None
    stability_witness: CellWitness | None = None
    _quantity: str = "margin"
    _model: Model | Plant | None = None

    def verify(self) -> bool:
        """Check the proved end again, from the system's matrices and the stored witnesses."""
        return passes(self._holds)

    def _holds(self) -> bool:
        if self._quantity not in MEASURES and self.lower <= 0:
            return True
        if self._model is None:
            return False
        stored: Any = self.witness
        if isinstance(self._model, Plant):
            K = self._model.K_ref
            system = scaled_loop(self._model).with_delays(K).closed(K)
            return system.is_stable and checked_margin(system, stored, self.lower) >= 1
        system, units = self._model.scaled()
        if self._quantity == "margin":
            return system.is_stable and checked_margin(system, stored) >= self.lower
        if self.upper == np.inf:
            return True
        stable = system.is_stable and checked_margin(system, self.stability_witness) >= 1
        bound = stable and checked(system, units, self._quantity, self.witness, self.upper)
        return stable and bound * getattr(units, self._quantity) <= self.upper

    def to_dict(self) -> dict[str, Any]:
        """Plain arrays. Each parameter's value is under ``parameter_`` and its name."""
        names = ("lower", "upper", "frequency", "converged")
        data = {name: np.array(getattr(self, name)) for name in names}
        return data | {f"parameter_{name}": np.array(x) for name, x in self.parameters.items()}

    def _table(self) -> Table:
        ends = ("attained", "proved") if self._quantity in MEASURES else ("proved", "attained")
        title = f"Bracket: {_TITLES[self._quantity]} from {self.lower:.6g} ({ends[0]})"
        title += f" to {self.upper:.6g} ({ends[1]})"
        values, shares = self.parameters, self.sensitivities
        names = [*shares, *(name for name in values if name not in shares)]
        rows = [("parameter", "attained at", "share")] * bool(names)
        rows += [
            (n, in_short(values[n]), f"{100 * shares.get(n, 0):.0f} %") for n in names[:_SHOWN]
        ]
        notes = [f"and also {some(names[_SHOWN:])}"] * (len(names) > _SHOWN)
        notes += [f"at {self.frequency:.6g} rad/s"] * bool(self.frequency >= 0)
        notes += [self.message] * bool(self.message)
        return Table(title, [row[: 2 + bool(shares)] for row in rows], notes)


def in_short(value: Any, digits: int = 6) -> str:
    if np.size(value) == 1:
        return f"{np.ravel(value)[0]:.{digits}g}"
    return f"norm {np.linalg.norm(value, 2):.4g}"


def concluded(bracket: Bracket, work: Work) -> Bracket:
    """The bracket with its verdict on `tol`."""
    if bracket.upper <= bracket.lower * (1 + work.tol):
        return bracket
    message = f"wider than tol: {work.why_wide}"
    if bracket.upper == np.inf and bracket._quantity not in MEASURES:
        message = "no instability was found"
    if work.interrupted:
        warn("interrupted; the bracket holds, but is wider than tol", ConvergenceWarning)
    return replace(bracket, converged=False, message=message)
