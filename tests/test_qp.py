"""QPs: statuses with their proofs, bad input, the forms of P, and the calls that take a `QP`."""

import csv
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse

import jaxipm
from benchmarks import quadratic, workloads
from jaxipm import QP, Sparse, Status, quadprog
from tests.conditions import arrays
from tests.problems import check_proof, one, x64_off
from tests.quadratics import by_clarabel, degenerate, maros_meszaros, regular, robot, status_of

BATCH, SHAPE = 200, (6, 3, 2)
N = SHAPE[0]
PARTS = 6


def references(problems):
    each = [one(problems, i) for i in range(len(problems["c"]))]
    statuses = np.array([status_of(problem) for problem in each])
    return statuses, np.array([np.nan if s else by_clarabel(p).obj_val for p, s in zip(each, statuses, strict=True)])


def assert_right(results, statuses, objectives, tol=1e-6):
    np.testing.assert_array_equal(results.status, statuses)
    np.testing.assert_allclose(np.asarray(results.fun)[statuses == 0], objectives[statuses == 0], rtol=tol, atol=tol)


def assert_proved(problems, results):
    results = jax.tree.map(np.asarray, results)
    for i in range(len(results.status)):
        problem, result = one(problems, i), one(results, i)
        P = arrays(problem)[0]
        linear = {name: value for name, value in problem.items() if name != "P"}
        if result.status != Status.OPTIMAL:
            check_proof(linear, result)
        if result.status == Status.UNBOUNDED:
            ray = result.certificate.ray
            assert np.all(abs(P @ ray) <= 1e-7 * abs(P) @ abs(ray))
        if result.status == Status.OPTIMAL:
            assert_optimal(problem, result)


def assert_optimal(problem, result, tol=1e-7):
    P, c, K, b, low, high, m = arrays(problem)
    x, lower, upper = result.x, result.lower.marginals, result.upper.marginals
    y, slack = np.r_[result.ineqlin.marginals, result.eqlin.marginals], b - K @ x
    assert np.all((low <= x) & (x <= high))
    assert np.all(np.r_[-y[:m], lower, -upper] >= 0)
    assert np.all(np.r_[-slack[:m], abs(slack[m:])] <= tol * (1 + abs(K) @ abs(x)))
    terms = abs(P) @ abs(x) + abs(c) + abs(y) @ abs(K) + lower - upper
    assert np.all(abs(P @ x + c - y @ K - lower - upper) <= tol * (1 + terms))
    dual = y @ b + lower @ np.where(lower, low, 0) + upper @ np.where(upper, high, 0) - x @ P @ x / 2
    assert abs(result.fun - dual) <= tol * (1 + abs(x) @ (abs(P) @ abs(x) + abs(c)))
    np.testing.assert_allclose(result.fun, x @ P @ x / 2 + c @ x, rtol=tol, atol=tol)


@pytest.fixture(scope="module")
def sample():
    problems = degenerate(np.random.default_rng(0), BATCH, *SHAPE)
    statuses, objectives = references(problems)
    assert all(np.sum(statuses == status) >= 5 for status in (0, 2, 3))
    assert set(np.linalg.matrix_rank(problems["P"])) >= {0, 1, 2, 3, N}
    return problems, statuses, objectives


def test_small_degenerate_problems(sample):
    results = quadprog(**sample[0])
    assert_right(results, *sample[1:])
    assert_proved(sample[0], results)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 2, 1), (4, 6, 0), (5, 0, 3), SHAPE], ids=str)
def test_twenty_thousand_small_degenerate_problems(shape):
    problems = degenerate(np.random.default_rng(1), 5000, *shape)
    results = quadprog(**problems)
    statuses = np.asarray(results.status)
    assert np.isin(statuses, [Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED]).all()
    assert_proved(problems, results)
    unconfirmed = 0
    for i, (status, fun) in enumerate(zip(statuses, np.asarray(results.fun), strict=True)):
        problem = one(problems, i)
        # Clarabel's optimum shows that there is one, for less than two LPs cost. On a few it fails, or drifts so
        # far along an unbounded face that rounding spoils its objective. Ours has its own proof above.
        peer = by_clarabel(problem)
        if status == Status.OPTIMAL and str(peer.status) == "Solved" and np.abs(peer.x).max() < 100:
            np.testing.assert_allclose(fun, peer.obj_val, rtol=1e-6, atol=1e-6)
        else:
            assert status == status_of(problem)
            unconfirmed += status == Status.OPTIMAL
    assert unconfirmed < len(statuses) / 50


