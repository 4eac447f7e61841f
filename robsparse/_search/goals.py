"""The goals of `sparsify`: a budget, a price, or limits on the bounds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._numerics.errors import InfeasibleError
from .._numerics.tables import percent
from .._results.design import SparseDesign
from .combined_cost import Blend
from .objective import Point
from .patterns import Search
from .stages import Designer

DEFAULT_SLACK = 0.1  # how far r2_bound may exceed a dense gain's when no goal is given

# The share of the groups that each step removes, pass by pass. Coarser steps over the best count;
# finer takes more fits.
_PRICE_PACES = (0.3, 0.08, 0.02)
_LIMIT_PACES = (0.4, 0.1, 0.02)
_FINEST_PARTS = 100  # the last moves change one group in this many
# The last moves at a price. Less work stops short of the best count; more is seldom repaid.
_PRICE_MOVES = 10  # in each direction
_MOVE_SHARE = 0.2  # of the patience, after each

# Near ties below a budget. Looser values design more gains; tighter ones may miss the best.
_DISTORTED = 1.2  # the search's cost over the certified one
_TIE, _TIES = 1.03, 8  # a smaller budget's cost over the best, and how many are tried

_LEAST_LIMIT = 1e-9  # smaller asks for round-off; larger overrides a real limit
# Between these multiples of a limit, the certificate decides. A narrower band misjudges points;
# a wider one computes more certificates.
_R2_CLEAR, _RINF_CLEAR = 0.999, 0.95
_R2_SQUARE_MISSED, _RINF_MISSED = 1.03, 1.02
_R2_SQUARE_EXCESS = 5e-4  # added to the band, for what exposing the hidden modes costs
_UNSEEN = 1.02  # what a scenario that the search has not seen may add
_RETUNE_SHARES = (1, 0.5, 0.2)  # of the way to the best gain; fewer leave slack unspent


def for_budget(designer: Designer, budget: float) -> SparseDesign:
    """The least cost within a budget of groups, or of their price."""
    point, best = _own_design(designer, budget)
    # Where exposing the hidden modes makes up much of the search's cost, that cost cannot rank
    # near ties, and a smaller budget may do better. A small plant can afford to find out.
    distorted = point.cost * designer.unit > _DISTORTED * designer.cost(best)
    plain = designer.gains.prices is None and not designer.scenarios.are_many
    if not (distorted and plain and designer.is_tiny) or designer.search.is_exact(point):
        return best
    for smaller in range(best.nnz)[::-1][:_TIES]:
        try:
            rival = _own_design(designer.afresh(), smaller)[1]
        except InfeasibleError:
            break
        if designer.cost(rival) > _TIE * designer.cost(best):
            break
        if designer.cost(rival) < designer.cost(best):
            best = replace(rival, message=best.message)
    return best


def _own_design(designer: Designer, budget: float) -> tuple[Point, SparseDesign]:
    search = designer.search
    point = designer.descend(search, designer.start(search, passing=True), budget)
    if not search.fits(point, budget):
        raise designer.missed(budget)
    return designer.finish(point, budget)


def for_price(designer: Designer, lambda2: float) -> SparseDesign:
    """The least of the cost plus `lambda2` for each group."""
    search, price = designer.search, lambda2 / designer.unit

    def total(point: Point) -> float:
        return point.cost + price * search.size(point)

    best = top = designer.start(search)
    floor, step = 0.0, designer.gains.least_step
    for pace in _PRICE_PACES:
        # Walk again, in finer steps, between the neighbours of the best point so far.
        points = [top]
        for point in search.path(top, floor, pace):
            points.append(point)
            best = min(best, point, key=total)
            if point.cost > total(best):  # no sparser gain can win
                break
        count = search.size(best)
        top = min((p for p in points if search.size(p) > count), key=search.size, default=best)
        floor = max((c for c in map(search.size, points) if c < count), default=count)
        if search.size(top) - floor <= 2 * step:
            break

    best = search.improve(best)
    for move in (search.prune, search.grow):
        for _ in range(_PRICE_MOVES):
            moved = move(best, max(search.size(best) // _FINEST_PARTS, step))
            if moved is None or total(moved := search.improve(moved, _MOVE_SHARE)) >= total(best):
                break
            best = moved
    design = designer.finish(best, search.size(best))[1]
    message = f"chose {design.nnz} {designer.gains.unit} at lambda2={lambda2:g}"
    return replace(
        design, message=message + "; it ran on H-infinity alone" * designer.loop.lacks_h2
    )


def for_limits(designer: Designer, limits: tuple[float, float] | None) -> SparseDesign:
    """The fewest groups within limits on (r2_bound, rinf_bound)."""
    dense, alone = None, designer.loop.lacks_h2
    if limits is None:
        search = designer.search if alone else designer.search_for(Blend())
        design = designer.design(dense := search.polish(designer.start(search)), "")
        r2 = (
            design.r2_bound
            if design.certified and designer.scenarios.are_many
            else min(dense.r2, design.r2_bound)
        )
        limits = (
            (np.inf, design.rinf_bound + DEFAULT_SLACK) if alone else (r2 + DEFAULT_SLACK, np.inf)
        )
    elif alone and limits[0] < np.inf:
        raise ValueError(
            "max_r2 cannot apply, because the reference's H2 norm is infinite; pass max_rinf"
        )
    floored = max(limits[0], _LEAST_LIMIT), max(limits[1], _LEAST_LIMIT)
    search = designer.search_for(Blend(limits=floored))
    goal = _Limits(designer, search, *limits)
    dense = (dense and search.objective.adopt(dense)) or designer.start(search)
    goal.calibrate(dense)
    if not goal.met_by(dense) and not goal.met_by(dense := designer.hardened(search, dense, 0)):
        raise goal.missed(dense)

    passed = [dense]
    if dense.cost == 0:
        passed = [designer.descend(search, dense, designer.gains.size(dense.K != 0))]
    while goal.extend(passed):
        pass
    if designer.limit or designer.scenarios.are_many:
        passed.append(designer.hardened(search, passed[-1], 0))
    for point in (*goal.retuned(passed[-1]), *passed[::-1]):
        if goal.holds(design := designer.design(point, f"the sparsest gain found with {goal}")):
            return design
    raise goal.missed(dense)


class _Limits:
    def __init__(self, designer: Designer, search: Search, max_r2: float, max_rinf: float) -> None:
        self._designer, self._search = designer, search
        self._max_r2, self._max_rinf = max_r2, max_rinf
        self._looseness = 1.0, 1.0  # the certified bounds over the search's figures

    def __str__(self) -> str:
        limits = {"max_r2": self._max_r2, "max_rinf": self._max_rinf}
        return " and ".join(f"{name}={x:.4g}" for name, x in limits.items() if x < np.inf)

    def holds(self, design: SparseDesign) -> bool:
        within = design.r2_bound <= self._max_r2 and design.rinf_bound <= self._max_rinf
        return self._designer.accepts(design) and within

    def calibrate(self, point: Point) -> None:
        """Over scenarios the search sees what is attained, which a proof exceeds."""
        if (
            self._designer.scenarios.are_many
            and (design := self._designer.design(point, "")).certified
        ):
            pairs = (design.r2_bound, point.r2), (design.rinf_bound, point.rinf)
            r2, rinf = (
                bound / found if 0 < found < bound < np.inf else 1.0 for bound, found in pairs
            )
            self._looseness = r2, rinf

    def met_by(self, point: Point) -> bool:
        """The search's figures decide, except near a limit, where the certificate does."""
        # The search's figures run a little high, for its exposure and its clearance of the wall.
        if point.r2**2 > _R2_SQUARE_MISSED * self._max_r2**2 + _R2_SQUARE_EXCESS:
            return False
        if point.rinf > _RINF_MISSED * self._max_rinf + _LEAST_LIMIT:
            return False
        if (limit := self._designer.limit) and point.effort > limit.limit:
            return False
        doubt = _UNSEEN if self._designer.scenarios.are_many else 1
        r2, rinf = doubt * point.r2 * self._looseness[0], doubt * point.rinf * self._looseness[1]
        if r2 < _R2_CLEAR * self._max_r2 and rinf < _RINF_CLEAR * self._max_rinf:
            return True
        self.calibrate(point)
        return self.holds(self._designer.design(point, ""))

    def missed(self, dense: Point) -> InfeasibleError:
        nearest = self._designer.design(dense, "the dense gain that came nearest to the limits")
        return InfeasibleError(
            f"found no gain with {self}; the nearest, with every allowed entry in use, has "
            f"r2_bound {percent(nearest.r2_bound, up=True)} and "
            f"rinf_bound {percent(nearest.rinf_bound, up=True)}. "
            "Raise the limit (a fraction: 0.1 is 10 %), or reduce the uncertainty",
            nearest if nearest.certified else None,
        )

    def extend(self, passed: list[Point]) -> bool:
        """Append sparser points within the limits; return whether to try again."""
        search, designer = self._search, self._designer
        step = designer.gains.least_step
        too_few = -step
        for pace in _LIMIT_PACES:
            for point in search.path(passed[-1], too_few + step, pace):
                if not self.met_by(point):
                    too_few = search.size(point)
                    break
                passed.append(point)

        # Pruning alone goes no further; a better pattern may.
        count = search.size(passed[-1])
        target = count - max(count // _FINEST_PARTS, step)
        if target < designer.gains.size(designer.gains.forced):
            return False
        point = designer.descend(search, passed[-1], target)
        if not search.fits(point, target):
            return False
        met = (
            self.met_by(point)
            or self.met_by(point := search.improve(point, budget=target))
            or self.met_by(point := designer.polished(search, point))
        )
        if met:
            passed.append(point)
        return met

    def retuned(self, point: Point) -> list[Point]:
        """Gains on the same pattern that spend the slack on the user's cost, boldest first."""
        search = self._designer.search
        if (adopted := search.objective.adopt(point)) is None:
            return []
        tuned = self._designer.polished(search, adopted).K
        blends = (point.K + share * (tuned - point.K) for share in _RETUNE_SHARES)
        return [replace(point, K=search.gains.clip(K)) for K in blends]
