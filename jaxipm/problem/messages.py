"""Results in words."""

from typing import NamedTuple

import numpy as np

from jaxipm.backend.lanes import AnyArray
from jaxipm.backend.tracing import is_concrete
from jaxipm.problem.status import Status

USE_FLOAT64 = 'switch on float64 with jax.config.update("jax_enable_x64", True) and pass float64 data'

_MEANINGS = {
    Status.OPTIMAL: "The problem is solved: the residuals and the gap are within the tolerance.",
    Status.ITERATION_LIMIT: "The iteration limit was reached, and x is the best iterate. Try a larger max_iter.",
    Status.INFEASIBLE: "The problem is infeasible. The largest entries of `certificate` mark constraints in conflict.",
    Status.UNBOUNDED: "The problem is unbounded: the objective improves for ever along `certificate.ray`.",
    Status.NUMERICAL_ERROR: (
        "Numerical difficulties stopped the solver before it could decide, and x is the best iterate. "
        "Try a larger tol, or rescale the problem."
    ),
    Status.INVALID_INPUT: (
        "The input is invalid: the data holds NaN or an infinity where none belongs, or smoothing is negative."
    ),
}
_NO_CENTRE = (
    "The problem has an optimum, but no central point was found for this smoothing. None exists if the optimal set is "
    "unbounded: bound the variables, or use smoothing=0."
)
_NO_VERTEX = (
    "The problem has an optimum, but no vertex passed the checks. x is the interior-point answer, which did; "
    "vertex=False accepts it."
)
_NOT_CONVEX = (
    "The objective is not convex: P must be positive semidefinite, or negative semidefinite with maximize=True."
)
# A conflict of up to this share of the data is more likely rounding in the data than a fault in the model.
SLIGHT = {np.dtype(np.float64): 1e-3, np.dtype(np.float32): 1e-2}


class Causes(NamedTuple):
    """For each problem, what its status does not tell."""

    no_centre: AnyArray
    no_vertex: AnyArray
    not_convex: AnyArray | bool


def counts(status: np.ndarray) -> str:
    """How many problems have each status."""
    return ", ".join(f"{np.sum(status == each):,} {each.name}" for each in Status if np.any(status == each))


def _slight_conflict(conflict: np.ndarray, dtype: np.dtype) -> list[str]:
    slight = conflict[(conflict > 0) & (conflict <= SLIGHT[np.dtype(dtype)])]
    if not slight.size:
        return []
    which = (
        f"In {slight.size:,} of them the constraints conflict by at most"
        if conflict.ndim
        else "The constraints conflict by"
    )
    enough = 10.0 ** np.ceil(np.log10(4 * float(slight.max())))
    return [
        f"{which} about {slight.max():.0e} of the data's size. If that is rounding, tol={enough:.0e} should accept it."
    ]


def describe(status: AnyArray, causes: Causes, conflict: AnyArray, dtype: np.dtype) -> str:
    """The message of one problem, or of every kind of outcome in a batch."""
    if not is_concrete(status):
        return "The status cannot be read here: it is traced, or lies partly in other processes."
    status = np.asarray(status)
    special = [
        (Status.NUMERICAL_ERROR, _NO_CENTRE, np.asarray(causes.no_centre)),
        (Status.NUMERICAL_ERROR, _NO_VERTEX, np.asarray(causes.no_vertex)),
        (Status.INVALID_INPUT, _NOT_CONVEX, np.asarray(causes.not_convex)),
    ]
    is_usual = ~np.any([applies & (status == each) for each, _, applies in special], axis=0)
    outcomes = [(each, _MEANINGS[each]) for each in Status if np.any((status == each) & is_usual)]
    outcomes += [(each, meaning) for each, meaning, applies in special if applies.any()]
    lines = [f"{each.name}: {meaning}" if status.ndim else meaning for each, meaning in outcomes]
    lines += _slight_conflict(np.asarray(conflict), dtype)
    if dtype != np.float64 and np.isin(status, (Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR)).any():
        lines.append(f"float32 may not reach this tol: {USE_FLOAT64}.")
    if status.ndim:
        lines.insert(0, f"{status.size:,} problems: {counts(status)}." if status.size else "The batch is empty.")
    return " ".join(lines)


def summary(message: str, status: np.ndarray, nit: np.ndarray, fun: AnyArray, x: AnyArray) -> str:
    """A result in a few lines, however large."""
    if status.ndim == 0:
        values = np.array2string(np.asarray(x), precision=6, threshold=12, suppress_small=True, prefix=" " * 11)
        fields = {"status": Status(int(status)).name, "fun": f"{float(fun):.10g}", "x": values, "nit": f"{nit}"}
    else:
        fields = {"batch": f"{status.shape}", "x": f"shape {x.shape}, {x.dtype}"}
        solved = np.asarray(fun)[status == Status.OPTIMAL]
        if solved.size:
            fields["fun"] = f"{solved.min():.6g} to {solved.max():.6g} where optimal"
        if status.size:
            fields["nit"] = f"{nit.min()} to {nit.max()}, mean {nit.mean():.1f}"
    return "\n".join(["Result", *(f"{name:>9}: {text}" for name, text in (fields | {"message": message}).items())])
