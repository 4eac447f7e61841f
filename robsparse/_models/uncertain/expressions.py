"""Uncertain real parameters, and the numbers and matrices that are written with them."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._numerics.forms import fractional
from ..._numerics.forms.fractional import Form, Parameter, constant, placed, smallest
from ..._numerics.matrices.state_space import reached
from ..._numerics.support.arrays import Array, as_array, as_count
from ..._numerics.support.tables import some

MOST_REPEATS = 128  # of one parameter in one number, and so the highest power
_BATCH = 128  # channels that are laid out together before they are reduced


class _Algebra:
    """What uncertain numbers and matrices share. `*` and `/` act entry by entry, as in NumPy."""

    _form: Form

    @property
    def parameters(self) -> dict[str, UReal]:
        """The parameters that it depends on, by name."""
        return parameters_of(self._form)

    def __add__(self, other: Any) -> Any:
        return _binary(_sum, self, other)

    __radd__ = __add__

    def __neg__(self) -> Any:
        return UMat(-self._form) if isinstance(self, UMat) else UExpression(-self._form)

    def __pos__(self) -> Any:
        return self

    def __sub__(self, other: Any) -> Any:
        return _binary(_difference, self, other)

    def __rsub__(self, other: Any) -> Any:
        return _binary(_difference, other, self)

    def __mul__(self, other: Any) -> Any:
        return _binary(_times, self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return _binary(_over, self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _binary(_over, other, self)

    def __matmul__(self, other: Any) -> Any:
        return _binary(_matrix_product, self, other, vector="column")

    def __rmatmul__(self, other: Any) -> Any:
        return _binary(_matrix_product, other, self)

    def __pow__(self, power: Any) -> Any:
        if isinstance(power, _Algebra):
            raise power._not_rational("a power with an uncertain exponent")
        exponent = as_array(power, "the exponent")
        if exponent.size != 1 or exponent.item() % 1:
            raise ValueError(str(self._not_rational(f"the power {power}")))
        count = int(abs(exponent.item()))
        if count > MOST_REPEATS:
            raise ValueError(
                f"the power {power} of {_names(self._form)} is past the limit of {MOST_REPEATS}; "
                "make that term a ureal of its own"
            )
        base = self if exponent.item() >= 0 else 1 / self
        if count < 2:
            return base if count else 0 * self + 1
        half = base ** (count // 2)
        return half * half * base if count % 2 else half * half

    def __rpow__(self, _: Any) -> Any:
        raise self._not_rational("a power with an uncertain exponent")

    def __abs__(self) -> Any:
        raise self._not_rational("abs")

    def __float__(self) -> float:
        raise TypeError(
            f"an expression in {_names(self._form)} is not a number: only + - * / and whole "
            "powers apply to it, and an array that holds it needs dtype=object; for a plain "
            "number, take its .nominal"
        )

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.__name__ not in _UFUNCS:
            raise self._not_rational(ufunc.__name__)
        result = _UFUNCS[ufunc.__name__](*inputs)
        for target in options.get("out", ()):
            if target.dtype != object:
                raise TypeError(f"an array that holds {_names(self._form)} needs dtype=object")
            target[...] = np.asarray(result).reshape(target.shape)
            return target
        return result

    def __getattr__(self, name: str) -> Any:
        # NumPy looks for a method of the function's name on the items of an object array.
        if name in ("sin", "cos", "tan", "sqrt", "exp", "log", "tanh", "arctan"):
            return lambda: getattr(np, name)(self)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _not_rational(self, what: str) -> TypeError:
        return TypeError(
            f"{what} of {_names(self._form)} is not rational, and only + - * / and whole powers "
            "are exact; make that term a ureal of its own"
        )


@dataclass(frozen=True, eq=False, repr=False)
class UExpression(_Algebra):
    """A number that is rational in `ureal` parameters."""

    _form: Form

    @property
    def nominal(self) -> float:
        """Its value with every parameter nominal."""
        return float(self._form.M.item())

    def subs(self, /, **values: Any) -> float:
        """Its value for these parameters; the others are nominal."""
        return float(substituted(self._form, values).item())

    def __repr__(self) -> str:
        return f"<UExpression in {_names(self._form)}, nominally {self.nominal:.6g}>"


@dataclass(frozen=True, eq=False, repr=False)
class UReal(UExpression):
    """A real, constant parameter, as made by `ureal`."""

    @property
    def name(self) -> str:
        return self._form.owners[0].name

    @property
    def range(self) -> tuple[float, float]:
        """Its least and its greatest value."""
        (parameter,) = self._form.parameters
        return parameter.low, parameter.high

    def __repr__(self) -> str:
        return (
            f"ureal({self.name!r}, {self.nominal:g}, range=({self.range[0]:g}, {self.range[1]:g}))"
        )


@dataclass(frozen=True, eq=False, repr=False)
class UMat(_Algebra):
    """A matrix that is rational in `ureal` parameters, as made by `umat`."""

    _form: Form

    @property
    def shape(self) -> tuple[int, ...]:
        return self._form.shape

    @property
    def nominal(self) -> Array:
        """Its value with every parameter nominal."""
        return self._form.M.copy()

    @property
    def T(self) -> UMat:
        return UMat(self._form.T)

    def inv(self) -> UMat:
        """The inverse, which must exist over all the ranges."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"a matrix of shape {self.shape} has no inverse; invert a square one")
        return UMat(inverted(self._form, "the matrix is singular"))

    def subs(self, /, **values: Any) -> Array:
        """Its value for these parameters; the others are nominal."""
        return substituted(self._form, values)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        chosen = [np.arange(n)[i] for n, i in zip(self.shape, (rows, columns), strict=True)]
        form = self._form.part(*map(np.ravel, chosen)).reduced()
        return UMat(form) if any(map(np.ndim, chosen)) else UExpression(form)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if dtype not in (None, object):
            float(self)
        items = self.nominal.astype(object)
        for i, j in np.argwhere(varying_entries(self._form)):
            item = self[i, j]
            if item._form.owners or not item._form.is_exact:
                items[i, j] = item
        return items

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        """NumPy's stacking and the like, through arrays of expressions."""
        if function is np.linalg.inv:
            return self.inv()
        result = function(*_as_objects(args), **options)
        return umat(result) if isinstance(result, np.ndarray) and result.ndim == 2 else result

    def __repr__(self) -> str:
        size = "{} x {}".format(*self.shape)
        return f"<UMat {size} in {_names(self._form)}, nominally\n{self._form.M}>"


