"""`follow_path`: a method in its paper's setting, which is standard form, no scaling and an absolute stopping rule."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.batch import Plan, over_batch, with_axes
from jaxipm.backend.host import owned
from jaxipm.driver import options
from jaxipm.driver.loop import empty_history, iterate
from jaxipm.driver.stages import cost
from jaxipm.kernels.parameters import Number, Numbers, positive
from jaxipm.methods.base import History, Hooks, Shape
from jaxipm.methods.papers.any_lp import PaperMethod
from jaxipm.methods.papers.feasibility import Infeasible
from jaxipm.methods.papers.following import State, known
from jaxipm.methods.papers.standard import Iterate, StandardForm, norm
from jaxipm.problem.arrays import AnyArray, as_real, common_batch, common_dtype
from jaxipm.problem.pytrees import tuple_with
from jaxipm.problem.status import RUNNING, Status

# `test_default_xi_and_limit` would show a change in the first two.
# Without xi, the start is this many times the largest entry of b and c, or of 1. The steps grow only with its log.
XI_MARGIN = 100.0
# The default `max_iter` allows for a first gap of up to e to this power, which is 2e17.
LOG_FIRST_GAP = 40
EPS = 1e-6


class _Fields(NamedTuple):
    x: Array
    y: Array
    s: Array
    mu: Array
    status: Array
    nit: Array
    outer: Array
    history: History | None


@tuple_with("xi_too_small")
class Path(_Fields):
    """Where a run ended. `nit` counts Newton steps of all kinds, and `outer` the updates of mu.

    `xi_too_small` is whether an infeasible method has seen that no optimum has `x + s <= xi`. The others give None. It
    is an attribute only, since programs unpack the eight fields.
    """

    xi_too_small: Array | None = None


class _Watched(NamedTuple):
    """A method's state, and whether some state so far has refuted its xi."""

    inner: State
    refuted: Array
    status: Array

    @property
    def mu(self) -> Array:
        return self.inner.mu


class _Inputs(NamedTuple):
    arrays: dict[str, Array]
    method: PaperMethod
    eps: Array
    max_iter: Array


