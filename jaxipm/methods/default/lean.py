"""The default method's first stage: Mehrotra's predictor-corrector with nothing that an easy problem does not need.

It goes from an infeasible interior point by the steps of `correctors`. There is no search for certificates: a problem
that does not converge briskly is given up, and the point it ends on counts only if it passes `verify.assess`.

`benchmarks.throughput`, `benchmarks.netlib` and `tests/test_awkward.py` show a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import add, computed_once, largest, total
from jaxipm.linalg.constants import epsilon
from jaxipm.methods.base import History, Hooks, Method, Task
from jaxipm.methods.default import correctors
from jaxipm.methods.default.direction import Direction, Iterate, Newton, total_of
from jaxipm.methods.default.starts import first_iterate
from jaxipm.methods.progress import history_row, is_central
from jaxipm.methods.system import Shifts
from jaxipm.problem import verify
from jaxipm.problem.status import RUNNING, Status
from jaxipm.problem.units import positive, rough_units

# Easy problems take under 20 steps, and most of Netlib's under this many.
MAX_ITER = 40
# The loop goes on for at most this many steps, if rounding has left a residual that the steps should have removed.
LATE_STEPS = 2
# A free variable, or an equality factored by columns, is weighted like a slack this many times its usual size,
FREE_DISTANCE = 30.0
# and like one with at least this share of the first mu, below which its weight would drown the others in the factor.
FREE_FLOOR = {64: 1e-11, 32: 1e-8}
# A row gives way by this share of what `tol` allows it when its multiplier moves by its usual size. So rows that
# conflict by less than `tol` keep multipliers of that size.
GIVE = 0.3
# The iterate may be lifted while the steps have left more than this share of the residuals.
EARLY = 0.9
# The stage gives up on a step that is shorter than 1 over this, or when the gap or the residuals grow by this factor.
HOPELESS = 1e3


class State(NamedTuple):
    at: Iterate
    mu: Array
    first_mu: Array  # At the start, or when the iterate was last lifted.
    infeasibility: Array  # The share of the start's residuals that the steps' lengths have left.
    residual: Array  # What is really left of them, as a multiple of what `tol` allows.
    late: Array  # The steps that have ended with the infeasibility and the gap small enough.
    step: Array
    status: Array


def hooks(_: Method, task: Task) -> Hooks:
    """A run of the lean stage."""
    run = _Run(task)
    return Hooks(run.first_state(), run.step, run.record, run.finish)


class _Run:
    """What stays the same from step to step."""

    def __init__(self, task: Task) -> None:
        self.task, self.p, self.tol, self.smoothing = task, task.problem, task.tol, task.smoothing
        self.gap_tol = task.tol if task.gap_tol is None else task.gap_tol
        self.bits = jnp.finfo(self.p.dtype).bits
        self.units = rough_units(self.p)
        self.count = positive(self.p.count)
        self.allowed = verify.residuals_allowed(self.p, task.tol)

    def first_state(self) -> State:
        p, first = self.p, first_iterate(self.task, self.units)
        mu = total_of(first.s * first.z) / self.count
        return State(
            at=first,
            mu=mu,
            first_mu=mu,
            infeasibility=p.full(1),
            residual=p.full(jnp.inf),
            late=verify.code(0, p),
            step=p.full(0),
            status=verify.code(RUNNING, p),
        )

    def step(self, state: State) -> State:
        p, shifts = self.p, self._shifts(state)
        # To aim far below the gap that `tol` allows would gain nothing, and spoil the next factor.
        lowest = verify.gap_allowed(p, p.full(0), self.gap_tol) / (HOPELESS * self.count)
        trial = correctors.step(self.task, Newton(p, state.at, shifts), state.mu, lowest, state.infeasibility > EARLY)
        at = trial.taken_from(p, state.at)
        mu, length = total_of(at.s * at.z) / self.count, jnp.minimum(*trial.step)
        infeasibility = jnp.where(trial.is_lifted, EARLY / 2, state.infeasibility * (1 - length))
        first_mu = jnp.where(trial.is_lifted, mu, state.first_mu)

        # Half of the gap that `tol` allows is for the products, and half for the residuals.
        half_gap = verify.gap_allowed(p, p.objective(at.x), self.gap_tol) / 2
        done = self.count * mu <= half_gap
        if self.smoothing is not None:
            done = jnp.where(self.smoothing > 0, self._is_central(at, trial.d, shifts), done)
        late = jnp.where(done & (infeasibility <= self.tol), state.late + 1, state.late)
        residual, in_gap = self._leftover(at)
        is_clean = (residual <= 1) & (in_gap <= half_gap)
        hopeless = (length < 1 / HOPELESS) | (mu > HOPELESS * first_mu)
        stop = (late > jnp.where(is_clean, 0, LATE_STEPS)) | hopeless
        status = jnp.where(stop, Status.NUMERICAL_ERROR.value, state.status)  # Until `finish` has checked the point.
        if self.bits == 32:  # Rounding can spoil a step beyond repair. The driver then keeps the point before.
            is_spoilt = (residual > jnp.maximum(4 * state.residual, HOPELESS)) & ~trial.is_lifted
            mu = jnp.where(is_spoilt, jnp.nan, mu)
        return State(at, mu, first_mu, infeasibility, residual, late, length, status)

    def record(self, state: State) -> History:
        at = state.at
        return history_row(self.p, at.x, at.y, at.s.joined(), at.z.joined(), state.step)

    def finish(self, state: State) -> verify.Answer:
        p = self.p
        answer = verify.assess(p, state.at.point(p), self.tol, self.smoothing)
        if p.precision == jnp.float32 or self.smoothing is not None:
            return answer
        return answer._replace(status=jnp.where(verify.hides_gap(p, answer.point, self.tol), RUNNING, answer.status))

    def _shifts(self, state: State) -> Shifts:
        p, units = self.p, self.units
        weight = jnp.where(state.mu > 0, state.mu, self.tol * units.objective) / FREE_DISTANCE**2
        weight = jnp.maximum(weight, FREE_FLOOR[self.bits] * state.first_mu)
        row = GIVE * jnp.minimum(self.allowed.rows, self.tol * units.row) * units.row / units.objective
        if (
            self.smoothing is not None
        ):  # This weight does not vanish at a central point, and sets the rate of convergence.
            at_centre = state.mu * epsilon(p.dtype) ** 0.25 / FREE_DISTANCE**2
            weight = jnp.where((self.smoothing > 0) & (state.mu > 0), at_centre, weight)
            row = jnp.where(self.smoothing > 0, 0, row)
        weight = computed_once(weight)
        if not p.K.inexact.rows:
            row += jnp.where(p.is_equality, weight * (units.row / units.objective) ** 2, 0)
        free = weight / (units.column + abs(state.at.x)) ** 2
        return Shifts(jnp.where(p.lower_on | p.upper_on, jnp.where(p.fixed, jnp.inf, 0), free), row)

    def _is_central(self, at: Iterate, d: Direction, shifts: Shifts) -> Array:
        """Whether the products are at the smoothing, and the shifts no longer hold a step back."""
        p, units = self.p, self.units
        assert self.smoothing is not None
        if p.K.inexact.rows:
            held_back = jnp.where(p.fixed, 0, abs(shifts.columns * d.dx)) * units.column / units.objective
        else:
            held_back = abs(shifts.rows[p.m_ub :] * d.dy) / units.row[p.m_ub :]
        return is_central(p, at.x, at.s.joined(), at.z.joined(), self.smoothing, self.tol, largest(held_back))

    def _leftover(self, at: Iterate) -> tuple[Array, Array]:
        """The residuals as a multiple of what `tol` allows, and their part in the gap.

        An exact side's falls with the infeasibility, and is left out unless a warm start may have made it large.
        """
        p, point, sides, is_warm = self.p, at.point(self.p), [], self.task.start is not None
        if p.K.inexact.rows or is_warm:
            rows = jnp.where(p.row_on, at.left - p.join(p.spread(at.s)[0], jnp.zeros_like(at.y)), 0)
            sides.append((rows, point.y, self.allowed.rows))
        if p.K.inexact.columns or is_warm:
            sides.append((jnp.where(p.fixed, 0, at.unpaid + point.lower + point.upper), at.x, self.allowed.columns))
        residual = add(largest(abs(left) / allowed) for left, _, allowed in sides)
        return residual, add(abs(total(left * weights)) for left, weights, _ in sides)
