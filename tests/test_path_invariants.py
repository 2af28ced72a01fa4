"""What the papers prove, checked with NumPy at every step of runs on random problems."""

import functools

import jax
import numpy as np
import pytest
from numpy.linalg import norm

from jaxipm import FullNewton, InfeasibleFullNewton, KernelMethod, OneStepInfeasible, Status, kernels
from jaxipm.methods.papers.standard import Iterate, StandardForm
from jaxipm.problem.status import RUNNING

M, N, EPS, XI = 4, 8, 1e-5, 2.0
SEEDS = range(3)


@functools.partial(jax.jit, static_argnums=1)
def _scan(method, length, A, b, c, at, mu):
    walk = method.walk(StandardForm(A, b, c), at, mu, EPS)
    return walk.state, jax.lax.scan(lambda state, _: (walk.step(state),) * 2, walk.state, length=length)[1]


def states(method, length, *arguments):
    """The first state and the state after each step, stacked."""
    run = jax.tree.map(lambda first, rest: np.concatenate([first[None], rest]), *_scan(method, length, *arguments))
    last = np.argmax(run.status != RUNNING)
    assert run.status[last] == Status.OPTIMAL
    run = jax.tree.map(lambda rows: rows[: last + 1], run)
    assert np.all(run.at.x > 0) and np.all(run.at.s > 0)
    return run


def residuals(run, A, b, c):
    return np.hstack([b - run.at.x @ A.T, c - run.at.y @ A - run.at.s])


def feasible_run(method, length, seed):
    """From a start near the centre for mu = 1."""
    rng = np.random.default_rng(seed)
    A, x, y, products = rng.normal(size=(M, N)), rng.uniform(0.3, 3, N), rng.normal(size=M), rng.uniform(0.7, 1.3, N)
    at = Iterate(x, y, products / products.mean() / x)
    problem = A, A @ x, A.T @ y + at.s
    run = states(method, length, *problem, at, None)
    np.testing.assert_allclose(residuals(run, *problem), 0, atol=1e-10)
    return run, run.at.x * run.at.s


def infeasible_run(method, length, seed):
    """On a problem whose optimum has x + s <= XI, with the checks that both methods share."""
    rng = np.random.default_rng(seed)
    A, size, basic = rng.normal(size=(M, N)), rng.uniform(0.1, XI, N), np.arange(N) < M
    problem = A, A @ (size * basic), A.T @ rng.normal(size=M) + size * ~basic
    run = states(method, length, *problem, Iterate(np.full(N, XI), np.zeros(M), np.full(N, XI)), np.float64(XI**2))
    r, xs = residuals(run, *problem), run.at.x * run.at.s
    np.testing.assert_allclose(r, np.outer(run.mu / XI**2, r[0]), atol=1e-11)
    assert np.all((run.at.x + run.at.s).sum(1) <= XI * (N + xs.sum(1) / run.mu) + 1e-9)
    assert max(norm(r[-1, :M]), norm(r[-1, M:])) <= EPS
    assert len(xs) - 1 <= method.iteration_bound(N, EPS, max(norm(r[0, :M]), norm(r[0, M:])))
    return run, xs


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("theta", "tau"), [((N + 1) ** -0.5, 2**-0.5), (N**-0.5, 0.7433), (N**-0.5, 0.8245)])
def test_full_newton(theta, tau, seed):
    method = FullNewton(theta, tau)
    run, xs = feasible_run(method, 60, seed)
    mu, updated = run.mu[1:, None], np.diff(run.outer) == 1
    old, before, after = (
        norm(np.sqrt(1 / square) - np.sqrt(square), axis=1) / 2
        for square in (xs[:-1] / run.mu[:-1, None], xs[:-1] / mu, xs[1:] / mu)
    )
    assert np.all(before <= tau)
    assert np.all(after <= before**2 / np.sqrt(2 * (1 - before**4)))
    np.testing.assert_allclose(xs.sum(1), N * run.mu, rtol=1e-8)
    grown = (1 - theta) * old**2 + N * theta**2 / (4 * (1 - theta))
    np.testing.assert_allclose(before[updated] ** 2, grown[updated], rtol=1e-7)
    assert N * (1 - theta) ** run.outer[-1] < EPS <= N * (1 - theta) ** (run.outer[-1] - 1)
    assert run.outer[-1] <= method.iteration_bound(N, EPS) and xs[-1].sum() < EPS


@functools.partial(jax.jit, static_argnums=0)
def _values_and_slopes(psi, v):
    return jax.vmap(jax.vmap(jax.value_and_grad(psi)))(v)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("theta", "tau"), [(0.6, 3.0), (N**-0.5, 1.0)], ids=["large", "small"])
@pytest.mark.parametrize("psi", [kernels.trigonometric(1), pytest.param(kernels.logarithmic, marks=pytest.mark.slow)])
def test_kernel_method(psi, theta, tau, seed):
    method, length = KernelMethod(psi, theta, tau, "theory"), 2500
    run, xs = feasible_run(method, length, seed)

    def measures(v):
        values, slopes = _values_and_slopes(psi, np.resize(v, (length, N)))
        return np.asarray(values)[: len(v)].sum(1), norm(np.asarray(slopes)[: len(v)], axis=1) / 2

    v, mu = np.sqrt(xs / run.mu[:, None]), run.mu[:-1, None]
    (Psi, delta), (stepped, _) = measures(v), measures(np.sqrt(xs[1:] / mu))
    assert np.all((norm(v - 1, axis=1) ** 2 / 2 <= Psi) & (Psi <= 2 * delta**2))
    assert np.all(Psi[:-1] > tau) and Psi[-1] <= tau
    assert np.all(stepped <= Psi[:-1] - run.row.step[1:] * delta[:-1] ** 2)

    updated = np.diff(run.outer) > 0
    np.testing.assert_array_equal(updated[:-1], stepped[:-1] <= tau)
    last, _ = measures(v[1:][updated] * np.sqrt(1 - theta))
    assert np.all(Psi[1:][updated] - last <= theta * (2 * last + 2 * np.sqrt(2 * N * last) + N) / (2 * (1 - theta)))
    assert abs(norm(v[-1]) - np.sqrt(N)) <= np.sqrt(2 * tau)
    assert len(xs) - 1 <= method.iteration_bound(N, EPS)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("theta", "most"), [(None, 1000), ("adaptive", 20)])
def test_infeasible_full_newton(theta, most, seed):
    run, xs = infeasible_run(InfeasibleFullNewton(theta, XI), most, seed)
    sigma, centring = norm(1 - np.sqrt(xs / run.mu[:, None]), axis=1), np.diff(run.outer) == 0
    np.testing.assert_array_equal(centring, sigma[:-1] > 1 / 8)
    assert centring.any() or theta is None
    assert np.all(sigma <= 0.603) and xs[-1].sum() < EPS
    before, after = sigma[:-1][centring], sigma[1:][centring]
    assert np.all(after <= before**2 / (1 + np.sqrt(1 - before**2)))
    np.testing.assert_allclose(xs[1:][centring].sum(1), run.mu[1:][centring] * (N - before**2), rtol=1e-7)
    assert np.bincount(run.outer).max() <= 3


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("theta", "most"), [(None, 2000), ("adaptive", 220)])
def test_one_step_infeasible(theta, most, seed):
    run, xs = infeasible_run(OneStepInfeasible(theta, XI), most, seed)
    assert np.all(norm(1 - xs / run.mu[:, None], axis=1) <= 1 / 4)
    assert np.all(1 - run.mu[1:] / run.mu[:-1] >= 1 / (10 * 2**0.5 * N) - 1e-12)
