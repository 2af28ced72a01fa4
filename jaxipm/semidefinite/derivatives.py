"""Derivatives of a solution, by the implicit function theorem.

With A o B = (AB + BA)/2, a solution satisfies X o Y = mu I and Y = L(X) + Q. Differentiating gives

    dX o Y + X o L(dX) = dmu I - X o E,    dY = L(dX) + E,    where E = dL(X) + dQ.

No eigenvector appears, so repeated eigenvalues need no care. The system is regular at every central point, and at a
solution that is unique, strictly complementary and nondegenerate.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.backend.batch import Plan, over_batch
from jaxipm.linalg.matrix import dot
from jaxipm.semidefinite import dense
from jaxipm.semidefinite.stages import cost
from jaxipm.semidefinite.symmetric import identity, smat, svec

Matrices: TypeAlias = tuple[Array, Array]


def _svec(A: Array) -> Array:
    return jnp.moveaxis(svec(jnp.moveaxis(A, (-2, -1), (0, 1))), 0, -1)


def _smat(v: Array) -> Array:
    return jnp.moveaxis(smat(jnp.moveaxis(v, -1, 0)), (0, 1), (-2, -1))


def _apply(M: Array, x: Array) -> Array:
    return _smat(jnp.einsum("...ij,...j->...i", M, x, precision=lax.Precision.HIGHEST))


def _factor(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    M, X, Y = inputs
    factors, order = dense.lu(svec(dense.times_columns(Y, identity(M)) + dense.times_columns(X, M)))
    # A zero pivot belongs to a direction in which the solution is not determined. It gets a finite derivative.
    return factors + jnp.diag(jnp.diagonal(factors) == 0), order


@jax.custom_jvp
def attach(M: Array, Q: Array, mu: Array, X: Array, Y: Array, solved: Array) -> tuple[Array, Array]:
    """X and Y as functions of M, Q and mu. All have the same number of batch axes, of size 1 where they are shared."""
    return X, Y


@attach.defjvp
def _attach_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Matrices, Matrices]:
    M, *_, solved = primals
    dM, dQ, dmu, *_ = tangents
    X, Y = solution = attach(*primals)
    axes, n = solved.ndim, dQ.shape[-1]
    eye = lax.expand_dims(jnp.eye(n, dtype=M.dtype), range(axes))

    def if_solved(A: Array, otherwise: Array | int = 0) -> Array:
        return jnp.where(solved[..., None, None], A, otherwise)

    # For an unsolved problem the system is the identity, and zeros go in and come out.
    M = jnp.where(jnp.isfinite(M), M, 0)
    X, Y = if_solved(X), if_solved(Y, eye)
    size = cost(n)
    factors = over_batch(Plan(_factor, size._replace(kept=size.order**2)), lax.stop_gradient((M, X, Y)), axes)

    def solve(transpose: bool, _: object, r: Array) -> Array:
        return over_batch(Plan(lambda given: dense.lu_solve(*given, transpose=transpose), size), (*factors, r), axes)

    E = if_solved(_apply(dM, _svec(X)) + dQ)
    dx = lax.custom_linear_solve(
        lambda dx: _svec(dot(_smat(dx), Y) + dot(X, _apply(M, dx))),
        _svec(if_solved(dmu[..., None, None] * eye) - dot(X, E)),
        functools.partial(solve, False),
        functools.partial(solve, True),
    )
    return solution, (if_solved(_smat(dx)), if_solved(_apply(M, dx) + E))
