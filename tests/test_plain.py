"""A call on concrete arrays: what it compiles, its threads, and that it gives the jitted call's answers."""

import concurrent.futures
import signal
import threading

import chex
import jax
import numpy as np
import pytest

import jaxipm
from benchmarks import workloads
from jaxipm.api import repeats
from jaxipm.api.prepare import prepare
from jaxipm.backend import direct, threads
from jaxipm.backend.batch import Pass, Plan, over_batch
from jaxipm.backend.lanes import WIDE
from jaxipm.backend.strategies import Cost
from jaxipm.backend.tracing import enable_x64
from tests.problems import compilations, generic, one, references, small_integer


def simplices(size, empty=0, seed=0):
    """The cheapest corner of each simplex, and its cost. With `empty`, one in that many is just infeasible,
    which only the careful stage proves.
    """
    c = np.random.default_rng(seed).normal(size=(size, 4))
    is_empty = np.arange(size) % empty == 1 if empty else np.zeros(size, bool)
    totals = 2 + np.outer(is_empty, [0, 1e-4])
    return {"c": c, "A_eq": np.ones((2, 4)), "b_eq": totals}, np.where(is_empty, np.inf, 2 * c.min(1))


def check(size, empty=0, seed=0, **options):
    problems, costs = simplices(size, empty, seed)
    np.testing.assert_allclose(jaxipm.linprog(**problems, **options).fun, costs, atol=1e-7)


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)


def test_a_program_is_compiled_when_first_needed_and_serves_every_batch_size(three_cores):
    jax.clear_caches()
    with compilations() as seen:
        for size in (5000, 1000, 999, 700, 33):
            check(size)
        assert len(seen) == 1
        for size in (1000, 4099, 65):
            check(size, empty=7)
        assert len(seen) == 2


def test_the_answers_are_those_of_the_jitted_call(three_cores):
    problems, _ = simplices(4099, empty=7)
    problems["c"][5] = np.nan
    expected = jax.jit(jaxipm.linprog)(**problems)
    chex.assert_trees_all_equal(jaxipm.linprog(**problems), expected, strict=True)
    part = {"c": problems["c"][3000:3700], "b_eq": problems["b_eq"][3000:3700]}
    chex.assert_trees_all_equal(jaxipm.linprog(**problems | part), expected[3000:3700])


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_many_hard_problems_go_side_by_side(three_cores, monkeypatch, sparse):
    programs, run = [], direct._on_window
    monkeypatch.setattr(direct, "_on_window", lambda program, *rest: programs.append(program) or run(program, *rest))
    problems = small_integer(np.random.default_rng(3), 700, 9, 5, 3)
    given = dict(problems)
    if sparse:  # A sparse block of variables that play no part makes sparse algebra the quicker.
        given = {name: _with_idle_block(name, array) for name, array in problems.items()}
    results = jaxipm.linprog(**given)
    assert {program.width for program in programs if program.number} == {WIDE}
    statuses, objectives = references(problems)
    np.testing.assert_array_equal(results.status, statuses)
    np.testing.assert_allclose(results.fun[statuses == 0], objectives[statuses == 0], rtol=1e-6, atol=1e-6)


def _with_idle_block(name, array, size=40):
    """With more variables, which cost nothing and lie in [0, 1], and equalities that tie each to the next."""
    batch = len(array)
    if name == "bounds":
        return np.concatenate([array, np.tile([0.0, 1.0], (batch, size + 1, 1))], 1)
    if name[0] != "A":
        return np.pad(array, [(0, 0), (0, {"c": size + 1, "b_ub": 0, "b_eq": size}[name])])
    wider = np.pad(array, [(0, 0), (0, size * (name == "A_eq")), (0, size + 1)])
    if name == "A_eq":
        wider[:, -size:, -size - 1 :] = np.diff(np.eye(size + 1), axis=0)
    return wider


@pytest.mark.slow
@pytest.mark.parametrize(
    ("batch", "options"),
    [
        (None, {"maximize": True, "history": True, "max_iter": 40}),
        (1, {"smoothing": 0.1, "straight_through": True}),
        (70, {"method": jaxipm.KernelMethod()}),
    ],
)
def test_options_give_the_answers_of_the_jitted_call(batch, options):
    problems = generic(np.random.default_rng(0), batch or 1, 6, 3, 2)
    problems = problems if batch else one(problems, 0)
    expected = jax.jit(lambda problems: jaxipm.linprog(**problems, **options))(problems)
    result = jaxipm.linprog(**problems, **options)
    chex.assert_trees_all_equal_shapes_and_dtypes(result, expected)
    chex.assert_trees_all_close(result, expected, atol=1e-9)


