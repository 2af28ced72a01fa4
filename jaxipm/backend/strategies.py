"""How a platform works through a batch: in small tiles on a CPU, and all at once on an accelerator."""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.accelerator import mapped_for_accelerator
from jaxipm.backend.fusion import materialised
from jaxipm.backend.lanes import NARROW, WIDE, block, loop, with_block
from jaxipm.backend.packing import Packed, packed
from jaxipm.backend.partition import in_kernels
from jaxipm.backend.rows import Tree


class Cost(NamedTuple):
    """What a strategy needs to know of one problem."""

    order: int  # Of the matrix that is factored.
    entries: int  # Floats in working memory, roughly.
    kept: int = 0  # Floats in the outcome, if they are many more.
    own: int = 0  # Floats in the matrices that it does not share. The driver counts them.
    lanes: int | None = None  # The width of its tiles, unless its linear algebra is that of `linalg.matrix`.
    lean: bool = False  # Whether its first pass needs no more than Cholesky's factor.
    sparse: bool = False  # Whether its linear algebra is sparse, which runs in tiles at any size.


class Strategy(Protocol):
    def window(self, cost: Cost) -> int:
        """How many problems are in progress at once, which bounds the working memory."""

    def width(self, cost: Cost, tiled: bool, first: bool, window: int) -> int:
        """How many problems share one iteration. If the window has fewer, some are repeated."""

    def hurries(self, width: int, window: int) -> bool:
        """Whether a first pass should cut off its slowest problems, to run them again together."""

    def uses_one_core(self, cost: Cost, tiled: bool, width: int) -> bool:
        """Whether the work on a window leaves the other cores free for more windows."""

    def spread(self, function: Callable[..., Tree], cost: Cost, tiled: bool, width: int) -> Callable[..., Tree]:
        """`function` for arguments with a leading axis of that width, or of 1 where they are shared."""

    def compiled(self, function: Callable[..., Tree], cost: Cost, tiled: bool, width: int) -> Callable[..., Tree]:
        """The work on a window, as this platform compiles it best."""

    def pack(self, outcomes: Tree) -> Tree:
        """The form in which a window keeps them."""

    def unpack(self, kept: Tree) -> Tree:
        """The outcomes again."""

    def pick(self, wanted: Array, width: int) -> Array:
        """`width` positions that start with the wanted ones. The rest are unwanted, or repeats."""

    def put(self, window: Tree, positions: Array, rows: Tree) -> Tree:
        """`window` with the rows at these positions replaced."""


def _lanes_last(a: Array) -> Array:
    """A stored copy, which is flat so that XLA cannot leave the transposition to each of its readers."""
    rows = a.reshape(len(a), -1)
    return materialised((materialised(rows) if len(a) > 1 else rows).T.ravel()).reshape(*a.shape[1:], len(a))


class _Search(NamedTuple):
    looked_at: Array | np.uint32
    found: Array | np.uint32
    positions: Array


