"""What a user can ask of a closed loop: norms, a region for its poles, and stability margins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..._numerics.support.arrays import as_array, as_number, one_of
from ..uncertain.uncertain_system import USS
from ..words import joined
from .weights import as_filter, split_integrator

LOOPS = ("S", "T", "KS", "PS", "Si", "Ti")


@dataclass(frozen=True, eq=False)
class NormGoal:
    """The H2 or H-infinity norm of ``weight * (T - target)``, as made by `hinf_goal` or `h2_goal`.

    The attributes are those functions' arguments. `weight` and `target` are kept as systems.
    """

    norm: str
    name: str
    inputs: Any = None
    outputs: Any = None
    loop: str | None = None
    weight: USS | None = None
    target: USS | None = None
    limit: float | None = None


@dataclass(frozen=True)
class PoleGoal:
    """A region for the closed loop's poles, as made by `pole_goal`, whose arguments it holds."""

    decay: float = 0.0
    damping: float = 0.0
    max_frequency: float = np.inf
    band: tuple[float, float] | None = None
    name: str = "poles"


@dataclass(frozen=True)
class MarginGoal:
    """A disk margin, as made by `margin_goal`, whose arguments it holds."""

    gain_db: float = 0.0
    phase_deg: float = 0.0
    at: str = "inputs"
    name: str = "margin"

    @property
    def disk(self) -> float:
        """The least a for which the factors ``(2 + a delta) / (2 - a delta)`` hold both margins."""
        gain = 10 ** (self.gain_db / 20)
        return float(2 * max((gain - 1) / (gain + 1), np.tan(np.radians(self.phase_deg) / 2)))


Specification: TypeAlias = NormGoal | PoleGoal | MarginGoal


def is_minimised(goal: Specification) -> bool:
    return isinstance(goal, NormGoal) and goal.limit is None


def has_integrator(goal: Specification) -> bool:
    """Whether its weight has one, which the controller must cancel."""
    if not isinstance(goal, NormGoal) or goal.weight is None:
        return False
    return split_integrator(goal.weight, "weight")[1] is not None


def as_goals(goals: Any) -> tuple[Specification, ...]:
    """Check the argument `goals`. None asks for the least H-infinity norm from d to z."""
    if goals is None:
        return (hinf_goal(),)
    listed = tuple(goals) if isinstance(goals, Sequence) else (goals,)
    for goal in listed:
        if not isinstance(goal, NormGoal | PoleGoal | MarginGoal):
            raise TypeError(
                f"goals holds a {type(goal).__name__}; make each goal with hinf_goal, h2_goal, "
                "pole_goal or margin_goal"
            )
    if not listed:
        raise ValueError("goals is empty; pass at least one goal, or None")
    return listed


def hinf_goal(
    inputs: Any = None,
    outputs: Any = None,
    *,
    loop: str | None = None,
    weight: Any = None,
    target: Any = None,
    limit: float | None = None,
    name: str | None = None,
) -> NormGoal:
    """A goal on the H-infinity norm of ``weight * (T - target)``, for a closed-loop response T.

    Parameters
    ----------
    inputs, outputs : str, int or sequence of these, optional
        Where T runs, by name or index; by default from d to z. A control's name is a disturbance
        that adds to it among the inputs, and the control itself among the outputs.
    loop : {"S", "T", "KS", "PS", "Si", "Ti"}, optional
        In their place: the sensitivity or its complement at the measurements, the response of
        the controls to setpoints, that of the measurements to loads, or S and T at the controls.
    weight : float, array_like, StateSpace or TransferFunction, optional
        A stable filter on the outputs. A scalar one applies to each, and a vector is a diagonal.
        On a measurement it may have an integrator, if the controller integrates that measurement.
    target : float, array_like, StateSpace or TransferFunction, optional
        A stable response to follow. A scalar one is a multiple of the identity.
    limit : float, optional
        The norm must be proved at most this. Without a limit, it is minimised.
    name : str, optional
        For tables and messages.

    Returns
    -------
    NormGoal

    Examples
    --------
    >>> rs.hinf_goal(loop="S", limit=1.4).name
    'H-infinity of S'
    """
    return _norm_goal("hinf", inputs, outputs, loop, weight, target, limit, name)


def h2_goal(
    inputs: Any = None,
    outputs: Any = None,
    *,
    loop: str | None = None,
    weight: Any = None,
    target: Any = None,
    limit: float | None = None,
    name: str | None = None,
) -> NormGoal:
    """A goal on the H2 norm of ``weight * (T - target)``: the root mean square under white noise.

    In continuous time, the response must have no direct feedthrough.

    Parameters
    ----------
    inputs, outputs, loop, weight, target, limit, name
        As in `hinf_goal`.

    Returns
    -------
    NormGoal

    Examples
    --------
    >>> rs.h2_goal("wind", "sway", limit=0.3).name
    'H2 from wind to sway'
    """
    return _norm_goal("h2", inputs, outputs, loop, weight, target, limit, name)


