"""Time and peak memory of sparsify on large plants. Takes about five minutes."""

from measure import isolated, timed, unit
from plants import grid118, middle_spring, springs, swing

import robsparse as rs


def run(kind: str, N: int) -> str:
    if kind == "case118":
        net, unc = grid118()
        problem, plant, options = swing(net), rs.swing_model(net), {"nnz": 2 * N}
    else:
        problem, unc = springs(N), middle_spring(N, 0.2) if kind == "robust springs" else None
        plant, options = problem.plant(), {"nnz": 2 * N - 2, "lambda1": None if unc else 0}
    design, seconds = timed(rs.sparsify, plant, problem.gain(), unc, **options)
    return (
        f"{kind:<15}{plant.nstates:>4} states, nnz {design.nnz:>3}: {seconds:6.1f} s = "
        f"{seconds / unit(problem):4.0f} units, bounds {design.r2_bound:.2%} and "
        f"{design.rinf_bound:.2%}"
    )


if __name__ == "__main__":
    cases = [("springs", N) for N in (50, 100, 250)] + [("robust springs", 50), ("case118", 54)]
    for case in cases:
        line, memory = isolated(run, *case)
        print(f"{line}, {memory:.2f} GB", flush=True)
