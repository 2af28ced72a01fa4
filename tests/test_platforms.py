"""The accelerator's path, the CPU's kernels, many devices and many processes."""

import functools
import re
import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.export
import numpy as np
import pytest

import jaxipm
from benchmarks import workloads
from jaxipm.backend import fusion, partition, platforms, strategies
from jaxipm.backend.tracing import enable_x64
from tests.problems import references, small_integer, x64_off

ROOT = Path(__file__).parent.parent


def value_and_gradient(problems, mu):
    def loss(problems):
        result = jaxipm.linprog(**problems, smoothing=mu)
        return jax.numpy.where(result.success[:, None], result.x, 0).sum(), result

    gradient, result = jax.grad(loss, has_aux=True)(problems)
    return result.status, result.fun, gradient


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cuda_lowering_has_full_precision_and_no_callbacks(dtype):
    problems = jax.tree.map(dtype, small_integer(np.random.default_rng(0), 1000, 6, 3, 2))
    text = jax.export.export(jax.jit(value_and_gradient), platforms=["cuda"])(problems, 0.1).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not any("callback" in target for target in re.findall(r"custom_call @(\w+)", text))
    assert "xla_cpu_small_call" not in text
    assert "tensor<1000x5x5x" in text, "the whole batch is factored at once"


def test_the_accelerator_is_traced_only_when_a_program_is_lowered_for_it(monkeypatch):
    windows, window = [], strategies.WholeWindow.window
    monkeypatch.setattr(strategies.WholeWindow, "window", lambda *a: windows.append(a) or window(*a))
    problems, solve = workloads.make("dense3", 5), jax.jit(lambda problems: jaxipm.linprog(**problems).fun)
    assert "xla_cpu_small_call" in solve.lower(problems).as_text() or not fusion.ONE_KERNEL
    assert not windows
    both = jax.export.export(solve, platforms=["cpu", "cuda"])(problems)
    assert windows
    np.testing.assert_allclose(both.call(problems), references(problems)[1], atol=1e-7)


def test_a_solve_in_float64_inside_a_float32_program_lowers_for_cuda():
    problems = workloads.make("dense3", 5)

    def objectives(c):
        with enable_x64(True):
            return jaxipm.linprog(**problems | {"c": c.astype(np.float64)}).fun.astype(np.float32)

    with x64_off():
        text = jax.export.export(jax.jit(objectives), platforms=["cuda"])(np.float32(problems["c"])).mlir_module()
    assert "tensor<5x3x3xf64>" in text or "tensor<3x3x5xf64>" in text


@pytest.mark.parametrize(
    ("name", "value"),
    [("numpy_rank_promotion", "warn"), ("numpy_dtype_promotion", "strict"), ("default_matmul_precision", "bfloat16")],
)
def test_the_accelerator_is_traced_under_the_callers_settings(name, value):
    seen = []

    def accelerator(v):
        seen.append(getattr(jax.config, f"jax_{name}"))
        return v

    def function(v):
        with getattr(jax, name)(value):
            return platforms.by_platform(lambda v: v, accelerator, v)

    jax.export.export(jax.jit(function), platforms=["cuda"])(np.ones(2))
    assert seen == [value]


@pytest.mark.skipif(not fusion.ONE_KERNEL, reason="this JAX runs a kernel per operation")
def test_a_call_that_is_to_be_inlined_is_cut_too(monkeypatch):
    monkeypatch.setattr(partition, "LARGEST", 4)
    chain = jax.jit(lambda v: functools.reduce(lambda v, _: jax.lax.sin(v), range(12), v), inline=True)
    assert str(jax.make_jaxpr(partition.in_kernels(chain))(np.ones(2))).count("reading_all") >= 3


def test_an_untested_jax_is_told_once_of_the_slower_path(monkeypatch):
    monkeypatch.setattr(fusion, "ONE_KERNEL", False)
    fusion.warn_of_slower_path.cache_clear()
    with pytest.warns(RuntimeWarning, match="slower path") as caught:
        assert [partition.in_kernels(jax.lax.neg)(k) for k in (1.0, 2.0)] == [-1, -2]
    assert len(caught) == 1


@pytest.mark.parametrize("name", ["dense20", "dense100"])
def test_the_cpu_makes_no_batched_lapack_call(name):
    """Two at once can deadlock jaxlib 0.10."""
    text = jax.jit(value_and_gradient).lower(workloads.make(name, 37), 0.1).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert bool(calls) == (name == "dense100")
    assert not any(re.search(r"tensor<\d+x\d+x\d+x", line) for line in calls)


