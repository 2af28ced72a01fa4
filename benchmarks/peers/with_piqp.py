"""PIQP's dense and sparse solvers, set up once and then updated with what varies."""

from typing import Any

import numpy as np

from benchmarks.peers.forms import INFEASIBLE, TOL, Run, by_columns, own, ranged, varies
from benchmarks.workloads import Arguments, size

DENSE = "dense_cholesky"


def prepare(arguments: Arguments, kkt_solver: str, tol: float = TOL, **settings: object) -> Run:
    """`kkt_solver` is the name of one of PIQP's ways to factor."""
    import piqp

    solver = piqp.DenseSolver() if kkt_solver == DENSE else piqp.SparseSolver()
    settings |= dict.fromkeys(("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"), tol)
    settings |= {"kkt_solver": piqp.KKTSolver.__members__[kkt_solver]}
    for setting, value in settings.items():
        setattr(solver.settings, setting, value)

    def stored(matrices: np.ndarray) -> list[Any]:
        return [np.asfortranarray(each) for each in matrices] if kkt_solver == DENSE else by_columns(matrices)

    p = ranged(arguments)
    n = p.c.shape[1]
    data = {"P": stored(np.zeros((1, n, n)) if p.P is None else np.triu(p.P)), "c": p.c, "x_l": p.lb, "x_u": p.ub}
    if p.b_eq.size:
        data |= {"A": stored(p.A_eq), "b": p.b_eq}
    if p.b_ub.size:
        data |= {"G": stored(p.A_ub), "h_l": p.b_lb, "h_u": p.b_ub}
    solver.setup(**{name: own(values, 0) for name, values in data.items()})
    updates = [{name: values[i] for name, values in data.items() if varies(values)} for i in range(size(arguments))]

    def solve(update: dict[str, Any]) -> float:
        solver.update(**update)
        status = solver.solve()
        if status == piqp.PIQP_SOLVED:
            return solver.result.info.primal_obj
        return INFEASIBLE if status == piqp.PIQP_PRIMAL_INFEASIBLE else np.nan

    return lambda: np.array([solve(update) for update in updates])
