"""Carry out a plan from Python, for concrete arrays on the CPU.

Here the outcomes can be read between passes. So each pass is a program of its own, compiled when a problem first wants
it. A program takes a window of a fixed size and a count of the rows in use, so it serves every batch size, and threads
run windows side by side. Tiles have the width that `over_batch` would give them, and so the same arithmetic,
unless a pass that expects few problems gets many.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend import strategies, threads
from jaxipm.backend.batch import Plan, Window, batch_of, cost_for, traced_once, window_size
from jaxipm.backend.host import Positions, Table, index
from jaxipm.backend.lanes import WIDE
from jaxipm.backend.packing import Packed
from jaxipm.backend.rows import Tree
from jaxipm.backend.strategies import Cost

# A window's problems have about this many floats of working memory in all. That is some tens of milliseconds of work:
# long beside the Python that starts it, and short beside a wait for Ctrl-C. `benchmarks.scale cores` shows a change
# in this and in the next three.
WINDOW_FLOATS = 1 << 20
# A later pass takes about this many times as long over a problem.
LATER_SLOWDOWN = 16
# Small batches pay for the unused rows, so a window has at most this many tiles, or problems if that is more.
MOST_TILES, MOST_PROBLEMS = 16, 128
# Another thread is worth starting for this share of a window's work.
THREAD_SHARE = 1 / 8
# Threads are left idle rather than have more floats of working memory than this among them: 2 GB in float64.
SHARED_FLOATS = 1 << 28


class _Program(NamedTuple):
    """One pass over a window."""

    plan: Plan
    number: int  # 0 for the first pass, then from 1 for `plan.passes`.
    width: int
    size: int


class _Output(NamedTuple):
    outcome: Packed
    result: Tree
    wanted: Array  # For each problem, whether each of `plan.passes` wants it.


def _window_output(program: _Program, inputs: Tree, before: Packed | None, count: Array | None) -> _Output:
    plan = traced_once(program.plan)
    window = Window(strategies.CPU, plan, cost_for(plan, inputs, 1), (program.size,), program.size)
    start = jnp.zeros((), np.uint32)
    if program.number == 0:
        outcome = window.first(program.width, inputs, start, count)
    else:
        outcome = window.later(plan.passes[program.number - 1], program.width, inputs, start, before, count)
    masks = [window.wanted(later, outcome) for later in plan.passes]
    wanted = jnp.stack(masks, axis=1) if masks else jnp.zeros((program.size, 0), bool)
    return _Output(outcome, window.finish(inputs, start, outcome), wanted)


def _compiler_options() -> dict[str, int]:
    """Only a `jit` that is inside no other may set these.

    XLA does not use a CPU's widest vectors unasked. On JAX 0.12, LLVM's first level of optimisation compiles a fifth
    sooner and runs as fast. On 0.10 it slows sparse tiles by up to a quarter. A level in `XLA_FLAGS` is left to stand.
    """
    options, level = {"xla_cpu_prefer_vector_width": 512}, "xla_backend_optimization_level"
    if jax.__version_info__ >= (0, 12) and level not in os.environ.get("XLA_FLAGS", ""):
        options[level] = 1
    return options


_on_window = jax.jit(_window_output, static_argnums=0, compiler_options=_compiler_options())


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_one(plan: Plan, number: int, inputs: Tree, before: Packed | None) -> _Output:
    """The same for a problem without batch axes. Here even `finish` is worth making into one kernel."""
    program = _Program(plan._replace(finish=lambda inputs, outcome: None), number, width=1, size=1)
    output = _window_output(program, jax.tree.map(lambda leaf: leaf[None], inputs), before, None)
    finish = strategies.CPU.compiled(plan.finish, plan.cost, plan.tiled, 1)
    result = finish(inputs, jax.tree.map(lambda leaf: leaf[0], output.outcome.unpacked()))
    return _Output(output.outcome, result, output.wanted[0])


def carry_out(plan: Plan, inputs: Tree, axes: int, report: Callable[[int], object]) -> Tree:
    """What `over_batch` gives, for a batch that is not empty. With `axes`, its leaves are NumPy's.

    Programs are kept for as long as the same `plan` object is passed. `report` is told, from any thread, how many more
    problems are done.
    """
    if axes:
        return _Batch(plan, inputs, axes, report).results()
    output = _on_one(plan, 0, inputs, None)
    for k in range(len(plan.passes)):
        if memoryview(output.wanted)[k]:  # The quickest way to read it.
            output = _on_one(plan, k + 1, inputs, output.outcome)
    output.wanted.block_until_ready()  # Until then, the last pass may read the caller's arrays.
    report(1)
    return output.result


def _floats(cost: Cost, number: int) -> int:
    """The measure of one problem's work in a pass."""
    return max(cost.entries, cost.kept, 1) * (LATER_SLOWDOWN if number else 1)


