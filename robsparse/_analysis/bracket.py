"""A figure that is proved from one side and attained from the other."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._models.plants.plant import Plant
from .._models.scaled.balancing import scaled_system
from .._models.scaled.perturbations import Deltas
from .._models.scaled.scaled_system import System
from .._models.uncertain.uncertainty import Block
from .._numerics.forms.fractional import Form
from .._numerics.matrices.scaling import EPS, Units
from .._numerics.matrices.state_space import Matrices, split
from .._numerics.support.copies import copied
from .._numerics.support.errors import ConvergenceWarning, warn
from .._numerics.support.runtime import numerics
from .._numerics.support.tables import Table, Tabular, rounded_text, some
from .._numerics.systems.time_domain import in_steps, is_stable
from .cells.tree import CellWitness
from .cells.work import Work
from .checks.spot_check import (
    NOMINAL,
    Sample,
    extremes,
    is_clearly_stable,
    refute_deviation,
    refute_norms,
    substituted,
)
from .checks.verdict import agrees, passes, refuted
from .lemmas.witness import Witness
from .proofs.prove import NORMS, check, check_stability
from .scaled_loop import scaled_loop
from .worst.attained import refute_stability
from .worst.critical_delays import least_critical
from .worst.search import Unstable

_STARTS = 8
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

    def sample(self, parameters: dict[str, Any]) -> Sample:
        """From a bracket's `parameters`, in which the blocks come last."""
        values = {p.name: parameters[p.name] for p in self.form.parameters if p.name in parameters}
        deltas = list(parameters.values())[len(values) :]
        return Sample(
            values,
            [
                delta if np.ndim(delta) else delta * np.eye(len(block.EA))
                for block, delta in zip(self.blocks, deltas, strict=False)
            ],
        )

    def at(self, sample: Sample) -> Matrices:
        return substituted(split(self.form.M, self.states), self.form, self.blocks, sample)

    def towards(self, sample: Sample, share: float) -> Sample:
        """The point that lies a share of the way from nominal to a sample."""
        nominal = {p.name: p.nominal for p in self.form.parameters}
        values = {k: nominal[k] + share * (x - nominal[k]) for k, x in sample.parameters.items()}
        return Sample(values, [share * delta for delta in sample.deltas])

    def size(self, sample: Sample) -> float:
        """The least factor on the ranges that admits a sample, but for its own rounding."""
        sizes = [0.0]
        for p in self.form.parameters:
            change = sample.parameters.get(p.name, p.nominal) - p.nominal
            beyond = abs(change) - 4 * EPS * abs(p.nominal)
            if beyond > 0:
                sizes.append(beyond / abs((p.high if change > 0 else p.low) - p.nominal))
        for block, delta in zip(self.blocks, sample.deltas, strict=False):
            if delta.any():
                sizes.append(float(np.linalg.norm(delta, 2)) / block.rho)
        return max(sizes)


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
        """Check both ends again, from the system as it was given and the stored witnesses."""
        return passes(
            lambda: (
                self.lower <= self.upper
                and self._is_proved()
                and self._is_attained()
                and not self._refutation()
            )
        )

    @property
    def _is_norm(self) -> bool:
        """Then `upper` is the proved end. For a margin it is `lower`."""
        return self._quantity in NORMS

    @property
    def _claims_nothing(self) -> bool:
        return self.upper == np.inf if self._is_norm else self.lower <= 0

    def _is_proved(self) -> bool:
        if self._claims_nothing:
            return True
        if self._model is None:
            return False
        stored: Any = self.witness
        if isinstance(self._model, Plant):
            plant = self._model.confirmed()
            K = plant.K_ref.copy()  # the gain is judged here, and is no reference
            closed = scaled_loop(plant).with_delays(K).closed(K)
            return check_stability(closed, stored, self.lower) >= 1
        system, units = self._model.scaled()
        if not self._is_norm:
            return check_stability(system, stored) >= self.lower
        if not check_stability(system, self.stability_witness) >= 1:
            return False
        bound = check(system, units, self._quantity, stored, self.upper)
        return bound * getattr(units, self._quantity) <= self.upper

    def _is_attained(self) -> bool:
        """Whether the user's own system, at `parameters`, does what the attained end says."""
        model = self._model
        if model is None or (not self._is_norm and self.upper == np.inf):
            return True
        if isinstance(model, Plant):
            return _shortest_destabilising(model) <= self.upper * (1 + 1e-4)
        sample = model.sample(self.parameters)
        if not model.size(sample) <= (1 if self._is_norm else self.upper) * (1 + 1e-6):
            return False
        try:
            matrices, sampled = model.at(sample), bool(model.dt)
        except ValueError:  # a denominator vanishes there, or a sampled pole overflows
            return self.upper == np.inf or not self._is_norm
        if not self._is_norm:
            return not is_clearly_stable(matrices, sampled)
        if not is_stable(in_steps(matrices, sampled).A, sampled):
            return self.lower == np.inf
        system, units = scaled_system(matrices, sampled)
        value = NORMS[self._quantity](system) * getattr(units, self._quantity)
        if self.lower == np.inf:
            return value == np.inf or not is_clearly_stable(matrices, sampled)
        return agrees(self.lower, value, 1e-7 * getattr(units, self._quantity))

    def _refutation(self) -> str:
        """What the independent check holds against the proved end; empty if nothing."""
        model = self._model
        if model is None or self._claims_nothing:
            return ""
        if self.lower > self.upper:
            return "the attained end lies beyond the proved one"
        if isinstance(model, Plant):
            return refute_deviation(model, model.K_ref, [NOMINAL, *extremes(model.blocks)], {})
        samples, sample = [NOMINAL], model.sample(self.parameters)
        if self._is_norm:
            samples.append(sample)
        elif self.upper < np.inf:
            samples.append(model.towards(sample, self.lower / self.upper * (1 - 1e-6)))
        bounds = {self._quantity: self.upper} if self._is_norm else {}
        objections = (refute_norms(model.at(each), bool(model.dt), bounds) for each in samples)
        return next(filter(None, objections), "")

    def to_dict(self) -> dict[str, Any]:
        """Plain arrays. Each parameter's value is under ``parameter_`` and its name."""
        names = ("lower", "upper", "frequency", "converged")
        data = {name: np.array(getattr(self, name)) for name in names}
        return data | {f"parameter_{name}": np.array(x) for name, x in self.parameters.items()}

    def _table(self) -> Table:
        ends = ("attained", "proved") if self._is_norm else ("proved", "attained")
        lower, upper = rounded_text(self.lower, 6, up=False), rounded_text(self.upper, 6, up=True)
        title = (
            f"Bracket: {_TITLES[self._quantity]} from {lower} ({ends[0]}) to {upper} ({ends[1]})"
        )
        values, shares = self.parameters, self.sensitivities
        names = [*shares, *(name for name in values if name not in shares)]
        rows = [("parameter", "attained at", "share")] if names else []
        for name in names[:_SHOWN]:
            rows.append((name, in_short(values[name]), f"{100 * shares.get(name, 0):.0f} %"))
        notes = []
        if len(names) > _SHOWN:
            notes.append(f"and also {some(names[_SHOWN:])}")
        if self.frequency >= 0:
            notes.append(f"at {self.frequency:.6g} rad/s")
        if self.message:
            notes.append(self.message)
        if isinstance(self._model, Plant) and self._model.hidden_modes:
            notes.append(self._model.hidden_modes.in_words(self._model.signals.states))
        return Table(title, rows if shares else [row[:2] for row in rows], notes)


