"""A derivative agrees with a closed form or with NumPy's solve of the optimality conditions, or else it is NaN."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxipm
from benchmarks import applications, operations, suites, workloads
from jaxipm.api import structure
from jaxipm.derivatives import systems
from jaxipm.problem.sparse import dense
from tests import conditions
from tests.problems import one, x64_off
from tests.quadratics import by_clarabel

SLOW = pytest.mark.slow
ALLOWED = {np.float64: 1e-6, np.float32: 1e-2}
# Square systems have one order and come in batches of one size, so that they share their programs.
ORDER, BATCH = 50, 6
EYE, SHIFT = np.eye(ORDER), np.eye(ORDER, k=-1)
BAND = np.nonzero(np.tri(ORDER) - np.tri(ORDER, k=-7))
# The workloads in which most problems have many optima.
TIED = {"dispatch", "knockouts", "set_cover", "denoising"}
# The quick tests compile two of these.
KINDS = [
    (np.float64, "dense"),
    (np.float32, "sparse"),
    pytest.param(np.float64, "sparse", marks=SLOW),
    pytest.param(np.float32, "dense", marks=SLOW),
]


def precision(dtype):
    return x64_off() if dtype == np.float32 else contextlib.nullcontext()


@jax.jit
def square_gradient(A, b, c, low, weights):
    """The gradient in b of `weights @ x`, where x maximises `c @ x` under `A @ x <= b`."""

    def loss(b):
        result = jaxipm.linprog(c, A, b, bounds=jnp.stack([low, jnp.full_like(low, np.inf)], -1), maximize=True)
        return (weights * result.x).sum(), result.success

    return jax.grad(loss, has_aux=True)(b)


def square_errors(A, b, c, low, dtype, algebra):
    """Each problem's relative error. All its rows must be active at the solution, so that dx/db is A's inverse."""
    A, weights = dtype(A), np.random.default_rng(0).uniform(1, 2, (BATCH, ORDER))
    vectors = [dtype(np.broadcast_to(v, (BATCH, ORDER))) for v in (b, c, low, weights)]
    given = A if algebra == "dense" else jaxipm.Sparse(A[:, *BAND], *BAND, (ORDER, ORDER))
    with precision(dtype):
        gradient, success = jax.device_get(square_gradient(given, *vectors))
    assert success.all()
    expected = np.linalg.solve(np.float64(A).swapaxes(1, 2), weights[..., None])[..., 0]
    return abs(gradient - expected).max(1) / abs(expected).max(1)


def with_plain_solution(A, rng):
    """A, b, c and the lower bound of problems whose free variables and multipliers all end between 1 and 2."""
    x, y = rng.uniform(1, 2, (2, BATCH, ORDER))
    return A, np.einsum("bij,bj->bi", A, x), np.einsum("bij,bi->bj", A, y), -np.inf


def integrators(orders):
    return np.array([np.linalg.matrix_power(EYE - SHIFT, order) for order in orders])


def graded(decades, rng):
    """Singular values that fall evenly over so many decades."""
    U, _, Vt = np.linalg.svd(rng.normal(size=(ORDER, ORDER)))
    return U * np.logspace(0, -decades, ORDER) @ Vt


def nearly_dependent(decades, rng):
    A = rng.normal(size=(ORDER, ORDER))
    A[1] = A[0] + 10.0**-decades * A[1]
    return A


def monomials(decades, _):
    """A polynomial's interpolation, which loses about a decade with each degree."""
    A, points = EYE.copy(), int(decades) + 3
    A[:points, :points] = np.vander(np.linspace(0, 1, points))
    return A


@pytest.mark.parametrize(("dtype", "algebra"), KINDS)
@pytest.mark.parametrize("low", [0, -np.inf])
def test_a_chain_that_grows(dtype, algebra, low):
    A = np.array([EYE - growth * SHIFT for growth in np.linspace(1, 1.5, BATCH)])
    np.testing.assert_array_less(square_errors(A, 1, EYE[-1], low, dtype, algebra), ALLOWED[dtype])


