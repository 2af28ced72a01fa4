"""Leading axes, vmap, and what is compiled when."""

import re
from typing import NamedTuple

import chex
import jax
import numpy as np
import pytest
from scipy import optimize

import jaxipm
from benchmarks import workloads
from jaxipm.driver import loop
from jaxipm.methods.base import Hooks
from jaxipm.problem.status import RUNNING
from tests.problems import compilations, generic, one


def test_leading_axes_vmap_and_single_calls_agree():
    problems = generic(np.random.default_rng(0), 16, 6, 3, 2)
    problems["A_eq"][3, 0] = 0
    batched, mapped = jaxipm.linprog(**problems), jax.vmap(lambda p: jaxipm.linprog(**p))(problems)
    chex.assert_trees_all_close(batched, mapped, atol=1e-12)
    for i in range(16):
        alone = jaxipm.linprog(**one(problems, i))
        assert (alone.status, alone.nit) == (batched.status[i], batched.nit[i])
        np.testing.assert_allclose(alone.x, batched.x[i], atol=1e-9)
    assert len(set(batched.nit.tolist())) > 1


@pytest.mark.parametrize("size", [4099, *(pytest.param(size, marks=pytest.mark.slow) for size in (1, 2, 67))])
def test_any_batch_size(size):
    """The cheapest corner of a simplex; every seventh simplex is empty."""
    c, total = np.random.default_rng(0).normal(size=(size, 3)), np.where(np.arange(size) % 7 == 1, -1.0, 2.0)
    results = jaxipm.linprog(c, A_eq=np.ones((1, 3)), b_eq=total[:, None])
    np.testing.assert_allclose(results.fun, np.where(total > 0, 2 * c.min(1), np.inf), atol=1e-7)


def test_slow_problems_get_the_same_answer_whether_or_not_their_tile_waits():
    """Few to a tile, they are cut off and run again; side by side, they are not. One is in the last, partial tile."""
    rng, problems = np.random.default_rng(0), workloads.make("assignment", 530)
    slow = np.array([0, 70, 71, 200, 511, 529])
    problems["c"][slow] *= 10 ** rng.uniform(-6, 6, (len(slow), 100))
    order = np.concatenate([slow, np.setdiff1d(np.arange(530), slow)])
    apart, together = jaxipm.linprog(**problems), jaxipm.linprog(**problems | {"c": problems["c"][order]})
    assert apart.nit[slow].min() > np.delete(apart.nit, slow).max() + loop.WAIT
    chex.assert_trees_all_equal(jax.tree.map(lambda leaf: leaf[order], apart), together)
    costs = problems["c"].reshape(-1, 10, 10)
    np.testing.assert_allclose(apart.fun, [c[optimize.linear_sum_assignment(c)].sum() for c in costs], 1e-7, 1e-7)


@pytest.mark.parametrize(("hurried", "steps"), [(True, 5 + loop.WAIT), (False, 30)])
def test_a_tile_waits_only_for_problems_that_are_not_hurried(hurried, steps):
    class State(NamedTuple):
        mu: jax.Array
        status: jax.Array

    def count_down(state):
        return State(state.mu - 1, jax.numpy.where(state.mu > 1, state.status, 0))

    needed = np.array([30.0, 1, 5, 5, 5, 5, 2, 3])
    start = State(needed, np.full(8, RUNNING, np.int32))
    run = loop.iterate(Hooks(start, count_down, None, None), 99, hurried=np.full(8, hurried))
    np.testing.assert_array_equal(run.nit, np.minimum(needed, steps))


@pytest.mark.parametrize("batch", [(0,), (3, 0)])
def test_empty_batches(batch):
    results = jaxipm.linprog(np.zeros((*batch, 3)), A_ub=np.ones((2, 3)), b_ub=np.ones(2))
    assert (results.x.shape, results.slack.shape, results.status.shape) == ((*batch, 3), (*batch, 2), batch)
    assert "empty" in repr(results)


