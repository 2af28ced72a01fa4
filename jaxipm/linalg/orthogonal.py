"""Modified Gram-Schmidt, for a tile.

Forming a Gram matrix squares the condition number, so Cholesky's factor cannot tell a nearly singular matrix from a
singular one. This takes several times as long, and can.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.fusion import materialised
from jaxipm.backend.lanes import block, loop, with_block
from jaxipm.linalg.products import contract
from jaxipm.linalg.system import Symmetric


class Triangle(NamedTuple):
    """The factor `U' diag(1 / scales) U`, where U is upper triangular with a diagonal of ones."""

    above: Array  # U without that diagonal.
    scales: Array

    def solve(self, right: Array) -> Array:
        """By substitution. A product with U's inverse would lose half the digits once two pivots are small."""
        p = len(right)

        def forward(k: int | Array, v: Array) -> Array:
            return v - block(self.above, [k], [1])[0] * materialised(block(v, [k], [1]))

        def back(done: int | Array, v: Array) -> Array:
            k = p - 1 - done
            return v - block(self.above, [0, k], [p, 1])[:, 0] * materialised(block(v, [k], [1]))

        return loop(0, p, back, self.scales * loop(0, p, forward, right))


def factor(B: Array, d: Array, C: Symmetric | None) -> Triangle:
    """Of `B'B + diag(d) + C`, for B `(q, p, lanes)`."""
    q, p, width = B.shape
    index = lax.broadcasted_iota(np.uint32, (p, 1), 0)
    eye = jnp.broadcast_to(index[:, None] == index[None], (p, p, width)).astype(B.dtype)
    metric = jnp.concatenate([jnp.ones_like(B[:, 0]), d])

    def sweep(k: int | Array, state: tuple[Array, Triangle]) -> tuple[Array, Triangle]:
        M, (above, scales) = state
        column = block(M, [0, k], [q + p, 1])[:, 0]
        weighted = metric * column
        if C is not None:
            weighted = jnp.concatenate([weighted[:q], weighted[q:] + C.times(column[q:])])
        products = contract(M, weighted, 0)
        length = block(products, [k], [1])
        inverse = jnp.where(length > 0, 1 / length, 0)
        multiples = jnp.where(index > k, products * inverse, 0)
        found = Triangle(with_block(above, [k], multiples[None]), jnp.where(index == k, inverse, scales))
        return M - column[:, None] * multiples[None], found

    _, found = loop(0, p, sweep, (jnp.concatenate([B, eye]), Triangle(jnp.zeros_like(eye), jnp.zeros_like(d))))
    return found
