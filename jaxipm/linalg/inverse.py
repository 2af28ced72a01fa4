"""The inverse of a Cholesky factor, for one problem among many on an accelerator.

A solve with it is two products, which XLA fuses with their neighbours, where a triangular solve is a library call.
Small matrices are eliminated in plain array operations, which cannot fail and so need no second try.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.accelerator import by_sharing
from jaxipm.linalg.constants import diagonal_boost, library_boost
from jaxipm.linalg.products import dot

# Up to the first order a matrix is eliminated a pivot at a time, each a pass over all of it. Up to the second it is cut
# in halves, and beyond that the platform's Cholesky takes it. `benchmarks.gpu` shows a change in both.
SWEPT_ORDER, HALVED_ORDER = 12, 32
# A product with no more rows and columns than this would leave most of a library's tile empty.
SMALL_PRODUCT = 16
# The most products of a shared matrix's entries that are kept, so that all Gram matrices are one matrix product.
MOST_PAIRS = 1 << 22
# A factorisation that fails is repeated this often, each time with this much more added to the diagonal.
ATTEMPTS, BOOST_GROWTH = 4, 30.0


def _product(P: Array, Q: Array) -> Array:
    """`P Q'`."""
    return (P[:, None] * Q[None]).sum(-1) if max(len(P), len(Q)) <= SMALL_PRODUCT else dot(P, Q.T)


def gram(B: Array, w: Array) -> Array:
    """`B diag(w) B'`."""

    def own(B: Array, w: Array) -> Array:
        return _product(B * w[None], B)

    def shared(B: Array, w: Array) -> Array:
        return dot(B[:, None] * B[None], w)

    return by_sharing(own, shared if len(B) * B.size <= MOST_PAIRS else own)(B, w)


def cholesky(G: Array, sizes: Array) -> Array:
    """The platform's factor of G plus a share of `diag(sizes)`, which grows until it succeeds. A zero size gives 1."""
    eye, diagonal = jnp.eye(len(G), dtype=bool), jnp.diagonal(G)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        boost = library_boost(G.dtype) * BOOST_GROWTH ** state[0]
        boosted = jnp.where(eye, jnp.where(sizes > 0, diagonal + boost * sizes, 1)[None], G)
        return state[0] + 1, lax.linalg.cholesky(boosted, symmetrize_input=False)

    def failed(state: tuple[Array, Array]) -> Array:
        return (state[0] == 0) | (jnp.isnan(state[1][-1, -1]) & (state[0] < attempts))

    attempts = jnp.where(jnp.isfinite(diagonal).all(), ATTEMPTS, 1)  # No boost mends NaN, and the others would wait.
    return lax.while_loop(failed, attempt, (jnp.zeros((), G.dtype), jnp.zeros_like(G)))[1]


def inverse_factor(G: Array, signs: np.ndarray, sizes: Array) -> Array:
    """The lower triangular W with `W G W' = diag(signs)`, but for a zero row where a pivot has the wrong sign.

    `sizes` are the diagonal entries' sizes before anything cancelled in them, which set their rounding.
    """
    changes = np.flatnonzero(np.diff(signs)) + 1
    sizes = jnp.maximum(sizes, abs(jnp.diagonal(G)))
    if len(changes) or SWEPT_ORDER < len(G) <= HALVED_ORDER:
        return _in_two(G, signs, sizes, int(changes[0]) if len(changes) else len(G) // 2)
    definite, eye = G if signs[0] > 0 else -G, jnp.eye(len(G), dtype=G.dtype)
    if len(G) <= SWEPT_ORDER:
        return _swept(definite + eye * (diagonal_boost(G.dtype) * sizes)[None])
    W = lax.linalg.triangular_solve(cholesky(definite, sizes), eye, left_side=True, lower=True)
    return jnp.where(sizes[:, None] > 0, W, 0)


def _in_two(G: Array, signs: np.ndarray, sizes: Array, cut: int) -> Array:
    """By blocks, of which the first has one sign."""
    first = inverse_factor(G[:cut, :cut], signs[:cut], sizes[:cut])
    below = _product(G[cut:, :cut], first)
    signed = below if signs[0] > 0 else -below
    second = inverse_factor(G[cut:, cut:] - _product(signed, below), signs[cut:], sizes[cut:])
    corner = -_product(second, _product(first.T, signed))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])


def _swept(M: Array) -> Array:
    """Gaussian elimination, in which each column that becomes zero makes room for a column of the inverse."""
    rows, columns = (lax.broadcasted_iota(np.int32, M.shape, axis) for axis in (0, 1))
    for k in range(len(M) - 1):
        pivot = M[k, k]
        multiples = M[:, k : k + 1] / jnp.where(pivot > 0, pivot, jnp.inf)
        M = jnp.where(rows > k, jnp.where(columns == k, -multiples, M - multiples * M[k : k + 1]), M)
    pivots = jnp.where(rows == columns, M, 0).sum(1, keepdims=True)
    unit = jnp.where(rows > columns, M, (rows == columns).astype(M.dtype))
    return unit * lax.rsqrt(jnp.where(pivots > 0, pivots, jnp.inf))
