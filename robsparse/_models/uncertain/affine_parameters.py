"""Blocks of uncertainty from a model's physical parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import control as ct
import numpy as np

from ..._numerics.matrices.scaling import EPS, balance
from ..._numerics.support.arrays import Array, as_count
from ..._numerics.support.errors import warn
from ..._numerics.support.tables import some
from ..plants.signals import find_signals, labels
from ..words import counted
from .affine_fit import Model
from .uncertainty import Uncertainty, with_inputs


def uncertain_parameters(
    build: Callable[..., ct.StateSpace],
    nominal: Mapping[str, Any],
    spread: Mapping[str, Any],
    *,
    ncon: int | None = None,
    controls: Any = None,
    constant: bool = False,
) -> tuple[ct.StateSpace, list[Uncertainty]]:
    """Turn ranges on named parameters into a nominal plant and blocks of uncertainty.

    A and the controls' columns of B must be affine in the uncertain parameters, and the other
    matrices must not depend on them. This is checked at points across the ranges.
    Noise, such as that of ``control.linearize``, is measured there and covered by one more block.
    A model that is written with `ureal` has none of these limits.

    Parameters
    ----------
    build : callable
        ``build(**nominal)`` returns the plant as a StateSpace.
    nominal : mapping
        The value of each parameter, by name.
    spread : mapping
        The half-width of each uncertain parameter's range, in the parameter's own units.
        Parameters that it leaves out are exact.
    ncon : int, optional
        How many of the last inputs are controls; by default all. Disturbances that enter with
        the controls keep the nominal B, so a parameter that changes it then draws a warning.
    controls : str, int or sequence of these, optional
        The controls by name or index, in place of `ncon`.
    constant : bool
        As in `Uncertainty`.

    Returns
    -------
    sys : StateSpace
        The nominal plant.
    unc : list of Uncertainty
        One block of least rank for each name in `spread`, in that order. Its Delta is the
        parameter's change, times an identity. If `build` is noisy, a last block named "noise"
        covers several times the largest misfit that was sampled.

    Examples
    --------
    >>> def cart(k, c):
    ...     return ct.ss([[0, 1], [-k, -c]], [[0], [1]], np.eye(2), 0)
    >>> sys, unc = rs.uncertain_parameters(cart, {"k": 2, "c": 1}, {"k": 0.5, "c": 0.1})
    >>> [(block.name, block.shape, block.rho) for block in unc]
    [('k', (1, 1), 0.5), ('c', (1, 1), 0.1)]
    """
    if not callable(build):
        raise TypeError("build cannot be called; pass a function from parameters to a StateSpace")
    for name, mapping in (("nominal", nominal), ("spread", spread)):
        if not isinstance(mapping, Mapping):
            raise TypeError(
                f"{name} is a {type(mapping).__name__}; pass a dict of names to numbers"
            )
    model = Model(build, nominal, spread)
    n = len(model.A)
    names = labels(model.sys, "input")
    u = _controls(model.sys, ncon, controls)
    d = [i for i in range(len(names)) if i not in u]
    covered = np.ix_(range(n), [*range(n), *(n + i for i in u)])
    B = model.centre[covered][:, n:]
    C = model.centre[n:, :n]

    def block(D: Array, E: Array, rho: float, name: str, repeated: bool) -> Uncertainty:
        EA, EB = (part if part.any() else None for part in (E[:, :n], E[:, n:]))
        made = Uncertainty(D, EA, EB, rho, name=name, repeated=repeated, constant=constant)
        return with_inputs(made, [names[i] for i in u])

    slopes = {name: model.slope(name, d) for name in spread}
    noise = model.noise(slopes)
    blocks = []
    for name, slope in slopes.items():
        step = model.steps[name]
        rho = model.spread[name]
        M, floor = slope.change[covered] / step, (slope.round_off + slope.noise)[covered] / step
        D, E = _balanced(*_least_rank(M, floor, is_covered=bool(slope.noise.any())), model.A, B, C)
        blocks.append(block(D, E, rho, name, repeated=True))
        if slope.noise.any():
            noise[covered] += rho * abs(M - D @ E)  # what the lower rank leaves out
    pushed = [b.name for b in blocks if b.EB is not None and b.rho]
    if pushed and not d:
        warn(
            f"B changes with {some(list(map(repr, pushed)))}, but every input is a control, so the "
            "bounds are for disturbances that enter through the nominal B, and a loop rebuilt "
            "with the changed B can exceed them; give the disturbances inputs of their own, and "
            "pass ncon or controls, or write the model with ureal and uss"
        )
    if noise[covered].any():
        blocks.append(block(*_cover(noise[covered]), "noise", repeated=False))
    noise[covered] = 0
    if noise.any():
        warn(
            f"build has noise of up to {noise.max():.1g} in C, D or the disturbances' columns of "
            "B, which no block can cover, so the bounds are for their nominal values; have build "
            "return those"
        )
    return model.sys, blocks


def _controls(sys: ct.StateSpace, ncon: Any, controls: Any) -> tuple[int, ...]:
    """The inputs that are controls: those listed, or the last `ncon`, or else all."""
    if controls is not None:
        if ncon is not None:
            raise ValueError("ncon and controls both say which inputs are controls; pass one")
        return find_signals(sys, "input", controls, "controls")
    inputs = sys.ninputs
    m = inputs if ncon is None else as_count(ncon, "ncon", positive=True)
    if m > inputs:
        raise ValueError(
            f"ncon is {m}, but the plant has {counted(inputs, 'inputs')}; pass at most that"
        )
    return tuple(range(inputs - m, inputs))


def _evened(M: Array) -> tuple[Array, Array, Array]:
    """``M = diag(rows) S diag(columns)``, with S's rows and columns each of size one or zero."""
    rows = np.ones(len(M))
    columns = np.ones(M.shape[1])
    S = M
    for _ in range(40):
        by_row, by_column = (np.sqrt(abs(S).max(axis=axis)) for axis in (1, 0))
        rows, columns = rows * (by_row + (by_row == 0)), columns * (by_column + (by_column == 0))
        S = M / np.outer(rows, columns)
    return rows, S, columns


