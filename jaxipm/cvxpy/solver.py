"""jaxipm as a solver for CVXPY's linear programs (the extra `cvxpy`)."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxipm.api import options
from jaxipm.api.extras import require
from jaxipm.api.solve import linprog
from jaxipm.backend.tracing import enable_x64
from jaxipm.problem.bounds import Bounds
from jaxipm.problem.result import Result
from jaxipm.problem.status import Status

_keys = require("cvxpy.settings", "cvxpy")
_solutions = require("cvxpy.reductions.solution", "cvxpy")
_utilities = require("cvxpy.reductions.solvers.utilities", "cvxpy")
_ConicSolver: Any = require("cvxpy.reductions.solvers.conic_solvers.conic_solver", "cvxpy").ConicSolver

_STATUSES = {
    Status.OPTIMAL: _keys.OPTIMAL,
    Status.ITERATION_LIMIT: _keys.USER_LIMIT,
    Status.INFEASIBLE: _keys.INFEASIBLE,
    Status.UNBOUNDED: _keys.UNBOUNDED,
    Status.NUMERICAL_ERROR: _keys.SOLVER_ERROR,
    Status.INVALID_INPUT: _keys.SOLVER_ERROR,
}
# CVXPY reads this option itself, and then hands it on with the solver's.
_CVXPY_OPTIONS = ("use_quad_obj",)


class _Run(NamedTuple):
    result: Result
    seconds: float


class JaxIPM(_ConicSolver):
    """A solver for `problem.solve(solver=JaxIPM())`. It works in float64, whatever JAX's global setting.

    The arguments are those of `jaxipm.solve`. `problem.solve` also takes `tol` and `max_iter`, which then win; its own
    `method` means something else to CVXPY. `problem.solver_stats.extra_stats` is jaxipm's `Result`, in NumPy arrays.

    >>> JaxIPM(tol=1e-9).name()
    'JAXIPM'
    """

    MIP_CAPABLE = False
    BOUNDED_VARIABLES = True

    def __init__(self, method: Any = None, *, tol: float | None = None, max_iter: int | None = None) -> None:
        super().__init__()
        self._method, self._options = options.method_of(method), {"tol": tol, "max_iter": max_iter}

    def name(self) -> str:
        """The name in CVXPY's messages and statistics."""
        return "JAXIPM"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def cite(self, data: Any) -> str:
        """The entry that CVXPY prints for `bibtex=True`."""
        return "@misc{jaxipm,\n  title = {jaxipm: batched, differentiable interior-point methods in pure JAX}\n}"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> _Run:
        """Solve CVXPY's form, whose first rows are `A @ x == b` and whose others are `A @ x <= b`."""
        given = {name: value for name, value in (solver_opts or {}).items() if name not in _CVXPY_OPTIONS}
        if unknown := [name for name in given if name not in self._options]:
            raise ValueError(f"JaxIPM has no option {unknown[0]!r}; it takes {' and '.join(self._options)}")
        c, A, b, m = data[_keys.C], data[_keys.A].tocsr(), data[_keys.B], data[self.DIMS].zero
        lb, ub = data.get(_keys.LOWER_BOUNDS), data.get(_keys.UPPER_BOUNDS)
        # A missing side is no bound. As an array it shares the compiled program of the problems that have one.
        bounds = Bounds(np.full(len(c), -np.inf) if lb is None else lb, np.full(len(c), np.inf) if ub is None else ub)
        begin = time.perf_counter()
        with enable_x64(True):
            settings: dict[str, Any] = self._options | given
            result = jax.device_get(linprog(c, A[m:], b[m:], A[:m], b[:m], bounds, self._method, **settings))
        seconds = time.perf_counter() - begin
        if verbose:
            print(result)
        return _Run(result, seconds)

    def invert(self, solution: _Run, inverse_data: Any) -> Any:
        """The result in CVXPY's terms. The duals of an infeasible problem hold its certificate."""
        result = solution.result
        status = _STATUSES[Status(int(result.status))]
        stats = {_keys.SOLVE_TIME: solution.seconds, _keys.NUM_ITERS: int(result.nit), _keys.EXTRA_STATS: result}

        def duals(eqlin: Any, ineqlin: Any) -> dict[int, Any]:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            values = -np.concatenate([eqlin, ineqlin])  # CVXPY's signs are the opposite of SciPy's.
            return _utilities.get_dual_values(values, _utilities.extract_dual_value, constraints)

        if status in _keys.SOLUTION_PRESENT:
            value, x = float(result.fun) + inverse_data[_keys.OFFSET], {inverse_data[self.VAR_ID]: np.array(result.x)}
            return _solutions.Solution(status, value, x, duals(result.eqlin.marginals, result.ineqlin.marginals), stats)
        failure = _solutions.failure_solution(status, stats)
        if status == _keys.INFEASIBLE:
            failure.dual_vars = duals(result.certificate.eqlin, result.certificate.ineqlin)
        return failure
