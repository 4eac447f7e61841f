"""One trial gain's loop, which the terms of the cost share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._analysis.scaled_loop import Loop, Ports
from .._numerics.arrays import Array
from .._numerics.frequency import Resolvent
from .._numerics.lazy import cached_property
from .._numerics.state_space import Matrices, with_gain


class Opening:
    """A loop around its reference, without the first `hidden` rows of z, which cost time."""

    def __init__(self, loop: Loop, hidden: int) -> None:
        self.plant, self.step = (
            loop.around_reference.part(slice(hidden, None), slice(None)),
            loop.step,
        )
        d, w, u, z, v, y = loop.ports
        rows = slice(z.stop - hidden), slice(v.start - hidden, v.stop - hidden)
        self.ports = Ports(d, w, u, *rows, slice(y.start - hidden, None))


class Closed:
    """The loop under the reference plus `change`. Its input u now adds to the controls."""

    def __init__(self, opening: Opening, change: Array) -> None:
        self.change, self.ports, self.step = change, opening.ports, opening.step
        self.matrices: Matrices = with_gain(opening.plant, change)

    @cached_property
    def resolvent(self) -> Resolvent:
        return Resolvent(self.matrices.A, self.step)

    def response(self, outputs: slice, inputs: slice) -> Callable[[Array], Array]:
        """The function from frequencies to the responses between these ports."""
        _, B, C, D = self.matrices.part(outputs, inputs)
        return self.resolvent.transfer(C, B, D)

    def pulled_back(
        self, outputs: slice, inputs: slice, omega: Array, left: Array, right: Array
    ) -> Array:
        """The gradient ``left right*`` in those responses, as one in the gain.

        The responses change by T dK Y, with T from the controls and Y to the measurements.
        """
        T, Y = self.matrices.part(outputs, self.ports.u), self.matrices.part(self.ports.y, inputs)
        sides = (
            self.resolvent.applied(T, omega, left, back=True),
            self.resolvent.applied(Y, omega, right),
        )
        return np.tensordot(sides[0], sides[1].conj(), ((0, 2), (0, 2))).real
