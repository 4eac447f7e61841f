"""State-space systems whose matrices are rational in real parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from ..._numerics.forms.exponential import exponential
from ..._numerics.forms.fractional import Form, constant, placed, smallest
from ..._numerics.matrices.state_space import is_well_posed, split
from ..._numerics.support.arrays import Array, as_array, as_number
from ..._numerics.support.copies import copied
from ..._numerics.support.runtime import numerics
from ..._numerics.support.tables import Table, Tabular
from ..plants.realisation import realisation
from ..plants.signals import labels
from ..words import counted
from .expressions import (
    UMat,
    UReal,
    as_form,
    drawn,
    inverted,
    parameters_of,
    substituted,
    varying_entries,
)

_MOST_ENTRIES = 2000  # that are reduced one by one, in search of fewer channels


@copied("state_labels", "input_labels", "output_labels")
@dataclass(frozen=True, eq=False, repr=False)
class USS(Tabular):
    """An uncertain state-space system, as made by `uss`.

    ``+``, ``-``, ``*`` and `feedback` connect it to python-control's systems, to matrices and to
    other uncertain systems, with python-control's order of states.

    Attributes
    ----------
    state_labels, input_labels, output_labels : list of str
        The signals' names.
    dt : float, True or None
        As in python-control.
    """

    _form: Form  # [[A, B], [C, D]]
    state_labels: list[str]
    input_labels: list[str]
    output_labels: list[str]
    dt: Any = 0

    __array_ufunc__ = None  # so that NumPy leaves `matrix * system` to this class

    nstates = property(lambda self: len(self.state_labels))
    ninputs = property(lambda self: len(self.input_labels))
    noutputs = property(lambda self: len(self.output_labels))
    A = property(lambda self: self._matrix[: self.nstates, : self.nstates])
    B = property(lambda self: self._matrix[: self.nstates, self.nstates :])
    C = property(lambda self: self._matrix[self.nstates :, : self.nstates])
    D = property(lambda self: self._matrix[self.nstates :, self.nstates :])

    @property
    def _matrix(self) -> UMat:
        if self._form.remainders:
            raise ValueError(
                "the matrices of a sampled system are not rational in its parameters; "
                "use .nominal or .subs(), or change the system before it is sampled"
            )
        return UMat(self._form)

    @property
    def nominal(self) -> ct.StateSpace:
        """The system with every parameter nominal."""
        return self._certain(self._form.M)

    @property
    def parameters(self) -> dict[str, UReal]:
        """The parameters that it depends on, by name."""
        return parameters_of(self._form)

    def subs(self, /, **values: Any) -> ct.StateSpace:
        """The system for these values of the parameters; the others are nominal."""
        return self._certain(substituted(self._form, values))

    def draw(self, count: int, seed: int = 0) -> list[ct.StateSpace]:
        """Systems whose parameters are drawn uniformly from their ranges."""
        return [self.subs(**values) for values in drawn(self._form, count, seed)]

    def sample(self, dt: float) -> USS:
        """The system behind a zero-order hold. `subs` and every bound are for the exact one."""
        if self.dt:
            raise ValueError(f"the system is already discrete (dt={self.dt}); sample it only once")
        dt = as_number(dt, "dt", positive=True)
        n = self.nstates
        size = self._form.shape[1]
        steps = dt * np.eye(size, n) @ np.eye(n, len(self._form.M))
        exponent = constant(steps).times(self._form).reduced()
        with numerics():
            held = exponential(exponent, n)
        if held is None:
            raise ValueError(
                f"dt={dt:g} is too long for a bound on the sampled system; shorten it, narrow "
                "the ranges, or take the fastest modes out of the model"
            )
        held = held.as_exponential_of(exponent)
        outputs = self._form.part(slice(n, None), slice(None)).reduced()
        form = placed(self._form.shape, [(0, 0, held), (n, 0, outputs)])
        return replace(self, _form=form, dt=dt)

    def feedback(self, other: Any = 1, sign: int = -1) -> USS:
        """The loop ``u = r + sign * other(y)``, from r to y."""
        back = _operand(other, self.noutputs)
        if (back.ninputs, back.noutputs) != (self.noutputs, self.ninputs):
            raise ValueError(
                f"other has {counted(back.ninputs, 'inputs')} and "
                f"{counted(back.noutputs, 'outputs')}; "
                f"give it {self.noutputs} and {self.ninputs}, to fit the system"
            )
        # [y; other(y)] from u. Closing it as an inverse uses each channel only once.
        n = self.nstates + back.nstates
        m = self.ninputs
        p = self.noutputs
        both = _series(self, _parallel(_static(np.eye(p)), back, stacked=True))._form
        gain = as_array(sign, "sign") * np.eye(m)
        into = np.eye(n + m, m, -n)
        out = gain @ np.eye(m, n + p + m, n + p)
        direct = constant(gain).times(both.part(slice(n + p, None), slice(n, None)))
        trouble = "the algebraic loop is ill-posed"
        inverted(placed((m, m), [(0, 0, -direct), (0, 0, constant(np.eye(m)))]).reduced(), trouble)
        if not is_well_posed(np.eye(m), direct.M):
            raise ValueError(f"{trouble}; change it")
        form = both.closed(into, out).part(slice(n + p), slice(None))
        return _connected(form.reduced(), (self, back), self.input_labels, self.output_labels)

    def __mul__(self, other: Any) -> USS:
        return _series(_operand(other, self.ninputs), self)

    def __rmul__(self, other: Any) -> USS:
        return _series(self, _operand(other, self.noutputs))

    def __neg__(self) -> USS:
        return -1 * self

    def __add__(self, other: Any) -> USS:
        return _parallel(self, _operand(other, self.noutputs, self.ninputs))

    def __radd__(self, other: Any) -> USS:
        return _parallel(_operand(other, self.noutputs, self.ninputs), self)

    def __sub__(self, other: Any) -> USS:
        return self + -_operand(other, self.noutputs, self.ninputs)

    def __rsub__(self, other: Any) -> USS:
        return other + -self if isinstance(other, USS) else (-self).__radd__(other)

    def __getitem__(self, index: tuple[Any, Any]) -> USS:
        """The system between some outputs and inputs, by position."""
        outputs = np.arange(self.noutputs)[index[0]]
        inputs = np.arange(self.ninputs)[index[1]]
        x = np.arange(self.nstates)
        form = self._form.part(np.append(x, len(x) + outputs), np.append(x, len(x) + inputs))
        names = np.take(self.input_labels, inputs), np.take(self.output_labels, outputs)
        return _connected(form.reduced(), [self], *(np.ravel(part).tolist() for part in names))

    def _certain(self, M: Array) -> ct.StateSpace:
        names = {"inputs": self.input_labels, "outputs": self.output_labels}
        matrices = split(M, self.nstates)
        return ct.ss(
            *matrices, dt=self.dt, states=self.state_labels, remove_useless_states=False, **names
        )

    def _table(self) -> Table:
        owners = self._form.owners
        rows = [
            (p.name, *(f"{x:.6g}" for x in (p.nominal, p.low, p.high)), str(owners.count(p)))
            for p in self._form.parameters
        ]
        sizes = {"states": self.nstates, "inputs": self.ninputs, "outputs": self.noutputs}
        title = "USS: " + ", ".join(counted(size, noun) for noun, size in sizes.items())
        return Table(title, [("parameter", "nominal", "low", "high", "repeats"), *rows])


def uss(
    A: Any,
    B: Any,
    C: Any,
    D: Any,
    dt: Any = 0,
    *,
    states: Any = None,
    inputs: Any = None,
    outputs: Any = None,
) -> USS:
    """A state-space system whose matrices may hold `ureal` parameters.

    It goes wherever a plant does, and its parameters are then proved for as real and constant.

    Parameters
    ----------
    A, B, C, D : nested lists, array_like or UMat
        Of numbers and expressions. D may be a single 0.
    dt : float, True or None
        As in ``control.ss``.
    states, inputs, outputs : str or sequence of str, optional
        The signals' names.

    Returns
    -------
    USS

    Examples
    --------
    >>> k, m = rs.ureal("k", 2, percent=10), rs.ureal("m", 1, percent=20)
    >>> cart = rs.uss([[0, 1], [-k / m, -1]], [[0], [1 / m]], [[1, 0]], 0)
    >>> list(cart.parameters), cart.subs(m=0.8).B.tolist()
    (['k', 'm'], [[0.0], [1.25]])
    """
    a = as_form(A, "A")
    n = a.shape[0] if a.M.size else 0
    d = as_form(D, "D", "column" if n and as_form(B, "B", "column").shape[1] == 1 < n else "row")
    b = as_form(B, "B", "column" if n > 1 else "row")
    c = as_form(C, "C", "row" if n > 1 else "column")
    p, m = (c.shape[0], b.shape[1]) if n else d.shape
    if d.shape == (1, 1) and not (d.owners or d.M.any()):
        d = constant(np.zeros((p, m)))
    parts = [(0, 0, a), (0, n, b), (n, 0, c), (n, n, d)]
    for name, (_, _, form), shape in zip(
        "ABCD", parts, ((n, n), (n, m), (p, n), (p, m)), strict=True
    ):
        if form.shape != shape and (form.M.size or min(shape)):
            raise ValueError(f"{name} has shape {form.shape}; give it the shape {shape}")
    parts = [part for part in parts if part[2].M.size]
    form = _with_shared_denominators(placed((n + p, n + m), parts).reduced())
    given = {"states": states, "inputs": inputs, "outputs": outputs}
    names = {kind: value for kind, value in given.items() if value is not None}
    sys = ct.ss(*split(form.M, n), dt, remove_useless_states=False, **names)
    return with_names(form, sys)


def _with_shared_denominators(form: Form) -> Form:
    """Entry by entry, a denominator that A and B share can merge whichever way each was reduced."""
    is_least = not form.F.any() or len(form.owners) == len(form.parameters)
    if is_least or varying_entries(form).sum() > _MOST_ENTRIES:
        return form
    return smallest(form, as_form(np.asarray(UMat(form)), "A"))


def with_names(form: Form, sys: ct.StateSpace) -> USS:
    """An uncertain system with the names and the time base of its nominal one."""
    return USS(form, labels(sys, "state"), labels(sys, "input"), labels(sys, "output"), sys.dt)


def as_uss(sys: Any, name: str) -> USS:
    """Any system as an uncertain one."""
    if isinstance(sys, USS):
        return sys
    form = constant(realisation(sys, name))
    if isinstance(sys, ct.StateSpace):
        return with_names(form, sys)
    states = [f"x[{i}]" for i in range(len(form.M) - sys.noutputs)]
    return USS(form, states, labels(sys, "input"), labels(sys, "output"), sys.dt)


def _operand(other: Any, rows: int, columns: int | None = None) -> USS:
    """A system or a static gain. A number is a multiple of I in a product, and fills a sum."""
    if isinstance(other, USS | ct.InputOutputSystem):
        return as_uss(other, "other")
    form = as_form(other, "other")
    if form.shape == (1, 1) and columns is None:
        form = placed((rows, rows), [(i, i, form) for i in range(rows)])
    elif form.shape == (1, 1) and columns:
        form = form.part([0] * rows, [0] * columns)
    return _static(form)


def _static(gain: Array | Form) -> USS:
    form = gain if isinstance(gain, Form) else constant(gain)
    return USS(form, [], *_numbered(*form.shape), None)


def _numbered(outputs: int, inputs: int) -> tuple[list[str], list[str]]:
    return [f"u[{i}]" for i in range(inputs)], [f"y[{i}]" for i in range(outputs)]


def _series(first: USS, second: USS) -> USS:
    """``y = second(first(u))``, with the states ``[x1; x2]``."""
    if first.noutputs != second.ninputs:
        raise ValueError(
            f"a system with {counted(first.noutputs, 'outputs')} cannot drive one with "
            f"{counted(second.ninputs, 'inputs')}; check the order and the sizes of the factors"
        )
    # [x1; u; x2] -> [dx1; y1; x2], reordered to [dx1; x2; y1] -> [dx1; dx2; y2].
    a, b = first.nstates, second.nstates
    m, k = first.ninputs, first.noutputs
    start = _diagonal(first._form, constant(np.eye(b)))
    start = start.part(_interleaved(a, k, b), _interleaved(a, m, b))
    form = _diagonal(constant(np.eye(a)), second._form).times(start)
    return _connected(form.reduced(), (first, second), first.input_labels, second.output_labels)


def _parallel(first: USS, second: USS, *, stacked: bool = False) -> USS:
    """Both on the same input, with their outputs added, or one above the other."""
    sizes = [(part.noutputs, part.ninputs) for part in (first, second)]
    if sizes[0] != sizes[1] and not stacked:
        raise ValueError(f"systems of the shapes {sizes[0]} and {sizes[1]} cannot be added")
    a = first.nstates
    b = second.nstates
    p, m = sizes[0]
    rows = p + second.noutputs * stacked
    eye = np.eye(a + b + rows), np.eye(a + b + m)
    places = (first, np.r_[:a], 0), (second, np.r_[a : a + b], p * stacked)
    parts = []
    for part, x, top in places:
        outputs, inputs = a + b + top + np.arange(part.noutputs), a + b + np.arange(m)
        left = eye[0][:, np.append(x, outputs)]
        right = eye[1][np.append(x, inputs)]
        parts.append((0, 0, part._form.between(left, right)))
    form = placed((a + b + rows, a + b + m), parts).reduced()
    names = _numbered(rows, m) if stacked else (first.input_labels, first.output_labels)
    return _connected(form, (first, second), *names)


def _diagonal(a: Form, b: Form) -> Form:
    return placed(np.add(a.shape, b.shape), [(0, 0, a), (a.shape[0], a.shape[1], b)])


def _interleaved(a: int, middle: int, b: int) -> Array:
    """The order that takes ``[a; middle; b]`` to ``[a; b; middle]``."""
    return np.r_[:a, a + middle : a + middle + b, a : a + middle]


def _connected(form: Form, parts: Sequence[USS], inputs: list[str], outputs: list[str]) -> USS:
    """The system that joins these parts, with their states' names and their time base."""
    states = [name for part in parts for name in part.state_labels]
    if len(set(states)) < len(states):
        states = [f"x[{i}]" for i in range(len(states))]
    steps = [part.dt for part in parts]
    try:
        dt = ct.common_timebase(steps[0], steps[-1])
    except ValueError:
        raise ValueError(
            f"the systems have dt={steps[0]} and dt={steps[-1]}; give them the same time base"
        ) from None
    return USS(form, states, list(inputs), list(outputs), dt)
