"""A start from a neighbouring problem saves steps, and no start costs many."""

import jax
import numpy as np
import pytest

import jaxipm
from benchmarks import applications, operations

BATCH, PERIODS = 32, 48
MOST_HARM = 1.3


def floats_mapped(function, result):
    return jax.tree.map(lambda a: function(np.asarray(a)) if a.dtype.kind == "f" else np.asarray(a), result)


def blank_for(problems):
    """A start that is ignored, so that cold and warm solves share a program."""
    shapes = jax.eval_shape(lambda: jaxipm.linprog(**problems))
    return jax.tree.map(lambda s: np.full(s.shape, np.nan if s.dtype.kind == "f" else 0, s.dtype), shapes)


def neighbours(result):
    return jax.tree.map(lambda a: np.roll(a, 1, 0), result)


def share_of_steps(problems, start, cold):
    warm, solved = jaxipm.linprog(**problems, start=start), np.asarray(cold.success)
    np.testing.assert_array_equal(warm.status, cold.status)
    np.testing.assert_allclose(warm.fun[solved], cold.fun[solved], rtol=1e-7, atol=1e-7)
    return warm.nit.sum() / cold.nit.sum()


def test_a_receding_horizon_saves_steps():
    today = applications.battery(BATCH, np.random.default_rng(0), PERIODS)
    blank = blank_for(today)
    last = jaxipm.linprog(**today, start=blank)

    def shifted(v, new_end=PERIODS - 1):
        if v.ndim < 2 or not v.size:
            return v
        return v.reshape(BATCH, -1, PERIODS)[..., np.r_[1:PERIODS, new_end]].reshape(v.shape)

    later = today | {"c": shifted(today["c"], 0), "b_eq": np.eye(PERIODS)[0] * np.asarray(last.x)[:, [2 * PERIODS]]}
    cold = jaxipm.linprog(**later, start=blank)
    assert share_of_steps(later, last, cold) < 0.9
    assert share_of_steps(later, floats_mapped(shifted, last), cold) < 0.75


@pytest.fixture(scope="module")
def nodes():
    """Nodes of a search tree, of which the first is infeasible, and their results from cold."""
    problems = operations.set_cover(BATCH, np.random.default_rng(0), rows=40, columns=120, density=0.15)
    problems["bounds"][0] = 0
    cold = jaxipm.linprog(**problems, start=blank_for(problems))
    assert cold.status[0] == jaxipm.Status.INFEASIBLE
    return problems, cold


def test_the_neighbouring_node_saves_steps(nodes):
    problems, cold = nodes
    assert share_of_steps(problems, neighbours(cold), cold) < 0.95


@pytest.mark.parametrize("size", [0, 0.1, 1, 1e6, 1e200, np.inf])
def test_noise_does_no_harm(nodes, size):
    rng, (problems, cold) = np.random.default_rng(1), nodes
    assert share_of_steps(problems, floats_mapped(lambda a: size * rng.normal(size=a.shape), cold), cold) <= MOST_HARM


def test_misleading_results_do_no_harm(nodes):
    problems, cold = nodes
    infeasible = jax.tree.map(lambda a: np.repeat(a[:1], BATCH, 0), cold)
    other_costs = jaxipm.linprog(**problems | {"c": problems["c"][::-1]}, start=blank_for(problems))
    for start in (infeasible, other_costs, floats_mapped(lambda a: a / 2, cold)):
        assert share_of_steps(problems, start, cold) <= MOST_HARM


def test_the_previous_power_flow_saves_steps():
    problems = operations.dcopf(BATCH, np.random.default_rng(0), buses=30, lines=45, units=14)
    cold = jaxipm.linprog(**problems, start=blank_for(problems))
    assert share_of_steps(problems, neighbours(cold), cold) < 0.9


def test_a_row_that_ties_all_variables_together_does_not_stall_the_start():
    problems = operations.dcopf_ptdf(BATCH, np.random.default_rng(0))
    cold = jaxipm.linprog(**problems, start=blank_for(problems))
    assert share_of_steps(problems, neighbours(cold), cold) < 0.85


def test_a_central_point_without_an_interior_does_no_harm():
    problems = applications.dead_arcs(BATCH, np.random.default_rng(0)) | {"smoothing": 1e-3}
    cold = jaxipm.linprog(**problems, start=blank_for(problems))
    assert share_of_steps(problems, cold, cold) <= MOST_HARM


@pytest.mark.slow
def test_a_smoothing_that_has_risen_does_no_harm():
    problems = applications.battery(BATCH, np.random.default_rng(0), PERIODS) | {"smoothing": 1e-3}
    blank = blank_for(problems)
    last = jaxipm.linprog(**problems, start=blank)
    for mu in (0.1, 1.0, 10.0):
        smoother = problems | {"smoothing": mu}
        assert share_of_steps(smoother, last, jaxipm.linprog(**smoother, start=blank)) <= MOST_HARM
