"""Smoothing without an interior, against the same problem with its forced variables taken out beforehand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxipm
from benchmarks import applications, operations, workloads

MU = 0.1
PRECISIONS = [(np.float64, 1e-6), pytest.param(np.float32, 2e-3, marks=pytest.mark.slow)]


def centre(c, A, b):
    """The smoothed x and dx/dc of a problem in standard form, by Newton's method on the variables that can move."""
    reach = [optimize.linprog(-unit, A_eq=A, b_eq=b).x for unit in np.eye(len(c))]
    x = np.mean(reach, 0)
    free = x > 1e-9
    Z = linalg.null_space(A[:, free])
    x[~free], slope = 0, np.zeros((len(c), len(c)))
    for _ in range(200):
        inverse = Z @ np.linalg.solve(Z.T @ (MU / x[free, None] ** 2 * Z), Z.T)
        step = -inverse @ (c[free] - MU / x[free])
        x[free] += step / max(1, 2 * np.max(-step / x[free], initial=0))
    slope[np.ix_(free, free)] = -inverse
    return x, slope


def solved_with_gradient(problems, weights, dtype):
    def loss(c):
        result = jaxipm.linprog(**jax.tree.map(dtype, problems) | {"c": c}, smoothing=MU)
        return (result.x * dtype(weights)).sum(), result

    gradient, result = jax.grad(loss, has_aux=True)(dtype(problems["c"]))
    assert result.success.all()
    assert result.nit.mean() <= 25
    assert all(np.isfinite(kind.marginals).all() for kind in (result.eqlin, result.ineqlin, result.lower))
    return result.x, gradient


@pytest.mark.parametrize(("dtype", "error"), PRECISIONS)
@pytest.mark.parametrize("family", ["empty_bins", pytest.param("dead_arcs", marks=pytest.mark.slow)])
def test_forced_variables_have_no_barrier(family, dtype, error):
    rng = np.random.default_rng(0)
    problems = applications.AWKWARD[family](200, rng)
    weights = rng.normal(size=problems["c"].shape)
    x, gradient = solved_with_gradient(problems, weights, dtype)
    assert np.isfinite(gradient).all()
    for i in range(6):
        expected, slope = centre(*workloads.select(problems, i).values())
        np.testing.assert_allclose(x[i], expected, atol=error)
        np.testing.assert_allclose(gradient[i], slope @ weights[i], atol=10 * error)


@pytest.mark.parametrize(("dtype", "error"), PRECISIONS)
def test_masses_from_a_confident_softmax(dtype, error):
    """Where one source and one target hold nearly all the mass, it all goes from the one to the other."""
    rng = np.random.default_rng(1)
    problems = applications.sharp_softmax(200, rng)
    x, gradient = solved_with_gradient(problems, rng.normal(size=problems["c"].shape), dtype)
    assert np.isfinite(gradient).all()
    masses = problems["b_eq"].reshape(200, 2, -1)
    doubt = (1 - masses.max(-1)).sum(-1, keepdims=True)
    assert np.all(abs(x - (masses[:, 0, :, None] * masses[:, 1, None]).reshape(200, -1)) <= doubt + error)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_an_equality_written_as_two_inequalities(dtype, error):
    rng = np.random.default_rng(2)
    row, (c, weights) = rng.uniform(0.5, 2, (100, 1, 6)), rng.normal(size=(2, 100, 6))
    total = row.sum(-1) * np.r_[0, 1, np.full(98, 0.4)][:, None]  # The first two are single points.
    twice = {"c": c, "A_ub": np.concatenate([row, -row], 1), "b_ub": np.c_[total, -total], "bounds": np.array([0.0, 1])}
    x, gradient = solved_with_gradient(twice, weights, dtype)
    once = solved_with_gradient({"c": c, "A_eq": row, "b_eq": total, "bounds": np.array([0.0, 1])}, weights, np.float64)
    np.testing.assert_allclose(x[:2], np.repeat([[0], [1]], 6, 1), atol=error)
    np.testing.assert_allclose(x, once[0], atol=error)
    np.testing.assert_allclose(gradient, once[1], atol=10 * error)


