"""Derivatives from the optimality conditions, solved densely in NumPy."""

import numpy as np
from scipy import linalg

from jaxipm.problem.sparse import dense


def arrays(problem):
    """P, c, K, b and both bounds of one problem in float64, and the number of inequalities."""
    given = {name: np.asarray(dense(value), float) for name, value in problem.items() if name != "bounds"}
    n = len(given["c"])
    K = np.concatenate([given.get(name, np.zeros((0, n))) for name in ("A_ub", "A_eq")])
    b = np.concatenate([given.get(name, []) for name in ("b_ub", "b_eq")])
    bounds = np.array(problem.get("bounds", (None, None) if "P" in problem else (0, None)), float) * np.ones((n, 2))
    low, high = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
    P = given.get("P", np.zeros((n, n)))
    return (P + P.T) / 2, given["c"], K, b, low, high, len(given.get("b_ub", []))


def _pulled_back(H, K, weights):
    """The gradients of `weights @ x` in c and b for the minimiser of `x @ H @ x / 2 + c @ x` with `K @ x == b`.

    That in b counts only along the range of K, which is the last thing returned. None if x is not unique.
    """
    unit = 1 / np.sqrt(np.where(np.diag(H) > 0, np.diag(H), np.median(np.diag(H)) or 1 if len(H) else 1))
    U, sizes, Vt = linalg.svd(K) if len(K) else (np.zeros((0, 0)), np.zeros(0), np.eye(len(H)))
    rank = np.sum(sizes > 1e-10 * sizes.max(initial=0))
    Z = unit[:, None] * linalg.qr(Vt[rank:].T / unit[:, None], mode="economic")[0] if rank < len(H) else Vt[:0].T
    reduced = Z.T @ H @ Z
    if np.linalg.matrix_rank(reduced, 1e-11) < len(reduced) if len(reduced) else False:
        return None
    u = Z @ np.linalg.solve(reduced, Z.T @ weights)
    return -u, U[:, :rank] @ (Vt[:rank] @ (weights - H @ u) / sizes[:rank]), U[:, :rank]


def exact_errors(problem, x, weights, by_c, by_b, near=1e-9):
    """The relative errors of these gradients of `weights @ x`, at an x that is this `near` its active constraints."""
    P, _, K, b, low, high, m_ub = arrays(problem)
    size = near * (1 + abs(x).max())
    free = (x - low > size) & (high - x > size)
    active = (np.arange(len(b)) >= m_ub) | (b - K @ x <= size)
    found = _pulled_back(P[np.ix_(free, free)], K[np.ix_(active, free)], weights[free])
    if found is None:
        return None
    wanted_c, wanted_b, reach = np.zeros(len(x)), *found[1:]
    wanted_c[free] = found[0]
    error_b = np.r_[reach @ (reach.T @ by_b[active]) - wanted_b, by_b[~active]]
    return _relative(by_c - wanted_c, wanted_c), _relative(error_b, wanted_b)


def smoothed_errors(problem, result, mu, weights, by_c, by_b):
    """The same at a central point, whose multipliers give the barrier's curvature."""
    P, _, K, _, low, high, m_ub = arrays(problem)
    y, lower, upper = (np.asarray(result[kind].marginals, float) for kind in ("ineqlin", "lower", "upper"))
    free, G = low < high, K[:m_ub] * y[:, None] ** 2 / mu
    H = P + np.diag(lower**2 + upper**2) / mu + K[:m_ub].T @ G
    minus_u, wanted_eq, reach = _pulled_back(H[np.ix_(free, free)], K[m_ub:, free], weights[free])
    wanted_b = np.r_[-G[:, free] @ minus_u, wanted_eq]
    error_b = np.r_[by_b[:m_ub], reach @ (reach.T @ by_b[m_ub:])] - wanted_b
    return _relative(by_c[free] - minus_u, minus_u), _relative(error_b, wanted_b)


def _relative(error, wanted):
    return abs(error).max(initial=0) / (abs(wanted).max(initial=0) or 1)
