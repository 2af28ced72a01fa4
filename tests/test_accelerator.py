"""The accelerator's strategy: run on the CPU, and compiled for GPUs where the CUDA compiler is installed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks import applications, gpu, gpu_program, quadratic, suites, workloads
from jaxipm.backend import strategies
from jaxipm.methods.default import predictor_corrector
from tests import test_near_kinks as near_kinks
from tests.problems import highs, x64_off

pytestmark = pytest.mark.slow
needs_compiler = pytest.mark.skipif(not gpu_program.has_compiler(), reason="the CUDA compiler is not installed")
needs_safe_lapack = pytest.mark.skipif(
    jax.__version_info__ < (0, 12), reason="batched LAPACK calls can deadlock this JAX"
)


def split(problems, dtype):
    """What the problems share, and what each has of its own."""
    own = {name: jax.tree.map(dtype, problems[name]) for name in workloads.varying(problems)}
    return {name: value for name, value in problems.items() if name not in own}, own


def solve_qp(shared, own):
    return jaxipm.quadprog(**shared | own)


@pytest.fixture
def as_accelerator(monkeypatch):
    """A function that makes the CPU take the accelerator's strategy from then on."""

    def switch():
        monkeypatch.setattr(strategies, "CPU", strategies.ACCELERATOR)
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@needs_safe_lapack
@pytest.mark.parametrize("name", [*workloads.WORKLOADS, *applications.SPEED, *applications.AWKWARD, "dcopf_ptdf"])
def test_it_agrees_with_highs(as_accelerator, name):
    awkward = applications.AWKWARD.get(name)
    problems = awkward(16, np.random.default_rng(0)) if awkward else suites.make(name, 16).ours
    shared, own = split(problems, np.float64)
    dense = {key: value.todense() for key, value in problems.items() if isinstance(value, jaxipm.Sparse)}
    expected = [highs(workloads.select(problems | dense, i)) for i in range(16)]
    as_accelerator()
    result = jax.jit(functools.partial(gpu.solve, shared))(own)
    np.testing.assert_array_equal(result.status, [each.status for each in expected])
    np.testing.assert_allclose(result.fun, [each.fun for each in expected], rtol=1e-6, atol=1e-6)


@needs_safe_lapack
@pytest.mark.parametrize("name", ["layer", "smooth_fit"], ids=["dense", "sparse"])
def test_it_gives_the_cpus_answers_to_qps(as_accelerator, name):
    shared, own = split(quadratic.SPEED[name](16, np.random.default_rng(0)), np.float64)
    expected = solve_qp(shared, own)
    as_accelerator()
    result = jax.jit(functools.partial(solve_qp, shared))(own)
    assert expected.success.all()
    assert result.success.all()
    np.testing.assert_allclose(result.fun, expected.fun, rtol=1e-6, atol=1e-6)


@needs_safe_lapack
def test_it_looks_again_at_the_problems_near_a_kink(as_accelerator, monkeypatch):
    cases = [near_kinks.batch("wide", *case) for case in [(1e-2, 1), (2e-7, 1), (1e-2, 2e-5)]]
    problem, db, _, expected = jax.tree.map(lambda *leaves: np.concatenate(leaves), *cases)
    monkeypatch.setattr(strategies.WholeWindow, "STRAGGLER_FLOATS", 10_000)
    as_accelerator()
    found = jax.jit(near_kinks.change_in_x, static_argnums=0)("wide", problem, db)
    np.testing.assert_array_less(near_kinks.relative_errors(found, expected), 1e-5)


def test_its_float64_stage_runs_with_x64_off(as_accelerator):
    shared, own = split(workloads.make("dense3", 200), np.float32)
    as_accelerator()
    with x64_off():
        result = jax.jit(functools.partial(gpu.solve, shared))(gpu.infeasible(own))
    expected = np.where(np.arange(200) % 100, jaxipm.Status.OPTIMAL.value, jaxipm.Status.INFEASIBLE.value)
    np.testing.assert_array_equal(result.status, expected)


def test_nearly_degenerate_problems_stay_in_its_float32_stage(as_accelerator, monkeypatch):
    """One of these in twenty has a basic variable so small that an unshifted factor loses it."""
    problems = workloads.make("dense20", 2048)
    expected = [highs(workloads.select(problems, i)).fun for i in range(100)]
    monkeypatch.setattr(jaxipm.PredictorCorrector, "stages", lambda _: (predictor_corrector.LEAN,))
    shared, own = split(problems, np.float32)
    as_accelerator()
    with x64_off():
        result = jax.device_get(jax.jit(functools.partial(gpu.solve, shared))(own))
    assert result.success.mean() >= 0.998
    solved = result.success[:100]
    np.testing.assert_allclose(result.fun[:100][solved], np.array(expected)[solved], rtol=1e-4, atol=1e-4)


def lp_program(function, name, **options):
    shared, own = split(suites.make(name, 256).ours, np.float32)
    return functools.partial(function, shared | options), own


def quadratic_program():
    shared, own = split(quadratic.layer(256, np.random.default_rng(0), 5, 4, 2), np.float32)
    return functools.partial(solve_qp, shared), own


def semidefinite_program():
    def solve(Q):
        return jaxipm.solve_sdlcp(lambda X: 2 * X, Q + jnp.swapaxes(Q, -1, -2)).X

    return solve, np.zeros((256, 3, 3), np.float32)


PROGRAMS = {
    "solve": lambda: lp_program(gpu.solve, "dense5"),
    "gradient": lambda: lp_program(gpu.gradient, "dense3"),
    "sparse": lambda: lp_program(gpu.solve, "battery"),
    "core": lambda: lp_program(gpu.solve, "dcopf_ptdf"),
    "paper": lambda: lp_program(gpu.solve, "dense3", method=jaxipm.KernelMethod()),
    "quadratic": quadratic_program,
    "semidefinite": semidefinite_program,
}


@needs_compiler
@pytest.mark.parametrize("card", gpu_program.CARDS)
@pytest.mark.parametrize("program", PROGRAMS)
def test_it_compiles_for_a_gpu(program, card):
    with x64_off():
        counts = gpu_program.count(gpu_program.compile_for(card, *PROGRAMS[program]()))
    calls = [call for each in (counts, *counts.inner_loops()) for call in each.calls]
    assert counts.loops
    assert not any("callback" in call for call in calls)
    if program == "solve":
        lean = counts.loops[0]
        assert not calls, "the smallest problems need no library"
        assert all(loop.trips is not None for loop in lean.inner_loops()), "the host waits for nothing within a step"
