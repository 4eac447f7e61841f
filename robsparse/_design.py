"""The result of a design, whichever method made it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ._arrays import Array
from ._certify import Certificate
from ._display import Table, Tabular, some
from ._plant import Plant
from ._witness import Witness


@dataclass(frozen=True, eq=False)
class Step:
    """One step of a design: an item of its history, and what a callback receives.

    Attributes
    ----------
    step : int
        Counts from one.
    objective : float
        The Z-step's optimal value in `bilinear_solve`; the search's own cost in `sparsify`.
    rank_residual : float
        The sum of all but the 2n largest eigenvalues of M2; zero in `sparsify`.
    nnz : int
        The entries, or groups, that are in use.
    change : float
        ``||K - K_before|| / ||K||``, on which Algorithm 1 stops.
    K : ndarray
        The gain, before any truncation.
    """

    step: int
    objective: float
    rank_residual: float
    nnz: int
    change: float
    K: Array

    def __repr__(self) -> str:
        return (
            f"Step(step={self.step}, objective={self.objective:.6g}, "
            f"rank_residual={self.rank_residual:.3g}, nnz={self.nnz}, change={self.change:.3g})"
        )


# What the message of a design says if it was cut short.
INTERRUPTED, STOPPED = "interrupted", "stopped by the callback"
STEP_FIELDS = ("step", "objective", "rank_residual", "nnz", "change", "K")
Callback = Callable[[Step], object]


class Stopped(Exception):
    """A callback's StopIteration, in a form that can pass through generators."""


class History:
    """Records the steps of a run, and passes them to its progress bar and callback."""

    def __init__(self, callback: Callback | None, bar: Any) -> None:
        if callback is not None and not callable(callback):
            raise TypeError("callback cannot be called; pass a function of one Step, or None")
        self.steps: list[Step] = []
        self._callback, self._bar = callback, bar

    def record(self, K: Array, objective: float, nnz: int, rank_residual: float = 0.0) -> None:
        before = self.steps[-1].K if self.steps else 0 * K
        moved, size = np.linalg.norm(K - before, 2), np.linalg.norm(K, 2)
        change = float(moved / size) if size else float(moved > 0)
        K = K.copy()
        K.flags.writeable = False  # the callback sees the history's own copy
        self.steps.append(Step(len(self.steps) + 1, objective, rank_residual, nnz, change, K))
        residual = f", rank residual={rank_residual:.2g}" if rank_residual else ""
        self._bar.set_postfix_str(f"objective={objective:.5g}{residual}, nnz={nnz}", refresh=False)
        self._bar.update()
        if self._callback is not None:
            try:
                self._callback(self.steps[-1])
            except StopIteration:
                raise Stopped from None


@dataclass(frozen=True, eq=False, repr=False)
class SparseDesign(Tabular):
    """A sparse gain and what is proved about it.

    The fields of `certificate` can be read directly, as in ``design.r2_bound``.

    Attributes
    ----------
    K : ndarray
        The gain, in the sign convention of the reference.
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
    def controller(self) -> ct.StateSpace:
        """`K` as a static system, for ``control.feedback(sys, controller, sign)``."""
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
        from ._response_plots import design_plot

        return design_plot(self, ax)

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
        return ct.ss([], [], [], gain, inputs=list(signals.y), outputs=list(signals.u))

    def _table(self) -> Table:
        proof = self.certificate._table()
        size = f"{np.count_nonzero(self.K)} of {self.K.size} entries"
        if self._unit != "entries":
            size = f"{self.nnz} {self._unit}, {size}"
        notes = [*proof.notes, f"links: {some(self.links, 4) or 'none'}"]
        if not self.converged:
            notes.append(f"not converged: {self.message}")
        status = "certified" if self.certified else "NOT certified"
        return Table(f"SparseDesign: {size}, {status}", proof.rows, notes)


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
    K = K + 0.0  # a copy, without negative zeros
    return SparseDesign(
        K, nnz, density, certificate, tuple(history), converged, message, plant, unit
    )
