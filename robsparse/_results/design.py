"""The result of a design, whichever method made it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._analysis.certify import Certificate
from .._analysis.witness import Witness
from .._models.plant import Plant
from .._numerics.arrays import Array
from .._numerics.copies import copied
from .._numerics.tables import Table, Tabular, some
from .drawing import draw
from .history import STEP_FIELDS, Step


@copied("K")
@dataclass(frozen=True, eq=False, repr=False)
class SparseDesign(Tabular):
    """A sparse gain and what is proved about it.

    The fields of `certificate` can be read directly, as in ``design.r2_bound``.

    Attributes
    ----------
    K : ndarray
        The gain, in the sign convention of the reference. Each read gives a new copy.
    nnz : int
        Its non-zero entries; with `groups`, the groups in use.
    density : float
        Its non-zero entries as a fraction of the reference's.
    certificate : Certificate
        Computed for this very `K`.
    history : tuple of Step
        The steps that led here.
    converged : bool
        False if the run was cut short.
    message : str
        How the run ended.
    """

    K: Array
    nnz: int
    density: float
    certificate: Certificate
    history: tuple[Step, ...]
    converged: bool
    message: str
    # Systems are built on demand, because python-control's do not pickle.
    _plant: Plant
    _unit: str = "entries"

    @property
    def certified(self) -> bool:
        """Whether stability and both bounds are proved over all the uncertainty."""
        return self.certificate.certified

    @property
    def h2_bound(self) -> float:
        """The bound on the H2 norm of ``S - S_ref``."""
        return self.certificate.h2_bound

    @property
    def hinf_bound(self) -> float:
        """The bound on the H-infinity norm of ``S - S_ref``."""
        return self.certificate.hinf_bound

    @property
    def r2_bound(self) -> float:
        """`h2_bound` as a fraction of the reference loop's norm."""
        return self.certificate.r2_bound

    @property
    def rinf_bound(self) -> float:
        """`hinf_bound` as a fraction of the reference loop's norm."""
        return self.certificate.rinf_bound

    @property
    def r2(self) -> float:
        """The nominal relative H2 deviation."""
        return self.certificate.r2

    @property
    def rinf(self) -> float:
        """The nominal relative H-infinity deviation."""
        return self.certificate.rinf

    @property
    def margin(self) -> float:
        """The largest factor on the uncertainty for which stability is proved."""
        return self.certificate.margin

    @property
    def h2_witness(self) -> Witness | None:
        """What proves `h2_bound`."""
        return self.certificate.h2_witness

    @property
    def hinf_witness(self) -> Witness | None:
        """What proves `hinf_bound`."""
        return self.certificate.hinf_witness

    @property
    def reason(self) -> str:
        """Why the gain is not certified; empty if it is."""
        return self.certificate.reason

    @property
    def K_ref(self) -> Array:
        """The reference gain."""
        return self._plant.K_ref.copy()

    @property
    def sign(self) -> int:
        """The sign in ``u = sign * K y``."""
        return self._plant.sign

    @property
    def links(self) -> tuple[str, ...]:
        """Each non-zero entry by name, as in ``"u_31 from theta_32"``."""
        signals = self._plant.signals
        return tuple(f"{signals.u[i]} from {signals.y[j]}" for i, j in np.argwhere(self.K))

    @property
    def plant(self) -> ct.StateSpace:
        """The nominal plant from u to y, to which `controller` and `control_law` connect."""
        plant, names = self._plant, self._plant.signals
        labels = {"states": list(names.x), "inputs": list(names.u), "outputs": names.y_ports}
        B = plant.sign * plant.Bu
        return ct.ss(plant.A, B, plant.Cy, 0, dt=0, remove_useless_states=False, **labels)

    @property
    def controller(self) -> ct.StateSpace:
        """`K` as a static system, for ``control.feedback(plant, controller, sign)``."""
        return self._static(self.K)

    @property
    def control_law(self) -> ct.StateSpace:
        """``sign * K`` as a static system, for wiring by name in ``control.interconnect``."""
        return self._static(self.sign * self.K)

    @property
    def closed_loop(self) -> ct.StateSpace:
        """The nominal loop under `K`, from d to z."""
        return loop_system(self._plant, self.K)

    @property
    def reference_loop(self) -> ct.StateSpace:
        """The nominal loop under the reference gain, from d to z."""
        return loop_system(self._plant, self._plant.K_ref)

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the gain's pattern, and its loop's singular values beside the reference's.

        Parameters
        ----------
        ax : pair of Axes, optional
            Where to draw; by default a new figure.
        """
        return draw(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain arrays, for ``scipy.io.savemat`` or ``numpy.savez``."""
        names = ("K", "K_ref", "sign", "nnz", "density", "converged", "message")
        data = {name: np.array(getattr(self, name)) for name in names}
        data["links"] = np.array(self.links, dtype=str)
        for name in STEP_FIELDS:
            data[f"history_{name}"] = np.array([getattr(step, name) for step in self.history])
        return data | self.certificate.to_dict()

    def _static(self, gain: Array) -> ct.StateSpace:
        signals = self._plant.signals
        return ct.ss([], [], [], gain, inputs=signals.y_ports, outputs=list(signals.u))

    def _table(self) -> Table:
        proof = self.certificate._table()
        size = f"{np.count_nonzero(self.K)} of {self.K.size} entries"
        if self._unit != "entries":
            size = f"{self.nnz} {self._unit}, {size}"
        notes = [
            *proof.notes,
            _partition_note(self._plant),
            f"links: {some(self.links, 4) or 'none'}",
        ]
        if not self.converged:
            notes.append(f"not converged: {self.message}")
        status = "certified" if self.certified else "NOT certified"
        return Table(f"SparseDesign: {size}, {status}", proof.rows, notes)


def _partition_note(plant: Plant) -> str:
    """Which signals play which part, in one line."""
    names, partition = plant.signals, plant.partition
    u, y, d, z = (
        ", ".join(group) if len(group) <= 2 else f"{group[0]} ... {group[-1]} ({len(group)})"
        for group in (names.u, names.y, names.d, names.z)
    )
    d, z = (
        "at the controls" if partition.d_enters_with_u else d,
        "as measured" if partition.z_is_y else z,
    )
    return f"controls: {u}; measurements: {y}; d: {d}; z: {z}"


def loop_system(plant: Plant, K: Array) -> ct.StateSpace:
    """The nominal closed loop, with the plant's names."""
    A, C = plant.closed(K)
    names = plant.signals
    labels = {"states": list(names.x), "inputs": list(names.d), "outputs": list(names.z)}
    return ct.ss(A, plant.Bd, C, 0, dt=0, remove_useless_states=False, **labels)


def make_design(
    plant: Plant,
    K: Array,
    certificate: Certificate,
    history: Sequence[Step],
    converged: bool,
    message: str,
    counted: tuple[int, str] | None = None,
) -> SparseDesign:
    """Assemble a design. `counted` is the number and the kind of groups in use."""
    entries = int(np.count_nonzero(K))
    nnz, unit = counted or (entries, "entries")
    density = entries / (int(np.count_nonzero(plant.K_ref)) or K.size)
    K = K + 0.0  # without negative zeros
    return SparseDesign(
        K, nnz, density, certificate, tuple(history), converged, message, plant, unit
    )
