"""`solve_sdlcp`: check the arguments, change units, solve, and attach the derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxipm.backend.batch import with_axes
from jaxipm.kernels.parameters import Numbers
from jaxipm.problem.status import Status
from jaxipm.semidefinite import damped, operator, stages
from jaxipm.semidefinite.derivatives import attach
from jaxipm.semidefinite.prepare import Arguments, SDLCPMethod, prepare
from jaxipm.semidefinite.problem import Cause, History, Problem, first_cause, power_of_two
from jaxipm.semidefinite.result import SDLCPResult, Shortfall


class Data(NamedTuple):
    """What a solution is differentiable in, in the problem's own units."""

    M: Array
    Q: Array
    mu: Array


class Units(NamedTuple):
    """The caller's X and Y where the solver's are 1."""

    X: Array
    Y: Array


def solve_sdlcp(
    L: Callable[[Array], Array],
    Q: Numbers,
    method: SDLCPMethod | None = None,
    *,
    start: tuple[Numbers, Numbers] | None = None,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    smoothing: ArrayLike = 0.0,
    history: bool = False,
) -> SDLCPResult:
    """Find positive semidefinite X and Y with `Y = L(X) + Q` and `XY = 0`, for a monotone L.

    It works under `jit` and `vmap`. X and Y are differentiable in Q, in `smoothing` and in whatever L closes over.

    Args:
        L: A linear JAX function from symmetric matrices to symmetric matrices, with `trace(X @ L(X)) >= 0`.
        Q: A symmetric matrix `(..., n, n)` of order at most 80. Leading axes are a batch.
        method: None for an infeasible-start predictor-corrector, or a `DampedNesterovTodd`.
        start: Positive definite `(X0, Y0)`. `DampedNesterovTodd` also needs them feasible and centred.
        tol: The relative tolerance on the residual and the gap: by default 1e-8 in float64 and 1e-5 in float32.
            With `DampedNesterovTodd` and a start, it is the paper's absolute eps.
        max_iter: The most Newton steps for one problem. The default suits the method.
        smoothing: With mu > 0, return the central point, where `XY = mu I`. It may be traced, and batched.
        history: Record every Newton step in `result.history`.

    The positive semidefinite matrix nearest to C solves the problem with L the identity and Q = -C:

    >>> result = solve_sdlcp(lambda X: X, -jnp.array([[1.0, 2, 1], [2, 1, 1], [1, 1, 2]]))
    >>> print(result.X.round(6))
    [[1.5 1.5 1. ]
     [1.5 1.5 1. ]
     [1.  1.  2. ]]
    """
    rows, given = prepare(L, Q, method, start, tol, max_iter, smoothing, history)
    # Three programs, so that differentiating outside jit does not compile the solver again.
    data, inputs, units = _in_own_units(given)
    outcome = stages.solve(inputs, inputs.cause.ndim, rows)
    return _present(data, units, outcome, inputs.problem.tol, inputs.method is None)


def _symmetric(A: Array) -> Array:
    return A / 2 + A.swapaxes(-2, -1) / 2


def _times(A: Array, factor: Array) -> Array:
    """A times a number for each problem."""
    return A * lax.expand_dims(factor, range(factor.ndim, A.ndim))


def _cause(given: Arguments, faults_of_L: dict[Cause, Array]) -> Array:
    """The first of the faults that show without a factorisation."""
    usable = (given.tol > 0) & (given.tol < jnp.inf) & (given.mu >= 0) & (given.mu < jnp.inf)
    if given.method is not None:
        usable &= damped.in_range(given.method)
    faults: dict[Cause, Array] = {
        Cause.Q_NOT_FINITE: ~jnp.isfinite(given.Q).all((-2, -1)),
        Cause.Q_NOT_SYMMETRIC: operator.lopsided(given.Q),
        **faults_of_L,
        Cause.OPTION: jnp.logical_not(usable),
    }
    if given.start is not None:
        faults[Cause.START_NOT_SYMMETRIC] = jnp.logical_or(*map(operator.lopsided, given.start))
    return first_cause(jnp.int32(0), faults)


