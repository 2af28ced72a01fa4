"""Elimination and substitution as tables, whose lines a CPU plays one at a time for all the lanes of a tile.

A line changes one entry by a sum of a few products. One small loop plays any table, so the size of the code does not
depend on the pattern.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.fusion import compiled_apart, materialised
from jaxipm.backend.lanes import AnyArray, add, block, loop, with_block
from jaxipm.linalg.constants import diagonal_boost
from jaxipm.linalg.products import inverse_root
from jaxipm.linalg.sparse import doubled

# The products that a line may have, and what it costs besides them, counted in products.
# `benchmarks.throughput applications` shows a change.
WIDTHS, LINE_COST = (1, 2, 3, 4, 6, 8), 2.0
# The columns of a table. The positions of each product's two factors follow. In an elimination a line's extra says
# whether it subtracts, and in a substitution it is the slot that scales the result.
TARGET, EXTRA, FIRST_PRODUCT = range(3)


class Terms(NamedTuple):
    """Products, in the order in which they become known. A line holds those of one group."""

    group: np.ndarray
    left: np.ndarray
    right: np.ndarray


class Packed(NamedTuple):
    products: np.ndarray  # The positions of each line's factors.
    group: np.ndarray
    last_term: np.ndarray


def pack(terms: Terms, padding: tuple[int, int], least: np.ndarray | int = 0) -> Packed:
    """Cut each group into lines of one width, and into at least `least` of them."""
    counts = np.bincount(terms.group, minlength=np.size(least))
    width = min(WIDTHS, key=lambda width: np.maximum(-(-counts // width), least).sum() * (width + LINE_COST))
    line_counts = np.maximum(-(-counts // width), least)
    by_group = np.argsort(terms.group, kind="stable")
    group = terms.group[by_group]
    rank = np.arange(len(group)) - (np.cumsum(counts) - counts)[group]
    line, column = (np.cumsum(line_counts) - line_counts)[group] + rank // width, 2 * (rank % width)

    products = np.tile(np.array(padding, np.uint32), (line_counts.sum(), width))
    products[line, column], products[line, column + 1] = terms.left[by_group], terms.right[by_group]
    last_term = np.zeros(len(products), int)
    last_term[line] = by_group
    return Packed(products, np.repeat(np.arange(len(counts)), line_counts), last_term)


def table(*columns: np.ndarray) -> np.ndarray:
    """Columns side by side. XLA cannot slice an empty array, so such a table gets a line that is never played."""
    joined = np.column_stack(columns).astype(np.uint32)
    return joined if len(joined) else np.zeros((1, joined.shape[1]), np.uint32)


class Elimination(NamedTuple):
    """Each round of independent pivots takes their roots, scales their columns, and then plays its lines."""

    roots: AnyArray  # A slot.
    scalings: AnyArray  # A slot, and that of its pivot.
    lines: AnyArray
    starts: AnyArray  # For each round and for the end, where it starts in these three.


class _Line:
    """One line of a table."""

    def __init__(self, lines: AnyArray, number: int | Array) -> None:
        line = _row(lines, number)[0]
        self.target, self.extra = line[TARGET], line[EXTRA]
        self.products = [(line[k], line[k + 1]) for k in range(FIRST_PRODUCT, len(line), 2)]

    @property
    def on_diagonal(self) -> Array:
        left, right = self.products[0]
        return left == right


def _row(V: AnyArray, index: int | Array) -> Array:
    return block(jnp.asarray(V), [index], [1])


def _with_row(V: Array, index: Array, row: Array) -> Array:
    """V with a row replaced by one that is computed from V, and so must be stored first.

    LLVM would unroll a bare copy and move one lane at a time. With a change of sign it is a loop, and is vectorised.
    """
    return with_block(V, [index], -materialised(-row))


def _play(
    tables: Elimination,
    V: Array,
    root: Callable[[Array], Array],
    times: Callable[[Array, Array], Array],
    changed: Callable[[Array, _Line], Array],
) -> Array:
    def take_root(k: Array, V: Array) -> Array:
        (slot,) = _row(tables.roots, k)[0]
        return _with_row(V, slot, root(_row(V, slot)))

    def scale(k: Array, V: Array) -> Array:
        slot, pivot = _row(tables.scalings, k)[0]
        return _with_row(V, slot, times(_row(V, slot), _row(V, pivot)))

    def play_line(k: Array, V: Array) -> Array:
        line = _Line(tables.lines, k)
        return _with_row(V, line.target, changed(V, line))

    def play_round(k: Array, V: Array) -> Array:
        starts, ends = _row(tables.starts, k)[0], _row(tables.starts, k + 1)[0]
        for start, end, work in zip(starts, ends, (take_root, scale, play_line), strict=True):
            V = loop(start, end, work, V)
        return V

    return loop(0, len(tables.starts) - 1, play_round, V)


@compiled_apart()
def eliminate(tables: Elimination, V: Array) -> Array:
    """The factor. A little less is subtracted from the diagonal than is due, so that no pivot is mere noise."""

    def changed(V: Array, line: _Line) -> Array:
        minus = jnp.where(line.on_diagonal, V.dtype.type(diagonal_boost(V.dtype) - 1), V.dtype.type(-1))
        change = add(_row(V, left) * _row(V, right) for left, right in line.products)
        return _row(V, line.target) + jnp.where(line.extra > 0, minus, 1) * change

    return _play(tables, V, inverse_root, jnp.multiply, changed)


@compiled_apart(2)
def eliminate_accurately(tables: Elimination, V: Array, boost: float) -> Array:
    """The same in twice the precision, rounded at the end."""

    def opened(row: Array) -> doubled.Number:
        return doubled.Number(*row[0])

    def closed(number: doubled.Number) -> Array:
        is_high = lax.broadcasted_iota(np.uint32, (1, 2, *number.high.shape), 1) == 0
        return jnp.where(is_high, number.high[None, None], number.low[None, None])

    def root(pivot: Array) -> Array:
        return closed(doubled.inverse_root(opened(pivot)))

    def times(a: Array, b: Array) -> Array:
        return closed(doubled.dot([(opened(a), opened(b))]))

    def changed(V: Array, line: _Line) -> Array:
        change = doubled.dot([(opened(_row(V, left)), opened(_row(V, right))) for left, right in line.products])
        sign = jnp.where(line.extra > 0, V.dtype.type(-1), V.dtype.type(1))
        raised = jnp.where(line.on_diagonal, V.dtype.type(boost), 0) * change.high
        signed = doubled.Number(sign * change.high, sign * change.low + raised)
        return closed(doubled.plus(opened(_row(V, line.target)), signed))

    return _play(tables, jnp.stack([V, jnp.zeros_like(V)], 1), root, times, changed)[:, 0]


@compiled_apart()
def substitute(lines: AnyArray, L: Array, v: Array) -> Array:
    """Solve with a triangle of the factor."""

    def play_line(k: Array, v: Array) -> Array:
        line = _Line(lines, k)
        known = add(_row(L, left) * _row(v, right) for left, right in line.products)
        return _with_row(v, line.target, (_row(v, line.target) - known) * _row(L, line.extra))

    return loop(0, len(lines), play_line, v)
