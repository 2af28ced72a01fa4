"""`follow_path` against counts and values from a separate NumPy implementation, and its handling of input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.kernel_experiment import KERNELS, block, steps
from jaxipm import FullNewton, InfeasibleFullNewton, KernelMethod, OneStepInfeasible, Status, follow_path, kernels

slow = pytest.mark.slow


def unstarted(m):
    return block(m) | {"start": None}


def gap(path):
    return float(np.asarray(path.x) @ np.asarray(path.s))


def full_newton(theta, tau, **changes):
    """One compiled program serves all of these runs."""
    return follow_path(FullNewton(theta, tau), **block(3) | changes, history=True, max_iter=50)


@pytest.mark.parametrize(
    ("theta", "tau", "nit", "final_gap", "delta"),
    [(7**-0.5, 2**-0.5, 34, 8.789395e-7, 0.679060), (6**-0.5, 0.8, 31, 7.772624e-7, 0.730362)],
)
def test_full_newton(theta, tau, nit, final_gap, delta):
    path = full_newton(theta, tau)
    assert len(path) == 8  # Programs unpack it.
    assert (path.status, path.nit, path.outer, path.xi_too_small) == (Status.OPTIMAL, nit, nit, None)
    assert gap(path) == pytest.approx(final_gap, rel=1e-6)
    assert np.nanmax(path.history.proximity) == pytest.approx(delta, abs=1e-6)
    assert path.history.gap[nit - 1] == pytest.approx(gap(path))
    assert all(np.isnan(rows[nit:]).all() and np.isfinite(rows[:nit]).all() for rows in map(np.asarray, path.history))


def test_full_newton_centres_first_if_it_must():
    path = follow_path(FullNewton(theta=11**-0.5), **block(5), history=True)
    assert (path.status, path.nit) == (Status.OPTIMAL, path.outer + 1)
    assert (path.history.mu[0], path.history.proximity[0]) == pytest.approx((1.5, 0.559017))
    assert np.nanmax(path.history.proximity) <= 2**-0.5


@pytest.mark.parametrize(
    ("n", "inverse_square", "tau"),
    [(1, 2, 0.9305), (5, 6, 0.873), (6, 6, 0.8289), (47, 47, 0.8352), (331, 331, 0.8289), (10**9, 10**9, 0.8245)],
)
def test_full_newton_defaults_to_the_sharpest_proved_choice(n, inverse_square, tau):
    assert FullNewton()._parameters(jnp.asarray(float(n))) == pytest.approx((inverse_square**-0.5, tau))
    assert FullNewton().iteration_bound(n, 1e-6, 2) == np.ceil(inverse_square**0.5 * np.log(2e6 * n))


@pytest.mark.parametrize(
    ("n", "theta", "tau"),
    [(10, 11**-0.5, 2**-0.5), (10, 0.01, 2**-0.5), (10, 10**-0.5, 0.8406), (10, 0.9, 0.8245), (3, 0.9, 2**-0.5)],
)
def test_full_newtons_tau_for_a_given_theta(n, theta, tau):
    assert FullNewton(theta)._parameters(jnp.asarray(float(n))) == pytest.approx((theta, tau))


@pytest.mark.parametrize(
    ("n", "tau"), [pytest.param(6, 0.8289, marks=slow), pytest.param(46, 0.8353, marks=slow), (47, 0.8352)]
)
def test_full_newton_takes_every_start_that_theorem_3_3_covers(n, tau):
    """min s'x with sum(x) = n, from x = 1 and mu = 1. One entry of s puts the start at each delta."""
    deltas = np.array([0.67, 0.704, 0.81, 0.8244, 0.8288, tau - 1e-5, tau + 1e-4])
    s = np.ones((len(deltas), n))
    s[:, 0] = (np.sqrt(deltas**2 + 1) - deltas) ** 2
    path = follow_path(FullNewton(), np.ones((1, n)), [n], s, start=(np.ones(n), [0], s, 1.0), history=True)
    np.testing.assert_array_equal(path.status, [Status.OPTIMAL] * 6 + [Status.INVALID_INPUT])
    np.testing.assert_allclose(path.x[:6, 0], n, rtol=1e-6)
    assert np.nanmax(path.history.proximity) <= tau
    assert np.all(path.outer <= FullNewton().iteration_bound(n))


