"""The default method: an infeasible-start predictor-corrector along Nesterov-Todd directions.

It is Mehrotra's method as Todd, Toh and Tutuncu carry it over in "On the Nesterov-Todd direction in semidefinite
programming", with one step length for X and Y, since L ties them together. With A o B = (AB + BA)/2, both directions
of a step solve

    V o (DX + DY) = target I - V^2 - C,    dY = L(dX) + share (L(X) + Q - Y),

so that the residual falls in step with mu. The predictor has C = 0 and aims at the goal. The corrector has the
predictor's DX o DY for C, and goes the less far the shorter the predictor's step was.

Off the central path, a gap of mu leaves an error of sqrt(mu) in the eigenvectors. So the goal is not mu = 0 but the
central point just within the tolerance, where the error is of the order of mu.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import loop
from jaxipm.methods.base import Hooks
from jaxipm.problem.status import RUNNING, Status
from jaxipm.semidefinite import existence
from jaxipm.semidefinite.problem import Answer, Errors, Problem
from jaxipm.semidefinite.scaling import Direction, Pair, newton, scaled
from jaxipm.semidefinite.symmetric import entry_sum, identity, lowest, on_both, product, symmetric

# The share of the way to the cone's boundary that is taken: from that of a short step to that of a full one.
DAMPING = (0.9, 0.99)
# The goal's gap and residual, as a share of what the tolerance allows. The rest is room for rounding.
MARGIN = 0.3
# Within this proximity of the goal, Newton's method converges quadratically, and cubically with the corrector.
NEAR = 0.7
# Steps spent on centring an iterate that is already within the tolerance. Near the goal, each triples the digits.
CENTRING_STEPS = 5
# After a step this short, a start further out does better than going on.
SHORTEST_STEP = 1e-4


class State(NamedTuple):
    pair: Pair
    r: Array
    errors: Errors
    mu: Array
    step: Array
    evidence: existence.Evidence
    centrings: Array
    status: Array


class Trial(NamedTuple):
    """What the predictor passes to the corrector, and the corrector to the step."""

    dX: Array
    dY: Array
    C: Array
    reach: Array
    sigma: Array
    growth: Array


def _reach(pair: Pair, d: Direction) -> Array:
    """The longest step, up to 2, that keeps V + alpha DX and V + alpha DY in the cone."""
    w = 1 / jnp.sqrt(pair.v)
    low = on_both(lowest, *(symmetric(D) * w[:, None] * w[None] for D in (d.DX, d.DY)))
    return 1 / jnp.maximum(-jnp.minimum(*low), 0.5)


def hooks(p: Problem, start: Pair) -> Hooks:
    """A run from any X, Y > 0."""
    n, eye, zero = len(start.v), identity(start.X), jnp.zeros_like(p.tol)
    running = jnp.full(zero.shape, RUNNING, np.int32)

    def solved(state: State) -> Array:
        return (p.error(state.errors) <= 1) & state.evidence.suffices(p)

    def step(state: State) -> State:
        pair, v = state.pair, state.pair.v
        X, Y, direction = pair.X, pair.Y, newton(p.M, pair)
        enough = jnp.minimum(1, MARGIN / jnp.maximum(state.errors.gap, state.errors.residual))
        kept = jnp.where(state.evidence.at_rest, enough, 0)
        goal = jnp.maximum(p.mu, kept * state.mu)
        # While a solution is in doubt the residual aims at zero, since a feasible iterate would settle it.
        removed = jnp.where(state.evidence.suffices(p), 1 - kept, 1)
        # The share of this step that follows the path. The rest centres, and there C overshoots from afar.
        along = jnp.where(pair.proximity(goal) < NEAR, 1, jnp.maximum(1 - goal / state.mu, 0))

        def aim(k: Any, last: Trial) -> Trial:
            target = goal + last.sigma * jnp.maximum(state.mu - goal, 0)
            T = (eye * (target - v * v)[None] - last.C) * 2 / (v[:, None] + v[None])
            d = direction(T, removed * (1 - last.sigma) * state.r)
            reach = _reach(pair, d)
            alpha = jnp.minimum(reach, 1)
            growth = jnp.where(k == 0, entry_sum(X * d.dX + Y * d.dY), last.growth)
            C = along * alpha * symmetric(product(d.DX, d.DY))
            return Trial(d.dX, d.dY, C, reach, (1 - alpha) ** 2, growth)

        blank = jnp.zeros_like(X)
        trial = loop(0, 2, aim, Trial(blank, blank, blank, zero, zero, zero))
        damping = DAMPING[0] + (DAMPING[1] - DAMPING[0]) * along * jnp.minimum(trial.reach, 1)
        alpha = jnp.minimum(1, damping * trial.reach)
        pair = scaled(X + alpha * trial.dX, Y + alpha * trial.dY)
        r = p.residual(pair)
        evidence = existence.after_step(state.evidence, pair, r, trial.growth, 1 - kept)
        new = State(pair, r, p.errors(pair, r), pair.gap / n, alpha, evidence, state.centrings + solved(state), running)

        done = solved(new) & ((new.errors.product <= 1) | (new.centrings >= CENTRING_STEPS))
        status = jnp.where(alpha < SHORTEST_STEP, np.int32(Status.NUMERICAL_ERROR), new.status)
        spoilt = solved(state) & ~solved(new)
        return new._replace(
            status=jnp.where(done, np.int32(Status.OPTIMAL), status), mu=jnp.where(spoilt, jnp.nan, new.mu)
        )

    def finish(state: State) -> Answer:
        return Answer(state.pair.X, state.pair.Y, solved(state), p.error(state.errors), jnp.zeros_like(state.status))

    unknown = Errors(*[zero + jnp.inf] * 3)
    first = State(start, p.residual(start), unknown, start.gap / n, zero, existence.at_start(start), zero, running)
    return Hooks(first, step, lambda state: p.record(state.pair, state.mu, state.step), finish)
