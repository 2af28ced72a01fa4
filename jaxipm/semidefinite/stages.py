"""Take a batch through the checks that need a factorisation, and through a method's runs until it is solved."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.backend.batch import Pass, Plan, over_batch
from jaxipm.backend.lanes import select
from jaxipm.backend.strategies import Cost
from jaxipm.driver.loop import empty_history, iterate
from jaxipm.methods.base import Hooks
from jaxipm.semidefinite import damped, predictor_corrector
from jaxipm.semidefinite.problem import Answer, Cause, History, Problem, first_cause, rounding
from jaxipm.semidefinite.scaling import Pair, apply, is_definite, scaled
from jaxipm.semidefinite.symmetric import dimension, identity, on_both, symmetric

# Up to this order, a first run on tiles beats the platform's factorisations, one problem at a time.
LARGEST_TILED = 10
# Wider tiles vectorise better until their floats overflow the second-level cache.
TILE_FLOATS, WIDTHS = 160_000, (64, 32, 16)
# The runs of the default method start from these multiples of I. An infeasible start should lie beyond the solution.
STARTS = (4.0, 1e3, 1e7)
# The run on tiles starts nearer, which saves a step where it succeeds.
TILED_START = 1.0
# The most steps in one such run: about three times what a hard problem that it solves takes.
RUN_STEPS = 60


class Inputs(NamedTuple):
    """Everything about a solve that may be traced, in the problem's own units."""

    problem: Problem
    start: tuple[Array, Array] | None
    method: damped.DampedNesterovTodd | None
    max_iter: Array
    cause: Array


class Outcome(NamedTuple):
    answer: Answer
    cause: Array
    nit: Array
    runs: Array  # Of the default method, not counting one on tiles.
    history: History | None


def cost(n: int, history: int | None = None) -> Cost:
    N = dimension(n)
    entries = 2 * N * N + 24 * n * n
    lanes = next((width for width in WIDTHS if width * entries <= TILE_FLOATS), WIDTHS[-1])
    return Cost(N, entries, 2 * n * n * (1 + (history or 0)), lanes=lanes)


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve(inputs: Inputs, axes: int, history: int | None) -> Outcome:
    """Solve a batch with `axes` leading axes, recording `history` steps."""
    n = inputs.problem.Q.shape[-1]
    size = cost(n, history)
    if inputs.method is not None:
        return over_batch(Plan(functools.partial(_damped, history), size), inputs, axes)
    tiled = n <= LARGEST_TILED
    careful = Pass(_retry, _unsolved, tiled=False, rare=tiled)
    return over_batch(Plan(functools.partial(_screen, history, tiled), size, tiled, (careful,)), inputs, axes)


def _checked(history: int | None, inputs: Inputs) -> Outcome:
    """The outcome before any run."""
    p = inputs.problem
    faults = {Cause.L_NOT_MONOTONE: ~is_definite(symmetric(p.M) + rounding(p.M.dtype, len(p.M)) * identity(p.M))}
    if inputs.start is not None:
        faults[Cause.START_OUTSIDE_CONE] = ~jnp.logical_and(*on_both(is_definite, *inputs.start))
    zero, nothing = jnp.zeros_like(inputs.cause), jnp.full_like(p.Q, jnp.nan)
    rows = None if history is None else empty_history(History(p.Q, p.Q, *[p.tol] * 5), history)
    answer = Answer(nothing, nothing, zero != 0, jnp.full_like(p.tol, jnp.nan), zero)
    return Outcome(answer, first_cause(inputs.cause, faults), zero, zero, rows)


def _run(hooks: Hooks, before: Outcome, limit: Array) -> Outcome:
    run = iterate(hooks, jnp.where(before.cause == 0, limit, 0), before.history, before.nit)
    return before._replace(answer=hooks.finish(run.state), nit=run.nit, history=run.history)


def _predict_and_correct(inputs: Inputs, before: Outcome, size: Array) -> Outcome:
    """One run of the default method from `size` times I, or from the caller's start if this is the first."""
    p = inputs.problem
    eye = jnp.broadcast_to(identity(p.Q), p.Q.shape)
    start = Pair(size * eye, size * eye, eye, eye, jnp.broadcast_to(size, eye.shape[1:]))
    if inputs.start is not None:
        start = select(before.nit == 0, scaled(*inputs.start), start)
    return _run(predictor_corrector.hooks(p, start), before, jnp.minimum(inputs.max_iter, before.nit + RUN_STEPS))


def _screen(history: int | None, tiled: bool, inputs: Inputs) -> Outcome:
    # Matrices that a tile's problems share come with one lane.
    lanes = inputs.cause.shape
    inputs = jax.tree.map(lambda a: jnp.broadcast_to(a, a.shape[:2] + lanes) if a.ndim == 3 else a, inputs)
    outcome = _checked(history, inputs)
    return _predict_and_correct(inputs, outcome, jnp.full_like(inputs.problem.tol, TILED_START)) if tiled else outcome


def _unsolved(outcome: Outcome) -> Array:
    return ~outcome.answer.solved & (outcome.cause == 0) & (outcome.runs < len(STARTS))


def _retry(inputs: Inputs, before: Outcome) -> Outcome:
    wanted = _unsolved(before)
    size = jnp.asarray(STARTS, inputs.problem.Q.dtype).at[before.runs].get(mode="clip")
    after = _predict_and_correct(inputs._replace(max_iter=jnp.where(wanted, inputs.max_iter, 0)), before, size)
    better = after.answer.solved | (after.answer.error < before.answer.error) | jnp.isnan(before.answer.error)
    runs = jnp.where(after.nit < inputs.max_iter, before.runs + 1, len(STARTS))
    return select(wanted, after._replace(answer=select(better, after.answer, before.answer), runs=runs), before)


def _damped(history: int | None, inputs: Inputs) -> Outcome:
    p, method, outcome = inputs.problem, inputs.method, _checked(history, inputs)
    assert method is not None
    if inputs.start is not None:
        start = scaled(*inputs.start)
        outcome = outcome._replace(cause=first_cause(outcome.cause, damped.faults(method, p, start)))
        return _run(damped.hooks(method, p, start, absolute=True), outcome, inputs.max_iter)

    # The start is the central point for mu = 1, which the default method finds from outside the feasible set.
    centre = p._replace(mu=jnp.ones_like(p.mu), tol=jnp.full_like(p.tol, rounding(p.Q.dtype, len(p.M)) ** 0.5))
    search = jax.lax.while_loop(_unsolved, functools.partial(_retry, inputs._replace(problem=centre)), outcome)
    X = search.answer.X
    start = scaled(X, apply(p.M, X) + p.Q)
    found = search.answer.solved & jnp.isfinite(start.gap)
    after = _run(damped.hooks(method, p, start, absolute=False), search, jnp.where(found, inputs.max_iter, 0))
    return select(found, after, search._replace(answer=search.answer._replace(solved=found)))
