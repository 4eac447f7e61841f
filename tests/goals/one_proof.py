"""One pole or margin goal, proved on one loop, with its witness pickled and checked again."""

import pickle

import control as ct
import numpy as np

import robsparse as rs
from robsparse._analysis.cells.work import Work
from robsparse._analysis.goals.margins import check_margin, prove_margin
from robsparse._analysis.goals.poles import check_poles, prove_poles
from robsparse._analysis.proofs.prove import prove_stability
from robsparse._analysis.scaled_loop import scaled_loop
from robsparse._models.controllers.structure import with_links
from robsparse._models.goals.goal_plant import goal_plant
from robsparse._models.plants.plant import Wiring, make_plants
from robsparse._numerics.support.runtime import numerics


class Proof:
    """For a plant from u to y under ``u = -K y``, which must be robustly stable."""

    def __init__(self, sys, K, goal, unc=None, delay=None, effort=1):
        with numerics():
            (plant,) = make_plants(sys, K, unc, Wiring(feedback="output"))
            plant = with_links(plant, None, delay, False).with_hidden_modes(judged=True)
            plant = goal_plant(plant, goal)
            loop = scaled_loop(plant)
            closed = loop.with_delays(plant.K_ref).closed(plant.K_ref)
            assert closed.is_stable
            assert prove_stability(closed, Work()).margin >= 1
            if isinstance(goal, rs.PoleGoal):
                prove, self._check = prove_poles, check_poles
                self._given = closed, loop.units, plant.dt, goal
                self._options = {"hidden_modes": loop.hidden_modes}
            else:
                prove, self._check = prove_margin, check_margin
                self._given, self._options = (closed, loop.units, goal), {}
            self.outcome = prove(*self._given, Work(effort=effort), **self._options)

    def checked(self, witness):
        with numerics():
            return self._check(*self._given, witness, **self._options)


def proved(*args, **options):
    proof = Proof(*args, **options)
    outcome = proof.outcome
    assert proof.checked(pickle.loads(pickle.dumps(outcome.witness))) == outcome.bound
    assert outcome.met != bool(outcome.reason)
    return outcome


def open_loop(A, dt=0):
    """A system with these poles, for a gain of zero."""
    n = len(A)
    return ct.ss(A, np.ones((n, 1)), np.ones((1, n)), 0, dt)
