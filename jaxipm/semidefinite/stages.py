"""Take a batch through the checks that need a factorisation, and through its method's stages on `driver.attempts`."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.batch import over_batch
from jaxipm.backend.lanes import select
from jaxipm.backend.strategies import Cost
from jaxipm.driver import attempts
from jaxipm.methods.base import Hooks, Stage
from jaxipm.problem.status import CENTRE, RUNNING, Status
from jaxipm.semidefinite import certificate, damped, predictor_corrector
from jaxipm.semidefinite.damped import DampedNesterovTodd
from jaxipm.semidefinite.problem import Answer, Cause, History, Problem, first_cause, rounding
from jaxipm.semidefinite.scaling import Pair, apply, is_definite, scaled
from jaxipm.semidefinite.symmetric import dimension, identity, on_both, symmetric

# `benchmarks/semidefinite.py` would show a change in the next three.
# Up to this order, a first run on tiles beats the platform's factorisations, one problem at a time.
LARGEST_TILED = 10
# Wider tiles vectorise better until their floats overflow the second-level cache.
TILE_FLOATS, WIDTHS = 160_000, (64, 32, 16)
# The run on tiles starts from this multiple of I. So near a start saves a step where it succeeds.
TILED_START = 1.0

# `tests/test_sdlcp_existence.py` would show a change in the rest.
# The other runs start from these multiples of I. An infeasible start should lie beyond the solution.
STARTS = (4.0, 4.0, 1e3, 1e7)
ATTEMPTS = len(STARTS)
# This attempt seeks a proof that there is no solution, before more is spent on looking for one.
PROOF_ATTEMPT = 1
# The most steps in one run: about three times what a hard problem that it solves takes.
RUN_STEPS = 60

Outcome: TypeAlias = attempts.Outcome[Answer, History]


class Inputs(NamedTuple):
    """Everything about a solve that may be traced, in the problem's own units."""

    problem: Problem
    start: tuple[Array, Array] | None
    method: DampedNesterovTodd | None
    max_iter: Array
    cause: Array


def cost(n: int, history: int | None = None) -> Cost:
    """What the batch driver needs to know of a problem of order n."""
    N = dimension(n)
    entries = 2 * N * N + 24 * n * n
    lanes = next((width for width in WIDTHS if width * entries <= TILE_FLOATS), WIDTHS[-1])
    return Cost(N, entries, 2 * n * n * (1 + (history or 0)), lanes=lanes)


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve(inputs: Inputs, axes: int, history: int | None) -> Outcome:
    """Solve a batch with `axes` leading axes, recording `history` steps."""
    size = cost(inputs.problem.Q.shape[-1], history)
    plan = attempts.plan(_stages(inputs), size, functools.partial(_first, history), _revisit)
    # The problems of a tile take nearly the same number of steps, so none is cut off.
    return over_batch(plan._replace(hurried=None), inputs, axes)


def _stages(inputs: Inputs) -> tuple[Stage, ...]:
    """The ladder for these inputs."""
    if inputs.method is not None and inputs.start is not None:
        return (_stage(_damped_from_start, RUNNING)._replace(screens=True),)
    careful = _stage(_careful, RUNNING)._replace(attempts=ATTEMPTS, max_iter=RUN_STEPS)
    if inputs.method is not None:
        return careful, _stage(_damped_from_centre, CENTRE)
    if inputs.problem.Q.shape[-1] > LARGEST_TILED:
        return (careful,)
    return _stage(_tiled, RUNNING)._replace(max_iter=RUN_STEPS, tiled=True, screens=True), careful


def _stage(hooks: Callable[..., Hooks], goal: int) -> Stage:
    """Where an LP's hooks take a method and a task, these take the inputs and the outcome so far."""
    return Stage(hooks, goals=(goal,))


def _attempt(stage: Stage, inputs: Inputs, before: Outcome, active: Array) -> Outcome:
    hooks: Callable[..., Hooks] = stage.hooks
    return attempts.attempt(stage, hooks(inputs, before), inputs.max_iter, before, active)[0]


def _start(inputs: Inputs, before: Outcome, size: Array | float) -> Pair:
    """`size` times I, or the caller's start for the first run."""
    Q = inputs.problem.Q
    eye = jnp.broadcast_to(identity(Q), Q.shape)
    start = Pair(X=size * eye, Y=size * eye, R=eye, G=eye, v=jnp.full(eye.shape[1:], size, Q.dtype))
    if inputs.start is None:
        return start
    return select((before.nit == 0) & (before.failures == 0), scaled(*inputs.start), start)