@pytest.mark.parametrize(("tau", "proved", "unproved"), [(0.8, 6, 5), (0.6687, 47, 8), (0.8289, 331, 332)])
def test_full_newton_knows_where_its_proof_ends(tau, proved, unproved):
    assert FullNewton(proved**-0.5, tau).iteration_bound(proved) == FullNewton(tau=tau).iteration_bound(proved)
    with pytest.raises(ValueError, match="no bound is proved"):
        FullNewton(unproved**-0.5, tau).iteration_bound(unproved)


COUNTS = {
    "theory": dict(zip(KERNELS, [1409, 1217, 1180, 1099, 1034, 941, 1023, 1209, 1487, 1787, 1941], strict=True)),
    "search": dict(zip(KERNELS, [9, 9, 10, 9, 9, 9, 10, 16, 18, 18, 18], strict=True)),
}


@pytest.mark.parametrize("step", COUNTS)
@pytest.mark.parametrize("name", [pytest.param(name, marks=() if "trig" in name else slow) for name in KERNELS])
def test_kernel_method(name, step):
    method = KernelMethod(KERNELS[name], 0.5, 3, step)
    path = follow_path(method, **block(5), eps=1e-4)
    assert (path.status, path.nit, path.outer) == (Status.OPTIMAL, COUNTS[step][name], 17)
    if (name, step) == ("logarithmic", "theory"):
        assert gap(path) == pytest.approx(1.9044e-4, rel=1e-4)


# The paper's default step on its own problem with m = 375, for theta = 0.95 and 0.99.
DEFAULT_STEP_COUNTS = {
    "exponential_integral": (122522, 276392),
    "logarithmic": (520367, 2039207),
    "tangent_integral": (80786, 172147),
    "cotangent": (127002, 334817),
    "tangent": (131119, 341358),
    "log_power(2)": (114261, 298320),
    "trigonometric(1)": (74885, 163618),
    "trigonometric(2)": (59916, 119701),
    "trigonometric(3)": (62814, 120322),
    "trigonometric(4)": (69340, 129776),
    "trigonometric(4.5)": (73134, 135807),
}


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", KERNELS)
def test_the_papers_step_on_the_papers_problem(name):
    """The two implementations differ by up to 0.03% in these long runs, which end at mu = 1e-11 or below."""
    counts = [steps(name, theta, "theory", 375, whole=False) for theta in (0.95, 0.99)]
    assert counts == pytest.approx(DEFAULT_STEP_COUNTS[name], rel=1e-3)


@slow
def test_one_block_takes_the_steps_of_the_whole():
    whole, one = (steps("trigonometric(2)", 0.95, "theory", 5, whole) for whole in (True, False))
    assert whole == one > 1000


def test_a_multiple_of_a_kernel_has_the_same_bound():
    """With tau scaled as well, it takes the same steps."""
    bound = KernelMethod(kernels.logarithmic, 0.5, 3).iteration_bound(10, 1e-4)
    assert bound >= COUNTS["theory"]["logarithmic"]
    for factor in (0.5, 3):
        scaled = KernelMethod(lambda t, factor=factor: factor * kernels.logarithmic(t), 0.5, 3 * factor)
        assert bound <= scaled.iteration_bound(10, 1e-4) <= 1.01 * bound


@pytest.mark.parametrize(("p", "counts"), [(1, (30, 84)), (2, (16, 27)), (3, (15, 37)), (4.5, (16, 33))])
def test_boundary_rule_does_not_stall(p, counts):
    for theta, count in zip((0.95, 0.99), counts, strict=True):
        method = KernelMethod(kernels.trigonometric(p), theta, 3 / 375, "boundary")
        path = follow_path(method, **block(1), eps=1e-8 / 375)  # One of 375 equal blocks.
        assert (path.status, path.nit) == (Status.OPTIMAL, count)


