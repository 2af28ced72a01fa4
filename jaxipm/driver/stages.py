"""Take an LP or a QP through a method's stages until it is decided.

A stage's verified answer either settles the problem or sets the next goal. A ray makes the problem UNBOUNDED only
once a run with zero costs has found a feasible point, and with smoothing an optimum is followed by the search for
the central point. Without it, the search for a vertex may follow.
"""

import contextlib
import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.backend.accelerator import on_accelerator
from jaxipm.backend.batch import Plan
from jaxipm.backend.lanes import anywhere, select
from jaxipm.backend.strategies import Cost
from jaxipm.backend.tracing import enable_x64
from jaxipm.driver import attempts
from jaxipm.methods.base import History, Hooks, Method, Shape, Stage, Task
from jaxipm.problem import certificates, verify
from jaxipm.problem.form import Data, Point, Problem, cast
from jaxipm.problem.result import Result, present
from jaxipm.problem.status import CENTRE, NOT_CONVEX, RAY, RUNNING, VERTEX, Status


class Inputs(NamedTuple):
    """Everything about a solve that may be traced."""

    data: Data
    offset: Array
    method: Method
    tol: Array
    max_iter: Array
    smoothing: Array | None
    start: Point | None


class Setup(NamedTuple):
    """Everything about a solve that is fixed while tracing."""

    shape: Shape
    nonnegative: bool
    stages: tuple[Stage, ...]
    history: int | None  # The number of rows to record.

    @property
    def vertex(self) -> bool:
        """Whether an optimum is to be a vertex."""
        return VERTEX in self.stages[-1].goals


Outcome: TypeAlias = attempts.Outcome[verify.Answer, History]


def cost(shape: Shape, history: int | None = None) -> Cost:
    """What the back end needs to know of a problem of this shape."""
    m = max(shape.m_ub + shape.m_eq, 1)
    vectors = 8 * (shape.n * (1 + shape.bound_sides) + m)
    kept = vectors + (history or 0) * (shape.n + 6)
    if (analysis := shape.analysis) is not None:
        entries = analysis.pattern.size + analysis.slots + vectors
        return Cost(analysis.size, entries, kept, sparse=True)
    order = m if shape.by_rows else shape.n
    return Cost(order, m * shape.n + order**2 + vectors, kept)


def plan(setup: Setup) -> Plan:
    """The passes for these stages."""
    size = cost(setup.shape, setup.history)._replace(lean=setup.stages[0].screens)
    ladder = attempts.plan(setup.stages, size, functools.partial(_first, setup), functools.partial(_revisit, setup))
    return ladder._replace(finish=functools.partial(_finish, setup))


def _in_doubles(stage: Stage | None) -> bool:
    return stage is not None and (stage.doubles or (stage.doubles_on_cpu and not on_accelerator()))


def _arithmetic(stage: Stage | None) -> contextlib.AbstractContextManager[None]:
    return enable_x64(True) if _in_doubles(stage) else contextlib.nullcontext()


def _hooks(stage: Stage, method: Method, task: Task) -> Hooks:
    """The stage gets its task in its own arithmetic, and what it gives back is rounded to the problem's precision."""
    p = task.problem
    hooks = stage.hooks(method, cast(task, p.dtype))
    return hooks._replace(
        record=lambda state: cast(hooks.record(state), p.precision),
        finish=lambda state: cast(hooks.finish(state), p.precision),
    )