def _norm_goal(
    norm: str, inputs: Any, outputs: Any, loop: Any, weight: Any, target: Any, limit: Any, name: Any
) -> NormGoal:
    one_of(loop, "loop", (None, *LOOPS))
    if loop is not None and (inputs is not None or outputs is not None):
        raise ValueError("loop stands for inputs and outputs; pass it or them")
    inputs, outputs = _as_signals(inputs, "inputs"), _as_signals(outputs, "outputs")
    weight, target = as_filter(weight, "weight"), as_filter(target, "target")
    if weight is not None:
        split_integrator(weight, "weight")
    if target is not None and split_integrator(target, "target")[1] is not None:
        raise ValueError("target has an integrator; pass a stable response")
    if name is None:
        what = f"of {loop}" if loop else f"from {_listed(inputs, 'd')} to {_listed(outputs, 'z')}"
        name = f"{'H2' if norm == 'h2' else 'H-infinity'} {what}"
        name += "" if target is None else " less its target"
        name += "" if weight is None else ", weighted"
    limit = None if limit is None else as_number(limit, "limit", positive=True)
    return NormGoal(norm, str(name), inputs, outputs, loop, weight, target, limit)


def _as_signals(given: Any, name: str) -> tuple[str | int, ...] | None:
    if given is None:
        return None
    items = np.ravel(np.array(given, dtype=object)).tolist()
    if not items or any(
        isinstance(x, bool) or not isinstance(x, str | int | np.integer) for x in items
    ):
        raise TypeError(f"{name} is {given!r}; pass a signal's name or index, or a list of them")
    return tuple(x if isinstance(x, str) else int(x) for x in items)


def _listed(signals: tuple[str | int, ...] | None, default: str) -> str:
    if signals is None:
        return default
    return ", ".join(map(str, signals)) if len(signals) < 4 else f"{signals[0]} ... {signals[-1]}"


def pole_goal(
    *,
    decay: float = 0,
    damping: float = 0,
    max_frequency: float = np.inf,
    band: Any = None,
    name: str | None = None,
) -> PoleGoal:
    """A region in which the closed loop's poles must be proved to lie. All must be stable.

    A sampled loop's pole z counts as ``s = log(z) / dt``.

    Parameters
    ----------
    decay : float
        Each pole's real part is at most minus this.
    damping : float
        Each pole's damping ratio, ``-Re(s) / |s|``, is at least this.
    max_frequency : float
        Each pole's natural frequency ``|s|``, in rad/s, is at most this.
    band : (float, float), optional
        `decay` and `damping` apply only to the poles whose natural frequency is within these, in
        rad/s. A loop with a delay has poles without end, so that `damping` needs a band there.
    name : str, optional
        For tables and messages.

    Returns
    -------
    PoleGoal

    Examples
    --------
    >>> rs.pole_goal(damping=0.1, band=(1, 15)).name
    'damping from 1 to 15 rad/s'
    """
    decay, damping = as_number(decay, "decay"), as_number(damping, "damping")
    if damping >= 1:
        raise ValueError(f"damping is {damping:g}; pass a ratio below 1, such as 0.1 for 10 %")
    fastest = as_array(max_frequency, "max_frequency", infinite=True)
    if fastest.size != 1 or not fastest.item() > decay:
        raise ValueError("max_frequency leaves no room for a pole; pass a number above decay")
    asked = {"decay": decay, "damping": damping, "pole frequency": fastest.item() < np.inf}
    words = joined(word for word, value in asked.items() if value) or "stability"
    if band is not None:
        ends = as_array(band, "band", infinite=True).ravel()
        if ends.size != 2 or not 0 <= ends[0] < ends[1]:
            raise ValueError("band is not a range; pass (low, high) in rad/s, with 0 <= low < high")
        band = float(ends[0]), float(ends[1])
        words += f" from {band[0]:g} to {band[1]:g} rad/s"
    return PoleGoal(decay, damping, fastest.item(), band, words if name is None else str(name))


def margin_goal(
    *, gain_db: float = 0, phase_deg: float = 0, at: str = "inputs", name: str | None = None
) -> MarginGoal:
    """A disk margin: every loop at once may change by any factor in a disk, and stay stable.

    The disk is symmetric in dB, and is the least that holds both of the margins given.

    Parameters
    ----------
    gain_db : float
        The gain may rise or fall by this much.
    phase_deg : float
        The phase may change by this much, below 180 degrees.
    at : {"inputs", "outputs"}
        At the plant's controls, or at its measurements.
    name : str, optional
        For tables and messages.

    Returns
    -------
    MarginGoal

    Examples
    --------
    >>> round(rs.margin_goal(gain_db=6, phase_deg=35).disk, 3)
    0.665
    """
    one_of(at, "at", ("inputs", "outputs"))
    gain_db, phase_deg = as_number(gain_db, "gain_db"), as_number(phase_deg, "phase_deg")
    if not (gain_db or phase_deg) or phase_deg >= 180 or gain_db > 300:
        raise ValueError("the margin is no disk; pass gain_db, or phase_deg below 180, or both")
    return MarginGoal(gain_db, phase_deg, at, f"margin at the {at}" if name is None else str(name))
