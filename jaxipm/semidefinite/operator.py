"""A linear function as a matrix. What the function closes over is then plain data, and so are its derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.matrix import dot
from jaxipm.problem.arrays import AnyArray
from jaxipm.semidefinite.problem import Cause
from jaxipm.semidefinite.symmetric import coordinates, dimension, smat, svec

# Linearity is tested on these multiples of a full, indefinite matrix: both signs, and one beyond any likely clipping.
PROBES = (1.0, -1.0, 2.0**30)


def _probe(n: int) -> np.ndarray:
    """Irregular entries in (-3, 3), which every precision holds exactly."""
    index = np.arange(1, n + 1)
    return np.round(192 * np.sin(np.outer(index, index) + np.add.outer(index, index))) / 64


@functools.partial(jax.jit, static_argnums=(0, 1))
def _arguments(n: int, dtype: np.dtype) -> Array:
    """The symmetric matrices of zeros and ones that form a basis, followed by the probes."""
    rows, columns, _ = coordinates(n)
    eye = jnp.eye(n, dtype=dtype)
    corners = eye[rows][:, :, None] * eye[columns][:, None, :]
    probes = jnp.asarray([scale * _probe(n) for scale in PROBES], dtype)
    return jnp.concatenate([jnp.maximum(corners, corners.swapaxes(1, 2)), probes])


def sample(L: Callable[[Array], Array], n: int, dtype: np.dtype) -> Array:
    """The values of L on a basis and on the probes, `(n(n + 1)/2 + 3, n, n)`."""
    if not callable(L):
        raise TypeError(f"L must be a function of a symmetric matrix, such as jaxipm.operators.lyapunov(A), got {L!r}")

    def checked(X: Array) -> Array:
        try:
            image = L(X)
        except (TypeError, ValueError) as error:
            kind = ValueError if isinstance(error, ValueError) else TypeError
            raise kind(f"L must be a JAX function of a matrix shaped like Q, {X.shape}, but: {error}") from error
        if not isinstance(image, jax.Array | np.ndarray) or jnp.issubdtype(image.dtype, jnp.complexfloating):
            raise TypeError(f"L must return a real array, got {getattr(image, 'dtype', type(image).__name__)}")
        if image.shape != X.shape:
            raise ValueError(f"L must return a matrix shaped like Q, {X.shape}, got {image.shape}; batch L by jax.vmap")
        return jnp.asarray(image)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(checked)(_arguments(n, dtype))


def lopsided(A: AnyArray, size: Array | None = None) -> Array:
    """Whether a matrix differs from its transpose in the first half of the digits of `size`, or of its own entries."""
    A = jnp.asarray(A)
    size = abs(A).max((-2, -1)) if size is None else size
    return abs(A - A.swapaxes(-2, -1)).max((-2, -1)) > epsilon(A.dtype) ** 0.5 * size


def as_matrix(images: Array) -> tuple[Array, Array, dict[Cause, Array]]:
    """From the result of `sample`: M with `svec(L(X)) == M @ svec(X)`, its largest entry, and the faults of L."""
    n, dtype = images.shape[-1], images.dtype
    N, weights = dimension(n), jnp.asarray(coordinates(n)[2], dtype)
    # This is `svec` of each image, by slices: under vmap they are several times faster than its gather.
    doubled = jnp.concatenate([images[:N, i, i:] + images[:N, i:, i] for i in range(n)], axis=1)
    M = doubled.T * (weights[:, None] / 2) * (1 / weights[None])

    fixed, found = lax.stop_gradient((M, images[N:] / jnp.asarray(PROBES, dtype)[:, None, None]))
    expected, largest = smat(dot(fixed, svec(jnp.asarray(_probe(n), dtype)))), abs(fixed).max()
    misfit = abs((found + found.swapaxes(1, 2)) / 2 - expected[None]).max()
    faults = {
        Cause.L_NOT_FINITE: ~jnp.isfinite(expected).all(),
        Cause.L_NOT_SYMMETRIC: lopsided(found[0], n * largest),
        Cause.L_NOT_LINEAR: ~(misfit <= epsilon(dtype) ** 0.5 * n * largest),
    }
    return M, largest, faults
