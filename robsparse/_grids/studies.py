"""The paper's studies of how a link's uncertainty shapes the gain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from scipy import stats

from .._numerics.support.arrays import Array, as_array, as_number
from .._numerics.support.copies import copied
from .._numerics.support.drawing import draw
from .._numerics.support.tables import Table, Tabular, some
from .._results.design import SparseDesign
from .batch import run_cases
from .network import (
    PowerNetwork,
    is_linked,
    link_counts,
    link_ends,
    link_uncertainty,
    require_network,
)

Link = tuple[int, int]
FORMS = {"counts": "angle and speed apart", "merged_counts": "angle and speed merged"}


@copied("net", "designs", "failures", "counts", "merged_counts")
@dataclass(frozen=True, eq=False, repr=False)
class LinkStudy(Tabular):
    """One design for each uncertain link.

    Attributes
    ----------
    net : PowerNetwork
        The network studied.
    rel : float
        The relative uncertainty on each link in turn.
    designs : dict
        From ``(bus1, bus2)`` to that link's SparseDesign.
    failures : dict
        From each link that has no design to the reason.
    counts, merged_counts : ndarray of int, shape (N, N)
        Entry (i, j) is that of ``f(K_theta) + f(K_omega)``, or of ``f(|K_theta| + |K_omega|)``,
        for the design with link (i, j) uncertain; f is `link_counts`. It is -1 without a design.
    correlation, merged_correlation : float
        Spearman's rank correlation of each with the susceptance; NaN if either is constant.
    """

    net: PowerNetwork
    rel: float
    designs: dict[Link, SparseDesign]
    failures: dict[Link, str]
    counts: Array
    merged_counts: Array
    correlation: float
    merged_correlation: float

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the two maps of counts, and that of the susceptances.

        Parameters
        ----------
        ax : sequence of three Axes, optional
            Where to draw; by default a new figure.
        """
        return draw(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Plain arrays. ``links`` and ``K`` list the links that have a design, and its gain."""
        names = ("rel", *FORMS, "correlation", "merged_correlation")
        return {name: np.array(getattr(self, name)) for name in names} | {
            "buses": np.array(self.net.buses),
            "links": np.array(list(self.designs)),
            "K": np.array([design.K for design in self.designs.values()]),
        }

    def _table(self) -> Table:
        rows = [("entries at the link", "least", "most", "rank correlation with susceptance")]
        for (field, title), rho in zip(
            FORMS.items(), (self.correlation, self.merged_correlation), strict=True
        ):
            counts = getattr(self, field)[np.triu_indices(len(self.net.buses), 1)]
            known = counts[counts >= 0].tolist() or ["-"]
            rows.append((title, str(min(known)), str(max(known)), f"{rho:.2f}"))
        title = f"LinkStudy at {100 * self.rel:g} %: {_tally(self.designs, self.failures)}"
        return Table(title, rows, _complaints(self.failures))


@copied("designs", "failures", "counts", "merged_counts")
@dataclass(frozen=True, eq=False, repr=False)
class RadiusStudy(Tabular):
    """One design for each link and relative uncertainty.

    Attributes
    ----------
    links : tuple of (int, int)
        The links, by bus number.
    rel : tuple of float
        The relative uncertainties.
    designs : dict
        From ``(bus1, bus2, rel)`` to the SparseDesign.
    failures : dict
        From each such case that has no design to the reason.
    counts, merged_counts : ndarray of int, shape (len(links), len(rel))
        As in `LinkStudy`.
    """

    links: tuple[Link, ...]
    rel: tuple[float, ...]
    designs: dict[tuple[int, int, float], SparseDesign]
    failures: dict[tuple[int, int, float], str]
    counts: Array
    merged_counts: Array

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw both kinds of count against the relative uncertainty.

        Parameters
        ----------
        ax : pair of Axes, optional
            Where to draw; by default a new figure.
        """
        return draw(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Plain arrays. ``cases`` and ``K`` list the cases that have a design, and its gain."""
        return {name: np.array(getattr(self, name)) for name in ("links", "rel", *FORMS)} | {
            "cases": np.array(list(self.designs)),
            "K": np.array([design.K for design in self.designs.values()]),
        }

    def _table(self) -> Table:
        rows = [("entries at link", *(f"{100 * rel:g} %" for rel in self.rel))]
        for (bus1, bus2), counts in zip(self.links, self.counts, strict=True):
            rows.append((f"{bus1}-{bus2}", *(str(c) if c >= 0 else "-" for c in counts)))
        title = f"RadiusStudy: {_tally(self.designs, self.failures)}"
        return Table(title, rows, _complaints(self.failures))


def link_study(
    net: PowerNetwork,
    K_ref: Any,
    rel: float,
    *,
    on: str = "angle",
    n_jobs: int | None = None,
    links: Any = None,
    radius: str = "link",
    method: str = "sparsify",
    cache: Any = None,
    progress: bool | None = None,
    constant: bool = False,
    **options: Any,
) -> LinkStudy:
    """Design a sparse gain with each link uncertain in turn, and count the entries at that link.

    Parameters
    ----------
    net : PowerNetwork
        The network.
    K_ref : array_like
        The reference gain for ``swing_model(net)``.
    rel, on, radius, constant
        As in `link_uncertainty`.
    n_jobs : int, optional
        The number of joblib workers; -1 for all cores. ``joblib.parallel_config`` chooses the
        back end.
    links : sequence of (int, int), optional
        Pairs of bus numbers; by default every pair for which `radius` is defined.
    method : {"sparsify", "bilinear"}
        Design by `sparsify` or by `bilinear_solve`.
    cache : path, optional
        A folder in which each design is stored as it is finished, and found again by later runs.
    progress : bool, optional
        As in `sparsify`.
    **options
        Passed to the method. Without a goal for `sparsify`, each entry has a price, as in the
        paper: `lambda2` is a thousandth of the reference loop's squared H2 norm. `effort`
        defaults to 0.25.

    Returns
    -------
    LinkStudy
        A case that fails, or that Ctrl-C prevents, is listed in its `failures`.

    Examples
    --------
    >>> net = rs.PowerNetwork([1, 2, 3], [[0, 9, 1], [9, 0, 3], [1, 3, 0]], 3, 4)
    >>> K_lqr, _, _ = ct.lqr(rs.swing_model(net), np.eye(6), 10 * np.eye(3))
    >>> study = rs.link_study(net, K_lqr, 0.3, nnz=4, lambda1=0)
    >>> list(study.designs), study.failures
    ([(1, 2), (1, 3), (2, 3)], {})
    """
    require_network(net)
    rel = as_number(rel, "rel")
    size = len(net.buses)
    if links is None:
        pairs = np.argwhere(np.triu(is_linked(net) | (radius == "bus"), 1))
        links = np.array(net.buses)[pairs]
    links = _as_links(net, links)
    cases = [
        link_uncertainty(net, a, b, rel, on=on, radius=radius, constant=constant) for a, b in links
    ]
    results = run_cases(net, K_ref, cases, method, options, n_jobs, cache, progress)
    designs, failures = _sorted_out(links, results)

    counts = np.full((2, size, size), -1) + np.eye(size, dtype=int)
    for link, design in designs.items():
        i, j = link_ends(net, *link)
        counts[:, i, j] = counts[:, j, i] = _counts_at(net, link, design)
    done = np.triu(counts[0] >= 0, 1)
    apart, merged = (_rank_correlation(net.susceptance[done], form[done]) for form in counts)
    return LinkStudy(net, rel, designs, failures, counts[0], counts[1], apart, merged)


def radius_study(
    net: PowerNetwork,
    K_ref: Any,
    links: Any,
    rel: Any,
    *,
    on: str = "angle",
    n_jobs: int | None = None,
    radius: str = "link",
    method: str = "sparsify",
    cache: Any = None,
    progress: bool | None = None,
    constant: bool = False,
    **options: Any,
) -> RadiusStudy:
    """Count the entries at a link as its uncertainty grows.

    Parameters
    ----------
    net, K_ref, on, n_jobs, radius, method, cache, progress, constant, **options
        As in `link_study`.
    links : sequence of (int, int)
        Pairs of bus numbers. Each is uncertain on its own.
    rel : sequence of float
        The relative uncertainties.

    Returns
    -------
    RadiusStudy

    Examples
    --------
    >>> net = rs.PowerNetwork([1, 2, 3], [[0, 9, 1], [9, 0, 3], [1, 3, 0]], 3, 4)
    >>> K_lqr, _, _ = ct.lqr(rs.swing_model(net), np.eye(6), 10 * np.eye(3))
    >>> rs.radius_study(net, K_lqr, [(1, 2)], [0.1, 0.3], nnz=4, lambda1=0).counts.shape
    (1, 2)
    """
    require_network(net)
    links = _as_links(net, links)
    levels = tuple(as_array(rel, "rel").ravel().tolist())
    if not levels:
        raise ValueError("rel is empty; pass at least one relative uncertainty")
    keys = [(*link, level) for link in links for level in levels]
    cases = [link_uncertainty(net, *key, on=on, radius=radius, constant=constant) for key in keys]
    results = run_cases(net, K_ref, cases, method, options, n_jobs, cache, progress)
    designs, failures = _sorted_out(keys, results)
    found = [_counts_at(net, k[:2], designs[k]) if k in designs else (-1, -1) for k in keys]
    apart, merged = np.array(found).T.reshape(2, len(links), len(levels))
    return RadiusStudy(links, levels, designs, failures, apart, merged)


def _as_links(net: PowerNetwork, links: Any) -> tuple[Link, ...]:
    pairs = np.atleast_2d(as_array(links, "links"))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError("links must hold one or more pairs of bus numbers, as in [(31, 32)]")
    ends = (link_ends(net, *pair) for pair in pairs)
    return tuple((net.buses[i], net.buses[j]) for i, j in ends)


def _sorted_out(keys: Any, results: list[SparseDesign | str]) -> tuple[dict, dict]:
    """The designs and the failures, each by key."""
    pairs = list(zip(keys, results, strict=True))
    failures = {key: result for key, result in pairs if isinstance(result, str)}
    return {key: result for key, result in pairs if key not in failures}, failures


def _counts_at(net: PowerNetwork, link: Link, design: SparseDesign) -> tuple[int, int]:
    size = len(net.buses)
    partition = design._plant.partition
    K = np.zeros((size, 2 * size))  # by bus, whichever signals the gain uses
    order = design._plant.order
    K[np.ix_(partition.u, partition.y)] = abs(design.K)[order:, order : order + len(partition.y)]
    place = link_ends(net, *link)
    angles, speeds = np.hsplit(K, 2)
    apart = link_counts(angles) + link_counts(speeds)
    return int(apart[place]), int(link_counts(angles + speeds)[place])


def _rank_correlation(x: Array, y: Array) -> float:
    if len(set(x)) < 2 or len(set(y)) < 2:
        return np.nan
    return float(stats.spearmanr(x, y).statistic)


def _tally(designs: dict[Any, SparseDesign], failures: dict[Any, str]) -> str:
    certified = sum(design.certified for design in designs.values())
    return f"{certified} of {len(designs) + len(failures)} designs certified"


def _complaints(failures: dict[Any, str]) -> list[str]:
    if not failures:
        return []
    return [f"failed: {some(list(map(str, failures)))}", f"first: {next(iter(failures.values()))}"]