def _tiled(inputs: Inputs, before: Outcome) -> Hooks:
    start = _start(inputs, before, TILED_START)
    return predictor_corrector.hooks(inputs.problem, start, granted=jnp.zeros_like(before.answer.exists))


def _careful(inputs: Inputs, before: Outcome) -> Hooks:
    """The default method, on the problem that this attempt poses. The damped method needs its centre for mu = 1."""
    p = sought = inputs.problem
    if inputs.method is not None:
        sought = p._replace(mu=jnp.ones_like(p.mu), tol=jnp.full_like(p.tol, rounding(p.Q.dtype, len(p.M)) ** 0.5))
    proving = before.failures == PROOF_ATTEMPT
    size = jnp.asarray(STARTS, p.Q.dtype).at[before.failures].get(mode="clip")
    posed = select(proving, certificate.search(p), sought)
    hooks = predictor_corrector.hooks(posed, _start(inputs, before, size), granted=proving)

    def finish(state: predictor_corrector.State) -> Answer:
        answer = hooks.finish(state)
        if inputs.method is not None:
            error = p.error(p.errors(state.pair, state.r))
            status = jnp.where(answer.status == Status.OPTIMAL.value, np.int32(CENTRE), answer.status)
            error = jnp.where(error >= 0, error, jnp.inf)
            answer = answer._replace(status=status, error=error, exists=status == CENTRE)
        proved, Z = certificate.extract(p, answer.X, proving)
        status = jnp.where(proved, np.int32(Status.INFEASIBLE), np.int32(RUNNING))
        return select(proving, answer._replace(X=Z, status=status, error=jnp.full_like(p.tol, jnp.inf)), answer)

    return hooks._replace(finish=finish)


def _damped_from_start(inputs: Inputs, before: Outcome) -> Hooks:
    assert inputs.method is not None and inputs.start is not None
    return damped.hooks(inputs.method, inputs.problem, scaled(*inputs.start), absolute=True)


def _damped_from_centre(inputs: Inputs, before: Outcome) -> Hooks:
    assert inputs.method is not None
    p, X = inputs.problem, before.answer.X
    return damped.hooks(inputs.method, p, scaled(X, apply(p.M, X) + p.Q), absolute=False)


def _cause(inputs: Inputs) -> Array:
    """The first fault of the input, with those that only a factorisation shows."""
    p = inputs.problem
    shifted = symmetric(p.M) + rounding(p.M.dtype, len(p.M)) * identity(p.M)
    faults = {Cause.L_NOT_MONOTONE: ~is_definite(shifted)}
    if inputs.start is not None:
        faults[Cause.START_OUTSIDE_CONE] = ~jnp.logical_and(*on_both(is_definite, *inputs.start))
        if inputs.method is not None:
            faults |= damped.faults(inputs.method, p, scaled(*inputs.start))
    return first_cause(inputs.cause, faults)


def _first(history: int | None, screen: Stage | None, inputs: Inputs, hurried: Array | None) -> tuple[Outcome, None]:
    """Settle what the data alone decides, and let a screening stage try the rest."""
    # Matrices that a tile's problems share come with one lane.
    lanes = inputs.cause.shape
    inputs = jax.tree.map(lambda a: jnp.broadcast_to(a, a.shape[:2] + lanes) if a.ndim == 3 else a, inputs)
    p, cause = inputs.problem, _cause(inputs)
    valid = cause == 0
    X, Y = inputs.start or [jnp.broadcast_to(identity(p.Q), p.Q.shape)] * 2
    zero = jnp.zeros_like(cause)
    blank = Answer(X, Y, zero + RUNNING, jnp.full_like(p.tol, jnp.inf), jnp.zeros_like(valid), outer=zero, cause=zero)
    outcome = attempts.untried(blank, inputs.max_iter, History(p.Q, p.Q, *[p.tol] * 5), history)
    if screen is not None:
        outcome = _attempt(screen, inputs, outcome, valid)
    status = jnp.where(valid, outcome.answer.status, np.int32(Status.INVALID_INPUT))
    return outcome._replace(answer=outcome.answer._replace(status=status, cause=cause)), None


def _revisit(stage: Stage, inputs: Inputs, before: Outcome) -> Outcome:
    active = attempts.wants(stage, before)
    after = _attempt(stage, inputs, before, active)
    found = after.answer.status
    as_sure = after.answer.exists | ~before.answer.exists
    keep = (found != RUNNING) | (as_sure & attempts.improves(after.answer, before.answer))
    outcome, status = attempts.merged(before, after, active, keep, found)
    return outcome._replace(answer=outcome.answer._replace(status=status))