@pytest.mark.parametrize(("dtype", "algebra"), KINDS)
def test_multiple_integrators(dtype, algebra):
    orders = np.minimum(np.arange(BATCH) + 1, 6 if dtype == np.float64 else 4)
    problems = with_plain_solution(integrators(orders), np.random.default_rng(1))
    np.testing.assert_array_less(square_errors(*problems, dtype, algebra), ALLOWED[dtype])


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 7), pytest.param(np.float32, 3, marks=SLOW)])
@pytest.mark.parametrize("family", [graded, nearly_dependent, monomials])
def test_ill_conditioned_matrices(dtype, decades, family):
    rng = np.random.default_rng(2)
    A = np.array([family(each, rng) for each in np.linspace(2, decades, BATCH)])
    np.testing.assert_array_less(square_errors(*with_plain_solution(A, rng), dtype, "dense"), ALLOWED[dtype])


@pytest.mark.parametrize(("dtype", "algebra"), KINDS)
def test_rows_and_columns_in_any_units(dtype, algebra):
    rng = np.random.default_rng(3)
    A, b, c, low = with_plain_solution(integrators([2] * BATCH), rng)
    rows, columns = 10 ** rng.uniform(-3, 3, (2, BATCH, ORDER))
    errors = square_errors(rows[:, :, None] * A * columns[:, None], rows * b, c * columns, low, dtype, algebra)
    np.testing.assert_array_less(errors, ALLOWED[dtype])


@SLOW
def test_a_system_that_no_try_solves_is_nan_for_its_problem_alone(monkeypatch):
    """So the high orders of `test_multiple_integrators` need the later dampings."""
    orders = np.array([1, 6, 2, 1, 6, 2])
    problems = with_plain_solution(integrators(orders), np.random.default_rng(1))
    monkeypatch.setattr(systems, "DAMPINGS", systems.DAMPINGS[:1])
    jax.clear_caches()
    try:
        errors = square_errors(*problems, np.float64, "dense")
    finally:
        jax.clear_caches()
    np.testing.assert_array_equal(np.isnan(errors), orders == 6)
    np.testing.assert_array_less(errors[orders < 6], ALLOWED[np.float64])


@SLOW
def test_dense_and_sparse_algebra_share_one_convention(monkeypatch):
    """One mass of a balanced transport cannot move alone, so there is no true derivative. Whole masses add kinks."""
    rng, choose, is_sparse = np.random.default_rng(4), structure.choose, []
    problems = applications.transport(BATCH, rng, 12)
    A, c = problems["A_eq"], problems["c"]
    masses = np.stack([rng.permuted(np.tile(np.arange(1.0, 13), (BATCH, 1)), axis=1) for _ in range(2)], 1)
    masses[::2] += rng.uniform(0, 1, masses[::2].shape)
    b, weights = (masses / masses.sum(-1, keepdims=True)).reshape(BATCH, -1), rng.normal(size=c.shape)

    def spy(*arguments):
        data, shape = choose(*arguments)
        is_sparse.append(shape.analysis is not None)
        return data, shape

    @jax.jit
    def derivatives(A, mu):
        x, forward = jax.linearize(lambda b: jaxipm.linprog(c, A_eq=A, b_eq=b, smoothing=mu).x, b)
        return forward(np.eye(BATCH, b.shape[1])), *jax.linear_transpose(forward, b)(weights), x

    monkeypatch.setattr(structure, "choose", spy)
    for mu in (0.0, 1e-4, 1.0):
        ours = [derivatives(each, mu) for each in (A, jaxipm.Sparse(A[A != 0], *np.nonzero(A), A.shape))]
        for by_dense, by_sparse in zip(*ours, strict=True):
            np.testing.assert_allclose(by_sparse, by_dense, atol=1e-6 * abs(by_dense).max(), equal_nan=False)
        slope, gradient, _ = ours[0]
        np.testing.assert_allclose((weights * slope).sum(1), np.diagonal(gradient), atol=1e-6 * abs(gradient).max())
    assert is_sparse == [False, True]


