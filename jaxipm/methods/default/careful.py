"""The default method's second stage, for the problems that the first leaves undecided.

It runs the predictor-corrector on the form of `methods.self_dual`, and so can prove a problem infeasible or unbounded.
Every iterate is verified, and the best is kept. To find a central point, tau is held at 1,
which leaves the plain infeasible method.

Its factor has twice the digits of the problem: for float32 it computes in float64, and for float64 it takes the
accurate factor and refines. A float32 answer is verified in float64, and then rounded.

`test_netlib`, the rest of `tests/test_statuses.py` and `tests/test_awkward.py` show a change in the constants here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.lanes import computed_once, largest, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.methods import self_dual
from jaxipm.methods.base import History, Hooks, Method, Task
from jaxipm.methods.default import careful_step
from jaxipm.methods.progress import central_target, history_row, is_central
from jaxipm.methods.self_dual import Iterate
from jaxipm.problem import certificates, verify
from jaxipm.problem.form import INFINITY, Point, Problem
from jaxipm.problem.messages import SLIGHT
from jaxipm.problem.status import RUNNING, Status
from jaxipm.problem.units import Units, natural_units, without_noise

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
# An attempt resumes from an earlier point if its residuals and gap are below this share of a cold start's. It mixes in
# that much of the cold start, and at least the second share (Skajaa, Andersen and Ye, "Warmstarting the homogeneous and
# self-dual interior point method for linear and conic quadratic problems").
NEAR, LEAST_COLD = 0.03, 1e-4


class Attempt(NamedTuple):
    """The settings of one attempt. They differ so that what defeats one does not defeat the next."""

    share: float  # The regularisation as a share of mu, so that it stays below the barrier's own terms.
    floor: float  # Its least value as a share of the first mu, which keeps degenerate problems well conditioned.
    holds_tau: bool = False  # The plain infeasible method reaches far solutions more accurately.
    resumes: bool = False
    starts_far: bool = False  # At the size of the best point so far. From a smaller start, multipliers grow as x does.


SETTINGS = (
    Attempt(share=1e-4, floor=1e-20, resumes=True),
    Attempt(share=1e-6, floor=1e-20, holds_tau=True),
    Attempt(share=1e-4, floor=1e-20),
    Attempt(share=1e-4, floor=1e-28, holds_tau=True, starts_far=True),
    Attempt(share=1e-1, floor=1e-16),
    Attempt(share=1e-10, floor=1e-10),
    Attempt(share=1e-1, floor=1e-12, holds_tau=True),
    Attempt(share=1e-1, floor=1e-12, starts_far=True),
    Attempt(share=1e-4, floor=1e-7),  # A high floor stops x drifting along a ray that costs nothing.
    Attempt(share=1e-8, floor=1e-16),
    Attempt(share=1e-8, floor=1e-28, starts_far=True),
)
ATTEMPTS = len(SETTINGS)


class State(NamedTuple):
    at: Iterate
    best: verify.Answer
    mu: Array
    step: Array
    milestone: Array  # mu times the best error, when that last halved.
    idle: Array  # The steps since then.
    held: Array  # Whether tau is.
    status: Array


def _as_returned(p: Problem, point: Point, tol: Array) -> Point:
    """The checks allow for the rounding of a float32 answer. If `tol` is beyond its reach, they must see it."""
    if p.precision == p.dtype:
        return point
    kind = jnp.finfo(p.precision)
    rounded = jax.tree.map(lambda v: lax.reduce_precision(v, kind.nexp, kind.nmant), point)
    return select(tol < 8 * epsilon(p.precision), rounded, point)


def _may_understate(new: verify.Answer, old: verify.Answer, p: Problem) -> Array:
    """Whether a proof of infeasibility shows a slight conflict that is still growing. The message quotes its size."""
    is_slight = (new.status == Status.INFEASIBLE.value) & (new.conflict <= SLIGHT[p.precision])
    return is_slight & (new.conflict > SETTLED * old.conflict)


def hooks(_: Method, task: Task) -> Hooks:
    """One attempt of the careful stage."""
    caller = task.problem
    p, units, eps = caller.from_origin(), natural_units(caller), epsilon(caller.dtype)
    tol, smoothing, earlier = task.tol, task.smoothing, task.best
    setting = Attempt(*jnp.asarray(np.array(SETTINGS).T).at[:, task.attempt].get(mode="clip"))
    held = jnp.broadcast_to(setting.holds_tau > 0, p.lanes) | (False if smoothing is None else smoothing > 0)
    scale = units if earlier is None else _enlarged(units, earlier.x - caller.origin, setting.starts_far > 0)
    mu0 = central_target(scale.objective, smoothing)

    def examine(at: Iterate, move: careful_step.Move) -> verify.Answer:
        point = p.point(at.x / at.tau + caller.origin, at.y / at.tau, at.z / at.tau)
        answer = verify.assess(caller, _as_returned(caller, point, tol), tol, smoothing, units)
        if smoothing is not None:
            is_settled = (smoothing == 0) | is_central(caller, point.x, at.s, at.z, smoothing, tol)
            answer = answer._replace(status=jnp.where(is_settled, answer.status, RUNNING))
        ray, y = without_noise(move.ray, units.column, NOISE * eps), without_noise(move.y, 1 / units.row, NOISE * eps)
        return certificates.with_certificates(caller, answer, ray, y, tol)

    def step(state: State) -> State:
        shifts = self_dual.shifts(p, scale, state.at, jnp.maximum(setting.share * state.mu, setting.floor * mu0), mu0)
        move = careful_step.move(p, state.at, state.mu, shifts, state.held, smoothing, caller.precision != caller.dtype)
        at = Iterate(*(value + move.step * change for value, change in zip(state.at, move.direction, strict=True)))
        mu = (total(at.s * at.z) + at.tau * at.kappa) / (p.count + 1)

        answer = examine(at, move)
        is_closer = (state.best.status == RUNNING) & (answer.error < state.best.error)
        best = select((answer.status != RUNNING) | is_closer, answer, state.best)
        best = certificates.with_conflict_of(best, state.best, answer)
        merit = mu * jnp.minimum(best.error, 1 / eps)
        progress = merit < state.milestone / 2
        milestone, idle = jnp.where(progress, merit, state.milestone), jnp.where(progress, 0, state.idle + 1)
        stuck = (idle >= PATIENCE) | (mu < epsilon(caller.precision) ** DEPTH * mu0)
        status = jnp.where(_may_understate(answer, state.best, caller), RUNNING, best.status)
        status = jnp.where(stuck, Status.NUMERICAL_ERROR.value, status)
        # A conflict within `tol` makes tau vanish and the gap stall, at a point which shows that no proof can come.
        is_stalled = answer.is_feasible & (answer.error > state.best.error / 2) & (at.tau < state.at.tau / 2)
        return State(at, best, mu, move.step, milestone, idle, state.held | is_stalled, status)

    def record(state: State) -> History:
        x, y, s, z, _, _ = (v / state.at.tau for v in state.at)
        return history_row(caller, x + caller.origin, y, s, z, state.step)

    s = self_dual.first_slacks(p, scale)
    first = Iterate(jnp.zeros_like(p.c), jnp.zeros_like(p.b[p.m_ub :]), s, p.masked(mu0 / s), p.full(1), mu0)
    if earlier is not None:
        resumes = (setting.resumes > 0) & ~held & ~verify.hides_gap(caller, earlier, tol)
        first = _resumed(p, units, first, earlier._replace(x=earlier.x - caller.origin), resumes)
    running = verify.code(RUNNING, p)
    start = State(first, verify.blank(caller), first.kappa, p.full(0), p.full(jnp.inf), 0 * running, held, running)
    return Hooks(start, step, record, lambda state: state.best)


def _enlarged(units: Units, x: Array, wanted: Array | bool) -> Units:
    """Units in which no entry of x is above 1, with the same units for the multipliers."""
    size = largest(abs(x) / units.column)
    size = computed_once(jnp.where(wanted & (size > 1) & (size < INFINITY), size, 1))
    return units._replace(column=size * units.column, row=size * units.row, objective=size * units.objective)


def _resumed(p: Problem, units: Units, cold: Iterate, best: Point, wanted: Array) -> Iterate:
    """A point between `best` and the cold start if `best` is nearly optimal, and else the cold start."""
    warm = cold._replace(x=best.x, y=best.y[p.m_ub :], s=jnp.zeros_like(cold.s), z=p.multipliers(best))
    r = self_dual.residuals(p, warm)
    s, count = jnp.maximum(r.s, 0), jnp.maximum(p.count, 1)
    primal = largest(p.join(-r.s[: p.m_ub], abs(r.y)) / units.row)
    dual = (largest(abs(r.x) * units.column) + total(s * warm.z) / count) / units.objective
    share = computed_once(jnp.maximum(primal + dual, LEAST_COLD))
    mixed = warm._replace(s=s + share * cold.s, z=warm.z + share * cold.z)
    return select(wanted & (share < NEAR), mixed._replace(kappa=total(mixed.s * mixed.z) / count), cold)
