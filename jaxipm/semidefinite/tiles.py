"""Factorisations for a tile of small matrices `(n, n, lanes)`, from elementwise operations, slices and loops alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.fusion import compiled_apart
from jaxipm.backend.lanes import add, block, constant, loop, padded, take, terms, total, with_block
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.matrix import Solve
from jaxipm.semidefinite.symmetric import (
    coordinates,
    diagonal,
    divisor,
    identity,
    product,
    small_product,
    smat,
    svec,
    transposed,
)

# `benchmarks/semidefinite.py` would show a change in these.
# The longest side of a block of the LU factors: every n(n + 1)/2 from 10 to 55 has a divisor from 5 to this.
BLOCK = 7
# Jacobi's method converges quadratically, and needs about six sweeps at these orders.
MOST_SWEEPS = 15
# A sweep that meets no larger squared cosine leaves cosines of about this size, which is ample for a Newton step.
LAST_SWEEP = 1e-8


class Factors(NamedTuple):
    """The blocks of L and U in one matrix, and the inverses of the diagonal blocks of each, one under another."""

    blocks: Array
    lower: Array
    upper: Array


class Sweeps(NamedTuple):
    """Where Jacobi's method stands."""

    done: Array
    columns: Array
    active: Array


def _index(A: Array, axis: int) -> Array:
    return lax.broadcasted_iota(np.uint32, A.shape, axis)


def _eliminate(A: Array, pivots: int) -> Array:
    """Gaussian elimination without pivoting: the result is L + D + U, where A = (D + L) D^-1 (D + U)."""

    def pivot_lines(A: Array, k: Array) -> tuple[Array, Array]:
        column, row = block(A, [0, k], [len(A), 1]), block(A, [k], [1])
        multipliers = column / block(column, [k], [1])
        return jnp.where(_index(column, 0) > k, multipliers, 0), jnp.where(_index(row, 1) > k, row, 0)

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, multipliers, row = state
        A = A - multipliers * row
        return A, *pivot_lines(A, k)

    A, _, _ = loop(0, pivots + 1, step, (A, jnp.zeros_like(A[:, :1]), jnp.zeros_like(A[:1])))
    return A


def cholesky(A: Array) -> Array:
    """The lower Cholesky factor. Its diagonal holds NaN unless A is positive definite."""
    F = _eliminate(A, len(A) - 1)
    return jnp.where(_index(F, 0) >= _index(F, 1), F * (1 / jnp.sqrt(diagonal(F)))[None], 0)


def _inverse_factors(S: Array) -> tuple[Array, Array]:
    """The inverses of the two triangular factors of a small matrix."""
    size, eye = len(S), jnp.broadcast_to(identity(S), S.shape)
    # Eliminating S from [[S, I], [I, 0]] leaves them on either side of it.
    F = _eliminate(jnp.concatenate([jnp.concatenate([S, eye], 1), jnp.concatenate([eye, 0 * eye], 1)]), size)
    return F[:size, size:], F[size:, :size] / diagonal(F)[None, :size]


def _lu(A: Array, size: int) -> Factors:
    """A = L U, by blocks of this size."""
    count, square = len(A) // size, (size, size)

    def stage(j: Array, state: Factors) -> Factors:
        A, lower, upper = state

        def schur(i: Array, k: Array, A: Array) -> Array:
            def subtract(t: Array, S: Array) -> Array:
                return S - small_product(block(A, [i, t], square), block(A, [t, k], square))

            return loop(0, j, subtract, block(A, [i, k], square))

        def sides(i: Array, A: Array) -> Array:
            A = with_block(A, [i, j], product(schur(i, j, A), U_inverse))
            return with_block(A, [j, i], product(L_inverse, schur(j, i, A)))

        L_inverse, U_inverse = _inverse_factors(schur(j, j, A))
        A = loop(j + 1, count, sides, A)
        return Factors(A, with_block(lower, [j], L_inverse), with_block(upper, [j], U_inverse))

    blank = jnp.zeros_like(A[:, :size])
    return loop(0, count, stage, Factors(A, blank, blank))