@pytest.mark.parametrize(("dtype", "error"), PRECISIONS)
def test_a_transport_whose_inequalities_are_all_tight(dtype, error):
    """At most each mass may move, and the total is all of it."""
    rng, points, mu = np.random.default_rng(4), 25, np.repeat([1e-3, 1e-2, 0.1, 1], 8)
    A = applications.transport(1, rng, points)["A_eq"].astype(dtype)
    c = rng.random((len(mu), points**2)).astype(dtype)
    masses = np.maximum(rng.normal(0.3, 1, (len(mu), 2, points)), 0) + 1e-3
    b = (points * masses / masses.sum(-1, keepdims=True)).reshape(len(mu), -1).astype(dtype)
    tight = jaxipm.linprog(c, A, b, np.ones((1, points**2), dtype), dtype([points]), smoothing=mu)
    equal = jaxipm.linprog(c, A_eq=A, b_eq=b, smoothing=mu)
    assert tight.success.all()
    assert equal.success.all()
    assert np.all(tight.nit.reshape(4, -1).mean(1) <= 4 * equal.nit.reshape(4, -1).mean(1))
    np.testing.assert_allclose(tight.x, equal.x, rtol=error, atol=error)


def test_a_slack_that_is_only_small_is_not_held_at_zero():
    """These have an interior. In other units and at a large mu, rounding stalls them while multipliers still grow."""
    rng, (batch, m, e, n) = np.random.default_rng(0), (1024, 7, 3, 12)
    K, lb = rng.normal(size=(batch, m + e, n)), np.r_[-np.inf, -np.inf, np.zeros(n - 2)]
    slack = np.c_[rng.uniform(0.05, 0.3, (batch, m)), np.zeros((batch, e))]
    b = np.einsum("bij,bj->bi", K, rng.uniform(0.05, 0.3, (batch, n))) + slack
    y = np.c_[-rng.random((batch, m)), rng.normal(size=(batch, e))]
    c = np.einsum("bij,bi->bj", K, y) + rng.random((batch, n)) * (lb == 0)
    rows, columns = 10 ** rng.uniform(-2, 2, b.shape), 10 ** rng.uniform(-2, 2, c.shape)
    K, b, c = K * rows[..., None] * columns[:, None], b * rows, c * columns
    for mu in (10.0, 1e4, 1e5):
        result = jaxipm.linprog(c, K[:, :m], b[:, :m], K[:, m:], b[:, m:], jaxipm.Bounds(lb, None), smoothing=mu)
        products = np.c_[result.slack * -result.ineqlin.marginals, (result.x * result.lower.marginals)[:, 2:]]
        assert result.success.mean() >= 0.998
        np.testing.assert_allclose(products[result.success], mu, rtol=1e-3)


@pytest.mark.slow
def test_a_slack_beside_forced_ones_is_not_held_with_them():
    """An equality is written as two inequalities, and the free variables are large."""
    rng, (batch, m, e, n, free) = np.random.default_rng(0), (2048, 8, 4, 17, 4)
    size, mu = 2.0 ** rng.integers(4, 12, (batch, 1)), 10 ** rng.uniform(-4, 1, batch)
    K, lb = rng.normal(size=(batch, m + e, n)), np.r_[np.full(free, -np.inf), np.zeros(n - free)]
    x = rng.uniform(0.2, 1, (batch, n)) * np.where(lb == 0, 1, size)
    b = np.einsum("bij,bj->bi", K, x) + np.c_[rng.uniform(0.1, 1, (batch, m)), np.zeros((batch, e))]
    y = np.c_[-rng.random((batch, m)), rng.normal(size=(batch, e))]
    c = np.einsum("bij,bi->bj", K, y) + rng.random((batch, n)) * (lb == 0)
    G, h = np.concatenate([K[:, : m + 1], -K[:, m : m + 1]], 1), np.c_[b[:, : m + 1], -b[:, m]]
    result = jaxipm.linprog(c, G, h, K[:, m + 1 :], b[:, m + 1 :], jaxipm.Bounds(lb, None), smoothing=mu)
    assert result.success.mean() >= 0.998
    place = mu[:, None] / result.lower.marginals[:, free:]
    is_off = abs(result.x[:, free:] - place) > 1e-4 * abs(result.x).max(1, keepdims=True)
    assert not is_off[result.success].any()


