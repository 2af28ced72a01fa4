"""HiGHS's simplex methods: one solver object without presolve, kept warm wherever the matrix is shared."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.peers.forms import INFEASIBLE, TOL, Run, by_columns, own, ranged, stacked, varies
from benchmarks.workloads import Arguments, size

OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "threads": 1,
    "primal_feasibility_tolerance": TOL,
    "dual_feasibility_tolerance": TOL,
}
# Values of `simplex_strategy`, `simplex_dual_edge_weight_strategy` and `simplex_scale_strategy`.
PRIMAL, DEVEX, UNSCALED = 4, 1, 0
Change = Callable[[], object]


def _changes(change: Callable[..., object], count: int, *vectors: np.ndarray) -> list[list[Change]]:
    """For each problem, the call that sets those entries in which it differs from the one before, if there are any."""
    whole = [np.broadcast_to(vector, (count, vector.shape[1])) for vector in vectors]
    differs = np.any([vector != np.roll(vector, 1, axis=0) for vector in whole], axis=0)

    def calls(problem: int) -> list[Change]:
        entries = np.flatnonzero(differs[problem]).astype(np.int32)
        values = [vector[problem, entries] for vector in whole]
        return [partial(change, len(entries), entries, *values)] if len(entries) else []

    return [calls(problem) for problem in range(count)]


def prepare(arguments: Arguments, **options: object) -> Run:
    import highspy

    solver = highspy.Highs()
    for option, value in (OPTIONS | options).items():
        solver.setOptionValue(option, value)
    p, count = ranged(arguments), size(arguments)
    matrices = by_columns(stacked(p.A_ub, p.A_eq))
    row_lower, row_upper = stacked(p.b_lb, p.b_eq), stacked(p.b_ub, p.b_eq)

    def model(problem: int) -> Any:
        lp, A = highspy.HighsLp(), own(matrices, problem)
        lp.num_row_, lp.num_col_ = A.shape
        lp.col_cost_ = own(p.c, problem)
        lp.col_lower_, lp.col_upper_ = own(p.lb, problem), own(p.ub, problem)
        lp.row_lower_, lp.row_upper_ = own(row_lower, problem), own(row_upper, problem)
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
        return lp

    if varies(matrices):
        loads = [[partial(solver.passModel, model(problem))] for problem in range(count)]
    else:
        # The first problem follows the last, as it does when a run is repeated.
        solver.passModel(model(count - 1))
        costs = _changes(solver.changeColsCost, count, p.c)
        bounds = _changes(solver.changeColsBounds, count, p.lb, p.ub)
        limits = _changes(solver.changeRowsBounds, count, row_lower, row_upper)
        loads = [cost + bound + limit for cost, bound, limit in zip(costs, bounds, limits, strict=True)]
    optimal, infeasible = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible

    def solve(changes: list[Change]) -> float:
        for change in changes:
            change()
        solver.run()
        status = solver.getModelStatus()
        if status == optimal:
            return solver.getObjectiveValue()
        return INFEASIBLE if status == infeasible else np.nan

    return lambda: np.array([solve(changes) for changes in loads])
