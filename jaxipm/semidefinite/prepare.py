"""Check the shapes, types and options of a call, and bring its arrays to one precision and one number of axes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.api import options
from jaxipm.methods.default.predictor_corrector import PredictorCorrector
from jaxipm.problem.arrays import as_real, common_dtype
from jaxipm.problem.limits import MAX_MATRIX_ENTRIES
from jaxipm.semidefinite import operator
from jaxipm.semidefinite.damped import DampedNesterovTodd
from jaxipm.semidefinite.stages import RUN_STEPS, STARTS

# A step factors a dense matrix of order n(n + 1)/2, so time grows as n^6 and memory as n^4: here, 84 MB a matrix.
MAX_ORDER = 80


class Arguments(NamedTuple):
    """The values of a call. Only Q, the start and mu can have batch axes."""

    images: Array  # From `operator.sample`.
    Q: Any
    start: tuple[Any, Any] | None
    mu: Any
    tol: Any
    max_iter: Any
    method: DampedNesterovTodd | None


def _method(method: Any) -> DampedNesterovTodd | None:
    if method is None or isinstance(method, PredictorCorrector):
        return None
    if isinstance(method, DampedNesterovTodd):
        return method
    kind = ValueError if isinstance(method, str) else TypeError
    raise kind(f"method must be None or a jaxipm.DampedNesterovTodd(), got {method!r}")


def _default_max_iter(method: DampedNesterovTodd | None, n: int) -> int:
    """More than all runs of the default method can take, or room for the damped steps up to theta = 0.9."""
    return RUN_STEPS * (len(STARTS) + 2) if method is None else 1000 + 200 * n


def _order(shape: tuple[int, ...]) -> int:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(f"Q must have shape (..., n, n) with n >= 1, but has shape {shape}")
    if shape[-1] > MAX_ORDER:
        raise ValueError(
            f"Q is too large: its order {shape[-1]:,} is past the limit of {MAX_ORDER}. Each step factors a dense "
            "matrix of order n(n + 1)/2; use a first-order or sparse solver, such as SCS, for this problem."
        )
    return shape[-1]


def _start(start: Any, n: int, dtype: np.dtype) -> tuple[Any, Any] | None:
    if start is None:
        return None
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError(f"start must be a pair (X0, Y0) of matrices, got {type(start).__name__}")
    X, Y = (as_real(each, "start", dtype) for each in start)
    if X.shape[-2:] != (n, n) or Y.shape[-2:] != (n, n):
        raise ValueError(f"start must hold two matrices of shape (..., {n}, {n}), got {X.shape} and {Y.shape}")
    return X, Y


def prepare(
    L: Any, Q: Any, method: Any, start: Any, tol: Any, max_iter: Any, smoothing: Any, history: Any
) -> tuple[int | None, Arguments]:
    """The number of steps to record, if any, and the values."""
    method, own = _method(method), jax.dtypes.canonicalize_dtype(common_dtype([Q]))
    if hasattr(Q, "shape"):
        _order(tuple(Q.shape))  # Before a conversion can copy it.
    n = _order(as_real(Q, "Q", own).shape)
    max_iter = options.iteration_limit(max_iter, _default_max_iter(method, n))
    rows = max_iter if options.flag(history, "history") else None
    if rows is not None and rows * n * n > MAX_MATRIX_ENTRIES:
        raise ValueError(f"history is too large: {rows:,} steps of order {n}. Give a smaller max_iter")

    images = operator.sample(L, n, own)
    dtype = np.promote_types(own, images.dtype) if jnp.issubdtype(images.dtype, jnp.floating) else own
    Q, start = as_real(Q, "Q", dtype), _start(start, n, dtype)
    mu = as_real(options.number(smoothing, "smoothing", zero_allowed=True), "smoothing", dtype)
    batch = Q.shape[:-2]
    for name, shape in [("smoothing", mu.shape), *(("start", each.shape[:-2]) for each in start or ())]:
        try:
            batch = np.broadcast_shapes(batch, shape)
        except ValueError:
            raise ValueError(f"{name} has the batch axes {shape}, which do not broadcast with {batch}") from None
    tol, method = jax.tree.map(lambda value: as_real(value, "tol", dtype), (options.tolerance(tol, dtype), method))
    return rows, Arguments(images, Q, start, mu, tol, np.int32(max_iter), method)
