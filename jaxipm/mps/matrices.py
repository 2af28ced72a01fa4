"""From a file's rows and entries to the arguments of `LP`, for either format."""

from typing import NamedTuple

import numpy as np

from jaxipm.mps.report import Report
from jaxipm.problem.limits import check_size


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


def require_size(rows: int, columns: int, report: Report) -> None:
    """`check_size`, with the file and the line in its refusal."""
    try:
        check_size(rows, columns)
    except ValueError as error:
        raise report.error(str(error)) from None


def constraints(entries: Entries, sides: list[Side]) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The matrix and the right-hand side that these sides make."""
    if not sides:
        return None, None
    matrix = np.zeros((len(sides), entries.shape[1]))
    for sign in (1.0, -1.0):
        target = np.full(entries.shape[0], -1)
        for i, side in enumerate(sides):
            if side.sign == sign:
                target[side.position] = i
        kept = target[entries.rows] >= 0
        matrix[target[entries.rows[kept]], entries.columns[kept]] = sign * entries.values[kept]
    return matrix, np.array([side.b for side in sides])


def row_names(sides: list[Side]) -> tuple[str, ...]:
    """The file's name for each side."""
    return tuple(side.name for side in sides)