class _Batch:
    """The state of a batch between passes."""

    def __init__(self, plan: Plan, inputs: Tree, axes: int, report: Callable[[int], object]) -> None:
        self.plan = plan
        self.report = report
        self.batch = batch_of(inputs, axes)
        self.size = math.prod(self.batch)
        self.cost = cost_for(plan, inputs, axes)
        self.inputs = Table(inputs, self.batch)
        self.wanted = np.zeros((self.size, len(plan.passes)), bool)
        # Made when the first window shows their shapes. Outcomes are stored only where a later pass may need them.
        self.outcomes: Table
        self.finished: Table

    def results(self) -> Tree:
        self._run(self._program(0, self.plan.tiled, True), range(self.size))
        for k, later in enumerate(self.plan.passes):
            positions = np.flatnonzero(self.wanted[:, k])
            if positions.size:
                side_by_side = not later.rare or self._is_long(k + 1, positions.size)
                self._run(self._program(k + 1, later.tiled, side_by_side), positions)
        return self.finished.whole(self.batch)

    def _is_long(self, number: int, problems: int) -> bool:
        """Whether a pass has so much to do that it pays to compile it for tiles, which are up to 3 times as fast."""
        return problems >= WIDE and problems * _floats(self.cost, number) >= WINDOW_FLOATS

    def _program(self, number: int, tiled: bool, side_by_side: bool) -> _Program:
        """It depends on the batch's size only through the tiles' width."""
        if self.size == 1:
            return _Program(self.plan, number, width=1, size=1)
        width = strategies.CPU.width(self.cost, tiled, side_by_side, window_size(strategies.CPU, self.cost, self.size))
        tiles = WINDOW_FLOATS // (_floats(self.cost, number) * width)
        tiles = min(tiles, max(MOST_TILES, MOST_PROBLEMS // width))
        return _Program(self.plan, number, width, size=max(tiles, 1) * width)

    def _run(self, program: _Program, positions: Positions) -> None:
        """Cut the problems into pieces of whole tiles, as many for each thread."""
        work = len(positions) * _floats(self.cost, program.number) / WINDOW_FLOATS
        room = SHARED_FLOATS // (_floats(self.cost, 0) * program.width)
        tiled = self.plan.passes[program.number - 1].tiled if program.number else self.plan.tiled
        cores = threads.cores() if strategies.CPU.uses_one_core(self.cost, tiled, program.width) else 1
        workers = max(min(cores, room, int(work / THREAD_SHARE)), 1)
        rounds = math.ceil(len(positions) / (workers * program.size))
        length = program.width * math.ceil(len(positions) / (workers * rounds * program.width))
        pieces = [positions[first : first + length] for first in range(0, len(positions), length)]
        threads.share_out(functools.partial(self._begin, program), pieces, workers)

    def _begin(self, program: _Program, positions: Positions) -> Callable[[], None]:
        inputs = self.inputs.read(positions, program.size, program.width)
        before = self.outcomes.read(positions, program.size, program.width) if program.number else None
        output = _on_window(program, inputs, before, np.uint32(len(positions)))
        if not hasattr(self, "finished"):
            self.outcomes = Table.like(output.outcome, self.size)
            self.finished = Table.like(output.result, self.size)
        return functools.partial(self._collect, program, positions, output)

    def _collect(self, program: _Program, positions: Positions, output: _Output) -> None:
        wanted = np.asarray(output.wanted)[: len(positions)]
        self.wanted[index(positions)] = wanted
        unfinished = np.count_nonzero(wanted[:, program.number :].any(axis=1))
        if unfinished:
            self.outcomes.write(positions, output.outcome)
        self.finished.write(positions, output.result)
        self.report(len(positions) - int(unfinished))
