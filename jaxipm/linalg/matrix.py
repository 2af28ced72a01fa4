"""A dense constraint matrix, for one problem or for a tile: its products, and the factor of its Gram matrix."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxipm.backend.accelerator import on_accelerator
from jaxipm.backend.fusion import materialised
from jaxipm.backend.lanes import anywhere, chunk_size, computed_once, padded, take
from jaxipm.linalg import blocked, orthogonal, packed
from jaxipm.linalg.constants import accurate_boost, diagonal_boost, huge
from jaxipm.linalg.inverse import cholesky, gram, inverse_factor
from jaxipm.linalg.products import contract, dot
from jaxipm.linalg.system import Accuracy, NewtonSolve, Pair, Sides, is_known_zero

Solve: TypeAlias = Callable[[Array], Array]

# A shared matrix goes to XLA's matrix products from this many entries, until its table of pairs has the second number.
# `benchmarks.throughput dcopf_ptdf` shows a change.
LEAST_SHARED, MOST_PAIRS = 300, 1 << 23


def factor_by_rows(m_ub: int, m_eq: int, n: int) -> bool:
    """Factor the smaller Gram matrix, with a preference for rows where the columns' would need regularised rows."""
    return m_ub + m_eq <= (2 * n if m_eq else n)


class _Dense(abc.ABC):
    """Reduces the system to a Gram matrix: `K D^-1 K' + E` by rows, or `K' E^-1 K + D + C` by columns."""

    by_rows: bool
    coupling: Self | None

    @abc.abstractmethod
    def times(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def transposed_times(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def factor_gram(self, w: Array, d: Array) -> Solve:
        """Solves with the Gram matrix for the weights w, plus `diag(d)`."""

    @abc.abstractmethod
    def factor_gram_accurately(self, w: Array, d: Array) -> Solve:
        """The same by an orthogonal factorisation, which resolves twice as many digits in the weights."""

    @property
    def inexact(self) -> Sides:
        return Sides(columns=not self.by_rows, rows=self.by_rows)

    def factor(self, D: Array, E: Array, accuracy: Accuracy = Accuracy.CHOLESKY) -> NewtonSolve:
        inverse = computed_once(1 / (D if self.by_rows else E))
        factor_gram = self.factor_gram_accurately if accuracy.is_high else self.factor_gram
        if self.coupling is not None and not accuracy.is_high:  # The pivots of a singular P are noise too.
            D *= 1 + diagonal_boost(D.dtype)
        solve_gram = factor_gram(inverse, jnp.minimum(E if self.by_rows else D, huge(D.dtype)))

        def by_rows(p: Array, q: Array) -> Pair:
            alone = computed_once(inverse * p)
            dy = solve_gram(q if is_known_zero(p) else q - self.times(alone))
            return alone + inverse * self.transposed_times(dy), dy

        def by_columns(p: Array, q: Array) -> Pair:
            alone = computed_once(inverse * q)
            dx = solve_gram(p if is_known_zero(q) else p + self.transposed_times(alone))
            return dx, alone - inverse * self.times(dx)

        return by_rows if self.by_rows else by_columns


@dataclasses.dataclass(frozen=True)
class PlainMatrix(_Dense):
    """One problem's matrix K `(m, n)`, served by XLA's matrix products and the platform's Cholesky.

    `by_rows` says which Gram matrix is factored: `K diag(w) K'` if true, else `K' diag(w) K`.
    """

    array: Array
    by_rows: bool = True
    coupling: "PlainMatrix | None" = None

    def times(self, x: Array) -> Array:
        return dot(self.array, x)

    def transposed_times(self, y: Array) -> Array:
        return dot(y, self.array)

    def map(self, function: Callable[[Array], Array]) -> Self:
        return dataclasses.replace(self, array=function(self.array))

    def magnitudes(self) -> Self:
        return self.map(jnp.abs)

    def factor_gram(self, w: Array, d: Array) -> Solve:
        B = self.array if self.by_rows else self.array.T
        G = dot(B * w[None], B.T) + self._with_coupling(d)
        L = cholesky(G, jnp.diagonal(G))
        return lambda r: cho_solve((L, True), jnp.where(jnp.diagonal(G) > 0, r, 0))

    def factor_gram_accurately(self, w: Array, d: Array) -> Solve:
        B = (self.array.T if self.by_rows else self.array) * jnp.sqrt(w)[:, None]
        d = d + accurate_boost(d.dtype) * (B * B).sum(0)
        if self.coupling is None:
            root = jnp.diag(jnp.sqrt(jnp.where(d > 0, d, 1)))
        else:
            root = cholesky(self._with_coupling(d), d).T
        R = jnp.linalg.qr(jnp.concatenate([B, root]), mode="r")
        return lambda r: cho_solve((R, False), jnp.where(d > 0, r, 0))

    def is_definite(self, D: Array) -> Array:
        return lax.linalg.cholesky(self._with_coupling(D), symmetrize_input=False)[-1, -1] > 0

    def _with_coupling(self, d: Array) -> Array:
        return jnp.diag(d) if self.coupling is None else jnp.diag(d) + self.coupling.array


@dataclasses.dataclass(frozen=True)
class AcceleratorMatrix(PlainMatrix):
    """The same for one problem among many on an accelerator, where the factor is kept inverted."""

    def factor_gram(self, w: Array, d: Array) -> Solve:
        G = gram(self.array if self.by_rows else self.array.T, w) + self._with_coupling(d)
        W = inverse_factor(G, np.ones(len(d)), jnp.diagonal(G))
        return lambda r: dot(dot(W, r), W)


@dataclasses.dataclass(frozen=True)
class TiledMatrix(_Dense):
    """The matrices of a tile, with the same operations. A matrix that all problems share has one lane.

    `array` has the factored side first, and both sides padded with zeros from `sizes` to a multiple of `chunks`.
    """

    array: Array
    by_rows: bool
    sizes: tuple[int, int]
    chunks: tuple[int, int]
    absolute: bool = False  # Whether products take the entries' absolute values, which spares a copy of the tile.
    coupling: "TiledMatrix | None" = None
    coupling_triangle: Array | None = None  # The same, laid out as the factor is.

    def _contract(self, v: Array, axis: int) -> Array:
        return contract(self.array, padded(v, [self.array.shape[axis]]), axis, self.absolute)[: self.sizes[1 - axis]]

    def times(self, x: Array) -> Array:
        return self._contract(x, 1 if self.by_rows else 0)

    def transposed_times(self, y: Array) -> Array:
        return self._contract(y, 0 if self.by_rows else 1)

    def map(self, function: Callable[[Array], Array]) -> Self:
        return dataclasses.replace(self, array=function(self.array))

    def magnitudes(self) -> Self:
        return dataclasses.replace(self, absolute=True)

    def factor_gram(self, w: Array, d: Array) -> Solve:
        p, q = self.array.shape[:2]
        L = blocked.factor_gram(self.array, padded(w, [q]), padded(d, [p]), self.coupling_triangle, *self.chunks)
        return lambda r: blocked.solve(L, padded(r, [p]), None, 1)[: len(r)]

    def factor_gram_accurately(self, w: Array, d: Array) -> Solve:
        B = self.array[: len(d), : len(w)].swapaxes(0, 1) * jnp.sqrt(w)[:, None]
        boosted = d + accurate_boost(d.dtype) * contract(B * B, jnp.ones_like(w), 0)
        return orthogonal.factor(B, boosted, self.coupling).solve

    def is_definite(self, D: Array) -> Array:
        p, width = len(self.array), D.shape[-1]
        no_weights = jnp.zeros((1, width), D.dtype)
        L = blocked.factor_gram(
            self.array[:, :1], no_weights, padded(D, [p]), self.coupling_triangle, self.chunks[0], 1
        )
        return ~anywhere(~(blocked.inverse_pivots(L, len(D)) > 0))


@dataclasses.dataclass(frozen=True, kw_only=True)
class SharedMatrix(TiledMatrix):
    """One matrix B for a whole tile. Each of its products is one of matrices, and so are the tile's Gram matrices."""

    transposed: Array
    pairs: Array  # The products of B's rows, two at a time, in the order of a lower triangle. A row of zeros follows.

    @classmethod
    def of(cls, B: Array, by_rows: bool) -> Self:
        """From `(p, q, 1)`, with the factored side first."""
        (p, q), rows = B.shape[:2], materialised(padded(B[..., 0], [len(B) + 1]))
        left, right = (take(rows, np.r_[each, p]) for each in np.tril_indices(p))
        return cls(B, by_rows, (p, q), (1, 1), transposed=rows[:p].T, pairs=left * right)

    def _contract(self, v: Array, axis: int) -> Array:
        return lax.dot(self.array[..., 0] if axis else self.transposed, v)

    def map(self, function: Callable[[Array], Array]) -> Self:
        return dataclasses.replace(self, array=function(self.array), transposed=function(self.transposed))

    def magnitudes(self) -> Self:
        return self.map(jnp.abs)

    def factor_gram(self, w: Array, d: Array) -> Solve:
        p, entries = len(d), lax.dot(self.pairs, w)
        rows, columns = np.tril_indices(p)
        if self.coupling_triangle is not None:
            entries += padded(self.coupling_triangle[:, 0, 0], [len(entries)])
        positions = np.full((p, p), len(rows))
        positions[rows, columns] = np.arange(len(rows))
        return packed.factor(entries, positions, len(rows), d).solve


def _transposed(K: Array) -> Array:
    """A tile's matrices transposed, by a gather. Given `swapaxes`, XLA copies them again for each kind of use."""
    m, n, lanes = K.shape
    if lanes == 1:  # Then the copies are small.
        return K.swapaxes(0, 1)
    order = np.arange(m * n).reshape(m, n).T.ravel()
    return materialised(take(K.reshape(m * n, lanes), order)).reshape(n, m, lanes)


def matrix(K: Array, by_rows: bool, lanes: tuple[int, ...], C: Array | None = None) -> PlainMatrix | TiledMatrix:
    """Wrap one problem's matrix `(m, n)` or a tile's `(m, n, lanes or 1)`, and likewise its coupling."""
    if not lanes:
        coupling = None if C is None else PlainMatrix(C)
        return (AcceleratorMatrix if on_accelerator() else PlainMatrix)(K, by_rows, coupling)

    def tiled(B: Array, by_rows: bool) -> TiledMatrix:
        (p, q), (width,) = B.shape[:2], lanes
        if B.shape[2] < width and LEAST_SHARED <= p * q <= MOST_PAIRS / p * 2:
            return SharedMatrix.of(B, by_rows)
        size, chunk = blocked.block_size(p, width), chunk_size(q, width)
        return TiledMatrix(padded(B, [p + -p % size, q + -q % chunk]), by_rows, (p, q), (size, chunk))

    whole = tiled(K if by_rows else _transposed(K), by_rows)
    if C is None:
        return whole
    triangle = blocked.triangle(padded(C, [len(whole.array)] * 2), whole.chunks[0])
    return dataclasses.replace(whole, coupling=tiled(C, True), coupling_triangle=triangle)
