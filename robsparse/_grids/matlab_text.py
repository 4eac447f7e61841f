"""MATLAB source as statements and arithmetic. Nothing is ever run."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator, Mapping

import numpy as np

from .._numerics.support.arrays import Array

_JOINED = "\v"  # a blank that still counts as the end of a line
_MARK = re.compile(r"""[\[\](){}']|"[^"\n]*"|[%#].*|\.\.\..*\n?""")
_STRING = re.compile(r"'[^'\n]*(?:''[^'\n]*)*'")
_VALUE_END = re.compile(r"""[\w.)\]}'$]""")
# The words before a string in a command, such as disp 'text'. A condition is no command.
_COMMAND = re.compile(r"(?:^|[;,\n]) *(?!(?:if|elseif|while|switch) +\w)\w+(?: +[\w:-]+)* +\Z")
_CONTEXT = 200  # characters before a quote that decide what it is
_OUTSIDE, _INSIDE = re.compile(r"[\[\](){};,\n]"), re.compile(r"[\[\](){}]")
_TOKEN = re.compile(
    r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z][\w.]*\w|\[[^\[\]]*\]|\.?[*/^]|\S",
    re.ASCII,
)
_PLAIN = re.compile(r"(?:[-+.\deE ]+|Inf|inf|NaN|nan)*+", re.ASCII)
_NUMBERS = {"pi": np.pi, "true": 1, "false": 0, "Inf": np.inf, "inf": np.inf}
_NUMBERS |= {"NaN": np.nan, "nan": np.nan}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "abs")}
_FUNCTIONS |= {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")}
BUILT_IN = {*_NUMBERS, *_FUNCTIONS}
_RANKS = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 4}  # a sign has rank 3
_OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_MOST_ENTRIES = 2e7  # of a value; no case comes near, and a short line could ask for far more