def is_definite(A: Array) -> Array:
    """Whether a symmetric matrix is positive definite: the inverses of U's diagonal blocks hold those of the pivots."""
    size = divisor(len(A), BLOCK)
    upper, rows = _lu(A, size).upper, np.arange(len(A))
    return total(jnp.sqrt(take(upper.reshape(-1, A.shape[2]), rows * size + rows % size))) < jnp.inf


def _substitute(F: Array, inverses: Array, r: Array, forwards: bool) -> Array:
    """Solve with one of the factors from `_lu`, for a column r."""
    size = inverses.shape[1]
    count = len(r) // size

    def solve_block(step: Array, v: Array) -> Array:
        def subtract(k: Array, rest: Array) -> Array:
            return rest - small_product(block(F, [j, k], (size, size)), block(v, [k], [size]))

        j = step if forwards else count - 1 - step
        first, stop = (0, j) if forwards else (j + 1, count)
        rest = loop(first, stop, subtract, block(v, [j], [size]))
        return with_block(v, [j], product(block(inverses, [j], [size]), rest))

    return loop(0, count, solve_block, r)


def factor(M: Array, P: Array) -> Solve:
    """Solves `P Z P + L(Z) = B` for Z, where M is the matrix of L.

    The system's symmetric part is positive definite, so elimination meets no zero pivot.
    """
    rows, columns, weights = coordinates(len(P))
    w = constant(weights / np.sqrt(2), P, 2)
    first, second = (transposed(take(P, index)) for index in (rows, columns))
    pairs = take(first, rows) * take(second, columns) + take(second, rows) * take(first, columns)
    F, lower, upper = _lu(M + w[:, None] * w[None] * pairs, divisor(len(M), BLOCK))
    return lambda B: smat(_substitute(F, upper, _substitute(F, lower, svec(B)[:, None], True), False)[:, 0])


@compiled_apart()
def _next_round(T: Array) -> Array:
    """Two rows of vectors `(2, m, n, lanes)` face each other. All but the first move one seat round the table."""
    m = T.shape[1]
    seats, ring = np.arange(2 * m), np.r_[1:m, 2 * m - 1 : m - 1 : -1]
    seats[ring] = np.roll(ring, 1)
    return take(T.reshape(2 * m, *T.shape[2:]), seats).reshape(T.shape)


@compiled_apart()
def _rotation(T: Array) -> tuple[Array, Array, Array]:
    """The cosine and sine that make each facing pair orthogonal, and a number that is positive until the last sweep."""
    a, b, g = (add(terms(v, 1)) for v in (T[0] * T[0], T[1] * T[1], T[0] * T[1]))
    root = jnp.sqrt((b - a) ** 2 + 4 * g * g)
    t = jnp.where(root > 0, 2 * g / (b - a + jnp.where(b >= a, root, -root)), 0)
    cosine = 1 / jnp.sqrt(1 + t * t)
    return cosine, t * cosine, jnp.maximum(g * g - max(LAST_SWEEP, epsilon(T.dtype)) * a * b, 0)


def singular(B: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values, by Hestenes' rotations of disjoint pairs of columns."""
    n, m = len(B), (len(B) + 1) // 2

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        T, skew_so_far = state
        T = _next_round(T)
        cosine, sine, skew = _rotation(T)
        sine = sine[None] * constant(np.array([-1, 1]), T[:, :, 0])
        return cosine[None, :, None] * T + sine[:, :, None] * T[::-1], skew_so_far + skew

    def sweep(state: Sweeps) -> Sweeps:
        count, T, active = state
        rotated, skew = loop(0, 2 * m - 1, rotate, (T, jnp.zeros_like(T[0, :, 0])))
        # A finished problem is left alone, so that its neighbours cannot change its rounding.
        return Sweeps(count + 1, jnp.where(active, rotated, T), active & (add(terms(skew, 0)) > 0))

    T = padded(transposed(B), [2 * m]).reshape(2, m, *B.shape[1:])
    start = Sweeps(jnp.zeros((), np.uint32), T, jnp.ones(B.shape[2:], bool))
    T = lax.while_loop(lambda state: (state.done < MOST_SWEEPS) & jnp.any(state.active), sweep, start).columns
    T = T.reshape(2 * m, *B.shape[1:])[:n]
    values = jnp.sqrt(add(terms(T * T, 1)))
    return transposed(T) / values[None], values
