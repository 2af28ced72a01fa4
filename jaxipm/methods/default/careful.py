"""The default method's second stage, for the problems that the first leaves undecided.

It runs the predictor-corrector on the form of `methods.self_dual`, and so can prove a problem infeasible or unbounded.
Every system is factored accurately and refined, every iterate is verified, and the best is kept. To find a central
point, tau is held at 1, which leaves the plain infeasible method.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.methods import self_dual
from jaxipm.methods.base import History, Hooks, Method, Task
from jaxipm.methods.default import careful_step
from jaxipm.methods.progress import central_target, history_row, is_central
from jaxipm.methods.self_dual import Iterate
from jaxipm.problem import certificates, verify
from jaxipm.problem.status import RUNNING, Status
from jaxipm.problem.units import natural_units, without_noise

# `test_netlib` and the other tests of `tests/test_statuses.py` show a change in the constants here.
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
        Attempt(share=1e-4, floor=1e-20),
        Attempt(share=1e-6, floor=1e-20, holds_tau=True),
        Attempt(share=1e-1, floor=1e-16),
        Attempt(share=1e-10, floor=1e-10),
        Attempt(share=1e-1, floor=1e-12, holds_tau=True),
        Attempt(share=1e-4, floor=1e-7),  # A high floor stops x drifting along a ray that costs nothing.
        Attempt(share=1e-8, floor=1e-16),
    ],
    32: [
        Attempt(share=1e-2, floor=1e-10),
        Attempt(share=1e-3, floor=1e-10, holds_tau=True),
        Attempt(share=1e-1, floor=1e-7),
        Attempt(share=1e-5, floor=1e-5),
        Attempt(share=1e-1, floor=1e-6, holds_tau=True),
        Attempt(share=1e-3, floor=1e-3),
        Attempt(share=1e-4, floor=1e-7),
    ],
}
ATTEMPTS = len(SETTINGS[64])


class State(NamedTuple):
    at: Iterate
    best: verify.Answer
    mu: Array
    step: Array
    milestone: Array  # mu times the best error, when that last halved.
    idle: Array  # The steps since then.
    status: Array


def hooks(_: Method, task: Task) -> Hooks:
    """One attempt of the careful stage."""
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
        is_settled = (task.mu == 0) | is_central(caller, point.x, at.s, at.z, task.mu, task.tol)
        return answer._replace(status=jnp.where(is_settled, answer.status, RUNNING))

    def step(state: State) -> State:
        shifts = self_dual.shifts(p, units, state.at, jnp.maximum(share * state.mu, floor * mu0), mu0)
        move = careful_step.move(p, state.at, state.mu, shifts, held, task.mu)
        at = Iterate(*(value + move.step * change for value, change in zip(state.at, move.direction, strict=True)))
        mu = (total(at.s * at.z) + at.tau * at.kappa) / (p.count + 1)

        ray, y = without_noise(move.ray, units.column, NOISE * eps), without_noise(move.y, 1 / units.row, NOISE * eps)
        answer = certificates.with_certificates(caller, examine(at), ray, y, task.tol)
        best = select((answer.status != RUNNING) | (answer.error < state.best.error), answer, state.best)
        best = certificates.with_conflict_of(best, state.best, answer)
        merit = mu * jnp.minimum(best.error, 1 / eps)
        progress = merit < state.milestone / 2
        milestone, idle = jnp.where(progress, merit, state.milestone), jnp.where(progress, 0, state.idle + 1)
        stuck = (idle >= PATIENCE) | (mu < eps**DEPTH * mu0)
        return State(
            at, best, mu, move.step, milestone, idle, jnp.where(stuck, Status.NUMERICAL_ERROR.value, answer.status)
        )

    def record(state: State) -> History:
        x, y, s, z, _, _ = (v / state.at.tau for v in state.at)
        return history_row(caller, x + caller.origin, y, s, z, state.step)

    s = self_dual.first_slacks(p, units)
    first = Iterate(jnp.zeros_like(p.c), jnp.zeros_like(p.b[p.m_ub :]), s, p.masked(mu0 / s), p.full(1), mu0)
    running = verify.code(RUNNING, p)
    start = State(first, verify.blank(p), mu0, p.full(0), p.full(jnp.inf), jnp.zeros_like(running), running)
    return Hooks(start, step, record, lambda state: state.best)
