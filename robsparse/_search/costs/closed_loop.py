"""The plant as the costs see it, and one trial gain's loop, which they share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._analysis.norms.nominal import h2_square
from ..._analysis.scaled_loop import Loop, Ports
from ..._analysis.worst.search import Scenario
from ..._numerics.matrices.scaling import typical_rate
from ..._numerics.matrices.state_space import Matrices, with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..._numerics.systems.frequency import Resolvent
from ..._numerics.systems.time_domain import abscissa
from ..scenarios.pool import Scenarios
from .exposure import exposed


class SearchPlant:
    """A loop with its scenarios lifted into the gain.

    If it `has_reference`, which is to say that its own gain stabilises it, every state is also
    faintly exposed.

    Attributes
    ----------
    given, loop : Loop
        Before and after those changes.
    matrices, ports
        `loop` with its own gain closed, so that a trial gain acts by its difference from that.
        Of z it has only the user's rows, and none unless some cost reads the response.
    d : slice
        The user's disturbances, which follow the faint ones.
    bandwidth : float
        Direct feedthrough counts in an H2 norm as if it had this bandwidth.
    h2_unit : float
        The squared H2 norm of the loop under its own gain.
    edge : float
        Poles must lie left of this, or no witness would fit in floating point.
    """

    def __init__(
        self,
        loop: Loop,
        scenarios: Scenarios,
        *,
        keeps_z: bool,
        has_reference: bool,
        is_large: bool,
    ) -> None:
        self.given, self.scenarios, self.is_large = loop, scenarios, is_large
        self.bandwidth = 1 / loop.step if loop.step else 0.0
        square = 1.0
        if has_reference and loop.lacks_h2:
            self.bandwidth, direct = typical_rate(loop.reference.A), loop.reference.matrices.D
            square = h2_square(loop.reference)[0] + self.bandwidth * np.vdot(direct, direct)
        elif has_reference:
            square = loop.reference_h2**2
        self.h2_unit = square or 1.0
        self.loop = scenarios.lifted(exposed(loop, self.h2_unit) if has_reference else loop)
        d, w, u, z, v, y = self.loop.ports
        self.d = slice(d.stop - loop.ports.d.stop, d.stop)
        cut = z.stop - loop.ports.z.stop if keeps_z else z.stop
        self.matrices = self.loop.around_reference.part(slice(cut, None), slice(None))
        rows = slice(z.stop - cut), slice(v.start - cut, v.stop - cut), slice(y.start - cut, None)
        self.ports = Ports(d, w, u, *rows)
        A = self.matrices.A
        self.edge = -1e-13 * float(abs(A).max())
        if has_reference:
            self.edge = -min(1e-10 * float(abs(A).max()), -1e-2 * abscissa(A, loop.step))

    def closed(self, K: Array, scenario: Scenario) -> ClosedLoop:
        return ClosedLoop(self, K, self.scenarios.change(K, scenario))


class ClosedLoop:
    """A plant under the gain K in one scenario. Its input u now adds to the controls.

    `change` is the lifted gain, which holds the scenario too, less the plant's own gain. Of the
    ports u and y, `controls` and `measurements` are those of K itself.
    """

    def __init__(self, plant: SearchPlant, K: Array, change: Array) -> None:
        self.K, self.change = K, change
        self.ports, self.step = plant.ports, plant.loop.step
        self.matrices: Matrices = with_gain(plant.matrices, change)
        self._corner = plant.scenarios.deltas.shape
        first = self.ports.u.start + self._corner[0]
        self.controls = slice(first, first + len(K))
        self.measurements = slice(-K.shape[1], None)

    @cached_property
    def resolvent(self) -> Resolvent:
        return Resolvent(self.matrices.A, self.step)

    @cached_property
    def modes(self) -> tuple[Array, Array, Array]:
        """The poles, ``W Bu`` and ``Cy V``: pole i moves by row i, times dK, times column i."""
        (A, B, C, _), ports = self.matrices, self.ports
        modes = self.resolvent.modes
        if modes is None:
            poles, V = np.linalg.eig(A)
            modes = poles, V, np.linalg.pinv(V)
        poles, V, W = modes
        return poles.astype(complex), W @ B[:, ports.u], C[ports.y] @ V

    def through_poles(self, slopes: Array) -> Array:
        """The gradient in the lifted gain of what changes by ``Re(slopes @ d poles)``."""
        _, driven, seen = self.modes
        return ((driven.T * slopes) @ seen.T).real

    def own_modes(self) -> tuple[Array, Array]:
        """The parts of ``W Bu`` and ``Cy V`` that belong to K itself."""
        (i, j), (_, driven, seen) = self._corner, self.modes
        return driven[:, i : i + len(self.K)], seen[j:]

    def response(self, outputs: slice, inputs: slice) -> Callable[[Array], Array]:
        """The function from frequencies to the responses between these ports."""
        _, B, C, D = self.matrices.part(outputs, inputs)
        return self.resolvent.transfer(C, B, D)

    def pulled_back(
        self, outputs: slice, inputs: slice, omega: Array, left: Array, right: Array
    ) -> Array:
        """The gradient ``left right*`` in those responses, as one in the lifted gain.

        The responses change by T dK Y, with T from the controls and Y to the measurements.
        """
        T = self.matrices.part(outputs, self.ports.u)
        Y = self.matrices.part(self.ports.y, inputs)
        at_controls = self.resolvent.applied(T, omega, left, back=True)
        at_measurements = self.resolvent.applied(Y, omega, right)
        return np.tensordot(at_controls, at_measurements.conj(), ((0, 2), (0, 2))).real

    def lifted(self, gradient: Array) -> Array:
        """A gradient in K, as one in the lifted gain of the nominal scenario."""
        (i, j), whole = self._corner, np.zeros(self.change.shape)
        whole[i : i + len(gradient), j:] = gradient
        return whole
