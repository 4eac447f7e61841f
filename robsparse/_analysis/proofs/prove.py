"""The prover: robust stability of a scaled system, and brackets on its norms.

::

    stability = prove_stability(closed, work)            check_stability(closed, witness)
    bracket = prove(system, goal, stability, work)       check(system, units, norm, witness, claim)

`system` is `closed` itself, or any system with its uncertain channels and no other poles than its
own and stable, certain ones, such as those of a weight. So one proof of stability serves every
goal. Blocks that may vary in time are left to the paper's lemmas. If any block is constant, cells
tighten what the lemmas give, or take their place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._models.scaled.perturbations import Deltas
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import Units
from ..._numerics.support.arrays import Array
from ..cells.bands import Bands
from ..cells.covariance import Covariance
from ..cells.tree import CellWitness
from ..cells.work import Work
from ..lemmas import popov
from ..lemmas.bounds import Stability, least_h2, least_hinf
from ..lemmas.witness import Witness, checked_bound
from ..norms.nominal import h2, hinf
from ..worst.adversary import Adversary
from ..worst.attained import adversaries, refute_stability
from ..worst.measures import MEASURES, mode_corners
from ..worst.search import Unstable
from .any_delay import bears_any_delay
from .margins import Margin, lemma_margin
from .norm_bounds import Bound, Tightening

NORMS = {"h2": h2, "hinf": hinf}
STARTS = 16  # of a search for the worst case
_ASCENTS = 4  # from the worst of those


class RobustStability(NamedTuple):
    """Stability is proved for `margin` times the uncertainty. Bounds need a margin of 1."""

    margin: float
    witness: CellWitness | None = None  # the small-gain test needs none
    multipliers: Array | None = None  # logarithms, at which the small-gain test passes
    destabilising: Array | None = None  # an admissible Delta, if one was found


class NormGoal(NamedTuple):
    """A norm from d to z, "h2" or "hinf". The proof stops once its bound is below `limit`."""

    norm: str
    limit: float = 0.0


class NormBracket(NamedTuple):
    """``nominal`` is the norm at Delta = 0, and the worst lies from `attained` to `bound.value`.

    All are scaled, and none is squared.
    """

    nominal: float
    attained: float
    bound: Bound
    search: Adversary | None = None  # its `best` says where; without one, that is Delta = 0
    converged: bool = True  # False if cells left a bound beyond both the limit and the tolerance


def prove_stability(closed: System, work: Work, share: float = 0.0) -> RobustStability:
    """For a nominally stable system. A `share` of the work goes to a margin beyond 1."""
    channels = closed.channels
    if not channels.any_constant:
        test = Stability(closed)
        # With no channels, the witness of any bound proves stability too.
        margin = min(test.margin() if channels.count else np.inf, channels.reach)
        return RobustStability(margin, multipliers=test.multipliers if margin >= 1 else None)
    if len(channels.delays):
        try:
            refute_stability(closed, _ASCENTS, 0)
        except Unstable as error:
            return RobustStability(0.0, destabilising=error.args[0])
    ends = Margin(closed, work)
    if share:
        ends.narrow(share)
    ends.secure()
    if ends.upper <= 1:
        return RobustStability(ends.lower, ends.witness, destabilising=ends.delta)
    use_lemmas = ends.lower >= 1 and channels.are_norm_bounded
    multipliers = Stability(closed).multipliers if use_lemmas else None
    return RobustStability(ends.lower, ends.witness, multipliers)


def prove(
    system: System,
    goal: NormGoal,
    stability: RobustStability,
    work: Work,
    search: Adversary | None = None,
) -> NormBracket:
    """Bracket a norm over all the uncertainty. Raises `Unstable` if a Delta destabilises.

    Cells stop at the goal's limit, or within `work.tol` of what is attained, whichever comes
    first. They need a `search` for the worst case, and run one if none is given. The lemmas need
    none, and without one the nominal norm counts as attained.
    """
    if stability.destabilising is not None:
        raise Unstable(stability.destabilising)
    norm, is_constant = goal.norm, system.channels.any_constant
    if search is None and is_constant:
        search = worst_case_search(system, norm)
    is_sought = stability.margin >= 1 and goal.limit < np.inf
    bound, nominal = by_lemma(system, norm, stability.multipliers if is_sought else None)
    if nominal is None:
        nominal = NORMS[norm](system)
    if search is None:
        return NormBracket(nominal, nominal, bound)
    if not (is_constant and is_sought):
        return NormBracket(nominal, search.best.value**0.5, bound, search)
    tightening = Tightening(system, norm, search, work)
    bound = tightening.run(bound, (goal.limit / (1 + work.tol)) ** 2)
    attained = tightening.attained**0.5
    is_wide = max(attained * (1 + work.tol), goal.limit) < bound.value < np.inf
    return NormBracket(nominal, attained, bound, search, converged=not is_wide)


def worst_case_search(system: System, norm: str) -> Adversary:
    """A finished search for the constant Delta, and the delays, that make a norm largest."""
    if len(system.channels.delays):
        return adversaries(system, STARTS, 0)[norm]
    deltas = Deltas(system.channels)
    search = Adversary(system, deltas, MEASURES[norm])
    search.search(deltas.starts(STARTS, 0) + mode_corners(system, deltas), _ASCENTS)
    return search


def by_lemma(system: System, norm: str, multipliers: Array | None) -> tuple[Bound, float | None]:
    """Lemma 2's or Lemma 3's least bound, and the nominal norm if that was found on the way."""
    if multipliers is None or not system.suits_lemmas or (norm == "h2" and system.lacks_h2()):
        return Bound(), None
    if norm == "h2":
        proof, peak = least_h2(system, multipliers), None
    else:
        proof, peak = least_hinf(system, multipliers)
    bound = Bound(proof.bound, proof) if proof else Bound()
    return bound, None if system.channels.count else peak


def check_stability(closed: System, witness: CellWitness | None, lateness: float = 1.0) -> float:
    """The margin that a stored witness proves, with the delays `lateness` times as long."""
    channels = closed.channels
    if not closed.is_stable:
        return 0.0
    if witness is None:
        return lemma_margin(closed, lateness)
    if witness.loop is not None:
        return np.inf if bears_any_delay(closed, witness) else 0.0
    if not (witness.lateness >= lateness and Bands.checked(closed, "stability", witness) < np.inf):
        return 0.0
    return channels.reach if channels.are_all_delays else float(witness.scale)


def check(system: System, units: Units, norm: str, witness: object, claim: float) -> float:
    """The scaled bound that a stored witness proves, for a system that is robustly stable.

    `claim` is the stored bound, in the user's units: Lemma 3's witness is for that level alone.
    """
    if claim == np.inf or (norm == "h2" and system.lacks_h2()):
        return np.inf
    if isinstance(witness, Witness):
        return checked_bound(system, units, witness, claim if norm == "hinf" else None)
    if not isinstance(witness, CellWitness):
        return 0.0 if system.is_silent() else np.inf
    if witness.edges is not None:
        covers = witness.scale >= 1 and witness.lateness >= 1
        return Bands.checked(system, norm, witness) ** 0.5 if covers else np.inf
    if norm != "h2":
        return np.inf
    if witness.X is not None:
        return popov.Popov(system).checked(witness) if popov.applies(system) else np.inf
    return Covariance.checked(system, witness) ** 0.5
