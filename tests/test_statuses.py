"""Statuses that can be believed: degenerate, untidy and invalid problems, each with its proof checked in NumPy."""

import itertools
import json
import re

import jax
import numpy as np
import pytest

import jaxipm
from benchmarks import netlib
from jaxipm import Status
from jaxipm.methods.default import careful, lean
from jaxipm.problem import verify
from jaxipm.problem.form import Data, Point, Problem
from tests.problems import check_proof, generic, one, references, rescaled, small_integer, x64_off

BATCH, SHAPE = 400, (6, 3, 2)


def assert_right(results, statuses, objectives, tol=1e-6, undecided=0.0):
    status, fun = np.asarray(results.status), np.asarray(results.fun)
    decided = ~np.isin(status, [Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR])
    np.testing.assert_array_equal(status[decided], statuses[decided])
    np.testing.assert_allclose(fun[status == 0], objectives[status == 0], rtol=tol, atol=tol)
    assert np.mean(~decided) <= undecided


def assert_proved(problems, results):
    results = jax.tree.map(np.asarray, results)
    for i in np.flatnonzero(np.isin(results.status, [0, 2, 3])):
        check_proof(one(problems, i), one(results, i))


@pytest.fixture(scope="module")
def sample():
    problems = small_integer(np.random.default_rng(0), BATCH, *SHAPE)
    statuses, objectives = references(problems)
    assert all(np.sum(statuses == status) > 40 for status in (0, 2, 3))
    return problems, statuses, objectives


def test_small_degenerate_problems(sample):
    results = jaxipm.linprog(**sample[0])
    assert_right(results, *sample[1:])
    assert_proved(sample[0], results)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "shape", [(3, 4, 3), (3, 2, 1), (4, 6, 0), (5, 0, 3), (5, 9, 2), (6, 3, 2), (7, 4, 0), (8, 5, 3)], ids=str
)
def test_twenty_thousand_small_degenerate_problems(shape):
    problems = small_integer(np.random.default_rng(1), 2500, *shape)
    results = jax.jit(jax.vmap(lambda p: jaxipm.linprog(**p)))(problems)
    assert_right(results, *references(problems), undecided=0.001)
    assert_proved(problems, results)


@pytest.mark.parametrize("decades", [2, 6])
@pytest.mark.parametrize("seed", range(1, 5))
def test_rows_and_columns_in_other_units(sample, decades, seed):
    problems = rescaled(np.random.default_rng(seed), sample[0], decades)
    results = jaxipm.linprog(**problems)
    assert_right(results, *sample[1:])
    assert_proved(problems, results)


@pytest.mark.parametrize(("cost", "size"), [(1e-7, 1e-7), (1e5, 1), (1, 1e5)])
def test_all_the_data_in_other_units(sample, cost, size):
    problems, statuses, objectives = sample
    problems = problems | {"c": cost * problems["c"]} | {k: size * problems[k] for k in ("b_ub", "b_eq", "bounds")}
    results = jaxipm.linprog(**problems)
    assert_right(results._with(fun=results.fun / (cost * size)), statuses, objectives)


def test_large_finite_bounds(sample):
    """They change nothing where the problem is bounded, and bound it where it was not."""
    problems, statuses, objectives = sample
    problems, was_unbounded = (
        problems | {"bounds": np.clip(problems["bounds"], -1e9, 1e9)},
        statuses == Status.UNBOUNDED,
    )
    statuses, objectives = np.where(was_unbounded, 0, statuses), objectives.copy()
    objectives[was_unbounded] = references(one(problems, was_unbounded))[1]
    results = jaxipm.linprog(**problems)
    assert_right(results, statuses, objectives)


def test_rounding_in_the_gap_does_not_defeat_a_far_optimum_without_an_interior():
    """Only one point is optimal, at x[0] = 1e9. Each order of the columns rounds differently."""
    c, bounds = [0, -3, -2, -2, -2, 0], [(-1, 1e9), (0, 1), (-1e9, 1e9), (-1, 1), (1, 1e9), (-1e9, 1e9)]
    A_ub = [[0, -1, 0, 0, 2, 0], [0, -2, 0, 0, -3, 0], [0, 0, 3, 0, 0, -1]]
    A_eq = [[2, 3, 3, -1, 2, -3], [1, 1, -3, 0, -2, 0]]
    orders = np.array(list(itertools.permutations(range(6)))[:BATCH])
    c, G, A, bounds = (np.array(v, float)[orders] for v in (c, np.transpose(A_ub), np.transpose(A_eq), bounds))
    h, b = np.tile([3.0, -8, 0], (BATCH, 1)), np.tile([8.0, -3], (BATCH, 1))
    results = jaxipm.linprog(c, G.swapaxes(1, 2), h, A.swapaxes(1, 2), b, bounds)
    assert_right(results, np.zeros(BATCH), np.full(BATCH, -2e9 / 3 - 5))
    cut_short = jaxipm.linprog(c, G.swapaxes(1, 2), h, A.swapaxes(1, 2), b, bounds, max_iter=40)
    assert not cut_short.success.all()
    advice = re.findall(r"tol=(\S+) should accept", cut_short.message)
    assert all(float(each) > 1e-8 for each in advice), "a conflict that is only rounding needs no other tolerance"


