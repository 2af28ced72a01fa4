"""Shared matrices, dense cores, lines that repeat and filled factors, against NumPy and HiGHS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks import operations, workloads
from jaxipm import Status
from jaxipm.api import structure
from jaxipm.api.prepare import prepare
from jaxipm.backend.partition import in_kernels
from jaxipm.linalg import core, packed
from jaxipm.linalg.matrix import SharedMatrix, matrix
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse import ordering, tiles
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.sparse.matrix import SparseMatrix
from jaxipm.methods.default import predictor_corrector
from tests.problems import check_proof, compilations, highs, one

LANES = 16


@pytest.fixture(autouse=True)
def no_pattern_seen(monkeypatch):
    monkeypatch.setattr(structure, "_patterns", structure.Patterns())


def check_system(K, wrap, decades=2):
    """The products, and the residuals of a solve in which the first column and row are switched off."""
    rng, (m, n) = np.random.default_rng(0), K.shape
    p, q = rng.normal(size=(n, LANES)), rng.normal(size=(m, LANES))
    D, E = (10 ** rng.uniform(-decades, decades, v.shape) for v in (p, q))
    D[0] = E[0] = np.inf

    def run(D, E, p, q):
        A = wrap()
        products = A.times(p), A.transposed_times(q), A.magnitudes().times(p), A.map(jnp.square).transposed_times(q)
        return products, A.factor(D, E)(p, q)

    with jax.numpy_rank_promotion("allow"):
        products, (dx, dy) = jax.jit(in_kernels(run))(D, E, p, q)
    for found, expected in zip(products, (K @ p, K.T @ q, abs(K) @ p, K.T**2 @ q), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11)
    np.testing.assert_allclose(np.r_[dx[0], dy[0]], 0, atol=1e-100)
    np.testing.assert_allclose(D[1:] * dx[1:] - (K.T @ dy)[1:], p[1:], atol=1e-8)
    np.testing.assert_allclose((K @ dx)[1:] + E[1:] * dy[1:], q[1:], atol=1e-8)


@pytest.mark.parametrize(("m", "n"), [(13, 40), (90, packed.CUT_ORDER + 3)])
def test_a_shared_matrix(m, n):
    K = np.random.default_rng(1).normal(size=(m, n))

    def wrap():
        shared = matrix(jnp.asarray(K)[..., None], m <= n, (LANES,))
        assert isinstance(shared, SharedMatrix)
        return shared

    check_system(K, wrap)


def core_of(K, inequalities):
    pattern = Pattern(*np.nonzero(K), K.shape)
    return core.find(core.block_of(pattern, False), inequalities, False, K[pattern.rows, pattern.columns][None])


@pytest.mark.parametrize(("m", "n"), [(9, 4), (3, 11)])
def test_a_core_with_slacks_and_multiples_in_any_order(m, n):
    rng = np.random.default_rng(2)
    B = rng.normal(size=(m, n))
    B = np.c_[B, -B[:, :2], 3 * B[:, 2]]
    B = np.r_[B, -B[:2] / 4]
    K = np.c_[B, 2 * np.eye(m + 2), -np.eye(m + 2)[:, :3], np.zeros(m + 2)]
    K = rng.permutation(rng.permutation(K), axis=1)
    found = core_of(K, m + 2)
    assert found.shape == (m, n)
    values = K[found.pattern.rows, found.pattern.columns][:, None]
    check_system(K, lambda: core.CoredMatrix.of(jnp.asarray(values), found, (LANES,)))


def test_lines_that_only_nearly_repeat_are_kept():
    G = np.random.default_rng(3).normal(size=(12, 5))
    nearly = -G * (1 + 1e-13 * np.arange(5))
    assert core_of(np.r_[G, -G], 24).shape == (12, 5)
    assert core_of(np.r_[G, nearly], 24) is None
    block = core.block_of(Pattern(*np.nonzero(np.r_[G, G]), (24, 5)), False)
    assert core.find(block, 24, False, np.stack([np.r_[G, -G].ravel(), np.r_[G, nearly].ravel()])) is None


@pytest.mark.parametrize("kept", [0, 7])
def test_a_filled_factor_ends_in_a_block(kept):
    """Columns that are kept back give the block pivots of both signs."""
    rng, (m, n) = np.random.default_rng(4), (170, 420)
    K = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.02)
    K[:, :kept] = rng.normal(size=(m, kept))
    pattern = Pattern(*np.nonzero(K), (m, n))
    analysis = Analysis(pattern, m, ordering._eliminate(pattern, m, True, np.arange(n) >= kept, np.inf))
    assert 0 < tiles.split(analysis).rounds <= analysis.rounds.max()
    check_system(K, lambda: SparseMatrix.of(jnp.asarray(K[pattern.rows, pattern.columns][:, None]), analysis))


def split_regression(rng, batch=40, samples=60, features=12):
    D, eye = rng.normal(size=(samples, features)), np.eye(samples)
    c = np.r_[np.full(2 * features, 0.5), np.ones(2 * samples)]
    return {"c": c, "A_eq": np.c_[D, -D, eye, -eye], "b_eq": rng.normal(size=(batch, samples))}


def ranges(rng, batch=40, rows=90, n=20):
    G = rng.normal(size=(rows, n))
    b = rng.uniform(1, 2, (batch, 2 * rows))
    b[1, 0] = -1 - 2 * b[1, rows]
    b[2, 3] = np.inf
    return {"c": rng.normal(size=(batch, n)), "A_ub": np.r_[G, -G / 2], "b_ub": b, "bounds": (None, None)}


@pytest.mark.parametrize("family", [split_regression, ranges])
def test_the_caller_sees_their_own_lines(family):
    problems = family(np.random.default_rng(5))
    assert isinstance(prepare(jaxipm.LP(**problems))[0].setup.shape.analysis, core.Core)
    result = jaxipm.linprog(**problems)
    assert np.sum(result.status == Status.INFEASIBLE) == (family is ranges)
    for i in range(6):
        check_proof(workloads.select(problems, i), one(result, i))


@pytest.mark.slow
def test_float32_finds_a_ray_along_a_pair_beside_dependent_equalities():
    rng = np.random.default_rng(9)
    G = rng.normal(size=(93, 20))
    G[:, -1] = G[:, 0] + G[:, 1]
    G[-1] = G[-2] + G[-3]
    D, levels, c = np.c_[G, -G], rng.normal(size=(40, 20)) @ G.T, rng.uniform(0.1, 1, (40, 40))
    c[::2, 20] = -c[::2, 0] - 0.1
    b_ub = np.c_[levels[:, :90], -levels[:, :90]] + 0.5
    result = jaxipm.linprog(*map(np.float32, (c, np.r_[D[:90], -D[:90]], b_ub, D[90:], levels[:, 90:])))
    np.testing.assert_array_equal(result.status, [Status.UNBOUNDED, Status.OPTIMAL] * 20)


def test_derivatives_through_lines_that_repeat():
    """At a vertex, x solves the active rows."""
    problems = ranges(np.random.default_rng(6))
    A, b, c = problems["A_ub"], problems["b_ub"][3:7], problems["c"][3:7]

    def total(b):
        result = jaxipm.linprog(c, A, b, bounds=(None, None))
        return result.x.sum(), result.slack

    gradient, slack = jax.jit(jax.grad(total, has_aux=True))(b)
    for found, is_active in zip(np.asarray(gradient), np.asarray(slack) < 1e-6, strict=True):
        np.testing.assert_allclose(found[is_active], np.linalg.inv(A[is_active]).sum(0), atol=1e-8)
        np.testing.assert_allclose(found[~is_active], 0, atol=1e-8)


def test_a_loop_over_matrices_with_other_repeats_stops_compiling():
    rng = np.random.default_rng(7)
    G = rng.normal(size=(160, 20))

    def solve():
        problem = {"c": rng.normal(size=20), "A_ub": rng.choice(G, 160), "b_ub": np.ones(160), "bounds": (-1, 1)}
        np.testing.assert_allclose(jaxipm.linprog(**problem).fun, highs(problem).fun, atol=1e-7)

    solve(), solve()
    with compilations() as seen:
        solve(), solve()
    assert not seen


@pytest.fixture
def lean_alone(monkeypatch):
    monkeypatch.setattr(jaxipm.PredictorCorrector, "stages", lambda _: (predictor_corrector.LEAN,))


@pytest.mark.usefixtures("lean_alone")
def test_free_variables_stay_in_the_lean_stage():
    problems = operations.dcopf(256, np.random.default_rng(4))
    assert jaxipm.linprog(**problems).success.mean() >= 0.98


@pytest.mark.slow
@pytest.mark.usefixtures("lean_alone")
def test_free_variables_reach_a_central_point_at_small_smoothing():
    result = jaxipm.linprog(**operations.dcopf(256, np.random.default_rng(0)), smoothing=np.tile([1e-3, 1e-6], 128))
    assert result.success.mean() >= 0.995
    assert np.quantile(result.nit, 0.99) <= 15


@pytest.mark.slow
@pytest.mark.usefixtures("lean_alone", "data_dir")
def test_the_search_for_a_central_point_soon_gives_up_on_infeasible_problems():
    result = jaxipm.linprog(**operations.knockouts(256, np.random.default_rng(0)), smoothing=0.01)
    assert np.sum(result.status == Status.INFEASIBLE) > 15
    assert result.nit[~result.success].mean() <= 30


@pytest.mark.usefixtures("lean_alone")
def test_the_lean_stage_proves_boxed_problems_infeasible():
    rng = np.random.default_rng(8)
    problems = {"c": rng.normal(size=(40, 9)), "A_eq": rng.normal(size=(5, 9)), "b_eq": rng.normal(size=(40, 5))}
    problems["bounds"] = (0, 1)
    result = jaxipm.linprog(**problems)
    proved = np.flatnonzero(result.status == Status.INFEASIBLE)
    infeasible = [i for i in range(40) if highs(workloads.select(problems, i)).status == 2]
    assert len(proved) >= 0.9 * len(infeasible) > 10
    for i in proved:
        check_proof(workloads.select(problems, i), one(result, i))
