"""The controllers that `tune` may choose from: their states, free numbers, links and limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._models.controllers.controller import Controller
from .._models.controllers.pid import PID, PIDLayout
from .._models.controllers.pid_links import with_pid_links
from .._models.controllers.structure import (
    Structure,
    groups_for,
    make_structure,
    with_links,
    with_prices,
)
from .._models.controllers.ties import tie_matrix, tied_structure
from .._models.goals.specifications import Specification, has_integrator
from .._models.plants.memory import MemoryLimit
from .._models.plants.plant import Plant, Wiring, make_plants
from .._models.words import counted
from .._numerics.matrices.scaling import typical_rate
from .._numerics.matrices.state_space import split
from .._numerics.support.arrays import Array, as_count
from .._numerics.systems.time_domain import in_steps
from .fitting.parameters import Parameters, PIDParameters, TiedParameters
from .specifications import keeping_finite, noisy_entries

_USUAL_TF = 0.1  # over the plant's typical rate
_TF_RANGE = (-9.0, 3.0)  # of its logarithm over the usual; a slower filter makes no derivative


class ControllerForm(NamedTuple):
    """The plants with their links, and the fields of a `Problem` that describe the gain."""

    plants: tuple[Plant, ...]
    parameters: Parameters
    structure: Structure
    counted: Structure
    first_guess: Array


def controller_form(given: Mapping[str, Any], goals: Sequence[Specification]) -> ControllerForm:
    """From the arguments of `tune`, by name."""
    if isinstance(given["controller"], PID):
        return _pid_form(given, goals)
    plants = _plants(given, given["controller"])
    if given["order"] is not None:
        plants = _with_order(given, plants)
    plants = tuple(with_links(p, given["groups"], given["delay"], given["survive"]) for p in plants)
    K = plants[0].K_ref
    box = make_structure(K.shape, given["mask"], given["bounds"])
    counted = replace(groups_for(plants[0], given["groups"]), low=box.low, high=box.high)
    counted = priced(keeping_finite(counted, plants, goals), given)
    if given["ties"] is None:
        return ControllerForm(plants, Parameters(), counted, counted, K)
    T = tie_matrix(given["ties"], counted)
    means = K.ravel() @ T / abs(T).sum(axis=0)
    structure = tied_structure(T, counted)
    return ControllerForm(plants, TiedParameters(T, K.shape), structure, counted, means[None])


def _plants(given: Mapping[str, Any], controller: Any, like: Plant | None = None) -> Any:
    """Under a controller, which reads the same signals as that of the plant `like`."""
    wiring = Wiring(*(given[name] for name in Wiring._fields))
    if like is not None:
        wiring = wiring._replace(feedback="state" if like.partition.reads_states else "output")
    on_network = given["delay"] is not None or given["survive"] is not False
    memory = MemoryLimit(given["max_memory"], peaks=True, scenarios=on_network)
    return make_plants(given["sys"], controller, given["unc"], wiring, memory)


def priced(structure: Structure, given: Mapping[str, Any]) -> Structure:
    """With the prices that the arguments give. They set a gain's size unless `nnz` does."""
    if given["price"] is None and given["max_price"] is None:
        return structure
    return with_prices(structure, given["price"], limiting=given["nnz"] is None)


def _open_loop_rate(plant: Plant) -> float:
    """Per sample, if there are samples."""
    return typical_rate(in_steps(plant.matrices, plant.sampled).A)


def _pole_at(rate: Any, plant: Plant) -> Any:
    return np.exp(-rate) if plant.sampled else -rate


def _system(K: Array, order: int, plant: Plant, **names: Any) -> ct.StateSpace:
    return ct.ss(*split(K, order), dt=plant.dt, remove_useless_states=False, **names)


def _with_order(given: Mapping[str, Any], plants: tuple[Plant, ...]) -> tuple[Plant, ...]:
    """With more states in the controller, which as yet nothing drives and nothing sees."""
    plant, order = plants[0], as_count(given["order"], "order")
    own, extra = plant.order, order - plant.order
    if extra < 0:
        raise ValueError(
            f"order is {order}, but controller has {counted(own, 'states')}; pass one with fewer"
        )
    if not extra:
        return plants
    if plant.rates:
        raise ValueError("controller is improper, so order cannot add to it; give it a filter")
    poles = _pole_at(_open_loop_rate(plant) / np.arange(1, extra + 1), plant)
    K = Controller(plant.K_ref, plant.signals.k).padded(order, poles).K
    return _plants(given, _system(K, order, plant), plant)


def _pid_form(given: Mapping[str, Any], goals: Sequence[Specification]) -> ControllerForm:
    shape: PID = given["controller"]
    if given["order"] is not None:
        raise ValueError("order is given, but a pid has its own states; leave order out")
    feedback = given["feedback"] or "output"
    static = _plants({**given, "feedback": feedback}, np.zeros(shape.shape))[0]
    dt, rate = float(static.dt), _open_loop_rate(static)
    layout = PIDLayout(shape, dt)
    pairs = make_structure(shape.shape, given["mask"], given["bounds"], given["groups"])
    pairs = priced(replace(pairs, unit="links") if given["groups"] is None else pairs, given)

    T = tie_matrix(given["ties"], pairs)
    idle_pole = None if any(map(has_integrator, goals)) else float(_pole_at(rate, static))
    parameters = PIDParameters(T, layout, shape.tf or _USUAL_TF * (dt or 1) / rate, idle_pole)
    is_tuned = "D" in shape.kind and shape.tf is None
    tf_range = _TF_RANGE if is_tuned else (0.0, 0.0)
    structure = _for_each_term(tied_structure(T, pairs), len(shape.kind), tf_range)

    K = parameters.gain(structure.clip(np.ones((1, parameters.size))))
    plants = _plants(given, _system(K, layout.order, static, states=layout.states), static)
    network = given["groups"], given["delay"], given["survive"]
    plants = tuple(with_pid_links(plant, layout, *network) for plant in plants)
    counted = _spread_structure(pairs, layout)
    if (noisy_entries(plants, goals, np.ones(K.shape, bool)) & counted.allowed).any():
        raise ValueError(
            "an H2 goal is infinite under a pid, which passes its input straight to its output; "
            "give that goal a weight that rolls off"
        )
    return ControllerForm(plants, parameters, structure, counted, np.zeros((1, parameters.size)))


def _for_each_term(structure: Structure, terms: int, tf_range: tuple[float, float]) -> Structure:
    """The numbers of each term, in the same groups, and then the filter's, which is free."""

    def row(values: Array, last: Any) -> Array:
        return np.append(np.tile(values, terms), last)[None]

    low, high = row(structure.low, tf_range[0]), row(structure.high, tf_range[1])
    second = None if structure.second is None else row(structure.second, -1)
    return replace(structure, low=low, high=high, labels=row(structure.labels, -1), second=second)


def _spread_structure(pairs: Structure, layout: PIDLayout) -> Structure:
    """It counts a gain's links, and does not limit its entries."""
    high = np.where(layout.spread(pairs.allowed, False), np.inf, 0)
    second = None if pairs.second is None else layout.spread(pairs.second, -1)
    tariff = pairs.tariff and (layout.spread(pairs.tariff[0], -1), pairs.tariff[1])
    labels = layout.spread(pairs.labels, -1)
    return replace(pairs, low=-high, high=high, labels=labels, second=second, tariff=tariff)