def _shortest_destabilising(plant: Plant) -> float:
    """The attained end of a delay margin, sought again."""
    loop = scaled_loop(plant.confirmed())
    try:
        refute_stability(loop.closed(loop.K_ref), _STARTS, 0)
    except Unstable:
        return 0.0
    return least_critical(loop, Deltas(loop.channels).starts(_STARTS, 0)).delay


def in_short(value: Any, digits: int = 6) -> str:
    if np.size(value) == 1:
        return f"{np.ravel(value)[0]:.{digits}g}"
    return f"norm {np.linalg.norm(value, 2):.4g}"


def concluded(bracket: Bracket, work: Work) -> Bracket:
    """The bracket after the independent check, with its verdict on `tol`."""
    with numerics():
        objection = bracket._refutation()
    if objection:
        end: Any = {"upper": np.inf} if bracket._is_norm else {"lower": 0.0}
        return replace(bracket, **end, converged=False, message=refuted(objection), witness=None)
    if bracket.upper <= bracket.lower * (1 + work.tol):
        return bracket
    message = f"wider than tol: {work.why_wide}"
    if bracket.upper == np.inf and not bracket._is_norm:
        message = "no instability was found"
    if work.interrupted:
        warn("interrupted; the bracket holds, but is wider than tol", ConvergenceWarning)
    return replace(bracket, converged=False, message=message)
