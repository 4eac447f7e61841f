"""The one place where user input becomes a checked, partitioned plant.

This file checks the input. `assembly.py` lays out the matrices, and `partitioned.py` holds `Plant`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from ..._numerics.matrices.state_space import Matrices, with_gain
from ..._numerics.support.arrays import as_array
from ..._numerics.support.tables import some
from ..._numerics.systems.time_domain import abscissa, in_steps
from ..controllers.controller import Controller, as_controller, require_same_time
from ..uncertain.uncertain_system import USS, as_uss
from .assembly import Wiring, as_integrated, assembled
from .fixed_modes import why_unstabilisable
from .memory import DEFAULT_LIMIT, MemoryLimit
from .partition import shows_states
from .partitioned import Plant
from .realisation import realised

__all__ = [
    "Plant",
    "Wiring",
    "as_integrated",
    "as_matrices",
    "as_model",
    "make_plant",
    "make_plants",
]


def as_model(sys: Any, name: str = "sys") -> USS:
    """A checked system in the user's own states, certain or not."""
    if isinstance(sys, ct.TransferFunction):
        raise TypeError(
            f"{name} is a transfer function, but the uncertainty and state feedback refer to "
            "particular states; pass a StateSpace in your own coordinates, or control.ss(sys)"
        )
    if not isinstance(sys, ct.StateSpace | USS):
        raise TypeError(f"{name} is a {type(sys).__name__}; pass control.ss(A, B, C, D), or a uss")
    if not (sys.nstates and sys.ninputs and sys.noutputs):
        raise ValueError(f"{name} lacks states, inputs or outputs; give it at least one of each")
    return as_uss(sys, name)


def as_matrices(sys: Any, name: str = "sys") -> Matrices:
    """Checked copies of a certain system's A, B, C and D."""
    if as_model(sys, name) is sys:
        raise TypeError(f"{name} is a uss; pass a StateSpace here, such as its .nominal")
    return realised(sys, name)


def make_plant(
    sys: Any,
    K_ref: Any,
    unc: Any,
    wiring: Wiring,
    rival: Any = None,
    *,
    name: str = "K_ref",
    memory: MemoryLimit = DEFAULT_LIMIT,
) -> Plant:
    """Check and partition what the user passed, with room for a `rival` controller's states.

    An error calls the reference by `name`. Under any other name it is judged itself, so that its
    loop may hide a marginal mode only if it does so to round-off.
    """
    _require_memory(sys, K_ref, unc, memory)
    with _calling_it(name):
        return _checked_plant(sys, K_ref, unc, wiring, rival, judged=name != "K_ref")


def make_plants(
    sys: Any, controller: Any, unc: Any, wiring: Wiring, memory: MemoryLimit = DEFAULT_LIMIT
) -> tuple[Plant, ...]:
    """For one system, or a list of them with the same signals, under a controller of any merit.

    Each plant's `K_ref` is that controller. No hidden modes are sought yet.
    """
    systems = list(sys) if isinstance(sys, list | tuple) else [sys]
    if not systems:
        raise ValueError("sys is an empty list; pass a system, or a list of them")
    plants = []
    for system in systems:
        _require_memory(system, controller, unc, memory)
        if isinstance(system, ct.TransferFunction) and unc is None and wiring.feedback is None:
            wiring = wiring._replace(feedback="output")
        with _calling_it("controller"):
            plant, _ = _wired(system, controller, unc, wiring, None)
        plants.append(plant)
    first = plants[0]
    for k, plant in enumerate(plants):
        require_same_time(first.dt, plant.dt, "sys[0]", f"sys[{k}]")
        if plant.partition != first.partition:
            raise ValueError(f"sys[{k}] has other signals than sys[0]; give all plants the same")
    return tuple(plants)


def _require_memory(sys: Any, K_ref: Any, unc: Any, memory: MemoryLimit) -> None:
    if isinstance(sys, ct.StateSpace | USS):
        states = sys.nstates + (getattr(K_ref, "nstates", None) or 0)
        given = _listed(unc)
        constant = isinstance(sys, USS) or any(getattr(x, "constant", False) for x in given)
        ports = sys.ninputs + sys.noutputs + 2 * len(given)
        memory.require(states, ports, uncertain=bool(given), constant=constant)


@contextmanager
def _calling_it(name: str) -> Iterator[None]:
    """Errors call the controller by this name."""
    try:
        yield
    except (TypeError, ValueError) as error:
        error.args = tuple(str(part).replace("K_ref", name) for part in error.args)
        raise


def _listed(unc: Any) -> Sequence[Any]:
    if unc is None:
        return []
    return unc if isinstance(unc, list | tuple) else [unc]


