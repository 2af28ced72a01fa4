"""QPs where P has null vectors, or nearly, that the constraints leave free."""

import jax
import numpy as np
import pytest

import jaxipm

pytestmark = pytest.mark.slow
BATCH, VARIABLES, RANK, EQUALITIES = 256, 12, 4, 3


def times(A, v):
    return np.einsum("bij,bj->bi", A, v)


def planted(condition, rng, size=1):
    """The root of P, P, c, E and e, where two equalities differ by 1 / condition."""
    root, E = (rng.normal(size=(BATCH, rows, VARIABLES)) for rows in (RANK, EQUALITIES))
    E[:, 2] = E[:, 1] + E[:, 2] / condition
    P, x, y = size * root.mT @ root, rng.uniform(-1, 1, (BATCH, VARIABLES)), rng.normal(size=(BATCH, EQUALITIES))
    return root, P, times(E.mT, y) - times(P, x), E, times(E, x)


def change_in_x(P, c, E, e, dc, de):
    def solve(c, e):
        return jaxipm.quadprog(P, c, A_eq=E, b_eq=e, bounds=(-30, 30)).x

    return np.asarray(jax.jvp(solve, (c, e), (dc, de))[1])


def test_a_cost_along_a_tie_is_left_out():
    """What remains has the shortest change in x, in units that give P a diagonal of ones."""
    rng = np.random.default_rng(0)
    _, P, c, E, e = planted(1, rng)
    dc, units = rng.normal(size=c.shape), np.diagonal(P, axis1=1, axis2=2) ** -0.5
    Z = units[..., None] * np.linalg.svd(E * units[:, None])[2][:, EQUALITIES:].mT
    expected = -times(Z @ np.linalg.pinv(Z.mT @ P @ Z, 1e-11) @ Z.mT, dc)
    errors = abs(change_in_x(P, c, E, e, dc, 0 * e) - expected).max(1)
    np.testing.assert_array_less(errors, 1e-4 * abs(expected).max(1))


def test_the_unique_part_of_x_in_float32():
    rng = np.random.default_rng(0)
    root, P, c, E, e = planted(1e3, rng)
    dx, fixes = rng.normal(size=c.shape), np.concatenate([root, E], 1)
    found = change_in_x(*map(np.float32, (P, c, E, e, -times(P, dx), times(E, dx))))
    errors = abs(times(np.linalg.pinv(fixes) @ fixes, found - dx)).max(1)
    assert np.mean(errors < 2e-2 * abs(dx).max(1)) > 0.98


@pytest.mark.parametrize("size", [1, 1e-3])
def test_the_unique_part_of_x_with_nearly_parallel_rows(size):
    """A small P beside the change in the multipliers makes the first corrections far longer than the answer."""
    rng = np.random.default_rng(0)
    root, P, c, E, e = planted(1e7, rng, size)
    dx, dy = rng.normal(size=c.shape), rng.normal(size=e.shape)
    found = change_in_x(P, c, E, e, times(E.mT, dy) - times(P, dx), times(E, dx))
    fixes = np.linalg.qr(np.concatenate([root, E], 1).mT)[0]
    errors = abs(times(fixes.mT, found - dx)).max(1) / abs(dx).max(1)
    assert not np.any(errors > 1e-4)
    assert np.isnan(errors).mean() < 0.02