def exact_errors(problem, ours, *gradients):
    """At another solver's solution. None if ours is another, since with ties there is no derivative to compare."""
    if "P" in problem:
        solution = by_clarabel(problem)
        x, s, z = map(np.array, (solution.x, solution.s, solution.z))
        near = 1e-9 + 1.1 * s[s < z].max(initial=0) / (1 + abs(x).max())  # An interior point's slacks are not zero.
    else:
        x, near = optimize.linprog(**{name: dense(value) for name, value in problem.items()}).x, 1e-9
    is_same = abs(ours - x).max() < 1e-3 * (1 + abs(x).max())
    return conditions.exact_errors(problem, x, *gradients, near) if is_same else None


def check_workload(name, dtype, smoothings):
    try:
        problems = suites.make(name, BATCH).ours
    except operations.MissingData as reason:
        pytest.skip(str(reason))
    problems = {key: value if key == "bounds" else jax.tree.map(dtype, value) for key, value in problems.items()}
    sides = [key for key in ("b_ub", "b_eq") if key in problems]
    vectors = {key: np.broadcast_to(problems[key], (BATCH, problems[key].shape[-1])) for key in ("c", *sides)}
    weights = dtype(np.random.default_rng(5).normal(size=vectors["c"].shape))
    bounds = {"bounds": dtype(problems["bounds"])} if isinstance(problems.get("bounds"), np.ndarray) else {}
    problems |= bounds

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def gradients(vectors, mu):
        result = (jaxipm.quadprog if "P" in problems else jaxipm.linprog)(**problems | vectors, smoothing=mu)
        return (weights * jnp.where(result.success[:, None], result.x, 0)).sum(), result

    for mu in smoothings:
        with precision(dtype):
            by, result = jax.device_get(gradients(vectors, dtype(mu)))
        assert result.x.dtype == dtype
        assert np.isin(result.status, [jaxipm.Status.OPTIMAL, jaxipm.Status.INFEASIBLE]).all()
        by_b, errors = np.concatenate([weights[:, :0], *(by[key] for key in sides)], -1), []
        assert np.isfinite(np.c_[by["c"], by_b]).all()
        for i in np.flatnonzero(result.success)[:3]:
            problem, found = workloads.select(problems, i), (weights[i], by["c"][i], by_b[i])
            if mu and name == "knockouts":  # Blocked reactions have no barrier term, and marginals of about mu / tol.
                is_blocked = np.maximum(result.lower.marginals[i], -result.upper.marginals[i]) > 3e3 * mu
                problem |= {"bounds": np.where(is_blocked[:, None], 0, problem["bounds"])}
            if mu:
                errors.append(conditions.smoothed_errors(problem, one(result, i), mu, *found))
            else:
                errors.append(exact_errors(problem, result.x[i], *found))
        errors = [each for each in errors if each is not None]
        assert errors or (mu == 0 and name in TIED)
        np.testing.assert_array_less(errors, ALLOWED[dtype], f"at mu = {mu}")


@SLOW
def test_power_flow_in_float32():
    check_workload("dcopf", np.float32, (0, 0.1, 10))


@SLOW
def test_free_variables_at_small_smoothing_need_no_second_try(monkeypatch):
    problems = operations.dcopf(64, np.random.default_rng(0))
    weights, loads = np.random.default_rng(1).normal(size=problems["c"].shape), problems["b_eq"]

    def totals(b):
        return jaxipm.linprog(**problems | {"b_eq": b}, smoothing=1e-3).x @ weights

    monkeypatch.setattr(systems, "DAMPINGS", systems.DAMPINGS[:1])
    jax.clear_caches()
    try:
        with_slopes = jax.jit(lambda b: jax.jvp(totals, [b], [loads]))
        (below, _), (_, slopes), (above, _) = (with_slopes(loads * (1 + h)) for h in (-1e-6, 0, 1e-6))
    finally:
        jax.clear_caches()
    np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-3, equal_nan=False)


NAMES = [name for family in suites.SETS.values() for name in family]


@SLOW
@pytest.mark.parametrize(("name", "dtype"), [(name, (np.float64, np.float32)[i % 2]) for i, name in enumerate(NAMES)])
def test_workloads(name, dtype):
    check_workload(name, dtype, (0, 0.01, 1))
