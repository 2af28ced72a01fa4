"""Derivatives against finite differences, closed forms and the marginals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks import workloads
from jaxipm import Status
from tests.problems import generic, one, rescaled

SHAPE = (6, 3, 2)


def outputs(result):
    kinds = (result.ineqlin, result.eqlin, result.lower, result.upper)
    finite = [jnp.where(jnp.isfinite(kind.residual), kind.residual, 0) for kind in kinds]
    return jnp.concatenate([result.x, result.fun[..., None], *(kind.marginals for kind in kinds), *finite], -1)


@jax.jit
def solved(problems, mu):
    return outputs(jaxipm.linprog(**problems, smoothing=mu, tol=1e-11))


@jax.jit
def slope(problems, mu, direction, d_mu):
    return jax.jvp(solved, (problems, mu), (direction, d_mu))[1]


@jax.jit
def pulled_back(problems, mu, weights):
    return jax.vjp(solved, problems, mu)[1](weights)


def moved(problems, direction, h):
    return jax.tree.map(lambda a, d: a + h * d, problems, direction)


@pytest.fixture(scope="module")
def case():
    """Half of the batch is exact and half smoothed, under one traced mu."""
    rng = np.random.default_rng(0)
    problems, mu = generic(rng, 16, *SHAPE), np.repeat([0, 0, 0.3, 1e-2], 4)
    return problems, mu, jax.tree.map(lambda a: rng.normal(size=a.shape), problems), mu * rng.normal(size=16)


def test_forward_mode_matches_finite_differences(case):
    problems, mu, direction, d_mu = case
    ahead, behind = (solved(moved(problems, direction, h), mu + h * d_mu) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slope(*case), (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-4)


def test_reverse_mode_is_the_transpose(case):
    problems, mu, direction, d_mu = case
    forward = slope(*case)
    weights = np.random.default_rng(1).normal(size=forward.shape)
    gradient, by_mu = pulled_back(problems, mu, weights)
    backward = sum((gradient[k] * direction[k]).reshape(16, -1).sum(1) for k in problems) + by_mu * d_mu
    np.testing.assert_allclose(backward, (weights * forward).sum(1), rtol=1e-8)


def test_second_order_matches_finite_differences(case):
    problems, mu, direction, d_mu = case
    weights = np.random.default_rng(2).normal(size=slope(*case).shape)
    second = jax.jit(lambda: jax.jvp(lambda *at: pulled_back(*at, weights), (problems, mu), (direction, d_mu))[1])()
    ahead, behind = (pulled_back(moved(problems, direction, h), mu + h * d_mu, weights) for h in (1e-5, -1e-5))
    for found, a, b in zip(*map(jax.tree.leaves, (second, ahead, behind)), strict=True):
        np.testing.assert_allclose(found, (a - b) / 2e-5, rtol=1e-3, atol=1e-3)


def test_derivatives_follow_a_change_of_units(case):
    problems, mu, direction, d_mu = case
    scaled = [rescaled(np.random.default_rng(3), each, 5) for each in (problems, direction)]
    unit = problems["c"] / scaled[0]["c"]
    np.testing.assert_allclose(slope(scaled[0], mu, scaled[1], d_mu)[:, :6] / unit, slope(*case)[:, :6], atol=1e-5)


def test_exact_gradient_of_fun_is_x_and_the_marginals(case):
    problems, mu = case[0], 0 * case[1]
    values = solved(problems, mu)
    gradient, _ = pulled_back(problems, mu, np.eye(values.shape[1])[[6] * 16])
    x, _, y_ub, y_eq, lower, upper, _ = np.split(values, np.cumsum([6, 1, 3, 2, 6, 6]), axis=1)
    expected = {"c": x, "b_ub": y_ub, "b_eq": y_eq, "bounds": np.stack([lower, upper], -1)}
    expected |= {"A_ub": -y_ub[..., None] * x[:, None], "A_eq": -y_eq[..., None] * x[:, None]}
    for name, value in expected.items():
        np.testing.assert_allclose(gradient[name], value, atol=1e-12)


def test_exact_solution_does_not_move_with_the_costs(case):
    problems, mu, direction, _ = case
    only_c = jax.tree.map(np.zeros_like, direction) | {"c": direction["c"]}
    np.testing.assert_array_equal(slope(problems, 0 * mu, only_c, 0 * mu)[:, :6], 0)


def test_unsolved_problems_pass_back_zeros_and_disturb_no_others(case):
    problems, mu = case[:2]
    spoiled, bad = jax.tree.map(np.copy, problems), [0, 1, 2, 3, 9, 10, 11, 12]
    for infeasible, unbounded, nan_matrix, nan_cost in (bad[:4], bad[4:]):
        spoiled["A_eq"][infeasible, 0] = 0
        spoiled["A_ub"][unbounded, :, 0] = spoiled["A_eq"][unbounded, :, 0] = 0
        spoiled["b_ub"][unbounded], spoiled["b_eq"][unbounded] = np.inf, 0
        spoiled["A_eq"][unbounded] = 0
        spoiled["A_ub"][nan_matrix, 0, 0] = spoiled["c"][nan_cost, 0] = np.nan
    values = np.asarray(solved(spoiled, mu))
    np.testing.assert_array_equal(values[bad, 6], [np.inf, -np.inf, np.nan, np.nan] * 2)
    weights = np.where(np.isnan(values), np.nan, 1.0)
    gradients = (
        jax.tree.leaves(pulled_back(p, mu, w)) for p, w in ((spoiled, weights), (problems, np.ones_like(values)))
    )
    for found, clean in zip(*gradients, strict=True):
        np.testing.assert_array_equal(np.asarray(found)[bad], 0)
        np.testing.assert_array_equal(np.delete(found, bad, 0), np.delete(clean, bad, 0))


def test_fixed_variables_redundant_rows_and_padding(case):
    """Moving along the directions that keep these features gives the derivative that finite differences see."""
    problems, mu, direction, d_mu = jax.tree.map(np.copy, case)
    problems["bounds"][:, 3] = np.asarray(solved(problems, 0 * mu + 0.3))[:, 3, None]
    problems["b_ub"][:, 0], direction["bounds"][:, 3, 1] = 1e20, direction["bounds"][:, 3, 0]
    problems["bounds"][:, :3] = np.clip(problems["bounds"][:, :3], -9, 9)
    problems["bounds"][:, 4:] = np.clip(problems["bounds"][:, 4:], -9, 9)
    for each in (problems, direction):
        each["A_eq"][:, 1], each["b_eq"][:, 1] = 2 * each["A_eq"][:, 0], 2 * each["b_eq"][:, 0]
    ahead, behind = (solved(moved(problems, direction, h), mu + h * d_mu)[:, :7] for h in (1e-5, -1e-5))
    found = slope(problems, mu, direction, d_mu)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[:, :7], (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["grid", pytest.param("assignment", marks=pytest.mark.slow)])
def test_degenerate_problems_have_the_true_derivative_where_one_exists(name):
    """Scaling the supplies scales the flow, and the costs do not move it."""
    problem = workloads.select(workloads.make(name, 1), 0)

    def flow(c, b):
        x = jaxipm.linprog(c, A_eq=problem["A_eq"], b_eq=b).x
        return x, x

    (by_c, by_b), x = jax.jit(jax.jacrev(flow, (0, 1), has_aux=True))(problem["c"], problem["b_eq"])
    np.testing.assert_array_equal(by_c, 0)
    assert abs(by_b).max() < 10
    np.testing.assert_allclose(by_b @ problem["b_eq"], x, atol=1e-7)


@pytest.mark.slow
def test_shared_matrix_gets_the_summed_gradient_inside_and_outside_vmap():
    problems = workloads.make("grid", 5)
    weights = np.random.default_rng(0).normal(size=problems["c"].shape)

    def loss(A, c, weights):
        return jnp.sum(jaxipm.linprog(c, A_eq=A, b_eq=problems["b_eq"], smoothing=0.1).x * weights)

    arguments = (problems["A_eq"], problems["c"], weights)
    each = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, 0, 0)))(*arguments)
    together = jax.jit(jax.grad(loss, (0, 1)))(*arguments)
    np.testing.assert_allclose(together[0], each[0].sum(0), atol=1e-8)
    np.testing.assert_allclose(together[1], each[1], atol=1e-8)


@pytest.mark.slow
def test_hessian_of_the_smoothed_simplex_in_a_scan():
    """On the simplex, x = mu / (c - y), so dx/dc is -(W - w w' / sum(w)) with w = x^2 / mu."""
    c = np.array([0.3, -0.2, 0.5])

    def first_entry(c, mu):
        return jaxipm.linprog(c, A_eq=np.ones((1, 3)), b_eq=[1], smoothing=mu).x[0]

    def closed_form(c, mu):
        y = c.min() - mu
        for _ in range(30):
            y -= (jnp.sum(mu / (c - y)) - 1) / jnp.sum(mu / (c - y) ** 2)
        return mu / (c[0] - y)

    mus = np.array([1.0, 0.1])
    found = jax.lax.scan(lambda _, mu: (None, jax.hessian(first_entry)(c, mu)), None, mus)[1]
    np.testing.assert_allclose(found, jax.jit(jax.vmap(jax.hessian(closed_form), (None, 0)))(c, mus), atol=1e-7)


@pytest.mark.slow
def test_straight_through_has_exact_values_and_smoothed_derivatives(case):
    problems, _, direction, _ = case
    mu = np.full(16, 0.3)

    def through(problems):
        return outputs(jaxipm.linprog(**problems, smoothing=0.3, straight_through=True, tol=1e-11))

    values, tangents = jax.jit(lambda: jax.jvp(through, (problems,), (direction,)))()
    np.testing.assert_allclose(values, solved(problems, 0 * mu), atol=1e-8)
    np.testing.assert_allclose(tangents, slope(problems, mu, direction, 0 * mu), atol=1e-8)


@pytest.mark.slow
def test_maximisation_offset_and_tall_problems():
    problem = one(generic(np.random.default_rng(4), 1, 3, 9, 1), 0)

    def value(lp):
        result = jaxipm.solve(lp)
        return result.fun, result

    lp = jaxipm.LP(**problem | {"c": -problem["c"]}, offset=2.0, maximize=True)
    gradient, result = jax.jit(jax.grad(value, has_aux=True))(lp)
    assert result.status == Status.OPTIMAL
    assert gradient.offset == 1
    np.testing.assert_allclose(gradient.c, result.x)
    np.testing.assert_allclose(gradient.b_ub, result.ineqlin.marginals)
    assert np.all(result.ineqlin.marginals >= 0)


def test_gradient_in_c_forms_none_for_the_matrix():
    problems = workloads.make("dense5", 37)

    def loss(c, A):
        return jaxipm.linprog(c, A_eq=A, b_eq=problems["b_eq"], smoothing=0.1).x[:, 0].sum()

    def matrix_products(argument):
        text = jax.jit(jax.grad(loss, argument)).lower(problems["c"], problems["A_eq"]).as_text()
        shapes = ("tensor<37x5x10xf64>", "tensor<37x10x5xf64>")
        return sum("dot_general" in line and line.endswith(shapes) for line in text.splitlines())

    assert matrix_products(0) == 0 < matrix_products(1)
