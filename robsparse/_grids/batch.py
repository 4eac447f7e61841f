"""Running a study's cases: in parallel, from a cache, and with no case lost to another."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import control as ct
import joblib

from .._analysis.norms.of_systems import h2_norm
from .._models.plants.plant import Plant, Wiring, make_plant
from .._models.uncertain.uncertain_system import USS, as_uss
from .._models.uncertain.uncertainty import Uncertainty
from .._numerics.support.arrays import one_of
from .._numerics.support.errors import ConvergenceWarning, warn
from .._numerics.support.runtime import progress_bar, start_method_kept
from .._numerics.support.workers import checked_jobs
from .._paper.algorithm1 import bilinear_solve
from .._results.base import loop_system
from .._results.design import SparseDesign
from .._results.history import INTERRUPTED, STOPPED
from .._search.sparsify import sparsify
from .cache import Cache
from .network import PowerNetwork, swing_model

_METHODS: dict[str, Callable[..., SparseDesign]] = {
    "sparsify": sparsify,
    "bilinear": bilinear_solve,
}


def run_cases(
    net: PowerNetwork,
    K_ref: Any,
    cases: Sequence[Uncertainty],
    method: str,
    options: Mapping[str, Any],
    n_jobs: int | None,
    cache: Any,
    progress: bool | None,
) -> list[SparseDesign | str]:
    """For each uncertainty, its design or the reason why there is none."""
    one_of(method, "method", tuple(_METHODS))
    known = inspect.signature(_METHODS[method]).parameters
    for name in options:
        if name not in known or known[name].kind != inspect.Parameter.KEYWORD_ONLY:
            raise TypeError(f"{name} is not an option of {_METHODS[method].__name__}; remove it")
    checked_jobs(n_jobs)
    wiring = Wiring(**{name: options[name] for name in Wiring._fields if name in options})
    plants = [make_plant(swing_model(net), K_ref, unc, wiring) for unc in cases]
    if method == "sparsify":
        options = _with_goal(options, plants[0])
    if isinstance(K_ref, ct.LTI):  # python-control's systems do not pickle
        K_ref = as_uss(K_ref, "K_ref")
    if isinstance(options.get("bounds"), Iterator):  # the cache and every case read it
        options = {**options, "bounds": tuple(options["bounds"])}
    store = None if cache is None else Cache(cache, method, options, plants[0])

    results: dict[int, SparseDesign | Exception] = {}
    unfinished = "not run, because the study was interrupted"
    with start_method_kept(), progress_bar(progress, "study", "design", len(cases)) as bar:
        try:
            for i, plant in enumerate(plants):
                design = store.read(plant) if store else None
                if design:
                    results[i] = design
                    bar.update()
            jobs = [
                joblib.delayed(_design)(i, net, K_ref, unc, method, options)
                for i, unc in enumerate(cases)
                if i not in results
            ]
            for i, result in _as_completed(jobs, n_jobs):
                results[i] = result
                # A design that the callback stopped is not what a later run asks for.
                if store and isinstance(result, SparseDesign) and STOPPED not in result.message:
                    store.write(result)
                bar.update()
        except KeyboardInterrupt:
            warn("the study was interrupted; it keeps the finished designs", ConvergenceWarning)
        except Exception as error:  # a worker died, or the cluster went away
            if not results:
                raise
            unfinished = f"not run, because the workers failed: {error}"

    outcomes = list(results.values())
    # One and the same complaint from every case is about the options, not about a case.
    refused = all(type(outcome) in (ValueError, TypeError) for outcome in outcomes)
    if refused and len(set(map(str, outcomes))) == 1 and isinstance(outcomes[0], Exception):
        raise outcomes[0]
    listed = (results.get(i, unfinished) for i in range(len(cases)))
    return [f"{type(r).__name__}: {r}" if isinstance(r, Exception) else r for r in listed]


def _with_goal(options: Mapping[str, Any], plant: Plant) -> dict[str, Any]:
    """Under a price, a design buys entries at a link only where its uncertainty makes them pay."""
    chosen = {"effort": 0.25, **options}
    if all(
        options.get(goal) is None for goal in ("nnz", "max_price", "max_r2", "max_rinf", "lambda2")
    ):
        chosen["lambda2"] = 1e-3 * h2_norm(loop_system(plant, plant.K_ref)) ** 2
    return chosen


def _as_completed(jobs: list[Any], n_jobs: int | None) -> Iterator[tuple[int, Any]]:
    try:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
    except ValueError:  # this back end cannot hand results over one at a time
        parallel = joblib.Parallel(n_jobs)
    return iter(parallel(jobs) if jobs else ())


def _design(
    index: int,
    net: PowerNetwork,
    K_ref: Any,
    unc: Uncertainty,
    method: str,
    options: Mapping[str, Any],
) -> tuple[int, SparseDesign | Exception]:
    """One case of a study, as a worker runs it: its index, and its design or its error."""
    try:
        K_ref = K_ref.nominal if isinstance(K_ref, USS) else K_ref
        alone = {"n_jobs": 1} if method == "sparsify" else {}
        design = _METHODS[method](swing_model(net), K_ref, unc, progress=False, **alone, **options)
    except Exception as error:
        return index, error
    if INTERRUPTED in design.message:  # the method caught a Ctrl-C that was meant for the study
        raise KeyboardInterrupt
    return index, design
