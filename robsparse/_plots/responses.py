"""Plots of closed loops against frequency."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from textwrap import fill
from typing import Any

import control as ct
import numpy as np

from .._analysis.scaled_loop import scaled_loop
from .._models.scaled.scaled_system import System
from .._numerics.support.arrays import Array, as_array, as_count
from .._numerics.support.drawing import draw
from .._numerics.support.runtime import numerics
from .._numerics.support.tables import some
from .._numerics.systems.frequency import Resolvent
from .._numerics.systems.time_domain import true_frequency, tustin_frequency
from .._results.base import Design
from .._results.design import SparseDesign
from .canvas import finished, legend, legend_label, panels, plain, style
from .cases import Worst, random_cases, require_reference, worst_found
from .patterns import sparsity_plot


def sigma_plot(
    sys: Any, omega: Any = None, *, label: Sequence[str] | None = None, ax: Any = None
) -> ct.ControlPlot:
    """Draw the largest and the smallest singular value of each system.

    Parameters
    ----------
    sys : system, frequency response, design, or a list or dict of these
        A dict's keys label the curves. A design stands for its `closed_loop`; a `SparseDesign`
        alone is drawn with its reference.
    omega : array_like, optional
        Frequencies in rad/s; by default a range around the poles.
    label : sequence of str, optional
        One name for each system.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> loop = ct.ss(np.diag([-1, -5]), np.eye(2), np.eye(2), 0)
    >>> len(rs.sigma_plot({"open loop": loop}).lines[0, 0])
    2
    """
    curves = list(_singular_values(sys, omega, label))
    (ax,) = panels(ax, 1, (6, 4))
    for i, (name, frequencies, values) in enumerate(curves):
        ax.loglog(frequencies, values[:, 0], label=name, linewidth=1.8, **style(i))
        if values.shape[1] > 1:
            ax.loglog(frequencies, values[:, -1], linewidth=0.8, **style(i))
    several = any(values.shape[1] > 1 for _, _, values in curves)
    ax.set_title("Largest (thick) and smallest (thin)" if several else "Gain", loc="left")
    return finished([_framed(ax, "singular value")])


def schatten_plot(
    sys: Any, omega: Any = None, *, label: Sequence[str] | None = None, ax: Any = None
) -> ct.ControlPlot:
    """Draw the Schatten 2-norm of each system: the root of its summed squared singular values.

    Parameters
    ----------
    sys, omega, label, ax
        As in `sigma_plot`.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> loop = ct.ss(-np.eye(2), np.eye(2), np.diag([3, 4]), 0)
    >>> line = rs.schatten_plot(loop, [1e-6, 1]).lines[0, 0][0]
    >>> round(float(line.get_ydata()[0]), 6)
    5.0
    """
    curves = list(_singular_values(sys, omega, label))
    (ax,) = panels(ax, 1, (6, 4))
    for i, (name, frequencies, values) in enumerate(curves):
        ax.loglog(frequencies, np.linalg.norm(values, axis=1), label=name, **style(i))
    return finished([_framed(ax, "Schatten 2-norm")])


def samples_plot(
    design: SparseDesign, omega: Any = None, *, samples: int = 20, seed: int = 0, ax: Any = None
) -> ct.ControlPlot:
    """Draw a design's loop for sampled perturbations, and their deviations under the bound.

    Each sample has its own delays and lost link too, if the design has any. One of the samples is
    the worst case that a search finds.

    Parameters
    ----------
    design : SparseDesign
        It brings its own plant and uncertainty.
    omega : array_like, optional
        Frequencies in rad/s; by default a range around the poles.
    samples, seed : int
        How many admissible cases to draw, and the seed of the random ones.
    ax : pair of Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-1, -1]], [[0], [1]], np.eye(2), 0)
    >>> design = rs.sparsify(plant, [[1, 1]], rs.Uncertainty([0, 1], [1, 0], rho=0.3), nnz=1)
    >>> rs.samples_plot(design, samples=6).axes.shape
    (1, 2)
    """
    require_reference(design)
    samples, seed = as_count(samples, "samples"), as_count(seed, "seed")
    plant = design._plant
    is_given = omega is not None
    omega = _below_nyquist(
        _frequencies([design.reference_loop, design.closed_loop], omega), plant.dt
    )
    with numerics():
        loop = scaled_loop(plant)
        worst = None
        period = (plant.dt or 1) / loop.units.rate  # takes rad/s to the loop's own frequencies
        if samples and plant.is_uncertain and design.certified:
            worst = worst_found(design, loop, "hinf")
            peak = true_frequency(worst.adversary.best.frequency, loop.step)
            if not is_given and 0 < peak < np.inf:
                omega = np.union1d(omega, peak / period)
        count = samples - bool(worst) if plant.is_uncertain else 0
        cases = random_cases(design, loop, count, seed)
        closed = (case.closed() for case in cases)
        stable = [system for system in closed if system.is_stable]
        scaled = tustin_frequency(omega * period, loop.step)

        def response(system: System) -> Array:
            _, B, C, D = system.nominal().matrices
            return Resolvent(system.A, loop.step).transfer(C, B, D)(scaled) * loop.units.hinf

        def curves(system: System) -> list[Array]:
            """The largest singular values of the loop, and of its deviation."""
            G = response(system)
            return [np.linalg.norm(part, 2, axis=(1, 2)) for part in (G, G - reference)]

        reference = response(loop.reference)
        nominal = curves(loop.closed(design.K))
        sampled = list(map(curves, stable))
        attained = curves(worst.case.closed()) if worst else None
    axes = panels(ax, 2, (10, 4))
    titles = "Closed loop", "Deviation from the reference"
    for k, panel in enumerate(axes):
        for i, curve in enumerate(sampled):
            name = None if i else _sample_words(design, len(stable), len(cases) - len(stable))
            panel.plot(omega, curve[k], color="0.72", linewidth=0.7, label=name)
        if worst and attained:
            panel.plot(omega, attained[k], label=_worst_words(worst, bool(k)), **style(3))
        if k == 0:
            panel.plot(
                omega, np.linalg.norm(reference, 2, axis=(1, 2)), label="reference", **style(0)
            )
        elif design.certified:
            panel.axhline(design.hinf_bound, label="certified bound", **style(2))
        panel.plot(omega, nominal[k], label="sparse, nominal", **style(1))
        panel.set(xscale="log", yscale="linear" if k else "log")
        panel.set_title(titles[k], loc="left")
        _framed(panel, "largest singular value")
    if len(axes) > 1 and worst:  # the legend goes above the bound, clear of the curves
        axes[1].set_ylim(0, 1.45 * design.hinf_bound or None)
        axes[1].legend(loc="upper left", fontsize=8)
    return finished(axes)


def _sample_words(design: SparseDesign, stable: int, unstable: int) -> str:
    words = f"{stable} random cases"
    links = design._plant.links
    if links is not None:
        kinds = {
            "delays": links.late_entries(design.K),
            "lost links": links.failures(design.K != 0),
        }
        present = [kind for kind, found in kinds.items() if found]
        if present:
            words += f", with {' and '.join(present)}"
    return f"{words}; {unstable} unstable" if unstable else words


def _worst_words(worst: Worst, in_full: bool) -> str:
    named = worst.adversary.deltas.by_name(worst.case.delta)
    values = [f"{name}={value:.3g}" for name, value in named.items() if np.ndim(value) == 0]
    where = ", ".join(filter(None, [some(values, 3), *worst.network]))
    return fill(plain(f"worst found: {where}"), 60) if in_full and where else "worst found"


@draw.register
def _design_plot(design: SparseDesign, ax: Any) -> ct.ControlPlot:
    axes = panels(ax, 2, (11, 4.2))
    sparsity_plot(design, ax=axes[0])
    for panel in axes[1:]:
        sigma_plot(design, ax=panel)
    return finished(axes)


def _framed(ax: Any, quantity: str) -> Any:
    ax.set(xlabel="frequency (rad/s)", ylabel=quantity)
    ax.grid(color="0.92")
    ax.margins(x=0)
    legend(ax)
    return ax


def _frequencies(systems: Sequence[Any], omega: Any) -> Array:
    """The user's frequencies, or a range that covers the poles and hits each resonance."""
    if omega is not None:
        given = as_array(omega, "omega").ravel()
        if given.size == 0 or given.min() < 0:
            raise ValueError("omega must hold frequencies of zero or more, in rad/s")
        return given
    models = [item for item in systems if not isinstance(item, ct.FrequencyResponseData)]
    poles = np.concatenate([np.zeros(0), *map(_continuous_poles, models)])
    sizes = abs(poles[abs(poles) > 1e-12 * abs(poles).max(initial=0)])
    low, high = (sizes.min(), 10 * sizes.max()) if len(sizes) else (1, 10)
    limits = [np.pi / item.dt for item in models if item.dt]
    high = max([*limits, high] if len(limits) < len(models) else limits, default=high)
    ringing = poles.imag[poles.imag > 10 * abs(poles.real)] * (1 + 1e-9)
    return np.union1d(np.geomspace(min(low, high / 10) / 10, high, 300), [*ringing, *limits])


