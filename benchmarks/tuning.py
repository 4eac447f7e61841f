"""How near `tune` comes to the best known values, from a zero first guess with default options.

    python benchmarks/tuning.py [--plants FOLDER] [word ...]

FOLDER may hold compleib.npz and hifoo.csv. Words choose problems by name. Times are processor
times, in units of one Riccati equation of 50 masses and springs, as HIFOO's are. They include the
proof, and each value is computed again by python-control from the returned controller.
"""

import argparse
import csv
import time
from functools import partial
from pathlib import Path

import control as ct
import numpy as np
import plants
import tuning_problems as known
from threadpoolctl import threadpool_limits

import robsparse as rs

# A greedy prototype's H-infinity norms within a budget of entries, and the static H2 optima.
BUDGETS = {"AC3": (4, 4.879), "AC6": (4, 4.287), "AC8": (3, 2.195), "AC9": (8, 1.018)}
BUDGETS |= {"AC11": (4, 3.145), "DIS3": (6, 1.074), "HE4": (10, 28.5)}
STATIC_H2 = {"AC2": 0.0503, "AC3": 4.570, "AC6": 3.798, "AC17": 4.110, "DIS2": 1.416}
STATIC_H2 |= {"DIS3": 1.839, "PSM": 1.504, "NN2": 1.565}


def compleib(data, name, norm="inf", **options):
    A, B1, B, C1, D11, D12, C, D21 = (
        data[f"{name}/{key}"] for key in ("A", "B1", "B", "C1", "D11", "D12", "C", "D21")
    )
    zero = np.zeros((B.shape[1], len(C)))
    D = np.block([[D11, D12], [D21, zero.T]])
    plant = ct.ss(A, np.hstack([B1, B]), np.vstack([C1, C]), D)
    goal = rs.hinf_goal() if norm == "inf" else rs.h2_goal()
    return known.judged(rs.tune(plant, zero, goal, feedback="output", **options), plant, norm)


def problems(folder):
    """Each as (name, function, the value to match, the peer's time or None)."""
    if folder:
        data = np.load(folder / "compleib.npz")
        with (folder / "hifoo.csv").open() as file:
            for row in csv.DictReader(file):
                run = partial(compleib, data, row["name"], order=int(row["order"]))
                name = f"hifoo {row['name']} order {row['order']}"
                yield name, run, float(row["value"]), float(row["units"])
        for name, (nnz, value) in BUDGETS.items():
            yield f"budget {name} {nnz}", partial(compleib, data, name, nnz=nnz), value, None
        for name, value in STATIC_H2.items():
            yield f"H2 {name}", partial(compleib, data, name, 2), value, None
    for name, run, value in known.PROBLEMS:
        yield name, run, value, None


def time_unit():
    problem, times = plants.springs(50), []
    for _ in range(5):
        start = time.process_time()
        problem.riccati()
        times.append(time.process_time() - start)
    return np.median(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=Path)
    parser.add_argument("words", nargs="*")
    given = parser.parse_args()
    unit, beside_hifoo = time_unit(), []
    print(f"{'problem':28}{'value':>12}{'known':>12}{'ratio':>8}{'units':>8}{'HIFOO':>8}")
    for name, run, value, units in problems(given.plants):
        if given.words and not any(word in name for word in given.words):
            continue
        start = time.process_time()
        try:
            found = run()
        except rs.InfeasibleError:
            found = np.inf
        spent = (time.process_time() - start) / unit
        ratio = found / value if found < np.inf else np.inf
        peer = f"{units:8.0f}" if units else ""
        print(f"{name:28}{found:12.6g}{value:12.6g}{ratio:8.4f}{spent:8.0f}{peer}", flush=True)
        if units:
            beside_hifoo.append((ratio <= 1.01, spent, units))
    if beside_hifoo:
        matched, spent, units = np.sum(beside_hifoo, axis=0)
        print(f"within 1 % of HIFOO or better: {matched:.0f} of {len(beside_hifoo)}")
        print(f"time over HIFOO's: {spent / units:.2f}, with a unit of {1e3 * unit:.0f} ms")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
