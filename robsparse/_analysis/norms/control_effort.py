"""What a gain asks of the actuators: the nominal H2 norm from d to u."""

from __future__ import annotations

import numpy as np

from ..._models.scaled.channels import whole_block
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.balls import exact
from ..._numerics.matrices.scaling import size_of
from ..._numerics.matrices.state_space import Matrices, with_gain
from ..._numerics.support.arrays import Array
from ..scaled_loop import Loop
from .nominal import h2


class ControlEffort:
    """The nominal plant from ``[d; u]`` to ``[u; y]``, which any gain can close.

    Attributes
    ----------
    reference : float
        The H2 norm from d to u under the reference gain, in this plant's own unit of u.
    """

    def __init__(self, loop: Loop) -> None:
        ports, (m, q) = loop.ports, loop.K_ref.shape
        inputs = np.r_[ports.d, ports.u.start : ports.u.start + m]
        A, B, C, D = loop.plant.part(ports.y, inputs)
        controls = np.eye(len(inputs))[ports.d.stop + loop.source.order :] / size_of(loop.K_ref @ C)
        self._plant = Matrices(
            A, B, np.pad(C, [(len(controls), 0), (0, 0)]), np.vstack([controls, D])
        )
        self._channels, self._step = whole_block(m, q), loop.step
        self.reference = h2(self.closed(loop.K_ref))

    def closed(self, K: Array) -> System:
        """From d to the controls. Its w and v are the ports of the gain."""

        def enclose() -> Matrices:
            return with_gain(self._plant.map(exact), exact(K))

        return System(with_gain(self._plant, K), self._channels, enclose, self._step)

    def ratio(self, K: Array) -> float:
        """Over the reference's; NaN if that is infinite, as when noise passes straight through."""
        if self.reference == np.inf:
            return np.nan
        system = self.closed(K)
        own = h2(system) if system.is_stable else np.inf
        if self.reference == 0:
            return np.inf if own else 1.0
        return own / self.reference