def test_1e20_is_infinity(sample):
    problems = sample[0] | {"bounds": np.clip(sample[0]["bounds"], -1e20, 1e20)}
    np.testing.assert_array_equal(jaxipm.linprog(**problems).fun, jaxipm.linprog(**sample[0]).fun)


@pytest.mark.parametrize("tol", [1e-1, 1e-3])
def test_a_loose_tolerance_proves_nothing_false(sample, tol):
    status = np.asarray(jaxipm.linprog(**sample[0], tol=tol).status)
    proved = np.isin(status, [Status.INFEASIBLE, Status.UNBOUNDED])
    np.testing.assert_array_equal(status[proved], sample[1][proved])


def test_a_loose_tolerance_does_not_call_a_barely_infeasible_problem_unbounded(sample):
    problems = jax.tree.map(np.zeros_like, sample[0])
    problems["c"][:, 0], problems["bounds"][..., 1] = -1, np.inf
    problems["A_ub"][:, :2, 1], problems["b_ub"][:, 0] = [1, -1], 1
    problems["b_ub"][:, 1] = -1 - np.geomspace(1e-5, 1e-2, BATCH)
    np.testing.assert_array_equal(jaxipm.linprog(**problems, tol=0.1).status, Status.INFEASIBLE)


def test_float32_with_x64_off(sample):
    with x64_off():
        results = jaxipm.linprog(**sample[0])
        assert results.fun.dtype == np.float32
        with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
            assert "jax_enable_x64" in jaxipm.linprog(**sample[0], tol=1e-12).message
    assert_right(results, *sample[1:], tol=1e-4, undecided=0.005)


def test_each_problem_is_isolated(sample):
    problems, expected = jax.tree.map(np.copy, sample[0]), sample[1].copy()
    damage = [(name, np.nan) for name in problems] + [
        (name, np.inf) for name in ("c", "A_ub", "A_eq", "b_eq", "bounds")
    ]
    for i, (name, value) in enumerate([*damage, ("b_ub", -np.inf)]):
        problems[name][i].flat[0], expected[i] = value, Status.INVALID_INPUT
    problems["bounds"][20, 2], expected[20] = (1, 0.5), Status.INFEASIBLE
    results, clean = jaxipm.linprog(**problems), jaxipm.linprog(**sample[0])
    np.testing.assert_array_equal(results.status, expected)
    assert np.isnan(results.fun[:12]).all()
    assert np.isnan(results.x[:12]).all()
    check_proof(one(problems, 20), one(results, 20))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[21:], b[21:]), results, clean)


def untidy_versions(problem):
    """Other ways to write one problem."""
    c, G, h, A, b, bounds = (problem[name] for name in ("c", "A_ub", "b_ub", "A_eq", "b_eq", "bounds"))
    zero, free = np.zeros((1, len(c)), float), np.tile([-np.inf, np.inf], (len(c), 1))
    yield (
        "zero rows",
        problem | {"A_ub": np.r_[G, zero], "b_ub": np.r_[h, 0], "A_eq": np.r_[zero, A], "b_eq": np.r_[0, b]},
    )
    yield "duplicate rows", problem | {"A_ub": np.r_[G, G], "b_ub": np.r_[h, h]}
    yield "more equalities than variables", problem | {"A_eq": np.r_[A, 2 * A, -A / 3], "b_eq": np.r_[b, 2 * b, -b / 3]}
    yield "equalities as inequalities", {"c": c, "A_ub": np.r_[G, A, -A], "b_ub": np.r_[h, b, -b], "bounds": bounds}
    eye = np.eye(len(c))
    yield (
        "bounds as rows",
        problem | {"A_ub": np.r_[G, -eye, eye], "b_ub": np.r_[h, -bounds[:, 0], bounds[:, 1]], "bounds": free},
    )
    for name, bound, weight in [("zero column", [-np.inf, np.inf], 0), ("fixed variable", [2, 2], 1)]:
        wider = {
            "c": np.r_[c, 0],
            "A_ub": np.c_[G, 0 * h + weight],
            "A_eq": np.c_[A, 0 * b],
            "bounds": np.r_[bounds, [bound]],
        }
        yield name, problem | wider | {"b_ub": h + 2 * weight}
    split = {"c": np.r_[c, -c[0]], "A_ub": np.c_[G, -G[:, 0]], "A_eq": np.c_[A, -A[:, 0]]}
    yield "unbounded optimal set", problem | split | {"bounds": np.r_[[[0, np.inf]], bounds[1:], [[0, np.inf]]]}