def ureal(
    name: str, nominal: Any, *, percent: Any = None, plusminus: Any = None, range: Any = None
) -> UReal:
    """A real parameter that is constant, but known only to lie in a range.

    Write a model with it as with a number: ``+ - * /`` and whole powers stay exact.

    Parameters
    ----------
    name : str
        By which results and `subs` refer to it.
    nominal : float
        Its value in the nominal model.
    percent, plusminus : float or (float, float), optional
        How far it may lie to either side, or below and above: in per cent, or in its own units.
    range : (float, float), optional
        Its least and its greatest value. Give exactly one of the three.

    Returns
    -------
    UReal

    Examples
    --------
    >>> k, m = rs.ureal("k", 2, percent=10), rs.ureal("m", 1, range=(0.5, 4))
    >>> k.range, (k / m).subs(m=4)
    ((1.8, 2.2), 0.5)
    """
    if not isinstance(name, str) or not name:
        raise TypeError(f"name is {name!r}; pass a word first, as in ureal('k', 1, percent=10)")
    value = _one_number(nominal, f"nominal of {name!r}")
    ways = {"percent": percent, "plusminus": plusminus, "range": range}
    given = [way for way, sides in ways.items() if sides is not None]
    if len(given) != 1:
        raise ValueError(f"{name!r} needs exactly one of percent, plusminus and range; give one")
    way = given[0]
    sides = as_array(ways[way], f"{way} of {name!r}").ravel()
    if way == "range":
        if sides.size != 2 or not sides[0] <= value <= sides[1]:
            raise ValueError(f"range of {name!r} must hold its nominal value; pass (low, high)")
    elif sides.size not in (1, 2) or sides[-1] < 0:
        raise ValueError(f"{way} of {name!r} must be a number of zero or more, or a pair")
    elif way == "percent" and value == 0:
        raise ValueError(f"percent of {name!r} is of a nominal value of 0; pass plusminus or range")
    else:
        sides = value + abs(sides) * [-1, 1] * (abs(value) / 100 if way == "percent" else 1)
    return UReal(fractional.variable(Parameter(name, value, *map(float, sides))))


def umat(rows: Any) -> UMat:
    """A matrix of numbers and expressions in `ureal` parameters.

    It has ``+ - @``, the entrywise ``* /``, ``.T``, ``.inv()``, slices and NumPy's stacking.

    Parameters
    ----------
    rows : nested lists, array_like or UMat
        The entries, row by row. Items may be matrices, as in ``numpy.block``.

    Returns
    -------
    UMat

    Examples
    --------
    >>> m = rs.ureal("m", 2, percent=50)
    >>> rs.umat([[m, 0], [0, 4]]).inv().subs(m=1).tolist()
    [[1.0, 0.0], [0.0, 0.25]]
    """
    return UMat(as_form(rows, "rows"))


