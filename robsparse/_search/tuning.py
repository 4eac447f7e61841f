"""The problem of `tune`: the user's own goals, with no reference."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._analysis.cells.work import Work
from .._analysis.goals.prove_goals import prove_goals
from .._analysis.goals.report import GoalReport
from .._analysis.scaled_loop import scaled_loop
from .._models.goals.arguments import require_controller
from .._models.goals.specifications import Specification, as_goals
from .._models.plants.plant import Plant
from .._numerics.support.arrays import Array, as_count, as_number
from .._numerics.support.errors import InfeasibleError
from .._numerics.support.tables import some
from .._results.tuned import PIDGains, TunedDesign, make_tuned
from .controller_forms import ControllerForm, controller_form
from .costs.moderation import Moderation, entry_sizes
from .fitting.combination import Combination, Largest
from .fitting.parameters import PIDParameters, TiedParameters
from .problem import Ending, Problem
from .specifications import searched
from .stages.infeasibility import refuse_fixed_modes

ENOUGH = 0.85  # of every limit; further room is not worth any gain
_SPREADS = (0.3, 1.0, 0.1, 3.0)  # of the random starts, in turn, beside the plant's own terms
_NUDGE = 0.01  # likewise, off the saddle at which a controller's state is neither driven nor seen
_STARTS = 12  # for each unit of effort


@dataclass(frozen=True, eq=False, kw_only=True)
class Tuning(Problem):
    """Meet the `specifications` on each of the `plants`.

    If all of them have limits, they are the minimised goals, each in units of its limit.
    """

    plants: tuple[Plant, ...]
    specifications: tuple[Specification, ...]

    @property
    def has_only_limits(self) -> bool:
        return self.minimised[0].limit < np.inf

    @property
    def combination(self) -> Combination:
        surcharges = (Moderation(loops=self.minimised[0].loops[:1]),)
        enough = ENOUGH if self.has_only_limits else 0.0
        return Largest(self.minimised, self.constraints, surcharges, least_cost=0, enough=enough)

    def _plants_under(self, K: Array) -> list[Plant]:
        return [replace(plant, K_ref=K, gains_are_rounded=False) for plant in self.plants]

    def prove(self, K: Array, work: Work) -> GoalReport:
        """Exactly as `check_goals` would."""
        return prove_goals(self._plants_under(K), self.specifications, work)

    def design(self, P: Array, K: Array, proof: GoalReport, ending: Ending) -> TunedDesign:
        gains = None
        if isinstance(self.parameters, PIDParameters):
            kp, ki, kd = self.parameters.terms(P) + 0.0
            kind = self.parameters.layout.kind
            gains = PIDGains(kp, ki, kd, self.parameters.tf(P) if "D" in kind else 0.0, kind)
        return make_tuned(self._plants_under(K), proof, *ending, self.counted, gains)

    def cost_of(self, design: TunedDesign) -> float:
        return max(goal.proved(design) for goal in self.minimised)

    def refuse_fixed_modes(self) -> None:
        if not isinstance(self.parameters, PIDParameters):
            for loop in self.loops:
                refuse_fixed_modes(loop, self.counted)

    def no_start(self) -> InfeasibleError:
        where = " over all the uncertainty" if self.plant.is_uncertain else ""
        signals, parameters = self.plant.signals, self.parameters
        fix = "pass a stabilising first guess, another seed or more effort, or allow more entries"
        fix += " or states"
        if isinstance(parameters, PIDParameters):
            fix = "pass another seed or more effort, or allow more links"
            if "I" in parameters.layout.kind:
                fix += (
                    ". Each integrator in use must be stabilisable, so ki needs full rank and sys "
                    'no zero at the origin; try kind="PD" or another mask'
                )
        return InfeasibleError(
            f"found no controller of this form that stabilises sys{where} (controls: "
            f"{some(signals.u)}; measurements: {some(signals.y)}). The search is local, so one "
            f"may still exist: {fix}"
        )


def tuning_problem(given: Mapping[str, Any]) -> Tuning:
    """From the arguments of `tune`, by name."""
    require_controller(given["controller"], "tune")
    effort = as_number(given["effort"], "effort")
    tol = as_number(given["tol"], "tol", positive=True)
    rng = np.random.default_rng(as_count(given["seed"], "seed"))
    specifications = as_goals(given["goals"])
    form = controller_form(given, specifications)

    sizes, structure = _usual_sizes(form), form.structure
    spreads = np.resize(_SPREADS, max(round(_STARTS * effort), 1))
    nudged, *others = (
        structure.clip(form.first_guess + spread * sizes * rng.standard_normal(sizes.shape))
        for spread in (_NUDGE, *spreads)
    )
    # A gain with no accidental zeros shows which modes are hidden under all the others.
    typical = [replace(plant, K_ref=form.parameters.gain(nudged)) for plant in form.plants]
    loops, goals = searched(typical, specifications)
    limited = tuple(goal for goal in goals if goal.limit < np.inf)
    minimised = tuple(goal for goal in goals if goal.limit == np.inf)
    is_saddle = form.plants[0].order and (form.first_guess[structure.allowed] == 0).any()
    return Tuning(
        loops=loops,
        parameters=form.parameters,
        structure=structure,
        counted=form.counted,
        first_guess=nudged if is_saddle else form.first_guess,
        other_guesses=tuple(others),
        minimised=minimised or limited,
        constraints=limited if minimised else (),
        effort=effort,
        tol=tol,
        plants=form.plants,
        specifications=specifications,
    )


def _usual_sizes(form: ControllerForm) -> Array:
    """For each free number, the value at which its term in the loop's A is of the usual size."""
    K = form.parameters.gain(form.first_guess)
    effects = entry_sizes(scaled_loop(replace(form.plants[0], K_ref=K)))
    if isinstance(form.parameters, TiedParameters):
        J = form.parameters.jacobian(form.first_guess)
        effects = np.sqrt(effects.ravel() ** 2 @ J**2)[None]
    return 1 / np.where(effects > 0, effects, 1)
