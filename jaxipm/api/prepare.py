"""Check a call, and split it into what is fixed while tracing and what is data."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxipm.api import structure
from jaxipm.backend.host import owned
from jaxipm.backend.tracing import is_traced
from jaxipm.driver import options
from jaxipm.driver.stages import Inputs, Setup
from jaxipm.methods.base import Method, Shape
from jaxipm.methods.default.predictor_corrector import CAREFUL
from jaxipm.methods.default.vertex import STAGE as VERTEX_STAGE
from jaxipm.problem.arrays import common_batch
from jaxipm.problem.form import Data, Point, Quadratic
from jaxipm.problem.lp import LP
from jaxipm.problem.program import batch_shape
from jaxipm.problem.qp import QP
from jaxipm.problem.result import Result
from jaxipm.problem.status import CENTRE

_CORE_AXES: Any = Data._make((1, 2, 1, 2, 1, 1, 1, 2, Quadratic._make((2, 1, 2))))


class Call(NamedTuple):
    """The static part of a call."""

    setup: Setup
    batch: tuple[int, ...]
    maximize: bool
    straight_through: bool
    may_be_exact: bool  # Whether smoothing can be zero for some problem.


def prepare(
    lp: LP | QP,
    method: Method | str | None = None,
    *,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    smoothing: ArrayLike = 0.0,
    straight_through: bool = False,
    vertex: bool = False,
    start: Result | None = None,
    history: bool = False,
) -> tuple[Call, Inputs]:
    """The arguments of `solve`, with every array in the solve's precision and given all of the batch's axes."""
    if not isinstance(lp, LP | QP):
        raise TypeError(f"lp must be a jaxipm.LP or QP, got {type(lp).__name__}; linprog takes the arrays themselves")
    lp = type(lp)(**lp._arguments)  # JAX rebuilds them unchecked.
    dtype = jax.dtypes.canonicalize_dtype(lp.c.dtype)
    nonnegative = isinstance(lp.bounds.lb, float)
    m_ub, m_eq = (0 if b is None else b.shape[-1] for b in (lp.b_ub, lp.b_eq))
    matrices = lp._matrices
    A_ub, b_ub = (matrices["A_ub"], lp.b_ub) if m_ub else (None, None)
    A_eq, b_eq = (matrices["A_eq"], lp.b_eq) if m_eq else (None, None)
    shape = Shape(m_ub, m_eq, lp.c.shape[-1], (lp.bounds.lb is not None) + (lp.bounds.ub is not None), dtype)

    method = options.method_of(method).prepared(dtype)
    if isinstance(lp, QP):
        _check_quadratic(method, options.flag(vertex, "vertex"))
    limit = options.iteration_limit(max_iter, method.default_max_iter(shape))
    weights = options.number(smoothing, "smoothing", zero_allowed=True)
    traced = is_traced(weights)
    may_be_exact = traced or not np.all(np.asarray(weights) > 0)
    smooths = isinstance(weights, jax.Array) or weights.ndim > 0 or bool(weights)
    stages = method.stages()
    if smooths and not method.centres:
        stages += (CAREFUL._replace(goals=(CENTRE,)),)
    straight_through = options.flag(straight_through, "straight_through") and smooths
    if options.flag(vertex, "vertex"):
        if not straight_through and (traced or np.any(np.asarray(weights))):
            raise ValueError(
                "vertex=True with smoothing needs straight_through=True, since the smoothed point is no vertex; "
                "the result then has the vertex's values and the smoothed point's derivatives"
            )
        stages += (VERTEX_STAGE,)
    point = None if start is None else _warm_start(start, shape, lp.maximize)
    start_batch = () if point is None else point.x.shape[:-1]
    batch = common_batch({"the problem": batch_shape(lp), "smoothing": weights.shape, "start": start_batch})
    data = Data(lp.c, A_ub, b_ub, A_eq, b_eq, None if nonnegative else lp.bounds.lb, lp.bounds.ub)
    data, shape = structure.choose(data, matrices.get("P"), shape, math.prod(batch) if stages[0].tiled else 0)
    setup = Setup(shape, nonnegative, stages, limit if options.flag(history, "history") else None)

    def fit(value: Any, core: int, dtype: Any = dtype) -> Any:
        if not isinstance(value, jax.Array):
            with np.errstate(over="ignore"):
                value = np.asarray(value, dtype)
        value = value if value.dtype == dtype and not getattr(value, "weak_type", False) else value.astype(dtype)
        missing = len(batch) + core - value.ndim
        return value.reshape((1,) * missing + value.shape) if missing else value

    core_axes = _CORE_AXES._replace(P=None) if data.P is None else _CORE_AXES
    inputs = Inputs(
        data=jax.tree.map(lambda core, a: jax.tree.map(lambda leaf: fit(leaf, core), a), core_axes, data),
        offset=fit(lp.offset, 0),
        method=jax.tree.map(lambda leaf: fit(leaf, np.ndim(leaf), _own_dtype(leaf, dtype)), method),
        tol=fit(options.tolerance(tol, dtype), 0),
        max_iter=fit(limit, 0, np.int32),
        smoothing=fit(weights, 0) if smooths else None,
        start=jax.tree.map(lambda v: fit(v, 1), point),
    )
    return Call(setup, batch, lp.maximize, straight_through, may_be_exact), inputs


def _check_quadratic(method: Method, vertex: bool) -> None:
    if not method.takes_quadratics:
        raise ValueError(f"{type(method).__name__} solves LPs only: leave out method= for a quadratic objective")
    if vertex:
        raise ValueError("vertex=True is for LPs only: the solution of a QP need not be a vertex")


def _own_dtype(leaf: Any, dtype: np.dtype) -> np.dtype:
    """A method's parameter takes the solve's precision only if it is a Python number."""
    return leaf.dtype if isinstance(leaf, jax.Array) else dtype


def _warm_start(start: Any, shape: Shape, maximize: bool) -> Point:
    """The point of an earlier result, with the signs of a minimisation."""
    try:
        fields = [start.x, *(kind.marginals for kind in (start.ineqlin, start.eqlin, start.lower, start.upper))]
        x, y_ub, y_eq, lower, upper = map(jnp.asarray, owned(fields))
    except (AttributeError, TypeError, ValueError):
        raise TypeError(f"start must be the Result of an earlier solve, got {type(start).__name__}") from None
    found, wanted = x.shape[-1:] + y_ub.shape[-1:] + y_eq.shape[-1:], (shape.n, shape.m_ub, shape.m_eq)
    if found != wanted:
        raise ValueError(f"start has {found} variables, inequalities and equalities, but the problem has {wanted}")
    y = jnp.concatenate([y_ub, y_eq], axis=-1) if shape.m_ub + shape.m_eq else jnp.zeros_like(x[..., :1])
    return Point(x, *((-v if maximize else v) for v in (y, lower, upper)))
