"""What a goal must offer, for the search to minimise it or to keep it within a limit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._numerics.support.arrays import Array
from .closed_loop import ClosedLoop, SearchPlant
from .curvature import Hessian

NO_SAMPLES = np.zeros(0)


class Evaluation(NamedTuple):
    """A cost's value for one loop. Its derivatives are computed only on request."""

    value: float
    # In the lifted gain `ClosedLoop.change`, and in the log-multipliers.
    gradient: Callable[[], tuple[Array, Array]]
    # A model of the Hessian in K, times the given factor, if the cost has one.
    curvature: Callable[[float], Hessian] | None = None


class Cost(ABC):
    """A goal, prepared for one plant. It is never negative.

    `theta` holds the log-multipliers of the blocks that may vary in time. A cost that is a maximum
    over frequency is sampled: `survey` chooses the samples, and `evaluate` uses them during a fit.
    """

    @abstractmethod
    def evaluate(
        self, closed: ClosedLoop, theta: Array, samples: Array, sharpness: float
    ) -> Evaluation | None:
        """None where the cost is infinite. `sharpness` is the order of any smooth maximum."""

    def survey(self, closed: ClosedLoop, theta: Array, known: Array) -> tuple[float, Array] | None:
        """The value with no smoothing, and the samples to watch; None if the cost takes none."""
        return None


@dataclass(frozen=True)
class Goal(ABC):
    """A figure of the closed loop, at its worst over the scenarios.

    `weight` multiplies its cost where a sum is minimised. `limit` is on the figure itself.
    `loops` says on which of the problem's loops it is judged; the worst of them counts.
    """

    weight: float = 1.0
    limit: float = np.inf
    loops: tuple[int, ...] = (0,)

    name: ClassVar[str]  # of the argument that limits it, for messages
    figure: ClassVar[str]  # and of the design's attribute that `proved` reads
    power: ClassVar[int] = 1  # the cost is the figure to this power
    is_robust: ClassVar[bool] = True  # or else it is judged in the nominal scenario alone
    needs_reference: ClassVar[bool] = True  # its loop is stable under the plant's own gain
    steps: ClassVar[int] = 1  # a factor on the steps of every fit, for a cost that has kinks
    is_smoothed: ClassVar[bool] = False  # a fit sees a smooth maximum in place of the figure
    reads_response: ClassVar[bool] = False  # its cost needs the loop's response from d to z
    negligible: ClassVar[float] = 0.0  # a cost below which pruning need not be careful
    # Near a limit the proof decides. It may exceed the search's figure by the share `optimism`,
    # and the search's squared figure may exceed the proof's by `bias`.
    optimism: ClassVar[float] = 0.05
    bias: ClassVar[float] = 0.0

    @abstractmethod
    def cost(self, plant: SearchPlant) -> Cost:
        """Do once whatever does not depend on the gain."""

    def proved(self, design: Any) -> float:
        """The figure that a finished design is known not to exceed."""
        return getattr(design, self.figure)
