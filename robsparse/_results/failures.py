"""What the loss of each link does to a design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._analysis.cells.work import Work
from .._analysis.certify import certificate_for
from .._analysis.scaled_loop import scaled_loop
from .._models.controllers.structure import links_for
from .._models.plants.plant import Plant, Wiring, make_plant
from .._models.uncertain.uncertainty import Uncertainties
from .._models.words import counted
from .._numerics.support.arrays import Array
from .._numerics.support.copies import copied
from .._numerics.support.drawing import draw
from .._numerics.support.errors import ConvergenceWarning, warn
from .._numerics.support.runtime import numerics, progress_bar
from .._numerics.support.tables import Table, Tabular, percent
from .connections import Connection, connections
from .design import SparseDesign
from .spreadsheet import write_csv
from .tuned import TunedDesign

_SHOWN = 20  # links in a printout
_COLUMNS = ("stable", "r2", "rinf", "r2_nominal", "rinf_nominal")


@copied(*_COLUMNS)
@dataclass(frozen=True, eq=False, repr=False)
class LinkFailures(Tabular):
    """One row for each link, worst first: the loop with that link lost.

    Attributes
    ----------
    links : tuple of str
        Their names.
    stable : ndarray of bool
        Whether the loop is then proved stable, over all the uncertainty.
    r2, rinf : ndarray
        Its relative deviations from the reference; with uncertainty, their proved bounds.
        They are ``inf`` where it is not stable.
    r2_nominal, rinf_nominal : ndarray
        The same without the uncertainty.
    intact : (float, float)
        `r2` and `rinf` with no link lost.
    converged : bool
        False if Ctrl-C came first; some links are then missing.
    """

    links: tuple[str, ...]
    stable: Array
    r2: Array
    rinf: Array
    r2_nominal: Array
    rinf_nominal: Array
    intact: tuple[float, float]
    converged: bool = True
    _notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.links)

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw each link's deviations as bars, worst at the top.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        """
        return draw(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """The columns, as arrays; ``pandas.DataFrame`` takes this."""
        return {"links": np.array(self.links, str)} | {n: getattr(self, n) for n in _COLUMNS}

    def to_csv(self, path: Any) -> None:
        """Save the table for a spreadsheet."""
        write_csv(path, self.to_dict())

    @property
    def _verdicts(self) -> list[str]:
        """For each link. A failed proof does not show that the loop is unstable."""
        unproved = np.where(np.isfinite(self.rinf_nominal), "not proved", "NO")
        return np.where(self.stable, "yes", unproved).tolist()

    def _table(self) -> Table:
        lost = zip(self.links[:_SHOWN], self._verdicts, self.r2, self.rinf, strict=False)
        rows = [
            (name, verdict, percent(r2, up=True), percent(rinf, up=True))
            for name, verdict, r2, rinf in (*lost, ("none", "", *self.intact))
        ]
        notes = list(self._notes)
        if len(self) > _SHOWN:
            notes.append(f"not shown, and no worse: {counted(len(self) - _SHOWN, 'more links')}")
        if not self.converged:
            notes.append("cut short: some links are missing")
        count = f"{self.stable.sum()} of {counted(len(self), 'links')}"
        title = f"LinkFailures: proved stable without {count}, one at a time"
        return Table(title, [("link lost", "stable", "r2", "rinf"), *rows], notes)


def link_failures(
    sys: Any,
    K: Any = None,
    K_ref: Any = None,
    unc: Uncertainties = None,
    *,
    groups: Any = None,
    sign: int = -1,
    feedback: str | None = None,
    controls: Any = None,
    measurements: Any = None,
    integral_action: Any = None,
    tol: float = 0.02,
    effort: float = 1.0,
    progress: bool | None = None,
) -> LinkFailures:
    """Certify a gain with each of its links lost in turn.

    Without `groups`, a link is an entry of a static gain. For a controller with states it is all
    that goes from one measurement to one control; states that several of each share count as a
    central "controller", with a link from each measurement and one to each control.

    Parameters
    ----------
    sys, K, K_ref, unc, groups, sign, feedback, controls, measurements, integral_action
        As in `certify`. A `SparseDesign` may stand alone as `sys`: it brings its own plant,
        reference, uncertainty, groups and delays.
    tol, effort, progress
        As in `wcgain`, for each link.

    Returns
    -------
    LinkFailures

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [1, -1]], [[0], [1]], np.eye(2), 0)
    >>> failures = rs.link_failures(plant, [[2, 1]], [[2, 1]])
    >>> failures.links, failures.stable.tolist()
    (('u[0] from y[0]', 'u[0] from y[1]'), [False, True])
    """
    with numerics(), progress_bar(progress, "link_failures", "link") as bar:
        wiring = Wiring(sign, feedback, controls, measurements, integral_action)
        work = Work(tol, effort)
        plant, K, failures = _problem(sys, K, K_ref, unc, wiring, groups)
        loop = scaled_loop(plant)

        def figures(gain: Array) -> tuple[Any, ...]:
            found = certificate_for(loop, gain, work, share=0)
            nominal, bounds = (found.r2, found.rinf), (found.r2_bound, found.rinf_bound)
            return found.certified, *(bounds if plant.is_uncertain else nominal), *nominal

        intact = figures(K)[1:3]
        rows: list[tuple[Any, ...]] = []
        try:
            for link in failures:
                without = K.copy()
                without[link.entries] = 0
                rows.append((link.name, *figures(without)))
                bar.update()
        except KeyboardInterrupt:
            warn("link_failures was interrupted; some links are missing", ConvergenceWarning)
    rows.sort(key=lambda row: (row[1], -row[2], -row[3]))
    columns = np.array([row[1:] for row in rows], float).reshape(-1, len(_COLUMNS)).T
    stable, r2, rinf, r2_nominal, rinf_nominal = columns
    names = tuple(row[0] for row in rows)
    converged = len(rows) == len(failures)
    return LinkFailures(
        names, stable > 0, r2, rinf, r2_nominal, rinf_nominal, intact, converged, _coverage(plant)
    )


def _problem(
    sys: Any, K: Any, K_ref: Any, unc: Uncertainties, wiring: Wiring, groups: Any
) -> tuple[Plant, Array, list[Connection]]:
    """The plant, the gain and its links, from a design or from the separate arguments."""
    if isinstance(sys, TunedDesign):
        raise TypeError(
            "sys is a tuned design, which has no reference to deviate from; prove its goals with "
            "check_goals(..., survive=True), or pass the plant, with the design as K and K_ref"
        )
    if isinstance(sys, SparseDesign):
        given = {"K": K, "K_ref": K_ref, "unc": unc} | wiring._asdict()
        given["sign"] = None if np.array_equal(wiring.sign, -1) else wiring.sign
        extra = [name for name, value in given.items() if value is not None]
        if extra:
            raise TypeError(f"sys is a design, which brings its own {extra[0]}; leave that out")
        plant, K = sys._plant, sys.K
        if groups is None:
            return plant, K, sys._connections
    elif K is None or K_ref is None:
        raise TypeError("K or K_ref is missing; pass sys, K and K_ref, or a design alone")
    else:
        plant = make_plant(sys, K_ref, unc, wiring, K)
        K = plant.gain(K)
    links = None if groups is None else links_for(plant, groups, 0, True)
    return plant, K, connections(K, plant, links)


def _coverage(plant: Plant) -> tuple[str, ...]:
    """What the figures of a table hold for, beyond the nominal plant."""
    if not plant.is_uncertain:
        return ()
    late = plant.links is not None and plant.links.delay.any()
    scope = "any uncertainty and the design's delays" if late else "any uncertainty"
    return (f"r2 and rinf are bounds, with {scope}",)