def _cover(bound: Array) -> tuple[Array, Array, float]:
    """D, E and rho for which ``D Delta E`` reaches every matrix with entries within `bound`."""
    rows, S, columns = _evened(bound)
    D = np.diag(rows)[:, bound.any(axis=1)]
    E = np.diag(columns)[bound.any(axis=0)]
    return D / D.max(), E / E.max(), float(np.linalg.norm(S, 2) * D.max() * E.max())


def _least_rank(M: Array, noise: Array, *, is_covered: bool) -> tuple[Array, Array]:
    """``M = D E`` with as few columns in D as can be, judged with M's rows and columns evened.

    Unless what is left out `is_covered` by another block, each entry stays within its own noise.
    """
    rows, S, columns = _evened(M)
    U, values, V = np.linalg.svd(S, full_matrices=False)
    floor = np.linalg.norm(noise * (M != 0) / np.outer(rows, columns))
    rank = max(int((values > floor).sum()), 1)
    room = noise / np.outer(rows, columns) + 64 * EPS * values[0]
    while not is_covered and (abs(U[:, rank:] * values[rank:] @ V[rank:]) > room).any():
        rank += 1
    D, E = rows[:, None] * U[:, :rank] * values[:rank], V[:rank] * columns
    return D * M.any(axis=1, keepdims=True), E * M.any(axis=0)


def _balanced(D: Array, E: Array, A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """The same product, shared between D and E in a way that does not depend on units.

    A certificate covers every matrix Delta, so for a rank above one the sharing matters.
    """
    sizes = abs(A)
    rate = float(abs(np.linalg.eigvals(sizes)).max()) or 1.0
    x = balance(sizes / rate, B, C)
    reach = np.linalg.norm(B / x[:, None], axis=0)
    weights = np.concatenate([x, rate / np.where(reach > 0, reach, 1)])
    left = np.linalg.qr(D / x[:, None])[1]
    right = np.linalg.qr((E * weights).T)[1]
    U, values, V = np.linalg.svd(left @ right.T)
    root = np.sqrt(values)
    return D @ np.linalg.solve(left, U * root), np.linalg.solve(right, V.T * root).T @ E
