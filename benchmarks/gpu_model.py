"""A model of a function's time on a GPU: XLA's own GPU program, weighted by the trips that its loops really make.

The function is run on the CPU with the accelerator's branch of every `lax.platform_dependent`, to count the trips of
each `lax.while_loop`. The time is the bytes moved over the card's bandwidth, plus a fixed cost for each launch. It is
good for comparing programs, and is no measurement: it knows nothing of arithmetic, caches or the inside of cuSOLVER.
Each branch of a `lax.cond` counts as taken. Use JAX 0.12, since batched LAPACK calls can deadlock 0.10 on two cores.
"""

import collections
import contextlib
import functools
import re
import traceback
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax

from benchmarks.gpu_program import CARDS, Counts, compile_for, count

# Microseconds assumed for a kernel, for a library call, and for a loop's condition that the host reads back.
KERNEL, CALL, WAIT = 3, 10, 15
# A loop is known by its shapes and by this many of the calls that led to it.
FRAMES = 4


class Estimate(NamedTuple):
    microseconds: float
    kernels: float
    calls: float
    waits: float
    bytes: float
    memory: int  # Working memory, without the arguments and results.
    loops: list[str]  # A line for each loop, with one trip's launches.


@contextlib.contextmanager
def _named_loops(trips: collections.Counter[int] | None) -> Iterator[None]:
    """Take the accelerator's branches, name each loop after the calls that led to it, and count in `trips`."""
    while_loop = jax.lax.while_loop

    def named(condition: Callable[[Any], Any], body: Callable[[Any], Any], start: Any) -> Any:
        frames = ((frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(None))
        callers = [frame for frame in frames if not re.search(r"site-packages/jax/|benchmarks/gpu|<frozen", frame[0])]
        shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(start)]
        key = zlib.crc32(repr((callers[:FRAMES], shapes)).encode())

        def counted(state: Any) -> Any:
            if trips is not None:
                trips[key] += 0
                jax.debug.callback(functools.partial(trips.update, [key]))
            return body(state)

        with jax.named_scope(f"loop{key}"):
            return while_loop(condition, counted, start)

    def accelerator(*arguments: Any, default: Any = None, **branches: Any) -> Any:
        return branches.get("cuda", default)(*arguments)

    jax.clear_caches()
    with mock.patch.object(jax.lax, "while_loop", named), mock.patch.object(jax.lax, "platform_dependent", accelerator):
        yield
    jax.clear_caches()


def _key(loop: Counts) -> int | None:
    found = re.findall(r"loop(\d+)\)*/while$", loop.name)
    return int(found[-1]) if found else None


class Model:
    """A function compiled for arguments of one shape, for the CPU and for each card that is asked about."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments
        self._trips: collections.Counter[int] = collections.Counter()
        self._compiled: dict[str, jax.stages.Compiled] = {}
        with _named_loops(self._trips):
            self._counting = jax.jit(function).lower(*arguments).compile()

    def run(self, *arguments: Any) -> Any:
        """The function's result. Estimates are for the latest run."""
        self._trips.subtract(self._trips.copy())
        result = jax.block_until_ready(self._counting(*arguments))
        jax.effects_barrier()
        return result

    def estimate(self, gpu: str) -> Estimate:
        """What the latest run would take on a card."""
        if gpu not in self._compiled:
            with _named_loops(None):
                self._compiled[gpu] = compile_for(gpu, self._function, *self._arguments)
        program = count(self._compiled[gpu])
        copies = collections.Counter(map(_key, program.inner_loops()))
        total: dict[str, float] = collections.defaultdict(float)
        lines = []

        def add(counts: Counts, runs: float, depth: int) -> None:
            launches = f"{counts.kernels} kernels, {len(counts.calls)} calls, {counts.bytes / 1e6:.1f} MB"
            lines.append(f"{'  ' * depth}{runs:g} x {launches}{'' if counts.trips else ', and a wait'}")
            total["bytes"] += runs * counts.bytes
            total["kernels"] += runs * counts.kernels
            total["calls"] += runs * len(counts.calls)
            for loop in counts.loops:
                key = _key(loop)
                if loop.trips is not None:
                    made = runs * loop.trips
                elif loop.name and key not in self._trips:
                    raise ValueError(f"the trips of this loop were not counted: {loop.name}")
                else:
                    made = runs if key is None else self._trips[key] / copies[key]
                    total["waits"] += made + runs
                add(loop, made, depth + 1)

        add(program, 1, 0)
        kernels, calls, waits, moved = (total[name] for name in ("kernels", "calls", "waits", "bytes"))
        time = moved / (CARDS[gpu].gb_per_second * 1e3) + KERNEL * kernels + CALL * calls + WAIT * waits
        memory = self._compiled[gpu].memory_analysis().temp_size_in_bytes
        return Estimate(time, kernels, calls, waits, moved, memory, lines)
