"""Timing and memory. Importing this holds BLAS to one thread, which is the quickest here."""

import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from plants import LQR
from threadpoolctl import threadpool_limits

threadpool_limits(1)


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def unit(problem: LQR) -> float:
    """The best time of SciPy's Riccati solver on this plant."""
    return min(timed(problem.riccati)[1] for _ in range(5 if len(problem.A) < 300 else 1))


def _with_memory(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result = function(*args)
    # getrusage would not do: a child's peak starts at its parent's.
    (peak,) = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return result, int(peak) * 1024 / 1e9


def isolated(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result from a fresh process, and that process's peak memory in GB (on Linux)."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, *args).result()
