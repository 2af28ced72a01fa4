"""The factorisations of `tiles` for one problem, by the platform's own routines and with more care for rounding."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxipm.backend.lanes import take
from jaxipm.linalg.matrix import Solve, dot
from jaxipm.semidefinite.symmetric import congruent, coordinates, identity, smat, svec


def cholesky(A: Array) -> Array:
    """The lower Cholesky factor. Its diagonal holds NaN unless A is positive definite."""
    return lax.linalg.cholesky(A, symmetrize_input=False)


def is_definite(A: Array) -> Array:
    """Whether a symmetric matrix is positive definite."""
    return jnp.trace(cholesky(A)) > 0


def singular(B: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values."""
    finite = jnp.isfinite(B).all()  # LAPACK need not return from anything else.
    U, values, _ = lax.linalg.svd(jnp.where(finite, B, identity(B)), full_matrices=False)
    return U, jnp.where(finite, values, jnp.nan)


def lu(A: Array) -> tuple[Array, Array]:
    """The LU factors of A with partial pivoting, in one matrix, and the order of the rows."""
    factors, _, order = lax.linalg.lu(A)
    return factors, order


def lu_solve(factors: Array, order: Array, r: Array, *, transpose: bool = False) -> Array:
    """Solve with the result of `lu`, or with its transpose."""
    if transpose:
        v = solve_triangular(factors, r, trans=1)
        v = solve_triangular(factors, v, trans=1, lower=True, unit_diagonal=True)
        return jnp.zeros_like(v).at[order].set(v, unique_indices=True)
    return solve_triangular(factors, solve_triangular(factors, take(r, order), lower=True, unit_diagonal=True))


def times_columns(A: Array, M: Array) -> Array:
    """A Z for each matrix Z whose `svec` is a column of M, as an array `(n, n, columns)`."""
    return _times(A, smat(M))


def _times(A: Array, Z: Array) -> Array:
    return dot(A, Z.reshape(len(A), -1)).reshape(Z.shape)


def factor(M: Array, G: Array) -> Solve:
    """Solves `P Z P + L(Z) = B` for Z, where P = G G' and M is the matrix of L.

    Near a solution the first term has eigenvalues from mu to 1/mu, and would round L away. In the eigenvectors of P
    it is a diagonal matrix, which harms no other entry.
    """
    U, values = singular(G)
    rows, columns, _ = coordinates(len(G))
    d = (take(values, rows) * take(values, columns)) ** 2

    def rotate(_: int, M: Array) -> Array:
        return svec(_times(U.T, times_columns(U.T, M).swapaxes(0, 1))).T

    scale = lax.rsqrt(1 + d)
    factors = lu(scale[:, None] * (lax.fori_loop(0, 2, rotate, M) + jnp.diag(d)) * scale[None])
    return lambda B: congruent(smat(scale * lu_solve(*factors, scale * svec(congruent(B, U)))), U.T)
