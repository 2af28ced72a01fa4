"""What `solve_sdlcp` returns."""

import dataclasses
import enum

import numpy as np
from jax import Array

from jaxipm.backend.tracing import is_concrete
from jaxipm.problem.messages import USE_FLOAT64, counts
from jaxipm.problem.pytrees import pytree
from jaxipm.problem.status import Status
from jaxipm.semidefinite.problem import Cause, History


class Shortfall(enum.IntEnum):
    """What kept a run that ended in NUMERICAL_ERROR from an answer."""

    UNKNOWN = 0
    ACCURACY = enum.auto()
    NOT_AT_REST = enum.auto()
    NO_INTERIOR = enum.auto()
    OVERFLOW = enum.auto()


_MEANINGS = {
    Status.OPTIMAL: "Optimal: X and Y are in the cone, and the residual and the gap are within the tolerance.",
    Status.INFEASIBLE: (
        "The problem has no solution, since no X >= 0 has L(X) + Q >= 0. `certificate` is a Z >= 0 with "
        "trace(Z @ (L(X) + Q)) < 0 for all of them."
    ),
}
_LIMIT = "The iteration limit was reached. X and Y are the best iterate, of accuracy {}. Try a larger max_iter."
_SHORTFALLS = {
    Shortfall.UNKNOWN: (
        "The method got no further than an accuracy of {}, that of X and Y. The problem may have no solution, though "
        "no proof of that was found, or its variables may differ too much in size."
    ),
    Shortfall.ACCURACY: (
        "The problem has a solution, but X and Y got no further than an accuracy of {}. Try a tol above that."
    ),
    Shortfall.NOT_AT_REST: (
        "X and Y reached an accuracy of {}, which is within tol, but were not seen to come to rest. The problem may "
        "have no solution, as when the optimum of an SDP is not attained."
    ),
    Shortfall.NO_INTERIOR: (
        "Smoothing and DampedNesterovTodd need some X > 0 with L(X) + Q > 0, and none was found. X and Y are an "
        "iterate, of accuracy {}. The default method without smoothing needs none."
    ),
    Shortfall.OVERFLOW: "The solution, of accuracy {}, is too large for this precision. Scale Q down, or L up.",
}
_CAUSES = {
    Cause.Q_NOT_FINITE: "Q holds NaN or an infinity.",
    Cause.Q_NOT_SYMMETRIC: "Q is not symmetric. Pass (Q + Q.T) / 2 if its symmetric part is meant.",
    Cause.L_NOT_FINITE: "L returns NaN or an infinity.",
    Cause.L_NOT_LINEAR: "L is not linear. A constant term belongs in Q.",
    Cause.L_NOT_SYMMETRIC: "L returns a matrix that is not symmetric for a symmetric argument.",
    Cause.OPTION: "tol, smoothing, theta or tau is out of its range.",
    Cause.START_NOT_SYMMETRIC: "start holds a matrix that is not symmetric.",
    Cause.L_NOT_MONOTONE: "L is not monotone: trace(X @ L(X)) is negative for some symmetric X.",
    Cause.START_OUTSIDE_CONE: "start is outside the cone: both of its matrices must be positive definite.",
    Cause.START_INFEASIBLE: "start is not feasible: DampedNesterovTodd needs Y0 = L(X0) + Q, or no start.",
    Cause.START_OFF_CENTRE: "start is not centred: its proximity exceeds tau. Raise tau, or give no start.",
}


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SDLCPResult:
    """The outcome of a problem or a batch: a pytree with the batch's axes in front of every field.

    `gap` is trace(XY), `nit` counts Newton steps and `outer` updates of mu. X and Y are NaN for INVALID_INPUT
    and INFEASIBLE. For the latter, `certificate` is the proof: a Z >= 0 of trace 1 with `L*(Z) <= 0` and
    `trace(QZ) < 0`. It is zero for any other status.
    """

    X: Array
    Y: Array
    gap: Array
    status: Array
    nit: Array
    outer: Array
    history: History | None
    _cause: Array
    # These are None only in a result that version 0.1.0 stored.
    certificate: Array | None = None
    _accuracy: Array | None = None  # The least tol that X and Y meet.
    _shortfall: Array | None = None

    @property
    def success(self) -> Array:
        """Whether the status is OPTIMAL."""
        return self.status == Status.OPTIMAL.value

    @property
    def message(self) -> str:
        """What happened and what to try. It needs concrete values, so read it outside `jit`."""
        if not is_concrete(self.status):
            return "The status is traced: read the message outside jit and vmap."
        status, causes = np.asarray(self.status), np.asarray(self._cause)
        lines = [text for each, text in _MEANINGS.items() if np.any(status == each)]
        lines += self._undecided(status)
        lines += [f"Invalid input: {text}" for each, text in _CAUSES.items() if np.any(causes == each)]
        if self.X.dtype != np.float64 and np.isin(status, (Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR)).any():
            lines.append(f"float32 may not reach this tol: {USE_FLOAT64}.")
        if status.ndim:
            lines.insert(0, f"{status.size:,} problems: {counts(status)}." if status.size else "The batch is empty.")
        return " ".join(lines)

    def _undecided(self, status: np.ndarray) -> list[str]:
        """A sentence for each way in which problems were left undecided, with the worst accuracy among them."""
        accuracy = np.asarray(np.full(status.shape, np.inf) if self._accuracy is None else self._accuracy)
        shortfall = np.asarray(Shortfall.UNKNOWN if self._shortfall is None else self._shortfall)
        stopped = status == Status.NUMERICAL_ERROR
        groups = {_LIMIT: status == Status.ITERATION_LIMIT}
        groups |= {text: stopped & (shortfall == each) for each, text in _SHORTFALLS.items()}
        return [text.format(f"{accuracy[among].max():.1e}") for text, among in groups.items() if among.any()]

    def __repr__(self) -> str:
        if not all(is_concrete(leaf) for leaf in (self.X, self.gap, self.status, self.nit, self._cause)):
            return f"SDLCPResult(X={self.X!r}, status={self.status!r}, ...)"
        fields = {"X, Y": f"shape {self.X.shape}, {self.X.dtype}"}
        if self.status.ndim == 0:
            fields |= {"status": Status(int(self.status)).name, "gap": f"{float(self.gap):.3g}", "nit": f"{self.nit}"}
        fields["message"] = self.message
        return "\n".join(["SDLCPResult", *(f"{name:>9}: {text}" for name, text in fields.items())])
