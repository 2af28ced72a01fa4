"""Modified Gram-Schmidt, for a tile.

Forming a Gram matrix squares the condition number, so Cholesky's factor cannot tell a nearly singular matrix from a
singular one. This takes several times as long, and can.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.lanes import block, loop
from jaxipm.linalg.products import contract
from jaxipm.linalg.system import Symmetric


def orthonormalise(B: Array, d: Array, C: Symmetric | None) -> Array:
    """For B `(q, p, lanes)`, the upper triangular W with `W'(B'B + diag(d) + C) W = I`."""
    q, p, width = B.shape
    index = lax.broadcasted_iota(np.uint32, (p, 1), 0)
    eye = jnp.broadcast_to(index[:, None] == index[None], (p, p, width)).astype(B.dtype)
    metric = jnp.concatenate([jnp.ones_like(B[:, 0]), d])

    def sweep(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        M, scales = state
        column = block(M, [0, k], [q + p, 1])[:, 0]
        weighted = metric * column
        if C is not None:
            weighted = jnp.concatenate([weighted[:q], weighted[q:] + C.times(column[q:])])
        products = contract(M, weighted, 0)
        length = block(products, [k], [1])
        inverse = jnp.where(length > 0, 1 / length, 0)
        multiples = jnp.where(index > k, products * inverse, 0)
        return M - column[:, None] * multiples[None], jnp.where(index == k, inverse, scales)

    M, scales = loop(0, p, sweep, (jnp.concatenate([B, eye]), jnp.zeros_like(d)))
    return M[q:] * jnp.sqrt(scales)[None]