def test_broadcasting_and_nested_vmap():
    rng = np.random.default_rng(1)
    c, A, b = -rng.uniform(size=(7, 4)), rng.uniform(size=(5, 2, 4)), np.ones(2)
    expected = [[optimize.linprog(costs, matrix, b).fun for costs in c] for matrix in A]

    def fun(c, A):
        return jaxipm.linprog(c, A, b).fun

    np.testing.assert_allclose(fun(c[None], A[:, None]), expected, atol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(fun, (1, None)), (None, 0)))(c.T, A), expected, atol=1e-7)


def test_same_shapes_do_not_compile_again():
    first, second = (generic(np.random.default_rng(seed), 16, 6, 3, 2) for seed in (0, 1))
    second["A_eq"][0, 0], second["bounds"][..., 1] = 0, np.inf
    jaxipm.linprog(**first)
    with compilations() as seen:
        jaxipm.linprog(**second, tol=1e-6, max_iter=77, method="highs")
        jaxipm.solve(jaxipm.LP(**second, offset=3.0), jaxipm.PredictorCorrector())
    assert not seen
    traced = jax.jit(chex.assert_max_traces(lambda lp: jaxipm.solve(lp).nit.shape, n=1))
    assert traced(jaxipm.LP(**first)) == traced(jaxipm.LP(**second)) == (16,)


@pytest.mark.parametrize("mapped", [False, True])
def test_a_shared_matrix_is_not_copied(mapped):
    """The matrix is far larger than all of a problem's vectors, which share one array."""
    problems = workloads.grid(1013, np.random.default_rng(0), side=10)

    def loss(c):
        return jaxipm.linprog(**problems | {"c": c}, smoothing=0.1).x[..., 0].sum()

    text = jax.jit(jax.vmap(jax.grad(loss)) if mapped else jax.grad(loss)).lower(problems["c"]).as_text()
    sizes = {np.prod(list(map(int, shape.split("x")))) for shape in re.findall(r"tensor<([\dx]+)xf64>", text)}
    assert max(sizes) < 1013 * problems["A_eq"].size / 10


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_batch():
    def memory(batch):
        lp = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((batch, *a.shape[1:]), a.dtype), jaxipm.LP(**workloads.make("dense5", 1))
        )
        return jax.jit(jaxipm.solve).lower(lp).compile().memory_analysis().temp_size_in_bytes

    assert memory(1_000_000) <= 1.1 * memory(10_000)


def test_solve_many_pads_into_few_shapes(capsys):
    rng = np.random.default_rng(3)
    sizes = [(rng.integers(2, 9), rng.integers(0, 9), rng.integers(0, 2)) for _ in range(150)]
    problems = [one(generic(rng, 1, *size), 0) for size in sizes]
    with compilations() as seen:
        results = jaxipm.solve_many((jaxipm.LP(**p, offset=1.5) for p in problems), progress=True)
    assert len(seen) <= 2
    assert "150LP" in capsys.readouterr().err
    for problem, result in zip(problems, results, strict=True):
        reference = optimize.linprog(**problem)
        assert result.fun == pytest.approx(reference.fun + 1.5, abs=1e-6)
        np.testing.assert_allclose(result.x, reference.x, atol=1e-5)
        np.testing.assert_allclose(result.ineqlin.marginals, reference.ineqlin.marginals, atol=1e-5)
        assert result.con.shape == reference.con.shape
    assert jaxipm.solve_many([]) == []


@pytest.mark.slow
def test_solve_many_with_starts_senses_and_batches():
    lps = [jaxipm.LP([1, 2], [[1, 1]], [4], maximize=True), jaxipm.LP([1, 3, 2], A_eq=[[1, 1, 1]], b_eq=[2])]
    lps.append(jaxipm.LP([[1.0], [2.0]], bounds=(1, 2)))
    cold = jaxipm.solve_many(lps)
    warm = jaxipm.solve_many(lps, start=cold, history=True)
    np.testing.assert_allclose(np.hstack([result.fun for result in warm]), [8, 2, 1, 2], atol=1e-7)
    assert warm[1].history.x.shape[-1] == 3
    assert all(np.all(w.nit < c.nit) for w, c in zip(warm, cold, strict=True))
