"""A blocked Cholesky factorisation of `B diag(w) B' + diag(d) + C` for a tile of problems.

Every operation is elementwise across the lanes, and the code's size does not depend on the matrix's. Only the lower
triangle of the Gram matrix is formed, block by block as it is needed. The diagonal blocks of the factor are stored
inverted, so that a solve consists of products alone. With blocks of one entry, this is the plain column algorithm, and
the Gram matrix is formed beforehand.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.fusion import compiled_apart, materialised
from jaxipm.backend.lanes import add, block, loop, terms, total, with_block
from jaxipm.linalg.constants import diagonal_boost
from jaxipm.linalg.products import apply, inverse_root

# A shared matrix's Gram matrix is summed entry by entry if at most this share of its products is not zero.
SPARSE = 0.15
# Up to this many rows, the search for zeros costs more than it saves.
SMALL = 6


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


def _inverse_factor(S: Array, d: Array) -> Array:
    """The lower triangular W with `W (S + diag(d)) W' = I`. A row whose pivot is not positive becomes zero."""
    if len(S) == 1:
        return inverse_root(S + d[None])
    index = lax.broadcasted_iota(np.uint32, (len(S), 1), 0)

    def add_row(k: Any, W: Array) -> Array:
        row = block(S, [k], [1])[0]
        factor_row = materialised(apply(W, row, 1))
        pivot = block(row, [k], [1]) + block(d, [k], [1]) - add(terms(factor_row * factor_row, 0))[None]
        new_row = materialised(inverse_root(pivot)) * ((index == k) - apply(W, factor_row, 0))
        return with_block(W, [k], materialised(new_row)[None])

    return loop(0, len(S), add_row, jnp.zeros_like(S))


def _sparse_gram(B: Array, w: Array, L: Array, size: int) -> tuple[Array, Array]:
    """Whether a shared B is sparse, and if so its Gram matrix, added to L. A loop of one step or none is a branch."""
    p, q = B.shape[:2]
    counts = total(jnp.where(B[..., 0] != 0, 1.0, np.float32(0)))
    sparse = total((counts * counts)[:, None])[0] <= SPARSE * p * p * q

    def over_entries(k: Array, rows: Any, body: Any, G: Array) -> Array:
        def visit(i: Array, G: Array) -> Array:
            entry = block(B, [i, k], [1, 1])[0]
            return loop(0, (entry[0, 0] != 0).astype(np.uint32), lambda _, G: body(i, entry, G), G)

        return loop(0, rows, visit, G)

    def column(k: Array, G: Array) -> Array:
        def row(i: Array, left: Array, G: Array) -> Array:
            def pair(j: Array, right: Array, G: Array) -> Array:
                return with_block(G, [i, j], block(G, [i, j], [1, 1]) + (left * right * block(w, [k], [1]))[None])

            return over_entries(k, (i // size + 1) * size, pair, G)

        return over_entries(k, p, row, G)

    return sparse, loop(0, sparse.astype(np.uint32) * q, column, L)


def _gram_block(B: Array, weighted: Array, i: Any, S: Array, chunks: Any, chunk: int) -> Array:
    """S plus block row i of B times `weighted'`, over the first chunks of their columns."""
    sizes = len(S), chunk
    return loop(0, chunks, lambda k, S: S + _outer(block(B, [i, k], sizes), block(weighted, [0, k], sizes)), S)


def _gram_by_entries(B: Array, w: Array, L: Array, chunks: Any, chunk: int) -> Array:
    """L plus the Gram matrix of B's first chunks of columns. Each chunk is used up while it is in the cache."""

    def add_chunk(k: Any, G: Array) -> Array:
        def column(j: Any, G: Array) -> Array:
            weighted = materialised(block(B, [j, k], [1, chunk]) * block(w, [k], [chunk])[None])

            def entry(i: Any, G: Array) -> Array:
                return with_block(G, [i, j], block(G, [i, j], [1, 1]) + _outer(block(B, [i, k], [1, chunk]), weighted))

            return loop(j, len(B), entry, G)

        return loop(0, len(B), column, G)

    return loop(0, chunks, add_chunk, L)


@compiled_apart(4, 5)
def factor(B: Array, w: Array, d: Array, C: Array | None, size: int, chunk: int) -> Array:
    """The factor `(p, p, lanes)` for B `(p, q, lanes or 1)`, where `size` divides p and `chunk` divides q."""
    (p, q), width = B.shape[:2], w.shape[-1]
    count, square = p // size, (size, size)
    zero = jnp.zeros((size, size, width), B.dtype)
    boost = np.repeat(np.eye(size, dtype=B.dtype).ravel() * diagonal_boost(B.dtype), width)
    L = jnp.zeros((p, p, width), B.dtype) if C is None else jnp.broadcast_to(C, (p, p, width))
    shared = B.shape[2] < width and p > SMALL
    chunks: Any = q // chunk
    if shared:
        sparse, L = _sparse_gram(B, w, L, size)
        chunks = jnp.where(sparse, np.uint32(0), np.uint32(chunks))
    if size == 1:
        L = _gram_by_entries(B, w, L, chunks, chunk)
    elif shared:  # Products of blocks take up to twice as long if one side has a single lane.
        B = materialised(jnp.broadcast_to(B, (p, q, width)))

    def column(j: Any, arrays: tuple[Array, Array]) -> tuple[Array, Array]:
        L, weighted = arrays[0], _weighted(B, w, j, size) if size > 1 else None

        def update(i: Any, panel: Array) -> Array:
            def schur(k: Any, S: Array) -> Array:
                return S + _outer(block(L, [i, k], square), block(L, [j, k], square))

            S = block(L, [i, j], square) if shared or size == 1 or C is not None else zero
            if weighted is not None:
                S = materialised(_gram_block(B, weighted, i, S, chunks, chunk).ravel())
            done = materialised(loop(0, j, schur, zero).ravel())
            return with_block(panel, [i], (S.ravel() * (1 + jnp.where(i == j, boost, 0)) - done)[None])

        def scale(i: Any, L: Array) -> Array:
            return with_block(L, [i, j], _outer(block(panel, [i], [1]).reshape(zero.shape), W))

        panel = loop(j, count, update, arrays[1])
        W = _inverse_factor(block(panel, [j], [1]).reshape(zero.shape), block(d, [j], [size]))
        return loop(j + 1, count, scale, with_block(L, [j, j], W)), panel

    return loop(0, count, column, (L, jnp.zeros((count, zero.size), B.dtype)))[0]


@compiled_apart(2)
def solve(L: Array, r: Array, size: int) -> Array:
    """Solve with a factor from `factor`."""
    count, square = len(r) // size, (size, size)

    def forward(j: Any, v: Array) -> Array:
        def subtract(k: Any, rest: Array) -> Array:
            return rest - apply(block(L, [j, k], square), block(v, [k], [size]), 1)

        rest = loop(0, j, subtract, block(v, [j], [size]))
        return with_block(v, [j], apply(block(L, [j, j], square), rest, 1))

    def backward(from_end: Any, v: Array) -> Array:
        j = count - 1 - from_end

        def subtract(k: Any, rest: Array) -> Array:
            return rest - apply(block(L, [k, j], square), block(v, [k], [size]), 0)

        rest = loop(j + 1, count, subtract, block(v, [j], [size]))
        return with_block(v, [j], apply(block(L, [j, j], square), rest, 0))

    return loop(0, count, backward, compiled_apart()(lambda: loop(0, count, forward, r))())
