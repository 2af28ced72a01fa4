"""Derivatives of QPs, against the optimality conditions solved in NumPy and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import workloads
from jaxipm import Sparse, Status, quadprog
from tests.conditions import arrays, exact_errors, smoothed_errors
from tests.problems import one
from tests.quadratics import regular, robot

BATCH, SHAPE, MU, STEP = 8, (5, 3, 1), 0.05, 1e-5
slow = pytest.mark.slow


def banded(rng, batch, n=40):
    """With a P that is a `Sparse` above its diagonal, a sparse row of each kind, and bounds."""
    rows, columns = np.nonzero(np.eye(n) + np.eye(n, k=1))
    values = np.where(rows == columns, 2.0, -1.5) * rng.uniform(0.9, 1.1, (batch, len(rows)))
    return {
        "P": Sparse(values, rows, columns, (n, n)),
        "c": rng.normal(size=(batch, n)),
        "A_ub": Sparse(rng.uniform(1, 2, (batch, 4)), [0, 0, 1, 1], [0, 9, 20, 21], (2, n)),
        "b_ub": np.full((batch, 2), -0.2),
        "A_eq": Sparse(rng.uniform(1, 2, (batch, 3)), [0, 0, 0], [3, 15, 30], (1, n)),
        "b_eq": np.full((batch, 1), 0.3),
        "bounds": np.tile([-0.5, 0.5], (batch, n, 1)),
    }


def diagonal(rng, batch):
    n = SHAPE[0]
    return regular(rng, batch, *SHAPE) | {"P": Sparse(rng.uniform(1, 2, (batch, n)), range(n), range(n), (n, n))}


FAMILIES = {"dense": lambda rng, batch: regular(rng, batch, *SHAPE), "diagonal": diagonal, "sparse": banded}


def like(rng, tree):
    return jax.tree.map(lambda a: rng.normal(size=a.shape), tree)


def differences(function, at, direction):
    ahead, behind = (function(jax.tree.map(lambda a, d, h=h: a + h * d, at, direction)) for h in (STEP, -STEP))
    return jax.tree.map(lambda a, b: (a - b) / (2 * STEP), ahead, behind)


def inner(first, second):
    """Of two batches of problems, for each problem."""
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: np.reshape(a * b, (BATCH, -1)).sum(1), first, second)))


def outputs(result):
    kinds = (result.ineqlin, result.eqlin, result.lower, result.upper)
    return jnp.concatenate([result.x, result.fun[..., None], result.slack, *(kind.marginals for kind in kinds)], -1)


def on_its_face(problem, x, width=1e-7):
    """The point nearest to x that meets exactly what x nearly meets."""
    _, _, K, b, low, high, m = arrays(problem)
    rows, right = np.r_[K, np.eye(len(x)), np.eye(len(x))], np.r_[b, low, high]
    active = abs(right - rows @ x) < width
    assert active[m : len(b)].all()
    return x + np.linalg.lstsq(rows[active], right[active] - rows[active] @ x)[0]


@jax.jit
def gradient_of_x(problems, weights):
    def loss(problems):
        result = quadprog(**problems, tol=1e-11)
        return (jnp.where(result.success[:, None], result.x, 0) * weights).sum(), result

    return jax.grad(loss, has_aux=True)(problems)


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    return regular(rng, BATCH, *SHAPE), rng.normal(size=(BATCH, SHAPE[0]))


def test_gradients_meet_the_conditions(sample):
    problems, weights = sample
    gradient, result = jax.tree.map(np.asarray, gradient_of_x(*sample))
    assert result.success.all()
    for i in range(BATCH):
        problem, by = one(problems, i), one(gradient, i)
        x = on_its_face(problem, result.x[i])
        by_b = np.r_[by["b_ub"], by["b_eq"]]
        assert max(exact_errors(problem, x, weights[i], by["c"], by_b)) < 1e-7
        np.testing.assert_allclose(by["P"], (np.outer(by["c"], x) + np.outer(x, by["c"])) / 2, atol=1e-7)


def test_gradients_in_everything_match_differences(sample):
    problems, weights = sample
    direction = like(np.random.default_rng(1), problems)
    direction["P"] @= (problems["P"] + problems["P"].mT) / 2  # This keeps a singular P convex, to first order.
    moved = differences(lambda problems: gradient_of_x(problems, weights)[1].x, problems, direction)
    np.testing.assert_allclose(inner(gradient_of_x(*sample)[0], direction), (moved * weights).sum(1), atol=1e-4)


def test_an_invalid_p_has_no_gradient_and_harms_no_other(sample):
    problems, weights = sample
    P = problems["P"].copy()
    P[0], P[1, 0, 1], P[2, 1, 1] = -P[0], np.nan, np.inf
    gradient, result = gradient_of_x(problems | {"P": P}, weights)
    np.testing.assert_array_equal(result.status[:3], Status.INVALID_INPUT.value)
    for name, expected in gradient_of_x(*sample)[0].items():
        np.testing.assert_array_equal(gradient[name][:3], 0)
        np.testing.assert_allclose(gradient[name][3:], expected[3:], atol=1e-8)


@slow
@pytest.mark.parametrize(("family", "mu", "sign"), [("dense", 0.0, -1), ("diagonal", MU, 1), ("sparse", 0.0, 1)])
def test_both_modes_and_second_order(family, mu, sign):
    """Of every output in every datum. With the sign -1, the negated objective is maximised."""
    rng = np.random.default_rng(2)
    problems = FAMILIES[family](rng, BATCH)
    if family == "dense":
        problems["P"] += 0.1 * np.eye(SHAPE[0])
    direction = like(rng, problems)

    def solved(problems):
        signed = jax.tree.map(lambda a: sign * a, {name: problems[name] for name in ("P", "c")})
        return outputs(quadprog(**problems | signed, maximize=sign < 0, smoothing=mu, tol=1e-12))

    weights = like(rng, jax.eval_shape(solved, problems))

    def with_gradient(problems):
        values, pull = jax.vjp(solved, problems)
        return values, pull(weights)[0]

    both = jax.jit(lambda problems: jax.jvp(with_gradient, [problems], [direction]))
    (values, gradient), tangents = both(problems)
    assert np.isfinite(values).all()
    np.testing.assert_allclose(inner(gradient, direction), (tangents[0] * weights).sum(1), rtol=1e-7, atol=1e-7)
    expected = differences(lambda problems: both(problems)[0], problems, direction)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4), tangents, expected)


@slow
def test_smoothed_gradients_meet_the_conditions(sample):
    problems, weights = sample

    def loss(varied):
        result = quadprog(**problems | varied, smoothing=MU)
        return (result.x * weights).sum(), result

    by, result = jax.grad(loss, has_aux=True)({name: problems[name] for name in ("c", "b_ub", "b_eq")})
    by_c, by_b = np.asarray(by["c"]), np.c_[by["b_ub"], by["b_eq"]]
    for i in range(BATCH):
        assert max(smoothed_errors(one(problems, i), one(result, i), MU, weights[i], by_c[i], by_b[i])) < 1e-6


@slow
def test_a_shared_p_without_constraints():
    rng = np.random.default_rng(3)
    P, c = np.array([[2.0, 1], [0, 1]]), rng.normal(size=(BATCH, 2))
    found = jax.jacrev(lambda P: quadprog(P, c).x)(P)
    np.testing.assert_allclose(found, jax.jacrev(lambda P: -c @ jnp.linalg.inv((P + P.T) / 2))(P), atol=1e-6)


@slow
def test_control_with_weights_over_many_decades():
    rng = np.random.default_rng(4)
    problems = robot(BATCH, rng)
    weights = rng.normal(size=(BATCH, len(problems["c"])))

    def loss(c, b_eq):
        result = quadprog(**problems | {"c": c, "b_eq": b_eq}, tol=1e-12)
        return (result.x * weights).sum(), result.x

    by, x = jax.tree.map(np.asarray, jax.grad(loss, (0, 1), has_aux=True)(0 * weights, problems["b_eq"]))
    for i in range(BATCH):
        problem = workloads.select(problems, i)
        assert max(exact_errors(problem, on_its_face(problem, x[i], 1e-6), weights[i], by[0][i], by[1][i])) < 1e-5
