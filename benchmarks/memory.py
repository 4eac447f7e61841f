"""The estimate behind max_memory, beside the peak of a fresh process.

Usage: python benchmarks/memory.py [states]
"""

import re
import sys
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from measure import isolated
from plants import middle_spring, spring_gain, springs

import robsparse as rs

KINDS = ("H2", "both norms", "sampled", "block", "constant", "lost link")


def problem(kind: str, states: int) -> dict[str, Any]:
    """The arguments of sparsify."""
    plant, K = springs(N := states // 2).plant(), spring_gain(N)
    spring, one = middle_spring(N, 0.2), np.eye(N, 2 * N) * (np.arange(2 * N) == 0) > 0
    options = {
        "H2": {"lambda1": 0},
        "sampled": {"lambda1": 0, "sys": ct.c2d(plant, 0.1)},
        "block": {"unc": spring},
        "constant": {"unc": replace(spring, constant=True), "tol": 0.2},
        "lost link": {"lambda1": 0, "survive": one},
    }
    return {"sys": plant, "K_ref": K, "nnz": states} | options.get(kind, {})


def estimate(*args: Any, **options: Any) -> float:
    """In bytes, as a refusal states it."""
    try:
        rs.sparsify(*args, **options, max_memory=1)
    except ValueError as error:
        return 1e9 * float(re.findall(r"needs about (\S+) GB", str(error))[0])
    raise AssertionError("one byte was enough")


def run(kind: str, states: int, effort: float = 1) -> float:
    options = problem(kind, states)
    rs.sparsify(**options, effort=effort)
    return estimate(**options)


if __name__ == "__main__":
    states = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for kind in KINDS:
        guess, peak = isolated(run, kind, states)
        print(
            f"{kind}: peak {peak:.2f} GB, estimate {guess / 1e9 / peak:.2f} times that", flush=True
        )
