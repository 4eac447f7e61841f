"""`Certificate.verify`: every figure again, from the user's model and the stored witnesses."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._models.plants.plant import Plant
from ..._models.scaled.perturbations import Deltas
from ..._models.scaled.scaled_system import System
from ..._numerics.matrices.scaling import Units
from ..._numerics.support.arrays import Array
from ..lemmas.bounds import Stability
from ..proofs.prove import NORMS, by_lemma, check, check_stability
from ..scaled_loop import Loop, scaled_loop
from ..worst.adversary import Adversary
from ..worst.measures import MEASURES
from .spot_check import NOMINAL, Sample, extremes, refute_deviation
from .verdict import agrees

if TYPE_CHECKING:
    from ..certificate import Certificate

BOUNDS = ("h2_bound", "hinf_bound", "r2_bound", "rinf_bound")
WITNESSES = ("h2_witness", "hinf_witness", "margin_witness")
# Another BLAS gives other last digits: of a bound from its witness, and of one whose witness is
# found again too, as the small-gain margin's is.
_SAME_WITNESS, _NEW_WITNESS = 1 + 1e-9, 1 + 1e-6
_NEW_MULTIPLIERS = 1 + 1e-4


def holds(certificate: Certificate, plant: Plant, K: Array) -> bool:
    """Whether a certificate is true of this gain on this plant, with each link lost too."""
    confirmed = scaled_loop(plant.confirmed())

    def loop_for(case: Certificate) -> Loop:
        as_given = plant.hidden and case._plant is not None and not case._plant.hidden
        return scaled_loop(replace(plant, hidden=())) if as_given else confirmed

    links = plant.links
    failures = [] if links is None else links.failures(K != 0)
    if links is None or not failures:
        return _case_holds(certificate, loop_for(certificate), K)
    cases = certificate._cases
    intact, *others = cases
    shown = {name: getattr(certificate, name) for name in (*WITNESSES, "r2", "rinf")}
    attained = np.max([case._attained for case in cases], axis=0) if certificate._found else ()
    return (
        all(getattr(certificate, name) >= getattr(case, name) for case in cases for name in BOUNDS)
        and all(1 <= certificate.margin <= case.margin for case in cases)
        and all(map(agrees, certificate._found or (), attained))
        and _case_holds(replace(intact, **shown), loop_for(intact), K)
        and all(
            _case_holds(case, loop_for(case), links.without(K, link), is_lost=True)
            for case, link in zip(others, failures, strict=True)
        )
    )


def refutation(certificate: Certificate, loop: Loop, K: Array) -> str:
    """What the independent check holds against a certificate; empty if nothing."""
    plant, samples = loop.source, [NOMINAL]
    if certificate._worst:
        deltas = Deltas(loop.with_delays(K).channels)
        samples += [Sample(deltas.values(x), deltas.for_user(x)) for x in certificate._worst]
    else:
        samples += extremes(plant.blocks)
    bounds = {"h2": certificate.h2_bound, "hinf": certificate.hinf_bound}
    return refute_deviation(plant, K, samples, bounds)


def _case_holds(certificate: Certificate, loop: Loop, K: Array, *, is_lost: bool = False) -> bool:
    """For this gain as it is. The case of a lost link has not kept the lemmas' witnesses."""
    if not loop.source.is_well_posed(K):
        return False
    late = loop.with_delays(K)
    closed = late.closed(K)
    if not (closed.is_stable and certificate.margin >= 1 and certificate.hinf_bound < np.inf):
        return False
    if closed.channels.count:
        margin = check_stability(closed, certificate.margin_witness)
        if not (margin >= 1 and margin * _NEW_MULTIPLIERS >= certificate.margin):
            return False
    system, units = late.deviation(K, closed)
    for norm, witness, claim, relative in (
        ("h2", certificate.h2_witness, certificate.h2_bound, certificate.r2_bound),
        ("hinf", certificate.hinf_witness, certificate.hinf_bound, certificate.rinf_bound),
    ):
        bound = check(system, units, norm, witness, claim)
        if is_lost and witness is None and bound and system.suits_lemmas:
            again, _ = by_lemma(system, norm, Stability(closed).multipliers)
            bound = again.value / _NEW_WITNESS
        if not bound * getattr(units, norm) <= claim * _SAME_WITNESS:
            return False
        if not loop.relative(norm, bound, units, proved=True) <= relative * _NEW_WITNESS:
            return False
    if not _deviations_hold(certificate, loop, system, units):
        return False
    return not refutation(certificate, loop, K)


def _deviations_hold(certificate: Certificate, loop: Loop, system: System, units: Units) -> bool:
    """The nominal figures, and the attained ones if the certificate shows them."""
    nominal = [loop.relative(norm, NORMS[norm](system), units) for norm in NORMS]
    if not all(map(agrees, (certificate.r2, certificate.rinf), nominal)):
        return False
    if certificate._found is None:
        return True
    bounds = certificate.r2_bound, certificate.rinf_bound
    for least, found, bound in zip(nominal, certificate._found, bounds, strict=True):
        if not found <= bound * _NEW_WITNESS:
            return False
        # Under delays, the search need not have passed through the nominal loop.
        if not (found >= least or agrees(found, least) or len(system.channels.delays)):
            return False
    if len(system.channels.delays):
        return True
    deltas = Deltas(system.channels)
    for norm, found, delta in zip(MEASURES, certificate._found, certificate._worst, strict=False):
        square = Adversary(system, deltas, MEASURES[norm]).at(deltas.nearest(delta)).value
        if not agrees(found, loop.relative(norm, square**0.5, units)):
            return False
    return True