@pytest.mark.parametrize(("decades", "cost"), [(2, 1), (5, 1), (0, 1e-7), (0, 1e7)])
def test_variables_and_costs_in_other_units(sample, decades, cost):
    problems = sample[0]
    unit = 10 ** np.random.default_rng(2).uniform(-decades, decades, (BATCH, 1, N))
    changed = {name: problems[name] * unit for name in ("A_ub", "A_eq")} | {
        "P": cost * unit.mT * problems["P"] * unit,
        "c": cost * problems["c"] * unit[:, 0],
        "bounds": problems["bounds"] / unit.mT,
    }
    results = quadprog(**problems | changed)
    assert_right(results._with(fun=results.fun / cost), *sample[1:])


def test_only_the_symmetric_part_counts(sample):
    P = sample[0]["P"]
    assert_right(quadprog(**sample[0] | {"P": np.triu(P) + np.triu(P, 1)}), *sample[1:])


@pytest.mark.slow
def test_a_warm_start(sample):
    cold = quadprog(**sample[0])
    warm = quadprog(**sample[0], start=cold)
    assert_right(warm, *sample[1:])
    assert warm.nit[cold.success].mean() < cold.nit[cold.success].mean()


@pytest.mark.parametrize(
    ("corner", "words"),
    [
        ([[1, 0], [0, -1e-3]], "not convex"),
        ([[1e9, 0], [0, -1]], "not convex"),
        ([[0, 1e-9], [1e-9, 0]], "not convex"),
        ([[1, 1 + 1e-6], [1 + 1e-6, 1]], "not convex"),
        ([[1, 3], [0, 1]], "not convex"),
        ([[1, np.nan], [0, 1]], "NaN"),
        ([[np.inf, 0], [0, 1]], "infinity"),
    ],
)
def test_a_bad_p_harms_no_other_problem(sample, corner, words):
    P, statuses = sample[0]["P"].copy(), sample[1].copy()
    bad = [np.argmax(statuses == status) for status in (0, 2, 3)]
    P[bad], statuses[bad] = linalg.block_diag(corner, np.eye(N - 2)), Status.INVALID_INPUT
    results = quadprog(**sample[0] | {"P": P})
    assert_right(results, statuses, sample[2])
    assert np.isnan(np.asarray(results.x)[bad]).all()
    assert words in results.message
    assert words in results[bad[0]].message


def test_negative_eigenvalues_from_rounding_are_accepted(sample):
    problems, rng = sample[0], np.random.default_rng(3)
    root = rng.normal(size=(BATCH, N, 2))
    P = root @ root.mT * (1 + 1e-13 * rng.normal(size=(BATCH, N, N)))
    results = quadprog(**problems | {"P": P, "bounds": np.clip(problems["bounds"], -9, 9)})
    assert np.isin(results.status, [Status.OPTIMAL, Status.INFEASIBLE]).all()


@pytest.mark.parametrize(
    "P", [1.0, np.ones(2), np.eye(3), np.ones((2, 3)), sparse.eye_array(3), Sparse([1.0], [0], [0], (1, 2))], ids=repr
)
def test_a_p_of_the_wrong_shape(P):
    with pytest.raises(ValueError, match=r"P must have shape \(\.\.\., 2, 2\)"):
        quadprog(P, [1, 2])


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"P": None}, TypeError, "linprog"),
        ({"P": np.ones((3, 2, 2)), "c": np.ones((4, 2))}, ValueError, "P"),
        ({"vertex": True}, ValueError, "LPs only"),
        ({"method": jaxipm.KernelMethod()}, ValueError, "LPs only"),
    ],
)
def test_what_is_refused(changes, error, words):
    with pytest.raises(error, match=words):
        quadprog(**{"P": np.eye(2), "c": [1, 2]} | changes)