def _checked_plant(
    sys: Any, K_ref: Any, unc: Any, wiring: Wiring, rival: Any, *, judged: bool
) -> Plant:
    """The plant, if the reference stabilises it, with as many states as either controller has."""
    plant, with_room = _wired(sys, K_ref, unc, wiring, rival)
    plant = plant.with_hidden_modes(judged=judged)
    if not plant.stabilises(plant.K_ref):
        raise ValueError(_why_not_stabilising(plant))
    return with_room(plant)


def _wired(
    sys: Any, K_ref: Any, unc: Any, wiring: Wiring, rival: Any
) -> tuple[Plant, Callable[[Plant], Plant]]:
    """The plant under the reference, and a function that gives it room for the rival's states."""
    if _needs_no_states(sys, K_ref, unc, wiring):
        sys = as_uss(sys, "sys")
        wiring = wiring._replace(feedback="output")
    model = as_model(sys)
    signs = as_array(wiring.sign, "sign")
    if signs.size != 1 or signs.item() not in (-1, 1):
        raise ValueError(f"sign is {wiring.sign!r}; pass -1 for u = -K y, or +1 for u = K y")
    reference = as_controller(K_ref, "K_ref", model.dt, int(signs.item()))
    dt = model.dt
    if reference.states:
        dt = require_same_time(dt, reference.dt, "sys", "K_ref")
    other = Controller(np.zeros(0))
    if isinstance(rival, ct.LTI) or hasattr(rival, "control_law"):
        other = as_controller(rival, "K", dt)
    reference = reference.reading(sorted({*reference.rates, *other.rates}))
    named = sys if isinstance(sys, ct.StateSpace) else model.nominal
    is_rounded = reference.is_rounded or other.is_rounded

    def built(controller: Controller, wiring: Wiring) -> Plant:
        plant = assembled(model._form, named, controller, unc, wiring, dt or 0)
        return replace(plant, gains_are_rounded=is_rounded)

    def with_room(plant: Plant) -> Plant:
        if len(other.states) <= plant.order:
            return plant
        padded = replace(reference, K=plant.K_ref).padded(len(other.states), plant.idle_pole)
        feedback = "state" if plant.partition.reads_states else "output"
        return built(padded, wiring._replace(feedback=feedback)).with_hidden_modes()

    return built(reference, wiring), with_room


def _needs_no_states(sys: Any, K_ref: Any, unc: Any, wiring: Wiring) -> bool:
    """Whether sys is a transfer function, and nothing refers to its states."""
    if not isinstance(sys, ct.TransferFunction):
        return False
    if unc is not None or wiring.feedback == "state" or wiring.integral_action is not None:
        return False
    if wiring.feedback == "output":
        return True
    given = as_controller(K_ref, "K_ref", sys.dt)
    fits_as_column = given.K.ndim == 1 and given.K.size <= sys.ninputs
    return bool(given.states or given.rates or fits_as_column or given.K.shape[-1] <= sys.noutputs)


def _why_not_stabilising(plant: Plant) -> str:
    """The likeliest cause and its fix: an algebraic loop, the sign, a fixed mode, or the gain."""
    K_ref, names = plant.K_ref, plant.signals
    if not plant.is_well_posed(K_ref):
        return (
            "the algebraic loop of K_ref and the feedthrough Dyu is ill-posed, because "
            "I - sign * K_ref Dyu is singular; change either, or give the sensors a lag"
        )
    if plant.stabilises(np.vstack([K_ref[: plant.order], -K_ref[plant.order :]])):
        return (
            f"K_ref does not stabilise sys with sign={plant.sign:+d}, but its negative does; "
            f"pass sign={-plant.sign:+d} (the law is u = sign * K y)"
        )
    A = in_steps(plant.steady, plant.sampled).A
    A_ref = in_steps(with_gain(plant.steady, K_ref), plant.sampled).A
    reason = why_unstabilisable(A, plant.Bu, plant.Cy, plant.sampled, names.states)
    if reason:
        return f"K_ref does not stabilise sys, and to working precision no gain can: {reason}"
    worst = abscissa(A_ref, plant.sampled)
    pole = f"real part {worst:.3g}, not clearly below zero"
    if plant.sampled:
        pole = f"modulus {1 + worst:.6g}, not clearly below one"
    source = ""
    if shows_states(plant.Cy):
        source = f", such as one from control.{'dlqr' if plant.sampled else 'lqr'}"
    return (
        f"K_ref does not stabilise sys: a closed-loop pole has {pole}; pass a stabilising gain "
        f"from {some(names.y, 3)} to {some(names.u, 3)}{source}"
    )
