"""A MATPOWER case's tables from spreadsheets. Columns are found by name, never by position."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._numerics.support.arrays import Array
from .matlab_text import decoded

Rows = Sequence[Sequence[Any]]

# The leading columns of each table, under MATPOWER's constants and its files' own headings.
# A star marks those without which a case cannot be read.
_COLUMNS = {
    "bus": "*BUS_I *BUS_TYPE/TYPE *PD *QD *GS *BS BUS_AREA/AREA *VM *VA",
    "gen": "*GEN_BUS/BUS *PG *QG QMAX QMIN *VG MBASE *GEN_STATUS/STATUS *PMAX *PMIN",
    "branch": "*F_BUS *T_BUS *BR_R/R *BR_X/X *BR_B/B RATE_A RATE_B RATE_C *TAP/RATIO "
    "*SHIFT/ANGLE *BR_STATUS/STATUS",
    "dcline": "*F_BUS *T_BUS *BR_STATUS/STATUS",
}
SHEETS = ("info", "basemva", *_COLUMNS)
_DELIMITERS = ",;\t|"
_HEADING = re.compile(r"(?i)\b(bus.?i|pg|f.?bus|base.?mva)\b")
# The first cell of a row that holds no data: a comment, but not an error such as #REF!, or a sum.
_ASIDE = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A)|(?i:totals?|sum)\b")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # 1,234: a fraction, or over a thousand


def csv_rows(raw: bytes, name: str) -> Rows:
    """The cells of a CSV file, whichever delimiter parts the line with its headings."""
    text = decoded(raw, blanks=False)
    headings = [line for line in text.split("\n") if _HEADING.search(line)]
    delimiter = max(_DELIMITERS, key=lambda mark: max((x.count(mark) for x in headings), default=0))
    if not any(delimiter in line for line in headings):
        delimiter = " " if any(" " in line.strip() for line in headings) else ";"
    try:
        return list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"case's {name} cannot be read ({error}); save it again as CSV") from None


def sheet_tables(sheets: Mapping[str, Rows], source: str) -> dict[str, Any]:
    """The case in these sheets, whose names are in lower case."""
    missing = [key for key in ("bus", "gen", "branch") if key not in sheets]
    if missing:
        raise ValueError(
            f"case {source} has no table named {missing[0]}; it needs bus, gen, branch and info, "
            "as CaseFrames saves them. For ANDES's workbooks use from_andes"
        )
    try:
        tables = {key: _table(key, sheets[key]) for key in _COLUMNS if key in sheets}
        return tables | {"baseMVA": _base(sheets)}
    except ValueError as error:
        raise ValueError(f"case {source}: {error}") from None


def in_matpowers_order(key: str, frame: Any) -> Any:
    """A pandas table with named columns as a matrix; any other table as it is."""
    if key not in _COLUMNS or not hasattr(frame, "columns"):
        return frame
    places = _places(key, frame.columns)
    if _lacking(key, places):
        return frame
    blank = np.full(len(frame), np.nan)
    return np.transpose([blank if k is None else frame.iloc[:, k].to_numpy() for k in places])


def _word(cell: Any) -> str:
    """A heading without its case, its punctuation, or a unit in brackets."""
    return re.sub(r"[(\[].*|[^A-Z0-9]", "", str(cell).upper())


def _places(key: str, header: Sequence[Any]) -> list[int | None]:
    """Where each of the table's columns is in a row of headings."""
    words = [_word(cell) for cell in header]
    places: list[int | None] = []
    for column in _COLUMNS[key].split():
        names = [name for name in map(_word, column.split("/")) if name in words]
        if names and words.count(names[0]) > 1:
            raise ValueError(f"table {key} has two columns named {names[0]}; remove one")
        places.append(words.index(names[0]) if names else None)
    return places


def _lacking(key: str, places: list[int | None]) -> list[str]:
    pairs = zip(_COLUMNS[key].split(), places, strict=True)
    return [name[1:].split("/")[0] for name, place in pairs if name[0] == "*" and place is None]


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip().replace("\N{MINUS SIGN}", "-")


def _table(key: str, rows: Rows) -> Array:
    lacking = _lacking(key, _places(key, []))
    for top, header in enumerate(rows):
        places = _places(key, header)
        lacking = min(lacking, _lacking(key, places), key=len)
        if not lacking:
            return _numbers(key, rows, top, places)
    raise ValueError(
        f"table {key} has no column named {lacking[0]}; head its columns with MATPOWER's names"
    )


def _numbers(key: str, rows: Rows, top: int, places: list[int | None]) -> Array:
    """The rows below the headings in row `top`. Columns that a case does not need are NaN."""
    header = [_text(cell) for cell in rows[top]]
    width = max(k for k, cell in enumerate(header) if cell) + 1
    needed = [name[0] == "*" for name in _COLUMNS[key].split()]
    chosen = [k for k, is_needed in zip(places, needed, strict=True) if is_needed and k is not None]
    cells: dict[str, str] = {}
    for line, row in enumerate(rows[top + 1 :], top + 2):
        texts = [_text(cell) for cell in row]
        if not any(texts) or texts == header or _ASIDE.match(texts[0]):
            continue
        if any(texts[len(header) :]) or len(texts) < width:
            raise ValueError(
                f"row {line} of table {key} has {len(texts)} cells under {width} headings; "
                "give it one for each, and part them by semicolons if numbers have commas"
            )
        cells |= {f"row {line}, {header[k]}, of table {key}": texts[k] for k in chosen}
    values = _parsed(cells)
    table = np.full((len(values) // len(chosen), len(places)), np.nan)
    table[:, needed] = np.reshape(values, (-1, len(chosen)))
    return table


def _parsed(cells: Mapping[str, str]) -> list[float]:
    """The numbers in these named cells. A comma is the decimal sign if it can be nothing else."""
    commas = [place for place, text in cells.items() if "," in text]
    has_points = any("." in text for text in cells.values())
    if commas and (has_points or all(_GROUPED.fullmatch(cells[place]) for place in commas)):
        raise ValueError(
            f"{commas[0]} is {cells[commas[0]]!r}, whose comma may mark decimals or thousands; "
            "save the numbers with decimal points, and without separators of thousands"
        )
    values = []
    for place, text in cells.items():
        try:
            values.append(float(text.replace(",", ".")))
        except ValueError:
            found = repr(text) if text else "empty"
            raise ValueError(f"{place} is {found}; put a plain number there") from None
    return values


def _base(sheets: Mapping[str, Rows]) -> float:
    """The number beside the word baseMVA, or else the one below it."""
    for key in ("info", "basemva"):
        rows = [[_text(cell) for cell in row] for row in sheets.get(key, ())]
        for line, row in enumerate(rows):
            words = [_word(cell) for cell in row]
            if "BASEMVA" not in words:
                continue
            place = words.index("BASEMVA")
            below = [later[place] for later in rows[line + 1 :] if len(later) > place]
            beside = [text for text in row if re.match(r"[-+.\d]", text)]
            found = beside or [text for text in below if text]
            if len(found) == 1:
                return _parsed({f"baseMVA in table {key}": found[0]})[0]
    raise ValueError("no table named info gives one baseMVA; add one with the row: baseMVA, 100")
