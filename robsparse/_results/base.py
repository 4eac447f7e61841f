"""What every design has, whether it imitates a reference or was tuned to goals."""

from __future__ import annotations

from itertools import compress
from typing import Any

import control as ct
import numpy as np

from .._models.controllers.links import Links, make_links
from .._models.controllers.structure import Structure, links_for
from .._models.plants.plant import Plant
from .._models.words import counted
from .._numerics.matrices.state_space import split
from .._numerics.support.arrays import Array
from .._numerics.support.tables import Table, Tabular, some
from .connections import Connection, connections, sensors_in_use
from .history import NOTHING_SAVED, STEP_FIELDS, Step
from .spreadsheet import write_csv


class Design(Tabular):
    """A gain on a plant: its systems, its links and how they are counted.

    Each subclass is a dataclass that declares these fields itself, in its own order.
    """

    K: Array
    nnz: int
    density: float
    history: tuple[Step, ...]
    converged: bool
    message: str
    _plant: Plant  # systems are built on demand, because python-control's do not pickle
    _unit: str  # what `nnz` counts
    _price: float | None
    _prices: Array | None  # of each entry's group
    _groups: Links | None  # if `groups` was given

    @property
    def price(self) -> float:
        """The total price of the entries or groups in use; their number if none was given."""
        return float(self.nnz) if self._price is None else self._price

    @property
    def sign(self) -> int:
        """The sign in ``u = sign * K y``."""
        return self._plant.sign

    @property
    def sensors(self) -> tuple[str, ...]:
        """The names of the measurements in use."""
        return tuple(compress(self._plant.signals.y, sensors_in_use(self.K, self._plant)))

    @property
    def actuators(self) -> tuple[str, ...]:
        """The names of the controls in use."""
        return tuple(compress(self._plant.signals.u, map(any, self.K[self._plant.order :])))

    @property
    def links(self) -> tuple[str, ...]:
        """Each non-zero entry by name, as in ``"u_31 from theta_32"``.

        They are in the order of ``K[K != 0]``, and so include a controller's inner wires. A tuned
        `pid` has one for each pair of a control and a measurement in use.
        """
        gain, rows, columns, _ = self._pattern
        return tuple(f"{rows[i]} from {columns[j]}" for i, j in np.argwhere(gain))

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
        if not inner:
            K[: self._plant.order, : self._plant.order] = 0
        rows, columns = used = np.nonzero(K)
        table = {"to": np.array(signals.rows)[rows], "from": np.array(signals.columns)[columns]}
        table["gain"] = K[used]
        return table | {name: values[used] for name, values in self._link_traits.items()}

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

    def __repr__(self) -> str:
        return "\n".join(table.text() for table in (self._table(), self._appendix()) if table)

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in (self._table(), self._appendix()) if table)

    def _appendix(self) -> Table | None:
        """A second table for the printout, if there is one."""
        raise NotImplementedError

    def _system(self, sign: int) -> ct.StateSpace:
        plant = self._plant
        names = self._plant.signals
        A, B, C, D = split(self.K, plant.order)
        labels = {"states": list(names.k), "inputs": names.y_ports, "outputs": list(names.u)}
        dt = plant.dt if plant.order or plant.sampled else None
        return ct.ss(A, B, sign * C, sign * D, dt=dt, remove_useless_states=False, **labels)

    def _arrays(self, *own: str) -> dict[str, Any]:
        """For `to_dict`: what every design has, and the attributes named in `own`."""
        names = ("K", "sign", "nnz", "density", "price", "converged", "message", *own)
        data = {name: np.array(getattr(self, name)) for name in names}
        for name in ("links", "sensors", "actuators"):
            data[name] = np.array(getattr(self, name), dtype=str)
        for name in STEP_FIELDS:
            data[f"history_{name}"] = np.array([getattr(step, name) for step in self.history])
        return data

    def _nnz_holds(self) -> bool:
        used = self.K != 0
        if self._unit == "entries":  # a signal and its derivative count once
            return self.nnz == used.sum() or bool(self._plant.rates)
        if self._groups is None:
            return True
        counted = len(self._groups.failures(used))
        if self._unit == "groups" and self._plant.order:  # those within Ak are not stored
            return self.nnz >= counted
        return self.nnz == counted

    @property
    def _link_traits(self) -> dict[str, Array]:
        """The price, the delay and the fallibility of each entry, where they were given."""
        traits = {} if self._prices is None else {"price": self._prices}
        links = self._plant.links
        if links is not None:
            given = {"delay": links.delay, "may_fail": links.fallible}
            traits |= {name: values for name, values in given.items() if values.any()}
        return traits

    @property
    def _pattern(self) -> tuple[Array, list[str], list[str], int]:
        """The gain as a user sees it, its rows' and columns' names, and how many are states."""
        signals = self._plant.signals
        return self.K, list(signals.rows), list(signals.columns), self._plant.order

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
    def _in_use(self) -> list[str]:
        """A line for the sensors in use, and one for the actuators, if `nnz` counts them."""
        names = {"sensors": self.sensors, "actuators": self.actuators}
        counted = [kind for kind in names if kind in self._unit]
        return [f"{kind} in use: {', '.join(names[kind]) or 'none'}" for kind in counted]

    @property
    def _size(self) -> str:
        """For a printout's title."""
        gain = self._pattern[0]
        size = f"{np.count_nonzero(gain)} of {counted(gain.size, self._entry_name)}"
        if self._unit != self._entry_name:
            size = f"{counted(self.nnz, self._unit)}, {size}"
        if self._price is not None:
            size += f", price {self._price:g}"
        return size

    @property
    def _entry_name(self) -> str:
        """What the entries of `_pattern` are called."""
        return "entries"

    @property
    def _link_notes(self) -> list[str]:
        if self._in_use:
            return self._in_use
        return [f"links: {some([link.name for link in self._connections], 4) or 'none'}"]

    @property
    def _closing_notes(self) -> list[str]:
        """The end of a printout: the partition, the links, and how the run ended."""
        notes = [_partition_note(self._plant), *self._link_notes]
        if not self.converged:
            notes.append(f"not converged: {self.message}")
        elif NOTHING_SAVED in self.message:
            notes.append(self.message)
        return notes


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


def counts(K: Array, order: int, structure: Structure | None) -> dict[str, Any]:
    """The fields of a design that count and price its links; without a structure, its entries."""
    used = K != 0
    if structure is None:
        return {"nnz": int(used.sum())}
    fields: dict[str, Any] = {"nnz": structure.count(used)}
    labels = structure.tariff[0] if structure.tariff else structure.labels
    if structure.unit != "entries":
        fields["_unit"] = structure.unit
        fields["_groups"] = make_links(labels, order, False, 0, True, structure.second)
    if structure.tariff:
        fields["_price"] = structure.price(used)
        fields["_prices"] = np.append(structure.tariff[1], 0)[labels]
    return fields
