"""Arithmetic on the small matrices of one problem `(n, n)` or of a tile `(n, n, lanes)`; see `backend.lanes`."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.fusion import compiled_apart
from jaxipm.backend.lanes import CHUNK, add, block, constant, loop, take, terms, total
from jaxipm.linalg.matrix import dot

# `lowest` raises a matrix to the power 2**SQUARINGS, which leaves an error of about a thousandth of its norm.
SQUARINGS = 12


def dimension(n: int) -> int:
    """How many entries determine a symmetric matrix of order n."""
    return n * (n + 1) // 2


def coordinates(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the column and the weight of each entry of `svec`."""
    rows, columns = np.triu_indices(n)
    return rows, columns, np.where(rows == columns, 1, math.sqrt(2))


def identity(like: Array) -> Array:
    """The identity matrix, ready to broadcast against `like`."""
    return constant(np.eye(len(like)), like, 2)


def svec(A: Array) -> Array:
    """The coordinates of A's symmetric part in an orthonormal basis: `svec(A) @ svec(B) == trace(A @ B)`.

    >>> print(svec(jnp.array([[1.0, 2.0], [2.0, 3.0]])).round(3))
    [1.    2.828 3.   ]
    """
    n = len(A)
    rows, columns, weights = coordinates(n)
    return take(symmetric(A).reshape(n * n, *A.shape[2:]), rows * n + columns) * constant(weights, A, 2)


def smat(v: Array) -> Array:
    """The symmetric matrix whose `svec` is v."""
    n = math.isqrt(2 * len(v))
    rows, columns, weights = coordinates(n)
    position = np.zeros((n, n), int)
    position[rows, columns] = position[columns, rows] = np.arange(len(v))
    return take(v * constant(1 / weights, v), position.ravel()).reshape(n, n, *v.shape[1:])


def transposed(A: Array) -> Array:
    return A.swapaxes(0, 1)


def symmetric(A: Array) -> Array:
    return (A + transposed(A)) / 2


def diagonal(A: Array) -> Array:
    return take(A.reshape(len(A) ** 2, *A.shape[2:]), np.arange(len(A)) * (len(A) + 1))


def divisor(size: int, limit: int) -> int:
    """The largest divisor of `size` up to a limit."""
    return max(each for each in range(1, limit + 1) if size % each == 0)


@functools.partial(jax.jit, inline=True)
def small_product(A: Array, B: Array) -> Array:
    """The product of two tiles, as one elementwise expression."""
    return add(terms(A[:, :, None] * B[None], 1))


@compiled_apart()
def _tile_product(A: Array, B: Array) -> Array:
    chunk = divisor(len(B), CHUNK)

    def part(k: Array | int) -> Array:
        return small_product(block(A, [0, k], [len(A), chunk]), block(B, [k], [chunk]))

    if chunk == len(B):
        return part(0)
    return loop(0, len(B) // chunk, lambda k, so_far: so_far + part(k), jnp.zeros((len(A), *B.shape[1:]), B.dtype))


def product(A: Array, B: Array) -> Array:
    """The matrix product."""
    return dot(A, B) if A.ndim == 2 else _tile_product(A, B)


def congruent(A: Array, R: Array) -> Array:
    """R' A R."""
    return product(transposed(R), product(A, R))


def entry_sum(A: Array) -> Array:
    """The sum of a matrix's entries. That of `A * B` is trace(A' B)."""
    return total(A.reshape(len(A) ** 2, *A.shape[2:]))


def norm(A: Array) -> Array:
    """The Frobenius norm."""
    return jnp.sqrt(entry_sum(A * A))


def on_both(function: Callable[[Array], Array], A: Array, B: Array) -> tuple[Array, Array]:
    """`function` of two matrices. Two tiles are joined into one, so that it is compiled once."""
    if A.ndim == 2:
        return function(A), function(B)
    joined, width = function(lax.concatenate([A, B], 2)), A.shape[2]
    return joined[..., :width], joined[..., width:]


@functools.partial(jax.jit, inline=True)
def lowest(S: Array) -> Array:
    """A close lower bound on the lowest eigenvalue of a symmetric matrix, from products alone.

    With c = ||S||, the p-th power of 2c I - S, scaled to trace 1, weights the eigenvalues of S towards the lowest.
    By Gibbs' inequality their weighted mean exceeds it by at most 3c log(n) / p.

    >>> print(lowest(jnp.array([[0.0, 1.0], [1.0, 0.0]])).round(2))
    -1.0
    """

    def unit_trace(B: Array) -> Array:
        return B * (1 / total(diagonal(B)))

    c = norm(S)
    shifted = 2 * identity(S) - S / jnp.where(c > 0, c, 1)
    weights = loop(0, SQUARINGS, lambda _, B: unit_trace(product(B, B)), shifted)
    return entry_sum(weights * S) - c * (3 * math.log(len(S)) / 2**SQUARINGS)
