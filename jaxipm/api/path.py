"""`follow_path`: a method exactly as its paper states it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.api import options
from jaxipm.backend.batch import Plan, over_batch, with_axes
from jaxipm.driver.loop import empty_history, iterate
from jaxipm.driver.stages import cost
from jaxipm.methods.base import History, Hooks, Shape
from jaxipm.methods.papers.any_lp import PaperMethod
from jaxipm.methods.papers.following import State, known
from jaxipm.methods.papers.standard import Iterate, StandardForm, norm
from jaxipm.problem.arrays import as_real, common_dtype
from jaxipm.problem.parameters import positive
from jaxipm.problem.status import RUNNING, Status

# Without xi, the start is this many times the largest entry of b and c, or of 1. The steps grow only with its log.
XI_MARGIN = 100.0
# The default `max_iter` allows for a first gap of up to e to this power, which is 2e17.
LOG_FIRST_GAP = 40
EPS = 1e-6


class Path(NamedTuple):
    """Where a run ended. `nit` counts Newton steps of all kinds, and `outer` the updates of mu."""

    x: Array
    y: Array
    s: Array
    mu: Array
    status: Array
    nit: Array
    outer: Array
    history: History | None


class _Inputs(NamedTuple):
    arrays: dict[str, Array]
    method: Any
    eps: Array
    max_iter: Array


def follow_path(
    method: Any,
    A: Any,
    b: Any,
    c: Any,
    *,
    start: Any = None,
    eps: Any = EPS,
    max_iter: int | None = None,
    history: bool = False,
) -> Path:
    """Minimise `c @ x` subject to `A @ x == b` and `x >= 0` as the method's paper does: unscaled, to an absolute eps.

    Leading axes broadcast to a batch. It works under `jit` and `vmap`; for derivatives, use `linprog`.

    Args:
        method: `FullNewton`, `KernelMethod`, `InfeasibleFullNewton` or `OneStepInfeasible`.
        A: `(..., m, n)`, with `b (..., m)` and `c (..., n)`.
        start: For the two feasible methods, a strictly feasible `(x, y, s)` or `(x, y, s, mu)`. Without mu,
            `FullNewton` takes `x @ s / n` and `KernelMethod` 1. The other two start from their xi, by default 100
            times the largest of 1, `|b|` and `|c|`.
        eps: The accuracy in the paper's stopping rule.
        max_iter: The most Newton steps. The default suits the method.
        history: Record every Newton step.

    Returns:
        `x`, `y`, `s`, `mu`, `status`, `nit`, `outer` and `history`. The status is OPTIMAL if the stopping rule was met.
        It is INVALID_INPUT for data that is not finite, or a start that the method cannot take. NUMERICAL_ERROR means
        that the last step lost positivity or the proved proximity: theta is too large, or no optimum lies within xi.

    >>> import jaxipm
    >>> path = follow_path(jaxipm.FullNewton(), [[1, 1]], [2], [-1, 0], start=([1, 1], [-2], [1, 2]))
    >>> print(path.x.round(5), path.nit)
    [2. 0.] 18
    """
    if not isinstance(method, PaperMethod):
        names = "FullNewton, KernelMethod, InfeasibleFullNewton or OneStepInfeasible"
        raise TypeError(f"method must be a {names} object, got {method!r}")
    given = {"A": A, "b": b, "c": c} | _start(method, start)
    dtype = jax.dtypes.canonicalize_dtype(common_dtype(value for name, value in given.items() if name != "start mu"))
    arrays = {name: as_real(value, name, dtype) for name, value in given.items()}
    cores, axes = _shapes(arrays)
    eps, (m, n) = positive(eps, "eps"), arrays["A"].shape[-2:]
    e_folds = LOG_FIRST_GAP - math.log(min(known(eps, EPS), 1))
    limit = options.iteration_limit(max_iter, math.ceil(e_folds * method.pace(n)))

    def shared(leaf: Any) -> Array:
        return with_axes(leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype), np.ndim(leaf), axes)

    data = {name: with_axes(array, cores[name], axes) for name, array in arrays.items()}
    method, eps = jax.tree.map(shared, (method.prepared(dtype), eps))
    inputs = _Inputs(data, method, eps, with_axes(np.int32(limit), 0, axes))
    return _run(Shape(0, m, n, 1, dtype), axes, limit if options.flag(history, "history") else None, inputs)


def _start(method: PaperMethod, start: Any) -> dict[str, Any]:
    name = type(method).__name__
    if not method.feasible:
        if start is not None:
            raise ValueError(f"start must be None for {name}, which starts from its xi")
        return {}
    if start is None:
        raise ValueError(f"{name} needs a strictly feasible start=(x, y, s); linprog runs it without one")
    if not isinstance(start, tuple | list) or len(start) not in (3, 4):
        raise TypeError("start must be a tuple (x, y, s) or (x, y, s, mu)")
    return dict(zip(("start x", "start y", "start s", "start mu"), start, strict=False))


def _shapes(arrays: dict[str, Any]) -> tuple[dict[str, int], int]:
    """The number of each array's own axes, and of the batch's."""
    if arrays["A"].ndim < 2 or 0 in arrays["A"].shape[-2:]:
        raise ValueError(f"A must be a matrix with at least one row and column, but has shape {arrays['A'].shape}")
    m, n = arrays["A"].shape[-2:]
    cores = {"A": (m, n), "b": (m,), "c": (n,), "start x": (n,), "start y": (m,), "start s": (n,), "start mu": ()}
    batch: tuple[int, ...] = ()
    for name, array in arrays.items():
        own = array.ndim - len(cores[name])
        if own < 0 or array.shape[own:] != cores[name]:
            raise ValueError(f"{name} has shape {array.shape}, but for an A of {m} by {n} it must end in {cores[name]}")
        try:
            batch = np.broadcast_shapes(batch, array.shape[:own])
        except ValueError:
            raise ValueError(f"{name} has the batch shape {array.shape[:own]}, which does not fit {batch}") from None
    return {name: len(core) for name, core in cores.items()}, len(batch)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _batch(shape: Shape, axes: int, rows: int | None, inputs: _Inputs) -> Path:
    return over_batch(Plan(functools.partial(_follow, rows), cost(shape, rows)), inputs, axes)


@_batch.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError("follow_path cannot be differentiated: use linprog with the same method, or jax.lax.stop_gradient")


_run = jax.jit(_batch, static_argnums=(0, 1, 2))


def _follow(rows: int | None, inputs: _Inputs) -> Path:
    method, arrays = inputs.method, inputs.arrays
    A, b, c = (arrays[name] for name in "Abc")
    form = StandardForm(A, b, c)
    if method.feasible:
        at, mu = Iterate(*(arrays[f"start {name}"] for name in "xys")), arrays.get("start mu")
    else:
        size = jnp.maximum(jnp.max(abs(b)), jnp.max(abs(c), initial=1))
        xi = jnp.asarray(XI_MARGIN * size if method.xi is None else method.xi, c.dtype)
        at, mu = Iterate(jnp.full_like(c, xi), jnp.zeros_like(b), jnp.full_like(c, xi)), xi**2
    walk = method.walk(form, at, mu, inputs.eps.astype(c.dtype))

    def feasible(at: Iterate) -> Array | bool:
        return form.feasible(at) if method.feasible else True

    def record(state: State) -> History:
        (mu, step, proximity), (rb, rc) = state.row, form.residuals(state.at)
        return History(state.at.x, mu, form.gap(state.at), norm(rb), norm(rc), step, proximity)

    def finish(state: State) -> Array:
        # A feasible method's stopping rule takes the residuals on trust.
        drifted = (state.status == Status.OPTIMAL.value) & jnp.logical_not(feasible(state.at))
        status = jnp.where(drifted, int(Status.NUMERICAL_ERROR), state.status)
        return jnp.where(status == RUNNING, int(Status.ITERATION_LIMIT), status)

    valid = jnp.isfinite(A).all() & jnp.isfinite(b).all() & jnp.isfinite(c).all() & (inputs.eps > 0) & feasible(at)
    first = walk.state._replace(status=jnp.where(valid, walk.state.status, int(Status.INVALID_INPUT)))
    history = None if rows is None else empty_history(record(first), rows)
    state, nit, history = iterate(Hooks(first, walk.step, record, finish), inputs.max_iter, history)
    x, y, s, mu = (jnp.where(first.status == Status.INVALID_INPUT.value, jnp.nan, v) for v in (*state.at, state.mu))
    return Path(x, y, s, mu, finish(state), nit, state.outer, history)
