"""The result of a design, whichever method made it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import control as ct
import numpy as np

from .._analysis.cells.tree import CellWitness
from .._analysis.certificate import Certificate
from .._analysis.lemmas.witness import Witness
from .._analysis.norms.control_effort import ControlEffort
from .._analysis.scaled_loop import scaled_loop
from .._models.controllers.links import Links, make_links
from .._models.controllers.structure import Structure, links_for
from .._models.plants.plant import Plant
from .._numerics.matrices.state_space import split
from .._numerics.support.arrays import Array
from .._numerics.support.copies import copied
from .._numerics.support.lazy import cached_property
from .._numerics.support.runtime import numerics
from .._numerics.support.tables import Table, Tabular, some
from .connections import Connection, connections, sensors_in_use
from .drawing import draw
from .history import NOTHING_SAVED, STEP_FIELDS, Step
from .roll_off import roll_off_advice
from .spreadsheet import write_csv

_HIGH_EFFORT = 2  # times the reference's, above which a printout names max_control


@copied("K")
@dataclass(frozen=True, eq=False, repr=False)
class SparseDesign(Tabular):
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
    _price: float | None = None
    _max_control: float | None = None
    _prices: Array | None = None  # of each entry's group
    _groups: Links | None = None  # if `groups` was given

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
    def r2_attained(self) -> float:
        """The largest relative H2 deviation found; the true worst is from here to `r2_bound`."""
        return self.certificate.r2_attained

    @property
    def rinf_attained(self) -> float:
        """The same for H-infinity."""
        return self.certificate.rinf_attained

    def verify(self) -> bool:
        """Check the counts and the certificate again, for this gain, from the model as given."""
        return self._counts_hold() and self.certificate._holds_for(self._plant, self.K)

    def _counts_hold(self) -> bool:
        K, groups = self.K, self._groups
        entries = int(np.count_nonzero(K))
        if K.shape != self.K_ref.shape or self.density != _density(K, self.K_ref):
            return False
        if self._unit == "entries":  # a signal and its derivative count once
            return self.nnz == entries or bool(self._plant.rates)
        return groups is None or self._plant.order > 0 or self.nnz == len(groups.failures(K != 0))

    @cached_property
    def control_ratio(self) -> float:
        """The nominal H2 norm from d to u, over the reference's; NaN if that is infinite."""
        with numerics():
            if not self._plant.is_well_posed(self.K):
                return np.inf
            return ControlEffort(scaled_loop(self._plant)).ratio(self.K)

    @property
    def price(self) -> float:
        """The total price of the entries or groups in use; their number if none was given."""
        return float(self.nnz) if self._price is None else self._price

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
        """Each non-zero entry by name, as in ``"u_31 from theta_32"``.

        They are in the order of ``K[K != 0]``, and so include a controller's inner wires.
        """
        signals = self._plant.signals
        return tuple(f"{signals.rows[i]} from {signals.columns[j]}" for i, j in np.argwhere(self.K))

    def link_table(self, *, inner: bool = True) -> dict[str, Array]:
        """A row for each non-zero entry, as columns; ``pandas.DataFrame`` takes this.

        ``price``, ``delay`` and ``may_fail`` are there if the design was given them. The entries
        of a group each show its price.

        Parameters
        ----------
        inner : bool
            False leaves out Ak, the wires among a controller's own states.
        """
        K = self.K
        signals = self._plant.signals
        links = self._plant.links
        if not inner:
            K[: self._plant.order, : self._plant.order] = 0
        rows, columns = used = np.nonzero(K)
        table = {"to": np.array(signals.rows)[rows], "from": np.array(signals.columns)[columns]}
        table["gain"] = K[used]
        if self._prices is not None:
            table["price"] = self._prices[used]
        if links is not None:
            given = {"delay": links.delay, "may_fail": links.fallible}
            table |= {name: values[used] for name, values in given.items() if values.any()}
        return table

    def to_csv(self, path: Any, *, inner: bool = True) -> None:
        """Save `link_table` for a spreadsheet."""
        write_csv(path, self.link_table(inner=inner))

    @property
    def plant(self) -> ct.StateSpace:
        """The nominal plant from u to y, to which `controller` and `control_law` connect."""
        plant = self._plant
        names = self._plant.signals
        n, m, q = len(names.x), len(names.u), len(names.y)
        A, B, C, D = plant.matrices.part(slice(-q, None), slice(-m, None))
        labels = {"states": list(names.x), "inputs": list(names.u), "outputs": names.y_ports}
        matrices = A[:n, :n], plant.sign * B[:n], C[:, :n], plant.sign * D
        return ct.ss(*matrices, dt=plant.dt, remove_useless_states=False, **labels)

    @property
    def controller(self) -> ct.StateSpace:
        """`K` as a system, for ``control.feedback(plant, controller, sign)``."""
        return self._system(1)

    @property
    def control_law(self) -> ct.StateSpace:
        """That system times `sign`, for wiring by name in ``control.interconnect``."""
        return self._system(self.sign)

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
        names = ("K", "K_ref", "sign", "nnz", "density", "price", "control_ratio")
        data = {name: np.array(getattr(self, name)) for name in (*names, "converged", "message")}
        data["links"] = np.array(self.links, dtype=str)
        for name in STEP_FIELDS:
            data[f"history_{name}"] = np.array([getattr(step, name) for step in self.history])
        return data | self.certificate.to_dict()

    def _system(self, sign: int) -> ct.StateSpace:
        plant = self._plant
        names = self._plant.signals
        A, B, C, D = split(self.K, plant.order)
        labels = {"states": list(names.k), "inputs": names.y_ports, "outputs": list(names.u)}
        dt = plant.dt if plant.order or plant.sampled else None
        return ct.ss(A, B, sign * C, sign * D, dt=dt, remove_useless_states=False, **labels)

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

    @property
    def _connections(self) -> list[Connection]:
        """The links in use: the groups, if the design has any."""
        plant, groups = self._plant, self._groups
        if self._unit != "entries" and plant.links is not None:
            groups = plant.links  # a free entry that may fail is a link too
        elif groups is None and self._unit in ("sensors", "actuators"):  # stored without them
            groups = links_for(plant, self._unit, 0, True)
        return connections(self.K, plant, groups)

    @property
    def _in_use(self) -> str:
        """The actuators or the sensors in use, by name, if those are what `nnz` counts."""
        signals, order = self._plant.signals, self._plant.order
        if self._unit == "actuators":
            return ", ".join(compress(signals.u, map(any, self.K[order:]))) or "none"
        if self._unit == "sensors":
            return ", ".join(compress(signals.y, sensors_in_use(self.K, self._plant))) or "none"
        return ""

    def _table(self) -> Table:
        proof = self.certificate._table()
        size = f"{np.count_nonzero(self.K)} of {self.K.size} entries"
        if self._unit != "entries":
            size = f"{self.nnz} {self._unit}, {size}"
        if self._price is not None:
            size += f", price {self._price:g}"
        effort = f"{self.control_ratio:.3g} times the reference's control effort"
        if np.isnan(self.control_ratio):
            effort = "none, because noise passes straight to the reference's controls"
        if self._in_use:
            used = f"{self._unit} in use: {self._in_use}"
        else:
            used = f"links: {some([link.name for link in self._connections], 4) or 'none'}"
        notes = [
            *proof.notes,
            f"control_ratio: {effort}",
            *filter(None, [self._effort_advice, self._roll_off_advice]),
            _partition_note(self._plant),
            used,
        ]
        if not self.converged:
            notes.append(f"not converged: {self.message}")
        elif NOTHING_SAVED in self.message:
            notes.append(self.message)
        return Table(f"SparseDesign: {size}, {self.certificate._status}", proof.rows, notes)


