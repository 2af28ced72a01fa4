"""Read a batch's inputs, and collect its results, some rows at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.lanes import block, loop, with_block

# Any pytree of arrays. What it holds is the business of the plan that is carried out.
Tree: TypeAlias = Any


def take(inputs: Tree, shape: tuple[int, ...], positions: Array, *, consecutive: bool) -> Tree:
    """The inputs of the problems at some positions of the flattened batch. What all share keeps one row."""

    def rows(leaf: Array) -> Array:
        own, core = leaf.shape[: len(shape)], leaf.shape[len(shape) :]
        flat = leaf.reshape(math.prod(own), *core)
        if len(flat) == 1:
            return flat
        if own == shape and consecutive:
            return lax.dynamic_slice_in_dim(flat, positions[0], len(positions))
        index = positions
        if own != shape:
            index = jnp.zeros_like(positions)
            for axis in np.flatnonzero(np.array(own) > 1):
                index = index * own[axis] + positions // math.prod(shape[axis + 1 :]) % own[axis]
        return flat.at[index].get(mode="promise_in_bounds")

    return jax.tree.map(rows, inputs)


def _room(shapes: Tree, size: int) -> Tree:
    return jax.tree.map(lambda s: jnp.zeros((size, *s.shape[1:]), s.dtype), shapes)


def in_pieces(work: Callable[[Array], Tree], size: int, piece: int) -> Tree:
    """Concatenate `work(start)` over pieces that cover `size` rows. The last one overlaps its neighbour."""
    if piece == size:
        return work(jnp.zeros((), np.uint32))
    work = jax.jit(work)

    def fill(k: Array, whole: Tree) -> Tree:
        start = jnp.minimum(k * piece, size - piece)
        return jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0), whole, work(start))

    shapes = jax.eval_shape(work, jax.ShapeDtypeStruct((), np.uint32))
    return loop(0, -(-size // piece), fill, _room(shapes, size))


class _Queue(NamedTuple):
    positions: Array  # Those past the tail only fill up a last tile.
    head: Array | np.uint32
    tail: Array | np.uint32


class _Progress(NamedTuple):
    queue: _Queue
    rows: Tree


def queued(
    work: Callable[[Array, Array], tuple[Tree, Array | None]],
    put: Callable[[Tree, Array, Tree], Tree],
    size: int,
    width: int,
    count: Array | np.uint32,
) -> Tree:
    """`size` rows, the first `count` of them from `work(positions, new)`, which takes `width` at a time.

    `work` returns their values, and None or a mask of the new rows that must come again at the end of the queue.
    """
    work = jax.jit(work, inline=True)
    lanes = lax.iota(np.uint32, width)

    def advance(progress: _Progress) -> _Progress:
        queue = progress.queue
        positions = lax.dynamic_slice_in_dim(queue.positions, queue.head, width)
        rows, again = work(positions, queue.head + lanes < count)

        def append(k: Array, queue: _Queue) -> _Queue:
            longer = with_block(queue.positions, [queue.tail], block(positions, [k], [1]))
            return _Queue(longer, queue.head, queue.tail + block(again, [k], [1])[0].astype(np.uint32))

        queue = queue._replace(head=jnp.minimum(queue.head + width, queue.tail))
        if again is not None:
            queue = loop(0, width, append, queue)
        return _Progress(queue, put(progress.rows, positions, rows))

    queue = _Queue(jnp.minimum(lax.iota(np.uint32, 2 * size + width), count - 1), head=np.uint32(0), tail=count)
    shapes, _ = jax.eval_shape(work, lanes, lanes > 0)
    start = _Progress(queue, _room(shapes, size))
    return lax.while_loop(lambda progress: progress.queue.head < progress.queue.tail, advance, start).rows
