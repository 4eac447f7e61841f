"""Which gain Algorithm 1 returns: that of one of its two runs, or the reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._analysis.certify import certificate_of
from .._analysis.scaled_loop import scaled_loop
from .._numerics.support.errors import InfeasibleError, SolverError, warn
from .._numerics.support.tables import percent
from .._results.design import SparseDesign, make_design
from .._results.history import INTERRUPTED, NOTHING_SAVED, STOPPED

# A run has failed if its H2 deviation is above the first, or above the second with nothing saved.
_LOST = 1.0
_FAR = 0.1


def with_second_try(run: Callable[[bool], SparseDesign]) -> SparseDesign:
    """The run in the user's units, unless it fails and the rescaled one does better."""
    try:
        first = run(False)
    except (SolverError, InfeasibleError):
        return run(True)
    if any(cause in first.message for cause in (STOPPED, INTERRUPTED, "max_iter")):
        return first
    if _is_usable(first):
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


def against_reference(design: SparseDesign, allowed: bool) -> SparseDesign:
    """Warn of a converged gain that saves no entry and has a higher bound than the reference.

    The reference takes its place if that is `allowed`, and is no worse in either norm.
    """
    if not design.converged or _saves_entries(design):
        return design
    own = certificate_of(scaled_loop(design._plant), design.K_ref)
    if design.h2_bound <= own.h2_bound and design.hinf_bound <= own.hinf_bound:
        return design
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
    limit = _LOST if _saves_entries(design) else _FAR
    return design.converged and design.certified and design.r2 <= limit


def _saves_entries(design: SparseDesign) -> bool:
    return bool(np.count_nonzero(design.K) < np.count_nonzero(design.K_ref))
