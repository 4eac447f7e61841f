"""Do verdicts and bounds survive other units and a very fast pole? Counts the trials that fail.

    python benchmarks/invariance.py [trials] [first seed]

Each trial draws a small loop, changes it in one way that must not matter, and compares the
changed loop's results with the first one's and with brute force in 60 digits.
"""

import sys
from collections import Counter
from dataclasses import dataclass, replace

import control as ct
import mpmath as mp
import numpy as np

import robsparse as rs

FAMILIES = ("chain", "stiff", "sampled", "dynamic")
CHANGES = ("state", "signal", "parameter", "time", "fast pole")
TOL = 0.02


@dataclass(frozen=True)
class Problem:
    """From ``[d; u]`` to ``[z; y]``, with ``A + (k - k0) slope``. Controllers are StateSpace."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    slope: np.ndarray
    K: ct.StateSpace
    K_ref: ct.StateSpace
    dt: float = 0
    k0: float = 1.0
    percent: float = 0.0

    def system(self):
        if not self.percent:
            return ct.ss(self.A, self.B, self.C, 0, self.dt)
        k = rs.ureal("k", self.k0, percent=self.percent)
        return rs.uss(self.A + (k - self.k0) * self.slope, self.B, self.C, 0, self.dt)


def draw(family, rng, percent):
    """A chain that starts with integrators, under LQR or LQG, and a rival that may be unstable."""
    n = int(rng.integers(2, 5))
    A = np.diag(rng.uniform(0.5, 2, n - 1), 1)
    A[-1, -1] = -rng.uniform(0.5, 2)
    if family == "stiff":
        A[-1] *= 10 ** rng.uniform(2, 4)
    b = -A[:, -1:] * np.eye(n, 1, 1 - n)
    B, slope = np.hstack([rng.standard_normal((n, 1)) * np.eye(n, 1, 2 - n), b]), 0 * A
    slope[0, 1], dt = A[0, 1], 0.1 * (family == "sampled")
    if dt:
        held = ct.ss(A, B, np.eye(n), 0).sample(dt)
        A, B, slope = held.A, held.B, dt * slope
    F = (ct.dlqr if dt else ct.lqr)(A, B[:, 1:], np.eye(n), 1)[0]
    factor = rng.choice([0.6, 0.8, 1.3, -0.1], p=[0.3, 0.3, 0.3, 0.1])
    if family == "dynamic":
        c = np.eye(1, n)
        L = ct.lqe(A, np.eye(n), c, np.eye(n), 1)[0]
        K_ref = ct.ss(A - B[:, 1:] @ F - L @ c, L, F, 0)
        K = ct.ss(K_ref.A, L, F * max(factor, 0.8) if factor > 0 else factor * F, 0)
        return Problem(A, B, np.vstack([c, c]), slope, K, K_ref, percent=percent)
    K_ref, K = (ct.ss([], [], [], M, dt) for M in (F, F * [[factor, *[1] * (n - 1)]]))
    return Problem(A, B, np.vstack([np.eye(1, n), np.eye(n)]), slope, K, K_ref, dt, 1.0, percent)


def changed(p, change, rng):
    """The same problem in other words, and the factor on its unit of time."""
    f, n = 10 ** (rng.choice([-1, 1]) * rng.uniform(3, 9)), len(p.A)

    def controllers(function):
        K, K_ref = (ct.ss(*function(C.A, C.B, C.C, C.D), p.dt) for C in (p.K, p.K_ref))
        return {"K": K, "K_ref": K_ref}

    def one_of(size):
        return np.where(np.arange(size) == rng.integers(size), f, 1.0)

    if change == "state":
        x, k = one_of(n), one_of(p.K.nstates) if p.K.nstates else np.ones(0)
        A, slope = (M * x[:, None] / x for M in (p.A, p.slope))
        own = controllers(lambda A, B, C, D: (A * k[:, None] / k, B * k[:, None], C / k, D))
        return replace(p, A=A, B=p.B * x[:, None], C=p.C / x, slope=slope, **own), 1
    if change == "signal":
        ports = one_of(2 + len(p.C))
        (_, u), outputs = ports[:2], ports[2:]
        own = controllers(lambda A, B, C, D: (A, B / outputs[1:], C * u, D * u / outputs[1:]))
        return replace(p, B=p.B / ports[:2], C=p.C * outputs[:, None], **own), 1
    if change == "parameter":
        return replace(p, k0=f, slope=p.slope / f), 1
    if change == "time" and p.dt:
        K, K_ref = (ct.ss(C.A, C.B, C.C, C.D, p.dt * f) for C in (p.K, p.K_ref))
        return replace(p, K=K, K_ref=K_ref, dt=p.dt * f), 1
    if change == "time":
        own = controllers(lambda A, B, C, D: (A * f, B * f, C, D))
        return replace(p, A=p.A * f, B=p.B * f, slope=p.slope * f, **own), 1 / f
    # An actuator's lag. Sampled, it is a state that all but forgets within one step.
    rate = 10 ** rng.uniform(6, 9)
    A, slope = np.pad(p.A, (0, 1)), np.pad(p.slope, (0, 1))
    B, C = np.pad(p.B, [(0, 1), (0, 0)]), np.pad(p.C, [(0, 0), (0, 1)])
    if p.dt:
        A[:n, n], A[n, n], B[n, 1] = p.B[:, 1] / rate, 1 / rate, 1
    else:
        A[:n, n], A[n, n], B[:, 1] = p.B[:, 1], -rate, rate * np.eye(n + 1)[n]
    return replace(p, A=A, B=B, C=C, slope=slope), 1


def modes(p, K, change=0.0):
    """The poles and residues of a loop from d to z, in the working precision of mpmath."""

    def exact(M):
        return np.vectorize(mp.mpf, otypes=[object])(M)

    A = exact(p.A) + exact(p.slope) * mp.mpf(p.k0 * change)
    Bd, Bu, Cz, Cy = map(exact, (p.B[:, :1], p.B[:, 1:], p.C[:1], p.C[1:]))
    A = A - Bu @ exact(K.D) @ Cy
    if K.nstates:
        A = np.block([[A, -Bu @ exact(K.C)], [exact(K.B) @ Cy, exact(K.A)]])
    poles, V = mp.eig(mp.matrix(A.tolist()))
    B = mp.lu_solve(V, mp.matrix([*Bd[:, 0], *[0] * K.nstates]))
    C = mp.matrix([[*Cz[0], *[0] * K.nstates]]) * V
    return [(pole, C[i] * B[i]) for i, pole in enumerate(poles)]


def norms(terms, sampled):
    """H2, and the peak on a grid, of a sum of first-order terms; infinite unless it is stable."""
    if any(abs(p) >= 1 if sampled else p.real >= 0 for p, _ in terms):
        return np.full(2, np.inf)
    square = mp.fsum(
        r * mp.conj(s) / (1 - p * mp.conj(q) if sampled else -p - mp.conj(q))
        for p, r in terms
        for q, s in terms
    )
    slowest = min(float(abs(p - sampled)) for p, _ in terms)
    omega = [0, *np.geomspace(slowest / 30, np.pi if sampled else 100 * slowest, 100)]
    points = (mp.expj(w) if sampled else mp.mpc(0, w) for w in omega)
    peak = max(abs(mp.fsum(r / (s - p) for p, r in terms)) for s in points)
    return np.array([float(mp.sqrt(abs(square))), float(peak)])


def brute_force(p):
    """The reference's two norms, and the deviation's largest at nominal and at the range's ends."""
    with mp.workdps(60):
        reference, sampled = modes(p, p.K_ref), bool(p.dt)
        minus = [(pole, -residue) for pole, residue in reference]
        changes = {0.0, -p.percent / 100, p.percent / 100}
        worst = np.max([norms(modes(p, p.K, x) + minus, sampled) for x in changes], axis=0)
        return norms(reference, sampled), worst