@pytest.mark.parametrize("samples", [2, 12])
@pytest.mark.parametrize("limits", [(np.inf, np.inf), (1e3, 1e3), (100, np.inf)])
def test_least_squares_in_float32_with_optima_that_reach_far(samples, limits):
    """Some x fits the samples exactly and satisfies the inequalities, and so does a cone that only the limits cut."""
    rng, features = np.random.default_rng(0), 30
    X, G = (np.float32(rng.normal(size=(BATCH, rows, features))) for rows in (samples, 4))
    x = np.float32(rng.normal(size=(BATCH, features)) / features**0.5)
    y = times(X, x)
    limit = np.float32(np.resize(limits, features))
    result = jaxipm.quadprog(X.mT @ X, -times(X.mT, y), G, times(G, x) + 0.1, bounds=jaxipm.Bounds(-limit, limit))
    solved, found = np.asarray(result.success), np.float64(result.x)
    assert solved.mean() > 0.98
    assert np.all(np.asarray(result.status)[~solved] == jaxipm.Status.NUMERICAL_ERROR)
    excess, optimum = np.sum((times(X, found) - y) ** 2, 1) / 2, np.sum(y**2, 1) / 2
    rounding_of_P = np.finfo(np.float32).eps * np.sum(times(X**2, found**2), 1)
    assert np.all((excess < 1e-5 * (1 + optimum) + rounding_of_P)[solved])
    assert times(G, found - x)[solved].max() < 0.1 + 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_rounding_of_a_covariance_does_not_stop_an_arbitrage(dtype):
    """With fewer periods than assets, some free portfolio has no cost, no variance and a positive return."""
    periods, assets = 12, 18
    returns = np.random.default_rng(0).normal(0.001, 0.02, (BATCH, periods, assets))
    mean = returns.mean(1)
    centred, budget = dtype(returns - mean[:, None]), np.ones((1, assets), dtype)
    result = jaxipm.quadprog(centred.mT @ centred, -dtype(mean), A_eq=budget, b_eq=dtype([1]))
    assert np.mean(result.status == jaxipm.Status.UNBOUNDED) > 0.97


def least_variance(dtype, rng, volatility=0.1):
    """Portfolios with fewer periods than assets, whose last row follows from the three sectors and the return."""
    assets, periods = 21, 12
    returns = volatility * rng.normal(size=(BATCH, periods, assets))
    returns -= returns.mean(1, keepdims=True)
    sectors = np.broadcast_to(np.arange(assets) % 3 == np.arange(3)[:, None], (BATCH, 3, assets))
    means = rng.normal(0.05, 0.02, (BATCH, 1, assets))
    P, E = returns.mT @ returns / periods, np.concatenate([sectors, means, means - 0.02], 1)

    def solve(e):
        return jaxipm.quadprog(dtype(P), np.zeros(assets, dtype), A_eq=dtype(E), b_eq=e, bounds=(-30, 30)).x

    units = np.diagonal(P, axis1=1, axis2=2) ** -0.5
    shortest = units[..., None] * np.linalg.pinv(np.concatenate([E, returns], 1) * units[:, None], 1e-10)
    return solve, E, shortest[..., : E.shape[1]]


@pytest.mark.parametrize("volatility", [0.01, 1.0])
def test_rounding_seldom_throws_a_tie_to_its_bounds_in_any_units(volatility):
    solve, E, _ = least_variance(np.float32, np.random.default_rng(0), volatility)
    assert np.mean(abs(solve(np.float32(E.mean(2)))).max(1) < 20) > 0.95


@pytest.mark.parametrize(("dtype", "allowed"), [(np.float64, 1e-6), (np.float32, 1e-2)])
def test_both_modes_take_the_shortest_change_where_no_multiplier_moves(dtype, allowed):
    rng = np.random.default_rng(0)
    solve, E, per_e = least_variance(dtype, rng)
    move, weights = rng.normal(size=(2, BATCH, E.shape[2]))
    e, de = dtype(E.mean(2)), times(E, move)
    x, dx = map(np.asarray, jax.jvp(solve, (e,), (dtype(de),)))
    gradient = np.asarray(jax.grad(lambda e: (solve(e) * dtype(weights)).sum())(e))

    is_inside = abs(x).max(1) < 20  # The rounding of P tilts a tie, which in float32 can lead x to a bound.
    assert is_inside.mean() > 0.97
    expected = times(per_e, de)
    forward, reverse = abs(dx - expected).max(1), abs((gradient * de).sum(1) - (weights * expected).sum(1))
    for errors in (forward, reverse):
        np.testing.assert_array_less(errors[is_inside], allowed * np.linalg.norm(expected, axis=1)[is_inside])
