"""A sparse constraint matrix, for one problem or a tile: its products, and the factor of its Newton system."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.fusion import materialised
from jaxipm.backend.lanes import anywhere, constant, take
from jaxipm.linalg.constants import huge
from jaxipm.linalg.sparse import rounds, tiles
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.sparse.sums import Product, Products
from jaxipm.linalg.system import Accuracy, Factor, NewtonSolve, Pair, Sides, is_known_zero


class Coupling(NamedTuple):
    """A sparse C."""

    values: Array
    product: Product

    def times(self, x: Array) -> Array:
        """It is stored, or a short sum would share a kernel with terms in x itself: see `materialised`."""
        return materialised(self.product.times(x))

    def magnitudes(self) -> "Coupling":
        return Coupling(abs(self.values), self.product.map(jnp.abs))


@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """`values` is `(nnz + 3, *lanes)`, with 0, 1 and -1 at the end, and one lane if a tile's problems share it."""

    values: Array
    analysis: Analysis
    products: Products
    leaves: Products  # With the leaves' columns alone, from the near side to the pivots.
    coupling: Coupling | None

    @classmethod
    def of(cls, values: Array, analysis: Analysis, C: Array | None = None) -> Self:
        """The matrix and the coupling with these values, in the order of their patterns."""
        values = materialised(_followed_by(values, 0, 1, -1))
        products, leaves = Products.of(analysis.multiplication, values), Products.of(analysis.leaf_columns, values)
        if C is None:
            return cls(values, analysis, products, leaves, coupling=None)
        coupling = Coupling(C, Product.of(analysis.coupling_product, materialised(_followed_by(C, 0))))
        return cls(values, analysis, products, leaves, coupling)

    @property
    def inexact(self) -> Sides:
        a, keeps = self.analysis, not self.analysis.is_leaf.all()
        return Sides(columns=keeps or not a.by_rows, rows=keeps or a.by_rows)

    def times(self, x: Array) -> Array:
        return self.products.times(x)

    def transposed_times(self, y: Array) -> Array:
        return self.products.transposed_times(y)

    def map(self, function: Callable[[Array], Array]) -> Products:
        return self.products.map(function)

    def magnitudes(self) -> Products:
        return self.map(jnp.abs)

    def factor(self, D: Array, E: Array, accuracy: Accuracy = Accuracy.CHOLESKY) -> NewtonSolve:
        a = self.analysis
        F, N = (E, D) if a.by_rows else (D, E)
        weights = self._weights(F, N)
        weight = self._on_leaves(weights[len(F) : len(F) + len(N)], 0)
        factor = self._factor(weights, weight, accuracy)

        def solve(f: Array, g: Array) -> Pair:
            right = take(f if a.is_leaf.all() else materialised(jnp.concatenate([f, g])), a.pivots)
            alone: Array | float = 0.0
            if not is_known_zero(g):
                alone = materialised(weight * g)
                right += self.leaves.times(alone)
            found = factor.solve(right)
            on_leaves = weight * self.leaves.transposed_times(found) - alone
            return take(found, a.turn[: a.far_size]), self._on_leaves(on_leaves, take(found, a.turn[a.far_size :]))

        def by_rows(p: Array, q: Array) -> Pair:
            dy, dx = solve(q, -p)
            return dx, dy

        def by_columns(p: Array, q: Array) -> Pair:
            dx, minus_dy = solve(p, q)
            return dx, -minus_dy

        return by_rows if a.by_rows else by_columns

    def is_definite(self, D: Array) -> Array:
        a, no_rows = self.analysis, jnp.full((self.analysis.near_size, *D.shape[1:]), jnp.inf, D.dtype)
        factor = self._factor(self._weights(D, no_rows), jnp.zeros_like(no_rows), Accuracy.CHOLESKY)
        return ~anywhere(~(take(factor.inverse_pivots(), a.turn[: a.far_size]) > 0))

    def _on_leaves(self, value: Array, otherwise: Array | float) -> Array:
        is_leaf = self.analysis.is_leaf
        return value if is_leaf.all() else jnp.where(constant(is_leaf, value) > 0, value, otherwise)

    def _weights(self, F: Array, N: Array) -> Array:
        """What the assembly reads: the diagonals, which are inverted on the leaves, a 1, and the coupling."""
        cap = huge(F.dtype)
        parts = [jnp.minimum(F, cap), self._on_leaves(1 / N, jnp.minimum(N, cap)), jnp.ones_like(F[:1])]
        if self.coupling is not None:
            C = self.coupling.values
            parts.append(jnp.broadcast_to(C, (len(C), *F.shape[1:])))
        return materialised(jnp.concatenate(parts))

    def _factor(self, weights: Array, weight: Array, accuracy: Accuracy) -> Factor:
        a, accurate = self.analysis, accuracy.is_high
        slots = Product.of(a.bare_assembly if accurate else a.assembly, self.values, self.values).times(weights)
        if accurate:
            leaves = take(self.values, a.leaf_values) * take(materialised(jnp.sqrt(weight)), a.near[a.leaf_values])
            slots = jnp.concatenate([slots, leaves])
        return (tiles if slots.ndim > 1 else rounds).factor(a, slots, accuracy)


def _followed_by(v: Array, *numbers: float) -> Array:
    return jnp.concatenate([v, jnp.broadcast_to(constant(np.array(numbers), v), (len(numbers), *v.shape[1:]))])
