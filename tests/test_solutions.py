"""Values and marginals against HiGHS, and the other things that a result holds."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxipm
from benchmarks import workloads
from jaxipm import Status
from tests.problems import check_proof, generic, one, references, x64_off

slow = pytest.mark.slow
KINDS = ("ineqlin", "eqlin", "lower", "upper")


def assert_like_highs(problem, result):
    reference = optimize.linprog(**problem)
    assert result.status == reference.status == Status.OPTIMAL
    np.testing.assert_allclose(result.fun, reference.fun, rtol=1e-7, atol=1e-7)
    for name in ("x", "slack", "con"):
        np.testing.assert_allclose(result[name], reference[name], atol=2e-5)
    for kind in KINDS:
        np.testing.assert_allclose(result[kind].marginals, reference[kind].marginals, atol=2e-5)
        np.testing.assert_allclose(result[kind].residual, reference[kind].residual, atol=2e-5)
    check_proof(problem, result)


@pytest.mark.parametrize(
    "shape",
    [
        (6, 3, 2),
        (3, 11, 1),
        *(pytest.param(shape, marks=slow) for shape in [(5, 0, 0), (13, 0, 7), (7, 23, 0), (17, 9, 0), (90, 40, 35)]),
    ],
    ids=str,
)
def test_every_form_agrees_with_highs(shape):
    problems = generic(np.random.default_rng(0), 16, *shape)
    results = jaxipm.linprog(**problems)
    for i in range(16):
        assert_like_highs(one(problems, i), one(results, i))


@slow
@pytest.mark.parametrize("name", workloads.WORKLOADS)
def test_workloads_in_both_precisions(name):
    """In float32 with x64 off, values are within 1e-4 of float64's, and smoothed gradients within 1%."""
    batch = 200 if name == "dense50" else 1000
    problems = workloads.make(name, batch)
    inputs = {key: problems[key] for key in workloads.varying(problems)}

    def run(inputs, mu):
        def loss(inputs):
            result = jaxipm.linprog(**problems | inputs, smoothing=mu)
            return (result.x * np.cos(np.arange(result.x.shape[-1]))[None]).sum(), result

        gradient, result = jax.grad(loss, has_aux=True)(inputs)
        return result, jax.numpy.concatenate([leaf.reshape(batch, -1) for leaf in gradient.values()], 1)

    def exact_and_smoothed():
        solve = jax.jit(run)
        return jax.tree.map(np.asarray, (solve(inputs, 0.0)[0], solve(inputs, 0.01)[1]))

    double, double_gradient = exact_and_smoothed()
    with x64_off():
        single, single_gradient = exact_and_smoothed()
    assert double.success.all()
    for i in range(10):
        assert double.fun[i] == pytest.approx(optimize.linprog(**workloads.select(problems, i)).fun, rel=1e-7, abs=1e-7)
    assert single.x.dtype == np.float32
    assert not np.isin(single.status, [Status.INFEASIBLE, Status.UNBOUNDED]).any()
    assert np.mean(single.success & (abs(single.fun - double.fun) <= 1e-4 * (1 + abs(double.fun)))) >= 0.999
    errors = np.linalg.norm(single_gradient - double_gradient, axis=1) / np.linalg.norm(double_gradient, axis=1)
    assert np.mean(errors <= 0.01) >= 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("name", "steps"), [("dense10", 7), ("dense41", 8)])
def test_easy_problems_take_few_steps(name, steps):
    """One corrector in wide tiles, and three in narrow ones with padded blocks. None needs the careful stage."""
    problems = workloads.make(name, 64)
    result = jaxipm.linprog(**problems)
    np.testing.assert_allclose(result.fun, references(problems)[1], rtol=1e-7, atol=1e-7)
    assert result.nit.mean() <= steps
    assert result.nit.max() <= 2 * steps


def test_history_has_a_row_for_each_step_of_both_stages():
    problems = generic(np.random.default_rng(1), 5, 6, 3, 2)
    problems["A_eq"][0, 0] = 0
    results = jax.jit(jax.vmap(lambda p: jaxipm.linprog(**p, history=True, max_iter=50)))(problems)
    np.testing.assert_array_equal(results.status, [2, 0, 0, 0, 0])
    history = jax.tree.map(np.asarray, results.history)
    assert history._fields == ("x", "mu", "gap", "primal_residual", "dual_residual", "step", "proximity")
    assert history.x.shape == (5, 50, 6)
    for column in history[1:]:
        np.testing.assert_array_equal(np.isfinite(column), np.arange(50) < np.asarray(results.nit)[:, None])
    last = one(history, (np.arange(1, 5), results.nit[1:] - 1))
    np.testing.assert_allclose(last.x, results.x[1:], atol=1e-8)
    assert max(last.gap.max(), last.primal_residual.max(), last.dual_residual.max()) < 1e-6


@pytest.mark.parametrize("limit", [0, 1, 3])
def test_iteration_limit_returns_the_iterate(limit):
    problems = generic(np.random.default_rng(0), 16, 6, 3, 2)
    results = jaxipm.linprog(**problems, options={"maxiter": limit})
    np.testing.assert_array_equal(results.status, Status.ITERATION_LIMIT)
    np.testing.assert_array_equal(results.nit, limit)
    np.testing.assert_allclose(results.fun, (problems["c"] * np.asarray(results.x)).sum(1))
    assert "max_iter" in results.message


def test_warm_starts_save_steps_and_useless_ones_do_no_harm():
    rng, problems = np.random.default_rng(2), workloads.make("dense10", 64)
    shapes = jax.eval_shape(jaxipm.linprog, **problems)
    missing = jax.tree.map(lambda s: np.full(s.shape, np.nan if s.dtype == float else 0, s.dtype), shapes)
    previous = jaxipm.linprog(**problems, start=missing)
    garbage = [
        jax.tree.map(lambda a, k=k: (k * rng.normal(size=a.shape)).astype(a.dtype), previous) for k in (0, 1, 1e6)
    ]
    for name in ("c", "b_eq"):
        moved = problems | {name: problems[name] * (1 + 0.01 * rng.normal(size=problems[name].shape))}
        expected = [optimize.linprog(**one(moved, i)).fun for i in range(64)]
        cold, warm, *others = (jaxipm.linprog(**moved, start=start) for start in (missing, previous, *garbage))
        assert warm.nit.sum() <= 2 / 3 * cold.nit.sum()
        for result in (cold, warm, *others):
            np.testing.assert_allclose(result.fun, expected, rtol=1e-7, atol=1e-7)


@slow
def test_repeated_correctors_do_not_diverge():
    """Warm starts are poorly centred, and without the guard about 1% of these end in a step of almost no length."""

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class LeanAlone(jaxipm.PredictorCorrector):
        def stages(self):
            return super().stages()[:1]

    rng = np.random.default_rng(0)
    problems = workloads.knapsack(400, rng, 40, 60)
    moved = problems | {"b_ub": problems["b_ub"] * (1 + 0.01 * rng.normal(size=(400, 40)))}
    results = jaxipm.linprog(**moved, method=LeanAlone(), start=jaxipm.linprog(**problems))
    assert results.success.all()
    expected = [optimize.linprog(**workloads.select(moved, i)).fun for i in range(400)]
    np.testing.assert_allclose(results.fun, expected, rtol=1e-7)
