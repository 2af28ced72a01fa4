"""A blocked Cholesky factorisation of `B diag(w) B' + diag(d) + C` for a tile of problems.

Every operation is elementwise across the lanes, and the code's size does not depend on the matrix's. Only the lower
triangle of the Gram matrix is formed, block by block as it is needed. The diagonal blocks of the factor are stored
inverted, so that a solve consists of products alone. With blocks of one entry, this is the plain column algorithm, and
the Gram matrix is formed beforehand. With signs S, a matrix that is not definite is factored as `L S L'`.

A factor is stored as the blocks of its lower triangle, row by row: `(blocks, size, size, lanes)`. Several tiles'
factors may share an array, and then take turns block by block.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.fusion import compiled_apart, materialised
from jaxipm.backend.lanes import NARROW, add, block, chunk_size, loop, take, terms, with_block
from jaxipm.linalg.constants import diagonal_boost
from jaxipm.linalg.products import apply, inverse_root

Column: TypeAlias = Callable[[Any], Array]  # A matrix's blocks in one block column, by their row.

# From this order, a narrow tile is factored in blocks. Any other goes entry by entry, which skips the upper triangle.
BLOCKED_ORDER = 18


def block_size(order: int, width: int) -> int:
    """For a matrix of this order, in a tile of this width."""
    return chunk_size(order, width) if width <= NARROW and order >= BLOCKED_ORDER else 1


@functools.partial(jax.jit, inline=True)
def _outer(P: Array, Q: Array) -> Array:
    """`P Q'` for two blocks."""
    return add(terms(P[:, None] * Q[None], 2))


@compiled_apart(3)
def _scaled_rows(B: Array, w: Array, j: Any, size: int) -> Array:
    return block(B, [j], [size]) * w[None]


def _weighted(B: Array, w: Array, j: Any, size: int) -> Array:
    """Block row j of `B diag(w)`. A product is too short to be vectorised over the lanes alone, so rows are flat."""
    return _scaled_rows(B.reshape(len(B), -1), w.ravel(), jnp.asarray(j, np.uint32), size).reshape(size, *w.shape)


def _signed(v: Array, signs: Array | None, axis: int = 0) -> Array:
    return v if signs is None else v * lax.expand_dims(signs, [k for k in range(v.ndim) if k != axis])


def _inverse_factor(S: Array, d: Array, signs: Array | None) -> Array:
    """The lower triangular W with `W (S + diag(d)) W' = diag(signs)`. A row whose pivot lacks its sign becomes zero."""
    if len(S) == 1:
        return inverse_root(_signed(S + d[None], signs))
    index = lax.broadcasted_iota(np.uint32, (len(S), 1), 0)

    def add_row(k: Any, W: Array) -> Array:
        row = block(S, [k], [1])[0]
        factor_row = materialised(apply(W, row, 1))
        signed_row = _signed(factor_row, signs)
        pivot = block(row, [k], [1]) + block(d, [k], [1]) - add(terms(factor_row * signed_row, 0))[None]
        if signs is not None:
            pivot = _signed(pivot, block(signs, [k], [1])) + _rounding(factor_row[None])
        new_row = materialised(inverse_root(pivot)) * ((index == k) - apply(W, signed_row, 0))
        return with_block(W, [k], materialised(new_row)[None])

    return loop(0, len(S), add_row, jnp.zeros_like(S))


def _rounding(rows: Array) -> Array:
    """What these rows of a factor may leave in their pivots. With both signs, the diagonal does not show it."""
    return diagonal_boost(rows.dtype) * add(terms(rows * rows, 1))


def _part(signs: Array | None, j: Any, size: int) -> Array | None:
    return None if signs is None else block(signs, [j], [size])


def _triangle(count: Any) -> Any:
    return (count * (count + 1)) >> 1


class Tile(NamedTuple):
    """Which of the triangles in an array is meant."""

    number: Any = 0
    among: int = 1

    def place(self, i: Any, j: Any) -> Any:
        """Where its block (i, j) lies."""
        return (_triangle(i) + j) * self.among + self.number


def _at(L: Array, tile: Tile, i: Any, j: Any) -> Array:
    return block(L, [tile.place(i, j)], [1])[0]


def _with(L: Array, tile: Tile, i: Any, j: Any, value: Array) -> Array:
    return with_block(L, [tile.place(i, j)], value[None])


def _flat(S: Array) -> Array:
    return materialised(S.ravel())


@compiled_apart(3)
def _remainder(L: Array, index: Any, on_diagonal: Any, size: int, done: Array, added: Array | None) -> Array:
    """What is `done`, less a block with its boost. All are flat: over the lanes alone, this would not be vectorised."""
    S = block(L, [index], [1]) if added is None else block(L, [index], [1]) + added
    boost = np.repeat(np.eye(size, dtype=L.dtype).ravel() * diagonal_boost(L.dtype), len(done) // size**2)
    return done - S * (1 + jnp.where(on_diagonal, boost, 0))


def _gram_by_entries(B: Array, w: Array, L: Array, chunk: int) -> Array:
    """L plus the Gram matrix. Each chunk of B's columns is used up while it is in the cache."""

    def add_chunk(k: Any, G: Array) -> Array:
        def column(j: Any, G: Array) -> Array:
            weighted = materialised(block(B, [j, k], [1, chunk]) * block(w, [k], [chunk])[None])

            def entry(i: Any, G: Array) -> Array:
                return _with(G, Tile(), i, j, _at(G, Tile(), i, j) + _outer(block(B, [i, k], [1, chunk]), weighted))

            return loop(j, len(B), entry, G)

        return loop(0, len(B), column, G)

    return loop(0, len(w) // chunk, add_chunk, L)


def eliminate(
    L: Array, tile: Tile, d: Array, signs: Array | None, column_of: Callable[[Any], Column] | None = None
) -> Array:
    """Factor in place a tile's triangle, plus the one from `column_of` and `diag(d)`."""
    size = L.shape[1]
    count, zero = len(d) // size, jnp.zeros(L.shape[1:], L.dtype)

    def column(j: Any, arrays: tuple[Array, Array]) -> tuple[Array, Array]:
        L, own_signs = arrays[0], _part(signs, j, size)
        added = None if column_of is None else column_of(j)

        def update(i: Any, panel: Array) -> Array:
            def schur(k: Any, S: Array) -> Array:
                right = _at(L, tile, j, k)
                if signs is not None:
                    right = materialised(_signed(right, _part(signs, k, size), 1))
                return S + _outer(_at(L, tile, i, k), right)

            done, more = _flat(loop(0, j, schur, zero)), None if added is None else _flat(added(i))
            rest = _remainder(L.reshape(len(L), -1), tile.place(i, j), i == j, size, done, more)
            return with_block(panel, [i], -rest)  # A bare copy would not be vectorised either.

        panel = loop(j, count, update, arrays[1])
        own_d = block(d, [j], [size])
        if signs is not None:
            own_d = loop(0, j, lambda k, d: d + _signed(_rounding(_at(L, tile, j, k)), own_signs), own_d)
        W = _inverse_factor(block(panel, [j], [1]).reshape(zero.shape), own_d, own_signs)
        signed_W = W if signs is None else materialised(_signed(W, own_signs))

        def scale(i: Any, L: Array) -> Array:
            return _with(L, tile, i, j, _outer(block(panel, [i], [1]).reshape(zero.shape), signed_W))

        return loop(j + 1, count, scale, _with(L, tile, j, j, W)), panel

    return loop(0, count, column, (L, jnp.zeros((count, zero.size), L.dtype)))[0]


@compiled_apart(4, 5)
def factor_gram(B: Array, w: Array, d: Array, C: Array | None, size: int, chunk: int) -> Array:
    """The factor for B `(p, q, lanes or 1)`, where `size` divides p and `chunk` divides q. C is a `triangle`."""
    (p, q), width = B.shape[:2], w.shape[-1]
    shape = (_triangle(p // size), size, size, width)
    L = jnp.zeros(shape, B.dtype) if C is None else jnp.broadcast_to(C, shape)
    if size == 1:
        return eliminate(_gram_by_entries(B, w, L, chunk), Tile(), d, None)
    if B.shape[2] < width:  # Products of blocks take up to twice as long if one side has a single lane.
        B = materialised(jnp.broadcast_to(B, (p, q, width)))

    def column_of(j: Any) -> Column:
        weighted = _weighted(B, w, j, size)

        def gram_block(i: Any) -> Array:
            def add_chunk(k: Any, S: Array) -> Array:
                return S + _outer(block(B, [i, k], (size, chunk)), block(weighted, [0, k], (size, chunk)))

            return materialised(loop(0, q // chunk, add_chunk, jnp.zeros(shape[1:], B.dtype)))

        return gram_block

    return eliminate(L, Tile(), d, None, column_of)


def cells(order: int, size: int) -> np.ndarray:
    """For each entry of a triangle's blocks, its position in the matrix, counted row by row."""
    i, j = np.tril_indices(order // size)
    return np.arange(order**2).reshape(order // size, size, order // size, size)[i, :, j]


def triangle(C: Array, size: int) -> Array:
    """A tile's matrix, laid out as a factor is."""
    positions = cells(len(C), size)
    return materialised(take(C.reshape(-1, C.shape[-1]), positions.ravel()).reshape(*positions.shape, -1))


@compiled_apart(3)
def solve(L: Array, r: Array, signs: Array | None, tiles: int = 1) -> Array:
    """Solve with the factors of some tiles, whose right-hand sides lie one above the other."""
    size = L.shape[1]
    count = len(r) // (tiles * size)

    def solve_tile(number: Any, r: Array) -> Array:
        tile, top = Tile(number, tiles), number * count

        def forward(j: Any, v: Array) -> Array:
            def subtract(k: Any, rest: Array) -> Array:
                return rest - apply(_at(L, tile, j, k), block(v, [top + k], [size]), 1)

            rest = loop(0, j, subtract, block(v, [top + j], [size]))
            return with_block(v, [top + j], apply(_at(L, tile, j, j), rest, 1))

        def backward(from_end: Any, v: Array) -> Array:
            j = count - 1 - from_end

            def subtract(k: Any, rest: Array) -> Array:
                return rest - apply(_at(L, tile, k, j), block(v, [top + k], [size]), 0)

            rest = loop(j + 1, count, subtract, _signed(block(v, [top + j], [size]), _part(signs, j, size)))
            return with_block(v, [top + j], apply(_at(L, tile, j, j), rest, 0))

        return loop(0, count, backward, compiled_apart()(lambda: loop(0, count, forward, r))())

    return loop(0, tiles, solve_tile, r)


def inverse_pivots(L: Array, order: int, tiles: int = 1) -> Array:
    """Those of each tile's factor in turn, where its blocks make up this order. Zero where a pivot lacked its sign."""
    size = L.shape[1]
    i, k = np.divmod(np.arange(order), size)
    blocks = Tile(np.arange(tiles)[:, None], tiles).place(i, i)
    return take(L.reshape(-1, L.shape[-1]), (blocks * size**2 + k * (size + 1)).ravel()) ** 2
