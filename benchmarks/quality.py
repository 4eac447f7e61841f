"""How good the search's designs are, and how long they take, on some forty problems.

    python benchmarks/quality.py [--plants FOLDER] [--beside CHECKOUT] [--exhaustive] [word ...]

FOLDER may hold compleib.npz and new_england_dorfler.npz. With --beside, another checkout of
robsparse runs each problem too, in turn, and the table gives our figures over its. With
--exhaustive, the small plants' patterns are all tried. Words choose problems by name.

A score is a design's deviation, or its number of links where that is what was asked for.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from itertools import combinations
from pathlib import Path

import control as ct
import numpy as np
import plants
import uncertain_plants

import robsparse as rs

COMPLEIB = ("AC3", "AC6", "AC9", "AC11", "DIS3", "HE4", "PSM", "ROC1", "TMD", "UWV", "WEC2", "BDT1")


def deviation(design, lambda1=None):
    """The root of the cost, relative to the reference; over scenarios, of what is attained."""
    scenarios = isinstance(design.hinf_witness, rs.CellWitness)
    r2, rinf = (design.r2_bound, design.rinf_bound)
    if scenarios:
        r2, rinf = design.r2_attained, design.rinf_attained
    if r2 == np.inf:
        return rinf
    return r2 if lambda1 == 0 else (r2**2 + 0.5 * rinf) ** 0.5


def budget(*problem, **options):
    try:
        return [deviation(rs.sparsify(*problem, **options), options.get("lambda1"))]
    except rs.InfeasibleError:
        return [np.inf]


def fewest(*problem, **options):
    return [rs.sparsify(*problem, **options).price]


def at_price(*problem, lambda2):
    design = rs.sparsify(*problem, lambda1=0, lambda2=lambda2)
    return [(design.h2_bound**2 + lambda2 * design.nnz) ** 0.5]


def front(problem, nnz, **options):
    designs = rs.tradeoff(problem.plant(), problem.gain(), nnz=nnz, lambda1=0, **options)
    return [design.r2_bound for design in designs]


def random_lqr(seed, n, m):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((n, n)) / n**0.5 - 0.2 * np.eye(n), rng.standard_normal((n, m))
    return plants.LQR(A, np.eye(n), B, np.eye(n), np.eye(m))


def lqg(seed, n=5, sensors=4):
    rng, problem = np.random.default_rng(seed), random_lqr(seed, n, 2)
    A, B, C = problem.A, problem.B, rng.standard_normal((sensors, n))
    D = np.zeros((n + 2 + sensors, n + sensors + 2))
    D[n : n + 2, -2:], D[n + 2 :, n:-2] = np.eye(2), np.eye(sensors)
    plant = ct.ss(A, np.c_[np.eye(n, n + sensors), B], np.r_[np.eye(n + 2, n), C], D)
    F, L = problem.gain(), ct.lqe(A, np.eye(n), C, np.eye(n), np.eye(sensors))[0]
    return plant, ct.ss(A - B @ F - L @ C, L, F, 0)


def actuators(B):
    return [rs.Uncertainty(b, EB=e, rho=0.1) for b, e in zip(B.T, np.eye(B.shape[1]), strict=True)]


def uncertain(seed):
    """With two real parameters, each of rank one."""
    p, rng = random_lqr(seed, 5, 2), np.random.default_rng(seed)
    directions = rng.standard_normal((2, 2, 5))
    unc = [rs.Uncertainty(D, E, rho=0.04, constant=True) for D, E in directions]
    return p.plant(), p.gain(), unc


def small(seed):
    problem = random_lqr(seed, 4, 2)
    return problem.plant(), problem.gain()


def problems(folder):
    """Each problem by name, as a function that returns its scores."""
    found = {}
    for seed in range(6):
        found[f"small {seed}"] = partial(budget, *small(seed), nnz=3, lambda1=0)
    for seed in range(3):
        p = random_lqr(seed, 8, 3)
        found[f"random {seed}"] = partial(budget, p.plant(), p.gain(), nnz=7)
    found["LQG sensors"] = partial(budget, *lqg(0), groups="sensors", nnz=2)

    net = rs.ieee39()
    grid = rs.swing_model(net), plants.swing(net).gain()
    link = rs.link_uncertainty(net, 31, 32, 0.3)
    found["grid nominal"] = partial(budget, *grid, nnz=9)
    found["grid block"] = partial(budget, *grid, link, nnz=15)
    found["grid block effort"] = partial(budget, *grid, link, nnz=15, max_control=1.1)
    found["grid limit on r2"] = partial(fewest, *grid, max_r2=0.015)
    found["grid block limits"] = partial(fewest, *grid, link, max_r2=0.105, max_rinf=0.04)
    found["grid lambda2"] = partial(at_price, *grid, lambda2=2e-4)
    far = np.tile(abs(np.subtract.outer(range(10), range(10))), 2)
    found["grid priced"] = partial(budget, *grid, price=1 + far, max_price=24, lambda1=0)
    chain = plants.springs(6)
    length = np.tile(abs(np.subtract.outer(range(6), range(6))), 2)
    chain = chain.plant(), chain.gain()
    found["springs priced"] = partial(budget, *chain, price=1 + length, max_price=20, lambda1=0)

    for seed in range(3):
        p, rng = random_lqr(seed, 6, 2), np.random.default_rng(seed)
        p, price = (p.plant(), p.gain()), rng.integers(1, 6, (2, 6))
        found[f"priced {seed}"] = partial(budget, *p, price=price, max_price=14, lambda1=0)
        found[f"limit {seed}"] = partial(fewest, *p, max_r2=0.3)
        found[f"lambda2 {seed}"] = partial(at_price, *p, lambda2=0.1)
        found[f"scenarios {seed}"] = partial(budget, *uncertain(seed), nnz=5, lambda1=0, tol=0.1)

    found["front springs"] = partial(front, plants.springs(50), [474, 288, 204, 98])
    found["front biochemical"] = partial(front, plants.biochemical(), [30, 24, 12])
    blocks = plants.BIOCHEMICAL_BLOCKS
    found["front blocks"] = partial(front, plants.biochemical(), [10], groups=blocks)

    scenarios = partial(budget, lambda1=0, tol=0.1)
    found["scenarios ACC"] = partial(scenarios, *uncertain_plants.acc(), nnz=3)
    found["scenarios peak"] = partial(budget, *uncertain_plants.acc(), nnz=3, tol=0.1)
    three = uncertain_plants.chain([1, 3, 5], 0.5, masses=6)
    found["scenarios springs"] = partial(scenarios, *three, nnz=10)
    short, remote = plants.springs(3), length[:3, [0, 1, 2, 6, 7, 8]] > 0
    short = short.plant(), short.gain()
    found["scenarios late"] = partial(scenarios, *short, nnz=4, delay=0.3, groups="sensors")
    found["scenarios lost"] = partial(scenarios, *short, nnz=8, survive=remote | True)

    large = plants.springs(80).plant(), plants.spring_gain(80)
    found["large nominal"] = partial(budget, *large, nnz=200, lambda1=0)
    found["large block"] = partial(budget, *large, plants.middle_spring(80, 0.2), nnz=158)

    if (path := folder / "new_england_dorfler.npz").exists():
        data = np.load(path)
        p = plants.LQR(*(data[key] for key in ("A", "B1", "B2", "Q", "R")))
        found["front New England"] = partial(front, p, [90, 37, 28])
    if (path := folder / "compleib.npz").exists():
        data = np.load(path)
        for k, name in enumerate(COMPLEIB):
            A, Bd, B = (data[f"{name}/{key}"] for key in ("A", "B1", "B"))
            p = plants.LQR(A, Bd, B, np.eye(len(A)), np.eye(B.shape[1]))
            unc, label = (actuators(B), f"{name} block") if k % 2 else (None, name)
            found[f"COMPleib {label}"] = partial(budget, p.plant(), p.gain(), unc, nnz=B.size // 2)
    return found


def exhaustive(seed):
    plant, K = small(seed)
    masks = (np.isin(range(K.size), c).reshape(K.shape) for c in combinations(range(K.size), 3))
    return min(budget(plant, K, nnz=3, mask=mask, lambda1=0, effort=0)[0] for mask in masks)


def measured(problem):
    """The scores, and the processor's time."""
    start = time.process_time()
    return [float(score) for score in problem()], time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--plants", type=Path, default=Path())
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--exhaustive", action="store_true")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    chosen = problems(args.plants)
    if args.serve:
        for name in sys.stdin:
            print(json.dumps(measured(chosen[name.strip()])), flush=True)
        return
    other, totals, ratios = None, np.zeros(2), []
    if args.beside:
        other = subprocess.Popen(
            [sys.executable, __file__, "--serve", "--plants", str(args.plants)],
            env=os.environ | {"PYTHONPATH": str(args.beside)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
    for name in (name for name in chosen if any(word in name for word in args.words)):
        if other:
            print(name, file=other.stdin, flush=True)
        scores, seconds = measured(chosen[name])
        line = f"{name:<22}{seconds:6.1f} s  " + " ".join(f"{score:.5g}" for score in scores)
        if args.exhaustive and name.startswith("small"):
            line += f"  over the best of all: {scores[0] / exhaustive(int(name[-1])):.4f}"
        if other:
            theirs, time_taken = json.loads(other.stdout.readline())
            own = [1.0 if a == b else a / b for a, b in zip(scores, theirs, strict=True)]
            line += f"  over the other's: {max(own):.4f} in {seconds / time_taken:.2f} of its time"
            totals, ratios = totals + np.array([seconds, time_taken]), ratios + own
        print(line, flush=True)
    if other:
        other.communicate()
        print(
            f"scores over the other's: worst {max(ratios):.4f}, best {min(ratios):.4f}; "
            f"time over the other's: {totals[0] / totals[1]:.3f}"
        )


if __name__ == "__main__":
    main()
