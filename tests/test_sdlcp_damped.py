"""The method of Achache and Boudiaf: its reference runs, and its theorems at every step, recomputed in NumPy."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxipm import DampedNesterovTodd, Status
from tests import sdlcp_problems as problems
from tests.sdlcp_problems import apply, assert_solves, batch, coordinates, function_of, solve, solve_each

A = np.array([[1.0, 1], [-1, 2]])
M2, Q2, I2 = problems.matrix_of(lambda X: A @ X + X @ A.T, 2), np.diag([-1.0, -3]), np.eye(2)
EPS = 1e-6


def reference(method, start=(I2, I2), **options):
    return solve(M2, Q2, method, start=start, **{"tol": EPS} | options)


@pytest.mark.parametrize(
    ("theta", "updates", "steps", "gap", "long_steps"),
    [(0.5, 21, 105, 3.52085e-6, 12), (0.5**0.5, 12, 155, 2.67508e-6, 12), (0.9, 7, 350, 6.32865e-7, 23)],
)
def test_reference_runs(theta, updates, steps, gap, long_steps):
    result, long = reference(DampedNesterovTodd(theta)), reference(DampedNesterovTodd(theta, step="long"))
    assert (result.status, result.outer, result.nit) == (Status.OPTIMAL, updates, steps)
    assert (long.status, long.outer, long.nit) == (Status.OPTIMAL, updates, long_steps)
    assert_allclose(result.gap, gap, rtol=2e-6)
    assert_allclose(result.X, np.array([[10, -1], [-1, 13]]) / 18, atol=1e-5)


def test_reference_direction():
    """At mu = 1/8 delta is 1.75 and sigma 2.332929, which fixes the first step of both rules."""
    dX = np.array([[-0.276316, -0.023026], [-0.023026, -0.184211]])
    for step, alpha in (("theory", 1 / (4 * 1.75**2)), ("long", 1 / (2 * 2.332929))):
        result = reference(DampedNesterovTodd(7 / 8, step=step), max_iter=1)
        assert (result.status, result.nit) == (Status.ITERATION_LIMIT, 1)
        assert_allclose((result.X - I2) / alpha, dX, atol=1e-6)


def proximity(X, Y, mu):
    C = np.linalg.cholesky(X)
    v = np.sqrt(np.linalg.eigvalsh(C.T @ Y @ C) / mu)
    return np.linalg.norm(v - 1 / v) / 2


def direction(M, X, Y, mu):
    """The paper's dX and the eigenvalues of its Dtilde, by its own formulas."""
    root = function_of(X, np.sqrt)
    H = function_of(root @ function_of(root @ Y @ root, lambda z: z**-0.5) @ root, np.sqrt)
    V, E = H @ Y @ H, problems.basis(len(X))
    Lbar = coordinates(H @ apply(M, H @ E @ H) @ H).T
    DX = np.tensordot(np.linalg.solve(np.eye(len(M)) + Lbar, coordinates(mu * np.linalg.inv(V) - V)), E, 1)
    DY = apply(Lbar, DX)
    return H @ DX @ H, np.linalg.eigvalsh(DX @ DY + DY @ DX) / (2 * mu)


@pytest.mark.parametrize("step", ["theory", "long"])
@pytest.mark.parametrize(("theta", "tau"), [(0.5, 1.0), (6**-0.5, 1.0), (0.8, 2.0)], ids=["large", "small", "wide"])
def test_theorems_hold_at_every_step(theta, tau, step):
    n, eps = 6, 1e-4
    problem = batch(0, n, 1, centred=True)
    results = solve_each(*problem[:2], DampedNesterovTodd(theta, tau, step), start=problem[2:], tol=eps, history=True)
    assert results.success.all()
    most = math.ceil(6 * theta * (n * theta + 4 * tau * n**0.5 + 4 * tau**2) / (5 * (1 - theta)))
    for family, (M, Q, X, Y) in enumerate(zip(*problem, strict=True)):
        result = jax.tree.map(lambda a, family=family: a[family], results)
        rows, mu, k, updates = result.history, np.trace(X @ Y) / n, 0, 0
        total = most * math.ceil(math.log(n * mu / eps) / theta)
        bound = DampedNesterovTodd(theta, tau, step).iteration_bound(n, eps, mu)
        while n * mu >= eps:
            before, mu, updates, first = proximity(X, Y, mu), (1 - theta) * mu, updates + 1, k
            delta = proximity(X, Y, mu)
            assert delta**2 <= (2 * before + theta * n**0.5) ** 2 / (4 * (1 - theta))  # Lemma 9.
            while delta >= tau:
                dX, spectrum = direction(M, X, Y, mu)
                sigma, alpha = spectrum[spectrum > 0].sum(), rows.step[k]
                assert -1e-6 <= spectrum.sum() <= sigma + 1e-12 <= delta**2 + 1e-6
                assert_allclose(alpha, 1 / (4 * delta**2) if step == "theory" else 1 / max(1, 2 * sigma), rtol=1e-5)
                assert_allclose(rows.X[k] - X, alpha * dX, atol=1e-5 * abs(dX).max())
                X, Y = rows.X[k], rows.Y[k]
                new = proximity(X, Y, mu)
                assert_allclose([rows.mu[k], rows.proximity[k]], [mu, new], rtol=1e-6)
                assert abs(apply(M, X) + Q - Y).max() < 1e-12
                assert new**2 <= delta**2 - 5 / 24  # Theorem 8.
                if 2 * alpha * delta**2 < 1:  # Theorem 7.
                    assert new**2 <= (1 - alpha) * delta**2 + 2 * alpha**3 * delta**4 / (1 - 4 * alpha**2 * delta**4)
                delta, k = new, k + 1
            assert k - first <= most  # Lemma 10.
        assert (result.nit, result.outer) == (k, updates)
        assert k <= total == bound  # Theorem 11.
        assert result.gap <= mu * (tau + (tau**2 + n) ** 0.5) ** 2


