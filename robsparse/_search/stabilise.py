"""Reaching a pattern, or a first gain, for which the lemmas hold.

Every gain is robustly stabilising once the poles are shifted far enough to the left. The shift is
then taken back in stages, with the gain refitted at each. The cost here sees every state, so each
pole near the axis pushes back.
"""

from __future__ import annotations

import numpy as np

from .._analysis.scaled_loop import Loop
from .._numerics.arrays import Array
from .._numerics.scaling import typical_rate
from .combined_cost import Blend
from .objective import Objective, Point
from .patterns import Search

# The first shift. Larger takes more stages to undo; smaller leaves poles at the axis.
_OVERSHOOT = 2  # times the abscissa
_LEAST_SHIFT = 0.02  # of the typical rate, added to that
_DOUBLINGS = 40  # fewer give up on a large uncertainty

# The share of the room that a stage takes back. More lands too near the axis; less takes longer.
_FIRST_CUT, _LARGEST_CUT = 0.5, 0.8
_HALVINGS = 10  # of a cut that fails; fewer give up where uncertainty leaves little room
# Each stage's fit. Looser wins too little room; tighter is undone by the next cut.
_ROUNDS, _STEPS, _TOL = 2, 15, 1e-3
_SWAP_SHARE = 0.15  # of the patience, after a stall; less stays on a hopeless pattern
_CONTROL_WEIGHT = 0.3  # more holds back the gain that is needed; less lets it grow without limit

# When to give up. Sooner refuses patterns that can be stabilised; later is slow to refuse.
_STAGES = 60
_WORK = 1000  # evaluations, per unit of effort
_STALLS = 4  # per unit of effort
_STALL = 0.04  # a stage that takes back less of the shift has stalled


def stabilise(
    search: Search, K: Array, active: Array, *, swaps: bool, share: float = 1
) -> Point | None:
    """A point near K on the pattern `active`; with `swaps`, on any pattern of that size."""
    objective, loop = search.objective, search.objective.loop
    K = search.gains.clip(np.where(active, K, 0))
    if point := objective.enter(K, active):
        return point

    def shifted(shift: float) -> Search:
        easier = Objective(_shifted_loop(loop, shift), search.gains, Blend(), objective.scenarios)
        return Search(easier, search.effort)

    rate = typical_rate(loop.reference.A)
    if (worst := objective.abscissa(K, active)) == np.inf:
        return None
    shift = _OVERSHOOT * max(worst, 0) + _LEAST_SHIFT * rate
    for _ in range(_DOUBLINGS):
        stage = shifted(shift)
        if point := stage.objective.enter(K, active):
            break
        shift *= 2
    else:
        return None

    stalls, cut, deadline = 0, _FIRST_CUT, objective.work + _WORK * share * max(search.effort, 1)
    for _ in range(_STAGES):
        point = stage.refit(point, rounds=_ROUNDS, steps=_STEPS, tol=_TOL)
        if stalls and swaps:
            point = stage.improve(point, _SWAP_SHARE * share)
        objective.work += stage.objective.work + 2
        if entered := objective.enter(point.K, point.active):
            return entered
        # Take back most of the room that there is; uncertainty may allow less.
        room = max(shift * _STALL / 2, shift - max(objective.abscissa(point.K, point.active), 0))
        cuts = min(2 * cut, _LARGEST_CUT) * 0.5 ** np.arange(_HALVINGS)
        for cut in cuts:
            following = shifted(shift - cut * room)
            if moved := following.objective.settled(point):
                break
        else:
            return None
        stalls += cut * room < _STALL * shift
        if stalls > _STALLS * max(search.effort, 1) or objective.work > deadline:
            return None
        point, stage, shift = moved, following, shift - cut * room
    return None


def _shifted_loop(loop: Loop, shift: float) -> Loop:
    """The shifted plant, with every state disturbed and compared, and the controls too."""
    n, m = loop.Bu.shape
    x = loop.balance
    effort = np.linalg.norm(loop.Bu / x[:, None], axis=0) / typical_rate(loop.reference.A)
    return loop.shifted(shift).observed(
        Bd=np.diag(x),
        Cz=np.vstack([np.diag(1 / x), np.zeros((m, n))]),
        Dzu=np.vstack([np.zeros((n, m)), _CONTROL_WEIGHT * np.diag(effort)]),
    )