def test_untidy_problems_give_the_clean_answer():
    problems = generic(np.random.default_rng(2), 20, 5, 3, 2)
    cases = [
        (*version, fun)
        for i, fun in enumerate(references(problems)[1])
        for version in untidy_versions(one(problems, i))
    ]
    for (name, problem, fun), result in zip(
        cases, jaxipm.solve_many(jaxipm.LP(**case[1]) for case in cases), strict=True
    ):
        assert result.fun == pytest.approx(fun, rel=1e-7, abs=1e-7), name
        check_proof(problem, result)


def test_far_solutions_are_not_mistaken_for_none():
    """x[i + 1] >= 10 x[i] puts the optimum at 1e11, and its dual makes a bounded problem look unbounded."""
    chain, first = 10 * np.eye(12)[:-1] - np.eye(12)[1:], np.eye(12)[:1]
    far = jaxipm.LP(np.eye(12)[-1], np.r_[chain, -first], np.r_[np.zeros(11), -1])
    deep = jaxipm.LP(-np.eye(12)[-1], np.r_[-chain, first], np.r_[np.zeros(11), 1])
    np.testing.assert_allclose([result.fun for result in jaxipm.solve_many([far, deep])], [1e11, -1e11], rtol=1e-7)


@pytest.mark.slow
def test_problems_without_rows_or_without_inequalities():
    free = {"bounds": (None, None)}
    np.testing.assert_allclose(jaxipm.linprog([[1, 2], [1, -1], [0, 0]]).fun, [0, -np.inf, 0], atol=1e-8)
    np.testing.assert_allclose(jaxipm.linprog([[0, 0], [1, 0]], **free).fun, [0, -np.inf], atol=1e-8)
    c, b = [[1, 1], [1, 0], [1, 1]], [[2, 4], [2, 4], [2, 5]]
    np.testing.assert_allclose(jaxipm.linprog(c, A_eq=[[1, 1], [2, 2]], b_eq=b, **free).fun, [2, -np.inf, np.inf])


@pytest.mark.parametrize("padded", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_problems_that_other_solvers_got_wrong(data_dir, padded):
    cases = json.loads((data_dir / "hard_small_lps.json").read_text())
    lps = [jaxipm.LP(*(case[name] for name in ("c", "A_ub", "b_ub", "A_eq", "b_eq", "bounds"))) for case in cases]
    for case, lp, result in zip(cases, lps, jaxipm.solve_many(lps) if padded else map(jaxipm.solve, lps), strict=True):
        assert result.status == case["expected_status"], case["kind"]
        check_proof(lp, result)
        if result.success:
            assert result.fun == pytest.approx(case["expected_fun"], rel=1e-7, abs=1e-7), case["kind"]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("part", range(6))
def test_netlib(data_dir, part):
    for entry in list(netlib.entries(data_dir))[part::6]:
        lp = jaxipm.read_mps(entry.path)
        result = jaxipm.solve(lp)
        assert result.status == entry.status, entry.name
        assert result.nit <= lean.MAX_ITER + careful.MAX_ITER, f"{entry.name} needed further attempts"
        if result.success:
            assert result.fun == pytest.approx(entry.optimum, rel=1e-6), entry.name
        check_proof(lp, result._with(fun=result.fun - lp.offset))
        jax.clear_caches()


@pytest.mark.parametrize(("dtype", "far"), [(np.float64, 1e13), (np.float32, 1e6)])
def test_a_point_far_along_a_free_ray_is_not_optimal(dtype, far):
    """Every x with x1 - x2 = 1 is optimal, but far out its objective is mostly rounding."""
    c, one_row = jax.numpy.array([1, -1], dtype), jax.numpy.ones(1, dtype)

    @jax.jit
    def status(size):
        problem = Problem(Data(c, None, None, c[None], one_row, None, None))
        point = Point(jax.numpy.stack([size + 1, size]), one_row, 0 * c, 0 * c)
        return verify.assess(problem, point, jax.numpy.array(verify.default_tol(dtype), dtype)).status

    assert status(dtype(3)) == Status.OPTIMAL
    assert status(dtype(far)) != Status.OPTIMAL