def decoded(raw: bytes, *, blanks: bool = True) -> str:
    """Only comments and names can lie outside ASCII, so the code page does not matter.

    With `blanks`, tabs and the like become spaces.
    """
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32", "replace")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", "replace")
    elif b"\0" in raw[:2]:
        text = raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    else:
        text = raw.decode("utf-8-sig", "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\x1a", " ")
    return re.sub("[\t\v\f\xa0]", " ", text) if blanks else text


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement and its first line, without comments, and with ``$`` for each string."""
    text = _code(_without_blocks(text)) + "\n"
    start = place = depth = 0
    line = 1
    while True:
        mark = (_INSIDE if depth else _OUTSIDE).search(text, place)
        if mark is None:
            break
        place = mark.end()
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if depth < 0:
            break
        if mark[0] in ";,\n":
            statement = text[start : place - 1].strip()
            if statement:
                yield line, statement
            line += _lines(text[start:place])
            start = place
    if depth:
        raise ValueError(f"line {line} has a bracket without its partner; is the file cut short?")


def _code(text: str) -> str:
    """The text without comments, with ``$`` for each string, and with continued lines joined."""
    pieces: list[str] = []
    brackets: list[str] = []
    place = 0
    before = ""
    while True:
        mark = _MARK.search(text, place)
        if mark is None:
            break
        plain = text[place : mark.start()]
        piece = mark[0]
        place = mark.end()
        before = (before + plain)[-_CONTEXT:]
        if piece in ("(", "[", "{"):
            brackets.append(piece)
        elif piece in (")", "]", "}"):
            del brackets[-1:]
        elif piece == "'":
            string = None if _transposes(before, brackets) else _STRING.match(text, mark.start())
            if string:
                piece = "$"
                place = string.end()
        else:
            piece = {"%": "", "#": "", ".": _JOINED, '"': "$"}[piece[0]]
        pieces += plain, piece
        before += piece.replace(_JOINED, " ")
    return "".join([*pieces, text[place:]])


def _transposes(before: str, brackets: list[str]) -> bool:
    """Whether a quote after this code, inside these brackets, transposes and opens no string."""
    if not _VALUE_END.fullmatch(before.rstrip(" ")[-1:]):
        return False
    if not before.endswith(" "):
        return True
    if brackets:  # in a matrix or a cell array, a blank starts the next entry
        return brackets[-1] == "("
    return not _COMMAND.search(before)


def _lines(text: str) -> int:
    return text.count("\n") + text.count(_JOINED)


def _without_blocks(text: str) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    lines = text.split("\n")
    depth = 0
    for k, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        lines[k] = "" if depth else line
        depth -= bool(depth) and line.strip() in ("%}", "#}")
    return "\n".join(lines)


class Unreadable(ValueError):
    """Its arguments are the reason, and how many lines into the statement that lies."""


def evaluated(source: str, known: Mapping[str, Array]) -> Array:
    """The matrix that an expression in numbers and `known` names stands for."""
    if source[:1] == "[" and source.find("]") == len(source) - 1:
        return _matrix(source[1:-1], known)
    reader = _Reader(source, known)
    try:
        value = reader.expression()
    except RecursionError:
        raise Unreadable("it is nested too deeply", 0) from None
    reader.expect("")
    return value


def _matrix(body: str, known: Mapping[str, Array]) -> Array:
    rows: list[list[float]] = []
    lines = 0
    for row in re.split(r"(?<=[;\n])", body):
        try:
            numbers = _row(" ".join(row.replace(",", " ").replace(";", " ").split()), known)
            if numbers:
                if rows and len(numbers) != len(rows[0]):
                    raise Unreadable(f"its row has {len(numbers)} numbers, not {len(rows[0])}", 0)
                rows.append(numbers)
        except Unreadable as error:
            raise Unreadable(error.args[0], lines) from None
        lines += _lines(row)
    return np.array(rows, ndmin=2)


def _row(row: str, known: Mapping[str, Array]) -> list[float]:
    if _PLAIN.fullmatch(row):
        try:
            return list(map(float, row.split()))
        except ValueError:
            pass
    # A blank parts two entries, unless it stands beside an operator that is no mere sign.
    items = re.sub(r" ?([*/^]) ?| ?([-+]) |(\() | (\))", r"\1\2\3\4", row).split()
    values = [evaluated(item, known) for item in items]
    if any(value.size != 1 for value in values):
        raise Unreadable("it joins matrices", 0)
    return [value.item() for value in values]


class _Reader:
    """Evaluates one MATLAB expression by precedence climbing, with the names in `known`.

    The tokens still to be read are a stack, whose last entry is the next; "" marks the end.
    """

    def __init__(self, source: str, known: Mapping[str, Array]) -> None:
        self._tokens = ["", *_TOKEN.findall(source)[::-1]]
        self._known = known

    def expect(self, token: str) -> None:
        if not self._took(token):
            raise Unreadable(f"{self._tokens[-1][:20] or 'its end'!r} is not understood", 0)

    def _took(self, token: str) -> bool:
        found = self._tokens[-1] == token
        if found and token:
            self._tokens.pop()
        return found

    def expression(self, least: int = 1) -> Array:
        value = self._operand(max(least, 3))
        while _RANKS.get(self._tokens[-1].lstrip("."), 0) >= least:
            token = self._tokens.pop()
            symbol = token[-1]
            other = self.expression(_RANKS[symbol] + 1)
            a, b = value.size == 1, other.size == 1  # whether each is a scalar
            entrywise = {"*": a or b, "/": b, "^": a and b}.get(token, True)
            if not (entrywise and (a or b or value.shape == other.shape)):
                raise Unreadable(f"its {token} is not between matching entries", 0)
            value = _OPERATIONS[symbol](value, other)
        return value

    def _operand(self, least: int) -> Array:
        """The next operand of an expression, with its sign if it has one."""
        token = self._tokens[-1]
        if token in ("-", "+") and self._took(token):
            return self.expression(least) * (-1 if token == "-" else 1)
        if self._took("(") or (token in _FUNCTIONS and token not in self._known):
            if token != "(":
                self._tokens.pop()
                self.expect("(")
            value = self.expression()
            self.expect(")")
            return _FUNCTIONS[token](value) if token != "(" else value
        if token in self._known and self._took(token):
            return self._indexed(self._known[token]) if self._took("(") else self._known[token]
        if len(token) > 1 and token[0] == "[":
            return _matrix(self._tokens.pop()[1:-1], self._known)
        if token in _NUMBERS:
            return np.full((1, 1), float(_NUMBERS[self._tokens.pop()]))
        if re.match(r"\.?[0-9]", token):
            return np.full((1, 1), float(re.sub("[dD]", "e", self._tokens.pop())))
        raise Unreadable(f"{token[:20] or 'its end'!r} is not understood", 0)

    def _indexed(self, table: Array) -> Array:
        chosen = []
        for size, closing in zip(table.shape, ",)", strict=True):
            chosen.append(np.arange(size) if self._took(":") else places(self.expression(), size))
            self.expect(closing)
        if len(chosen[0]) * len(chosen[1]) > _MOST_ENTRIES:
            raise Unreadable("it is too large", 0)
        return table[np.ix_(*chosen)]


def places(index: Array, size: int) -> Array:
    """MATLAB's indices, counted from zero."""
    if not np.isin(index, np.arange(1, size + 1)).all():
        raise Unreadable(f"an index is not from 1 to {size}", 0)
    return index.ravel().astype(int) - 1
