"""The Nesterov-Todd scaling of a pair X, Y > 0, and the Newton system that both methods solve.

The scaling point W satisfies W Y W = X. Any R with R R' = W takes both matrices to one,

    V = R^-1 X R^-T = R' Y R,

and R is chosen so that V is diagonal. With DX = R^-1 dX R^-T and DY = R' dY R, the Newton system is

    DX + DY = T,    dY = L(dX) + r,

for a target T and a residual r. The computation of R is that of Todd, Toh and Tutuncu, "On the Nesterov-Todd
direction in semidefinite programming".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import total
from jaxipm.semidefinite import dense, tiles
from jaxipm.semidefinite.symmetric import congruent, on_both, product, smat, svec, symmetric, transposed


class Pair(NamedTuple):
    """An iterate with its scaling: G = R^-T, and v is the diagonal of V. It is NaN unless X, Y > 0."""

    X: Array
    Y: Array
    R: Array
    G: Array
    v: Array

    @property
    def gap(self) -> Array:
        """trace(XY)."""
        return total(self.v**2)

    def proximity(self, mu: Array) -> Array:
        """delta = ||V / sqrt(mu) - sqrt(mu) V^-1|| / 2, which is zero on the central path."""
        v = self.v / jnp.sqrt(mu)
        return jnp.sqrt(total((v - 1 / v) ** 2)) / 2


class Direction(NamedTuple):
    dX: Array
    dY: Array
    DX: Array
    DY: Array


def is_definite(A: Array) -> Array:
    """Whether a symmetric matrix is positive definite."""
    return (dense if A.ndim == 2 else tiles).is_definite(A)


def apply(M: Array, X: Array) -> Array:
    """L(X), from the matrix of L."""
    return smat(product(M, svec(X)[:, None])[:, 0])


def scaled(X: Array, Y: Array) -> Pair:
    """From X = C C', Y = K K' and K' C = U V Z' follow R = C Z V^(-1/2) and G = K U V^(-1/2).

    >>> print(scaled(jnp.array([[2.0, 1.0], [1.0, 2.0]]), 3 * jnp.eye(2)).v ** 2)
    [9. 3.]
    """
    algebra = dense if X.ndim == 2 else tiles
    C, K = on_both(algebra.cholesky, X, Y)
    B = product(transposed(K), C)
    U, v = algebra.singular(B)
    U = U / jnp.sqrt(v)[None]
    return Pair(X, Y, product(C, product(transposed(B), U)) / v[None], product(K, U), v)


def newton(M: Array, pair: Pair) -> Callable[[Array, Array], Direction]:
    """Factor the Newton system, and return its solution as a function of T and r.

    Eliminating dY leaves `W^-1 dX W^-1 + L(dX) = G T G' - r`, with n(n + 1)/2 unknowns and no symmetry.
    """
    G = pair.G
    solve = dense.factor(M, G) if G.ndim == 2 else tiles.factor(M, product(G, transposed(G)))

    def direction(T: Array, r: Array) -> Direction:
        dX = symmetric(solve(congruent(T, transposed(G)) - r))
        dY = apply(M, dX) + r
        return Direction(dX, dY, congruent(dX, G), congruent(dY, pair.R))

    return direction