@pytest.mark.slow
def test_without_constraints_the_variables_are_free():
    P = np.array([[[2.0, 1], [1, 2]], [[1, 1], [1, 1]], [[1, 1], [1, 1]], np.zeros((2, 2))])
    c = np.array([[3.0, 3], [1, 1], [1, 0], [0, 0]])
    for results in (quadprog(P, c), quadprog(P, c, bounds=None)):
        assert_right(results, np.array([0, 0, 3, 0]), np.array([-3, -0.5, np.nan, 0]))
        np.testing.assert_allclose(results.x[0], [-1, -1], atol=1e-7)


@pytest.mark.slow
def test_maximize(sample):
    problems, statuses, objectives = sample
    least = quadprog(**problems)
    most = quadprog(**problems | {"P": -problems["P"], "c": -problems["c"]}, maximize=True)
    assert_right(most, statuses, -objectives)
    np.testing.assert_allclose(most.eqlin.marginals, -least.eqlin.marginals, atol=1e-6)
    convex = quadprog(**problems, maximize=True)
    np.testing.assert_array_equal(convex.status == Status.INVALID_INPUT, problems["P"].any((1, 2)))


def in_halves(P):
    """Every entry twice, in no order."""
    rows, columns = np.tile(np.nonzero(P), 2)[:, ::-1]
    return Sparse(P[rows, columns] / 2, rows, columns, P.shape)


@pytest.mark.slow
@pytest.mark.parametrize("bands", [0, 1, 2], ids=["zero", "diagonal", "banded"])
def test_the_forms_of_p(bands):
    n, rng = 40, np.random.default_rng(4)
    P = (bands > 0) * np.diag(rng.uniform(2, 3, n)) - (bands > 1) * 2 * np.eye(n, k=1)
    rest = {"c": rng.normal(size=(4, n)), "A_eq": np.ones((1, n)), "b_eq": np.ones(1), "bounds": np.array([-0.5, 0.5])}
    expected = np.array([by_clarabel(workloads.select(rest, i) | {"P": P}).obj_val for i in range(4)])
    for form in (np.asarray, np.ndarray.tolist, jnp.asarray, sparse.csr_array, sparse.coo_matrix, in_halves):
        assert_right(quadprog(form(P), **rest), np.zeros(4), expected)


@pytest.mark.slow
def test_a_sparse_p_that_is_not_convex():
    n = 40
    P = np.eye(n) - np.array([0.5, 1.1, np.nan])[:, None, None] * np.eye(n, k=1)
    rows, columns = np.nonzero(P[0])
    results = quadprog(Sparse(P[:, rows, columns], rows, columns, (n, n)), np.ones(n), bounds=(-1, 1))
    np.testing.assert_array_equal(results.status, [Status.OPTIMAL, Status.INVALID_INPUT, Status.INVALID_INPUT])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, in_halves])
def test_a_qp_is_a_pytree_and_can_be_pickled(form):
    P = np.array([[2.0, 1], [0, 2]])
    qp = QP(form(P), [1, 2], A_ub=[[1, 1]], b_ub=[1], offset=3.0, maximize=True)
    for factor, copy in ((1, pickle.loads(pickle.dumps(qp))), (2, jax.tree.map(lambda a: 2 * a, qp))):
        assert type(copy) is QP
        assert (copy.maximize, copy.offset, copy.bounds.lb, copy.bounds.ub) == (True, 3 * factor, None, None)
        np.testing.assert_array_equal(arrays({"P": copy.P, "c": copy.c})[0], factor * (P + P.T) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [jax.jit(jax.vmap(jaxipm.solve)), jaxipm.solve_sharded], ids=["vmap", "sharded"])
def test_other_ways_to_solve_a_batch(sample, solve):
    assert_right(solve(QP(**sample[0], offset=np.ones(BATCH))), sample[1], sample[2] + 1)