@pytest.mark.parametrize("step", ["theory", "long"])
def test_a_full_step_converges_quadratically(step):
    """Theorem 8. The steps that end a smoothed solve are full ones."""
    problem = batch(0, 6, 1, centred=True)
    options = dict(start=problem[2:], tol=1e-10, smoothing=0.05, history=True)
    results = solve_each(*problem[:2], DampedNesterovTodd(0.5, 1.0, step), **options)
    assert results.success.all()
    furthest = 0
    for nit, X, Y, mu, *_, alpha, _ in zip(results.nit, *results.history, strict=True):
        before, after = (np.array([proximity(X[k - lag], Y[k - lag], mu[k]) for k in range(1, nit)]) for lag in (1, 0))
        full = (alpha[1:nit] == 1) & (before**2 < 1 / 2)
        assert full.sum() >= 2
        furthest = max(furthest, before[full].max())
        assert np.all(after[full] <= np.sqrt(2 * before[full] ** 4 / (1 - 4 * before[full] ** 4)) + 1e-13)
    assert furthest > 0.05


@pytest.mark.parametrize(("arguments", "name"), [((0,), "n"), ((2.5,), "n"), ((2, 0), "eps"), ((2, 1e-6, -1), "mu")])
def test_wrong_arguments_of_the_bound(arguments, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        DampedNesterovTodd().iteration_bound(*arguments)


@pytest.mark.parametrize(
    ("X", "Y", "words"),
    [
        (np.diag([1.0, -1]), I2, "outside the cone"),
        (I2, 0 * I2, "outside the cone"),
        (I2 * np.nan, I2, "outside the cone"),
        (np.triu(np.ones((2, 2))), I2, "not symmetric"),
        (I2, 2 * I2, "not feasible"),
        (0.751 * I2, np.diag([0.502, 0.004]), "not centred"),
    ],
)
def test_a_given_start_is_checked(X, Y, words):
    result = reference(DampedNesterovTodd(), (X, Y))
    assert (result.status, result.nit) == (Status.INVALID_INPUT, 0)
    assert "start" in result.message
    assert words in result.message
    assert np.isnan(result.X).all()


@pytest.mark.parametrize("step", ["theory", "long"])
@pytest.mark.parametrize("mu", [1e-3, 0.7, 20.0])
def test_smoothing(mu, step):
    result = reference(DampedNesterovTodd(step=step), smoothing=mu, tol=1e-10)
    assert result.success
    assert_allclose(result.X @ result.Y, mu * I2, atol=1e-8)


@pytest.mark.parametrize("theta", [0.0, -1.0, 1.0, np.nan])
def test_parameters_that_bypass_the_constructor_are_checked_as_data(theta):
    result = reference(jax.tree.unflatten(jax.tree.structure(DampedNesterovTodd()), [theta, 1.0]))
    assert result.status == Status.INVALID_INPUT
    assert "theta" in result.message


@pytest.mark.parametrize(
    ("name", "value"),
    [("theta", 0), ("theta", 1), ("theta", "big"), ("theta", [0.5, 0.6]), ("tau", 0.5), ("tau", None), ("step", "x")],
)
def test_wrong_parameters(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        DampedNesterovTodd(**{name: value})


@pytest.mark.parametrize(
    ("step", "dtype", "tol"),
    [("theory", np.float64, 1e-8), pytest.param("long", np.float32, 1e-5, marks=pytest.mark.slow)],
)
def test_it_finds_its_own_start(step, dtype, tol):
    M, Q = (a.astype(dtype) for a in batch(0, 4, 4)[:2])
    M[3], Q[3] = 0, np.diag([1, 1, 1, -1])
    result = solve_each(M, Q, DampedNesterovTodd(step=step), tol=tol)
    assert result.X.dtype == dtype
    assert_array_equal(result.success, np.arange(16) != 3)
    assert result.status[3] == Status.INFEASIBLE
    assert_array_equal(result.outer > 0, result.success)
    assert_solves(*jax.tree.map(lambda a: np.delete(a, 3, 0), (M, Q, result)), tol=tol)