@pytest.mark.parametrize("step", ["search", "boundary", "theory"])
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])
def test_start_at_which_the_kernel_overflows(step, dtype):
    psi, problem = kernels.trigonometric(4.5), block(2)
    problem["start"] = (np.array([1e-6, 1e-7, 2 - 1e-6, 2 - 1e-7]), *problem["start"][1:])
    method = KernelMethod(psi, 0.5, step=step)
    path = follow_path(method, **jax.tree.map(dtype, problem), eps=1e-4, max_iter=200_000)
    assert path.status == Status.OPTIMAL and path.x.dtype == dtype
    np.testing.assert_allclose(path.x, [2, 2, 0, 0], atol=1e-3)


def test_sweep_over_a_value_that_the_kernel_closes_over():
    def count(p, theta):
        psi = kernels.from_barrier(lambda t: jnp.exp(5 * p * jnp.tan(jnp.pi * (1 - t) / (2 + 4 * t))))
        path = follow_path(KernelMethod(psi, theta), **block(5), eps=1e-4)
        return path.nit, path.status

    nit, status = jax.vmap(count)(np.array([1, 2, 4.5, -1, 1, 1]), np.array([0.5, 0.5, 0.5, 0.5, 0, 1.5]))
    np.testing.assert_array_equal(nit, [10, 16, 18, 0, 0, 0])
    np.testing.assert_array_equal(status, [Status.OPTIMAL] * 3 + [Status.INVALID_INPUT] * 3)


@pytest.mark.parametrize(
    ("target", "m", "main", "centring", "sigma"),
    [
        ("zhang", 2, 367, 0, 0.000762),
        ("roos", 2, 368, 0, 0.046126),
        ("mansouri", 2, 369, 123, 0.138468),
        ("gu", 2, 367, 0, 0.000391),
        pytest.param("zhang", 5, 982, 0, None, marks=slow),
        pytest.param("roos", 5, 983, 0, None, marks=slow),
        pytest.param("mansouri", 5, 985, 197, None, marks=slow),
        pytest.param("gu", 5, 982, 0, None, marks=slow),
    ],
)
def test_infeasible_full_newton(target, m, main, centring, sigma):
    path = follow_path(InfeasibleFullNewton(xi=2, target=target), **unstarted(m), history=True)
    assert (path.status, path.outer, path.nit) == (Status.OPTIMAL, main, main + centring)
    assert 1 - path.history.mu[0] / 4 == pytest.approx(1 / (4 * 2**0.5 * 2 * m))
    assert sigma is None or np.nanmax(path.history.proximity) == pytest.approx(sigma, abs=1e-6)


@pytest.mark.parametrize(("transform", "delta"), [(None, 0.035793), (lambda t: t, 0.036116), (jnp.sqrt, 0.035953)])
@pytest.mark.parametrize(
    ("m", "nit", "final_gap"), [(2, 931, 1.00066e-6), pytest.param(5, 2467, 1.00518e-6, marks=slow)]
)
def test_one_step_infeasible(transform, delta, m, nit, final_gap):
    path = follow_path(OneStepInfeasible(xi=2, transform=transform), **unstarted(m), history=True)
    assert (path.status, path.outer, path.nit) == (Status.OPTIMAL, nit, nit)
    assert m != 2 or np.nanmax(path.history.proximity) == pytest.approx(delta, abs=1e-6)
    assert transform is not None or gap(path) == pytest.approx(final_gap, rel=1e-5)


@pytest.mark.parametrize(("method", "outer"), [(InfeasibleFullNewton, [33, 26]), (OneStepInfeasible, [84, 66])])
def test_no_optimum_is_a_failure_and_not_a_verdict(method, outer):
    path = follow_path(method(xi=10), [[[1, 1]], [[1, -1]]], [[-1], [0]], [[1, 1], [-1, -1]])
    np.testing.assert_array_equal(path.status, Status.NUMERICAL_ERROR)
    np.testing.assert_array_equal(path.outer, outer)
    np.testing.assert_array_equal(path.xi_too_small, True)


@pytest.mark.parametrize(("method", "counts"), [(InfeasibleFullNewton, (327, 329)), (OneStepInfeasible, (827, 827))])
def test_small_xi(method, counts):
    failed, solved = (follow_path(method(xi=xi), **unstarted(2), history=True) for xi in (0.03, 0.1))
    assert (failed.status, failed.nit) == (Status.NUMERICAL_ERROR, 1)
    assert (solved.status, solved.outer, solved.nit) == (Status.OPTIMAL, *counts)
    assert failed.xi_too_small and solved.xi_too_small  # x + s is 2 at the only optimum.
    assert not follow_path(method(xi=2), **unstarted(2), history=True).xi_too_small