def as_form(value: Any, name: str, vector: str = "row") -> Form:
    """Any number or matrix, certain or not."""
    if isinstance(value, _Algebra):
        return value._form
    if not is_uncertain(value):
        try:
            array = as_array(value, name)
        except TypeError:
            if not isinstance(value, list | tuple):
                raise
        else:
            if array.ndim <= 2:
                return constant(
                    array.reshape(-1, 1) if _is_column(array, vector) else np.atleast_2d(array)
                )
    rows = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(rows, _Algebra):
        return rows._form
    if not any(isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1 for row in rows):
        rows = [[item] for item in rows] if vector == "column" else [rows]
    parts, shape = _tiled(rows, name)
    # A number's form may be transposed. Denominators then merge along columns instead of rows.
    turned = [(i, j, form.T if form.shape == (1, 1) else form) for i, j, form in parts]
    if not any(form.F.any() for _, _, form in parts):
        return _gathered(shape, parts)
    return smallest(_gathered(shape, parts), _gathered(shape, turned))


def _gathered(shape: tuple[int, int], parts: list[tuple[int, int, Form]]) -> Form:
    """The reduced sum of placed parts. Many are reduced by halves, so that F stays small."""
    if len(parts) > 2 and sum(len(form.owners) for _, _, form in parts) > _BATCH:
        halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        parts = []
        for half in halves:
            top, left = min(i for i, _, _ in half), min(j for _, j, _ in half)
            moved = [(i - top, j - left, form) for i, j, form in half]
            rows = max(i + form.shape[0] for i, _, form in moved)
            columns = max(j + form.shape[1] for _, j, form in moved)
            parts.append((top, left, _gathered((rows, columns), moved)))
    return placed(shape, parts).reduced()


def varying_entries(form: Form) -> Array:
    """The entries that a chain of channels leads to, and those that are no float."""
    M, L, R, F = form.blocks
    links = F.pattern
    fed = np.array([reached(links, column) for column in R.pattern.T]).reshape(R.shape[::-1])
    return (1.0 * L.pattern @ fed.T > 0) | (M.rad > 0)


def _is_column(array: Array, vector: str) -> bool:
    return array.ndim == 1 and vector == "column"


def _tiled(rows: Any, name: str) -> tuple[list[tuple[int, int, Form]], tuple[int, int]]:
    """Each item with the place of its corner, and the whole matrix's shape."""
    parts = []
    top = 0
    widths = set()
    for row in rows:
        listed = isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1
        forms = [as_form(item, name) for item in (row if listed else [row])]
        left = 0
        for form in forms:
            parts.append((top, left, form))
            left += form.shape[1]
        widths.add(left)
        heights = {form.shape[0] for form in forms}
        if len(heights) != 1 or len(widths) > 1:
            raise ValueError(f"{name} is ragged; give its rows one length, and blocks that fit")
        top += heights.pop()
    return parts, (top, widths.pop())


def is_uncertain(value: Any) -> bool:
    """Whether a value, or anything nested in it, is an expression."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(is_uncertain, value.flat))
    if isinstance(value, list | tuple):
        return any(map(is_uncertain, value))
    return isinstance(value, _Algebra)


def parameters_of(form: Form) -> dict[str, UReal]:
    return {p.name: UReal(fractional.variable(p)) for p in form.parameters}


def substituted(form: Form, values: Mapping[str, Any]) -> Array:
    """The matrix at these values, which may lie outside the ranges."""
    unknown = sorted(set(values) - {p.name for p in form.parameters})
    if unknown:
        raise ValueError(f"subs got {unknown[0]!r}, which is not here; pass any of {_names(form)}")
    try:
        return form.at({name: _one_number(value, name) for name, value in values.items()})
    except np.linalg.LinAlgError:
        trouble = "a denominator vanishes"
        if form.remainders:
            trouble += ", or the samples overflow,"
        raise ValueError(f"{trouble} at {in_words(values)}; pass others") from None


def drawn(form: Form, count: Any, seed: Any) -> Iterator[dict[str, float]]:
    """Values that are uniform over the ranges."""
    rng = np.random.default_rng(as_count(seed, "seed"))
    for _ in range(as_count(count, "count")):
        yield {p.name: rng.uniform(p.low, p.high) for p in form.parameters}


def inverted(form: Form, trouble: str) -> Form:
    """The inverse; an error that names the parameters if it fails somewhere in the ranges."""
    try:
        inverse = form.inverse()
        where = fractional.singular_point(inverse)
    except np.linalg.LinAlgError:
        where = {p.name: p.nominal for p in form.parameters}
    if where is not None:
        place = f" at or near {in_words(where)}; narrow the ranges" if where else "; change it"
        raise ValueError(trouble + place)
    return inverse


def in_words(values: Mapping[str, Any]) -> str:
    return some([f"{name}={float(value):.4g}" for name, value in values.items()])


def _one_number(value: Any, name: str) -> float:
    array = as_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} has shape {array.shape}; pass a single number")
    return float(array.item())


def _names(form: Form) -> str:
    return some([repr(p.name) for p in form.parameters]) or "no parameter"


def _as_objects(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_as_objects, value))
    return np.asarray(value) if isinstance(value, UMat) else value


def _binary(operation: Callable[[Form, Form], Form], a: Any, b: Any, vector: str = "row") -> Any:
    """An operator's result, as a number, a vector or a matrix, as the operands were."""
    known = _Algebra | int | float | complex | np.generic | np.ndarray | list | tuple
    if not all(isinstance(item, known) or sparse.issparse(item) for item in (a, b)):
        return NotImplemented
    form = operation(as_form(a, "an operand"), as_form(b, "an operand", vector))
    if any(isinstance(item, UMat) for item in (a, b)):
        return UMat(form)
    dimensions = max(0 if isinstance(item, _Algebra) else np.ndim(item) for item in (a, b))
    if dimensions == 1:  # a vector stays one, so that numpy.diag and the like take it as usual
        return np.asarray(UMat(form)).ravel()
    return UMat(form) if dimensions else UExpression(form)


