"""The setting that numerical work runs in: BLAS threads, warnings, progress bars.

Calls may overlap in several threads, and each leaves the process as it found it.
"""

from __future__ import annotations

import multiprocessing
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """Holds the process-wide BLAS pools at one thread until the last caller leaves.

    Some limits belong to a thread instead, and threadpoolctl lets only the thread that set a
    shared one change it, for as long as that thread lives. A passing thread avoids both.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._limits: list[Any] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                _in_passing_thread(lambda: self._limits.append(_blas().limit(limits=1)))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            while not self._inside and self._limits:
                _in_passing_thread(self._limits.pop().restore_original_limits)


def _in_passing_thread(action: Callable[[], object]) -> None:
    thread = threading.Thread(target=action)
    with suppress(RuntimeError):  # no thread can start while Python shuts down
        thread.start()
        thread.join()


_SHARED_LIMIT = _SharedLimit()


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread and no floating-point warnings.

    NumPy, SciPy and CVXOPT each bring a pool, and the pools fight over the cores when calls
    alternate between them. One thread also keeps results the same in a parallel study.
    Trial points overflow at times; every result is checked afterwards.
    """
    with _SHARED_LIMIT, _blas().limit(limits=1), np.errstate(all="ignore"):
        yield


class _ThisThread(threading.local):
    """For each thread, the number of `no_warnings` blocks that it is inside."""

    quiet = 0


_THIS_THREAD = _ThisThread()


class _MatchesWhenQuiet(type):
    """Makes every warning category count as a subclass while this thread is quiet."""

    def __subclasscheck__(cls, category: type) -> bool:
        return _THIS_THREAD.quiet > 0


class _Quieted(Warning, metaclass=_MatchesWhenQuiet):
    """In a filter, any warning from a thread that is inside `no_warnings`."""


@contextmanager
def no_warnings() -> Iterator[None]:
    """Ignore this thread's warnings. ``warnings.catch_warnings`` would affect every thread."""
    filters: Any = warnings.filters
    entry = ("ignore", None, _Quieted, None, 0)
    filters.insert(0, entry)
    _THIS_THREAD.quiet += 1
    try:
        yield
    finally:
        _THIS_THREAD.quiet -= 1
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)


@contextmanager
def start_method_kept() -> Iterator[None]:
    """Leave multiprocessing's start method open if it was; asking for a context fixes it."""
    was_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if was_open:
            multiprocessing.set_start_method(None, force=True)


@cache
def _bar_class() -> Any:
    with no_warnings():  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm
        from tqdm.std import TqdmDefaultWriteLock

    class Bar(tqdm):
        """A progress bar that starts no thread and takes no lock between processes."""

        monitor_interval = 0  # or tqdm leaves a thread running

    # The default adds a lock between processes, and making one fixes their start method.
    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    return Bar


def _is_interactive() -> bool:
    try:
        return "ipykernel" in sys.modules or bool(sys.stderr.isatty())
    except (AttributeError, OSError, ValueError):  # a logger's stand-in, or a closed stream
        return False


def progress_bar(progress: bool | None, label: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. With None it shows only at a terminal or in a notebook, after two seconds."""
    wanted = _is_interactive() if progress is None else progress
    return _bar_class()(
        desc=label,
        unit=unit,
        total=total,
        disable=not wanted or sys.stderr is None or bool(getattr(sys.stderr, "closed", False)),
        delay=2 if progress is None else 0,
        miniters=0,
        leave=False,
    )