def test_a_failure_beyond_the_proof_does_not_blame_xi():
    path = follow_path(OneStepInfeasible(0.999, xi=2), **unstarted(2) | {"b": [2, 0.1]})
    assert path.status != Status.OPTIMAL and not path.xi_too_small


@slow
@pytest.mark.parametrize(("dtype", "eps"), [(np.float64, 1e-6), (np.float64, 1e-30), (np.float32, 1e-12)])
@pytest.mark.parametrize("method", [InfeasibleFullNewton, OneStepInfeasible])
def test_a_valid_xi_is_never_called_too_small(method, dtype, eps):
    """Every entry of x + s is xi at the optimum, which makes the inequality tight. Two eps are out of reach."""
    rng, basic = np.random.default_rng(0), np.arange(8) < 4
    A, y = rng.normal(size=(50, 4, 8)), rng.normal(size=(50, 1, 4))
    problem = (each.astype(dtype) for each in (A, A @ (2.0 * basic), (y @ A)[:, 0] + 2.0 * ~basic))
    path = follow_path(method("adaptive", xi=2), *problem, eps=eps)
    assert np.all(path.mu < 1e-4) and not path.xi_too_small.any()


def test_default_xi_and_limit():
    solved, cut = (follow_path(InfeasibleFullNewton("adaptive"), **unstarted(2), max_iter=k) for k in (None, 3))
    assert (solved.status, cut.status, cut.nit) == (Status.OPTIMAL, Status.ITERATION_LIMIT, 3)
    np.testing.assert_allclose(solved.x, [2, 2, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"b": [2, 2, 2.001]},
        {"c": [-1, -1, np.nan, 0, 0, 0]},
        {"start": ([2, 1, 1, 0, 1, 1], *block(3)["start"][1:])},
        {"start": ([1.99, 1, 1, 0.01, 1, 1], *block(3)["start"][1:])},
    ],
    ids=["not feasible", "NaN", "on the boundary", "far from the path"],
)
def test_unusable_start_is_invalid(changes):
    path = full_newton(0.3, 0.8, **changes)
    assert (path.status, path.nit) == (Status.INVALID_INPUT, 0)
    assert np.isnan(path.x).all()


def test_too_large_a_theta_is_not_called_optimal():
    assert full_newton(1 - 1e-9, 0.8).status == Status.NUMERICAL_ERROR


def test_given_mu_is_used():
    path = full_newton(0.1, 0.8, start=(*block(3)["start"], 2.0))
    assert (path.status, path.history.mu[0]) == (Status.ITERATION_LIMIT, pytest.approx(1.8))


@pytest.mark.parametrize(
    ("changes", "error", "name"),
    [
        ({"method": "kernel"}, TypeError, "method"),
        ({"method": OneStepInfeasible()}, ValueError, "start"),
        ({"start": None}, ValueError, "start"),
        ({"start": ([1], [1])}, TypeError, "start"),
        ({"start": ([1, 1], [1, 1], [1, 1])}, ValueError, "start y"),
        ({"A": [1, 1]}, ValueError, "^A"),
        ({"b": [1, 1]}, ValueError, "^b"),
        ({"b": np.ones((2, 1)), "c": np.ones((3, 2))}, ValueError, r"do not broadcast: b has \(2,\), c has \(3,\)"),
        ({"eps": 0}, ValueError, "eps"),
        ({"max_iter": 1.5}, TypeError, "max_iter"),
        ({"history": 1}, TypeError, "history"),
    ],
)
def test_bad_argument_is_named(changes, error, name):
    with pytest.raises(error, match=name):
        follow_path(**{"method": FullNewton()} | block(1) | changes)


def test_differentiation_is_refused():
    with pytest.raises(TypeError, match="use linprog"):
        jax.grad(lambda c: follow_path(FullNewton(), **block(1) | {"c": c}).x[0])(block(1)["c"])
