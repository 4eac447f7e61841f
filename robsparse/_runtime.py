"""The setting that numerical work runs in: BLAS threads, float warnings, progress bars."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread and no floating-point warnings.

    NumPy, SciPy and CVXOPT each bring a pool, and the pools fight over the cores when calls
    alternate between them. One thread also keeps results the same in a parallel study.
    Trial points overflow at times; every result is checked afterwards.
    """
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def progress_bar(progress: bool | None, label: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. With None it shows only at a terminal or in a notebook, after two seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm leaves a thread running

    interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return Bar(
        desc=label,
        unit=unit,
        total=total,
        disable=not (interactive if progress is None else progress),
        delay=2 if progress is None else 0,
        miniters=0,
        leave=False,
    )