def _broadcast(a: Form, b: Form) -> tuple[Form, Form]:
    """Both forms in one shape, by NumPy's rules."""
    if a.shape == b.shape:
        return a, b
    try:
        rows, columns = np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise ValueError(f"the shapes {a.shape} and {b.shape} do not fit; match them") from None
    a, b = (f.part(np.arange(rows) % f.shape[0], np.arange(columns) % f.shape[1]) for f in (a, b))
    return a, b


def _sum(a: Form, b: Form) -> Form:
    a, b = _broadcast(a, b)
    return placed(a.shape, [(0, 0, a), (0, 0, b)]).reduced()


def _difference(a: Form, b: Form) -> Form:
    return _sum(a, -b)


def _matrix_product(a: Form, b: Form) -> Form:
    if a.shape[1] != b.shape[0]:
        raise ValueError(f"the shapes {a.shape} and {b.shape} do not fit for @; match them")
    return a.times(b).reduced()


def _times(a: Form, b: Form) -> Form:
    """The product entry by entry."""
    # One order for all products of numbers, denominators first, lets equal factors merge later.
    a, b = sorted((a, b), key=lambda f: (f.M.size, not f.F.diagonal().any(), _names(f)))
    if b.M.size == 1:
        return _within_limit(a.times(b).reduced())
    if a.M.size == 1:
        return _multiple(a, b)
    return _entrywise(_times, *_broadcast(a, b))


def _multiple(number: Form, matrix: Form) -> Form:
    """The number stands once for each row, or each column, that is not zero."""
    M, L, R, _ = (block.pattern for block in matrix.blocks)
    rows = np.hstack([M, L]).any(axis=1)
    columns = np.vstack([M, R]).any(axis=0)
    left, right = (
        placed((n, n), [(i, i, number) for i in np.flatnonzero(used).tolist()])
        for n, used in zip(matrix.shape, (rows, columns), strict=True)
    )
    return smallest(left.times(matrix), matrix.times(right))


def _within_limit(number: Form) -> Form:
    for name, repeats in Counter(owner.name for owner in number.owners).most_common(1):
        if repeats > MOST_REPEATS:
            raise ValueError(
                f"a product holds {name!r} {repeats} times, and the limit is {MOST_REPEATS}; "
                "lower its degree, or make a part of it a ureal of its own"
            )
    return number


def _over(a: Form, b: Form) -> Form:
    if b.M.size == 1:
        return _times(a, inverted(b, "a denominator vanishes"))
    return _entrywise(_over, *_broadcast(a, b))


def _entrywise(operation: Callable[[Form, Form], Form], a: Form, b: Form) -> Form:
    def entry(i: int, j: int) -> UExpression:
        return UExpression(operation(*(form.part([i], [j]).reduced() for form in (a, b))))

    return as_form([[entry(i, j) for j in range(a.shape[1])] for i in range(a.shape[0])], "")


_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: _binary(_sum, a, b),
    "subtract": lambda a, b: _binary(_difference, a, b),
    "multiply": lambda a, b: _binary(_times, a, b),
    "divide": lambda a, b: _binary(_over, a, b),
    "matmul": lambda a, b: _binary(_matrix_product, a, b, vector="column"),
    "power": lambda a, b: a**b if isinstance(a, _Algebra) else b.__rpow__(a),
    "negative": operator.neg,
    "positive": operator.pos,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
}
