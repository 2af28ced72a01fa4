"""The default method's first stage: Mehrotra's predictor-corrector with nothing that an easy problem does not need.

It goes from an infeasible interior point by the steps of `correctors`. There is no search for certificates: a problem
that does not converge briskly is given up, and the point it ends on counts only if it passes `verify.assess`.

`benchmarks.throughput`, `benchmarks.netlib` and `tests/test_awkward.py` show a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import add, kept, largest, total
from jaxipm.linalg.constants import epsilon
from jaxipm.methods import system
from jaxipm.methods.base import History, Hooks, Method, Task
from jaxipm.methods.default import correctors
from jaxipm.methods.default.starts import Iterate, first_iterate, guess_sizes, positive
from jaxipm.methods.progress import history_row, is_central
from jaxipm.methods.system import Residuals, Shifts
from jaxipm.problem import verify
from jaxipm.problem.status import RUNNING, Status

# Easy problems take under 20 steps, and most of Netlib's under this many.
MAX_ITER = 40
# The loop ends at this share of the gap that `tol` allows, which leaves the rest for the residuals.
GAP_SHARE = 0.5
# It goes on for at most this many steps more, if rounding has left a residual that the steps should have removed.
LATE_STEPS = 2
# A float32 step that raises the residual to more than this multiple of what `tol` allows, and by more than the second
# factor, was spoilt by rounding. In float64 the next steps mend that.
SPOILT, SPOILT_GROWTH = 1e3, 4.0
# A solve's error may be this share of what `tol` allows, or more by the second share of the way that is left.
SOLVE_SHARE, FAR_SHARE = 0.3, 1e-4
# A free variable, or an equality factored by columns, is weighted like a slack this many times its usual size,
FREE_DISTANCE = 30.0
# and like one with at least this share of the first mu, below which its weight would drown the others in the factor.
FREE_FLOOR = {64: 1e-11, 32: 1e-8}
# A row gives way by this share of what `tol` allows it when its multiplier moves by its usual size. So rows that
# conflict by less than `tol` keep multipliers of that size.
GIVE = 0.3
# The iterate may be lifted while the steps have left more than this share of the residuals. A lift counts as leaving
# the second.
EARLY, LIFTED = 0.9, 0.5
# The stage gives up on a step shorter than this, or on a gap that has grown by this factor.
SHORTEST_STEP, LARGEST_GROWTH = 1e-3, 1e3


class State(NamedTuple):
    at: Iterate
    r: Residuals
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
    return Hooks(run.first_state(), run.step, run.record, run.finish, passing=("r",))


class _Run:
    """What stays the same from step to step."""

    def __init__(self, task: Task) -> None:
        self.task, self.p, self.tol, self.centre = task, task.problem, task.tol, task.mu
        self.bits = jnp.finfo(self.p.dtype).bits
        self.sizes = guess_sizes(self.p)
        self.count = positive(self.p.count)
        self.allowed = verify.residuals_allowed(self.p, task.tol)

    def first_state(self) -> State:
        p, first = self.p, first_iterate(self.task, self.sizes)
        mu = total(first.s * first.z) / self.count
        return State(
            at=first,
            r=system.residuals(p, *first, cold=self.task.start is None),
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
        solve, is_early = system.factor(p, state.at.s, state.at.z, shifts), state.infeasibility > EARLY
        trial = correctors.step(self.task, solve, self._enough(state), state.at, state.r, state.mu, is_early)
        at = trial.taken_from(p, state.at)
        r = system.residuals(p, *at)
        if self.bits == 64 and self.centre is None:
            r = self._carried(r, state, trial, shifts)
        length = jnp.minimum(trial.primal_step, trial.dual_step)
        infeasibility = jnp.where(trial.is_lifted, LIFTED, state.infeasibility * (1 - length))
        first_mu = jnp.where(trial.is_lifted, trial.mu, state.first_mu)

        gap = correctors.gap_wanted(self.task, total(p.c * at.x))
        done = self.count * trial.mu <= GAP_SHARE * gap
        if self.centre is not None:
            done = jnp.where(self.centre > 0, self._is_central(at, trial.d, shifts), done)
        late = jnp.where(done & (infeasibility <= self.tol), state.late + 1, state.late)
        residual, in_gap = self._leftover(at, r)
        is_clean = (residual <= 1) & (in_gap <= (1 - GAP_SHARE) * gap)
        hopeless = (length < SHORTEST_STEP) | (trial.mu > LARGEST_GROWTH * first_mu)
        stop = (late > jnp.where(is_clean, 0, LATE_STEPS)) | hopeless
        status = jnp.where(stop, Status.NUMERICAL_ERROR.value, state.status)  # Until `finish` has checked the point.
        mu = trial.mu
        if self.bits == 32:
            is_spoilt = (residual > jnp.maximum(SPOILT_GROWTH * state.residual, SPOILT)) & ~trial.is_lifted
            mu = jnp.where(is_spoilt, jnp.nan, mu)  # The driver then keeps the point before, to be resumed from.
        return State(at, r, mu, first_mu, infeasibility, residual, late, length, status)

    def record(self, state: State) -> History:
        return history_row(self.p, *state.at, state.step)

    def finish(self, state: State) -> verify.Answer:
        p, at = self.p, state.at
        answer = verify.assess(p, p.point(at.x, at.y, at.z), self.tol, self.centre)
        if self.bits == 32 or self.centre is not None:
            return answer
        return answer._replace(status=jnp.where(verify.hides_gap(p, answer.point, self.tol), RUNNING, answer.status))

    def _shifts(self, state: State) -> Shifts:
        p, (size, cost, lengths, columns) = self.p, self.sizes
        weight = jnp.where(state.mu > 0, state.mu, self.tol * size * cost) / FREE_DISTANCE**2
        weight = jnp.maximum(weight, FREE_FLOOR[self.bits] * state.first_mu)
        row = GIVE * jnp.minimum(self.allowed.rows, self.tol * size * lengths) * lengths / cost
        if self.centre is not None:  # This weight does not vanish at a central point, and sets the rate of convergence.
            at_centre = state.mu * epsilon(p.dtype) ** 0.25 / FREE_DISTANCE**2
            weight = jnp.where((self.centre > 0) & (state.mu > 0), at_centre, weight)
            row = jnp.where(self.centre > 0, 0, row)
        if not p.K.inexact.rows:
            row += jnp.where(p.is_equality, weight * (lengths / cost) ** 2, 0)
        return Shifts(jnp.where(p.lower_on | p.upper_on, 0, weight / (size * columns + abs(state.at.x)) ** 2), row)

    def _enough(self, state: State) -> tuple[Array, Array] | None:
        """The error that a solve may leave. In float64 Cholesky stays below it unaided."""
        if self.bits == 64:
            return None
        mu = state.mu
        far = 1 if self.centre is None else jnp.where(self.centre > 0, jnp.maximum(mu / self.centre - 1, 0), 1)
        way_left = far * mu / (self.sizes.primal * self.sizes.dual * self.tol)
        share = SOLVE_SHARE * jnp.maximum(1, FAR_SHARE * way_left)
        share = kept(jnp.where(state.status == RUNNING, share, jnp.inf))  # A tile steps its finished problems too.
        return share * self.allowed.columns, share * self.allowed.rows

    def _carried(self, r: Residuals, state: State, trial: correctors.Trial, shifts: Shifts) -> Residuals:
        """r, but with a side that no factor's rounding reaches carried over from `state`, which saves a product."""
        p, last, d, primal, dual = self.p, state.r, trial.d, trial.primal_step, trial.dual_step
        if not p.K.inexact.columns:
            lifted = (trial.dual_lift - dual) * last.x + (trial.dual_lift - 1) * jnp.where(p.fixed, 0, p.c)
            return r._replace(x=lifted + dual * shifts.columns * d.x)
        if not p.K.inexact.rows:
            none = jnp.zeros_like(p.c)
            given = p.stack(shifts.rows, none, none) * d.z
            s = (1 - primal) * last.s + (1 - trial.primal_lift) * state.at.s - primal * given
            return r._replace(y=(1 - primal) * last.y + primal * shifts.rows[p.m_ub :] * d.y, s=p.masked(s))
        return r

    def _is_central(self, at: Iterate, d: Iterate, shifts: Shifts) -> Array:
        """Whether the products are at the smoothing, and the shifts no longer hold a step back."""
        p = self.p
        assert self.centre is not None
        if p.K.inexact.rows:
            held_back = abs(shifts.columns * d.x) / self.sizes.dual
        else:
            held_back = abs(shifts.rows[p.m_ub :] * d.y) / self.sizes.primal
        return is_central(p, at.x, at.s, at.z, self.centre, self.tol, largest(held_back))

    def _leftover(self, at: Iterate, r: Residuals) -> tuple[Array, Array]:
        """The residuals as a multiple of what `tol` allows, and their part in the gap.

        An exact side's falls with the infeasibility, and is left out unless a warm start may have made it large.
        """
        p, sides, is_warm = self.p, [], self.task.start is not None
        if p.K.inexact.rows or is_warm:
            sides.append((p.join(r.s[: p.m_ub], r.y), p.join(-at.z[: p.m_ub], at.y), self.allowed.rows))
        if p.K.inexact.columns or is_warm:
            sides.append((r.x, at.x, self.allowed.columns))
        residual = add(largest(abs(left) / allowed) for left, _, allowed in sides)
        return residual, add(abs(total(left * weights)) for left, weights, _ in sides)
