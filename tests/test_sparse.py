"""Sparse input and sparse algebra, against HiGHS, NumPy and the dense path."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR, CSC
from scipy import optimize, sparse

import jaxipm
from benchmarks import applications, workloads
from jaxipm import Sparse, Status
from jaxipm.api import estimates, patterns, structure
from jaxipm.api.prepare import prepare
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse import ordering
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.sparse.matrix import SparseMatrix
from jaxipm.linalg.system import Accuracy
from jaxipm.problem import limits
from tests.problems import check_proof, compilations, one, x64_off


@pytest.fixture(autouse=True)
def no_pattern_seen(monkeypatch):
    monkeypatch.setattr(structure, "_patterns", structure.Patterns())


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


def scattered(seed, m=30, n=80):
    A = sparse.random(m, n, 0.04, rng=np.random.default_rng(seed))
    return Sparse(A.data, A.row, A.col, A.shape)


def analysis_for(A, c=1.0):
    m, n = A.shape
    return analysis_of(c=c * np.ones(n), A_ub=A, b_ub=np.ones(m))


def analysis_under(transformation, find, argument):
    """What `find` gives for the argument as the transformation traces it."""
    found = []
    transformation(lambda traced: found.append(find(traced)) or traced.sum())(argument)
    return found[0]


HIDING = {
    "vmap": lambda f: lambda v: jax.vmap(f)(v[None]),
    "nested": lambda f: lambda v: jax.vmap(jax.vmap(f))(v[None, None]),
    "vmap of grad": lambda f: lambda v: jax.vmap(jax.grad(f))(v[None]),
    "jacrev": jax.jacrev,
    "jacfwd": jax.jacfwd,
}


@pytest.mark.parametrize("name", HIDING)
def test_traced_values_store_no_zeros_whatever_came_before(name):
    first = scattered(0)
    covered = Sparse(first.values[1:], first.rows[1:], first.columns[1:], first.shape)
    analysis_for(first)
    for A in (scattered(1), covered):
        found = analysis_under(
            HIDING[name], lambda values, A=A: analysis_for(Sparse(values, A.rows, A.columns, A.shape)), A.values
        )
        assert found.pattern.size == len(A.rows)


@pytest.mark.parametrize("name", HIDING)
def test_a_transformed_loop_spares_compiling_for_small_shared_matrices_only(name):
    def kinds(count, *shape):
        matrices = [scattered(seed, *shape) for seed in range(count)]
        return {analysis_under(HIDING[name], lambda c, A=A: analysis_for(A, c), np.ones(())) for A in matrices}

    assert len(kinds(100)) == 2
    assert None not in kinds(2, 100, 400)


def test_a_much_wider_pattern_serves_no_large_batch(monkeypatch):
    monkeypatch.setattr(patterns, "MOST_SPARED", 1000)
    wide = scattered(0)
    narrow = Sparse(wide.values[:9], wide.rows[:9], wide.columns[:9], wide.shape)
    assert analysis_for(wide) is analysis_for(narrow)
    assert analysis_for(narrow, np.ones((20, 1))).pattern.size == 9


@pytest.mark.slow
@pytest.mark.parametrize("vertex", [False, True])
def test_a_tied_answer_is_the_same_whatever_came_before(monkeypatch, vertex):
    A, other = scattered(0).todense(), scattered(1).todense()
    wider = A + np.eye(*A.shape)
    upper = np.where(A.any(0), np.inf, 1.0)
    problem = {"c": -A.sum(0), "A_ub": A, "b_ub": np.ones(30), "bounds": (0, upper)}
    answers, structures = [], set()
    for earlier in ({}, {"A_ub": other}, {"A_ub": wider}, {"bounds": (0, upper[::-1])}):
        monkeypatch.setattr(structure, "_patterns", structure.Patterns())
        analysis_of(**problem | earlier)
        entries = prepare(jaxipm.LP(**problem))[1].data.sparse
        structures.add(entries and entries.structure)
        answers.append(jaxipm.linprog(**problem, vertex=vertex).x)
    assert len(structures) == 4
    np.testing.assert_allclose(answers[1:], [answers[0]] * 3, atol=1e-6)


@pytest.mark.parametrize(
    "convert", [BCOO.fromdense, BCSR.fromdense, CSC.fromdense, lambda A: jnp.asarray(A, int), jnp.float32]
)
def test_a_closed_over_matrix_keeps_its_pattern_under_jit(convert):
    A = np.ceil(scattered(0).todense())
    given = convert(A)
    found = analysis_under(jax.make_jaxpr, lambda c: analysis_for(given, c), np.ones(()))
    assert found is analysis_for(A) is not None


def test_a_bcsr_with_traced_values_keeps_its_pattern():
    A = BCSR.fromdense(scattered(0).todense())

    def find(values):
        lp = jaxipm.LP(np.ones(80), BCSR((values, A.indices, A.indptr), shape=A.shape), np.ones(30))
        return prepare(dataclasses.replace(lp))[0].setup.shape.analysis

    assert analysis_under(jax.make_jaxpr, find, A.data).pattern.size == A.nse


HANDLING = {
    "read": lambda lp: lp,
    "replace": lambda lp: dataclasses.replace(lp, c=2 * lp.c),
    "rebuild": lambda lp: jaxipm.LP(lp.c, lp.A_ub, lp.b_ub, lp.A_eq, lp.b_eq),
    "map": lambda lp: jax.tree.map(lambda leaf: 2 * leaf, lp),
    "pickle": lambda lp: pickle.loads(pickle.dumps(lp)),
    "deepcopy": copy.deepcopy,
}


@pytest.mark.parametrize("convert", [sparse.csr_array, BCOO.from_scipy_sparse])
@pytest.mark.parametrize("name", HANDLING)
def test_a_matrix_that_has_been_read_keeps_its_pattern(monkeypatch, name, convert):
    """Each block may be dense, but not both."""
    monkeypatch.setattr(limits, "MAX_MATRIX_ENTRIES", 3000)
    A = convert(sparse.coo_array(scattered(0).todense()))
    lp = jaxipm.LP(np.ones(80), A, np.ones(30), A, np.ones(30))
    expected = prepare(lp)[0].setup.shape.analysis
    np.testing.assert_array_equal([lp.A_ub, lp.A_eq], [A.todense()] * 2)
    handled = HANDLING[name](lp)
    del lp
    assert all(isinstance(each, Sparse) for each in handled._matrices.values())
    assert prepare(handled)[0].setup.shape.analysis is expected
    assert len(pickle.dumps(handled)) < A.todense().nbytes
    jax.make_jaxpr(lambda traced: prepare(traced)[1].data.sparse.values)(handled)


def test_what_is_written_into_a_matrix_that_has_been_read_is_solved():
    lp = jaxipm.LP([1, 1], sparse.eye(2), [1, 1])
    lp.A_ub[0] = [2, 3]
    np.testing.assert_array_equal(prepare(lp)[1].data.A_ub, [[2, 3], [0, 1]])
    assert jax.tree.leaves(lp)[1] is lp.A_ub


def test_fill_is_refused_before_it_is_made(monkeypatch):
    """Each edge of the graph takes about 100 bytes."""
    m, n, rng = 5000, 3000, np.random.default_rng(0)
    pattern = Pattern(*np.divmod(np.unique(rng.integers(0, m * n, 20 * m)), n), (m, n))
    edges, remove = [], ordering._remove
    monkeypatch.setattr(ordering, "_remove", lambda *a: edges.append(remove(*a)) or edges[-1])
    assert ordering._eliminate(pattern, m, False, np.ones(m, bool), 2e6) is None
    assert sum(edges) < 120_000


@pytest.mark.parametrize("seed", range(5))
def test_an_order_that_just_meets_its_budget_is_found(seed):
    A, is_leaf = scattered(seed), np.arange(80) % 5 > 0
    found = ordering._eliminate(A._pattern, 20, True, is_leaf, np.inf)
    assert ordering._eliminate(A._pattern, 20, True, is_leaf, found.products).pivots == found.pivots


def test_size_limits_go_by_entries_and_fill():
    n, rng = 20_000, np.random.default_rng(0)
    assert analysis_of(c=np.ones(n), A_eq=sparse.eye(n) - sparse.eye(n, k=1), b_eq=np.ones(n)).products < 10 * n
    with pytest.raises(ValueError, match="non-zeros"):
        jaxipm.LP(np.ones(10**6), A_eq=sparse.eye(10**6), b_eq=np.ones(10**6))
    tangled = Sparse(np.ones(5 * n), rng.integers(0, 4000, 5 * n), np.arange(5 * n) // 5, (4000, n))
    with pytest.raises(ValueError, match="fills in"):
        jaxipm.linprog(np.ones(n), A_eq=tangled, b_eq=np.ones(4000))


@pytest.mark.parametrize("accuracy", [Accuracy.CHOLESKY, Accuracy.GUARDED])
@pytest.mark.parametrize(("by_rows", "keeps"), [(True, False), (True, True), (False, True)])
def test_residuals(by_rows, keeps, accuracy):
    rng, (m, n, lanes) = np.random.default_rng(0), (14, 19, 3)
    K = rng.normal(size=(m, n, lanes)) * (rng.random((m, n, 1)) < 0.2)
    pattern = Pattern(*np.nonzero(K[..., 0]), (m, n))
    is_leaf = np.arange(n if by_rows else m) < (10 if keeps else n)
    analysis = Analysis(pattern, 10, ordering._eliminate(pattern, 10, by_rows, is_leaf, np.inf))
    p, q = rng.normal(size=(n, lanes)), rng.normal(size=(m, lanes))
    D, E = (10 ** rng.uniform(-2, 2, v.shape) for v in (p, q))
    D[0] = E[0] = np.inf

    def solve(values, D, E, p, q):
        return SparseMatrix.of(values, analysis).factor(D, E, accuracy)(p, q)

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
        patch.setattr(estimates, "SHORTEST_STEP", np.inf)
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


@pytest.mark.slow
def test_many_problems_whose_matrices_have_been_read():
    """Each block may be dense, but not both."""
    n = 6000
    lp = jaxipm.LP(np.ones(n), sparse.eye(n), np.full(n, 2), sparse.eye(n), np.ones(n))
    assert lp.A_ub[0, 0] == lp.A_eq[0, 0] == 1
    for lps in ([lp], iter([lp])):
        assert jaxipm.solve_many(lps)[0].fun == pytest.approx(n)
