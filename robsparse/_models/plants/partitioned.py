"""The plant from [d; u] to [z; y] with its reference gain, and the loops that a gain closes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._numerics.forms.fractional import Form
from ..._numerics.matrices.balls import Ball, exact, rounded
from ..._numerics.matrices.scaling import typical_rate
from ..._numerics.matrices.state_space import Matrices, is_well_posed, reached, with_gain
from ..._numerics.support.arrays import Array
from ..._numerics.systems.time_domain import in_steps, is_stable
from ..controllers.controller import Controller, as_controller
from ..controllers.derivatives import Rate
from ..controllers.links import Links
from ..uncertain.uncertainty import Block
from ..words import counted
from .hidden_mode_search import find_hidden_modes
from .hidden_modes import YARDSTICK, HiddenMarginalModes
from .partition import Partition
from .signals import Signals


@dataclass(frozen=True, eq=False)
class Plant:
    """A plant and its reference gain, in the user's units.

    ::

        dx/dt = (A + dA) x + Bd d + (Bu + dB) u        z = Cz x + Dzd d + Dzu u
            u = K y                                    y = Cy x + Dyd d + Dyu u

    The user's sign is folded into the columns of u, so every gain, mask and bound means the same
    here as it does to the user. A controller's states come last in x, and first in u and in y.
    """

    A: Array
    Bd: Array
    Bu: Array
    Cz: Array
    Dzu: Array
    Cy: Array
    K_ref: Array
    blocks: tuple[Block, ...]
    sign: int
    signals: Signals
    partition: Partition  # where d, u, z and y are in the user's system
    direct: Array | None = None  # all four blocks of feedthrough, if Dzu is not the only one
    uncertain: Form | None = None  # `matrices`, joined, as they depend on parameters
    dt: Any = 0
    links: Links | None = None  # if any of them may be late or lost
    hidden: tuple[Any, ...] = ()  # the fields of `hidden_modes`
    inexact: Form | None = None  # as `uncertain`, for a model that has only rounding errors
    gains_are_rounded: bool = False  # a controller came as a transfer function
    rates: tuple[tuple[int, int], ...] = ()  # the last measurements, as each `Rate`'s fields

    @property
    def form(self) -> Form | None:
        """`matrices`, joined, unless they are exactly the user's own numbers."""
        return self.uncertain or self.inexact

    def enclosed_gain(self, K: Array) -> Ball:
        """A ball that holds the controller which the user gave."""
        return rounded(K) if self.gains_are_rounded else exact(K)

    def enclosed_change(self, K: Array, K_ref: Array) -> Ball:
        """The same for ``K - K_ref``. Two controllers with equal matrices are one controller."""
        if np.array_equal(K, K_ref):
            return exact(K) - K_ref
        return self.enclosed_gain(K) - self.enclosed_gain(K_ref)

    @property
    def sampled(self) -> bool:
        return bool(self.dt)

    @property
    def order(self) -> int:
        """The number of the controller's states."""
        return len(self.signals.k)

    @property
    def matrices(self) -> Matrices:
        """From ``[d; u]`` to ``[z; y]``."""
        D = self.direct
        if D is None:
            D = np.pad(self.Dzu, [(0, len(self.Cy)), (self.Bd.shape[1], 0)])
        return Matrices(self.A, np.hstack([self.Bd, self.Bu]), np.vstack([self.Cz, self.Cy]), D)

    @property
    def hidden_modes(self) -> HiddenMarginalModes | None:
        return HiddenMarginalModes(*self.hidden) if self.hidden else None

    @property
    def steady(self) -> Matrices:
        """`matrices`, with the poles of the hidden modes moved into the stable region."""
        given = self.matrices
        modes = self.hidden_modes
        return given._replace(A=given.A - modes.V @ modes.W) if modes else given

    @property
    def is_uncertain(self) -> bool:
        """Whether any block, parameter or link can change the loop."""
        acts = any(block.acts for block in self.blocks)
        return acts or self.uncertain is not None or self.links is not None

    @property
    def rate(self) -> float:
        """The reference loop's typical pole frequency, per sample if there are samples."""
        return typical_rate(in_steps(with_gain(self.steady, self.K_ref), self.sampled).A)

    @property
    def direct_paths(self) -> Array:
        """Which inputs reach which outputs past no state, for any values of the parameters."""
        n = len(self.A)
        form = self.uncertain
        if form is None:
            return self.matrices.D != 0
        through = [reached(form.F != 0, column != 0) for column in form.R[:, n:].T]
        return (form.M[n:, n:] != 0) | (form.L[n:] != 0) @ np.transpose(through)

    @property
    def lacks_h2(self) -> bool:
        """Whether the nominal reference loop passes d straight to z, in continuous time."""
        if self.sampled or self.direct is None:
            return False
        A, B, C, D = self.matrices.map(exact)
        loop = with_gain(Matrices(A[:0, :0], B[:0], C[:, :0], D), exact(self.K_ref))
        return bool(loop.D.size[: len(self.Cz), : self.Bd.shape[1]].any())

    def gain(self, K: Any, name: str = "K") -> Array:
        """Check another gain, or a controller of at most this order."""
        given = as_controller(K, name, self.dt, self.sign)
        shape = self.K_ref.shape
        if not set(given.rates) <= set(self.rates):
            raise ValueError(f"{name} is improper where K_ref is not; give its derivative a filter")
        if np.shape(given.K) != shape:
            given = given.reading([Rate(*rate) for rate in self.rates])
        K = given.K
        own = len(given.states)
        is_flat = K.ndim == 1 and not self.order and 1 in shape and K.size == max(shape)
        if not own and (K.shape == shape or is_flat):
            return K.reshape(shape)
        m, q = len(self.signals.u), len(self.signals.y)
        if K.ndim == 1 and 1 in (m, q) and K.size == m * q:
            K = K.reshape(m, q)
        if own and K.shape != (own + m, own + q):
            raise ValueError(
                f"{name} has {counted(K.shape[1] - own, 'inputs')} and "
                f"{counted(len(K) - own, 'outputs')}; "
                f"give it those of K_ref, {q} and {m}"
            )
        if K.shape != (own + m, own + q) or own > self.order:
            raise ValueError(f"{name} has shape {K.shape}; give it the shape of K_ref, {shape}")
        return Controller(K, given.states).padded(self.order, self.idle_pole).K

    @property
    def idle_pole(self) -> float:
        """For a state that is there only to give two controllers one order."""
        return 1 - min(self.rate, 1) if self.sampled else -self.rate

    def closed(self, K: Array) -> Matrices:
        """The nominal closed loop, from d to z."""
        return with_gain(self.matrices, K).part(slice(len(self.Cz)), slice(self.Bd.shape[1]))

    def is_well_posed(self, K: Array) -> bool:
        """Whether ``u = K y`` has one solution: ``I - K Dyu`` is invertible."""
        if self.direct is None:
            return True
        return is_well_posed(K, self.direct[len(self.Cz) :, self.Bd.shape[1] :])

    def stabilises(self, K: Array) -> bool:
        """Whether the nominal loop is stable, but for hidden modes that the gain keeps."""
        if not self.is_well_posed(K):
            return False
        is_kept = self.hidden_modes and (K is self.K_ref or self.hidden_modes.are_kept_by(K))
        given = self.steady if is_kept else self.matrices
        return is_stable(in_steps(with_gain(given, K), self.sampled).A, self.sampled)

    def for_gain(self, K: Array) -> Plant:
        """Without the hidden modes, if the reference is stable as given and K has none either."""
        if (
            not self.hidden_modes
            or self.hidden_modes.are_kept_by(K)
            or self.hidden_modes.are_kept_by(self.K_ref)
        ):
            return self
        as_given = replace(self, hidden=())
        return as_given if as_given.stabilises(self.K_ref) else self

    def with_hidden_modes(self, *, judged: bool = False) -> Plant:
        """With the marginal modes that neither z nor the uncertainty can see, if there are any.

        The reference is `judged` if a proof is to be about its own loop.
        """
        K = self.K_ref
        n = len(self.A)
        z = len(self.Cz)
        if not self.is_well_posed(K):
            return self
        A, B, C, D = self.matrices.part(slice(None), slice(-len(K), None))
        reads = [np.hstack([block.EA, block.EB]) for block in self.blocks if block.acts]
        if self.uncertain is not None:
            reads.append(self.uncertain.R[:, np.r_[:n, -len(K) : 0]])
        outputs = np.hstack([C, D])
        C, D = np.hsplit(np.vstack([outputs[:z], *reads, outputs[z:]]), [n])
        hidden_modes = find_hidden_modes(Matrices(A, B, C, D), K, z, self.sampled, judged=judged)
        return replace(self, hidden=tuple(hidden_modes or ()))

    def confirmed(self) -> Plant:
        """A stored plant, with its hidden modes tested afresh; a ValueError if they fail.

        The stored change of A stays, because a witness fits only that one.
        """
        stored = self.hidden_modes
        if stored is None:
            return self
        found = self.with_hidden_modes().hidden_modes
        if found is not None:
            projected = found.V @ np.linalg.solve(found.W @ found.V, found.W @ stored.V)
            errors, sizes = (np.linalg.norm(M, axis=1) for M in (stored.V - projected, projected))
            if (errors <= YARDSTICK * sizes).all():
                return replace(self, hidden=tuple(found._replace(V=stored.V, W=stored.W)))
        raise ValueError("the stored modes are not hidden and marginal")
