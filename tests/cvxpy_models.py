"""Parametrised models as people write them. Each gives a problem with a unique solution, and values by parameter."""

import cvxpy as cp
import numpy as np

# CVXPY 1.5 reaches HiGHS only through SciPy.
HIGHS = getattr(cp, "HIGHS", cp.SCIPY)


def everything_varies(rng):
    """Parameters in the costs, both matrices, both right sides, the bounds and the constant."""
    x = cp.Variable(4)
    c, low, high = cp.Parameter(4), cp.Parameter(4), cp.Parameter()
    G, h, A, b, d = cp.Parameter((3, 4)), cp.Parameter(3), cp.Parameter((1, 4)), cp.Parameter(1), cp.Parameter()
    problem = cp.Problem(cp.Maximize(c @ x + 2 * d - 1), [G @ x <= h, A @ x == b, x >= low, x <= high])
    values = {each: rng.normal(size=each.shape) for each in (c, G, A, d)}
    return problem, values | {h: rng.uniform(1, 2, 3), b: [0.1], low: -rng.uniform(1, 2, 4), high: 1.5}


def transport(rng):
    plan, cost, supply = cp.Variable((2, 3), nonneg=True), cp.Parameter((2, 3)), cp.Parameter(2, nonneg=True)
    constraints = [cp.sum(plan, axis=1) <= supply, cp.sum(plan, axis=0) == [0.2, 0.3, 0.5]]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), constraints)
    return problem, {cost: rng.uniform(1, 2, (2, 3)), supply: rng.uniform(0.55, 0.65, 2)}


def lasso(rng):
    w, X, y, weight = cp.Variable(3), cp.Parameter((7, 3)), cp.Parameter(7), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(X @ w - y) + weight * cp.norm1(w)))
    return problem, {X: rng.normal(size=(7, 3)), y: rng.normal(size=7), weight: 0.3}


def minimax_fit(rng):
    W, Y = cp.Variable((2, 2)), cp.Parameter((5, 2))
    errors = cp.abs(rng.normal(size=(5, 2)) @ W - Y)
    return cp.Problem(cp.Minimize(cp.sum(cp.max(errors, axis=0)))), {Y: rng.normal(size=(5, 2))}


def game(rng):
    mix, payoff = cp.Variable(3, nonneg=True), cp.Parameter((4, 3))
    problem = cp.Problem(cp.Maximize(cp.min(payoff @ mix)), [cp.sum(mix) == 1])
    return problem, {payoff: np.eye(4, 3) + [[0], [0], [0], [1]] + 0.1 * rng.normal(size=(4, 3))}


def storage(rng):
    """`cumsum` makes some versions of CVXPY add equalities of their own."""
    flow, price, level = cp.Variable(5, bounds=[-1, 1]), cp.Parameter(5), cp.Parameter()
    stock = level + cp.cumsum(flow)
    objective = price @ flow + 0.01 * cp.sum(cp.pos(cp.cumsum(flow)))
    return cp.Problem(cp.Minimize(objective), [stock >= 0, stock <= 1.7]), {price: rng.uniform(1, 3, 5), level: 0.4}


def tail_loss(rng):
    weights, returns = cp.Variable(3, nonneg=True), cp.Parameter((8, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_largest(-returns @ weights, 2)), [cp.sum(weights) == 1])
    return problem, {returns: rng.normal(size=(8, 3))}


def repeated_bounds(rng):
    """Several limits on one side of a variable, a scaled one, and one with a parameter as its coefficient."""
    x, y = cp.Variable(3, nonpos=True), cp.Variable()
    cap, slope = cp.Parameter(3), cp.Parameter()
    constraints = [x <= cap, x <= -0.5, 2 * y >= cap[0], slope * y >= -1, x >= [-9, -np.inf, -9], cap[1] <= 5]
    return cp.Problem(cp.Maximize(cp.sum(x) - y), constraints), {cap: [-1.0, 1.0, -0.7], slope: rng.uniform(3, 4)}


def packed_variables(rng):
    S, D, target = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True), cp.Parameter((3, 3))
    weights = rng.uniform(1, 2, (3, 3))
    objective = cp.sum(cp.multiply(weights, cp.abs(S - target))) + cp.sum(cp.abs(D - 2 * target))
    return cp.Problem(cp.Minimize(objective)), {target: rng.normal(size=(3, 3))}


def no_constraints(rng):
    x, c = cp.Variable((2, 2), bounds=[np.array([[-1, -2], [-3, -4]]), 5]), cp.Parameter((2, 2))
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(c, x)))), {c: rng.uniform(1, 2, (2, 2)) * [[1, 1], [-1, 1]]}


def control(rng):
    x, u = cp.Variable((2, 4)), cp.Variable((1, 3))
    start, F = cp.Parameter(2), cp.Parameter((2, 2))
    constraints = [x[:, 0] == start, x[:, 1:] == F @ x[:, :-1] + np.array([[0.1], [0.5]]) @ u, cp.norm_inf(u) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(x)) + 0.13 * cp.sum(cp.abs(u))), constraints)
    return problem, {start: rng.uniform(0.6, 0.9, 2), F: [[1, 0.3], [0.05, 0.9]]}


def matrix_limits(rng, sense=cp.Minimize, sign=1):
    """Constraints of two axes and of none, in each spelling. Some become bounds, and one holds an atom."""
    X, Y = cp.Variable((2, 3)), cp.Variable((3, 2))
    cost, floor, target = cp.Parameter((2, 3)), cp.Parameter((2, 3)), cp.Parameter((3, 2))
    constraints = [
        floor <= X,
        X <= 2,
        target == Y + X.T,
        cp.NonNeg(2 * Y + 20),
        cp.Zero(cp.sum(X[0]) - 1),
        3 * X[1:, :2] <= np.array([[4, 9]]),
        cp.abs(Y[2, 1]) <= 1,
    ]
    objective = cp.sum(cp.multiply(cost, X)) + cp.sum(cp.multiply(rng.uniform(0, 0.1, (3, 2)), Y))
    values = {cost: [[1, 2, 3], [-1, -2, 3]], floor: rng.uniform(-0.3, 0, (2, 3)), target: rng.uniform(1.2, 2, (3, 2))}
    return cp.Problem(sense(sign * objective), constraints), values


def matrix_limits_maximised(rng):
    return matrix_limits(rng, cp.Maximize, -1)


MODELS = [
    everything_varies,
    transport,
    lasso,
    minimax_fit,
    game,
    storage,
    tail_loss,
    repeated_bounds,
    packed_variables,
    no_constraints,
    control,
    matrix_limits,
    matrix_limits_maximised,
]
