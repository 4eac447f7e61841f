"""A design that imitates a reference, whichever method made it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from .._analysis.cells.tree import CellWitness
from .._analysis.certificate import Certificate
from .._analysis.goals.report import GoalReport
from .._analysis.lemmas.witness import Witness
from .._analysis.norms.control_effort import ControlEffort
from .._analysis.scaled_loop import scaled_loop
from .._models.controllers.links import Links
from .._models.controllers.structure import Structure
from .._models.plants.plant import Plant
from .._numerics.support.arrays import Array
from .._numerics.support.copies import copied
from .._numerics.support.drawing import draw
from .._numerics.support.lazy import cached_property
from .._numerics.support.runtime import numerics
from .._numerics.support.tables import Table
from .base import Design, counts, loop_system
from .goal_summary import goal_arrays, unmet
from .history import Step
from .roll_off import roll_off_advice

_HIGH_EFFORT = 2  # times the reference's, above which a printout names max_control


@copied("K")
@dataclass(frozen=True, eq=False, repr=False)
class SparseDesign(Design):
    """A sparse gain and what is proved about it.

    The fields of `certificate` can be read directly, as in ``design.r2_bound``.

    Attributes
    ----------
    K : ndarray
        The gain, in the sign convention of the reference. Each read gives a new copy. For a
        controller with states it is ``[[Ak, Bk], [Ck, Dk]]``, with the states scaled as the
        reference's are.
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
    goals : GoalReport or None
        What is proved about the `goals` that were given, if any were.
    """

    K: Array
    nnz: int
    density: float
    certificate: Certificate
    history: tuple[Step, ...]
    converged: bool
    message: str
    _plant: Plant
    _unit: str = "entries"
    _price: float | None = None
    _max_control: float | None = None
    _prices: Array | None = None
    _groups: Links | None = None
    goals: GoalReport | None = None

    @property
    def certified(self) -> bool:
        """Whether stability, both bounds and any `goals` are proved over all the uncertainty."""
        return self.certificate.certified and (self.goals is None or self.goals.met)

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
    def r2_attained(self) -> float:
        """The largest relative H2 deviation found; the true worst is from here to `r2_bound`."""
        return self.certificate.r2_attained

    @property
    def rinf_attained(self) -> float:
        """The same for H-infinity."""
        return self.certificate.rinf_attained

    def verify(self) -> bool:
        """Check the counts and the proofs again, for this gain, from the model as given."""
        K = self.K
        if K.shape != self.K_ref.shape or self.density != _density(K, self.K_ref):
            return False
        if not (self._nnz_holds() and self.certificate._holds_for(self._plant, K)):
            return False
        return self.goals is None or self.goals._holds_for([under_gain(self._plant, K)])

    @cached_property
    def control_ratio(self) -> float:
        """The nominal H2 norm from d to u, over the reference's; NaN if that is infinite."""
        with numerics():
            if not self._plant.is_well_posed(self.K):
                return np.inf
            return ControlEffort(scaled_loop(self._plant)).ratio(self.K)

    @property
    def margin(self) -> float:
        """The largest factor on the uncertainty for which stability is proved."""
        return self.certificate.margin

    @property
    def h2_witness(self) -> Witness | CellWitness | None:
        """What proves `h2_bound`."""
        return self.certificate.h2_witness

    @property
    def hinf_witness(self) -> Witness | CellWitness | None:
        """What proves `hinf_bound`."""
        return self.certificate.hinf_witness

    @property
    def reason(self) -> str:
        """Why the gain is not certified; empty if it is."""
        if self.certificate.certified and self.goals is not None:
            return unmet(self.goals)
        return self.certificate.reason

    @property
    def K_ref(self) -> Array:
        """The reference gain."""
        return self._plant.K_ref.copy()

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
        data = self._arrays("K_ref", "control_ratio") | self.certificate.to_dict()
        return data if self.goals is None else data | goal_arrays(self.goals)

    @property
    def _effort_advice(self) -> str:
        high = self._max_control is None and self.certified and self.control_ratio > _HIGH_EFFORT
        if not high:
            return ""
        return "the control effort is over twice the reference's; pass max_control to limit it"

    @cached_property
    def _roll_off_advice(self) -> str:
        if not self.certified:
            return ""
        with numerics():
            return roll_off_advice(self._plant, self.K)

    def _table(self) -> Table:
        proof = self.certificate._table()
        effort = f"{self.control_ratio:.3g} times the reference's control effort"
        if np.isnan(self.control_ratio):
            effort = "none, because noise passes straight to the reference's controls"
        notes = [
            *proof.notes,
            f"control_ratio: {effort}",
            *filter(None, [self._effort_advice, self._roll_off_advice]),
            *self._closing_notes,
        ]
        title = f"SparseDesign: {self._size}, {self.certificate._status}"
        if self.goals is not None and not self.goals.met:
            title += ", but its goals are NOT all proved"
        return Table(title, proof.rows, notes)

    def _appendix(self) -> Table | None:
        return None if self.goals is None else self.goals._table()


def under_gain(plant: Plant, K: Array) -> Plant:
    """The plant on which a sparse gain's goals are proved: with that gain for its reference."""
    return replace(plant, K_ref=K, hidden=())


def _density(K: Array, K_ref: Array) -> float:
    return int(np.count_nonzero(K)) / (int(np.count_nonzero(K_ref)) or K.size)


def make_design(
    plant: Plant,
    K: Array,
    certificate: Certificate,
    history: Sequence[Step],
    converged: bool,
    message: str,
    structure: Structure | None = None,
    max_control: float | None = None,
    goals: GoalReport | None = None,
) -> SparseDesign:
    """Assemble a design, whichever method or cache its gain came from.

    The `structure` says how its links are counted and priced; without one, entries count.
    """
    K = K + 0.0  # without negative zeros
    return SparseDesign(
        K=K,
        density=_density(K, plant.K_ref),
        certificate=certificate,
        history=tuple(history),
        converged=converged,
        message=message,
        goals=goals,
        _plant=plant,
        _max_control=max_control,
        **counts(K, plant.order, structure),
    )