def follow_path(
    method: PaperMethod,
    A: Numbers,
    b: Numbers,
    c: Numbers,
    *,
    start: Sequence[Numbers] | None = None,
    eps: Number = EPS,
    max_iter: int | None = None,
    history: bool = False,
) -> Path:
    """Minimise `c @ x` subject to `A @ x == b` and `x >= 0` in the papers' setting: unscaled, to an absolute eps.

    `KernelMethod` takes its paper's step only with `step="theory"`; its default is our line search.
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
        For the infeasible methods, `xi_too_small` is true if the run has shown the latter, whatever its status.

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
    arrays = {name: owned(as_real(value, name, dtype)) for name, value in given.items()}
    cores, axes = _shapes(arrays)
    eps = positive(eps, "eps")
    m, n = arrays["A"].shape[-2:]
    e_folds = LOG_FIRST_GAP - math.log(min(known(eps, EPS), 1))
    limit = options.iteration_limit(max_iter, math.ceil(e_folds * method.pace(n)))

    def shared(leaf: Number) -> Array:
        return with_axes(leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype), np.ndim(leaf), axes)

    data = {name: with_axes(array, cores[name], axes) for name, array in arrays.items()}
    method, eps = jax.tree.map(shared, (method.prepared(dtype), eps))
    inputs = _Inputs(data, method, eps, with_axes(np.int32(limit), 0, axes))
    rows = limit if options.flag(history, "history") else None
    return _run(Shape(m_ub=0, m_eq=m, n=n, bound_sides=1, dtype=dtype), axes, rows, inputs)


def _start(method: PaperMethod, start: Sequence[Numbers] | None) -> dict[str, Numbers]:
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


def _shapes(arrays: dict[str, AnyArray]) -> tuple[dict[str, int], int]:
    """The number of each array's own axes, and of the batch's."""
    if arrays["A"].ndim < 2 or 0 in arrays["A"].shape[-2:]:
        raise ValueError(f"A must be a matrix with at least one row and column, but has shape {arrays['A'].shape}")
    m, n = arrays["A"].shape[-2:]
    cores = {"A": (m, n), "b": (m,), "c": (n,), "start x": (n,), "start y": (m,), "start s": (n,), "start mu": ()}
    batches = {}
    for name, array in arrays.items():
        own = array.ndim - len(cores[name])
        if own < 0 or array.shape[own:] != cores[name]:
            raise ValueError(f"{name} has shape {array.shape}, but for an A of {m} by {n} it must end in {cores[name]}")
        batches[name] = array.shape[:own]
    return {name: len(core) for name, core in cores.items()}, len(common_batch(batches))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _batch(shape: Shape, axes: int, rows: int | None, inputs: _Inputs) -> Path:
    return over_batch(Plan(functools.partial(_follow, rows), cost(shape, rows)), inputs, axes)


@_batch.defjvp
def _refuse(*_: object) -> NoReturn:
    raise TypeError("follow_path cannot be differentiated: use linprog with the same method, or jax.lax.stop_gradient")


_run = jax.jit(_batch, static_argnums=(0, 1, 2))


def _follow(rows: int | None, inputs: _Inputs) -> Path:
    method, arrays = inputs.method, inputs.arrays
    A, b, c = (arrays[name] for name in "Abc")
    form = StandardForm(A, b, c)
    mu: Array | None
    if isinstance(method, Infeasible):
        size = jnp.maximum(jnp.max(abs(b)), jnp.max(abs(c), initial=1))
        xi = jnp.asarray(XI_MARGIN * size if method.xi is None else method.xi, c.dtype)
        at, mu = Iterate(jnp.full_like(c, xi), jnp.zeros_like(b), jnp.full_like(c, xi)), xi**2
    else:
        at, mu = Iterate(*(arrays[f"start {name}"] for name in "xys")), arrays.get("start mu")
    walk = method.walk(form, at, mu, inputs.eps.astype(c.dtype))

    def feasible(at: Iterate) -> Array | bool:
        return form.feasible(at) if method.feasible else True

    def step(state: _Watched) -> _Watched:
        inner = walk.step(state.inner)
        refuted = method.refutes(form, inner, xi) if isinstance(method, Infeasible) else False
        return _Watched(inner, state.refuted | refuted, inner.status)

    def record(state: _Watched) -> History:
        at, row = state.inner.at, state.inner.row
        rb, rc = form.residuals(at)
        return History(at.x, row.mu, form.gap(at), norm(rb), norm(rc), row.step, row.proximity)

    def finish(state: _Watched) -> Array:
        # A feasible method's stopping rule takes the residuals on trust.
        drifted = (state.status == Status.OPTIMAL.value) & jnp.logical_not(feasible(state.inner.at))
        status = jnp.where(drifted, int(Status.NUMERICAL_ERROR), state.status)
        return jnp.where(status == RUNNING, int(Status.ITERATION_LIMIT), status)

    valid = jnp.isfinite(A).all() & jnp.isfinite(b).all() & jnp.isfinite(c).all() & (inputs.eps > 0) & feasible(at)
    first = _Watched(walk.state, jnp.zeros((), bool), jnp.where(valid, walk.state.status, int(Status.INVALID_INPUT)))
    history = None if rows is None else empty_history(record(first), rows)
    run = iterate(Hooks(first, step, record, finish), inputs.max_iter, history)
    last = run.state.inner
    x, y, s, mu = (jnp.where(first.status == Status.INVALID_INPUT.value, jnp.nan, v) for v in (*last.at, last.mu))
    path = Path(x, y, s, mu, finish(run.state), run.nit, last.outer, run.history)
    path.xi_too_small = None if method.feasible else run.state.refuted
    return path