class Tiles:
    """Small problems go side by side in tiles that fit the cache, each with its own loop. Large ones go one by one.

    Neither makes a batched LAPACK call, two of which can deadlock jaxlib 0.10's thread pool.
    """

    # Past these sizes, the platform's matrix products and Cholesky beat the tiles' own:
    # `benchmarks.throughput dense70`.
    LARGEST_ORDER = 64
    LARGEST_ENTRIES = 24_000
    # The lean stage gains from tiles up to these, on at least FULL problems:
    # `benchmarks.throughput dense100`.
    FULL = 24
    FULL_ORDER = 104
    FULL_ENTRIES = 40_000
    # Wide tiles are faster until their own matrices overflow the second-level cache, at this many floats each:
    # `benchmarks.throughput dense16 dense20`.
    WIDE_FLOATS = 700
    # A sparse tile is wide unless it would take more than 1 GB.
    SPARSE_FLOATS = 1 << 27
    # Enough problems that their few stragglers fill a tile, and at most 32 MB of outcomes: `benchmarks.scale growth`.
    WINDOW = 2048
    WINDOW_FLOATS = 4_000_000
    # From this many wide tiles, one more for their slowest problems costs less than waiting for them:
    # `benchmarks.costs --only stragglers`.
    HURRIED_TILES = 8
    # From about these sizes OpenBLAS starts threads of its own. They spin while they wait, so that with ours on the
    # same cores a factorisation can take a hundred times as long.
    THREADED_ORDER = 64
    THREADED_ENTRIES = 9000

    def _side_by_side(self, cost: Cost, tiled: bool, full: bool) -> bool:
        order, entries = (self.FULL_ORDER, self.FULL_ENTRIES) if full else (self.LARGEST_ORDER, self.LARGEST_ENTRIES)
        is_shared = full and cost.lean and cost.own == 0  # Then the cache holds one matrix, and not one for each lane.
        return tiled and (cost.sparse or (cost.order <= order and (cost.entries <= entries or is_shared)))

    def window(self, cost: Cost) -> int:
        return max(min(self.WINDOW, self.WINDOW_FLOATS // max(cost.kept, 1)), NARROW)

    def width(self, cost: Cost, tiled: bool, first: bool, window: int) -> int:
        full = window >= self.FULL and cost.lean
        if not (first and window > 1 and self._side_by_side(cost, tiled, full)):
            return 1
        if cost.sparse:
            return WIDE if 2 * window > WIDE and WIDE * cost.entries <= self.SPARSE_FLOATS else NARROW
        if cost.lanes is not None:
            return min(cost.lanes, window)
        return WIDE if 2 * window > WIDE and cost.own <= self.WIDE_FLOATS else NARROW

    def hurries(self, width: int, window: int) -> bool:
        return width >= WIDE and window >= self.HURRIED_TILES * width

    def uses_one_core(self, cost: Cost, tiled: bool, width: int) -> bool:
        small = cost.order < self.THREADED_ORDER and cost.entries < self.THREADED_ENTRIES
        return small or self._side_by_side(cost, tiled, width > 1) or os.environ.get("OPENBLAS_NUM_THREADS") == "1"

    def spread(self, function: Callable[..., Tree], cost: Cost, tiled: bool, width: int) -> Callable[..., Tree]:
        def one(*arguments: Tree) -> Tree:
            return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], arguments)))

        def to_lanes(a: Array) -> Array:
            a = _lanes_last(a) if len(a) > 1 or width == 1 else jnp.moveaxis(a, 0, -1)
            return a if a.ndim == 3 else jnp.broadcast_to(a, (*a.shape[:-1], width))  # A shared matrix keeps one lane.

        def tile(*arguments: Tree) -> Tree:
            return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), function(*jax.tree.map(to_lanes, arguments)))

        return tile if self._side_by_side(cost, tiled, width > 1) else one

    def compiled(self, function: Callable[..., Tree], cost: Cost, tiled: bool, width: int) -> Callable[..., Tree]:
        return in_kernels(function) if self._side_by_side(cost, tiled, width > 1) else function

    def pack(self, outcomes: Tree) -> Packed:
        return packed(outcomes)

    def unpack(self, kept: Packed) -> Tree:
        return kept.unpacked()

    def pick(self, wanted: Array, width: int) -> Array:
        def look(search: _Search) -> _Search:
            keep = block(wanted, [search.looked_at], [1])[0]
            positions = with_block(search.positions, [search.found], jnp.asarray(search.looked_at)[None])
            return _Search(search.looked_at + 1, search.found + keep.astype(np.uint32), positions)

        def unfinished(search: _Search) -> Array | np.bool_:
            return (search.looked_at < len(wanted)) & (search.found < width)

        start = _Search(np.uint32(0), np.uint32(0), jnp.zeros(width, np.uint32))
        return lax.while_loop(unfinished, look, start).positions

    def put(self, window: Tree, positions: Array, rows: Tree) -> Tree:
        def put_one(k: Array, window: Tree) -> Tree:
            at = block(positions, [k], [1])[0]
            return jax.tree.map(lambda old, new: with_block(old, [at], block(new, [k], [1])), window, rows)

        return loop(0, len(positions), put_one, window)


class WholeWindow:
    """The whole window steps at once under `vmap`, so that an iteration is a few large kernels."""

    # At most 1 GB for each matrix-sized array in float64, and enough problems to fill a GPU.
    WINDOW = 1 << 17
    WINDOW_FLOATS = 1 << 27
    # Stragglers are gathered into batches of about this many floats, whose kernels take little longer than their
    # launches, so that they cost in proportion to their number. A window has at most the second number of batches.
    STRAGGLER_FLOATS, STRAGGLER_BATCHES = 1 << 19, 32

    def window(self, cost: Cost) -> int:
        return max(min(self.WINDOW, self.WINDOW_FLOATS // (cost.entries + cost.kept)), 1)

    def width(self, cost: Cost, tiled: bool, first: bool, window: int) -> int:
        few = max(self.STRAGGLER_FLOATS // cost.entries, -(-window // self.STRAGGLER_BATCHES))
        return window if first else min(few, window)

    def hurries(self, width: int, window: int) -> bool:
        return False

    def uses_one_core(self, cost: Cost, tiled: bool, width: int) -> bool:
        return False

    def spread(self, function: Callable[..., Tree], cost: Cost, tiled: bool, width: int) -> Callable[..., Tree]:
        return functools.partial(mapped_for_accelerator, function, width)

    def compiled(self, function: Callable[..., Tree], cost: Cost, tiled: bool, width: int) -> Callable[..., Tree]:
        return function

    def pack(self, outcomes: Tree) -> Tree:
        return outcomes

    def unpack(self, kept: Tree) -> Tree:
        return kept

    def pick(self, wanted: Array, width: int) -> Array:
        return jnp.argsort(~wanted)[:width].astype(np.uint32)

    def put(self, window: Tree, positions: Array, rows: Tree) -> Tree:
        return jax.tree.map(lambda old, new: old.at[positions].set(new, unique_indices=True), window, rows)


CPU: Strategy = Tiles()
ACCELERATOR: Strategy = WholeWindow()
