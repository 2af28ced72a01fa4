"""`solve_sdlcp`: check the arguments, change units, solve, and attach the derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.batch import with_axes
from jaxipm.problem.status import Status
from jaxipm.semidefinite import damped, operator, stages
from jaxipm.semidefinite.derivatives import attach
from jaxipm.semidefinite.prepare import Arguments, prepare
from jaxipm.semidefinite.problem import Cause, History, Problem, first_cause, power_of_two
from jaxipm.semidefinite.result import SDLCPResult


def solve_sdlcp(
    L: Callable[[Array], Array],
    Q: Any,
    method: Any = None,
    *,
    start: tuple[Any, Any] | None = None,
    tol: Any = None,
    max_iter: int | None = None,
    smoothing: Any = 0.0,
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
    return _present(data, units, stages.solve(inputs, inputs.cause.ndim, rows), inputs.max_iter, inputs.method is None)


def _symmetric(A: Array) -> Array:
    return A / 2 + A.swapaxes(-2, -1) / 2


def _times(A: Array, factor: Array) -> Array:
    """A times a number for each problem."""
    return A * lax.expand_dims(factor, range(factor.ndim, A.ndim))


def _cause(given: Arguments, faults_of_L: dict[Cause, Array]) -> Array:
    """The first of the faults that show without a factorisation."""
    usable = (given.tol > 0) & (given.tol < jnp.inf) & (True if given.method is None else damped.in_range(given.method))
    faults = {
        Cause.Q_NOT_FINITE: ~jnp.isfinite(given.Q).all((-2, -1)),
        Cause.Q_NOT_SYMMETRIC: operator.lopsided(given.Q),
        **faults_of_L,
        Cause.OPTION: ~(usable & (given.mu >= 0) & (given.mu < jnp.inf)),
    }
    if given.start is not None:
        faults[Cause.START_NOT_SYMMETRIC] = operator.lopsided(given.start[0]) | operator.lopsided(given.start[1])
    return first_cause(jnp.int32(0), faults)


@jax.jit
def _in_own_units(given: Arguments) -> tuple[tuple[Array, Array, Array], stages.Inputs, tuple[Array, Array]]:
    """M, Q and mu with their derivatives, the solver's inputs without any, and the units of X and Y."""
    axes = max(given.mu.ndim, *(A.ndim - 2 for A in (given.Q, *(given.start or ()))))
    Q, start = jax.tree.map(lambda A: with_axes(A, 2, axes), (given.Q, given.start))
    mu = with_axes(given.mu, 0, axes)
    M, largest, faults_of_L = operator.as_matrix(given.images.astype(Q.dtype))
    fixed = lax.stop_gradient(given._replace(Q=Q, start=start, mu=mu))
    cause = _cause(fixed, faults_of_L)

    # Units in which the largest entries of M and Q are about 1. Invalid data keeps its own.
    unit_M = power_of_two(jnp.nan_to_num(largest, posinf=0))
    size = jnp.maximum(abs(fixed.Q).max((-2, -1)), jnp.sqrt(fixed.mu) * jnp.sqrt(unit_M))
    unit_Y = power_of_two(jnp.nan_to_num(size, posinf=0))
    unit_X = unit_Y / unit_M
    M, Q, mu = with_axes(M * (1 / unit_M), 2, axes), _times(_symmetric(Q), 1 / unit_Y), mu / unit_X / unit_Y
    if start is not None:
        start = _times(_symmetric(start[0]), 1 / unit_X), _times(_symmetric(start[1]), 1 / unit_Y)

    tol, max_iter, method = jax.tree.map(lambda a: with_axes(a, 0, axes), (given.tol, given.max_iter, given.method))
    inputs = stages.Inputs(Problem(M, Q, mu, tol, unit_X * unit_Y), start, method, max_iter, cause)
    return (M, Q, mu), lax.stop_gradient(inputs), (unit_X, unit_Y)


@functools.partial(jax.jit, static_argnums=4)
def _present(
    data: tuple[Array, Array, Array],
    units: tuple[Array, Array],
    outcome: stages.Outcome,
    max_iter: Array,
    default: bool,
) -> SDLCPResult:
    """The outcome in the caller's units, with its status and derivatives."""
    answer, valid, (unit_X, unit_Y) = outcome.answer, outcome.cause == 0, units
    X, Y = attach(*data, answer.X, answer.Y, answer.solved & valid)
    X, Y = (jnp.where(valid[..., None, None], _times(A, unit), jnp.nan) for A, unit in ((X, unit_X), (Y, unit_Y)))
    gap = (X * Y).sum((-2, -1))
    # The data's units can lie so far apart that the solution overflows in the caller's.
    solved = answer.solved & jnp.isfinite(X).all((-2, -1)) & jnp.isfinite(Y).all((-2, -1))
    status = jnp.where(outcome.nit >= max_iter, np.int32(Status.ITERATION_LIMIT), np.int32(Status.NUMERICAL_ERROR))
    status = jnp.where(valid, jnp.where(solved, np.int32(Status.OPTIMAL), status), np.int32(Status.INVALID_INPUT))

    history = outcome.history
    if history is not None:
        one, both = jnp.ones_like(unit_X), unit_X * unit_Y
        history = jax.tree.map(_times, history, History(unit_X, unit_Y, both, both, unit_Y, one, one))
    outer = outcome.nit if default else answer.outer
    return SDLCPResult(X, Y, gap, status, outcome.nit, outer, history, outcome.cause)
