"""Run per-problem work over a batch, whether it comes from leading axes or from the caller's `vmap`.

The batch is cut into windows. A first pass visits all of a window's problems, a tile at a time. Each later pass
gathers only those that it wants, so a few hard problems do not hold up the rest. `over_batch` does all this in one
traced program. `backend.direct` does the same work from Python.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from jaxipm.backend import strategies
from jaxipm.backend.accelerator import mapped
from jaxipm.backend.platforms import by_platform
from jaxipm.backend.rows import Tree, in_pieces, queued, take
from jaxipm.backend.strategies import Cost, Strategy
from jaxipm.backend.varying import on_each_device


class Pass(NamedTuple):
    """`run(inputs, outcome)` is repeated on a problem while `wants(outcome)`, and changes no other."""

    run: Callable[[Tree, Tree], Tree]
    wants: Callable[[Tree], Array]
    tiled: bool
    rare: bool = True  # Whether it expects few problems.


class Plan(NamedTuple):
    """The work for one problem: `first(inputs)` gives an outcome, the passes improve it, `finish` presents it.

    A function marked `tiled` must also take a tile (`backend.lanes`), and use only what `fusion.one_kernel` allows.
    That limit holds for a tiled plan's `finish` too, if `backend.direct` is to run it.
    `hurried(inputs, mask)` is `first` for a tile that may cut off problems in the mask, and also says which it has.
    On an accelerator the whole window waits for its slowest problem, so a plan with more passes may be quicker there.
    """

    first: Callable[[Tree], Tree]
    cost: Cost
    tiled: bool = False
    passes: tuple[Pass, ...] = ()
    finish: Callable[[Tree, Tree], Tree] = lambda inputs, outcome: outcome
    hurried: Callable[[Tree, Array], tuple[Tree, Array | None]] | None = None
    for_accelerator: "Plan | None" = None


def with_axes(array: ArrayLike, core: int, axes: int) -> Array:
    """`array`, which has `core` axes of its own, with exactly `axes` batch axes in front."""
    return lax.expand_dims(jnp.asarray(array), range(axes + core - np.ndim(array)))


def over_batch(plan: Plan, inputs: Tree, axes: int) -> Tree:
    """Carry out a plan. Every leaf of `inputs` has `axes` leading axes, of size 1 where it is shared.

    The plan's functions must not close over traced values, and cannot be differentiated.
    """
    return _mapped(traced_once(plan), inputs, axes)


def traced_once(plan: Plan) -> Plan:
    """The plan with each function traced once for a shape, however often it is called, and free to broadcast."""

    def once(function: Callable[..., Tree]) -> Callable[..., Tree]:
        return jax.jit(jax.numpy_rank_promotion("allow")(function), inline=True)

    passes = tuple(each._replace(run=once(each.run)) for each in plan.passes)
    hurried = None if plan.hurried is None else once(plan.hurried)
    other = None if plan.for_accelerator is None else traced_once(plan.for_accelerator)
    return plan._replace(first=once(plan.first), passes=passes, hurried=hurried, for_accelerator=other)


def batch_of(inputs: Tree, axes: int) -> tuple[int, ...]:
    """The shape to which the leaves' leading axes broadcast."""
    return np.broadcast_shapes(*{leaf.shape[:axes] for leaf in jax.tree.leaves(inputs)})


def cost_for(plan: Plan, inputs: Tree, axes: int) -> Cost:
    """The plan's cost, with the floats counted that each problem has in matrices of its own."""
    matrices = [leaf.shape for leaf in jax.tree.leaves(inputs) if leaf.ndim == axes + 2]
    own = sum(math.prod(matrix[axes:]) for matrix in matrices if math.prod(matrix[:axes]) > 1)
    return plan.cost._replace(own=own)


