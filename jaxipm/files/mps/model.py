"""A problem as an MPS file states it, and the `LP` or `QP` that it means."""

import dataclasses
import math
from array import array
from typing import NamedTuple

import numpy as np

from jaxipm.files.matrices import Entries, Objective, Side, Sides, assemble, within_unit_interval
from jaxipm.files.mps.quadratic import Quadratic
from jaxipm.files.report import Report, quote
from jaxipm.problem.bounds import Bounds
from jaxipm.problem.lp import LP
from jaxipm.problem.qp import QP

# Files spell infinity as 1e20, 1e30 or more.
INFINITE = 1e20


class Row(NamedTuple):
    position: int
    kind: str  # N, L, G or E.
    line: int


class Stated(NamedTuple):
    """A number, and the line that gives it."""

    value: float
    line: int


@dataclasses.dataclass
class Model:
    """Rows and columns by name, in the file's order. The matrix is four parallel arrays, N rows included."""

    name: str = ""
    maximize: bool | None = None
    objective: tuple[str, int] | None = None  # What OBJNAME says, and on which line.
    rows: dict[str, Row] = dataclasses.field(default_factory=dict)
    columns: dict[str, int] = dataclasses.field(default_factory=dict)
    entry_rows: array = dataclasses.field(default_factory=lambda: array("i"))
    entry_columns: array = dataclasses.field(default_factory=lambda: array("i"))
    entry_values: array = dataclasses.field(default_factory=lambda: array("d"))
    entry_lines: array = dataclasses.field(default_factory=lambda: array("i"))
    rhs: dict[str, Stated] = dataclasses.field(default_factory=dict)
    ranges: dict[str, Stated] = dataclasses.field(default_factory=dict)
    lower: dict[str, Stated] = dataclasses.field(default_factory=dict)
    upper: dict[str, Stated] = dataclasses.field(default_factory=dict)
    marked: set[str] = dataclasses.field(default_factory=set)  # The columns between integer markers.
    binary: set[str] = dataclasses.field(default_factory=set)
    quadratic: Quadratic | None = None


def to_problem(model: Model, report: Report) -> LP | QP:
    """Apply the conventions of the format."""
    if not model.columns:
        raise report.error("the file has no columns: an LP needs at least one variable")
    objective = _objective(model, report)
    sides = _sides(model, report)
    entries = _entries(model, report)
    c = np.zeros(len(model.columns))
    if objective:
        in_objective = entries.rows == model.rows[objective].position
        c[entries.columns[in_objective]] = entries.values[in_objective]
    constant = model.rhs.get(objective, Stated(0.0, 0))
    if math.isinf(constant.value):
        raise report.error("the objective's constant is infinite", constant.line)
    P = model.quadratic.matrix(model.columns, report) if model.quadratic else None
    goal = Objective(c, 0.0 - constant.value, bool(model.maximize), P)
    return assemble(model.name, tuple(model.columns), goal, entries, sides, _bounds(model, report), report)


def _objective(model: Model, report: Report) -> str:
    """The name of the objective row, or an empty name if there is none."""
    free = [name for name, row in model.rows.items() if row.kind == "N"]
    if not free and not model.objective:
        report.warn(f"there is no N row, so the objective {'has no linear part' if model.quadratic else 'is zero'}")
        return ""
    objective, line = model.objective or (free[0], 0)
    if objective not in free:
        raise report.error(f"OBJNAME names {quote(objective)}, which is not an N row", line)
    for name in free:
        if name != objective:
            report.warn("N row {} is dropped: the objective is {}", name, objective, line=model.rows[name].line)
        if name in model.ranges:
            report.warn("the range on N row {} is dropped", name, line=model.ranges[name].line)
    return objective


def _sides(model: Model, report: Report) -> Sides:
    ub, eq = [], []
    for name, row in model.rows.items():
        if row.kind == "N":
            continue
        b, line = model.rhs.get(name, (0.0, row.line))
        span = 0.0 if row.kind == "E" else math.inf
        if name in model.ranges:
            span = model.ranges[name].value
        if span == 0 and abs(b) < INFINITE:
            eq.append(Side(name, row.position, 1.0, b))
            continue
        # The right-hand side is the row's upper limit (+1) or its lower limit (-1); a range gives the other.
        sign = 1.0 if row.kind == "L" or (row.kind == "E" and span < 0) else -1.0
        limits = {sign: sign * b}
        if abs(span) < INFINITE:
            limits[-sign] = abs(span) - sign * b
        if min(limits.values()) <= -INFINITE:
            raise report.error(f"row {quote(name)} cannot reach its right-hand side {b:g}, which is infinite", line)
        ub += [Side(name, row.position, side, limits[side] + 0.0) for side in (1.0, -1.0) if side in limits]
    return Sides(ub, eq)


def _entries(model: Model, report: Report) -> Entries:
    """The matrix, N rows included, with duplicates summed."""
    n = len(model.columns)
    cells = np.asarray(model.entry_rows, np.int64) * n + np.asarray(model.entry_columns)
    unique, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    values = np.bincount(inverse, np.asarray(model.entry_values), minlength=len(unique))
    repeats = np.flatnonzero(first[inverse] != np.arange(len(cells)))
    if len(repeats):
        overflows = repeats[~np.isfinite(values[inverse[repeats]])]
        entry = (overflows if len(overflows) else repeats)[0]
        column, row = list(model.columns)[model.entry_columns[entry]], list(model.rows)[model.entry_rows[entry]]
        line = model.entry_lines[entry]
        if len(overflows):
            raise report.error(f"the sum of the entries of column {quote(column)} in row {quote(row)} overflows", line)
        report.warn("duplicate entries of column {} in row {} are summed", column, row, line=line, count=len(repeats))
    return Entries(unique // n, unique % n, values, (len(model.rows), n))


def _bounds(model: Model, report: Report) -> Bounds:
    lb, ub = np.zeros(len(model.columns)), np.full(len(model.columns), np.inf)
    for name in model.marked - model.lower.keys():
        ub[model.columns[name]] = 1.0
    for name, (value, _) in model.lower.items():
        lb[model.columns[name]] = value
    for name, (value, line) in model.upper.items():
        ub[model.columns[name]] = value
        if value < 0 and name not in model.lower:
            lb[model.columns[name]] = -np.inf
            report.warn("column {} has a negative upper bound and no lower bound, so it gets none", name, line=line)
    return within_unit_interval(Bounds(lb, ub), np.array([name in model.binary for name in model.columns]))
