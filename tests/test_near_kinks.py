"""Exact derivatives and vertices where a constraint is nearly active, or nearly inactive, but not within `tol`."""

import functools

import jax
import numpy as np
import pytest

import jaxipm
from benchmarks import quadratic
from jaxipm.api import structure
from jaxipm.api.prepare import prepare
from jaxipm.derivatives.systems import judged
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.methods import active_set
from jaxipm.problem.form import Data, Point, Quadratic

BATCH = 32
SLOW = pytest.mark.slow
SHAPES = {"wide": (12, 14), "tall": (24, 6), "sparse": (40, 60), "quadratic": (12, 14)}
PATTERN = np.random.default_rng(1).random(SHAPES["sparse"]) < 0.05
SHARED = np.where(PATTERN, np.random.default_rng(2).normal(size=PATTERN.shape), 0) + 2 * np.eye(*PATTERN.shape)


def on_a_face(kind, rng):
    """P, A, the variables at zero and the active rows, and the well-conditioned system that they give."""
    m, n = SHAPES[kind]
    while True:
        A = SHARED if kind == "sparse" else rng.normal(size=(m, n))
        root = rng.normal(size=(3, n)) * (kind == "quadratic")
        is_zero = {"tall": np.zeros(n, bool), "sparse": np.arange(n) >= 30}.get(kind, rng.random(n) < 0.5)
        count = np.sum(~is_zero) - 2 * (kind == "quadratic")
        is_active = (np.arange(m) if kind == "sparse" else rng.permutation(m)) < count
        G = np.r_[A[is_active], np.eye(n)[is_zero]]
        system = np.block([[root.T @ root, G.T], [G, np.zeros((len(G), len(G)))]])
        if 0 < count <= m - 2 and np.linalg.cond(system) < 300:
            return root.T @ root, A, is_zero, is_active, system


def near_a_kink(kind, distance, multiplier, rng):
    """A problem, a change in its b, its x and the change in that.

    Two more rows would be active if each b moved by this share of 1 plus its terms. One active row has this multiplier.
    """
    P, A, is_zero, is_active, system = on_a_face(kind, rng)
    m, n = A.shape
    x, z = rng.uniform(0.2, 1, (2, n)) * [~is_zero, is_zero]
    slacks, y = rng.uniform(0.2, 1, (2, m)) * [~is_active, is_active]
    per_b = np.linalg.inv(system)[:n, n : n + is_active.sum()]
    terms = 1 + abs(A) @ x
    near = rng.choice(np.flatnonzero(~is_active), 2, replace=False)
    slacks[near] = distance * (terms + abs(A @ per_b) @ terms[is_active])[near]
    y[rng.choice(np.flatnonzero(is_active))] = multiplier
    db = rng.normal(size=m)
    return (P, z - P @ x - A.T @ y, A, A @ x + slacks), db, x, per_b @ db[is_active]


def stacked(cases):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *cases)


def batch(kind, distance, multiplier=1.0):
    rng = np.random.default_rng(0)
    return stacked([near_a_kink(kind, distance, multiplier, rng) for _ in range(BATCH)])


def solve(kind, P, c, A, b, **options):
    constraints = {
        "A_ub": SHARED if kind == "sparse" else A,
        "b_ub": b,
        "bounds": (None if kind == "tall" else 0, None),
    }
    return jaxipm.quadprog(P, c, **constraints) if kind == "quadratic" else jaxipm.linprog(c, **constraints, **options)


def change_in_x(kind, problem, db):
    *others, b = problem
    return jax.jvp(lambda b: solve(kind, *others, b).x, (b,), (db,))[1]


def relative_errors(found, expected):
    """Of each problem. NumPy takes the maximum, since that of JAX 0.10 can drop NaN."""
    return abs(np.asarray(found) - expected).max(1) / abs(expected).max(1)


def errors(kind, problem, db, expected):
    return relative_errors(change_in_x(kind, problem, db), expected)


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=() if kind == "wide" else SLOW) for kind in SHAPES])
def test_the_derivative_is_that_of_the_true_face(kind):
    for case in [(1e-6, 1), (2e-7, 1), (5e-8, 1), (1e-2, 2e-5), (2e-7, 1e-3)]:
        problem, db, _, expected = batch(kind, *case)
        np.testing.assert_array_less(errors(kind, problem, db, expected), 1e-5, err_msg=str(case))


@SLOW
def test_the_same_with_little_curvature():
    (P, c, A, b), db, x, expected = batch("quadratic", 2e-7)
    c = c + (1 - 1e-4) * np.einsum("bij,bj->bi", P, x)
    np.testing.assert_array_less(errors("quadratic", (1e-4 * P, c, A, b), db, expected), 1e-5)