@pytest.mark.slow
def test_solve_many_with_lps_and_qps():
    rng = np.random.default_rng(5)
    problems = [one(regular(rng, 1, n, n - 2, 1), 0) for n in (3, 4, 5, 6, 7, 8)]
    for problem in problems[::2]:
        del problem["P"]
    programs = [(QP if "P" in problem else jaxipm.LP)(**problem) for problem in problems]
    for problem, result in zip(problems, jaxipm.solve_many(programs), strict=True):
        np.testing.assert_allclose(result.x, by_clarabel(problem).x, atol=1e-5)


@pytest.mark.slow
def test_float32_with_x64_off(sample):
    with x64_off():
        results = quadprog(**sample[0])
    assert results.x.dtype == np.float32
    assert_right(results, *sample[1:], tol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-3)])
@pytest.mark.parametrize("family", [*quadratic.SPEED.values(), robot], ids=lambda family: family.__name__)
def test_workloads(family, dtype, tol):
    problems = jax.tree.map(dtype, family(32, np.random.default_rng(0)))
    results = quadprog(**problems)
    assert results.success.all()
    expected = [by_clarabel(workloads.select(problems, i)).obj_val for i in range(4)]
    np.testing.assert_allclose(results.fun[:4], expected, rtol=tol, atol=tol)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("part", range(PARTS))
def test_maros_meszaros(data_dir, part):
    folder = data_dir / "maros_meszaros"
    with (folder / "index.csv").open() as index:
        rows = list(csv.DictReader(index))[part::PARTS]
    assert rows
    for row in rows:
        problem, offset = maros_meszaros(folder / f"{row['name']}.mat")
        result = jaxipm.solve(QP(**problem, offset=offset))
        assert result.success, row["name"]
        np.testing.assert_allclose(result.fun, float(row["optimum"]), rtol=1e-6, atol=1e-6, err_msg=row["name"])
        jax.clear_caches()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_large_entries_neither_excuse_a_saddle_nor_defeat_a_definite_problem(dtype):
    P, c = dtype([np.diag([1e6, -1]), [[1e12, 2e6], [2e6, 1]], [[1, 0.9999], [0.9999, 1]]]), dtype([1, 0.3])
    result = quadprog(P, c)
    np.testing.assert_array_equal(result.status, [Status.INVALID_INPUT, Status.INVALID_INPUT, Status.OPTIMAL])
    np.testing.assert_allclose(result.x[2], -np.linalg.solve(np.float64(P[2]), c), rtol=1e-4)


@pytest.mark.slow
def test_noise_in_a_ray_does_not_carry_its_fall():
    """P is singular along (-1, 1, 0, 0, 0, 0), which is feasible and costs nothing."""
    root = np.array([[2, 2, 0, 0, 1, 2], [0, 0, 1, -1, 0, 0], [0, 0, 0, 2, -2, 0]])
    problem = {
        "P": root.T @ root / 2**20,
        "c": [0, 0, 0, 1, 0, -3],
        "A_ub": [[1, 1, -1, 1, 3, 0], [0, -1, -2, 0, -2, 0], [2, 0, 0, 0, 0, 2]],
        "b_ub": [0, 0, 0],
        "A_eq": [[0, 0, 0, -2, 1, 0], [2, 2, 0, 1, 0, 0]],
        "b_eq": [3, -1],
        "bounds": np.c_[[-np.inf, 1, -1, 1, -1, -2], [1, *[np.inf] * 5]],
    }
    result = quadprog(**{name: np.float32(value) for name, value in problem.items()})
    assert result.status == Status.OPTIMAL
    assert result.fun == pytest.approx(by_clarabel(problem).obj_val, rel=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_offset_that_cancels_the_objective_tightens_the_gap(sign):
    """Least squares without a residual, whose solution lies on a bound that has no multiplier."""
    A, x = np.random.default_rng(0).normal(size=(9, 4)), np.array([0.0, 30, 10, 20])
    b = A @ x
    squares = QP(sign * A.T @ A, -sign * A.T @ b, bounds=(0, None), offset=sign * b @ b / 2, maximize=sign < 0)
    assert abs(jaxipm.solve(squares).fun) < 1e-10 * b @ b
