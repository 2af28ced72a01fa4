"""Checks and defaults for the options of a solve."""

import numbers
import warnings
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxipm.backend.tracing import is_traced
from jaxipm.linalg.constants import epsilon
from jaxipm.methods.base import Method
from jaxipm.methods.default.predictor_corrector import PredictorCorrector
from jaxipm.problem.arrays import AnyArray
from jaxipm.problem.messages import USE_FLOAT64
from jaxipm.problem.result import Result
from jaxipm.problem.verify import default_tol

SCIPY_METHODS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex")
# The most steps that the loop's counter, an int32, is asked to hold.
_MOST_STEPS = 2**30


class SharedOptions(TypedDict, total=False):
    """The keywords of `solve` that `solve_many` hands on as they are."""

    tol: ArrayLike | None
    max_iter: int | None
    smoothing: ArrayLike
    straight_through: bool
    vertex: bool
    history: bool


class Options(SharedOptions, total=False):
    """Those that `solve_sharded` hands on."""

    start: Result | None


class SolveOptions(Options, total=False):
    """Those that `quadprog` hands on."""

    method: Method | str | None
    progress: bool


def method_of(method: Method | str | None) -> Method:
    """The method object for `method=`."""
    if method is None or (isinstance(method, str) and method.lower() in SCIPY_METHODS):
        return PredictorCorrector()
    if isinstance(method, Method):
        return method
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"unknown method {method!r}: method must be an LP method object such as jaxipm.PredictorCorrector(), "
        f"or one of SciPy's names ({', '.join(SCIPY_METHODS)}), which select the default"
    )


def number(value: ArrayLike, name: str, *, zero_allowed: bool = False) -> Any:
    """Check a positive real option. A traced value is checked by the solve instead, as data."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not is_traced(array):
        host = np.asarray(array)
        if not np.all(np.isfinite(host) & (host >= 0 if zero_allowed else host > 0)):
            raise ValueError(f"{name} must be finite and {'not negative' if zero_allowed else 'positive'}, got {value}")
    return array


def is_out_of_reach(tol: float, dtype: np.dtype) -> bool:
    """Whether rounding alone would exceed this tolerance."""
    return tol < 4 * epsilon(dtype)


def tolerance(tol: ArrayLike | None, dtype: np.dtype, name: str = "tol") -> AnyArray | float:
    """The tolerance for this precision, with a warning if it is out of reach."""
    if tol is None:
        return default_tol(dtype)
    value = number(tol, name)
    if value.ndim:
        raise ValueError(f"{name} must be one number, but has shape {value.shape}")
    if not is_traced(value) and is_out_of_reach(float(value), dtype):
        advice = "use a larger one" if dtype == np.float64 else USE_FLOAT64
        warnings.warn(f"{name}={float(value):g} is beyond the reach of {dtype}: {advice}", RuntimeWarning, stacklevel=4)
    return value


def iteration_limit(max_iter: object, default: int) -> int:
    """`max_iter` as a Python integer that fits the loop's counter."""
    if max_iter is None:
        return min(default, _MOST_STEPS)
    if isinstance(max_iter, np.ndarray | jax.Array) and max_iter.ndim == 0 and not is_traced(max_iter):
        max_iter = max_iter.item()
    if isinstance(max_iter, bool) or not isinstance(max_iter, numbers.Real) or max_iter % 1 != 0:
        raise TypeError(f"max_iter must be an integer that is not traced, got {max_iter!r}")
    if max_iter < 0:
        raise ValueError(f"max_iter must not be negative, got {max_iter}")
    return min(int(float(max_iter)), _MOST_STEPS)


def flag(value: object, name: str) -> bool:
    """Check an option that is on or off."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)
