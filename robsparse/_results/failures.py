"""What the loss of each link does to a design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._analysis.cells.work import Work
from .._analysis.certify import certificate_for
from .._analysis.scaled_loop import scaled_loop
from .._models.gain_set import links_for
from .._models.links import link_name
from .._models.plant import Wiring, make_plant
from .._models.uncertainty import Uncertainties
from .._numerics.arrays import Array
from .._numerics.copies import copied
from .._numerics.errors import ConvergenceWarning, warn
from .._numerics.runtime import numerics, progress_bar
from .._numerics.tables import Table, Tabular, percent
from .drawing import draw
from .spreadsheet import write_csv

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

    def _table(self) -> Table:
        columns = zip(self.links[:_SHOWN], self.stable, self.r2, self.rinf, strict=False)
        rows = [(name, "yes" if ok else "NO", percent(a), percent(b)) for name, ok, a, b in columns]
        rows.append(("none", "", *map(percent, self.intact)))  # type: ignore[arg-type]
        notes = [f"{len(self) - _SHOWN} more links matter less"] * (len(self) > _SHOWN)
        notes += ["cut short: some links are missing"] * (not self.converged)
        title = (
            f"LinkFailures: stable without {self.stable.sum()} of {len(self)} links, one at a time"
        )
        return Table(title, [("link lost", "stable", "r2", "rinf"), *rows], notes)


def link_failures(
    sys: Any,
    K: Any,
    K_ref: Any,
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

    Parameters
    ----------
    sys, K, K_ref, unc, groups, sign, feedback, controls, measurements, integral_action
        As in `certify`.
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
        plant, work = make_plant(sys, K_ref, unc, wiring, K), Work(tol, effort)
        K, loop = plant.gain(K), scaled_loop(plant)
        links = links_for(plant, groups, 0, True)

        def figures(link: int) -> tuple[Any, ...]:
            found = certificate_for(loop, links.without(K, link), work, share=0)
            nominal, bounds = (found.r2, found.rinf), (found.r2_bound, found.rinf_bound)
            return found.certified, *(bounds if plant.is_uncertain else nominal), *nominal

        intact, failures = figures(-1)[1:3], links.failures(K != 0)
        rows: list[tuple[Any, ...]] = []
        try:
            for link in failures:
                name = link_name(links.carried_by(link) & (K != 0), plant.signals)
                rows.append((name, *figures(link)))
                bar.update()
        except KeyboardInterrupt:
            warn("link_failures was interrupted; some links are missing", ConvergenceWarning)
    rows.sort(key=lambda row: (row[1], -row[2], -row[3]))
    stable, *columns = np.array([row[1:] for row in rows], float).reshape(-1, len(_COLUMNS)).T
    names = tuple(row[0] for row in rows)
    return LinkFailures(names, stable > 0, *columns, intact, len(rows) == len(failures))  # type: ignore
