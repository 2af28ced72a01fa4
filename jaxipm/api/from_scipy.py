"""The arguments that `linprog` takes only so that a call pasted from SciPy runs."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxipm.backend.tracing import is_traced
from jaxipm.driver.options import number
from jaxipm.problem.verify import default_tol

# HiGHS has three tolerances where we have one.
TOLERANCES = ("primal_feasibility_tolerance", "dual_feasibility_tolerance", "ipm_optimality_tolerance")
# Options that only steer how HiGHS goes about its work, and so ask nothing of an answer.
WITHOUT_EFFECT = ("disp", "presolve", "simplex_dual_edge_weight_strategy", "mip_rel_gap", "mip_max_nodes")
KNOWN = ("maxiter", "tol", "time_limit", *TOLERANCES, *WITHOUT_EFFECT)


class Limits(NamedTuple):
    tol: ArrayLike | None
    max_iter: int | None


def check_unused(callback: object, x0: object, integrality: Any) -> None:
    """Warn of what is ignored. Integer variables are refused, since ignoring them would change the problem."""
    if integrality is not None and (is_traced(integrality) or np.any(integrality)):
        raise ValueError("integrality must be None or all zeros: jaxipm solves continuous LPs only")
    if callback is not None:
        _warn("callback is never called, because the steps are compiled; history=True records each of them")
    if x0 is not None:
        _warn("x0 is not used, because a warm start needs multipliers too; pass an earlier result as start=")


def limits(options: Mapping[str, Any], tol: ArrayLike | None, max_iter: int | None, dtype: np.dtype) -> Limits:
    """`tol` and `max_iter`, taken from SciPy's `options` where they are given there."""
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, got {options!r}")
    if unknown := {key: value for key, value in options.items() if key not in KNOWN}:
        _warn(f"Unrecognized options detected: {unknown}. They are ignored.")
    given = {key: value for key, value in options.items() if value is not None}
    if "time_limit" in given:
        _warn("options['time_limit'] is ignored, because a compiled solve has no clock; maxiter limits the work")
    for name, key, value in (("tol", "tol", tol), ("max_iter", "maxiter", max_iter)):
        if value is not None and key in given:
            raise ValueError(f"{name} is given twice: as an argument and as options[{key!r}]")
    tol = given.get("tol", tol)
    if tol is None and any(key in given for key in TOLERANCES):
        tol = _tightest(given, default_tol(jax.dtypes.canonicalize_dtype(dtype)))
    return Limits(tol, given.get("maxiter", max_iter))


def _tightest(given: Mapping[str, Any], default: float) -> float:
    """The one tolerance that meets all three. Loosening one of them must not loosen the others."""
    values = {key: number(given.get(key, default), f"options[{key!r}]") for key in TOLERANCES}
    for key, value in values.items():
        if is_traced(value) or value.ndim:
            raise TypeError(f"options[{key!r}] must be one number that is not traced; tol may be traced")
    return min(map(float, values.values()))


def _warn(message: str) -> None:
    """With SciPy's class, so that the caller's filters still apply. Importing it takes a while."""
    from scipy.optimize import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel=4)
