"""Take an LP through a method's stages until it is decided.

A stage's verified answer either settles the problem or sets the next goal. A ray makes the problem UNBOUNDED only
once a run with zero costs has found a feasible point, and with smoothing an optimum is followed by the search for
the central point.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.batch import Pass, Plan
from jaxipm.backend.lanes import anywhere, select
from jaxipm.backend.strategies import Cost
from jaxipm.driver.loop import empty_history, iterate
from jaxipm.methods.base import History, Shape, Stage, Task
from jaxipm.problem import verify
from jaxipm.problem.form import Data, Point, Problem, factor_by_rows
from jaxipm.problem.result import Result, present
from jaxipm.problem.status import CENTRE, RAY, RUNNING, Status


class Inputs(NamedTuple):
    """Everything about a solve that may be traced."""

    data: Data
    offset: Array
    method: Any
    tol: Array
    max_iter: Array
    mu: Array | None
    start: Point | None


class Setup(NamedTuple):
    """Everything about a solve that is fixed while tracing."""

    shape: Shape
    nonnegative: bool
    stages: tuple[Stage, ...]
    history: int | None  # The number of rows to record.


class Outcome(NamedTuple):
    answer: verify.Answer
    nit: Array
    failures: Array  # Runs that failed at the present goal.
    exhausted: Array  # 1 once `max_iter` is used up.
    history: History | None


def cost(shape: Shape, history: int | None = None) -> Cost:
    m = max(shape.m_ub + shape.m_eq, 1)
    order = m if factor_by_rows(shape.m_ub, shape.m_eq, shape.n) else shape.n
    vectors = shape.n * (1 + shape.bound_sides) + m
    return Cost(order, m * shape.n + order**2 + 8 * vectors, 8 * vectors + (history or 0) * (shape.n + 6))


def plan(setup: Setup) -> Plan:
    """The passes for these stages."""
    screen = setup.stages[0] if setup.stages[0].screens else None
    passes = tuple(
        Pass(
            functools.partial(_revisit, setup, stage), functools.partial(_wants, stage), stage.tiled, rare=bool(screen)
        )
        for stage in setup.stages
        if stage is not screen
    )
    first, finish = functools.partial(_first, setup, screen), functools.partial(_finish, setup)
    size, tiled = cost(setup.shape, setup.history)._replace(lean=bool(screen)), setup.stages[0].tiled
    return Plan(lambda inputs: first(inputs, None)[0], size, tiled, passes, finish, first if screen else None)


def _wants(stage: Stage, outcome: Outcome) -> Array:
    suits = functools.reduce(jnp.logical_or, [outcome.answer.status == goal for goal in stage.goals])
    return suits & (outcome.failures < stage.attempts) & (outcome.exhausted == 0)


def _attempt(
    stage: Stage, inputs: Inputs, task: Task, before: Outcome, active: Array, hurried: Array | None = None
) -> tuple[Outcome, Array]:
    """The outcome of one run, and whether the run was cut off."""
    hooks = stage.hooks(inputs.method, task)
    limit = inputs.max_iter if stage.max_iter is None else jnp.minimum(inputs.max_iter, before.nit + stage.max_iter)
    limit = jnp.where(active, limit, 0)
    run = iterate(hooks, limit, before.history, before.nit, hurried)
    exhausted, cut = (run.nit >= inputs.max_iter).astype(np.int32), (run.state.status == RUNNING) & (run.nit < limit)
    return Outcome(hooks.finish(run.state), run.nit, before.failures, exhausted, run.history), cut


def _first(setup: Setup, screen: Stage | None, inputs: Inputs, hurried: Array | None) -> tuple[Outcome, Array | None]:
    """Settle what the data alone decides, and let a screening stage try the rest."""
    p = Problem(inputs.data, setup.nonnegative)
    zero, history = verify.code(0, p), None
    if setup.history is not None:
        history = empty_history(History(p.c, *[p.full(0)] * 6), setup.history)
    outcome = Outcome(verify.blank(p), zero, zero, (inputs.max_iter <= zero).astype(np.int32), history)
    invalid = p.invalid | ~jnp.isfinite(inputs.offset) | ~(inputs.tol > 0)
    if inputs.mu is not None:
        invalid |= ~(inputs.mu >= 0) | jnp.isinf(inputs.mu)
    crossed = p.lb > p.ub
    empty = zero > 0 if inputs.data.ub is None else anywhere(crossed)
    cut = None
    if screen is not None:
        task = Task(p, inputs.tol, inputs.mu, inputs.start, zero)
        outcome, cut = _attempt(screen, inputs, task, outcome, ~invalid & ~empty, hurried)
    else:
        outcome = outcome._replace(
            answer=verify.assess(p, outcome.answer.point, inputs.tol)._replace(status=zero + RUNNING)
        )
    answer, ones = outcome.answer, crossed.astype(p.dtype)
    if inputs.data.ub is not None:
        answer = verify.proved_infeasible(answer, empty, Point(p.c, jnp.zeros_like(p.b), ones, -ones))
    status = jnp.where(invalid, int(Status.INVALID_INPUT), answer.status)
    return outcome._replace(answer=answer._replace(status=status)), cut


def _revisit(setup: Setup, stage: Stage, inputs: Inputs, before: Outcome) -> Outcome:
    goal, active = before.answer.status, _wants(stage, before)
    p = Problem(inputs.data._replace(c=jnp.where(goal == RAY, 0, inputs.data.c)), setup.nonnegative)
    mu = jnp.where(goal == CENTRE, inputs.mu, 0) if inputs.mu is not None and CENTRE in stage.goals else None
    # UNBOUNDED claims that the problem is feasible, which a loose tolerance must not decide.
    tol = jnp.where(goal == RAY, verify.default_tol(p.dtype), inputs.tol)
    after, _ = _attempt(stage, inputs, Task(p, tol, mu, inputs.start, before.failures), before, active)

    found = after.answer.status
    solved, failed = found == Status.OPTIMAL.value, found == RUNNING
    status = jnp.where(failed, goal, jnp.where(solved & (goal == RAY), int(Status.UNBOUNDED), found))
    if inputs.mu is not None:
        status = jnp.where(solved & (goal == RUNNING) & (inputs.mu > 0), CENTRE, status)
    # A point is kept for the caller only if it belongs to the caller's costs, and is the best so far.
    better = (goal != RAY) & (solved | (after.answer.error < before.answer.error))
    answer = select(active & (better | (found == Status.INFEASIBLE.value)), after.answer, before.answer)
    ray = select(active & (found == RAY), after.answer.ray, before.answer.ray)
    counts = status, jnp.where(failed, before.failures + 1, 0), after.exhausted
    status, failures, exhausted = select(active, counts, (goal, before.failures, before.exhausted))
    return Outcome(answer._replace(status=status, ray=ray), after.nit, failures, exhausted, after.history)


def _finish(setup: Setup, inputs: Inputs, outcome: Outcome) -> Result:
    result = present(inputs.data, setup.nonnegative, outcome.answer, outcome.exhausted > 0)
    return result._with(nit=outcome.nit, history=outcome.history)
