"""The central point against closed forms and an independent barrier solve."""

import jax
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxipm
from jaxipm import Status
from tests.problems import generic, one, rescaled

MUS = 10.0 ** np.arange(-6, 4)
OFF = {"A_ub": np.zeros((3, 6)), "b_ub": np.full(3, np.inf), "A_eq": np.zeros((2, 6)), "b_eq": np.zeros(2)}
C = np.array([1.0, -2.0, 0.5, 3.0, -0.1, 0.25])


def centres(problem):
    """The results for every mu. All problems here have one shape, so that they share a compiled solve."""
    return jax.tree.map(np.asarray, jaxipm.linprog(**OFF | problem, smoothing=MUS))


def box(low, high):
    return np.tile([low, high], (6, 1)) * 1.0


def test_box():
    """c = mu/x - mu/(1 - x) is a quadratic."""
    mu = MUS[:, None]
    small = 2 * mu / (abs(C) + 2 * mu + np.sqrt(C**2 + 4 * mu**2))
    results = centres({"c": C, "bounds": box(0, 1)})
    np.testing.assert_allclose(np.where(C > 0, results.x, 1 - results.x), small, rtol=1e-7)
    np.testing.assert_allclose(results.lower.marginals * results.x, mu + 0 * C, rtol=1e-7)


def test_the_lean_stage_reaches_the_central_point():
    """The careful stage would give the same answers, after 40 steps and its own."""
    assert centres({"c": C, "bounds": box(0, 1)}).nit.max() <= 15


def test_simplex_with_a_redundant_row():
    results = centres({"c": C, "A_eq": np.ones((2, 6)), "b_eq": np.ones(2), "bounds": box(0, np.inf)})
    for mu, x in zip(MUS, results.x, strict=True):
        t = optimize.brentq(lambda t, mu=mu: np.sum(mu / (C - C.min() + t)) - 1, mu / 2, 7 * mu, xtol=1e-300)
        np.testing.assert_allclose(x, mu / (C - C.min() + t), rtol=1e-7)


def newton_step(problem, x, mu):
    """The Newton step on the barrier problem, which bounds the distance to its minimiser."""
    low, high = problem["bounds"].T
    G, h = np.r_[problem["A_ub"], -np.eye(6), np.eye(6)], np.r_[problem["b_ub"], -low, high]
    Z = linalg.null_space(problem["A_eq"])
    B = (G / (h - G @ x)[:, None]) @ Z
    assert np.all(h - G @ x > 0)
    return Z @ np.linalg.solve(B.T @ B, Z.T @ problem["c"] / mu + B.sum(0))


@pytest.mark.parametrize("decades", [0, 5])
def test_barrier_problem_in_any_units(decades):
    problems = generic(np.random.default_rng(0), 12, 6, 3, 2)
    scaled = rescaled(np.random.default_rng(1), problems, decades)
    for i in range(12):
        problem, results = one(problems, i), centres(one(scaled, i))
        assert results.success.all()
        for mu, x in zip(MUS, results.x * scaled["c"][i] / problem["c"], strict=True):
            np.testing.assert_allclose(problem["A_eq"] @ x, problem["b_eq"], atol=1e-8 * (1 + abs(x).max()))
            assert abs(newton_step(problem, x, mu)).max() <= 1e-7 * (1 + abs(x).max())


def test_fixed_variables_have_no_barrier():
    bounds = box(0, 1)
    free, bounds[0] = centres({"c": C, "bounds": bounds}), 0.25
    results = centres({"c": C, "bounds": bounds})
    np.testing.assert_array_equal(results.x[:, 0], 0.25)
    np.testing.assert_allclose(results.x[:, 1:], free.x[:, 1:], rtol=1e-7)


ROWS = np.array([[1.0] * 6, [-1.0] * 6, [0.0] * 6])


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        ({"c": C, "A_ub": ROWS, "b_ub": np.array([1.0, -1, 1]), "bounds": box(0, 1)}, Status.OPTIMAL),
        ({"c": C, "A_eq": ROWS[::2], "bounds": box(0, 1)}, Status.OPTIMAL),
        ({"c": np.maximum(C, 0), "bounds": box(0, np.inf)}, Status.NUMERICAL_ERROR),
        ({"c": C, "A_ub": ROWS, "b_ub": np.array([1.0, -2, 1]), "bounds": box(0, 1)}, Status.INFEASIBLE),
        ({"c": C, "bounds": box(0, np.inf)}, Status.UNBOUNDED),
    ],
    ids=["two inequalities", "pinned to a bound", "unbounded optimal set", "infeasible", "unbounded"],
)
def test_the_status_says_when_there_is_no_central_point(problem, status):
    results = centres(problem)
    np.testing.assert_array_equal(results.status, status)
    assert ("central point" in results.message) == (status == Status.NUMERICAL_ERROR)
