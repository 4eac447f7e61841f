"""The tables that a MATPOWER case file defines, with the units that it converts afterwards.

matpowercaseframes would skip those conversions and any other edit in silence, and it does not know
commas, continued lines or block comments. So this reads the few kinds of statement that case files
hold, and refuses every other that could change the data.
"""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from .._numerics.support.arrays import Array
from .matlab_text import BUILT_IN, Unreadable, decoded, evaluated, places, statements

FIELDS = ("baseMVA", "bus", "gen", "branch")
_NAMES = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
    "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
}
# What each of those functions returns, in its order.
_COLUMNS = {
    "idx_bus": [*range(1, 5), *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, *range(1, 6)],
}
_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")
_HARMLESS = ("disp", "fprintf", "warning", "clc")
_RUNS_CODE = re.compile(r"\b(eval|evalc|evalin|assignin|feval|run)\b")
_ASSIGNMENT = re.compile(r"([^=]*[^=<>~!])=(?!=)(.*)", re.DOTALL)
_SIDE_EFFECT = re.compile(r"(?<![=<>~!])=(?!=)|(\+\+|--) *(?:[A-Za-z]|$)")  # Octave: a = b = c++


def read_script(raw: bytes, name: str) -> dict[str, Array]:
    """The `FIELDS` of the file with these contents, and "dcline" if it sets that."""
    script = _Script()
    try:
        with np.errstate(all="ignore"):
            script.read(decoded(raw))
    except ValueError as error:
        raise ValueError(f"case {name}: {error}") from None
    missing = [place for place in script.places.values() if place not in script.known]
    if missing:
        raise ValueError(f"case {name} does not set {missing[0]}; pass a MATPOWER case file")
    tables = {field: script.known[place] for field, place in script.places.items()}
    dcline = script.places["bus"].removesuffix("bus") + "dcline"
    if dcline in script.assigned:
        tables["dcline"] = script.known.get(dcline, np.full((1, 1), np.nan))
    return tables


class _Script:
    """The state of a file so far: the values `known`, and the names that its tables go by."""

    def __init__(self) -> None:
        self.known: dict[str, Array] = {}
        self.assigned: set[str] = set()
        self.places = {field: f"mpc.{field}" for field in FIELDS}
        self._branches: list[bool | None] = []  # of each open if: taken, not yet, or passed over

    def read(self, text: str) -> None:
        for count, (line, statement) in enumerate(statements(text)):
            word = re.match(r"\w*", statement)[0]  # type: ignore[index]
            try:
                if self._steered(word, statement[len(word) :].strip()):
                    continue
                if word == "function" and not count:
                    self._named(statement[len(word) :])
                elif word in ("function", "return", *_ENDS):
                    return
                else:
                    self._obey(word, statement)
            except Unreadable as error:
                reason = error.args[0]
                line = line + error.args[1]
                shown = text.split("\n", line)[line - 1].strip()[:60]
                raise ValueError(
                    f"line {line}, {shown!r}, cannot be read without running the file: {reason}. "
                    "Fix that line, or run the case in MATLAB and save it as a .mat file"
                ) from None
        if self._branches:
            raise ValueError("an if has no end; is the file cut short?")

    def _steered(self, word: str, rest: str) -> bool:
        """Follow the branches of if; return whether that deals with the statement."""
        branches = self._branches
        if word in _ENDS and branches:
            branches.pop()
        elif word in ("else", "elseif") and branches:
            if word == "else" and rest:
                raise Unreadable("a statement follows else on its line", 0)
            branches[-1] = (word == "else" or self._holds(rest)) if branches[-1] is False else None
        elif not all(branches):
            if word in _OPENERS:
                branches.append(None)
        elif word == "if":
            branches.append(self._holds(rest))
        else:
            return False
        return True

    def _holds(self, condition: str) -> bool:
        value = evaluated(condition, self.known)
        return bool(value.size and value.all())

    def _named(self, header: str) -> None:
        outputs = re.findall(r"\w+", header.partition("=")[0]) if "=" in header else []
        if len(outputs) == 1:
            self.places = {field: f"{outputs[0]}.{field}" for field in FIELDS}
        elif outputs:  # the first version of the format returns the tables one by one
            self.places = dict(zip(FIELDS, [*outputs, *FIELDS[len(outputs) :]], strict=False))

    def _obey(self, word: str, statement: str) -> None:
        if word in _OPENERS or _RUNS_CODE.search(statement):
            raise Unreadable("it may change the data", 0)
        assignment = _ASSIGNMENT.match(statement)
        if statement == "define_constants":
            for function, names in _NAMES.items():
                self._define(names.split(), function)
        elif assignment:
            if _SIDE_EFFECT.search(assignment[2]):
                raise Unreadable("it assigns more than once", 0)
            self._assign(assignment[1].strip(), assignment[2].strip())
        elif word not in _HARMLESS:
            raise Unreadable("it may change the data", 0)

    def _define(self, names: list[str], function: str) -> None:
        pairs = zip(names, _COLUMNS[function], strict=False)
        self.known |= {name: np.full((1, 1), float(column)) for name, column in pairs}

    def _assign(self, target: str, source: str) -> None:
        """Obey ``target = source``. A table may be set whole, or converted by columns."""
        data = self.places.values()
        names = re.findall(r"[\w.]+|~", target)
        name = names[0] if names else ""
        written = names if target.startswith("[") else [name]
        pairs = [(f"{place}.", f"{each.rstrip('.')}.") for place in data for each in written]
        touched = any(a.startswith(b) or b.startswith(a) for a, b in pairs)
        if target in data:
            self.known[target] = evaluated(source, self.known)
            return
        columns = _whole_columns(target, name) if name in data and name in source else None
        if columns:
            self._convert(name, columns, source)
        elif touched or not name:
            if not (source in ("struct", "struct()", "[]") and not set(data) & set(self.known)):
                raise Unreadable("it changes the data, and is no conversion of whole columns", 0)
        elif target.startswith("[") and source.removesuffix("()") in _COLUMNS:
            self._define(names, source.removesuffix("()"))
        else:  # what cannot be followed is forgotten, so that any use of it is refused
            value = None
            with suppress(Unreadable):
                value = evaluated(source, self.known) if target == name else None
            if value is None and BUILT_IN.intersection(written):
                raise Unreadable("it gives a built-in name a value that is not understood", 0)
            for each in written:
                self._forget(each.rstrip("."))
            if value is not None:
                self.known[name] = value

    def _forget(self, name: str) -> None:
        """Drop a value, with its fields and with any value of which it is now a field."""
        self.assigned.add(name)
        for old in list(self.known):
            if f"{old}.".startswith(f"{name}.") or name.startswith(f"{old}."):
                del self.known[old]

    def _convert(self, name: str, columns: str, source: str) -> None:
        table = evaluated(name, self.known).copy()
        chosen = places(evaluated(columns, self.known), table.shape[1])
        values = evaluated(source, self.known)
        if values.shape != (len(table), len(chosen)):
            raise Unreadable("its two sides differ in size", 0)
        table[:, chosen] = values
        self.known[name] = table


def _whole_columns(target: str, name: str) -> str:
    found = re.fullmatch(r"\s*\(\s*:\s*,(.*)\)", target[len(name) :], re.DOTALL)
    return found[1].strip() if found else ""
