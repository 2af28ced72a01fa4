"""The default method's first stage: Mehrotra's predictor-corrector with nothing that an easy problem does not need.

It goes from an infeasible interior point by the steps of `correctors`. A problem that does not converge briskly is
given up. The point that it ends on counts if it passes `verify.assess`, or if its multipliers prove the problem
infeasible, as they mostly do where the variables have both bounds.

`benchmarks.throughput`, `benchmarks.netlib` and `tests/test_awkward.py` show a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import add, anywhere, computed_once, largest, seldom, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.parts import Parts
from jaxipm.methods.base import History, Hooks, Method, Task
from jaxipm.methods.default import correctors, forcing, starts
from jaxipm.methods.default.correctors import Lengths
from jaxipm.methods.default.direction import Balance, Forced, Iterate, Newton, balance
from jaxipm.methods.progress import history_row, is_central
from jaxipm.methods.system import Shifts
from jaxipm.problem import certificates, verify
from jaxipm.problem.form import Point
from jaxipm.problem.messages import SLIGHT
from jaxipm.problem.status import RUNNING, Status
from jaxipm.problem.units import positive, rough_units

# Easy problems take under 20 steps, and most of Netlib's under this many.
MAX_ITER = 40
# The loop goes on for at most this many steps, if rounding has left a residual that the steps should have removed.
LATE_STEPS = 2
# Such a residual is looked for once the gap is within this factor of the end. The solves are then improved.
NEARLY = 1e4
# A free variable, or an equality factored by columns, weighs this share of what an inequality does at the start. With
# less it would drown the others in the factor, and with more it would lag behind them.
FREE_WEIGHT = {64: 1e-11, 32: 1e-5}
# A row gives way by this share of what `tol` allows it when its multiplier moves by its usual size. So rows that
# conflict by less than `tol` keep multipliers of that size.
GIVE = 0.3
# After a step shorter than this, a warm start gives way to the cold one. From a longer one it recovers sooner.
STALLED = 0.02
# After an early predictor shorter than this, the cold start gives way to one of the size that was needed.
JAMMED = 0.15
# The stage gives up on a step that is shorter than 1 over this, or when the gap grows by this factor.
HOPELESS = 1e3
# An offset lowers the gap to no less than this share, and leaves the objective's rounding at most this share of it.
CANCELLED = 1e-3

STALLS = 4
WARM, COLD, ENLARGED = range(3)


class State(NamedTuple):
    at: Iterate
    balance: Balance
    mu: Array
    first_mu: Array
    least_mu: Array
    start: Array  # WARM, COLD or ENLARGED.
    infeasibility: Array  # The share of the start's residuals that the steps' lengths have left.
    watch: forcing.Watch | None
    is_inaccurate: Array  # Whether rounding has left residuals that the steps should have removed.
    late: Array  # The steps that have ended with the infeasibility and the gap small enough.
    step: Array
    status: Array


def hooks(_: Method, task: Task) -> Hooks:
    """A run of the lean stage."""
    run = _Run(task)
    return Hooks(run.first_state(), run.step, run.record, run.finish, passing=("at", "balance"))


class _Run:
    """What stays the same from step to step."""

    def __init__(self, task: Task) -> None:
        p = task.problem
        self.task, self.p, self.tol, self.smoothing = task, p, task.tol, task.smoothing
        self.gap_tol = task.tol if task.gap_tol is None else task.gap_tol
        self.units, self.count = rough_units(p), positive(p.count)
        self.allowed, self.sure_to_pass = verify.residuals_allowed(p, task.tol), verify.least_room(p, task.tol)
        # Free variables weigh so much that they can spoil a factor of the rows. In float32, any variable can.
        self.may_improve = not p.K.inexact.columns and not p.nonnegative and p.dtype != jnp.float32
        is_held = p.lower_on | p.upper_on
        if p.P is not None and p.P.coupling is None:
            is_held |= p.P.diagonal > 0
        self.free = jnp.where(p.fixed, jnp.inf, jnp.where(is_held, 0, 1 / self.units.column**2))
        self.nearly = jnp.where(anywhere(~is_held), NEARLY, p.full(1)) if self.may_improve else 1

    def first_state(self) -> State:
        p, at, start = self.p, starts.cold(self.task, self.units), verify.code(COLD, self.p)
        if self.task.start is not None:
            warm, distance, _ = starts.warm(self.task, self.units, self.task.start)
            at, start = select(distance < 1, (warm, verify.code(WARM, p)), (at, start))
        mu = (at.s * at.z).total() / self.count
        return State(
            at=at,
            balance=balance(p, at),
            mu=mu,
            first_mu=mu,
            least_mu=mu,
            start=start,
            infeasibility=p.full(1),
            watch=None if self.smoothing is None else forcing.Watch.initial(p),
            is_inaccurate=jnp.zeros(p.lanes, bool),
            late=verify.code(0, p),
            step=p.full(0),
            status=verify.code(RUNNING, p),
        )

    def step(self, state: State) -> State:
        p, shifts, forced = self.p, self._shifts(state), self._forced(state)
        # To aim far below the gap that `tol` allows would gain nothing, and spoil the next factor.
        lowest = verify.gap_allowed(p, p.full(0), self.gap_tol) / (HOPELESS * self.count)
        newton = Newton(p, state.at, state.balance, shifts, forced)
        is_running = state.status == RUNNING
        improved = p.dtype == jnp.float32 or (self.may_improve and state.is_inaccurate & is_running)
        (d, lengths), predicted = correctors.step(self.task, newton, state.mu, lowest, improved)
        new = self._moved(state, d, lengths, predicted)

        # Half of the gap that `tol` allows is for the products, and half for the residuals.
        half_gap = verify.gap_allowed(p, self._objective_size(new.at.x), self.gap_tol) / 2
        done = self.count * new.mu <= half_gap
        is_late = new.infeasibility <= self.tol
        is_due = is_late & (self.count * new.mu <= self.nearly * half_gap)
        if self.smoothing is not None:
            is_due |= (self.smoothing > 0) & (new.infeasibility <= jnp.maximum(forcing.THIN, self.tol))
        unknown = (p.full(jnp.inf), p.full(jnp.inf))
        residual, in_gap = seldom(is_due & is_running, lambda wanted: self._leftover(new, forced, wanted), unknown)
        is_clean = (residual <= 1) & (in_gap <= half_gap)
        if self.smoothing is not None:  # Without an interior the steps are not full, and residuals take more of them.
            done = jnp.where(
                self.smoothing > 0, self._is_central(new, d, shifts) & ((residual <= 1) | (new.step == 1)), done
            )
        late = jnp.where(done & is_late, state.late + 1, state.late)
        hopeless = ~(new.step >= 1 / HOPELESS) | (new.mu > HOPELESS * new.least_mu)
        if state.watch is not None:
            new = new._replace(watch=state.watch.after(p, state.at, d, new.step, residual))
            hopeless |= new.watch.stalls > STALLS
        stop = (late > jnp.where(is_clean, 0, LATE_STEPS)) | hopeless
        status = jnp.where(stop, Status.NUMERICAL_ERROR.value, state.status)  # Until `finish` has checked the point.
        is_inaccurate = state.is_inaccurate | (is_late & is_due & ~is_clean)
        if self.smoothing is not None:  # There such a residual means a forced slack, and `forcing` must see the stall.
            is_inaccurate &= self.smoothing == 0
        return new._replace(is_inaccurate=is_inaccurate, late=late, status=status)

    def record(self, state: State) -> History:
        at = state.at
        return history_row(self.p, at.x, at.y, at.s.joined(), at.z.joined(), state.step)

    def finish(self, state: State) -> verify.Answer:
        p, forced = self.p, self._forced(state)
        answer = verify.assess(p, state.at.point(p), self.tol, self.smoothing, forced=forced and forced.where)
        if p.precision != jnp.float32 and self.smoothing is None:
            answer = answer._replace(
                status=jnp.where(verify.hides_gap(p, answer.point, self.tol), RUNNING, answer.status)
            )

        def disproved(wanted: Array) -> tuple[Point, Array]:
            conflict = certificates.farkas(p, jnp.where(wanted, answer.point.y, 0), self.tol)
            # The message quotes the size of a slight conflict, which the careful stage measures.
            is_proved = conflict.proved & (conflict.tol > SLIGHT[p.precision])
            found = certificates.proved_infeasible(answer, is_proved, conflict.proof)
            return found.point, found.status

        point, status = seldom(~answer.is_feasible, disproved, (answer.point, answer.status))
        return answer._replace(point=point, status=status)

    def _objective_size(self, x: Array) -> Array:
        """Where the offset cancels the objective, as in least squares, the gap aims at the size of what is left."""
        objective = self.p.objective(x)
        if self.task.offset is None:
            return objective
        least_share = jnp.maximum(CANCELLED, epsilon(self.p.precision) / (CANCELLED * self.gap_tol))
        return jnp.clip(abs(objective + self.task.offset), least_share * abs(objective), abs(objective))

    def _moved(self, state: State, d: Iterate, lengths: Lengths, predicted: Lengths) -> State:
        """After the step, or at a new start. A problem that has stopped stays where it is."""
        length = jnp.minimum(*lengths)
        moves = (state.status == RUNNING) & (length > 0)
        is_too_small = (state.start == COLD) & (state.infeasibility > 1 - JAMMED) & (jnp.minimum(*predicted) < JAMMED)
        restarts = moves & (is_too_small | ((state.start == WARM) & (length < STALLED)))

        def afresh(wanted: Array) -> Iterate:
            sizes = (computed_once(jnp.where(wanted & (state.start == COLD), 1 / each, 1)) for each in predicted)
            return starts.cold(self.task, self.units, *sizes)

        at = seldom(restarts, afresh, select(moves, state.at.along(d, *lengths), state.at))
        mu = (at.s * at.z).total() / self.count
        return state._replace(
            at=at,
            balance=balance(self.p, at),
            mu=mu,
            first_mu=jnp.where(restarts, mu, state.first_mu),
            least_mu=jnp.where(restarts, mu, jnp.minimum(mu, state.least_mu)),
            start=jnp.where(restarts, state.start + 1, state.start),
            infeasibility=jnp.where(restarts, 1, state.infeasibility * (1 - length)),
            step=jnp.where(restarts, 1, length),
        )

    def _shifts(self, state: State) -> Shifts:
        p, units = self.p, self.units
        weight = FREE_WEIGHT[jnp.finfo(p.dtype).bits] * jnp.maximum(state.first_mu, units.objective)
        row = GIVE * jnp.minimum(self.allowed.rows, self.tol * units.row) * units.row / units.objective
        if self.smoothing is not None:  # At a central point, the inequalities' own weights do not vanish.
            central = jnp.sqrt(epsilon(p.dtype) * state.mu) * jnp.sqrt(jnp.maximum(state.mu, units.objective))
            weight = jnp.where((self.smoothing > 0) & (state.mu > 0), central, weight)
            row = jnp.where(self.smoothing > 0, 0, row)
        weight = computed_once(weight)
        if not p.K.inexact.rows:
            row += jnp.where(p.is_equality, weight * (units.row / units.objective) ** 2, 0)
        if self.smoothing is None:
            return Shifts(weight * self.free, row)
        far = jnp.maximum(abs(state.at.x) / (HOPELESS * units.column), 1)  # Where mu is large, so can the centre be.
        return Shifts(weight * self.free / far**2, row)

    def _forced(self, state: State) -> Forced | None:
        if state.watch is None or self.smoothing is None:
            return None
        return Forced(state.watch.forced(self.smoothing > 0), self.smoothing)

    def _is_central(self, state: State, d: Iterate, shifts: Shifts) -> Array:
        """Whether the products are at the smoothing, and the shifts no longer hold a step back."""
        p, units, at = self.p, self.units, state.at
        assert self.smoothing is not None and state.watch is not None
        if p.K.inexact.rows:
            held_back = jnp.where(p.fixed, 0, abs(shifts.columns * d.x)) * units.column / units.objective
        else:
            held_back = abs(shifts.rows[p.m_ub :] * d.y) / units.row[p.m_ub :]
        return is_central(p, at.x, at.s, at.z, self.smoothing, self.tol, largest(held_back), state.watch.has_stalled)

    def _leftover(self, state: State, forced: Forced | None, wanted: Array) -> tuple[Array, Array]:
        """The residuals as a multiple of what `tol` allows, and their part in the gap."""
        p, at, point = self.p, state.at, state.at.point(self.p)
        slack, _, _ = p.spread(at.s if forced is None else forced.where.map(jnp.where, 0, at.s))
        rows = jnp.where(wanted, state.balance.left, 0) - p.join(slack, jnp.zeros_like(at.y))
        columns = jnp.where(wanted, state.balance.unpaid, 0) + point.lower + point.upper
        residuals = Parts([jnp.where(p.row_on, rows, 0), jnp.where(p.fixed, 0, columns)])
        in_gap = (residuals * Parts([point.y, at.x])).map(total)
        return (abs(residuals) / Parts(self.sure_to_pass)).largest(), add(abs(in_gap))