@SLOW
def test_the_same_in_float32_further_from_the_kink():
    for case in [(1e-4, 1), (1e-2, 1e-3)]:
        problem, db, _, expected = jax.tree.map(np.float32, batch("wide", *case))
        np.testing.assert_array_less(errors("wide", problem, db, expected), 1e-3, err_msg=str(case))


def degenerate_in_float32(kind, distance):
    """With two more active rows that the others give. Rounding leaves them all in conflict."""
    (_, c, A, b), db, x, expected = batch(kind, distance)
    is_active = b - np.einsum("bij,bj->bi", A, x) < 1e-12
    weights = np.random.default_rng(0).random((BATCH, 2, b.shape[1])) * is_active[:, None]
    A, b, db = (np.concatenate([v, np.einsum("bij,bj...->bi...", weights, v)], 1) for v in (A, b, db))
    c, A, b, db = map(np.float32, (c, A, b, db))
    return (None, c, A, b), db, expected


@SLOW
def test_the_same_in_float32_at_a_degenerate_vertex():
    assert np.mean(errors("wide", *degenerate_in_float32("wide", 5e-6)) < 1e-2) > 0.9


@pytest.mark.parametrize("kind", ["wide", pytest.param("tall", marks=SLOW)])
def test_a_verdict_is_taken_back_when_the_search_leaves_a_wrong_vertex(kind):
    """With two slacks and a multiplier all this small, about one in thirty passes a vertex that looks optimal."""
    rng = np.random.default_rng(0)
    batches = [stacked([near_a_kink(kind, 1e-7, 1e-5, rng) for _ in range(BATCH)]) for _ in range(16)]
    found = np.concatenate([errors(kind, problem, db, expected) for problem, db, _, expected in batches])
    assert np.mean(found < 1e-5) > 0.995


@SLOW
def test_a_small_multiplier_stays_active_in_an_ill_conditioned_problem():
    """The solve stops far from the vertex."""
    rng, (m, n) = np.random.default_rng(0), SHAPES["tall"]
    left, _, right = np.linalg.svd(rng.normal(size=(BATCH, n, n)))
    basis = left * np.logspace(0, -3, n)[None, None] @ right
    A = np.concatenate([basis, rng.normal(size=(BATCH, m - n, n))], 1)
    y = np.c_[np.full(BATCH, 1e-6), rng.uniform(0.2, 1, (BATCH, n - 1))]
    slacks = np.c_[np.zeros((BATCH, n)), rng.uniform(0.2, 1, (BATCH, m - n))]
    c, b = -np.einsum("bij,bi->bj", basis, y), np.einsum("bij,bj->bi", A, rng.uniform(0.2, 1, (BATCH, n))) + slacks
    db = rng.normal(size=(BATCH, m))
    expected = np.linalg.solve(basis, db[:, :n, None])[..., 0]
    np.testing.assert_array_less(errors("tall", (None, c, A, b), db, expected), 1e-5)


def ill_conditioned(kind, condition, rng):
    """A problem, a change in its b, and the change in x. Its first rows are active, and its last variables zero."""
    (m, n), basic = SHAPES.get(kind, SHAPES["wide"]), 30 if kind == "sparse" else 6
    A = rng.normal(size=(m, n))
    left, _, right = np.linalg.svd(A[:basic, :basic])
    A[:basic, :basic] = left * np.geomspace(1, 1 / condition, basic) @ right
    if kind == "pairs":
        A[:basic, :basic] = left
        A[1:basic:2, :basic] = left[::2] + left[1::2] / condition
    if kind == "sparse":
        A = SHARED.copy()
        A[1, :basic] = A[0, :basic] + A[1, :basic] / condition
    x, z = rng.uniform(0.2, 1, (2, n)) * [np.arange(n) < basic, np.arange(n) >= basic]
    y, slacks = rng.uniform(0.2, 1, (2, m)) * [np.arange(m) < basic, np.arange(m) >= basic]
    db = rng.normal(size=m)
    return (z - A.T @ y, A, A @ x + slacks), db, np.pad(np.linalg.solve(A[:basic, :basic], db[:basic]), (0, n - basic))


def ill_conditioned_errors(kind, condition, rng):
    (c, A, b), db, expected = stacked([ill_conditioned(kind, condition, rng) for _ in range(BATCH)])
    bounds = (None if kind == "tall" else 0, None)
    problem = functools.partial(jaxipm.linprog, c, A[0] if kind == "sparse" else A, bounds=bounds)
    found = jax.jvp(problem, (b,), (db,))[1].x
    return relative_errors(found, expected)


@pytest.mark.parametrize("kind", ["wide", pytest.param("tall", marks=SLOW), pytest.param("sparse", marks=SLOW)])
def test_the_face_is_found_where_choleskys_factor_cannot_see_it(kind):
    """The solve stops anywhere along an edge that is level to within `tol`."""
    rng = np.random.default_rng(0)
    for condition in (1e6, 1e7):
        np.testing.assert_array_less(ill_conditioned_errors(kind, condition, rng), 1e-4)


