"""Independent pieces of one call, on several cores. No result depends on how many there are."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, TypeVar

import joblib
import numpy as np

from .runtime import numerics, start_method_kept

_T = TypeVar("_T")


class _Team(threading.local):
    """Each helper is alone, so that no piece waits for a helper that waits for it."""

    n_jobs = 1
    pool: ThreadPoolExecutor | None = None


_TEAM = _Team()


def checked_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise ValueError(f"n_jobs is {n_jobs!r}; pass a number of workers, or -1 for all cores")
    return n_jobs


@contextmanager
def working(n_jobs: Any) -> Iterator[None]:
    """`numerics`, with this many workers as joblib counts them."""
    with start_method_kept():
        count = joblib.effective_n_jobs(checked_jobs(n_jobs))
    before = (_TEAM.n_jobs, _TEAM.pool)
    helpers = min(count, joblib.cpu_count()) - 1
    _TEAM.n_jobs = count
    _TEAM.pool = ThreadPoolExecutor(helpers) if helpers > 0 else None
    try:
        with numerics():
            yield
    finally:
        if _TEAM.pool:
            _TEAM.pool.shutdown(wait=False, cancel_futures=True)
        _TEAM.n_jobs, _TEAM.pool = before


class Later(Generic[_T]):
    """Work that a helper thread begins. Whoever first needs it does it, if none has."""

    def __init__(self, work: Callable[[], _T]) -> None:
        self._work = [work]  # emptied when done: a busy helper's queue keeps what was taken back
        self._future = _TEAM.pool.submit(_quietly, self._work) if _TEAM.pool else None
        if self._future is None:
            self._do()

    def _do(self) -> None:
        future: Future = Future()
        future.set_result(self._work[0]())
        self._future = future
        self._work.clear()

    @property
    def is_done(self) -> bool:
        return bool(self._future and self._future.done() and not self._future.cancelled())

    def take_back(self) -> None:
        if self._future and self._future.cancel():
            self._do()

    def result(self) -> _T:
        self.take_back()
        return self._future.result()  # type: ignore[union-attr]


def together(pieces: Iterable[Callable[[], Any]], worthwhile: bool = True) -> list[Any]:
    """The results of short pieces, from threads."""
    if not (worthwhile and _TEAM.pool):
        return [piece() for piece in pieces]
    started = [Later(piece) for piece in pieces]
    for each in reversed(started):
        each.take_back()
    return [each.result() for each in started]


def spread(pieces: Iterable[Callable[[], Any]], worthwhile: bool = True) -> list[Any]:
    """The results of long pieces, from joblib: threads, unless the user has chosen a back end."""
    pieces = list(pieces)
    if not worthwhile or _TEAM.n_jobs == 1 or len(pieces) < 2:
        return [piece() for piece in pieces]
    with start_method_kept():
        parallel = joblib.Parallel(_TEAM.n_jobs, prefer="threads", batch_size=1)
        return parallel(joblib.delayed(partial(_elsewhere, piece))() for piece in pieces)


def _quietly(work: list[Callable[[], _T]]) -> _T:
    with np.errstate(all="ignore"):
        return work.pop()()


def _elsewhere(work: Callable[[], _T]) -> _T:
    with numerics():
        return work()