@pytest.mark.skipif(not fusion.ONE_KERNEL, reason="this JAX runs a kernel per operation")
def test_single_kernels_use_every_parameter():
    """XLA aborts on an unused one, and folding the constants of a closed-over problem is how one arises."""
    problems = workloads.make("grid", 20)
    text = jax.jit(lambda: jaxipm.linprog(**problems).x).lower().compile().as_text()
    bodies = re.findall(r"^%reading_all\S* \(.*?^}", text, re.DOTALL | re.MULTILINE)
    assert len(bodies) >= 2
    for body in bodies:
        for parameter in re.findall(r"(%\S+) = \S+ parameter", body):
            assert len(re.findall(re.escape(parameter) + r"\b", body)) > 1


@pytest.mark.parametrize("largest", [2, 5, 1000])
def test_cutting_into_kernels_changes_no_value(monkeypatch, largest):
    """One traced loop serves twice, once with a constant where the other has a value."""
    monkeypatch.setattr(partition, "LARGEST", largest)

    @functools.partial(jax.jit, inline=True)
    def grow(v, rate):
        def step(k, v):
            return jax.lax.dynamic_update_slice(v, (v[:1] + 2 * rate[:1]) * rate[1:2] - k, [k])

        return jax.lax.fori_loop(0, 3, step, v)

    def function(v, unused, rate):
        return grow(v, jax.numpy.full(2, 3.0)), grow(v, rate), v, jax.numpy.ones(2)

    results = jax.jit(partition.in_kernels(function))(np.arange(4.0), np.ones(2), np.array([1.0, 2]))
    chex.assert_trees_all_equal(results, tuple(map(np.array, ([18, 71, 70, 3], [4, 11, 10, 3], [0, 1, 2, 3], [1, 1]))))


@pytest.mark.slow
@pytest.mark.parametrize("other", ["accelerator", "kernel per operation"])
def test_other_strategies_give_the_same_answers(monkeypatch, other):
    problems, mu = small_integer(np.random.default_rng(0), 150, 6, 3, 2), np.tile([0, 0.1], 75)
    expected = jax.jit(value_and_gradient)(problems, mu)
    if other == "accelerator":
        monkeypatch.setattr(strategies, "CPU", strategies.ACCELERATOR)
        monkeypatch.setattr(strategies.WholeWindow, "WINDOW", 64)
    else:
        monkeypatch.setattr(fusion, "ONE_KERNEL", False)
    jax.clear_caches()
    try:
        status, fun, gradient = jax.jit(value_and_gradient)(problems, mu)
    finally:
        jax.clear_caches()
    np.testing.assert_array_equal(status, expected[0])
    np.testing.assert_allclose(fun[status != 4], expected[1][status != 4], atol=1e-6)
    chex.assert_trees_all_close(*(g["c"] for g in (gradient, expected[2])), atol=1e-5)


def start(function, *arguments):
    """A function of tests/programs.py in a new process, since devices are fixed when JAX starts."""
    program = f"from tests import programs; programs.{function}(*{arguments!r})"
    return subprocess.Popen([sys.executable, "-c", program], cwd=ROOT, stderr=subprocess.PIPE, text=True)


def finish(*processes):
    """What each wrote to its standard error."""
    logs = []
    try:
        for process in processes:
            logs.append(process.communicate(timeout=600)[1])
            assert process.returncode == 0, logs[-1]
    finally:
        for process in processes:
            process.kill()
    return logs


@pytest.mark.parametrize("mesh", ["default", pytest.param("explicit", marks=pytest.mark.slow)])
def test_sharded_solves_and_gradients(mesh):
    finish(start("sharded", mesh))


@pytest.mark.slow
@pytest.mark.parametrize("program", ["explicit_inputs", "own_shard_map", "uneven_on_the_host"])
def test_the_callers_own_placement(program):
    finish(start(program))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense20", "dense50"])
def test_independent_solves_do_not_hang(name):
    finish(start("repeated", name))


@pytest.mark.slow
@pytest.mark.optimised
def test_several_cores_leave_the_kernels_of_small_problems_whole(monkeypatch):
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "0")
    monkeypatch.setenv("TF_CPP_VMODULE", "thunk_emitter=2")
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    (log,) = finish(start("compile_kernels"))
    of_solver, of_large = log.split("The large kernel")
    if "as a call thunk" not in of_large:
        pytest.skip("XLA breaks up no kernel here")
    assert "as a call thunk" not in of_solver


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish(*(start("distributed", address, rank) for rank in range(2)))
