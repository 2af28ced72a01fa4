"""Vertices against HiGHS, and their derivatives against finite differences."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxipm
from benchmarks import applications, workloads
from jaxipm import Status
from jaxipm.linalg import least_squares
from tests.problems import generic, one, references, small_integer, x64_off

SLOW = pytest.mark.slow


def highs(problems, count):
    return [optimize.linprog(**workloads.select(problems, i)) for i in range(count)]


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        ("tied_transports", np.float64),
        pytest.param("tied_transports", np.float32, marks=SLOW),
        pytest.param("tied_assignments", np.float64, marks=SLOW),
        pytest.param("tied_paths", np.float32, marks=SLOW),
    ],
)
def test_ties_give_whole_numbers_whatever_the_batch(family, dtype):
    problems = jax.tree.map(dtype, applications.TIED[family](300, np.random.default_rng(0)))
    result = jaxipm.linprog(**problems, vertex=True)
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.round(result.x), rtol=0, atol=1e-12 if dtype == np.float64 else 1e-6)
    np.testing.assert_array_equal(result.x[result.x < 0.5], 0)
    np.testing.assert_allclose(result.fun[:50], [r.fun for r in highs(problems, 50)], atol=1e-5)
    assert np.mean(abs(jaxipm.linprog(**problems).x - result.x).max(-1) > 0.1) > 0.3, "the problems have few ties"
    others = slice(None, None, -3) if dtype == np.float64 else slice(5)
    fewer = jaxipm.linprog(**workloads.select(problems, others), vertex=True)
    np.testing.assert_array_equal(np.round(fewer.x), np.round(result.x[others]))


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=SLOW)])
def test_one_optimum_gives_its_vertex_and_active_set(x64):
    problems = generic(np.random.default_rng(1), 200, 6, 3, 2)
    if x64:
        result = jaxipm.linprog(**problems, vertex=True)
    else:
        with x64_off():
            result = jax.device_get(jax.jit(jax.vmap(lambda p: jaxipm.linprog(**p, vertex=True)))(problems))
    assert result.success.all()
    for i in range(200):
        ours, theirs = one(result, i), optimize.linprog(**one(problems, i))
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-9 if x64 else 1e-3)
        for kind in ("ineqlin", "lower", "upper"):
            is_active = abs(theirs[kind].residual) < 1e-9
            np.testing.assert_array_equal(ours[kind].residual == 0, is_active)
            np.testing.assert_array_equal(ours[kind].marginals[~is_active], 0)


def test_degenerate_problems_end_on_a_smallest_face():
    """Some have lines, and some no optimum. The active constraints have the rank of all the constraints."""
    problems = small_integer(np.random.default_rng(2), 400, 6, 3, 2)
    (statuses, objectives), result = references(problems), jaxipm.linprog(**problems, vertex=True)
    np.testing.assert_array_equal(result.status, statuses)
    for i in np.flatnonzero(statuses == Status.OPTIMAL):
        p, r = one(problems, i), one(result, i)
        active = np.r_[p["A_eq"], p["A_ub"][r.slack == 0], np.eye(6)[(r.lower.residual == 0) | (r.upper.residual == 0)]]
        every = np.r_[p["A_eq"], p["A_ub"], np.eye(6)[np.isfinite(p["bounds"]).any(-1)]]
        assert np.linalg.matrix_rank(active) == np.linalg.matrix_rank(every)
        assert r.fun == pytest.approx(objectives[i], abs=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=SLOW)])
def test_no_pair_of_tied_options_shares_the_unit(dtype):
    """Among so many edges, some are nearly level for any one direction."""
    pairs = np.transpose(np.triu_indices(100, 1))
    c = np.full((len(pairs), 100), 2, dtype)
    np.put_along_axis(c, pairs, 1, axis=1)
    result = jaxipm.linprog(c, A_eq=np.ones((1, 100), dtype), b_eq=np.ones(1, dtype), vertex=True)
    assert result.success.all()
    np.testing.assert_array_equal(np.count_nonzero(result.x, axis=1), 1)
    np.testing.assert_allclose(result.fun, 1, rtol=1e-6)


@SLOW
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_chain_that_grows_ends_at_its_vertex(dtype):
    eye = np.eye(50, dtype=dtype)
    A = np.array([eye - growth * np.eye(50, k=-1) for growth in np.linspace(1, 1.5, 11)], dtype)
    result = jaxipm.linprog(eye[-1], A, np.ones(50, dtype), maximize=True, vertex=True)
    assert result.success.all()
    np.testing.assert_array_equal(result.slack, 0)
    expected = np.linalg.inv(np.float64(A)).sum(-1)
    np.testing.assert_allclose(result.x, expected, rtol=1e-10 if dtype == np.float64 else 1e-5)


@SLOW
def test_every_control_problem_has_its_vertex():
    problems = applications.control(512, np.random.default_rng(0))
    result = jaxipm.linprog(**problems, vertex=True)
    assert result.success.all()
    np.testing.assert_allclose(result.fun[:5], [r.fun for r in highs(problems, 5)], rtol=1e-7)


@SLOW
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_columns_of_every_tied_assignment_are_independent(dtype):
    """25,000 problems in each precision."""
    problems = jax.tree.map(dtype, applications.tied_assignments(25_000, np.random.default_rng(dtype().nbytes), 5))
    result = jax.device_get(jaxipm.linprog(**problems, vertex=True))
    assert result.success.all()
    used = result.x > 0
    np.testing.assert_array_equal(np.linalg.matrix_rank(np.float64(problems["A_eq"]) * used[:, None]), used.sum(1))
    np.testing.assert_allclose(result.x, np.round(result.x), rtol=0, atol=1e-6)


@SLOW
def test_derivatives_in_float32_use_the_vertex():
    rng = np.random.default_rng(3)
    problems, direction = generic(rng, 200, 6, 3, 2), rng.normal(size=(200, 2))
    single = jax.tree.map(np.float32, problems)
    slope = jax.jvp(
        lambda b: jaxipm.linprog(**single | {"b_eq": b}, vertex=True).x, [single["b_eq"]], [np.float32(direction)]
    )[1]
    ahead, here = (
        jaxipm.linprog(**problems | {"b_eq": problems["b_eq"] + h * direction}, vertex=True) for h in (1e-7, 0)
    )
    np.testing.assert_allclose(slope, (ahead.x - here.x) / 1e-7, rtol=2e-3, atol=2e-3)


@SLOW
def test_straight_through_has_the_smoothed_derivatives():
    def share(c, **options):
        return jaxipm.linprog(c, A_eq=np.ones((1, 3)), b_eq=[1], smoothing=0.1, **options).x

    c, direction = np.array([1.0, 1, 2]), np.array([1.0, 0, 0])
    x, slope = jax.jvp(lambda c: share(c, vertex=True, straight_through=True), [c], [direction])
    np.testing.assert_array_max_ulp(np.sort(x), np.array([0.0, 0, 1]), 2)
    np.testing.assert_allclose(slope, jax.jvp(share, [c], [direction])[1], atol=1e-7)


def test_smoothing_needs_straight_through():
    with pytest.raises(ValueError, match="straight_through=True"):
        jaxipm.linprog([1, 2], smoothing=0.1, vertex=True)


@SLOW
def test_without_a_vertex_the_interior_answer_stays(monkeypatch):
    def spanning_nothing(*arguments, solve=least_squares.solve):
        solved = solve(*arguments)
        return solved._replace(is_reached=solved.is_reached & False)

    monkeypatch.setattr(least_squares, "solve", spanning_nothing)
    result = jaxipm.linprog([1, 1, 2, 3, 4], A_eq=np.ones((1, 5)), b_eq=[1], vertex=True, method=jaxipm.KernelMethod())
    assert result.status == Status.NUMERICAL_ERROR
    assert "no vertex" in result.message
    assert result.fun == pytest.approx(1, abs=1e-7)