@jax.jit
def _in_own_units(given: Arguments) -> tuple[Data, stages.Inputs, Units]:
    """M, Q and mu with their derivatives, the solver's inputs without any, and the units of X and Y."""
    axes = max(given.mu.ndim, *(A.ndim - 2 for A in (given.Q, *(given.start or ()))))
    Q, start = jax.tree.map(lambda A: with_axes(A, 2, axes), (given.Q, given.start))
    mu = with_axes(given.mu, 0, axes)
    M, largest, faults_of_L = operator.as_matrix(given.images.astype(Q.dtype))
    fixed = lax.stop_gradient(given._replace(Q=Q, start=start, mu=mu))
    cause = _cause(fixed, faults_of_L)

    # Units in which the largest entries of M and Q are about 1. Invalid data keeps its own.
    unit_M = power_of_two(jnp.nan_to_num(largest, posinf=0))
    size = jnp.maximum(jnp.abs(fixed.Q).max((-2, -1)), jnp.sqrt(fixed.mu) * jnp.sqrt(unit_M))
    unit_Y = power_of_two(jnp.nan_to_num(size, posinf=0))
    unit_X = unit_Y / unit_M
    M = with_axes(M * (1 / unit_M), 2, axes)
    Q = _times(_symmetric(Q), 1 / unit_Y)
    mu = mu / unit_X / unit_Y
    if start is not None:
        X0, Y0 = map(_symmetric, start)
        start = _times(X0, 1 / unit_X), _times(Y0, 1 / unit_Y)

    tol, max_iter, method = jax.tree.map(lambda a: with_axes(a, 0, axes), (given.tol, given.max_iter, given.method))
    inputs = stages.Inputs(Problem(M, Q, mu, tol, unit_X * unit_Y), start, method, max_iter, cause)
    return Data(M, Q, mu), lax.stop_gradient(inputs), Units(unit_X, unit_Y)


def _where(condition: Array, A: Array, otherwise: float) -> Array:
    """A for the problems where the condition holds."""
    return jnp.where(condition[..., None, None], A, otherwise)


@functools.partial(jax.jit, static_argnums=4)
def _present(data: Data, units: Units, outcome: stages.Outcome, tol: Array, default: bool) -> SDLCPResult:
    """The outcome in the caller's units, with its status and derivatives."""
    answer = outcome.answer
    solved, infeasible = (answer.status == each.value for each in (Status.OPTIMAL, Status.INFEASIBLE))
    has_point = solved | (answer.status < 0)
    X, Y = attach(*data, answer.X, answer.Y, solved)
    X = _where(has_point, _times(X, units.X), np.nan)
    Y = _where(has_point, _times(Y, units.Y), np.nan)

    # The data's units can lie so far apart that the solution overflows in the caller's.
    overflowed = solved & ~(jnp.isfinite(X) & jnp.isfinite(Y)).all((-2, -1))
    undecided = jnp.where(outcome.exhausted > 0, np.int32(Status.ITERATION_LIMIT), np.int32(Status.NUMERICAL_ERROR))
    status = jnp.where(answer.status < 0, undecided, answer.status)
    status = jnp.where(overflowed, np.int32(Status.NUMERICAL_ERROR), status)

    needs_interior = (data.mu > 0) | (not default)
    reasons = {
        Shortfall.OVERFLOW: overflowed,
        Shortfall.ACCURACY: answer.exists,
        Shortfall.NO_INTERIOR: jnp.broadcast_to(needs_interior, status.shape),
        Shortfall.NOT_AT_REST: answer.error <= 1,
    }
    shortfall = jnp.select(list(reasons.values()), list(map(np.int32, reasons)), np.int32(Shortfall.UNKNOWN))

    history = outcome.history
    if history is not None:
        one, both = jnp.ones_like(units.X), units.X * units.Y
        scales = History(X=units.X, Y=units.Y, mu=both, gap=both, residual=units.Y, step=one, proximity=one)
        history = jax.tree.map(_times, history, scales)
    return SDLCPResult(
        X=X,
        Y=Y,
        gap=(X * Y).sum((-2, -1)),
        status=status,
        nit=outcome.nit,
        outer=outcome.nit if default else answer.outer,
        history=history,
        _cause=answer.cause,
        certificate=_where(infeasible, answer.X, 0),
        _accuracy=answer.error * tol,
        _shortfall=shortfall,
    )
