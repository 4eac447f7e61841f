"""The result of `tune`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import control as ct
import numpy as np

from .._analysis.goals.report import GoalReport
from .._models.controllers.links import Links
from .._models.controllers.structure import Structure
from .._models.plants.plant import Plant
from .._models.words import counted
from .._numerics.support.arrays import Array
from .._numerics.support.copies import copied
from .._numerics.support.drawing import draw
from .._numerics.support.tables import Table
from .base import Design, counts
from .connections import largest_by_pair
from .goal_summary import goal_arrays, unmet
from .history import Step
from .pid_gains import PIDGains

__all__ = ["PIDGains", "TunedDesign", "make_tuned"]

_SHOWN = 20  # links of a PID controller in a printout


@copied("K")
@dataclass(frozen=True, eq=False, repr=False)
class TunedDesign(Design):
    """A controller that was tuned to goals, and what is proved about each of them.

    For a `pid`, a link is a pair of a control and a measurement, and the controller is
    ``kp + ki / s + kd s / (tf s + 1)``. With a list of plants, `plant` and `closed_loop` are the
    first one's; the goals are proved for all.

    Attributes
    ----------
    K : ndarray
        The gain in ``u = sign * K y``. Each read gives a new copy. For a controller with states,
        a `pid` included, it is ``[[Ak, Bk], [Ck, Dk]]``.
    nnz : int
        Its non-zero entries; for a `pid`, its links; with `groups`, the groups in use.
    density : float
        Its non-zero entries as a fraction of all its entries.
    goals : GoalReport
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
    goals: GoalReport
    history: tuple[Step, ...]
    converged: bool
    message: str
    _plants: tuple[Plant, ...]  # the `K_ref` of each is `K`
    _unit: str = "entries"
    _price: float | None = None
    _prices: Array | None = None
    _groups: Links | None = None
    _pid: PIDGains | None = None

    @property
    def certified(self) -> bool:
        """Whether every goal is proved met, and each minimised one has a finite bound."""
        return self.goals.met

    @property
    def reason(self) -> str:
        """Why the design is not certified; empty if it is."""
        return unmet(self.goals)

    @property
    def value(self) -> float:
        """The largest minimised goal, in the worst case found; NaN if none is minimised."""
        return max((row.attained for row in self.goals if row.limit is None), default=np.nan)

    @property
    def bound(self) -> float:
        """The proved bound on it. The true worst case is from `value` to here."""
        return max((row.bound for row in self.goals if row.limit is None), default=np.nan)

    @property
    def kp(self) -> Array:
        """A `pid`'s proportional gains: a row for each control, a column for each measurement."""
        return self._gains("kp").kp

    @property
    def ki(self) -> Array:
        """Its integral gains; zero if its kind has none."""
        return self._gains("ki").ki

    @property
    def kd(self) -> Array:
        """Its derivative gains; zero if its kind has none."""
        return self._gains("kd").kd

    @property
    def tf(self) -> float:
        """The time constant of its derivatives' filter; zero if it has no derivative."""
        return self._gains("tf").tf

    @property
    def sensors(self) -> tuple[str, ...]:
        """The names of the measurements in use."""
        if self._pid is None:
            return super().sensors
        return tuple(compress(self._plant.signals.y, map(any, self._pid.used.T)))

    def link_table(self, *, inner: bool = True) -> dict[str, Array]:
        """A row for each of `links`, as columns; ``pandas.DataFrame`` takes this.

        A `pid` has the columns ``kp``, ``ki``, ``kd`` and ``tf`` that its kind has, in place of
        ``gain``. ``price``, ``delay`` and ``may_fail`` are there if the design was given them.

        Parameters
        ----------
        inner : bool
            False leaves out Ak, the wires among a controller's own states. A `pid` lists none.
        """
        gains = self._pid
        if gains is None:
            return super().link_table(inner=inner)
        signals = self._plant.signals
        rows, columns = used = np.nonzero(gains.used)
        table = {"to": np.array(signals.u)[rows], "from": np.array(signals.y)[columns]}
        table |= {name: values[used] for name, values in gains.terms.items()}
        if "kd" in table:
            table["tf"] = np.full(len(rows), gains.tf)
        for name, values in self._link_traits.items():
            table[name] = largest_by_pair(values, self.K, self._plant.order)[used]
        return table

    def verify(self) -> bool:
        """Check the counts and every proof again, for this gain, from the models as given."""
        K, plant = self.K, self._plant
        if not all(np.array_equal(K, each.K_ref) for each in self._plants):
            return False
        if self.density != _density(K) or not self._nnz_holds():
            return False
        if self._pid is not None and not self._pid.agree_with(K, plant.order, plant.dt):
            return False
        return self.goals._holds_for(self._plants)

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw each goal against its limit, as `GoalReport.plot` does.

        Parameters
        ----------
        ax : sequence of Axes, optional
            One for each goal; by default a new figure.
        """
        return draw(self.goals, ax)

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain arrays, for ``scipy.io.savemat`` or ``numpy.savez``."""
        own = self._arrays("certified", "reason", "value", "bound", *self._pid_names)
        return own | goal_arrays(self.goals)

    @property
    def _plant(self) -> Plant:  # type: ignore[override]
        return self._plants[0]

    @property
    def _pid_names(self) -> tuple[str, ...]:
        return () if self._pid is None else ("kp", "ki", "kd", "tf")

    def _gains(self, name: str) -> PIDGains:
        if self._pid is None:
            raise AttributeError(
                f"this design has no {name}, because its controller is no pid; "
                "read K or controller, or tune a pid"
            )
        return self._pid

    @property
    def _pattern(self) -> tuple[Array, list[str], list[str], int]:
        if self._pid is None:
            return super()._pattern
        signals = self._plant.signals
        return self._pid.used, list(signals.u), list(signals.y), 0

    @property
    def _entry_name(self) -> str:
        return "entries" if self._pid is None else "links"

    @property
    def _link_notes(self) -> list[str]:
        return super()._link_notes if self._pid is None else self._in_use

    def _table(self) -> Table:
        report = self.goals._table()
        status = "certified" if self.certified else "NOT certified"
        notes = [*report.notes, *self._closing_notes]
        return Table(f"TunedDesign: {self._size}, {status}", report.rows, notes)

    def _appendix(self) -> Table | None:
        """A PID controller's gains, link by link."""
        gains = self._pid
        if gains is None:
            return None
        terms, links = gains.terms, self.links
        numbers = np.transpose([values[gains.used] for values in terms.values()])
        rows = [
            (link, *(f"{gain:.5g}" for gain in own))
            for link, own in zip(links[:_SHOWN], numbers, strict=False)
        ]
        notes = [f"tf: {gains.tf:.5g}"] if "kd" in terms else []
        if len(links) > _SHOWN:
            notes.append(f"link_table() has {counted(len(links) - _SHOWN, 'more links')}")
        law = "u = -K y" if self.sign < 0 else "u = K y"
        return Table(f"{gains.kind} gains, for {law}", [("link", *terms), *rows], notes)


def _density(K: Array) -> float:
    return int(np.count_nonzero(K)) / K.size


def make_tuned(
    plants: Sequence[Plant],
    goals_report: GoalReport,
    history: Sequence[Step],
    converged: bool,
    message: str,
    structure: Structure | None,
    gains: PIDGains | None = None,
) -> TunedDesign:
    """Assemble a design whose gain is each plant's `K_ref`.

    The `structure` is shaped like that gain, and says how its links are counted and priced. For
    a PID controller, it labels each entry with the link or the group of its pair of signals.
    """
    K = plants[0].K_ref + 0.0  # without negative zeros
    return TunedDesign(
        K=K,
        density=_density(K),
        goals=goals_report,
        history=tuple(history),
        converged=converged,
        message=message,
        _plants=tuple(plants),
        _pid=gains,
        **counts(K, plants[0].order, structure),
    )
