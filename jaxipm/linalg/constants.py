"""Numerical constants of the linear algebra."""

from typing import Any

import jax.numpy as jnp

from jaxipm.linalg.system import Accuracy


def epsilon(dtype: Any) -> float:
    """The spacing of floats at 1."""
    return float(jnp.finfo(dtype).eps)


def diagonal_boost(dtype: Any) -> float:
    """A Gram matrix's diagonal grows by this share: about its rounding, so that no pivot is mere noise."""
    return 4 * epsilon(dtype)


def library_boost(dtype: Any) -> float:
    """The same for the platform's Cholesky, where one pivot that is not positive costs a whole new factor."""
    return (30 if jnp.finfo(dtype).bits == 64 else 4) * epsilon(dtype)


def accurate_boost(dtype: Any) -> float:
    """The same for an orthogonal factor. Any less, and rounding in dependent rows grows into the solution."""
    return 1e-24 if jnp.finfo(dtype).bits == 64 else 1e-8


def doubled_boost(dtype: Any, accuracy: Accuracy) -> float:
    """The same for a factor computed in pairs of floats.

    Its solves are rounded, which leaves an error in the rows of about epsilon over this boost times their own rounding.
    Without the guard, twice as many flows with a redundant row and sizes over ten decades stay undecided.
    """
    return 1e-20 if accuracy is Accuracy.GUARDED and jnp.finfo(dtype).bits == 64 else accurate_boost(dtype)


def huge(dtype: Any) -> float:
    """Stands for infinity on a diagonal. Its product with data of any sensible size is still finite."""
    return float(jnp.finfo(dtype).max) ** 0.75
