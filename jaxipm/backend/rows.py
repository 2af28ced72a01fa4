"""Read a batch's inputs, and collect its results, some rows at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.lanes import block, loop, with_block


def take(inputs: Any, shape: tuple[int, ...], positions: Array, consecutive: bool) -> Any:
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


def _room(shapes: Any, size: int) -> Any:
    return jax.tree.map(lambda s: jnp.zeros((size, *s.shape[1:]), s.dtype), shapes)


def in_pieces(work: Callable[[Array], Any], size: int, piece: int) -> Any:
    """Concatenate `work(start)` over pieces that cover `size` rows. The last one overlaps its neighbour."""
    if piece == size:
        return work(jnp.zeros((), np.uint32))
    work = jax.jit(work)

    def fill(k: Any, whole: Any) -> Any:
        start = jnp.minimum(k * piece, size - piece)
        return jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0), whole, work(start))

    return loop(0, -(-size // piece), fill, _room(jax.eval_shape(work, jax.ShapeDtypeStruct((), np.uint32)), size))


class _Queue(NamedTuple):
    positions: Array  # Those past the tail only fill up a last tile.
    head: Any
    tail: Any


def queued(work: Callable[[Array, Array], Any], put: Callable[[Any, Array, Any], Any], size: int, width: int) -> Any:
    """Collect `size` rows from `work(positions, new)`, which takes `width` at a time.

    `work` returns their values, and None or a mask of the new rows that must come again at the end of the queue.
    """
    work, lanes = jax.jit(work, inline=True), lax.iota(np.uint32, width)

    def advance(state: tuple[_Queue, Any]) -> tuple[_Queue, Any]:
        queue, whole = state
        positions = lax.dynamic_slice_in_dim(queue.positions, queue.head, width)
        rows, again = work(positions, queue.head + lanes < size)

        def append(k: Any, queue: _Queue) -> _Queue:
            longer = with_block(queue.positions, [queue.tail], block(positions, [k], [1]))
            return _Queue(longer, queue.head, queue.tail + block(again, [k], [1])[0].astype(np.uint32))

        queue = queue._replace(head=jnp.minimum(queue.head + width, queue.tail))
        return queue if again is None else loop(0, width, append, queue), put(whole, positions, rows)

    queue = _Queue(jnp.minimum(lax.iota(np.uint32, 2 * size + width), size - 1), np.uint32(0), np.uint32(size))
    start = queue, _room(jax.eval_shape(work, lanes, lanes > 0)[0], size)
    return lax.while_loop(lambda state: state[0].head < state[0].tail, advance, start)[1]
