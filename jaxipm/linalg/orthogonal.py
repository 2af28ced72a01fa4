"""Modified Gram-Schmidt, for one problem or a tile.

Forming a Gram matrix squares the condition number, so Cholesky's factor cannot tell a nearly singular matrix from a
singular one. This takes several times as long, and can.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.lanes import block, loop
from jaxipm.backend.tracing import enable_x64
from jaxipm.backend.wide import is_wide
from jaxipm.linalg.constants import dependence
from jaxipm.linalg.inverse import HALVED_ORDER, gram, inverse_factor
from jaxipm.linalg.products import contract, dot


def orthonormalise(B: Array, d: Array, threshold: float = 0.0) -> tuple[Array, Array]:
    """For B `(q, p, *lanes)`, the upper triangular C with `C'(B'B + diag(d)) C = I`, and `B C`.

    A column becomes zero if no more than `threshold` of its length lies outside the span of those before it.
    """
    (q, p), lanes = B.shape[:2], B.shape[2:]
    index = lax.broadcasted_iota(np.uint32, (p, *[1] * len(lanes)), 0)
    eye = jnp.broadcast_to(index[:, None] == index[None], (p, p, *lanes)).astype(B.dtype)
    metric = jnp.concatenate([jnp.ones_like(B[:, 0]), d])
    least = threshold**2 * contract(B * B, metric[:q], 0) if threshold else jnp.zeros_like(d)

    def sweep(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        M, scales = state
        column = block(M, [0, k], [q + p, 1])[:, 0]
        products = contract(M, metric * column, 0)
        length = block(products, [k], [1])
        inverse = jnp.where(length > block(least, [k], [1]), 1 / length, 0)
        return M - column[:, None] * jnp.where(index > k, products * inverse, 0)[None], jnp.where(
            index == k, inverse, scales
        )

    M, scales = loop(0, p, sweep, (jnp.concatenate([B, eye]), jnp.zeros_like(d)))
    M = M * jnp.sqrt(scales)[None]
    return M[q:], M[:q]


def solve_both(B: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Solutions of `B x = q` and `B'y = p` where they exist, and something finite and linear in q and p where not.

    The rows of B `(m, n, *lanes)`, or its columns if they are fewer, count unless they depend on those before them.
    """
    if B.shape[0] > B.shape[1]:
        return solve_both(B.swapaxes(0, 1), q, p)[::-1]
    if is_wide() and B.dtype == np.float32 and len(B) <= HALVED_ORDER:
        return _solve_both_in_float64(B, p, q)
    C, Q = orthonormalise(B.swapaxes(0, 1), jnp.zeros_like(q), dependence(B.dtype))
    return contract(Q, contract(C, q, 0), 1), contract(C, contract(Q, p, 0), 1)


def _solve_both_in_float64(B: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """The Gram matrix in twice the digits resolves as much, in one pass over B where Gram-Schmidt makes one a row."""
    dtype = B.dtype
    with enable_x64(True):
        B, p, q = (each.astype(np.float64) for each in (B, p, q))
        G = gram(B, jnp.ones_like(p))
        W = inverse_factor(G, np.ones(len(G)), jnp.diagonal(G), dependence(dtype) ** 2)
        return dot(dot(dot(W, q), W), B).astype(dtype), dot(dot(W, dot(B, p)), W).astype(dtype)
