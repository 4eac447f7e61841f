"""The setting that numerical work runs in: BLAS threads, float warnings, progress bars."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


class _OneThread:
    """Limits BLAS while any caller is inside, and restores it when the last one leaves."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._pools: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._pools = self._pools or ThreadpoolController()
                self._limit = self._pools.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread and no floating-point warnings.

    NumPy, SciPy and CVXOPT each bring a pool, and the pools fight over the cores when calls
    alternate between them. One thread also keeps results the same in a parallel study.
    Trial points overflow at times; every result is checked afterwards.
    """
    with _ONE_THREAD, np.errstate(all="ignore"):
        yield


@cache
def _bar_class() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm leaves a thread running

    return Bar


def progress_bar(progress: bool | None, label: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. With None it shows only at a terminal or in a notebook, after two seconds."""
    interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return _bar_class()(
        desc=label,
        unit=unit,
        total=total,
        disable=not (interactive if progress is None else progress),
        delay=2 if progress is None else 0,
        miniters=0,
        leave=False,
    )
