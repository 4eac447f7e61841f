"""Which gain Algorithm 1 returns: that of one of its two runs, or the reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._analysis.certificate import Certificate
from .._numerics.errors import InfeasibleError, SolverError, warn
from .._numerics.tables import percent
from .._results.design import SparseDesign, make_design
from .._results.history import INTERRUPTED, NOTHING_SAVED, STOPPED

_LOST = 1.0  # the relative H2 deviation beyond which a gain no longer resembles the reference

# Gives the reference gain's own certificate, which most runs never need.
Reference = Callable[[], Certificate]


def with_second_try(run: Callable[[bool], SparseDesign], reference: Reference) -> SparseDesign:
    """The run in the user's units, unless it fails and the rescaled one does better."""
    try:
        first = run(False)
    except (SolverError, InfeasibleError):
        return run(True)
    if any(cause in first.message for cause in (STOPPED, INTERRUPTED, "max_iter")):
        return first
    if _is_usable(first) and not _is_loss(first, reference):
        return first
    try:
        second = run(True)
    except (SolverError, InfeasibleError):
        return first
    except KeyboardInterrupt:
        return replace(first, converged=False, message=f"{first.message}, then was {INTERRUPTED}")
    if _is_usable(second) and _saves_entries(second) and not _saves_entries(first):
        return second
    return second if second.r2_bound < first.r2_bound else first


def against_reference(design: SparseDesign, reference: Reference, allowed: bool) -> SparseDesign:
    """Warn of a converged gain that saves no entry and has a higher bound than the reference.

    The reference takes its place if that is `allowed`, and is no worse in either norm.
    """
    if not (design.converged and _is_loss(design, reference)):
        return design
    own = reference()
    bounds = [
        f"{percent(proved.r2_bound, up=True)} and {percent(proved.rinf_bound, up=True)}"
        for proved in (design.certificate, own)
    ]
    finding = f"{NOTHING_SAVED}, and had bounds of {bounds[0]} against the reference's {bounds[1]}"
    if allowed and own.h2_bound <= design.h2_bound and own.hinf_bound <= design.hinf_bound:
        finding += ", so K is the reference"
        design = make_design(design._plant, design.K_ref, own, design.history, True, design.message)
    warn(f"{finding}; raise lambda2, or use sparsify")
    return replace(design, message=f"{design.message}; {finding}")


def _is_usable(design: SparseDesign) -> bool:
    return design.converged and design.certified and design.r2 <= _LOST


def _saves_entries(design: SparseDesign) -> bool:
    return np.count_nonzero(design.K) < np.count_nonzero(design.K_ref)


def _is_loss(design: SparseDesign, reference: Reference) -> bool:
    """Whether a gain has no fewer entries than the reference, and a higher bound in either norm."""
    if _saves_entries(design):
        return False
    own = reference()
    return design.h2_bound > own.h2_bound or design.hinf_bound > own.hinf_bound
