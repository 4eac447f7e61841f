"""A scaled, uncertain system with no loop left to close: what every proof speaks of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._numerics.matrices.balls import rounded
from ..._numerics.matrices.precise import precise
from ..._numerics.matrices.state_space import Matrices, reached
from ..._numerics.support.arrays import Array
from ..._numerics.support.lazy import cached_property
from ..._numerics.systems.coordinates import better_basis, in_basis, is_stiff, modal_basis
from ..._numerics.systems.equations import Schur, schur
from ..._numerics.systems.time_domain import is_stable, tustin
from .channels import NO_CHANNELS, Channels

_SHARED = 32  # states, from which the poles are worth taking from a form that is needed anyway


@dataclass(frozen=True)
class Enclosure:
    """Two ways to a system's balls: in double precision, and as `Precise` balls."""

    plainly: Callable[[], Matrices]
    closely: Callable[[], Matrices]

    def __call__(self) -> Matrices:
        return self.plainly()


@dataclass(frozen=True, eq=False)
class System:
    """The system from ``[d; w]`` to ``[z; v]``, where ``w = Delta v`` and ``||Delta|| <= 1``.

    ::

        dx/dt = A x + B d + D w        [z; v] = [C; E] x + direct [d; w]

    With a `step`, dx/dt is the difference quotient.
    """

    matrices: Matrices
    channels: Channels
    enclose: Callable[[], Matrices]  # the same as balls, which only a proof needs
    step: float
    basis: Array | None = None  # if the state is no longer the scaled x, but inv(basis) x
    suggest: Callable[[bool], Array | None] | None = None  # `_own_basis`, from the structure
    factor: Callable[[], Schur] | None = None  # A's form, if it is shared with other systems

    @classmethod
    def of(cls, balls: Matrices, channels: Channels, step: float, basis: Any = None) -> System:
        return cls(balls.mid, channels, lambda: balls, step, basis)

    @cached_property
    def balls(self) -> Matrices:
        return self.enclose()

    def closely(self) -> Matrices:
        """The balls, with more digits if the loop was closed from numbers that have them."""
        balls = self.enclose.closely() if isinstance(self.enclose, Enclosure) else self.balls
        return balls.map(precise)

    @property
    def d(self) -> int:
        """The number of disturbances."""
        return self.matrices.B.shape[1] - len(self.channels.of_column)

    @property
    def z(self) -> int:
        """The number of compared outputs."""
        return len(self.matrices.C) - len(self.channels.of_row)

    A = property(lambda self: self.matrices.A)
    B = property(lambda self: self.matrices.B[:, : self.d])
    C = property(lambda self: self.matrices.C[: self.z])

    @cached_property
    def form(self) -> Schur:
        return self.factor() if self.factor else schur(self.A, self.step)

    @cached_property
    def is_stable(self) -> bool:
        """With Delta = 0."""
        is_shared = self.factor and not self.step and len(self.A) >= _SHARED
        if is_shared and np.isfinite(self.A).all() and not is_stiff(self.form):
            return True
        return is_stable(self.A, self.step, lambda: self.closely().A)

    # These three are often the system itself. Their caches then hold None, because a system that
    # referred to itself would keep its arrays until the garbage collector came by.

    @property
    def continuous(self) -> System:
        """This stable system without a step, but with its response and its Lyapunov matrices."""
        return self._by_tustin if self.step else self

    @property
    def conditioned(self) -> System:
        """This stable system, in other coordinates if its own would cost many digits.

        A proof by cells does not store its basis, so with constant blocks the time scales stay
        together, as they were when the proofs of earlier releases were made.
        """
        return (self._conditioned or self) if self.channels.any_constant else self.separated

    @property
    def separated(self) -> System:
        """The same, and with states of their own for the slow and the fast modes."""
        return self._separated or self

    @cached_property
    def _by_tustin(self) -> System:
        enclose, step = self.enclose, self.step
        return replace(
            self,
            matrices=tustin(self.matrices, step),
            enclose=lambda: tustin(enclose(), step),
            step=0,
            factor=None,
        )

    @cached_property
    def _conditioned(self) -> System | None:
        return self._improved(by_scales=False)

    @cached_property
    def _separated(self) -> System | None:
        return self._improved(by_scales=True)

    def _improved(self, *, by_scales: bool) -> System | None:
        if self.basis is not None:
            return None
        # Of a silent system only the stability is proved, which nothing but stiffness hinders.
        is_silent = self.is_silent() and not self.channels.any_constant
        if is_silent and not is_stiff(self.form):
            return None
        basis = (self.suggest or self._own_basis)(by_scales)
        return None if basis is None else self.in_basis(basis)

    def _own_basis(self, by_scales: bool) -> Array | None:
        main = self.z, self.d
        if by_scales:
            return modal_basis(self.matrices, self.closely, self.form, self.step, main)
        return better_basis(self.continuous.balls, self.continuous.form, main)

    def in_basis(self, basis: Array) -> System:
        return System.of(in_basis(self.closely(), basis), self.channels, self.step, basis)

    def weights(self, theta: Array) -> tuple[Array, Array]:
        """The factors on all outputs and on all inputs for the multipliers exp(theta)."""
        columns, rows = self.channels.weights(theta)
        return np.append(np.ones(self.z), rows), np.append(np.ones(self.d), columns)

    def part(self, outputs: Any, inputs: Any, theta: Array) -> System:
        """The certain system between some of the weighted inputs and outputs."""
        weights = self.weights(theta)

        def enclose() -> Matrices:
            return self.balls.weighted(*map(rounded, weights)).part(outputs, inputs)

        matrices = self.matrices.weighted(*weights).part(outputs, inputs)
        return replace(self, matrices=matrices, channels=NO_CHANNELS, enclose=enclose)

    def between(self, outputs: Any, inputs: Any, channels: Channels) -> System:
        """Some of the ports, of which the last are these channels."""
        matrices = self.matrices.part(outputs, inputs)
        enclose = Enclosure(
            lambda: self.balls.part(outputs, inputs), lambda: self.closely().part(outputs, inputs)
        )
        return replace(self, matrices=matrices, channels=channels, enclose=enclose)

    def nominal(self) -> System:
        if not self.channels.count:
            return self
        return self.between(slice(self.z), slice(self.d), NO_CHANNELS)

    def feedback_path(self) -> System:
        """The system from w to v alone, which decides stability."""
        return self.between(slice(self.z, None), slice(self.d, None), self.channels)

    @property
    def suits_lemmas(self) -> bool:
        """Whether the uncertainty is norm-bounded and acts only through the state."""
        return self.channels.are_norm_bounded and not self.matrices.D[:, self.d :].any()

    def is_silent(self) -> bool:
        """Whether no chain of non-zero entries leads from d to z, so that z is exactly zero."""
        return not self.ports_on_paths()[0][: self.z].any()

    def ports_on_paths(self) -> tuple[Array, Array]:
        """Which outputs, and which inputs, lie on such a chain."""
        A, B, C, D = self.balls.map(lambda M: M.size > 0)
        n, (outputs, inputs) = len(A), D.shape
        links = np.zeros((n + outputs + inputs,) * 2, bool)
        x, y, u = slice(n), slice(n, n + outputs), slice(n + outputs, None)
        links[x, x], links[x, u], links[y, x], links[y, u] = A, B, C, D
        links[u, y][self.d :, self.z :] = self.channels.links
        start, end = np.zeros((2, len(links)), bool)
        start[u][: self.d] = True
        end[y][: self.z] = True
        found = reached(links, start) & reached(links.T, end)
        return found[y], found[u]

    def lacks_h2(self) -> bool:
        """Whether in continuous time such a chain passes no state, which makes H2 infinite."""
        if self.step:
            return False
        return bool(self.channels.reached_directly(self.balls.D.size > 0)[0][: self.z].any())
