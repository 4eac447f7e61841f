"""The operations that a matrix was written with, kept so that it can be evaluated as written.

A recipe is a graph of steps that shares its common parts. It knows nothing of channels, so its
value is an independent check on a fractional form.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import expm

from ..matrices.rationals import Rational, assembled, identity
from ..support.arrays import Array


class Step:
    """One operation, with its plain `data`, on the results of earlier steps.

    It pickles as a flat array of plain data, which `as_step` turns back into a graph.
    """

    __slots__ = ("data", "operands", "operation")

    def __init__(self, operation: str, data: Any, *operands: Step) -> None:
        self.operation = operation
        self.data = data
        self.operands = operands

    def __reduce__(self) -> tuple[Any, ...]:
        steps = self._in_order()
        place = {step: i for i, step in enumerate(steps)}
        flat = [(s.operation, s.data, tuple(place[x] for x in s.operands)) for s in steps]
        return np.asarray, (np.fromiter(flat, object),)

    def _in_order(self) -> list[Step]:
        """Every step that this one needs, each once and after its operands."""
        order = []
        seen = {self}
        stack = [(self, iter(self.operands))]
        while stack:
            operand = next(stack[-1][1], None)
            if operand is None:
                order.append(stack.pop()[0])
            elif operand not in seen:
                seen.add(operand)
                stack.append((operand, iter(operand.operands)))
        return order

    def at(self, values: Mapping[str, float]) -> Array:
        """The result for these values, rounded once; the other parameters are nominal."""
        steps = self._in_order()
        uses = Counter(operand for step in steps for operand in step.operands)
        results: dict[Step, Rational] = {}
        for step in steps:
            if step.operation == "parameter":
                results[step] = Rational(np.full((1, 1), float(values.get(*step.data))))
                continue
            operands = (results[operand] for operand in step.operands)
            results[step] = _OPERATIONS[step.operation](step.data, *operands)
            for operand in step.operands:
                uses[operand] -= 1
                if not uses[operand]:
                    del results[operand]
        return results[self].mid.copy()


def as_step(stored: Step | Array) -> Step:
    """A recipe's last step, even if it was pickled."""
    if isinstance(stored, Step):
        return stored
    steps: list[Step] = []
    for operation, data, operands in stored:
        steps.append(Step(operation, data, *(steps[i] for i in operands)))
    return steps[-1]


def constant_step(matrix: Rational) -> Step:
    """It holds only the entries that are not zero."""
    places = np.flatnonzero(matrix.mid)
    ratios = None if matrix.ratios is None else matrix.ratios.flat[places]
    return Step("constant", (matrix.shape, places, matrix.mid.flat[places], ratios))


def loop_factor(M: Rational, into: Rational, out: Rational) -> Rational:
    """E in ``M + M E M``, which is M once ``into @ out`` of its output is added to its input."""
    return into @ (identity(out.shape[0]) - out @ M @ into).inverse() @ out


def _constant(data: tuple) -> Rational:
    """The matrix of a constant step, from the entries that it stores and their places."""
    shape, places, entries, fractions = data
    mid = np.zeros(shape)
    ratios = None
    mid.flat[places] = entries
    if fractions is not None:
        ratios = np.empty(shape, object)
        ratios.flat[places] = fractions
    return Rational(mid, ratios)


def _placed(data: tuple, *parts: Rational) -> Rational:
    shape, corners = data
    return assembled(shape, [(i, j, part) for (i, j), part in zip(corners, parts, strict=True)])


def _exponential(rows: int, M: Rational) -> Rational:
    with np.errstate(all="ignore"):
        held = expm(M.mid)[:rows]
    if not abs(held).max(initial=0) < 1e150:  # a product of two entries would overflow
        raise np.linalg.LinAlgError("the sampled matrix overflows")
    return Rational(held)


_OPERATIONS: dict[str, Callable[..., Rational]] = {
    "constant": _constant,
    "placed": _placed,
    "part": lambda chosen, M: M[np.ix_(*chosen)],
    "transpose": lambda _, M: M.T,
    "negative": lambda _, M: -M,
    "product": lambda _, a, b: a @ b,
    "inverse": lambda _, M: M.inverse(),
    "closed": lambda _, M, into, out: M + M @ loop_factor(M, into, out) @ M,
    "exponential": _exponential,
}