def test_the_search_follows_a_long_edge_to_its_end():
    """About one in fifty of these needs dozens of steps."""
    rng = np.random.default_rng(0)
    is_right = np.concatenate([ill_conditioned_errors("wide", 1e9, rng) < 1e-2 for _ in range(24)])
    assert is_right.mean() > 0.995


def test_several_pairs_of_nearly_parallel_rows():
    """Each gives the accurate factor a small pivot."""
    rng = np.random.default_rng(0)
    is_right = np.concatenate([ill_conditioned_errors("pairs", 1e9, rng) < 1e-3 for _ in range(4)])
    assert is_right.mean() > 0.95


def nearly_dependent_rows(condition, count, seed):
    """The errors of sparse problems, each with an active row that two others give to within 1 / condition."""
    rng, (m, n), basic = np.random.default_rng(seed), SHAPES["sparse"], 30
    used = SHARED != 0
    used[7] |= used[3] | used[5]
    A = used * rng.normal(size=(count, m, n)) + 3 * np.eye(m, n)
    A[:, 7, :basic] = (0.7 * A[:, 3] + 0.4 * A[:, 5] + A[:, 7] / condition)[:, :basic]
    x, z = (rng.uniform(0.2, 1, (count, n)) * mask for mask in (np.arange(n) < basic, np.arange(n) >= basic))
    y, slacks = (rng.uniform(0.2, 1, (count, m)) * mask for mask in (np.arange(m) < basic, np.arange(m) >= basic))
    c, b, db = z - np.einsum("bij,bi->bj", A, y), np.einsum("bij,bj->bi", A, x) + slacks, rng.normal(size=(count, m))
    expected = np.linalg.solve(A[:, :basic, :basic], db[:, :basic, None])[..., 0]

    A_ub = jaxipm.Sparse(A[:, used], *np.nonzero(used), (m, n))
    assert isinstance(prepare(jaxipm.LP(c, A_ub, b))[0].setup.shape.analysis, Analysis)
    found = jax.jvp(lambda b: jaxipm.linprog(c, A_ub, b).x, (b,), (db,))[1][:, :basic]
    return relative_errors(found, expected)


@SLOW
def test_sparse_algebra_tells_nearly_dependent_rows_apart_as_dense_does(monkeypatch):
    monkeypatch.setattr(structure, "_patterns", structure.Patterns())  # A shape's second pattern gets dense algebra.
    assert np.mean(nearly_dependent_rows(1e10, count=256, seed=0) < 1e-2) > 0.97


def searched(judge, data, result, marginals):
    """What a function of a `_Judge` finds at these solutions."""
    point = Point(result.x, marginals, result.lower.marginals, result.upper.marginals)
    in_lanes = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), (data, point))
    with jax.numpy_rank_promotion("allow"):
        return jax.jit(functools.partial(judged, lambda *given: judge(active_set._Judge(*given)), False))(*in_lanes)


@SLOW
def test_the_search_ends_where_a_slack_is_lost_in_rounding():
    """On an accelerator, one problem that used all its steps would hold up the whole batch."""
    (_, c, A, b), *_ = degenerate_in_float32("tall", 1e-7)
    result = solve("tall", None, c, A, b)
    data = Data(c, A, b, A_eq=None, b_eq=None, lb=None, ub=None)

    def goes_on(judge):
        return judge.searched(active_set.MOST_FINE_STEPS, accurate=True).goes_on

    assert not searched(goes_on, data, result, result.ineqlin.marginals).any()


@SLOW
def test_ordinary_portfolios_in_float32_do_without_the_accurate_factor():
    portfolios = quadratic.markowitz(BATCH, np.random.default_rng(0))
    P, c = np.float32(portfolios["P"]), np.float32(portfolios["c"])
    ones = np.ones_like(c)
    data = Data(c, None, None, A_eq=ones[:, None], b_eq=ones[:, :1], lb=0 * ones, ub=0.1 * ones, P=Quadratic(P))
    result = jaxipm.quadprog(P, c, A_eq=data.A_eq, b_eq=data.b_eq, bounds=(0, 0.1))
    is_sharp = searched(
        lambda judge: judge.searched(active_set.MOST_STEPS).is_sharp, data, result, result.eqlin.marginals
    )
    assert is_sharp.mean() > 0.9


@SLOW
def test_the_vertex_is_the_true_one():
    for distance in (2e-7, 5e-8):
        problem, _, expected, _ = batch("wide", distance)
        result = solve("wide", *problem, vertex=True)
        np.testing.assert_array_equal(result.status, jaxipm.Status.OPTIMAL)
        np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-11)
