"""Run per-problem work over a batch, whether it comes from leading axes or from the caller's `vmap`.

The batch is cut into windows. A first pass visits all of a window's problems, a tile at a time. Each later pass
gathers only those that it wants, so a few hard problems do not hold up the rest.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxipm.backend import strategies
from jaxipm.backend.platforms import by_platform
from jaxipm.backend.rows import in_pieces, queued, take
from jaxipm.backend.strategies import Cost, Strategy


class Pass(NamedTuple):
    """`run(inputs, outcome)` is repeated on a problem while `wants(outcome)`, and changes no other."""

    run: Callable[[Any, Any], Any]
    wants: Callable[[Any], Array]
    tiled: bool
    rare: bool = True  # Whether it expects few problems.


class Plan(NamedTuple):
    """The work for one problem: `first(inputs)` gives an outcome, the passes improve it, `finish` presents it.

    A function marked `tiled` must also take a tile (`backend.lanes`), and use only what `fusion.one_kernel` allows.
    `hurried(inputs, mask)` is `first` for a tile that may cut off problems in the mask, and also says which it has.
    """

    first: Callable[[Any], Any]
    cost: Cost
    tiled: bool = False
    passes: tuple[Pass, ...] = ()
    finish: Callable[[Any, Any], Any] = lambda inputs, outcome: outcome
    hurried: Callable[[Any, Array], tuple[Any, Array | None]] | None = None


def with_axes(array: Any, core: int, axes: int) -> Array:
    """`array`, which has `core` axes of its own, with exactly `axes` batch axes in front."""
    return lax.expand_dims(jnp.asarray(array), range(axes + core - np.ndim(array)))


def over_batch(plan: Plan, inputs: Any, axes: int) -> Any:
    """Carry out a plan. Every leaf of `inputs` has `axes` leading axes, of size 1 where it is shared.

    The plan's functions must not close over traced values, and cannot be differentiated.
    """

    def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(jax.numpy_rank_promotion("allow")(function), inline=True)

    passes = tuple(each._replace(run=traced_once(each.run)) for each in plan.passes)
    hurried = plan.hurried and traced_once(plan.hurried)
    return _mapped(plan._replace(first=traced_once(plan.first), passes=passes, hurried=hurried), inputs, axes)


def _mapped(plan: Plan, inputs: Any, axes: int) -> Any:
    @custom_vmap
    def run(inputs: Any) -> Any:
        cpu, accelerator = (
            functools.partial(_execute, s, plan, axes) for s in (strategies.CPU, strategies.ACCELERATOR)
        )
        return by_platform(cpu, accelerator, inputs)

    @run.def_vmap
    def add_axis(size: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        inputs = jax.tree.map(lambda leaf, has_axis: leaf if has_axis else leaf[None], inputs, batched[0])
        outputs = _mapped(plan, inputs, axes + 1)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return run(inputs)


def _execute(strategy: Strategy, plan: Plan, axes: int, inputs: Any) -> Any:
    shape = np.broadcast_shapes(*(leaf.shape[:axes] for leaf in jax.tree.leaves(inputs)))
    matrices = [leaf.shape for leaf in jax.tree.leaves(inputs) if leaf.ndim == axes + 2]
    own = sum(math.prod(matrix[axes:]) for matrix in matrices if math.prod(matrix[:axes]) > 1)
    size, cost = math.prod(shape), plan.cost._replace(own=own)
    if size == 0:
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[axes:], leaf.dtype), inputs)
        shapes = jax.eval_shape(lambda one: plan.finish(one, plan.first(one)), one)
        return jax.tree.map(lambda s: jnp.zeros((*shape, *s.shape), s.dtype), shapes)
    window = -(-size // -(-size // strategy.window(cost)))

    def first_pass(width: int, inputs: Any, start: Array) -> Any:
        if width == window:
            first = strategy.spread(plan.first, cost, plan.tiled, width)
            return first(take(inputs, shape, start + lax.iota(np.uint32, window), True))
        hurried = plan.hurried if strategy.hurries(width, window) else None
        run = strategy.spread(hurried or (lambda inputs, _: (plan.first(inputs), None)), cost, plan.tiled, width)
        return queued(lambda at, new: run(take(inputs, shape, start + at, False), new), strategy.put, window, width)

    def later_pass(later: Pass, width: int, inputs: Any, start: Array, outcome: Any) -> Any:
        run = strategy.spread(later.run, cost, later.tiled, width)

        def revisit(outcome: Any) -> Any:
            if width == window:
                return run(take(inputs, shape, start + lax.iota(np.uint32, window), True), outcome)
            positions = strategy.pick(later.wants(outcome), width)
            rows = run(take(inputs, shape, start + positions, False), take(outcome, (window,), positions, False))
            return strategy.put(outcome, positions, rows)

        return lax.while_loop(lambda outcome: jnp.any(later.wants(outcome)), revisit, outcome)

    def compiled(work: Callable[..., Any], tiled: bool, first: bool) -> Callable[..., Any]:
        width = strategy.width(cost, tiled, first, window)
        return strategy.compiled(functools.partial(work, width), cost, tiled, width)

    def present(start: Array) -> Any:
        outcome = compiled(first_pass, plan.tiled, True)(inputs, start)
        for later in plan.passes:
            outcome = compiled(functools.partial(later_pass, later), later.tiled, not later.rare)(
                inputs, start, outcome
            )
        finish = strategies.ACCELERATOR.spread(plan.finish, cost, False, window)
        return finish(take(inputs, shape, start + lax.iota(np.uint32, window), True), outcome)

    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), in_pieces(present, size, window))
