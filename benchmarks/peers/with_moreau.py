"""Moreau: one compiled solver for the whole batch."""

import numpy as np
from scipy import sparse

from benchmarks.peers.forms import INFEASIBLE, Run, batched, stacked, varies
from benchmarks.workloads import Arguments, size


def _by_rows(matrices: np.ndarray, count: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The pattern of a batch's matrices and the values of each of `count` problems, or for 1 those that all share."""
    used = matrices.any(axis=0)
    values = np.broadcast_to(matrices[:, used], (count, used.sum())).copy()
    return sparse.csr_array(used), values[0] if count == 1 else values


def prepare(arguments: Arguments) -> Run:
    import moreau

    p, count = batched(arguments), size(arguments)
    n, equalities = p.c.shape[1], p.b_eq.shape[1]
    low, high = np.isfinite(p.lb).all(axis=0), np.isfinite(p.ub).all(axis=0)
    eye, shared = np.eye(n)[None], not varies(p.P, p.A_eq, p.A_ub)
    A, A_values = _by_rows(stacked(p.A_eq, p.A_ub, -eye[:, low], eye[:, high]), 1 if shared else count)
    P, P_values = _by_rows(np.zeros((1, n, n)) if p.P is None else p.P, 1 if shared else count)
    m = A.shape[0]
    b = np.broadcast_to(stacked(p.b_eq, p.b_ub, -p.lb[:, low], p.ub[:, high]), (count, m)).copy()
    c = np.broadcast_to(p.c, (count, n)).copy()
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=m - equalities)
    settings = moreau.Settings(solver="ipm", device="cpu", batch_size=count)
    solver = moreau.CompiledSolver(n, m, P.indptr, P.indices, A.indptr, A.indices, cones, settings)
    solver.setup(P_values, A_values)

    def run() -> np.ndarray:
        if not shared:
            solver.setup(P_values, A_values)
        solver.solve(c, b)
        status = np.array(solver.info.status)
        solved, infeasible = status == moreau.SolverStatus.Solved, status == moreau.SolverStatus.PrimalInfeasible
        return np.select([solved, infeasible], [np.array(solver.info.obj_val), INFEASIBLE], np.nan)

    return run
