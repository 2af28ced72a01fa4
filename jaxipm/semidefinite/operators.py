"""Linear operators on symmetric matrices, for `solve_sdlcp`. They are pytrees, so they can cross `jit` and `vmap`."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.kernels.parameters import Numbers
from jaxipm.linalg.matrix import dot
from jaxipm.problem.arrays import AnyArray, as_real, common_dtype

__all__ = ["lyapunov", "stein"]

# A matrix, or a function that gives it in the precision of X.
Coefficient: TypeAlias = AnyArray | Callable[[Array], Array]


def lyapunov(A: Numbers) -> Callable[[Array], Array]:
    """The operator `X -> A X + X A'`. It is monotone exactly when `A + A'` is positive semidefinite.

    >>> print(lyapunov([[1, 1], [-1, 2]])(jnp.eye(2)))
    [[2. 0.]
     [0. 4.]]
    """
    return jax.tree_util.Partial(_lyapunov, _square(A))


def stein(A: Numbers) -> Callable[[Array], Array]:
    """The operator `X -> X - A X A'`. It is monotone when the spectral norm of A is at most 1.

    >>> print(stein([[0, 0.5], [0, 0]])(jnp.eye(2)))
    [[0.75 0.  ]
     [0.   1.  ]]
    """
    return jax.tree_util.Partial(_stein, _square(A))


def _square(A: Numbers) -> Coefficient:
    array = as_real(A, "A", common_dtype([A]))
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"A must be a square matrix, but has shape {array.shape}; for a batch, use jax.vmap")
    if isinstance(A, list | tuple) or not jnp.issubdtype(getattr(A, "dtype", int), jnp.floating):
        return jax.tree_util.Partial(_untyped, array)  # Lists and integers follow the precision of X.
    return array


def _untyped(A: AnyArray, X: Array) -> Array:
    return jnp.asarray(A, jnp.result_type(X, float))


def _matrix_for(A: Coefficient, X: Array) -> Array:
    A = A(X) if callable(A) else jnp.asarray(A)
    if jnp.shape(X)[-2:] != A.shape:
        raise ValueError(f"A has shape {A.shape}, but is applied to a matrix of shape {jnp.shape(X)}")
    # An invalid A passes back zeros, where the product rule would give 0 * NaN.
    return jnp.where(jnp.isfinite(A).all(), A, lax.stop_gradient(A))


@jax.jit
def _lyapunov(A: Coefficient, X: Array) -> Array:
    A = _matrix_for(A, X)
    return dot(A, X) + dot(X, A.T)


@jax.jit
def _stein(A: Coefficient, X: Array) -> Array:
    A = _matrix_for(A, X)
    return X - dot(dot(A, X), A.T)
