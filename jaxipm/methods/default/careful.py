"""The default method's second stage, for the problems that the first leaves undecided.

It runs the predictor-corrector on the homogeneous self-dual form

    A x = b tau,   G x + s = h tau,   A'y - G'z = c tau,   kappa = b'y - h'z - c'x,   s, z, tau, kappa >= 0

whose solution has either tau > 0, and then x / tau is optimal, or kappa > 0, and then x or (y, z) is a certificate
(Xu, Hung and Ye, "A simplified homogeneous and self-dual linear programming algorithm and its implementation").
Every system is factored accurately and refined, every iterate is verified, and the best is kept. To find a central
point, tau is held at 1, which leaves the plain infeasible method.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.methods.base import History, Hooks, Task
from jaxipm.methods.default import homogeneous
from jaxipm.methods.default.homogeneous import Iterate
from jaxipm.methods.progress import central_target, history_row, off_centre
from jaxipm.problem import verify
from jaxipm.problem.status import RUNNING, Status
from jaxipm.problem.units import natural_units, without_noise

# The hardest Netlib problems of this solver's size take under 100 steps.
MAX_ITER = 120
# An attempt ends when this many steps in a row have not halved mu or the error,
PATIENCE = 12
# or when mu has fallen by this power of the rounding unit, which is enough to reach a bound at 1e19.
DEPTH = 2.25
# In a certificate, an entry below this many roundings of the largest is noise.
NOISE = 100


class Attempt(NamedTuple):
    """The settings of one attempt. They differ so that what defeats one does not defeat the next."""

    share: float  # The regularisation as a share of mu, so that it stays below the barrier's own terms.
    floor: float  # Its least value as a share of the first mu, which keeps degenerate problems well conditioned.
    holds_tau: bool = False  # The plain infeasible method reaches far solutions more accurately.


SETTINGS = {
    64: [
        Attempt(1e-4, 1e-20),
        Attempt(1e-6, 1e-20, True),
        Attempt(1e-1, 1e-16),
        Attempt(1e-10, 1e-10),
        Attempt(1e-1, 1e-12, True),
        Attempt(1e-4, 1e-7),  # A high floor stops x drifting along a ray that costs nothing.
        Attempt(1e-8, 1e-16),
    ],
    32: [
        Attempt(1e-2, 1e-10),
        Attempt(1e-3, 1e-10, True),
        Attempt(1e-1, 1e-7),
        Attempt(1e-5, 1e-5),
        Attempt(1e-1, 1e-6, True),
        Attempt(1e-3, 1e-3),
        Attempt(1e-4, 1e-7),
    ],
}
ATTEMPTS = len(SETTINGS[64])


class State(NamedTuple):
    at: Iterate  # x is measured from `tau * origin`, so that a fixed variable stays at zero.
    best: verify.Answer
    mu: Array
    step: Array
    milestone: Array  # mu times the best error, when that last halved.
    idle: Array  # The steps since then.
    status: Array


def hooks(_: Any, task: Task) -> Hooks:
    caller, units = task.problem, natural_units(task.problem)
    p, eps = caller.from_origin(), epsilon(caller.dtype)
    settings = jnp.asarray(np.array(SETTINGS[jnp.finfo(p.dtype).bits], p.dtype).T)
    share, floor, holds_tau = settings.at[:, task.attempt].get(mode="clip")
    held = holds_tau > 0 if task.mu is None else (holds_tau > 0) | (task.mu > 0)
    mu0 = central_target(units.objective, task.mu)

    def examine(at: Iterate) -> verify.Answer:
        point = p.point(at.x / at.tau + caller.origin, at.y / at.tau, at.z / at.tau)
        answer = verify.assess(caller, point, task.tol, task.mu, units)
        if task.mu is None:
            return answer
        error = jnp.maximum(answer.error, jnp.where(task.mu > 0, off_centre(p, at.s, at.z, task.mu) / task.tol, 0))
        return answer._replace(error=error, status=jnp.where(error <= 1, answer.status, RUNNING))

    def step(state: State) -> State:
        at, shift = state.at, jnp.maximum(share * state.mu, floor * mu0)
        column_shift = shift / (at.tau * units.column + abs(at.x)) ** 2
        row_shift = shift / (at.tau * mu0 / units.row + abs(p.point(at.x, at.y, at.z).y)) ** 2
        move = homogeneous.move(p, at, state.mu, (column_shift, row_shift), held, task.mu)
        at = Iterate(*(value + move.step * change for value, change in zip(at, move.direction, strict=True)))
        mu = (total(at.s * at.z) + at.tau * at.kappa) / (p.count + 1)

        ray, y = without_noise(move.ray, units.column, NOISE * eps), without_noise(move.y, 1 / units.row, NOISE * eps)
        answer = verify.with_certificates(caller, examine(at), ray, y)
        best = select((answer.status != RUNNING) | (answer.error < state.best.error), answer, state.best)
        merit = mu * jnp.minimum(best.error, 1 / eps)
        progress = merit < state.milestone / 2
        milestone, idle = jnp.where(progress, merit, state.milestone), jnp.where(progress, 0, state.idle + 1)
        stuck = (idle >= PATIENCE) | (mu < eps**DEPTH * mu0)
        return State(
            at, best, mu, move.step, milestone, idle, jnp.where(stuck, Status.NUMERICAL_ERROR.value, answer.status)
        )

    def record(state: State) -> History:
        x, y, s, z = (v / state.at.tau for v in state.at[:4])
        return history_row(caller, x + caller.origin, y, s, z, state.step)

    # A far bound starts as slack as it is, so that it puts no large residual into the iteration.
    s = p.masked(jnp.maximum(p.stack(units.row, units.column, units.column), p.h), 1)
    first = Iterate(jnp.zeros_like(p.c), jnp.zeros_like(p.b[p.m_ub :]), s, p.masked(mu0 / s), p.full(1), mu0)
    running = verify.code(RUNNING, p)
    start = State(first, verify.blank(p), mu0, p.full(0), p.full(jnp.inf), jnp.zeros_like(running), running)
    return Hooks(start, step, record, lambda state: state.best)
