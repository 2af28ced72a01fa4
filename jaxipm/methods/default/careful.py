"""The default method's second stage, for the problems that the first leaves undecided.

It runs the predictor-corrector on the form of `methods.self_dual`, and so can prove a problem infeasible or unbounded.
Every iterate is verified, and the best is kept. With tau held it is the plain infeasible method, which serves for a
central point, in some attempts, and after a stall.

It computes in float64. A float64 problem also gets the accurate factor and refinement, as does one whose equalities
weigh on a factor of its columns. So the factor always has twice the problem's digits.

`test_netlib`, the rest of `tests/test_statuses.py` and `tests/test_awkward.py` show a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.methods import self_dual
from jaxipm.methods.base import History, Hooks, Method, Task
from jaxipm.methods.default import careful_step, regularisation, ridge, starts
from jaxipm.methods.default.regularisation import Regularisation
from jaxipm.methods.progress import central_target, history_row, is_central
from jaxipm.methods.self_dual import Iterate
from jaxipm.problem import certificates, verify
from jaxipm.problem.form import INFINITY, Point, Problem
from jaxipm.problem.messages import SLIGHT
from jaxipm.problem.status import RUNNING, Status
from jaxipm.problem.units import Units, natural_units, objective_at, positive, without_noise

# The hardest Netlib problems of this solver's size take under 100 steps.
MAX_ITER = 120
# An attempt ends when this many steps in a row have not halved mu or the error,
PATIENCE = 12
# or when mu has fallen by this power of the rounding unit, which is enough to reach a bound at 1e19.
DEPTH = 2.25
# In a certificate, an entry below this many roundings of the largest is noise.
NOISE = 100
# The size of a conflict is known once a step raises it by less than this factor.
SETTLED = 1.5
# An attempt resumes from an earlier point if its residuals and gap are below this share of a cold start's.
NEAR = 0.03
# A small start is worth an attempt if it is below this share of the usual one.
SMALL = 0.1


class Attempt(NamedTuple):
    """Where an attempt starts. What is unbounded at the solution keeps the size that it has there."""

    resumes: bool = False
    large_x: bool = False  # At the size of the best point so far. From a smaller start, multipliers grow as x does.
    large_y: bool = False  # So large that the objective hardly counts at first.
    holds_tau: bool = False  # The plain infeasible method reaches far solutions more accurately.
    small_x: bool = False  # Only as large as a feasible point must be, however far the other constraints are.
    has_ridge: bool = False  # It fails the checks where x must be long, so only one attempt has it.


LADDER = (
    Attempt(resumes=True),
    Attempt(has_ridge=True),
    Attempt(small_x=True),
    Attempt(large_y=True),
    Attempt(large_x=True, holds_tau=True),
    Attempt(large_x=True),
    Attempt(holds_tau=True),
    Attempt(large_x=True, large_y=True, holds_tau=True),
    Attempt(),
)
ATTEMPTS = len(LADDER)
# A problem skips these rungs if they are of no use to it, and then takes no step in its last attempts.
RIDGE, SMALL_START = LADDER.index(Attempt(has_ridge=True)), LADDER.index(Attempt(small_x=True))


class State(NamedTuple):
    at: Iterate
    best: verify.Answer
    mu: Array
    step: Array
    regularisation: Regularisation
    milestone: Array  # mu times the best error, when that last halved.
    idle: Array  # The steps since then.
    held: Array  # Whether tau is.
    status: Array


def hooks(_: Method, task: Task) -> Hooks:
    """One attempt of the careful stage."""
    run = _Run(task)
    return Hooks(run.first_state(), run.step, run.record, lambda state: state.best)


class _Run:
    """What stays the same from step to step. The steps see `p`, whose x is measured from the caller's origin."""

    def __init__(self, task: Task) -> None:
        self.task, self.caller, self.tol, self.smoothing = task, task.problem, task.tol, task.smoothing
        self.p, self.units, self.eps = self.caller.from_origin(), natural_units(self.caller), epsilon(self.caller.dtype)
        self.has_rounded_P = ridge.applies(self.p)
        self.is_indefinite = ridge.is_indefinite(self.p) if self.has_rounded_P else self.p.full(0) > 0
        # A central point lies far along a tie, and is harder to reach from the short optimum that a ridge gives.
        tries_ridge = self.is_indefinite & (self.smoothing is None)
        self.rung = task.attempt
        for rung, is_useful in ((RIDGE, tries_ridge), (SMALL_START, self.units.needed < SMALL)):
            self.rung = jnp.where(is_useful | (self.rung < rung), self.rung, self.rung + 1)
        self.awaits_ridge = tries_ridge & (self.rung < RIDGE)
        self.attempt = Attempt(*jnp.asarray(np.array(LADDER).T).at[:, self.rung].get(mode="clip"))
        if self.has_rounded_P:
            self.p = ridge.added(self.p, self.attempt.has_ridge)
        # The checks use `units` in every attempt, so that their errors can be compared.
        self.scale = self.residual_units = _shrunk(self.caller, self.units, self.attempt.small_x)
        if task.best is not None:
            self.scale = _enlarged(self.scale, task.best.x - self.caller.origin, self.attempt.large_x)
        objective = jnp.where(self.attempt.large_y, self.eps**-0.5, 1) * self.scale.objective
        self.first_mu = computed_once(central_target(objective, self.smoothing))
        # A QP's objective can be far below its size at the bounds, so it may use all the digits of the arithmetic.
        self.depth = epsilon(self.p.precision if self.p.P is None else self.p.dtype) ** DEPTH

    def first_state(self) -> State:
        p, best, mu = self.p, self.task.best, self.first_mu
        held = jnp.broadcast_to(self.attempt.holds_tau, p.lanes) | (self.smoothing is not None and self.smoothing > 0)
        s = self_dual.first_slacks(p, self.scale)
        at = Iterate(jnp.zeros_like(p.c), jnp.zeros_like(p.b[p.m_ub :]), s, p.masked(mu / s), p.full(1), mu)
        if best is not None:
            warm = starts.Warm(self.task, self.units, best)
            x, y, warm_s, warm_z = warm.lifted()
            s, z = warm_s.joined(), warm_z.joined()
            resumed = Iterate(x - self.caller.origin, y, s, z, at.tau, total(s * z) / positive(p.count))
            is_near = (warm.worst_distance() < NEAR) & ~verify.hides_gap(self.caller, best, self.tol)
            is_near &= ~verify.has_drifted(self.caller, best.x, self.tol, self.units)
            # The search for a central point follows that for the optimum, which is then the best point.
            at = select(self.attempt.resumes & (is_near | held) & (resumed.kappa > 0), resumed, at)
        return State(
            at=at,
            best=verify.blank(self.caller),
            mu=at.kappa,
            step=p.full(0),
            regularisation=regularisation.initial(p),
            milestone=p.full(jnp.inf),
            idle=verify.code(0, p),
            held=held,
            status=jnp.where(self.rung < ATTEMPTS, verify.code(RUNNING, p), Status.NUMERICAL_ERROR.value),
        )

    def step(self, state: State) -> State:
        p, last = self.p, state.regularisation
        shifts = self_dual.shifts(p, self.scale, state.at, last.weight(state.mu), self.first_mu)
        move = careful_step.move(p, state.at, state.mu, shifts, state.held, self.smoothing)
        at = state.at.along(move.direction, move.step)
        mu = (total(at.s * at.z) + at.tau * at.kappa) / (p.count + 1)

        answer = self._examine(at, move)
        is_closer = (state.best.status == RUNNING) & (answer.error < state.best.error)
        best = select((answer.status != RUNNING) | is_closer, answer, state.best)
        best = certificates.with_conflict_of(best, state.best, answer)
        merit = mu * jnp.minimum(best.error, 1 / self.eps)
        progress = merit < state.milestone / 2
        milestone, idle = jnp.where(progress, merit, state.milestone), jnp.where(progress, 0, state.idle + 1)
        stuck = (idle >= PATIENCE) | (mu < self.depth * self.first_mu)
        status = jnp.where(_may_understate(answer, state.best, p), RUNNING, best.status)
        if self.smoothing is not None:  # A central point that passes may still gain digits, which derivatives need.
            x = at.x + self.caller.origin
            is_settled = (self.smoothing == 0) | is_central(
                self.caller, x, p.split(at.s), p.split(at.z), self.smoothing, self.tol
            )
            status = jnp.where(is_settled | (answer.status == RUNNING), status, RUNNING)
        status = jnp.where(stuck, Status.NUMERICAL_ERROR.value, status)
        # A conflict within `tol` makes tau vanish and the gap stall, at a point which shows that no proof can come.
        is_stalled = answer.is_feasible & (answer.error > state.best.error / 2) & (at.tau < state.at.tau / 2)

        way_left = abs(mu - (0 if self.smoothing is None else self.smoothing)) / self.first_mu
        adapted, is_spoilt = regularisation.after_step(last, p, self.residual_units, at, mu / state.mu, way_left)
        taken = State(at, best, mu, move.step, adapted, milestone, idle, state.held | is_stalled, status)
        again = state._replace(best=best, step=p.full(0), regularisation=last.raised(state.mu))
        return select(
            is_spoilt & (status == RUNNING) & last.can_rise(state.mu, self.first_mu, state.at.tau), again, taken
        )

    def record(self, state: State) -> History:
        x, y, s, z, _, _ = (v / state.at.tau for v in state.at)
        return history_row(self.caller, x + self.caller.origin, y, s, z, state.step)

    def _examine(self, at: Iterate, move: careful_step.Move) -> verify.Answer:
        caller, units, tol = self.caller, self.units, self.tol
        answer = self._assess(self.p.point(at.x / at.tau + caller.origin, at.y / at.tau, at.z / at.tau))
        ray = without_noise(move.ray, units.column, NOISE * self.eps)
        y = without_noise(move.y, 1 / units.row, NOISE * self.eps)
        return certificates.with_certificates(caller, answer, ray, y, tol, units)

    def _assess(self, point: Point) -> verify.Answer:
        if not self.has_rounded_P:
            return verify.assess(self.caller, point, self.tol, self.smoothing, self.units)
        # The ridge's bias must not pass for the rounding of the smallest data.
        units = self.units._replace(least_primal=jnp.where(self.attempt.has_ridge, 0, self.units.least_primal))
        answer = verify.assess(self.caller, point, self.tol, self.smoothing, units)
        answer = ridge.without_throw(self.caller, answer, self.awaits_ridge)
        return ridge.without_saddle(self.caller, answer, self.is_indefinite)


def _may_understate(new: verify.Answer, old: verify.Answer, p: Problem) -> Array:
    """Whether a proof of infeasibility shows a slight conflict that is still growing. The message quotes its size."""
    is_slight = (new.status == Status.INFEASIBLE.value) & (new.conflict <= SLIGHT[p.precision])
    return is_slight & (new.conflict > SETTLED * old.conflict)


def _shrunk(p: Problem, units: Units, wanted: Array | bool) -> Units:
    """Units of the size that a feasible x must have."""
    size = computed_once(jnp.where(wanted, units.needed, 1))
    objective = computed_once(objective_at(p, units, size))
    return units._replace(column=size * units.column, row=size * units.row, objective=objective)


def _enlarged(units: Units, x: Array, wanted: Array | bool) -> Units:
    """Units in which no entry of x is above 1, with the same units for the multipliers."""
    size = largest(abs(x) / units.column)
    size = computed_once(jnp.where(wanted & (size > 1) & (size < INFINITY), size, 1))
    return units._replace(column=size * units.column, row=size * units.row, objective=size * units.objective)