def _first(setup: Setup, screen: Stage | None, inputs: Inputs, hurried: Array | None) -> tuple[Outcome, Array | None]:
    """Settle what the data alone decides, and let a screening stage try the rest."""
    with _arithmetic(screen):
        p = Problem(inputs.data, setup.nonnegative, doubles=_in_doubles(screen))
        zero = verify.code(0, p)
        blank, row = cast((verify.blank(p), History(p.c, *[p.full(0)] * 6)), p.precision)
        outcome = attempts.untried(blank, inputs.max_iter, row, setup.history)
        invalid = p.invalid | ~jnp.isfinite(inputs.offset) | ~(inputs.tol > 0)
        if inputs.smoothing is not None:
            invalid |= ~(inputs.smoothing >= 0) | jnp.isinf(inputs.smoothing)
        is_convex = p.is_convex(verify.default_tol(p.precision))
        crossed = p.lb > p.ub
        empty = zero > 0 if inputs.data.ub is None else anywhere(crossed)
        cut = None
        if screen is not None:
            if inputs.smoothing is not None and screen.max_iter is not None:  # The multipliers may have far to grow.
                screen = screen._replace(max_iter=2 * screen.max_iter)
            task = Task(p, inputs.tol, inputs.smoothing, inputs.start, attempt=zero)
            task = task._replace(costly_factor=setup.shape.costly_factor, offset=inputs.offset)
            hooks = _hooks(screen, inputs.method, task)
            outcome, cut = attempts.attempt(
                screen, hooks, inputs.max_iter, outcome, ~invalid & is_convex & ~empty, hurried
            )
        else:
            outcome = outcome._replace(answer=verify.assess(p, blank.point, inputs.tol)._replace(status=zero + RUNNING))
    answer, ones = outcome.answer, crossed.astype(p.precision)
    if inputs.data.ub is not None:
        answer = certificates.proved_infeasible(answer, empty, blank.point._replace(lower=ones, upper=-ones))
    status = jnp.where(is_convex, _towards_vertex(setup, inputs, answer.status), NOT_CONVEX)
    status = jnp.where(invalid, int(Status.INVALID_INPUT), status)
    return outcome._replace(answer=answer._replace(status=status)), cut


def _revisit(setup: Setup, stage: Stage, inputs: Inputs, before: Outcome) -> Outcome:
    goal, active = before.answer.status, attempts.wants(stage, before)
    data, relief = inputs.data, before.answer.relief
    if RAY in stage.goals:
        c, P, relief = jax.tree.map(lambda v: jnp.where(goal == RAY, 0, v), (data.c, data.P, relief))
        data = data._replace(c=c, P=P)
    smoothing = (
        jnp.where(goal == CENTRE, inputs.smoothing, 0)
        if inputs.smoothing is not None and CENTRE in stage.goals
        else None
    )
    # UNBOUNDED claims that the problem is feasible, which a loose tolerance must not decide.
    tol = jnp.where(goal == RAY, verify.default_tol(data.c.dtype), inputs.tol)
    with _arithmetic(stage):
        p = Problem(data, setup.nonnegative, relief, _in_doubles(stage))
        task = Task(p, tol, smoothing, inputs.start, attempt=before.failures, best=before.answer.point)
        after, _ = attempts.attempt(stage, _hooks(stage, inputs.method, task), inputs.max_iter, before, active)

    found = after.answer.status
    solved = found == Status.OPTIMAL.value
    reached = jnp.where(solved & (goal == RAY), int(Status.UNBOUNDED), found)
    if inputs.smoothing is not None:
        reached = jnp.where(solved & (goal == RUNNING) & (inputs.smoothing > 0), CENTRE, reached)
    reached = jnp.where(goal == RUNNING, _towards_vertex(setup, inputs, reached), reached)
    # A point is kept for the caller only if it belongs to the caller's costs, and is the best so far.
    better = (goal != RAY) & attempts.improves(after.answer, before.answer)
    if VERTEX in stage.goals:  # Or if it passes the checks, and shows the next attempt more of the face.
        better = after.answer.error <= 1
    outcome, status = attempts.merged(before, after, active, better | (found == Status.INFEASIBLE.value), reached)
    ray = select(active & (found == RAY), after.answer.ray, before.answer.ray)
    answer = select(active, certificates.with_conflict_of(outcome.answer, before.answer, after.answer), outcome.answer)
    return outcome._replace(answer=answer._replace(status=status, ray=ray))


def _towards_vertex(setup: Setup, inputs: Inputs, status: Array) -> Array:
    """The status, but with the goal VERTEX for an exact optimum if one is wanted."""
    if not setup.vertex:
        return status
    is_exact = True if inputs.smoothing is None else inputs.smoothing == 0
    return jnp.where((status == Status.OPTIMAL.value) & is_exact, VERTEX, status)


def _finish(setup: Setup, inputs: Inputs, outcome: Outcome) -> Result:
    # The message advises a tolerance four times the conflict, which must be looser than the caller's own.
    answer = outcome.answer
    answer = answer._replace(conflict=jnp.where(4 * answer.conflict > inputs.tol, answer.conflict, 0))
    result = present(inputs.data, setup.nonnegative, answer, outcome.exhausted > 0)
    return result._with(nit=outcome.nit, history=outcome.history)