def window_size(strategy: Strategy, cost: Cost, size: int) -> int:
    """The size of the fewest equal windows that cover a batch."""
    windows = -(-size // strategy.window(cost))
    return -(-size // windows)


@dataclasses.dataclass(frozen=True)
class Window:
    """The passes over `size` consecutive problems, from the position `start` of a flattened batch.

    With a `count`, which may be traced, only that many of them are worked on, and the other rows mean nothing.
    Outcomes come and go as the strategy packs them.
    """

    strategy: Strategy
    plan: Plan
    cost: Cost
    batch: tuple[int, ...]
    size: int

    def first(self, width: int, inputs: Tree, start: Array, count: Array | None = None) -> Tree:
        """The outcomes of the first pass, which takes `width` problems at a time."""
        work = functools.partial(self._first, width)
        return self.strategy.compiled(work, self.cost, self.plan.tiled, width)(inputs, start, count)

    def later(
        self, later: Pass, width: int, inputs: Tree, start: Array, outcome: Tree, count: Array | None = None
    ) -> Tree:
        """The outcomes once a later pass wants no more."""
        work = functools.partial(self._later, later, width)
        return self.strategy.compiled(work, self.cost, later.tiled, width)(inputs, start, outcome, count)

    def finish(self, inputs: Tree, start: Array, outcome: Tree) -> Tree:
        """The results."""
        return mapped(self.plan.finish, self.size, self._whole(inputs, start), self.strategy.unpack(outcome))

    def wanted(self, later: Pass, outcome: Tree) -> Array:
        """For each row, whether the pass wants it."""
        return later.wants(self.strategy.unpack(outcome))

    def _whole(self, inputs: Tree, start: Array) -> Tree:
        return take(inputs, self.batch, start + lax.iota(np.uint32, self.size), consecutive=True)

    def _first(self, width: int, inputs: Tree, start: Array, count: Array | None) -> Tree:
        strategy, plan = self.strategy, self.plan
        if width == self.size:
            return strategy.pack(strategy.spread(plan.first, self.cost, plan.tiled, width)(self._whole(inputs, start)))

        def patient(inputs: Tree, _: Array) -> tuple[Tree, None]:
            return plan.first(inputs), None

        hurried = plan.hurried if strategy.hurries(width, self.size) else None
        run = strategy.spread(hurried or patient, self.cost, plan.tiled, width)

        def tile(positions: Array, new: Array) -> tuple[Tree, Array | None]:
            if count is not None and hurried is not None:
                new &= strategy.hurries(width, count)  # type: ignore[arg-type]
            outcomes, again = run(take(inputs, self.batch, start + positions, consecutive=False), new)
            return strategy.pack(outcomes), again

        return queued(tile, strategy.put, self.size, width, np.uint32(self.size) if count is None else count)

    def _later(self, later: Pass, width: int, inputs: Tree, start: Array, outcome: Tree, count: Array | None) -> Tree:
        strategy = self.strategy
        spread = strategy.spread(later.run, self.cost, later.tiled, width)

        def run(inputs: Tree, outcome: Tree) -> Tree:
            return strategy.pack(spread(inputs, strategy.unpack(outcome)))

        def wanted(outcome: Tree) -> Array:
            mask = self.wanted(later, outcome)
            return mask if count is None else mask & (lax.iota(np.uint32, self.size) < count)

        def revisit(outcome: Tree) -> Tree:
            if width == self.size:
                return run(self._whole(inputs, start), outcome)
            positions = strategy.pick(wanted(outcome), width)
            own_inputs = take(inputs, self.batch, start + positions, consecutive=False)
            own_outcome = take(outcome, (self.size,), positions, consecutive=False)
            return strategy.put(outcome, positions, run(own_inputs, own_outcome))

        return lax.while_loop(lambda outcome: jnp.any(wanted(outcome)), revisit, outcome)


def _mapped(plan: Plan, inputs: Tree, axes: int) -> Tree:
    @custom_vmap
    def run(inputs: Tree) -> Tree:
        cpu = functools.partial(_execute, strategies.CPU, plan, axes)
        accelerator = functools.partial(_execute, strategies.ACCELERATOR, plan, axes)
        return on_each_device(functools.partial(by_platform, cpu, accelerator), inputs)

    @run.def_vmap
    def add_axis(size: int, batched: list[Tree], inputs: Tree) -> tuple[Tree, Tree]:
        inputs = jax.tree.map(lambda leaf, has_axis: leaf if has_axis else leaf[None], inputs, batched[0])
        outputs = _mapped(plan, inputs, axes + 1)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return run(inputs)


def _execute(strategy: Strategy, plan: Plan, axes: int, inputs: Tree) -> Tree:
    if strategy is strategies.ACCELERATOR:
        plan = plan.for_accelerator or plan
    batch = batch_of(inputs, axes)
    size = math.prod(batch)
    if size == 0:
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[axes:], leaf.dtype), inputs)
        shapes = jax.eval_shape(lambda one: plan.finish(one, plan.first(one)), one)
        return jax.tree.map(lambda s: jnp.zeros((*batch, *s.shape), s.dtype), shapes)
    cost = cost_for(plan, inputs, axes)
    window = Window(strategy, plan, cost, batch, window_size(strategy, cost, size))

    def results(start: Array) -> Tree:
        outcome = window.first(strategy.width(cost, plan.tiled, True, window.size), inputs, start)
        for later in plan.passes:
            width = strategy.width(cost, later.tiled, not later.rare, window.size)
            outcome = window.later(later, width, inputs, start, outcome)
        return window.finish(inputs, start, outcome)

    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), in_pieces(results, size, window.size))
