"""What the papers prove, checked with NumPy at every step of runs on random problems."""

import functools
import re
from pathlib import Path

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


def stays_centred(n, tau, power):
    """Silalahi's inequality 3.1 for the power 2, and 3.2 for the power 4."""
    kept = 1 - n**-0.5
    return kept * tau**4 / (2 * (1 - tau**power)) + 1 / (4 * kept) <= tau**2


@pytest.mark.parametrize(("power", "first", "taus"), [(2, 47, (0.6687, 0.6773)), (4, 6, (0.7433, 0.8245))])
def test_silalahis_inequalities_hold_from_the_stated_order_on(power, first, taus):
    orders = np.r_[first:2000, 10 ** np.arange(4, 10)]
    assert stays_centred(orders[:, None], np.linspace(*taus, 50)[None], power).all()
    assert not stays_centred(first - 1, np.linspace(0.01, 0.99, 10_000), power).any()
    assert not stays_centred(first, taus[0] - 1e-4, power)
    for tau in taus:
        assert FullNewton(tau=tau).iteration_bound(first, EPS) == np.ceil(first**0.5 * np.log(first / EPS))


def test_the_default_tau_is_the_largest_that_inequality_3_2_allows():
    orders = np.r_[6:2000, 10 ** np.arange(4, 10)].astype(float)
    taus = np.asarray(FullNewton()._parameters(orders)[1])
    assert stays_centred(orders, taus, 4).all()
    assert not stays_centred(orders, taus + 1e-4, 4).any()


@pytest.mark.parametrize("tau", [0.6687, 0.6773])
def test_inequality_3_1_bounds_every_step_of_a_run(tau):
    n, rng = 47, np.random.default_rng(0)
    A, x, spread = rng.normal(size=(23, n)), rng.uniform(0.3, 3, n), rng.uniform(-0.3, 0.3, n)
    at = Iterate(x, np.zeros(23), (1 + spread - spread.mean()) / x)
    run = states(FullNewton(tau=tau), 120, A, A @ x, at.s, at, None)
    square = (run.at.x * run.at.s)[:-1] / run.mu[1:, None]
    delta, kept = norm(square**-0.5 - square**0.5, axis=1) / 2, 1 - n**-0.5
    np.testing.assert_allclose(run.mu[2:] / run.mu[1:-1], kept)
    assert np.all(delta[1:] ** 2 <= kept * delta[:-1] ** 4 / (2 * (1 - delta[:-1] ** 2)) + 1 / (4 * kept))
    assert delta.min() > 0.5 and delta.max() <= tau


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
    assert np.all(sigma <= 0.603) and xs[-1].sum() < EPS
    assert np.bincount(run.outer).max() <= 3
    if theta is None:  # The paper's theta stays too near the path to need centring: see the next test.
        assert not centring.any()
    else:
        assert_centres(sigma, xs, run.mu, centring)


def assert_centres(sigma, xs, mu, centring):
    """Lemmas 3.4 and 3.6 of Zhang, Bai, Xu and Jin, at the steps that centre."""
    before, after = sigma[:-1][centring], sigma[1:][centring]
    assert len(before) > 0
    assert np.all(after <= before**2 / (1 + np.sqrt(1 - before**2)))
    np.testing.assert_allclose(xs[1:][centring].sum(1), mu[1:][centring] * (N - before**2), rtol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("first_sigma", [0.2, 0.603, 0.95])
def test_centring_with_the_papers_theta(first_sigma, seed):
    rng = np.random.default_rng(seed)
    A, x, away = rng.normal(size=(M, N)), rng.uniform(0.3, 3, N), rng.normal(size=N)
    at = Iterate(x, np.zeros(M), (1 + first_sigma * away / norm(away)) ** 2 / x)
    run = states(InfeasibleFullNewton(None, XI), 1000, A, A @ x, at.s, at, np.float64(1))
    xs = run.at.x * run.at.s
    sigma, centring = norm(1 - np.sqrt(xs / run.mu[:, None]), axis=1), np.diff(run.outer) == 0
    np.testing.assert_array_equal(centring, sigma[:-1] > 1 / 8)
    assert_centres(sigma, xs, run.mu, centring)
    assert centring.sum() <= (2 if first_sigma <= 0.603 else 3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("theta", "most"), [(None, 2000), ("adaptive", 220)])
def test_one_step_infeasible(theta, most, seed):
    run, xs = infeasible_run(OneStepInfeasible(theta, XI), most, seed)
    assert np.all(norm(1 - xs / run.mu[:, None], axis=1) <= 1 / 4)
    assert np.all(1 - run.mu[1:] / run.mu[:-1] >= 1 / (10 * 2**0.5 * N) - 1e-12)


def most_omega(n, theta, delta):
    """Kheirfam's inequality 4.12."""
    q = n * theta * (2 + delta) / np.sqrt(1 - delta)
    return q**2 + delta**2 / 2 + q * delta


def most_next_delta(n, theta, delta, omega):
    """Kheirfam's Lemma 4.2."""
    return (theta * np.sqrt(n) + delta**2 / (1 + np.sqrt(1 - delta)) + omega) / (1 - theta)


@pytest.mark.parametrize("seed", SEEDS)
def test_kheirfams_constants(seed):
    run, xs = infeasible_run(OneStepInfeasible(None, XI), 2000, seed)
    theta, v = 1 - run.mu[1] / run.mu[0], np.sqrt(xs / run.mu[:, None])
    # The constants follow from the theta that the run took, which is in proportion to 1/n.
    n = np.arange(1, 1000)
    np.testing.assert_allclose(most_omega(n, theta * N / n, 1 / 4), 0.1109, atol=5e-5)
    next_delta = most_next_delta(n, theta * N / n, 1 / 4, most_omega(1, theta * N, 1 / 4))
    assert next_delta.argmax() == 0 and next_delta[0] == pytest.approx(0.2315, abs=1e-4)

    dx, ds = (v[:-1] * np.diff(each, axis=0) / each[:-1] for each in (run.at.x, run.at.s))
    omega, delta = ((dx**2).sum(1) + (ds**2).sum(1)) / 2, norm(1 - v**2, axis=1)
    np.testing.assert_allclose(dx + ds, 1 - v[:-1] ** 2, atol=1e-6)
    assert np.all(omega <= most_omega(N, theta, delta[:-1])) and omega.max() <= 0.1109
    assert np.all(delta[1:] <= most_next_delta(N, theta, delta[:-1], omega)) and delta.max() <= 0.2315


def test_the_manual_names_tests_that_exist():
    folder = Path(__file__).parent
    named = re.findall(
        r"`(?:(test_\w+\.py)::)?(test_\w+)`", (folder.parent / "docs" / "methods.md").read_text(encoding="utf-8")
    )
    assert len(named) > 10
    for file, name in named:
        assert f"def {name}(" in (folder / (file or __file__)).read_text(encoding="utf-8"), name
