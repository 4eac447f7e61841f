"""Blocks of uncertainty from a model's physical parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import control as ct
import numpy as np

from .._numerics.arrays import Array, as_array, as_count, as_number
from .._numerics.scaling import EPS, balance
from .plant import as_matrices
from .uncertainty import Uncertainty


def uncertain_parameters(
    build: Callable[..., ct.StateSpace],
    nominal: Mapping[str, Any],
    spread: Mapping[str, Any],
    *,
    ncon: int | None = None,
) -> tuple[ct.StateSpace, list[Uncertainty]]:
    """Turn ranges on named parameters into a nominal plant and blocks of uncertainty.

    A and the controls' columns of B must be affine in the uncertain parameters, and the other
    matrices must not depend on them. This is checked at points across the ranges.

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
        the controls keep the nominal B.

    Returns
    -------
    sys : StateSpace
        The nominal plant.
    unc : list of Uncertainty
        One block of least rank for each name in `spread`, in that order. Its Delta is the
        parameter's change, times an identity.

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
    model = _Model(build, nominal, spread)
    n, inputs = len(model.A), model.centre.shape[1] - len(model.A)
    m = inputs if ncon is None else as_count(ncon, "ncon", positive=True)
    if m > inputs:
        raise ValueError(f"ncon is {m}, but the plant has {inputs} inputs; pass at most that")

    covered = np.r_[:n, n + inputs - m : n + inputs]
    slopes = {name: model.slope(name, inputs - m) for name in spread}
    model.require_additive(slopes)
    blocks = []
    for name, (slope, noise) in slopes.items():
        D, E = _least_rank(slope[:n, covered], noise[:n, covered])
        D, E = _balanced(D, E, model.A, model.centre[:n, covered[n:]], model.centre[n:, :n])
        EA, EB = (part if part.any() else None for part in (E[:, :n], E[:, n:]))
        blocks.append(Uncertainty(D, EA, EB, model.spread[name], name=name, repeated=True))
    return model.sys, blocks


class _Model:
    """``[A B; C D]`` as a function of the parameters' changes, counted in steps."""

    def __init__(
        self, build: Callable[..., Any], nominal: Mapping[str, Any], spread: Mapping[str, Any]
    ) -> None:
        self._build, self._nominal = build, dict(nominal)
        self.spread, self._steps = {}, {}
        for name in spread:
            if name not in nominal:
                raise ValueError(f"spread names {name!r}, which nominal lacks; add its value there")
            if (value := as_array(nominal[name], f"nominal[{name!r}]")).size != 1:
                raise ValueError(f"nominal[{name!r}] is an array; give each number its own name")
            self._nominal[name] = value.item()
            self.spread[name] = as_number(spread[name], f"spread[{name!r}]")
            self._steps[name] = self.spread[name] or 1e-3 * abs(value.item()) or 1.0
        try:
            self.sys = build(**self._nominal)
        except TypeError as error:
            raise TypeError(
                f"build(**nominal) failed ({error}); give nominal one value per argument of build"
            ) from error
        self.A, B, C, D = as_matrices(self.sys, "build(**nominal)")
        self.centre = np.block([[self.A, B], [C, D]])

    def _change(self, moves: Mapping[str, float]) -> Array:
        values = {name: self._nominal[name] + x * self._steps[name] for name, x in moves.items()}
        try:
            A, B, C, D = as_matrices(self._build(**self._nominal | values), "its plant")
            if A.shape != self.A.shape:
                raise ValueError("the number of states changes")
            return np.block([[A, B], [C, D]]) - self.centre
        except (ArithmeticError, ValueError) as error:
            raise ValueError(
                f"build fails at {', '.join(f'{k}={v:g}' for k, v in values.items())} ({error}); "
                "narrow the spread, or use a parameter that enters linearly, such as 1/m for m"
            ) from error

    def slope(self, name: str, disturbances: int) -> tuple[Array, Array]:
        """The change for a unit of one parameter, and its round-off."""
        n, points = len(self.A), (1.0, -1.0, 0.618, -0.377, 0.141)
        changes = [self._change({name: x}) for x in points]
        size = np.max(np.abs(changes), axis=0)
        noise = 64 * EPS * (abs(self.centre) + size)
        moved = size > noise
        for matrix, entries, mend in (
            ("C", moved[n:, :n], "choose states in which the outputs do not depend on it"),
            ("D", moved[n:, n:], "keep that feedthrough at its nominal value"),
            (
                "the disturbances' columns of B",
                moved[:n, n : n + disturbances],
                "keep those at their nominal value, or choose states such as momenta",
            ),
        ):
            if entries.any():
                raise ValueError(
                    f"parameter {name!r} changes {matrix}, but the theory covers only A and the "
                    f"controls' columns of B; {mend}"
                )
        if not moved.any():
            raise ValueError(f"parameter {name!r} changes nothing; take it out of spread")
        slope = np.where(moved, (changes[0] - changes[1]) / 2, 0)
        for x, change in zip(points, changes, strict=True):
            if (abs(change - x * slope) > noise + 1e-9 * size).any():
                raise ValueError(
                    f"the plant is not affine in parameter {name!r}; make the term that enters "
                    f"linearly the parameter, such as 1/{name} or {name}**2 in place of {name}"
                )
        return slope / self._steps[name], noise / self._steps[name]

    def require_additive(self, slopes: Mapping[str, tuple[Array, Array]]) -> None:
        """Refuse products of parameters, which one parameter at a time cannot show."""
        names, rng = [name for name in slopes if self.spread[name]], np.random.default_rng(0)

        def is_additive(group: tuple[str, ...]) -> bool:
            moves = {name: rng.choice([-1, 1]) * rng.uniform(0.7, 1) for name in group}
            error, allowed = self._change(moves), np.zeros(self.centre.shape)
            for name, x in moves.items():
                slope, noise = (part * self._steps[name] for part in slopes[name])
                error, allowed = error - x * slope, allowed + noise + 1e-9 * abs(slope)
            return bool((abs(error) <= allowed).all())

        if len(names) > 1 and not all(is_additive(tuple(names)) for _ in range(4)):
            pairs = (pair for pair in combinations(names, 2) if not is_additive(pair))
            guilty = next(pairs, names)
            raise ValueError(
                f"the plant is not affine in parameters {' and '.join(map(repr, guilty))} "
                f"together; make their product, {'*'.join(guilty)}, a parameter of its own"
            )


def _least_rank(M: Array, noise: Array) -> tuple[Array, Array]:
    """``M = D E`` with as few columns in D as can be, judged with M's rows and columns evened."""
    rows, columns, S = np.ones(len(M)), np.ones(M.shape[1]), M
    for _ in range(40):
        by_row, by_column = (np.sqrt(abs(S).max(axis=axis)) for axis in (1, 0))
        rows, columns = rows * (by_row + (by_row == 0)), columns * (by_column + (by_column == 0))
        S = M / np.outer(rows, columns)
    U, values, V = np.linalg.svd(S, full_matrices=False)
    floor = np.linalg.norm(noise * (M != 0) / np.outer(rows, columns))
    rank = max(int((values > floor).sum()), 1)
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
    left, right = np.linalg.qr(D / x[:, None])[1], np.linalg.qr((E * weights).T)[1]
    U, values, V = np.linalg.svd(left @ right.T)
    root = np.sqrt(values)
    return D @ np.linalg.solve(left, U * root), np.linalg.solve(right, V.T * root).T @ E
