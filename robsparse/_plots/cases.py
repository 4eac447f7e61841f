"""The circumstances that a design's certificate covers, one at a time, for drawing."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._analysis.certificate import STARTS
from .._analysis.scaled_loop import Loop
from .._analysis.worst.adversary import Adversary
from .._analysis.worst.attained import adversaries
from .._analysis.worst.measures import MEASURES
from .._models.controllers.links import link_name
from .._models.scaled.perturbations import Deltas, delayed, perturbed
from .._models.scaled.scaled_system import System
from .._models.words import counted
from .._numerics.matrices.scaling import Units
from .._numerics.support.arrays import Array
from .._results.design import SparseDesign
from .._results.tuned import TunedDesign


class Case(NamedTuple):
    """A gain with perhaps one link lost, a share of each of its delays, and a perturbation."""

    K: Array
    loop: Loop  # with a block for each delay of `K`
    lateness: Array
    delta: Array

    def closed(self) -> System:
        return perturbed(delayed(self.loop.closed(self.K), self.lateness), self.delta)


class Worst(NamedTuple):
    """The case in which one norm of the deviation is the largest that was found."""

    case: Case
    adversary: Adversary  # its system is the deviation, at the case's delays
    units: Units  # of that system
    network: list[str]  # the delays and the lost link, in words


def require_reference(design: Any) -> None:
    """For a plot of the deviation from a design's reference."""
    if isinstance(design, TunedDesign):
        raise TypeError(
            "design is a TunedDesign, which has no reference to deviate from; "
            "design.plot() draws its goals in the worst case"
        )
    if not isinstance(design, SparseDesign):
        raise TypeError(f"design is a {type(design).__name__}; pass a result of sparsify")


def worst_found(design: SparseDesign, loop: Loop, norm: str) -> Worst:
    """Search a certified design, with the link lost that its certificate found worst."""
    links = design._plant.links
    index = list(MEASURES).index(norm)
    attained = [case._attained[index] for case in design.certificate._cases]
    link = _losses(design)[int(np.argmax(attained))] if attained else -1
    K = links.without(design.K, link) if links else design.K
    late = loop.with_delays(K)
    system, units = late.deviation(K)
    adversary = adversaries(system, STARTS, 0)[norm]
    worst, words = adversary.worst, []
    delays = worst.delays * late.channels.delays / loop.units.rate
    if len(delays):
        longest = float(f"{delays.max():.3g}")
        length = counted(longest, "samples") if design._plant.sampled else f"{longest:g}"
        words.append(f"delays of up to {length}")
    if links and link >= 0:
        entries = links.carried_by(link) & (design.K != 0)
        words.append(f"{link_name(entries, design._plant.signals)} lost")
    elif attained:
        words.append("no link lost")
    return Worst(Case(K, late, worst.delays, worst.delta), adversary, units, words)


def random_cases(design: SparseDesign, loop: Loop, count: int, seed: int) -> list[Case]:
    """Each has a random perturbation, random delays, and a random link lost, or none."""
    links, cases = design._plant.links, []
    rng = np.random.default_rng(seed)
    losses = rng.choice(_losses(design), count)
    for link in np.unique(losses).tolist():
        K = links.without(design.K, link) if links else design.K
        late = loop.with_delays(K)
        deltas = Deltas(late.channels).samples(count, seed)
        longest = late.channels.delays
        for index in np.flatnonzero(losses == link):
            lateness = rng.uniform(size=len(longest))
            if loop.step:  # whole samples
                lateness = np.round(lateness * longest / loop.step) * loop.step / longest
            cases.append(Case(K, late, lateness, deltas[index]))
    return cases


def _losses(design: SparseDesign) -> list[int]:
    """No link, as -1, and then each that may be lost: the order of a certificate's cases."""
    links = design._plant.links
    return [-1, *(links.failures(design.K != 0) if links else ())]
