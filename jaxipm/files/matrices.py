"""From a file's rows and entries to an `LP` or a `QP` with sparse matrices, for either format."""

from typing import NamedTuple

import numpy as np

from jaxipm.files.report import Report
from jaxipm.problem.bounds import Bounds
from jaxipm.problem.limits import check_nonzeros
from jaxipm.problem.lp import LP, Names
from jaxipm.problem.qp import QP
from jaxipm.problem.sparse import Sparse, dense_on_demand


class Entries(NamedTuple):
    """A file's matrix, with no position twice."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]


class Side(NamedTuple):
    """One row of `A_ub` or `A_eq`: `sign` times the file's row of this name and position."""

    name: str
    position: int
    sign: float
    b: float


class Sides(NamedTuple):
    ub: list[Side]
    eq: list[Side]


class Objective(NamedTuple):
    c: np.ndarray
    offset: float
    maximize: bool
    P: Entries | None


def require_size(rows: int, columns: int, report: Report) -> None:
    """Stop reading a file whose rows and columns alone are already more than `LP` takes."""
    try:
        check_nonzeros(rows, columns, 0)
    except ValueError as error:
        raise report.error(str(error)) from None


def from_triangle(half: Entries) -> Entries:
    """The symmetric matrix, from one of each pair of mirrored entries."""
    off = half.rows != half.columns
    rows, columns = np.r_[half.rows, half.columns[off]], np.r_[half.columns, half.rows[off]]
    return Entries(rows, columns, np.r_[half.values, half.values[off]], half.shape)


def within_unit_interval(bounds: Bounds, is_binary: np.ndarray) -> Bounds:
    """The bounds, with those of the binary variables narrowed to [0, 1]."""
    lb = np.where(is_binary, np.maximum(bounds.lb, 0.0), bounds.lb)
    return Bounds(lb, np.where(is_binary, np.minimum(bounds.ub, 1.0), bounds.ub))


def assemble(
    title: str,
    columns: tuple[str, ...],
    objective: Objective,
    entries: Entries,
    sides: Sides,
    bounds: Bounds,
    report: Report,
) -> LP | QP:
    """The problem, or its refusal of the size with the file's name."""
    A_ub, b_ub = _constraints(entries, sides.ub)
    A_eq, b_eq = _constraints(entries, sides.eq)
    names = Names(title, columns, tuple(side.name for side in sides.ub), tuple(side.name for side in sides.eq))
    linear = (objective.c, A_ub, b_ub, A_eq, b_eq, bounds, objective.offset, objective.maximize)
    try:
        return LP(*linear, names=names) if objective.P is None else QP(_sparse(objective.P), *linear, names=names)
    except ValueError as error:
        raise report.error(str(error)) from None


def _constraints(entries: Entries, sides: list[Side]) -> tuple[Sparse | None, np.ndarray | None]:
    """The matrix and the right-hand side that these sides make. A row of the file has at most one of each sign."""
    if not sides:
        return None, None
    parts = []
    for sign in (1.0, -1.0):
        target = np.full(entries.shape[0], -1)
        for i, side in enumerate(sides):
            if side.sign == sign:
                target[side.position] = i
        kept = target[entries.rows] >= 0
        parts.append((target[entries.rows[kept]], entries.columns[kept], sign * entries.values[kept]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    matrix = _sparse(Entries(rows, columns, values, (len(sides), entries.shape[1])))
    return matrix, np.array([side.b for side in sides])


def _sparse(entries: Entries) -> Sparse:
    order = np.lexsort((entries.columns, entries.rows))
    return dense_on_demand(Sparse(entries.values[order], entries.rows[order], entries.columns[order], entries.shape))
