"""Smoothing with hidden variables that are unbounded at no cost, against the limit of small weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm

cp = pytest.importorskip("cvxpy")
Layer = jaxipm.cvxpy.Layer

MU, SMALL = 0.1, 1e-4
COST = np.array([1.0, 1.2, 0.9])


def on_a_simplex(terms, size):
    """A layer of the costs and `size` weights. `terms` gives more of the objective, and more constraints."""
    x, cost, w = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(size, nonneg=True)
    penalty, rules = terms(x - np.array([0.2, 0.3, 0.4]), w)
    rules = [cp.sum(x) == 1, *rules]
    return Layer(cp.Problem(cp.Maximize(-cost @ x - penalty), rules), [cost, w], [x, *rules])


def everything(layer, *values, **keywords):
    arrays, result = layer.solve(*values, **keywords)
    batch = result.fun.shape
    return jnp.concatenate([each.reshape(*batch, -1) for each in (*arrays, result.fun)], -1)


def every_atom(e, w):
    """Each term has weights of its own, and the last is written by hand."""
    up, down, top = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable()
    terms = [
        w[:3] @ cp.abs(e),
        w[3] * cp.pos(e[0]),
        w[4] * cp.max(e),
        w[5] * cp.norm1(2 * e),
        w[6] * cp.norm_inf(e),
        w[7] * cp.maximum(cp.sum(cp.pos(-e)), 3 * e[1] + 1),
        w[8] * cp.sum_largest(e, 2),
        w[9] * up + w[10] * down,
        w[11] * top,
    ]
    return sum(terms), [2 * up - down == e[2], top >= e[1], top >= 0.5, w[12] * cp.pos(3 * e[2]) + e[0] <= 0.3]


def extrapolated(function, weights, zero):
    """The limit as the weights at `zero` vanish together, from two small values of them."""
    return 2 * function(np.where(zero, SMALL, weights)) - function(np.where(zero, 2 * SMALL, weights))


def test_one_fee_of_zero_is_the_model_without_that_term():
    layer = on_a_simplex(lambda e, w: (w @ cp.abs(e), []), 3)
    fees = np.array([[0.1, 0, 0.2], [0, 0, 0], [0.1, 1e-200, 0.2], [0.1, 0.3, 0.2], [0.1, -1e-200, 0.2]])
    (x, price), result = layer.solve(COST, fees, smoothing=MU)
    assert result.status.tolist() == [0, 0, 0, 0, jaxipm.Status.INVALID_INPUT]
    # Minimising over CVXPY's variable leaves a term with this slope in e.
    x, fees, e = np.asarray(x[:4]), fees[:4], np.asarray(x[:4]) - [0.2, 0.3, 0.4]
    slope = fees**2 * e / (MU + np.hypot(MU, fees * e))
    np.testing.assert_allclose(COST + slope - MU / x + np.asarray(price)[:4, None], 0, atol=1e-6)
    np.testing.assert_allclose(-result.fun[:4], x @ COST + (MU + np.hypot(MU, fees * e)).sum(1), atol=1e-6)


@pytest.mark.slow
def test_values_and_derivatives_are_the_limit_of_small_weights():
    layer = on_a_simplex(every_atom, 13)

    @jax.jit
    @jax.vmap
    def with_derivatives(weights):
        def solved(point):
            return everything(layer, point[:3], point[3:-1], smoothing=point[-1], tol=1e-11)

        value, pull_back = jax.vjp(solved, jnp.concatenate([COST, weights, jnp.array([MU])]))
        return jnp.column_stack([value, jax.vmap(pull_back)(jnp.eye(len(value)))[0]])

    zero = np.vstack([np.eye(13), np.isin(np.arange(13), [9, 10]), np.ones(13)]).astype(bool)
    weights = np.random.default_rng(0).uniform(0.1, 0.3, zero.shape)
    found = with_derivatives(np.where(zero, 0, weights))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, extrapolated(with_derivatives, weights, zero), atol=1e-3, rtol=1e-4)


@pytest.mark.slow
def test_infinite_limits_and_constant_zeros_count_as_not_written():
    def terms(e, caps):
        up, down = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        rules = [cp.max(cp.abs(e)) <= caps[0], up - down == e[0], up + down <= caps[1]]
        return np.zeros(3) @ cp.pos(e), rules

    found = jax.jit(lambda caps: everything(on_a_simplex(terms, 2), COST, caps, smoothing=MU))(
        np.array([[np.inf, np.inf], [1e20, np.inf], [np.nan, np.inf], [0.1, np.inf]])
    )
    x, price, others = np.split(np.asarray(found), [3, 4], axis=1)
    np.testing.assert_allclose(COST - MU / x[:2] + price[:2], 0, atol=1e-6)
    np.testing.assert_allclose(others[:2], np.c_[np.zeros((2, 3)), -x[:2] @ COST], atol=1e-6)
    assert np.isnan(x[2]).all() and abs(x[3] - [0.2, 0.3, 0.4]).max() < 0.1


@pytest.fixture
def lps(monkeypatch):
    """The LP that a call would solve."""

    def lp_of(layer, *values, **keywords):
        seen = []
        monkeypatch.setattr(jaxipm.cvxpy.layer, "solve", lambda lp, **_: seen.append(lp) or 1 / 0)
        with pytest.raises(ZeroDivisionError):
            layer(*values, **keywords)
        return seen[0]

    return lp_of


def test_a_shared_weight_leaves_the_matrix_shared_and_an_exact_problem_alone(lps):
    x, y, weight = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
    t = cp.Variable(2)
    layer = Layer(cp.Problem(cp.Minimize(weight * cp.sum(t)), [t >= x - y, t >= y - x]), [y, weight], [x])
    assert lps(layer, np.ones((5, 2)), 0.0, smoothing=MU).A_ub.values.shape == (8,)
    exact, smoothed = lps(layer, np.ones(2), 0.0, smoothing=np.array([0, MU])).c
    assert (exact.sum(), smoothed.sum()) == (0, 2)


def test_a_variable_that_is_asked_for_or_that_gains_is_not_scaled(lps):
    x, t, weight = cp.Variable(), cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x + weight * t), [x >= 0, t >= x])
    assert lps(Layer(problem, [weight], [x + t]), 0.0, smoothing=MU).c.tolist() == [1, 0]
    assert lps(Layer(problem, [weight], [x]), [0, -1e-12], smoothing=MU).c.tolist() == [[1, 1], [1, -1e-12]]