@pytest.mark.slow
def test_an_empty_bin_among_many_inequalities_at_any_mu():
    rng, (batch, m, n, empty) = np.random.default_rng(1), (320, 29, 13, 3)
    mu, is_empty = np.repeat([1e-3, 0.1, 1, 10, 1e3], 64), np.arange(n) < empty
    G, x = rng.normal(size=(batch, m, n)), rng.uniform(0.2, 1, (batch, n)) * ~is_empty
    A = rng.uniform(0.5, 2, (batch, 2, n)) * np.array([np.ones(n), is_empty])
    c, h = rng.normal(size=(batch, n)), np.einsum("bij,bj->bi", G, x) + rng.uniform(0.1, 1, (batch, m))
    b = np.einsum("bij,bj->bi", A, x)
    result = jaxipm.linprog(c, G, h, A, b, smoothing=mu)
    without = jaxipm.linprog(c[:, empty:], G[..., empty:], h, A[:, :1, empty:], b[:, :1], smoothing=mu)
    assert result.success.all()
    assert np.all(np.median(result.nit.reshape(5, -1), 1) <= 20)
    np.testing.assert_allclose(result.x, np.c_[np.zeros((batch, empty)), without.x], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["knockouts", "flux_variability"])
def test_metabolic_models(data_dir, family):
    """Blocked reactions leave no interior. Smoothing costs at most mu for each bound."""
    rng, mu = np.random.default_rng(5), np.repeat([1e-3, 1e-2, 0.1, 1], 16)
    if family == "knockouts":
        problems = operations.knockouts(len(mu), rng)
    else:
        problems = applications.flux_variability(len(mu), rng, data_dir / "e_coli_core.json")
    result = jaxipm.linprog(**problems, smoothing=mu)
    exact = [optimize.linprog(**workloads.select(problems, i)) for i in range(len(mu))]
    np.testing.assert_array_equal(result.status, [each.status for each in exact])
    solved = np.asarray(result.success)
    x, loss = np.asarray(result.x)[solved], np.asarray(result.fun)[solved] - [e.fun for e in exact if e.success]
    assert np.all((loss >= -1e-5) & (loss <= 2 * x.shape[-1] * mu[solved]))
    np.testing.assert_allclose(x @ problems["A_eq"].T, 0, atol=1e-5)


C, BINS = np.array([1.0, 2, 2, 1, 3, 3]), np.r_[np.kron(np.eye(3), np.ones(2)), np.kron(np.ones(3), np.eye(2))]
MASSES = np.array([0.5, 0.5, 0, 0.5, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [None, jaxipm.KernelMethod(), jaxipm.InfeasibleFullNewton(theta="adaptive")], ids=str
)
def test_both_modes_and_second_order_with_an_empty_bin(method):
    def plan(c):
        return jaxipm.linprog(c, A_eq=BINS, b_eq=MASSES, smoothing=MU, method=method).x

    x, slope = centre(C, BINS, MASSES)
    np.testing.assert_allclose(plan(C), x, atol=1e-7)
    np.testing.assert_allclose(jax.jacfwd(plan)(C), slope, atol=1e-6)
    if method is None:
        np.testing.assert_allclose(jax.jacrev(plan)(C), slope, atol=1e-6)
        ahead, behind = (centre(C + h * np.eye(6)[0], BINS, MASSES)[1][0] for h in (1e-4, -1e-4))
        np.testing.assert_allclose(jax.hessian(lambda c: plan(c)[0])(C)[0], (ahead - behind) / 2e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"vertex": True}, {"smoothing": MU}], ids=str)
@pytest.mark.parametrize("points", [4, 9], ids=["dense", "sparse"])
def test_mass_that_moves_into_an_empty_bin(points, options):
    """Only that side is feasible, so the derivative is the one-sided one."""
    rng = np.random.default_rng(3)
    problems = applications.transport(40, rng, points)
    masses, direction = problems["b_eq"].reshape(40, 2, points).copy(), np.zeros((40, 2, points))
    each, side, empty = np.arange(40), np.arange(40) % 2, np.arange(40) // 2 % points
    masses[each, side, empty] = 0
    direction[each, side, empty], direction[each, side, empty - 1] = 1, -1
    b, db = (masses / masses.sum(-1, keepdims=True)).reshape(40, -1), direction.reshape(40, -1)

    @jax.jit
    def outputs(b):
        result = jaxipm.linprog(**problems | {"b_eq": b}, **options, tol=1e-11)
        return jnp.c_[result.x, result.fun]

    here, near, far = (outputs(b + h * db) for h in (0, 1e-5, 2e-5))
    np.testing.assert_allclose(jax.jvp(outputs, [b], [db])[1], (4 * near - 3 * here - far) / 2e-5, atol=2e-3)