def results(p, others):
    """Each result by name. With `others`, the margins and the worst gain too."""
    system = p.system()
    found = {"certify": rs.certify(system, p.K, p.K_ref, feedback="output", tol=TOL)}
    if others and p.percent:
        no_z = np.pad(np.eye(len(p.C) - 1), [(0, 0), (1, 0)])
        loop = system.feedback(ct.ss([], [], [], [[0], [1.0]], p.dt) * p.K_ref * no_z)[0, 0]
        found["wcgain"], found["robstab"] = rs.wcgain(loop), rs.robstab(loop)
    elif others:
        found["delay_margin"] = rs.delay_margin(system, p.K_ref, feedback="output", common=True)
    return found


def trial(family, change, seed, others=True):
    """What went wrong, as words that begin with "false" if a result was not true."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), CHANGES.index(change)])
    first = draw(family, rng, 5.0 * (change == "parameter" or seed % 2))
    second, time = changed(first, change, rng)
    before, (reference, worst) = results(first, others), brute_force(second)
    try:
        after = results(second, others)
    except (ValueError, np.linalg.LinAlgError) as error:
        return [f"refused: {error}"]
    old, new = before.pop("certify"), after.pop("certify")
    faults = []
    if new.certified and (worst > [new.h2_bound, new.hinf_bound]).any():
        faults.append("false bound")
    if new.certified != old.certified:
        faults.append(f"other verdict: {new.reason or old.reason}")
    elif new.certified:
        bounds = [[each.r2_bound, each.rinf_bound] for each in (old, new)]
        if not np.allclose(*bounds, rtol=TOL + 1e-3, atol=0):
            faults.append(f"other bounds: {bounds}")
        if not new.verify():
            faults.append("certify does not verify")
    for name, bracket in after.items():
        unit = time if name == "delay_margin" else 1
        if name == "wcgain":
            unit = reference[1] / brute_force(replace(first, percent=0))[0][1]
        low, high = unit * before[name].lower, unit * before[name].upper
        slack = 1e-2 if name == "wcgain" else 1e-3  # of the grid, and of the fast pole's effect
        if bracket.lower > high * (1 + slack) or bracket.upper < low * (1 - slack):
            faults.append(f"false {name}: {bracket.lower} to {bracket.upper}, not {low} to {high}")
        elif before[name].converged and not bracket.converged:
            faults.append(f"wider {name}: {bracket.lower} to {bracket.upper}, not {low} to {high}")
        if not bracket.verify():
            faults.append(f"{name} does not verify")
    return faults


def main(count=400, first=0):
    outcomes = Counter()
    for k in range(count):
        case = FAMILIES[k % 4], CHANGES[k % 5], first + k // 20
        faults = trial(*case)
        is_false = any(fault.startswith("false") for fault in faults)
        outcomes["false" if is_false else "true, but changed" if faults else "unchanged"] += 1
        if faults:
            print(case, *faults, sep="\n    ", flush=True)
    print(f"{count} trials:", dict(outcomes))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