def _partition_note(plant: Plant) -> str:
    """Which signals play which part, in one line."""
    names, partition = plant.signals, plant.partition
    u, y, d, z = (
        ", ".join(group) if len(group) <= 2 else f"{group[0]} ... {group[-1]} ({len(group)})"
        for group in (names.u, names.y, names.d, names.z)
    )
    d = "at the controls" if partition.d_enters_with_u else d
    z = "as measured" if partition.z_is_y else z
    return f"controls: {u}; measurements: {y}; d: {d}; z: {z}"


def loop_system(plant: Plant, K: Array) -> ct.StateSpace:
    """The nominal closed loop, with the plant's names."""
    names = plant.signals
    labels = {"states": names.states, "inputs": list(names.d), "outputs": list(names.z)}
    return ct.ss(*plant.closed(K), dt=plant.dt, remove_useless_states=False, **labels)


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
) -> SparseDesign:
    """Assemble a design, whichever method or cache its gain came from.

    The `structure` says how its links are counted and priced; without one, entries count.
    """
    K = K + 0.0  # without negative zeros
    used = K != 0
    nnz = structure.count(used) if structure else int(used.sum())
    density = _density(K, plant.K_ref)
    design = SparseDesign(K, nnz, density, certificate, tuple(history), converged, message, plant)
    if structure is None:
        return design
    labels = structure.tariff[0] if structure.tariff else structure.labels
    if structure.unit != "entries":
        groups = make_links(labels, plant.order, False, 0, True, structure.second)
        design = replace(design, _unit=structure.unit, _groups=groups)
    if structure.tariff:
        prices = np.append(structure.tariff[1], 0)[labels]
        design = replace(design, _price=structure.price(used), _prices=prices)
    return replace(design, _max_control=max_control)
