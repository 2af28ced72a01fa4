"""The default method of `solve_sdlcp`. Compiling is most of the cost, so the tests share a few shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxipm
from jaxipm import Status
from jaxipm.backend import strategies
from jaxipm.semidefinite import scaling, symmetric, tiles
from tests import sdlcp_problems as problems
from tests.sdlcp_problems import apply, assert_solves, batch, function_of, solve, solve_each

ORDER, EACH = 4, 10
SIZE, N = 4 * EACH, 10


def copies(A):
    return np.repeat(np.asarray(A, float)[None], SIZE, 0)


@pytest.mark.parametrize("seed", range(5))
def test_families(seed):
    M, Q, _, _ = batch(seed, ORDER, EACH)
    result = solve_each(M, Q)
    assert_solves(M, Q, result)
    assert result.nit.max() <= 30
    assert_allclose(result.gap, np.trace(result.X @ result.Y, axis1=1, axis2=2), atol=1e-13)
    assert abs(result.X @ result.Y).max() < 1e-6


def test_families_past_the_tiled_orders():
    M, Q, _, _ = batch(0, 11, 2)
    result = solve_each(M, Q)
    assert_solves(M, Q, result)
    assert result.nit.max() <= 30


@pytest.mark.slow
@pytest.mark.parametrize("n", range(1, 31))
def test_families_at_every_order(n):
    M, Q, _, _ = batch(n, n, 4 if n <= 20 else 1)
    result = solve_each(M, Q)
    jax.clear_caches()
    assert_solves(M, Q, result)
    assert result.nit.max() <= 30


@pytest.mark.parametrize("mu", [0.0, 1e-5, 0.1, 1e4])
def test_projection_has_the_eigenvalue_formula(mu):
    C = problems.symmetric(np.random.default_rng(0), SIZE, ORDER)
    result = solve_each(copies(np.eye(N)), -C, smoothing=mu)
    assert result.success.all()
    error = abs(result.X - function_of(C, lambda z: (z + np.sqrt(z * z + 4 * mu)) / 2)).max((1, 2))
    # An error e in the product xy moves x by e / (x + y).
    allowed = 1e-8 * (1 + abs(C * result.X).sum((1, 2)) + ORDER * mu)
    assert np.all(error * np.sqrt(np.linalg.eigvalsh(C @ C)[:, 0] + 4 * mu) < 2 * allowed)


@pytest.mark.parametrize("mu", [1e-12, 1e-4, 1.0, 1e3])
def test_smoothing_gives_the_central_point(mu):
    M, Q, _, _ = batch(0, ORDER, EACH)
    result = solve_each(M, Q, smoothing=mu)
    assert result.success.all()
    assert_allclose(result.X @ result.Y, copies(mu * np.eye(ORDER)), atol=5e-7 * max(mu, 1))
    assert_allclose(result.Y, apply(M, result.X) + Q, atol=1e-7 * max(mu, 1))


def test_least_squares_agrees_with_clarabel():
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(2, SIZE, 7, ORDER))
    M = np.array([problems.matrix_of(lambda X, G=a.T @ a: G @ X + X @ G, ORDER) for a in A])
    AB = A.swapaxes(1, 2) @ B
    result = solve_each(M, -AB - AB.swapaxes(1, 2))
    for a, b, found in zip(A[:8], B, result.X, strict=False):
        X = cp.Variable((ORDER, ORDER), PSD=True)
        value = cp.Problem(cp.Minimize(cp.sum_squares(a @ X - b))).solve("CLARABEL")
        assert_allclose(np.sum((a @ found - b) ** 2), value, rtol=1e-7)
        assert_allclose(found, X.value, atol=2e-4)


def test_sdp_agrees_with_clarabel():
    """min trace(CX) with X >= 0 and M(X) >= B, where M(X) is a sum of congruences."""
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(1)
    F, B, C = rng.normal(size=(SIZE, 2, 2, 2)), problems.symmetric(rng, SIZE, 2), problems.definite(rng, 2)
    K = [problems.matrix_of(lambda X, f=f: f[0] @ X @ f[0].T + f[1] @ X @ f[1].T, 2) for f in F]
    Q = np.array([np.block([[C, 0 * b], [0 * b, -b]]) for b in B])
    M = np.array([problems.sdp_operator(k, 2, 2) for k in K])
    result = solve_each(M, Q)
    assert_solves(M, Q, result)
    for f, b, W in zip(F[:8], B, result.X, strict=False):
        X = cp.Variable((2, 2), PSD=True)
        constraint = f[0] @ X @ f[0].T + f[1] @ X @ f[1].T >> b
        value = cp.Problem(cp.Minimize(cp.trace(C @ X)), [constraint]).solve("CLARABEL")
        assert_allclose([np.sum(C * W[:2, :2]), np.sum(b * W[2:, 2:])], value, rtol=1e-6, atol=1e-7)
        assert_allclose(W[:2, :2], X.value, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("of_L", "of_Q"), [(1e-9, 1), (1e9, 1), (1, 1e-9), (1, 1e6), (1e-30, 1e-30)])
def test_units_do_not_matter(of_L, of_Q):
    M, Q, _, _ = batch(0, ORDER, EACH)
    M = M + 0.1 * copies(np.eye(N))
    result = solve_each(M * of_L, Q * of_Q)
    assert_solves(M * of_L, Q * of_Q, result)
    assert_allclose(result.X * of_L / of_Q, solve_each(M, Q).X, atol=1e-5)


def test_solutions_far_beyond_the_start():
    sizes = np.logspace(1, 6, SIZE)
    A = np.array([np.diag([1, 1, 1, 1 / size]) for size in sizes])
    M = np.array([problems.matrix_of(lambda X, a=a: (a @ X + X @ a) / 2, ORDER) for a in A])
    result = solve_each(M, -copies(np.eye(ORDER)))
    assert_solves(M, -copies(np.eye(ORDER)), result)
    assert_allclose(result.X[:, 3, 3], sizes, rtol=1e-6)


@pytest.mark.parametrize(
    ("M", "Q"),
    [
        (np.eye(N), np.diag([1.0, 0, 0, -1])),  # Not strictly complementary.
        (np.eye(N), np.zeros((4, 4))),
        (np.zeros((N, N)), np.eye(4)),
        (np.zeros((N, N)), np.diag([1.0, 1, 0, 0])),  # No strictly feasible point, and an unbounded solution set.
    ],
)
def test_degenerate_problems(M, Q):
    result = solve_each(copies(M), copies(Q))
    assert result.success.all()
    assert_allclose(result.Y, apply(copies(M), result.X) + Q, atol=2e-8)
    assert result.gap.max() < 2e-8


def without_solution(tol):
    """Infeasible problems, and SDPs whose optimum is not attained, which have almost-solutions of any accuracy."""
    # M(X) = x12 I, so that M(X) >= I and C = diag(1, 0) ask for the least x11 with x12 >= 1.
    off_diagonal = problems.sdp_operator(problems.matrix_of(lambda X: X[0, 1] * np.eye(2), 2), 2, 2)
    corner = problems.matrix_of(lambda X: np.diag([X[0, 0], 0, 0, 0]), 4)
    touching = np.diag([0.0, 0, 1, 1])
    touching[0, 1] = touching[1, 0] = 1
    return [
        (np.zeros((N, N)), np.diag([1.0, 1, 1, -1])),
        (np.zeros((N, N)), np.diag([1.0, 1, 1, -10 * tol])),  # Any nearer, and it is within tol of a solvable one.
        (corner, -np.eye(4)),
        (corner, touching),
        (off_diagonal, np.diag([1.0, 0, -1, -1])),
        (off_diagonal, np.diag([0.0, 0, -1, -1]) - touching * (1 - np.eye(4))),
    ]


@pytest.mark.parametrize("tol", [1e-8, 1e-5, 1e-3])
def test_a_problem_without_a_solution_is_not_optimal_and_spoils_no_other(tol):
    M, Q, _, _ = batch(0, ORDER, EACH)
    clean, bad = solve_each(M, Q, tol=tol), np.arange(6) * 7
    M[bad], Q[bad] = zip(*without_solution(tol), strict=True)
    result = solve_each(M, Q, tol=tol)
    infeasible, undecided = Status.INFEASIBLE, Status.NUMERICAL_ERROR
    # The fourth is infeasible, but comes as near to feasible as one likes. The fifth is not attained.
    assert_array_equal(result.status[bad], [infeasible, infeasible, infeasible, undecided, undecided, infeasible])
    proved = result.status == infeasible
    problems.assert_proves(M[proved], Q[proved], result.certificate[proved])
    assert np.isnan(result.X[proved]).all() and not result.certificate[~proved].any()
    assert "may have no solution" in result.message
    for name in ("X", "Y", "nit", "status"):
        assert_array_equal(np.delete(getattr(result, name), bad, 0), np.delete(getattr(clean, name), bad, 0))


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_an_unattained_optimum_is_not_optimal_in_any_basis(dtype):
    rng, (M, Q) = np.random.default_rng(0), without_solution(0)[4]
    for _ in range(10):
        U = np.linalg.qr(rng.normal(size=(SIZE, 4, 4)))[0] * np.exp(0.4 * rng.normal(size=(SIZE, 1, 4)))
        T = np.array([problems.matrix_of(lambda X, u=u: u @ X @ u.T, 4) for u in U])
        moved = T.swapaxes(1, 2) @ M @ T, U.swapaxes(1, 2) @ Q @ U
        result = solve_each(*(a.astype(dtype) for a in moved), tol=1e-8 if dtype == np.float64 else 1e-5)
        assert np.all(result.status == Status.NUMERICAL_ERROR)


def test_smoothing_without_a_central_point_is_not_optimal():
    result = solve_each(copies(np.zeros((N, N))), copies(np.diag([1.0, 1, 1, 0])), smoothing=0.1)
    assert np.all(result.status == Status.NUMERICAL_ERROR)
    assert "need some X > 0 with L(X) + Q > 0, and none was found" in result.message


@pytest.mark.slow
def test_float32_with_x64_off():
    M, Q, _, _ = batch(0, ORDER, EACH)
    was = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        result = solve_each(M.astype(np.float32), Q.astype(np.float32), tol=None)
    finally:
        jax.config.update("jax_enable_x64", was)
    assert result.X.dtype == result.gap.dtype == np.float32
    assert_solves(M, Q, result, tol=1e-5)


def test_leading_axes_start_and_history():
    rng = np.random.default_rng(0)
    M, Q = problems.monotone(rng, "stein", 11), 30 * problems.symmetric(rng, 2, 1, 11)
    start = (np.array([np.eye(11), 50 * np.eye(11), -np.eye(11)]), np.eye(11))
    result = solve(M, Q, start=start, history=True, max_iter=40)
    assert result.X.shape == (2, 3, 11, 11)
    assert result.history.X.shape == (2, 3, 40, 11, 11)
    assert_array_equal(result.status, [[0, 0, Status.INVALID_INPUT]] * 2)
    assert "outside the cone" in result.message
    assert_allclose(result.X[:, 0], result.X[:, 1], atol=1e-4)
    assert np.all(result.history.gap[:, 0, 0] != result.history.gap[:, 1, 0])
    assert np.isnan(result.history.gap[:, 2]).all()

    nit, rows = result.nit[0, 0], jax.tree.map(lambda a: a[0, 0], result.history)
    assert all(np.isfinite(a[:nit]).all() and np.isnan(a[nit:]).all() for a in rows)
    assert_array_equal(rows.X[nit - 1], result.X[0, 0])
    X, Y = rows.X[:nit], rows.Y[:nit]
    assert_allclose(rows.gap[:nit], (X * Y).sum((1, 2)), rtol=1e-5)
    assert_allclose(rows.mu[:nit], rows.gap[:nit] / 11)
    assert_allclose(rows.residual[:nit], np.linalg.norm(apply(M, X) + Q[0] - Y, axis=(1, 2)), atol=1e-9)


@pytest.mark.parametrize("n", [3, 4])
def test_both_algebras_solve_the_newton_system(n):
    rng = np.random.default_rng(n)
    M, _, X, Y = batch(n, n, 1)
    T, r = problems.symmetric(rng, 2, 4, n)
    X[0], Y[0] = np.eye(n), np.eye(n)  # Equal singular values.

    def work(M, X, Y, T, r):
        pair = scaling.scaled(X, Y)
        return pair, scaling.newton(M, pair)(T, r), symmetric.lowest(T)

    with jax.numpy_rank_promotion("allow"):
        if n == 3:
            found = jax.jit(work)(*(np.moveaxis(a, 0, -1) for a in (M, X, Y, T, r)))
            pair, d, low = jax.tree.map(lambda a: np.moveaxis(np.asarray(a), -1, 0), found)
        else:
            pair, d, low = jax.device_get(jax.lax.map(lambda a: work(*a), (M, X, Y, T, r)))
    V, error = pair.v[:, None] * np.eye(n), 10 * tiles.LAST_SWEEP if n == 3 else 1e-12
    assert_allclose(pair.G.swapaxes(1, 2) @ X @ pair.G, V, atol=error)
    assert_allclose(pair.R.swapaxes(1, 2) @ Y @ pair.R, V, atol=error)
    assert_allclose(d.DX + d.DY, T, atol=error)
    assert_allclose(d.dY, apply(M, d.dX) + r, atol=1e-12)
    excess = np.linalg.eigvalsh(T)[:, 0] - low
    assert np.all((excess >= 0) & (excess < 2e-3 * np.linalg.norm(T, axis=(1, 2))))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jaxipm.DampedNesterovTodd(step="long")])
def test_the_accelerator_strategy_gives_the_same_answers(method, monkeypatch):
    M, Q, _, _ = batch(0, 3, 4)
    M[5], Q[5] = 0, -np.eye(3)
    monkeypatch.setattr(strategies, "CPU", strategies.ACCELERATOR)
    jax.clear_caches()
    result = solve_each(M, Q, method)
    jax.clear_caches()
    assert not result.success[5]
    assert_solves(*jax.tree.map(lambda a: np.delete(a, 5, 0), (M, Q, result)))


@pytest.mark.slow
def test_nested_vmap_over_an_operator_with_leading_axes_of_q():
    rng = np.random.default_rng(0)
    A, Q = np.array([problems.definite(rng, 3) for _ in range(4)]).reshape(2, 2, 3, 3), problems.symmetric(rng, 5, 3)
    mapped = jax.vmap(jax.vmap(lambda A: jaxipm.solve_sdlcp(jaxipm.operators.lyapunov(A), Q, history=True)))
    result = jax.device_get(mapped(jnp.asarray(A)))
    M = np.array([problems.matrix_of(lambda X, a=a: a @ X + X @ a, 3) for a in A.reshape(4, 3, 3)])
    assert_solves(M.reshape(2, 2, 1, 6, 6), Q, result)
    assert_array_equal(np.isfinite(result.history.mu).sum(-1), result.nit)