def _continuous_poles(sys: Any) -> Array:
    poles = sys.poles().astype(complex)
    return np.log(poles[abs(poles) > 1e-8]) / sys.dt if sys.dt else poles


def _below_nyquist(omega: Array, dt: Any) -> Array:
    if not dt:
        return omega
    omega = omega[omega <= np.pi / dt * (1 + 1e-12)]
    if not len(omega):
        raise ValueError(f"omega is all above the Nyquist frequency, {np.pi / dt:.4g}; lower it")
    return omega


def _default_label(item: Any) -> str:
    if not isinstance(item, Design):
        return str(item.name)
    return f"{'sparse' if isinstance(item, SparseDesign) else 'tuned'}, nnz {item.nnz}"


def _singular_values(sys: Any, omega: Any, label: Any) -> Iterator[tuple[str, Array, Array]]:
    """Each system's name, frequencies, and singular values by frequency."""
    if isinstance(sys, SparseDesign):
        sys = {"reference": sys.reference_loop, "sparse": sys}
    given = list(sys.values()) if isinstance(sys, Mapping) else sys
    given = given if isinstance(given, Sequence) else [given]
    systems = [item.closed_loop if isinstance(item, Design) else item for item in given]
    if not systems or not all(isinstance(item, ct.LTI) for item in systems):
        raise TypeError("sys must be a system, a frequency response, a design, or a list of these")
    if label is None and isinstance(sys, Mapping):
        label = list(sys)
    elif label is None:
        label = list(map(_default_label, given))
    names = [label] if isinstance(label, str) else list(label)
    if len(names) != len(systems):
        raise ValueError(f"label has {len(names)} names; pass one per system ({len(systems)})")
    omega = _frequencies(systems, omega)
    for name, item in zip(names, systems, strict=True):
        with numerics():
            if not isinstance(item, ct.FrequencyResponseData):
                own = _below_nyquist(omega, item.dt)
                response = item(np.exp(1j * own * item.dt) if item.dt else 1j * own, squeeze=False)
            else:
                own, response = item.omega, item.frdata
            finite = np.isfinite(response).all(axis=(0, 1))
            values = np.linalg.svd(np.moveaxis(response, -1, 0)[finite], compute_uv=False)
        yield legend_label(name), own[finite], values
