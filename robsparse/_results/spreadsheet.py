"""Tables as CSV files that a spreadsheet reads as they were meant."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping
from typing import Any

# A spreadsheet turns other text into formulas, numbers, dates and truth values.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/. ]*\d[-/., \d]*"
_STAYS_TEXT = re.compile(rf"(?!(true|false|{_MONTH})$)[^\W\d]", re.IGNORECASE)


def write_csv(path: Any, columns: Mapping[str, Any]) -> None:
    """Text that would not stay text gets an apostrophe before it."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and not _STAYS_TEXT.match(value) else value

    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([list(columns), *(map(cell, row) for row in rows)])
