"""Results as short tables, in text and in HTML."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from html import escape

import numpy as np

_ALL_DIGITS = 17  # that a double needs


@dataclass(frozen=True)
class Table:
    """A title, rows of which the first is the header, and notes."""

    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in self.rows
        ]
        return "\n".join([self.title, *(f"  {line}" for line in (*lines, *self.notes))])

    def html(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th"] + ["td"] * len(self.rows), self.rows, strict=False)
        )
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<div><p><b>{escape(self.title)}</b></p><table>{rows}</table>{notes}</div>"


class Tabular:
    """Prints as its `_table`. Dataclasses that inherit this set ``repr=False``."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def rounded_text(value: float, digits: int, up: bool | None = None) -> str:
    """A number to `digits` significant digits.

    With `up` True the text reads back as no less than `value`, as an upper bound must; with
    False as no more, as a margin must. By default it is the nearest.
    """
    if up is None or not np.isfinite(value):
        return f"{value:.{digits}g}"
    return f"{float(_directed(digits, up).plus(_decimal(value))):.{digits}g}"


def percent(fraction: float, up: bool | None = None) -> str:
    """A fraction in per cent; `up` is as in `rounded_text`."""
    if not np.isfinite(fraction):
        return "inf"
    exact = _directed(_ALL_DIGITS, up).scaleb(_decimal(fraction), 2)
    if not 1e-4 <= fraction < 1e4:
        return f"{float(_directed(2, up).plus(exact)):.2g} %"
    return f"{_directed(_ALL_DIGITS, up).quantize(exact, Decimal('0.01'))} %"


def _decimal(value: float) -> Decimal:
    """The shortest decimal that reads back as `value`, so that 0.1 does not round up to 0.11."""
    return Decimal(repr(float(value)))


def _directed(digits: int, up: bool | None) -> Context:
    if up is None:
        return Context(digits, ROUND_HALF_EVEN)
    return Context(digits, ROUND_CEILING if up else ROUND_FLOOR)


def some(items: Sequence[str], limit: int = 6) -> str:
    """A list in words, cut short if it is long."""
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more
