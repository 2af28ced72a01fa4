"""Models with a quadratic objective, against CVXPY with Clarabel and finite differences of that."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm

cp = pytest.importorskip("cvxpy")
Layer = jaxipm.cvxpy.Layer
VERSION = tuple(map(int, cp.__version__.split(".")[:2]))
TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def elastic_net(rng):
    w, X, y = cp.Variable(3), cp.Parameter((6, 3)), cp.Parameter(6)
    ridge, lasso = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    objective = cp.sum_squares(X @ w - y) + ridge * cp.sum_squares(w) + lasso * cp.norm1(w)
    values = {X: rng.normal(size=(6, 3)), y: rng.normal(size=6), ridge: 0.4, lasso: 0.1}
    return cp.Problem(cp.Minimize(objective), [cp.sum(w) == 2]), values


def portfolio(rng):
    w, gain, aversion = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(nonneg=True)
    risk = cp.quad_form(w, np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]]))
    problem = cp.Problem(cp.Maximize(gain @ w - aversion * risk + 1), [cp.sum(w) == 1, w <= 0.45])
    return problem, {gain: rng.uniform(1, 1.2, 3), aversion: 0.7}


def robust_fit(rng):
    W, Y, knee = cp.Variable((2, 2)), cp.Parameter((5, 2)), cp.Parameter(nonneg=True)
    objective = cp.sum(cp.huber(rng.normal(size=(5, 2)) @ W - Y, knee)) + cp.sum(cp.square(cp.pos(W - 0.1)))
    return cp.Problem(cp.Minimize(objective), [W.T >= -0.1]), {Y: rng.normal(size=(5, 2)), knee: 0.5}


def given_matrix(rng):
    if VERSION < (1, 9):
        pytest.skip("older CVXPY takes no parameter as the matrix of quad_form")
    x, P, q = cp.Variable(3), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    root = rng.normal(size=(3, 3))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [x >= 0.1])
    return problem, {P: root @ root.T + np.eye(3), q: [1, -2, -3]}


each_model = pytest.mark.parametrize("model", [elastic_net, portfolio, robust_fit, given_matrix])


def reference(problem, values, **options):
    """The objective, the variable and the duals, in one vector."""
    for parameter, value in values.items():
        parameter.value = np.asarray(value, float)
    problem.solve(**options or TIGHT)
    duals = [np.ravel(each.dual_value) for each in problem.constraints]
    return np.concatenate([[problem.value], problem.variables()[0].value.ravel(), *duals])


def flat_layer(problem, parameters):
    layer = Layer(problem, parameters, [problem.variables()[0], *problem.constraints])

    def flat(*values):
        arrays, result = layer.solve(*values)
        return jnp.concatenate([result.fun[None], *(each.ravel() for each in arrays)])

    return flat


@pytest.fixture
def clarabel_solves(monkeypatch):
    """Put Clarabel in the solver's place, which tests a reduction without compiling a solve."""

    def solve(qp, *_, **__):
        n, sign = len(qp.c), -1 if qp.maximize else 1
        x, identity = cp.Variable(n), np.eye(n)
        lb, ub = (np.broadcast_to(side if side is not None else np.inf, n) for side in (qp.bounds.lb, qp.bounds.ub))
        low, high = np.isfinite(lb), np.isfinite(ub)
        A_ub, A_eq = (np.zeros((0, n)) if A is None else np.asarray(A.todense()) for A in (qp.A_ub, qp.A_eq))
        blocks = [(A_ub, qp.b_ub), (A_eq, qp.b_eq), (-identity[low], -lb[low]), (identity[high], ub[high])]
        rules = {k: A @ x == b if k == 1 else A @ x <= b for k, (A, b) in enumerate(blocks) if len(A)}
        objective = cp.quad_form(x, cp.psd_wrap(sign * np.asarray(qp.P.todense()))) / 2 + sign * np.asarray(qp.c) @ x
        fun = sign * cp.Problem(cp.Minimize(objective), list(rules.values())).solve(**TIGHT) + qp.offset
        y = [-sign * rules[k].dual_value if k in rules else np.zeros(0) for k in range(4)]
        kinds = [SimpleNamespace(marginals=each) for each in (y[0], y[1], -y[2] @ identity[low], y[3] @ identity[high])]
        named = dict(zip(("ineqlin", "eqlin", "lower", "upper"), kinds, strict=True))
        return SimpleNamespace(x=x.value, fun=np.array(fun), success=np.array(True), status=np.array(0), nit=1, **named)

    monkeypatch.setattr(jaxipm.cvxpy.layer, "solve", solve)
    monkeypatch.setattr(jaxipm.cvxpy.solver, "solve", solve)
    monkeypatch.setattr(jax, "device_get", lambda result: result)


@each_model
def test_the_layer_and_the_solver_hand_over_the_same_problem(model, clarabel_solves):
    problem, values = model(np.random.default_rng(1))
    found = flat_layer(problem, list(values))(*values.values())
    wanted = reference(problem, values)
    np.testing.assert_allclose(found, wanted, atol=1e-6)
    np.testing.assert_allclose(reference(problem, values, solver=jaxipm.cvxpy.JaxIPM()), wanted, atol=1e-6)


def test_a_parameter_that_divides_a_square_is_refused():
    x, scale = cp.Variable(2), cp.Parameter(pos=True)
    with pytest.raises(ValueError, match="not DPP"):
        Layer(cp.Problem(cp.Minimize(cp.quad_over_lin(x - 1, scale) + cp.sum(x))), [scale], [x])


@pytest.mark.slow
@pytest.mark.parametrize("model", [elastic_net, portfolio])
def test_solutions_duals_and_derivatives(model):
    rng = np.random.default_rng(1)
    problem, values = model(rng)
    values = {parameter: np.asarray(value, float) for parameter, value in values.items()}
    direction = {parameter: rng.normal(size=parameter.shape) for parameter in values}

    def moved(step):
        return reference(problem, {parameter: values[parameter] + step * direction[parameter] for parameter in values})

    found, slope = jax.jvp(flat_layer(problem, list(values)), tuple(values.values()), tuple(direction.values()))
    np.testing.assert_allclose(found, moved(0), atol=1e-6)
    np.testing.assert_allclose(slope, (moved(1e-4) - moved(-1e-4)) / 2e-4, atol=1e-4)


@pytest.mark.slow
def test_the_solver_agrees_with_clarabel():
    problem, values = portfolio(np.random.default_rng(1))
    found = reference(problem, values, solver=jaxipm.cvxpy.JaxIPM())
    np.testing.assert_allclose(found, reference(problem, values), atol=1e-6)
