"""DAQP, a dense active-set solver: afresh for each problem, or in one workspace that is updated with what varies."""

from typing import Any

import numpy as np

from benchmarks.peers.forms import INFEASIBLE, TOL, Run, own, ranged, stacked, varies
from benchmarks.workloads import Arguments, size

# DAQP's codes for a constraint's sense and for its exit, and what it takes for an infinite limit.
INEQUALITY, EQUALITY = 0, 5
PROVED_INFEASIBLE = -1
INFINITE = 1e30
# The value of `eq_reduction` that eliminates the equalities in a workspace too.
ELIMINATE_EQUALITIES = 1
# `eps_prox` regularises a singular H. Its default, a hundredth of this, is no faster and gets some LPs wrong.
SETTINGS = {"primal_tol": TOL, "eps_prox": -1e-4}


def _data(arguments: Arguments, workspace: bool) -> dict[str, Any]:
    """The batch under DAQP's names, in its order. The limits begin with the variables' own, if they have any."""
    p = ranged(arguments)
    lower, upper = [p.b_lb, p.b_eq], [p.b_ub, p.b_eq]
    if np.isfinite(p.lb).any() or np.isfinite(p.ub).any():
        lower, upper = [p.lb, *lower], [p.ub, *upper]
    blower, bupper = stacked(*lower).clip(min=-INFINITE), stacked(*upper).clip(max=INFINITE)
    sense = np.where((blower == bupper).all(axis=0, keepdims=True), EQUALITY, INEQUALITY).astype(np.intc)
    n = p.c.shape[1]
    # A workspace cannot be set up without H.
    H = np.zeros((1, n, n)) if p.P is None and workspace else p.P
    return {"H": H, "f": p.c, "A": stacked(p.A_ub, p.A_eq), "bupper": bupper, "blower": blower, "sense": sense}


def _objectives(outcomes: list[tuple[Any, ...]]) -> np.ndarray:
    _, values, exits, _ = zip(*outcomes, strict=True)
    codes = np.array(exits)
    return np.select([codes > 0, codes == PROVED_INFEASIBLE], [np.array(values), INFEASIBLE], np.nan)


def afresh(arguments: Arguments) -> Run:
    import daqp

    data = _data(arguments, workspace=False)
    problems = [[own(values, i) for values in data.values()] for i in range(size(arguments))]
    return lambda: _objectives([daqp.solve(*problem, **SETTINGS) for problem in problems])


def warm(arguments: Arguments, **settings: float) -> Run:
    """Each solve begins with the constraints that were active in the last."""
    import daqp

    data, model = _data(arguments, workspace=True), daqp.Model()
    model.settings = SETTINGS | settings
    model.setup(*(own(values, 0) for values in data.values()))
    updates = [[values[i] if varies(values) else None for values in data.values()] for i in range(size(arguments))]

    def solve(update: list[Any]) -> tuple[Any, ...]:
        model.update(*update)
        return model.solve()

    return lambda: _objectives([solve(update) for update in updates])
