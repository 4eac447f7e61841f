"""A weight or a target, joined to the form ``[[A, B], [C, D]]`` of a goal's plant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics.forms.fractional import Form, constant, placed
from ..._numerics.matrices.rationals import assembled
from ..uncertain.uncertain_system import USS
from .weights import exact_filter


class Filtered(NamedTuple):
    """A form whose first inputs are g and whose first outputs are e. A new filter's states lead."""

    form: Form
    states: int

    def less(self, filter: USS) -> Filtered:
        """With the output ``e - filter g``."""
        k, n = filter.nstates, self.states
        A, B, C, D = _blocks(filter)
        parts = [(0, 0, A), (0, k + n, B), (k, k, self.form), (k + n, 0, -C), (k + n, k + n, -D)]
        return Filtered(placed(np.add(self.form.shape, k), parts), k + n)

    def through(self, filter: USS) -> Filtered:
        """With the output ``filter e``."""
        k, n = filter.nstates, self.states
        others = self.form.shape[0] - n - filter.ninputs
        A, B, C, D = _blocks(filter)
        # With xw for the filter's state, [xw; x; inputs] -> [xw; dx; e; others] -> [dxw; dx; ...].
        first = placed(np.add(self.form.shape, k), [(0, 0, _identity(k)), (k, k, self.form)])
        after_e = k + n + filter.noutputs
        parts = [(0, 0, A), (0, k + n, B), (k, k, _identity(n)), (k + n, 0, C), (k + n, k + n, D)]
        parts.append((after_e, k + n + filter.ninputs, _identity(others)))
        second = placed((after_e + others, first.shape[0]), parts)
        return Filtered(second.times(first), k + n)


def _identity(size: int) -> Form:
    return constant(np.eye(size))


def _blocks(filter: USS) -> list[Form]:
    """A, B, C and D."""
    halves = slice(filter.nstates), slice(filter.nstates, None)
    return [filter._form.part(rows, columns) for rows in halves for columns in halves]


def repeated(filter: USS, count: int) -> USS:
    """A scalar filter on each of this many signals; any other filter as it is."""
    if (filter.noutputs, filter.ninputs) != (1, 1):
        return filter
    k = filter.nstates
    A, B, C, D = (part.blocks.M for part in _blocks(filter))
    parts = []
    for i in range(count):
        x, port = i * k, count * k + i
        parts += [(x, x, A), (x, port, B), (port, x, C), (port, port, D)]
    size = count * (k + 1)
    return exact_filter(assembled((size, size), parts), count * k, filter.dt)
