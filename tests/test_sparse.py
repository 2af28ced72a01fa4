"""Sparse input and sparse algebra, against HiGHS, NumPy and the dense path."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import optimize, sparse

import jaxipm
from benchmarks import applications, workloads
from jaxipm import Sparse, Status
from jaxipm.api import structure
from jaxipm.api.prepare import prepare
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse import ordering
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.sparse.matrix import SparseMatrix
from tests.problems import check_proof, compilations, one, x64_off


@pytest.fixture(autouse=True)
def no_pattern_seen(monkeypatch):
    monkeypatch.setattr(structure, "_patterns", structure._Patterns())


def analysis_of(**problem):
    return prepare(jaxipm.LP(**problem))[0].setup.shape.analysis


def test_repeated_positions_are_summed():
    A = Sparse(np.arange(6.0).reshape(2, 3), [0, 1, 1], [0, 2, 2], (2, 3))
    np.testing.assert_array_equal(A.todense(), [[[0, 0, 0], [0, 0, 3]], [[3, 0, 0], [0, 0, 9]]])
    np.testing.assert_array_equal(jax.vmap(Sparse.todense)(A), pickle.loads(pickle.dumps(A)).todense())
    assert len(jax.tree.leaves(A)) == 1


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (([1], [2], [0], (2, 2)), r"rows\[0\] is 2"),
        (([1], [0], [-1], (2, 2)), r"columns\[0\] is -1"),
        (([1], [0.0], [0], (2, 2)), "rows must hold integers"),
        (([1, 2], [0], [0], (2, 2)), "values must have shape"),
        (([1], [0, 1], [0], (2, 2)), "rows has 2 entries"),
        (([1], [0], [0], (4, 2, 2)), "shape must be two integers"),
    ],
)
def test_errors_name_their_cause(arguments, named):
    with pytest.raises((TypeError, ValueError), match=named):
        Sparse(*arguments)


def test_a_traced_index_is_refused():
    with pytest.raises(TypeError, match="rows is traced"):
        jax.jit(lambda rows: Sparse([1.0], rows, [0], (2, 2)))(np.array([0]))


def test_every_spelling_reaches_one_analysis():
    problem = workloads.select(applications.battery(2, np.random.default_rng(0), 24), 0)
    A = problem["A_eq"]
    rows, columns = (np.tile(index, 2) for index in np.nonzero(A))
    halves = Sparse(A[rows, columns] / 2, rows, columns, A.shape)
    expected = prepare(jaxipm.LP(**problem))[1].data.sparse
    for spelling in (jnp.asarray(A), sparse.csc_array(A), sparse.coo_matrix(A), BCOO.fromdense(A, nse=200), halves):
        lp = jaxipm.LP(**problem | {"A_eq": spelling})
        found = prepare(lp)[1].data.sparse
        assert found.analysis is expected.analysis
        np.testing.assert_array_equal(found.values, expected.values)
        np.testing.assert_array_equal(lp.A_eq.todense() if spelling is halves else lp.A_eq, A)
    assert analysis_of(**workloads.make("dense50", 2)) is None


def test_a_loop_over_patterns_compiles_for_the_first_only():
    rng, kinds = np.random.default_rng(0), set()
    for _ in range(20):
        A = sparse.random(30, 80, 0.04, rng=rng)
        kinds.add(analysis_of(c=np.ones(80), A_ub=A, b_ub=np.ones(30)))
    assert len(kinds) == 2
    assert None in kinds


def test_size_limits_go_by_entries_and_fill():
    n, rng = 20_000, np.random.default_rng(0)
    assert analysis_of(c=np.ones(n), A_eq=sparse.eye(n) - sparse.eye(n, k=1), b_eq=np.ones(n)).products < 10 * n
    with pytest.raises(ValueError, match="non-zeros"):
        jaxipm.LP(np.ones(10**6), A_eq=sparse.eye(10**6), b_eq=np.ones(10**6))
    tangled = Sparse(np.ones(5 * n), rng.integers(0, 4000, 5 * n), np.arange(5 * n) // 5, (4000, n))
    with pytest.raises(ValueError, match="fills in"):
        jaxipm.linprog(np.ones(n), A_eq=tangled, b_eq=np.ones(4000))


@pytest.mark.parametrize("accurate", [False, True])
@pytest.mark.parametrize(("by_rows", "keeps"), [(True, False), (True, True), (False, True)])
def test_residuals(by_rows, keeps, accurate):
    rng, (m, n, lanes) = np.random.default_rng(0), (14, 19, 3)
    K = rng.normal(size=(m, n, lanes)) * (rng.random((m, n, 1)) < 0.2)
    pattern = Pattern(*np.nonzero(K[..., 0]), (m, n))
    is_leaf = np.arange(n if by_rows else m) < (10 if keeps else n)
    analysis = Analysis(pattern, 10, ordering._eliminate(pattern, 10, by_rows, is_leaf, np.inf))
    p, q = rng.normal(size=(n, lanes)), rng.normal(size=(m, lanes))
    D, E = (10 ** rng.uniform(-2, 2, v.shape) for v in (p, q))
    D[0] = E[0] = np.inf

    def solve(values, D, E, p, q):
        return SparseMatrix.of(values, analysis).factor(D, E, accurate)(p, q)

    with jax.numpy_rank_promotion("allow"):
        dx, dy = jax.jit(solve)(K[pattern.rows, pattern.columns], D, E, p, q)
    np.testing.assert_allclose(np.r_[dx[0], dy[0]], 0, atol=1e-100)
    np.testing.assert_allclose(D[1:] * dx[1:] - np.einsum("ijl,il->jl", K, dy)[1:], p[1:], atol=1e-9)
    np.testing.assert_allclose(np.einsum("ijl,jl->il", K, dx)[1:] + E[1:] * dy[1:], q[1:], atol=1e-9)


def test_statuses_and_their_proofs():
    problems = applications.battery(70, np.random.default_rng(1), 24)
    problems["b_eq"][1, 0], problems["c"][2, 0] = 9, np.nan
    result = jaxipm.linprog(**problems)
    np.testing.assert_array_equal(result.status[:4], [0, Status.INFEASIBLE, Status.INVALID_INPUT, 0])
    for i in (0, 1, 3, 69):
        check_proof(workloads.select(problems, i), one(result, i))
    with compilations() as seen:
        jaxipm.linprog(**problems | {"A_eq": 2 * problems["A_eq"]})
    assert not seen


@pytest.mark.slow
@pytest.mark.parametrize("name", applications.SPEED)
def test_applications(name):
    problems = applications.SPEED[name](70, np.random.default_rng(2))
    expected = [optimize.linprog(**workloads.select(problems, i)).fun for i in range(70)]
    given = applications.with_sparse(problems)
    assert analysis_of(**given) is not None
    np.testing.assert_allclose(jaxipm.linprog(**given).fun, expected, rtol=1e-6, atol=1e-6)
    with x64_off():
        result = jaxipm.linprog(**given)
        assert result.success.all()
    np.testing.assert_allclose(result.fun, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_degenerate_solutions_of_many_sizes():
    """Banded problems, built around a solution over eight decades with fewer positive entries than there are rows."""
    rng, count, m, n = np.random.default_rng(0), 128, 70, 140
    used = np.zeros((m, n), bool)
    used[(np.arange(n) // 2 + rng.integers(-4, 5, (3, n))) % m, np.arange(n)] = True
    A = used * rng.normal(size=(count, m, n)) * 10 ** rng.uniform(-1, 1, (count, m, n))
    kind = rng.random((count, n))
    x = (kind < 0.3) * 10 ** rng.uniform(0, 8, (count, n))
    s = (kind > 0.4) * 10 ** rng.uniform(0, 4, (count, n))
    y = rng.normal(size=(count, m)) * 10 ** rng.uniform(0, 4, (count, m))
    c, b = np.einsum("kij,ki->kj", A, y) + s, np.einsum("kij,kj->ki", A, x)
    problems = {"c": c, "A_eq": Sparse(A[:, used], *np.nonzero(used), (m, n)), "b_eq": b}
    assert analysis_of(**problems) is not None
    result = jaxipm.linprog(**problems)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, (c * x).sum(1), rtol=1e-5)
    assert result.nit.mean() <= 45


SMALLER = {
    "quantile": lambda rng: applications.quantile(4, rng, samples=40, features=3),
    "control": lambda rng: applications.control(4, rng, horizon=3),
    "transport": lambda rng: applications.transport(4, rng, points=9),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALLER)
def test_derivatives_match_the_dense_ones(name):
    """Each row is scaled together with its right-hand side, which keeps dependent rows consistent."""
    rng = np.random.default_rng(3)
    problems, mu = SMALLER[name](rng), np.array([0, 0, 0.1, 0.1])
    A, weights = problems["A_eq"], rng.normal(size=(4, problems["c"].shape[-1]))
    rows, columns = np.nonzero(A.reshape(-1, *A.shape[-2:])[0])
    stretch = rng.normal(size=A.shape[-1])

    def loss(t, c, dense):
        matrix = Sparse(
            A[..., rows, columns] * jnp.broadcast_to(1 + t[0] * stretch[columns], A[..., rows, columns].shape),
            rows,
            columns,
            A.shape[-2:],
        )
        given = problems | {
            "c": c,
            "A_eq": matrix.todense() if dense else matrix,
            "b_eq": (1 + t[1]) * problems["b_eq"],
        }
        assert (analysis_of(**given) is None) == dense
        return (weights * jaxipm.linprog(**given, smoothing=mu, tol=1e-10).x).sum()

    if "A_ub" in problems:
        problems["A_ub"] = Sparse(
            problems["A_ub"][problems["A_ub"] != 0], *np.nonzero(problems["A_ub"]), problems["A_ub"].shape
        )
    ours = jax.jit(jax.grad(lambda t, c: loss(t, c, False), (0, 1)))(np.zeros(2), problems["c"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(structure, "SHORTEST_STEP", np.inf)
        theirs = jax.jit(jax.grad(lambda t, c: loss(t, c, True), (0, 1)))(np.zeros(2), problems["c"])
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_problem_too_large_to_be_dense():
    """x[k] - x[k + 1] = 1 and x[last] = 1 make x[0] = n."""
    n = 8000
    chain = (sparse.eye(n) - sparse.eye(n, k=1)).tocoo()
    lps = [
        jaxipm.LP(np.eye(1, n)[0], A_eq=chain, b_eq=np.ones(n)),
        jaxipm.LP([1], A_eq=Sparse([2], [0], [0], (1, 1)), b_eq=[6]),
    ]
    np.testing.assert_allclose([result.fun for result in jaxipm.solve_many(lps)], [n, 3], rtol=1e-7)
