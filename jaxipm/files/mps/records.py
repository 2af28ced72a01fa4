"""The data lines of the sections ROWS, COLUMNS, RHS, RANGES, BOUNDS, QUADOBJ and QMATRIX."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Container
from typing import TypeVar

from jaxipm.files.matrices import require_size
from jaxipm.files.mps import fields
from jaxipm.files.mps.model import INFINITE, Model, Row, Stated
from jaxipm.files.mps.quadratic import Quadratic
from jaxipm.files.report import MPSError, Report, quote

_T = TypeVar("_T")

_MARKER = re.compile(r"""'MARKER'\s+(\S+)|MARKER"?\s+(['"]?INT(?:ORG|END))\b""", re.IGNORECASE)
# What each bound type sets: (lower, upper), where None leaves a side alone and NaN stands for the line's number.
_BOUND_TYPES: dict[str, tuple[float | None, float | None]] = {
    "LO": (math.nan, None),
    "UP": (None, math.nan),
    "FX": (math.nan, math.nan),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
    "LI": (math.nan, None),
    "UI": (None, math.nan),
}
_BARE_TYPES = ("FR", "MI", "PL", "BV")
_INTEGER_TYPES = ("BV", "LI", "UI")
_UNSUPPORTED_TYPES = {"SC": "semi-continuous", "SI": "semi-integer"}


class Records:
    """Adds data lines to a model. Each public method takes one line of its section."""

    def __init__(self, model: Model, report: Report, relax: bool) -> None:
        self._model, self._report, self._relax = model, report, relax
        self._constraints = 0
        self._integer = False  # Between the markers INTORG and INTEND.
        self._spaced = False  # A name has held a space, so the file is in fixed format.
        self._first: dict[str, str] = {}  # By section: the name of its first set,
        self._previous: dict[str, str] = {}  # and the name that a blank one repeats.

    def row(self, line: str) -> None:
        kind, name = self._read(line, fields.ROW, (), self._row_fields)
        if name in self._model.rows:
            raise self._report.error(f"row {quote(name)} is already declared on line {self._model.rows[name].line}")
        self._model.rows[name] = Row(len(self._model.rows), kind, self._report.line)
        self._constraints += kind != "N"

    def column(self, line: str) -> None:
        model = self._model
        if "MARKER" in line.upper() and "'MARKER'" not in model.rows and (marker := _MARKER.search(line)):
            self._marker((marker[1] or marker[2]).strip("'\"").upper())
            return
        name, pairs = self._read(line, fields.ENTRIES, model.rows, self._entry_fields)
        if not name and not line.expandtabs()[:12].isspace():
            self._report.warn("the line names no column, so it continues column {}", self._previous.get("COLUMNS", ""))
        name = self._repeat("COLUMNS", name)
        if not name:
            raise self._report.error("the first line of COLUMNS names no column")
        if name not in model.columns:
            self._add_column(name)
        if self._integer:
            self._allow_integer(name)
            model.marked.add(name)
        for row, value in pairs:
            model.entry_rows.append(model.rows[row].position)
            model.entry_columns.append(model.columns[name])
            model.entry_values.append(value)
            model.entry_lines.append(self._report.line)

    def rhs(self, line: str) -> None:
        self._row_values(line, "RHS", self._model.rhs)

    def range(self, line: str) -> None:
        self._row_values(line, "RANGES", self._model.ranges)

    def bound(self, line: str) -> None:
        kind = line.split(None, 1)[0].upper()
        if kind in _UNSUPPORTED_TYPES:
            raise self._report.error(f"{_UNSUPPORTED_TYPES[kind]} variables (bound type {kind}) are not supported")
        if kind not in _BOUND_TYPES:
            raise self._report.error(f"unknown bound type {quote(kind)}: expected one of {', '.join(_BOUND_TYPES)}")
        layout = fields.BARE_BOUND if kind in _BARE_TYPES else fields.BOUND
        name, column, value = self._read_bound(line, layout)
        if not self._in_first_set("BOUNDS", name):
            return
        if column not in self._model.columns:
            self._report.warn("column {} first appears in BOUNDS, so it is a variable with no entries", column)
            self._add_column(column)
        if kind in _INTEGER_TYPES:
            self._allow_integer(column)
        if kind == "BV":
            self._model.binary.add(column)
        sides = (self._model.lower, self._model.upper)
        for stated, new, impossible in zip(sides, _BOUND_TYPES[kind], (math.inf, -math.inf), strict=True):
            if new is None:
                continue
            new = value if math.isnan(new) else new
            if new == impossible:
                raise self._report.error(f"column {quote(column)} cannot reach its {kind} bound, which is infinite")
            if column in stated and math.isfinite(stated[column].value) and stated[column].value != new:
                self._report.warn("this bound on column {} replaces an earlier one", column)
            stated[column] = Stated(new, self._report.line)

    def quadratic(self, line: str, section: str) -> None:
        model = self._model
        model.quadratic = model.quadratic or Quadratic(section, {})
        if model.quadratic.section != section:
            raise self._report.error("the quadratic objective is given by both QUADOBJ and QMATRIX")
        name, pairs = self._read(line, fields.PRODUCTS, model.columns, self._product_fields)
        for other, value in pairs:
            model.quadratic.add(name, other, value, self._report)

    def _read(self, line: str, layout: fields.Layout, known: Container[str], convert: Callable[[list[str]], _T]) -> _T:
        """Convert the first good reading of the line. If there is none, say what is wrong with the likeliest."""
        reason = None
        for reading in fields.readings(line, layout, known, self._spaced):
            try:
                converted = convert(reading)
            except MPSError as error:
                reason = reason or error.reason
            else:
                self._spaced = self._spaced or " " in "".join(reading)
                return converted
        raise self._report.error(reason or f"expected {layout.expected}, but found {quote(' '.join(line.split()))}")

    def _read_bound(self, line: str, layout: fields.Layout) -> tuple[str, str, float]:
        """Prefer a reading with a declared column, and then one in the first set: "FR y 0" has two."""
        columns, first_set = self._model.columns, self._first.get("BOUNDS")
        for likely in (lambda name, column: column in columns, lambda name, column: name == first_set):
            with contextlib.suppress(MPSError):
                return self._read(line, layout, columns, functools.partial(self._bound_fields, likely=likely))
        return self._read(line, layout, columns, self._bound_fields)

    def _add_column(self, name: str) -> None:
        self._model.columns[name] = len(self._model.columns)
        require_size(self._constraints, len(self._model.columns), self._report)

    def _row_fields(self, reading: list[str]) -> tuple[str, str]:
        if reading[0].upper() not in ("N", "L", "G", "E"):
            raise self._report.error(f"unknown row type {quote(reading[0])}: expected N, L, G or E")
        return reading[0].upper(), reading[1]

    def _entry_fields(self, reading: list[str], infinite: bool = False) -> tuple[str, list[tuple[str, float]]]:
        pairs = []
        for row, text in zip(reading[1::2], reading[2::2], strict=True):
            if row not in self._model.rows:
                raise self._report.error(f"unknown row {quote(row)}: ROWS does not declare it")
            pairs.append((row, fields.number(text, self._report, infinite=infinite)))
        return reading[0], pairs

    def _product_fields(self, reading: list[str]) -> tuple[str, list[tuple[str, float]]]:
        for column in (reading[0], *reading[1::2]):
            if column not in self._model.columns:
                raise self._report.error(f"unknown column {quote(column)}: COLUMNS does not declare it")
        values = [fields.number(text, self._report) for text in reading[2::2]]
        return reading[0], list(zip(reading[1::2], values, strict=True))

    def _bound_fields(
        self, reading: list[str], likely: Callable[[str, str], bool] | None = None
    ) -> tuple[str, str, float]:
        _, name, column, *text = reading
        if likely and not likely(name, column):
            raise self._report.error("another reading of the line may be likelier")
        value = fields.number(text[0], self._report, infinite=True) if text else 0.0
        return name, column, value if abs(value) < INFINITE else math.copysign(math.inf, value)

    def _row_values(self, line: str, section: str, stated: dict[str, Stated]) -> None:
        name, pairs = self._read(line, fields.ENTRIES, self._model.rows, lambda f: self._entry_fields(f, infinite=True))
        if not self._in_first_set(section, name):
            return
        for row, value in pairs:
            if row in stated:
                self._report.warn(f"duplicate {section} entries of row {{}} are summed", row)
                value += stated[row].value
                if not math.isfinite(value):
                    raise self._report.error(f"the sum of the {section} entries of row {quote(row)} is not finite")
            stated[row] = Stated(value, self._report.line)

    def _repeat(self, section: str, name: str) -> str:
        self._previous[section] = name or self._previous.get(section, "")
        return self._previous[section]

    def _in_first_set(self, section: str, name: str) -> bool:
        name = self._repeat(section, name)
        first = self._first.setdefault(section, name)
        if name != first:
            self._report.warn(f"a line of {section} set {{}} is dropped: only the first set, {{}}, counts", name, first)
        return name == first

    def _marker(self, kind: str) -> None:
        if kind.startswith("SOS"):
            raise self._report.error(f"special ordered sets (marker {quote(kind)}) are not supported")
        if kind not in ("INTORG", "INTEND"):
            raise self._report.error(f"unknown marker {quote(kind)}: expected 'INTORG' or 'INTEND'")
        self._integer = kind == "INTORG"

    def _allow_integer(self, column: str) -> None:
        if not self._relax:
            raise self._report.integer_error(column)
