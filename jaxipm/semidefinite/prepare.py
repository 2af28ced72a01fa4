"""Check the shapes, types and options of a call, and bring its arrays to one precision and one number of axes."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxipm.backend.host import owned
from jaxipm.driver import options
from jaxipm.kernels.parameters import Numbers
from jaxipm.methods.default.predictor_corrector import PredictorCorrector
from jaxipm.problem.arrays import AnyArray, as_real, common_batch, common_dtype
from jaxipm.problem.limits import MAX_MATRIX_ENTRIES
from jaxipm.semidefinite import operator
from jaxipm.semidefinite.damped import DampedNesterovTodd
from jaxipm.semidefinite.stages import ATTEMPTS, RUN_STEPS

# A step factors a dense matrix of order n(n + 1)/2, so time grows as n^6 and memory as n^4: here, 84 MB a matrix.
MAX_ORDER = 80

SDLCPMethod: TypeAlias = DampedNesterovTodd | PredictorCorrector


class Arguments(NamedTuple):
    """The values of a call. Only Q, the start and mu can have batch axes."""

    images: Array  # From `operator.sample`.
    Q: AnyArray
    start: tuple[AnyArray, AnyArray] | None
    mu: AnyArray
    tol: AnyArray
    max_iter: np.int32
    method: DampedNesterovTodd | None


def _method(method: SDLCPMethod | None) -> DampedNesterovTodd | None:
    if method is None or isinstance(method, PredictorCorrector):
        return None
    if isinstance(method, DampedNesterovTodd):
        return method
    kind = ValueError if isinstance(method, str) else TypeError
    raise kind(f"method must be None or a jaxipm.DampedNesterovTodd(), got {method!r}")


def _default_max_iter(method: DampedNesterovTodd | None, n: int) -> int:
    """More than all runs of the default method can take, or room for the damped steps up to theta = 0.9."""
    return RUN_STEPS * (ATTEMPTS + 2) if method is None else 1000 + 200 * n


def _order(shape: tuple[int, ...]) -> int:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(f"Q must have shape (..., n, n) with n >= 1, but has shape {shape}")
    if shape[-1] > MAX_ORDER:
        raise ValueError(
            f"Q is too large: its order {shape[-1]:,} is past the limit of {MAX_ORDER}. Each step factors a dense "
            "matrix of order n(n + 1)/2; use a first-order or sparse solver, such as SCS, for this problem."
        )
    return shape[-1]


def _start(start: tuple[Numbers, Numbers] | None, n: int, dtype: np.dtype) -> tuple[AnyArray, AnyArray] | None:
    if start is None:
        return None
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError(f"start must be a pair (X0, Y0) of matrices, got {type(start).__name__}")
    X, Y = (as_real(each, "start", dtype) for each in start)
    if X.shape[-2:] != (n, n) or Y.shape[-2:] != (n, n):
        raise ValueError(f"start must hold two matrices of shape (..., {n}, {n}), got {X.shape} and {Y.shape}")
    return X, Y


def prepare(
    L: Callable[[Array], Array],
    Q: Numbers,
    method: SDLCPMethod | None,
    start: tuple[Numbers, Numbers] | None,
    tol: ArrayLike | None,
    max_iter: int | None,
    smoothing: ArrayLike,
    history: bool,
) -> tuple[int | None, Arguments]:
    """The number of steps to record, if any, and the values."""
    damped = _method(method)
    own = jax.dtypes.canonicalize_dtype(common_dtype([Q]))
    if hasattr(Q, "shape"):
        _order(tuple(Q.shape))  # Before a conversion can copy it.
    n = _order(as_real(Q, "Q", own).shape)
    max_iter = options.iteration_limit(max_iter, _default_max_iter(damped, n))
    rows = max_iter if options.flag(history, "history") else None
    if rows is not None and rows * n * n > MAX_MATRIX_ENTRIES:
        raise ValueError(f"history is too large: {rows:,} steps of order {n}. Give a smaller max_iter")

    images = jax.block_until_ready(operator.sample(owned(L), n, own))  # Until then, L may read what it closes over.
    dtype = np.promote_types(own, images.dtype) if jnp.issubdtype(images.dtype, jnp.floating) else own
    matrix = as_real(Q, "Q", dtype)
    pair = _start(start, n, dtype)
    mu = as_real(options.number(smoothing, "smoothing", zero_allowed=True), "smoothing", dtype)
    starts = {} if pair is None else {"start[0]": pair[0].shape[:-2], "start[1]": pair[1].shape[:-2]}
    common_batch({"Q": matrix.shape[:-2], "smoothing": mu.shape} | starts)
    tolerance = as_real(options.tolerance(tol, dtype), "tol", dtype)
    damped = jax.tree.map(lambda value: as_real(value, "method", dtype), damped)
    return rows, owned(Arguments(images, matrix, pair, mu, tolerance, np.int32(max_iter), damped))