@pytest.mark.parametrize("entries", [1, 3000, 10**7])
def test_any_plan_on_any_leaves(three_cores, monkeypatch, entries):
    """Halve while even, and then take threes away while above 10. The last size puts one problem in a window."""
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    passes = (
        Pass(lambda _, v: jax.numpy.where(v % 2 == 0, v // 2, v), lambda v: v % 2 == 0, tiled=False),
        Pass(lambda _, v: jax.numpy.where(v > 10, v - 3, v), lambda v: v > 10, tiled=False),
    )
    plan = Plan(lambda i: i["a"] * i["b"].sum() + i["c"], Cost(1, entries), False, passes, lambda i, v: (v, i["a"]))
    inputs = {"a": np.arange(1, 18)[:, None], "b": np.arange(1, 23).reshape(1, 11, 2), "c": np.ones((1, 1), int)}
    done = []
    found = direct.carry_out(plan, inputs, 2, done.append)
    odd = inputs["a"] * inputs["b"].sum(-1) + 1
    odd //= odd & -odd
    np.testing.assert_array_equal(found[0], np.where(odd > 10, 8 + (odd - 8) % 3, odd))
    chex.assert_trees_all_equal(found, over_batch(plan, inputs, 2))
    assert sum(done) == 17 * 11


@pytest.mark.parametrize(("order", "expected"), [(20, 3), (200, 1)])
def test_threads_are_not_added_to_those_of_lapack(three_cores, monkeypatch, order, expected):
    counts, share_out = [], threads.share_out
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "share_out", lambda *a: counts.append(a[-1]) or share_out(*a))
    found = direct.carry_out(Plan(lambda v: 2 * v, Cost(order, order**2)), np.arange(2000), 1, int)
    np.testing.assert_array_equal(found, 2 * np.arange(2000))
    assert counts == [expected]


def test_concrete_arrays_inside_a_transformation():
    problems, costs = simplices(4099, empty=7)
    assert jax.eval_shape(lambda: jaxipm.linprog(**problems, progress=True).fun).shape == costs.shape


def test_progress_counts_every_problem(three_cores, capsys):
    pytest.importorskip("tqdm")
    check(4099, empty=7, progress=True)
    assert "4099/4099" in capsys.readouterr().err


def test_calls_from_the_callers_own_threads(three_cores):
    check(100, empty=7)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: check(6000 + seed, 7, seed), range(12), timeout=300))


def test_threads_have_the_callers_settings():
    seen, together = [], threading.Barrier(3, timeout=60)

    def note():
        together.wait()
        seen.append((threading.get_ident(), jax.config.jax_enable_x64, jax.config.jax_numpy_dtype_promotion))

    with enable_x64(False), jax.numpy_dtype_promotion("strict"):
        threads.share_out(lambda _: note, range(3), 3)
    assert len(set(seen)) == 3
    assert {each[1:] for each in seen} == {(False, "strict")}


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_ctrl_c_or_an_error_in_another_thread_stops_the_rest(error):
    begun, stopped, assistants = [], threading.Event(), []

    def work():
        if threading.current_thread() is not threading.main_thread():
            assistants.append(threading.current_thread())
            stopped.set()
            if error is MemoryError:
                raise error
            released.wait(60)
        else:
            stopped.wait(60)
            if error is KeyboardInterrupt:
                signal.raise_signal(signal.SIGINT)
            assistants[0].join(60)

    released, handler = threading.Event(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            threads.share_out(lambda piece: begun.append(piece) or work, range(1000), 2)
    finally:
        signal.signal(signal.SIGINT, handler)
        released.set()
    assistants[0].join(60)
    assert sorted(begun) == [0, 1]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16])
@pytest.mark.parametrize("convert", [np.asarray, jax.numpy.asarray])
def test_a_repeated_small_call_is_prepared_as_any_other(x64, dtype, convert):
    keywords = {"tol": 1e-4, "max_iter": 30, "smoothing": 0.5}
    for seed, bounds in [(0, (0, None)), (1, (0, None)), (2, (-1, 2.5))]:
        c, A, b = (np.random.default_rng(seed).normal(size=shape).astype(dtype) for shape in (3, (2, 3), 2))
        with enable_x64(x64):
            arrays = repeats.Arrays(convert(c), convert(A), convert(b), None, None)
            call, inputs = repeats.prepared(arrays, bounds, True, keywords)
            expected_call, expected = prepare(jaxipm.LP(*arrays, bounds, maximize=True), **keywords)
        assert call == expected_call
        chex.assert_trees_all_equal(inputs, expected, strict=True)


def test_a_matrix_that_may_be_solved_as_sparse_is_not_remembered():
    grid = workloads.select(workloads.make("grid", 2), 0)
    arrays = repeats.Arrays(grid["c"], None, None, grid["A_eq"], grid["b_eq"])
    assert repeats.prepared(arrays, (0, None), False, {"tol": None}) is None
    assert repeats.prepared(arrays._replace(A_eq=grid["A_eq"] + 2), (0, None), False, {"tol": None})


def test_a_repeated_small_call_is_still_checked():
    problem = workloads.select(simplices(2)[0], 0)
    assert jaxipm.linprog(**problem, max_iter=1, history=False).nit == 1
    with pytest.raises(TypeError, match="max_iter must"):
        jaxipm.linprog(**problem, max_iter=True, history=False)
    with pytest.raises(ValueError, match="b_eq must have shape"):
        jaxipm.linprog(**problem | {"b_eq": np.ones(3)})
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="beyond the reach"):
            jaxipm.linprog(**problem, tol=1e-30, max_iter=1)
    column = jaxipm.linprog(**problem | {"c": problem["c"][:, None]})
    assert column.fun == pytest.approx(2 * problem["c"].min())
