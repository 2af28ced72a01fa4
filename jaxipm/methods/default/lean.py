"""The default method's first stage: Mehrotra's predictor-corrector with nothing that an easy problem does not need.

It goes from an infeasible interior point by the steps of `correctors`. A problem that does not converge briskly is
given up. The point that it ends on counts if it passes `verify.assess`, or if its multipliers prove the problem
infeasible, as they mostly do where the variables have both bounds. `centring` takes the same steps to a
central point.

`benchmarks.throughput`, `benchmarks.netlib` and `tests/test_awkward.py` show a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import add, computed_once, largest, seldom, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.parts import Parts
from jaxipm.methods.base import History, Hooks, Task
from jaxipm.methods.default import correctors, ridge, starts
from jaxipm.methods.default.correctors import Lengths, Trial
from jaxipm.methods.default.direction import Balance, Forced, Iterate, Newton, balance
from jaxipm.methods.default.shifts import Shifter, tilted
from jaxipm.methods.progress import history_row
from jaxipm.methods.system import Shifts
from jaxipm.problem import certificates, verify
from jaxipm.problem.form import Point
from jaxipm.problem.messages import SLIGHT
from jaxipm.problem.status import RUNNING, Status
from jaxipm.problem.units import positive, rough_units

# Easy problems take under 20 steps, and most of Netlib's under this many.
MAX_ITER = 40
# The loop goes on for at most this many steps, if rounding or the shifts have left a residual.
LATE_STEPS = 3
# The residuals are looked at once the gap is within this factor of the end. Rounding sets in sooner in float32.
NEARLY = {64: 1.0, 32: 100.0}
# After a step shorter than this, a warm start gives way to the cold one. From a longer one it recovers sooner.
STALLED = 0.02
# After an early predictor shorter than this, the cold start gives way to one of the size that was needed.
JAMMED = 0.15
# The stage gives up on a step that is shorter than 1 over this, or when the gap grows by this factor.
HOPELESS = 1e3
# Nothing aims below this share of the gap that `tol` allows. That would gain little, and spoil the next factor.
DEEPEST = 1e-3

WARM, COLD, ENLARGED = range(3)
STOPPED = Status.NUMERICAL_ERROR.value  # Any status ends the loop. Only the check of the last point gives the true one.


class State(NamedTuple):
    at: Iterate
    balance: Balance
    mu: Array
    first_mu: Array
    least_mu: Array
    start: Array  # WARM, COLD or ENLARGED.
    infeasibility: Array  # The share of the start's residuals that the steps' lengths have left.
    tilt: Array  # Of the `shifts`.
    late: Array  # The steps that have ended with the infeasibility and the gap small enough.
    step: Array
    status: Array


class Leftover(NamedTuple):
    """The two residuals, as multiples of what `tol` allows, and their part in the gap."""

    rows: Array
    columns: Array
    in_gap: Array


class Verdict(NamedTuple):
    """On the point that a step has reached."""

    has_arrived: Array  # Whether the products s z are where they belong.
    leftover: Leftover  # Infinite if it is too early to look.
    is_clean: Array  # Whether the residuals pass, and their part in the gap too.
    is_hopeless: Array
    tilt: Array  # For the next step.


def hooks(task: Task) -> Hooks:
    """The search for the optimum."""
    run = Run(task)

    def step(state: State) -> State:
        moved, _ = run.moved(state, run.shifts(state))
        return run.concluded(moved, run.verdict(moved))

    # A stopped problem keeps its point, and `finish` reads nothing else.
    passing = tuple(name for name in State._fields if name != "status")
    return Hooks(run.first_state(), step, run.record, run.finish, passing)


class Run:
    """The parts of a search. It holds what stays the same from step to step."""

    def __init__(self, task: Task) -> None:
        p = task.problem
        self.task, self.p, self.tol = task, p, task.tol
        self.gap_tol = task.tol if task.gap_tol is None else task.gap_tol
        self.units, self.count = rough_units(p), positive(p.count)
        self.shifter, self.sure_to_pass = Shifter(task, self.units), verify.least_room(p, task.tol)

    def first_state(self) -> State:
        """At the warm start if that is the nearer, and otherwise at the cold one."""
        p, at, start = self.p, starts.cold(self.task, self.units), verify.code(COLD, self.p)
        if self.task.start is not None:
            warm = starts.Warm(self.task, self.units, self.task.start)
            at, start = select(warm.distance() < 1, (warm.lifted(), verify.code(WARM, p)), (at, start))
        mu = (at.s * at.z).total() / self.count
        return State(
            at=at,
            balance=balance(p, at),
            mu=mu,
            first_mu=mu,
            least_mu=mu,
            start=start,
            infeasibility=p.full(1),
            tilt=p.full(1),
            late=verify.code(0, p),
            step=p.full(0),
            status=verify.code(RUNNING, p),
        )

    def shifts(self, state: State) -> Shifts:
        """For the next step."""
        return self.shifter.shifts(state.at.x, state.mu, state.first_mu, state.tilt)

    def moved(self, state: State, shifts: Shifts, forced: Forced | None = None) -> tuple[State, Trial]:
        """The state after a step or a restart, and the step that was tried. A stopped problem keeps its point."""
        p = self.p
        newton = Newton(p, state.at, state.balance, shifts, forced)
        lowest = DEEPEST * verify.gap_allowed(p, p.full(0), self.gap_tol) / self.count
        trial, predicted = correctors.step(self.task, newton, state.mu, lowest)

        length = jnp.minimum(*trial.step)
        moves = (state.status == RUNNING) & (length > 0)
        is_too_small = (state.start == COLD) & (state.infeasibility > 1 - JAMMED) & (jnp.minimum(*predicted) < JAMMED)
        restarts = moves & (is_too_small | ((state.start == WARM) & (length < STALLED)))

        def afresh(_: Iterate, lengths: Lengths) -> Iterate:
            sizes = (computed_once(jnp.where(state.start == COLD, 1 / each, 1)) for each in lengths)
            return starts.cold(self.task, self.units, *sizes)

        at = seldom(restarts, afresh, select(moves, state.at.along(trial.d, *trial.step), state.at), predicted)
        mu = (at.s * at.z).total() / self.count
        moved = state._replace(
            at=at,
            balance=balance(p, at),
            mu=mu,
            first_mu=jnp.where(restarts, mu, state.first_mu),
            least_mu=jnp.where(restarts, mu, jnp.minimum(mu, state.least_mu)),
            start=jnp.where(restarts, state.start + 1, state.start),
            infeasibility=jnp.where(restarts, 1, state.infeasibility * (1 - length)),
            step=jnp.where(restarts, 1, length),
        )
        return moved, trial

    def verdict(self, state: State, is_forced: Parts | None = None, is_due: Array | bool = False) -> Verdict:
        """After a step. The residuals are looked at near the end, and where that `is_due`."""
        p, gap = self.p, self.count * state.mu
        # Half of the gap that `tol` allows is for the products, and half for the residuals.
        half_gap = verify.gap_allowed(p, self._objective_size(state.at.x), self.gap_tol) / 2
        is_near = (state.infeasibility <= self.tol) & (gap <= NEARLY[jnp.finfo(p.dtype).bits] * half_gap)
        looks = (is_near | is_due) & (state.status == RUNNING)
        unknown = Leftover(*[p.full(jnp.inf)] * 3)
        leftover = seldom(looks, self._leftover, unknown, state.at, state.balance, is_forced)
        fails = jnp.maximum(leftover.rows, leftover.columns) > 1
        tilts = looks & is_near & fails
        return Verdict(
            has_arrived=gap <= half_gap,
            leftover=leftover,
            is_clean=~fails & (leftover.in_gap <= half_gap),
            is_hopeless=~(state.step >= 1 / HOPELESS) | (state.mu > HOPELESS * state.least_mu),
            tilt=jnp.where(tilts, tilted(state.tilt, leftover.rows, leftover.columns), state.tilt),
        )

    def concluded(self, state: State, verdict: Verdict) -> State:
        """Stopped, if the verdict calls for that."""
        late = jnp.where(verdict.has_arrived & (state.infeasibility <= self.tol), state.late + 1, state.late)
        stops = (late > jnp.where(verdict.is_clean, 0, LATE_STEPS)) | verdict.is_hopeless
        return state._replace(tilt=verdict.tilt, late=late, status=jnp.where(stops, STOPPED, state.status))

    def record(self, state: State) -> History:
        """For the driver."""
        at = state.at
        return history_row(self.p, at.x, at.y, at.s.joined(), at.z.joined(), state.step)

    def finish(self, state: State, is_forced: Parts | None = None) -> verify.Answer:
        """What the last point shows."""
        p, smoothing = self.p, self.task.smoothing
        answer = verify.assess(p, state.at.point(p), self.tol, smoothing, forced=is_forced)
        if p.precision != jnp.float32 and smoothing is None:
            hides_gap = verify.hides_gap(p, answer.point, self.tol)
            answer = answer._replace(status=jnp.where(hides_gap, RUNNING, answer.status))
        if ridge.applies(p):
            answer = ridge.without_saddle(p, answer)
            if smoothing is None:
                answer = ridge.without_throw(p, answer)

        def disproved(found: tuple[Point, Array]) -> tuple[Point, Array]:
            point, status = found
            conflict = certificates.farkas(p, point.y, self.tol, self.units)
            # The message quotes the size of a slight conflict, which the careful stage measures.
            is_proved = conflict.proved & (conflict.tol > SLIGHT[p.precision])
            proof = conflict.proof._replace(x=point.x), jnp.full_like(status, Status.INFEASIBLE.value)
            return select(is_proved, proof, found)

        point, status = seldom(~answer.is_feasible, disproved, (answer.point, answer.status))
        return answer._replace(point=point, status=status)

    def _objective_size(self, x: Array) -> Array:
        """Where the offset cancels the objective, as in least squares, the gap aims at the size of what is left."""
        objective = self.p.objective(x)
        if self.task.offset is None:
            return objective
        least_share = jnp.maximum(DEEPEST, epsilon(self.p.precision) / (DEEPEST * self.gap_tol))  # Clear of rounding.
        return jnp.clip(abs(objective + self.task.offset), least_share * abs(objective), abs(objective))

    def _leftover(self, _unknown: Leftover, at: Iterate, balance: Balance, is_forced: Parts | None) -> Leftover:
        p, point = self.p, at.point(self.p)
        slack, _, _ = p.spread(at.s if is_forced is None else is_forced.map(jnp.where, 0, at.s))
        rows = balance.left - p.join(slack, jnp.zeros_like(at.y))
        columns = balance.unpaid + point.lower + point.upper
        residuals = Parts([jnp.where(p.row_on, rows, 0), jnp.where(p.fixed, 0, columns)])
        in_gap = (residuals * Parts([point.y, at.x])).map(total)
        rows, columns = (abs(residuals) / Parts(self.sure_to_pass)).map(largest)
        return Leftover(rows, columns, add(abs(in_gap)))
