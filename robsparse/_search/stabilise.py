"""Reaching a pattern, or a first gain, for which the lemmas hold.

Every gain is robustly stabilising once the poles are shifted far enough to the left. The shift is
then taken back in stages, with the gain refitted at each. The cost here sees every state, so each
pole near the axis pushes back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._analysis.scaled_loop import Loop
from .._numerics.arrays import Array
from .._numerics.scaling import abscissa, typical_rate
from .combined_cost import Blend
from .objective import Objective, Point
from .patterns import Search


def stabilise(search: Search, K: Array, active: Array, *, swaps: bool) -> Point | None:
    """A point near K on the pattern `active`; with `swaps`, on any pattern of that size."""
    objective, loop = search.objective, search.objective.loop
    K = search.gains.clip(np.where(active, K, 0))
    if point := objective.enter(K, active):
        return point

    def shifted(shift: float) -> Search:
        return Search(Objective(_shifted_loop(loop, shift), search.gains, Blend()), search.effort)

    rate = typical_rate(loop.reference.A)
    shift = 2 * max(abscissa(loop.closed(K).A), 0) + 0.02 * rate
    for _ in range(40):
        stage = shifted(shift)
        if point := stage.objective.enter(K, active):
            break
        shift *= 2
    else:
        return None

    stalls, cut, deadline = 0, 0.5, objective.work + 1000 * max(search.effort, 1)
    for _ in range(60):
        point = stage.refit(point, rounds=2, steps=15, tol=1e-3)
        if stalls and swaps:
            point = stage.improve(point, 0.15)
        objective.work += stage.objective.work + 2
        if entered := objective.enter(point.K, point.active):
            return entered
        # Take back most of the room that there is; uncertainty may allow less.
        room = shift - max(abscissa(loop.closed(point.K).A), 0)
        cuts = min(2 * cut, 0.8) * 0.5 ** np.arange(10)
        for cut in cuts:
            following = shifted(shift - cut * room)
            if moved := following.objective.settled(point):
                break
        else:
            return None
        stalls += cut * room < 0.04 * shift
        if stalls > 4 * max(search.effort, 1) or objective.work > deadline:
            return None
        point, stage, shift = moved, following, shift - cut * room
    return None


def _shifted_loop(loop: Loop, shift: float) -> Loop:
    """The shifted plant, with every state disturbed and compared, and the controls too."""
    n, m = loop.Bu.shape
    x = loop.balance
    effort = np.linalg.norm(loop.Bu / x[:, None], axis=0) / typical_rate(loop.reference.A)
    return replace(
        loop,
        A=loop.A - shift * np.eye(n),
        Bd=np.diag(x),
        Cz=np.vstack([np.diag(1 / x), np.zeros((m, n))]),
        Dzu=np.vstack([np.zeros((n, m)), 0.3 * np.diag(effort)]),
    )
