"""The ladder of attempts, for LPs and semidefinite problems alike.

A problem's status is its goal while that is negative. Each stage takes the problems whose goal it lists, and tries
until the goal is met, its attempts are spent or `max_iter` is. What a run's answer means for the goal is for
`stages.py` and `semidefinite/stages.py` to say.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.batch import Pass, Plan
from jaxipm.backend.lanes import select
from jaxipm.backend.strategies import Cost
from jaxipm.driver.loop import empty_history, iterate
from jaxipm.methods.base import Hooks, Stage
from jaxipm.problem.status import RUNNING, Status


class Judged(Protocol):
    """What the ladder reads of a run's answer."""

    @property
    def status(self) -> Array:
        """What the run has shown. It is RUNNING if the run failed."""

    @property
    def error(self) -> Array:
        """The distance from a solution, as a multiple of what the tolerance allows. It is never NaN."""


Answer = TypeVar("Answer", bound=Judged)
Rows = TypeVar("Rows")
Inputs = TypeVar("Inputs")


class Outcome(NamedTuple, Generic[Answer, Rows]):
    """Where a problem stands between runs."""

    answer: Answer
    nit: Array
    failures: Array  # Runs that failed at the present goal.
    exhausted: Array  # 1 once `max_iter` is used up.
    history: Rows | None


def untried(answer: Answer, max_iter: Array, row: Rows, rows: int | None) -> Outcome[Answer, Rows]:
    """The outcome before any run, with room for a history of `rows` records shaped like `row`."""
    zero = jnp.zeros_like(answer.status)
    history = None if rows is None else empty_history(row, rows)
    return Outcome(answer, nit=zero, failures=zero, exhausted=(max_iter <= zero).astype(np.int32), history=history)


def wants(stage: Stage, outcome: Outcome[Answer, Rows]) -> Array:
    """Whether the stage has an attempt to make."""
    suits = functools.reduce(jnp.logical_or, [outcome.answer.status == goal for goal in stage.goals])
    return suits & (outcome.failures < stage.attempts) & (outcome.exhausted == 0)


def attempt(
    stage: Stage,
    hooks: Hooks,
    max_iter: Array,
    before: Outcome[Answer, Rows],
    active: Array,
    hurried: Array | None = None,
) -> tuple[Outcome[Answer, Rows], Array]:
    """One run for the `active` problems: its own outcome, and whether a tile in a hurry cut it off."""
    limit = max_iter if stage.max_iter is None else jnp.minimum(max_iter, before.nit + stage.max_iter)
    limit = jnp.where(active, limit, 0)
    run = iterate(hooks, limit, before.history, before.nit, hurried)
    exhausted = (run.nit >= max_iter).astype(np.int32)
    cut = (run.state.status == RUNNING) & (run.nit < limit)
    return Outcome(hooks.finish(run.state), run.nit, before.failures, exhausted, run.history), cut


def improves(new: Judged, old: Judged) -> Array:
    """Whether a run's point is the best so far."""
    return (new.status == Status.OPTIMAL.value) | (new.error < old.error)


def merged(
    before: Outcome[Answer, Rows], after: Outcome[Answer, Rows], active: Array, keep: Array, reached: Array
) -> tuple[Outcome[Answer, Rows], Array]:
    """The outcome with a run counted and its answer taken where `keep` holds, and the status that it is to have.

    That is `reached` after a run that showed something, and otherwise the goal as it was.
    """
    goal = before.answer.status
    failed = after.answer.status == RUNNING
    status = jnp.where(failed, goal, reached)
    failures = jnp.where(failed, before.failures + 1, 0)
    status, failures, exhausted = select(
        active, (status, failures, after.exhausted), (goal, before.failures, before.exhausted)
    )
    answer = select(active & keep, after.answer, before.answer)
    return Outcome(answer, after.nit, failures, exhausted, after.history), status


def plan(
    stages: tuple[Stage, ...],
    cost: Cost,
    first: Callable[[Stage | None, Inputs, Array | None], tuple[Outcome[Answer, Rows], Array | None]],
    revisit: Callable[[Stage, Inputs, Outcome[Answer, Rows]], Outcome[Answer, Rows]],
) -> Plan:
    """The passes over a batch for these stages.

    `first(screen, inputs, hurried)` settles what the data alone decides and runs the screening stage, if there is one.
    `revisit(stage, inputs, before)` makes one attempt of any other.
    """
    screen = stages[0] if stages[0].screens else None
    passes = tuple(
        Pass(
            functools.partial(revisit, stage),
            functools.partial(wants, stage),
            stage.tiled,
            rare=screen is not None and not stage.common,
        )
        for stage in stages
        if stage is not screen
    )
    begin = functools.partial(first, screen)
    hurried = None if screen is None else begin
    return Plan(lambda inputs: begin(inputs, None)[0], cost, stages[0].tiled, passes, hurried=hurried)
