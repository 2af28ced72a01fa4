"""The damped method of Achache and Boudiaf, "Complexity analysis of primal-dual algorithms for the semidefinite
linear complementarity problem". From a strictly feasible start with delta <= tau at mu = trace(XY) / n:

    while n mu >= eps:
        mu = (1 - theta) mu
        while delta >= tau:
            solve DX + DY = mu V^-1 - V,  dY = L(dX)
            X, Y = X + alpha dX, Y + alpha dY,  with alpha = 1 / (4 delta^2)
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxipm.kernels.parameters import checked
from jaxipm.methods.base import Hooks
from jaxipm.methods.papers.following import bound_arguments, updates
from jaxipm.problem.pytrees import pytree, words_and_functions
from jaxipm.problem.status import RUNNING, Status
from jaxipm.semidefinite.problem import Answer, Cause, Problem, judged, rounding
from jaxipm.semidefinite.scaling import Pair, newton, scaled
from jaxipm.semidefinite.symmetric import norm, product, symmetric

STEPS = ("theory", "long")
# Below this, 1 - theta is hardly less than 1 in float32, and the updates of mu would not end.
LEAST_THETA = 1e-6
# Under this squared proximity a full step stays in the cone and converges quadratically (Theorem 8).
QUADRATIC = 0.25


@pytree
@dataclasses.dataclass(frozen=True)
class DampedNesterovTodd:
    """The path-following method of Achache and Boudiaf for `solve_sdlcp`, with its proven bound on the steps.

    Args:
        theta: The share by which an update lowers mu. 1/2 is the paper's large update, and 1/sqrt(n) its small one.
        tau: Newton steps are taken until the proximity delta is below this. It is at least 1.
        step: "theory" for the paper's 1/(4 delta^2). "long" for min(1, 1/(2 sigma)), where sigma is the sum of the
            positive eigenvalues of (DX DY + DY DX)/(2 mu): the same guarantee in about a tenth of the steps.

    >>> DampedNesterovTodd(theta=0.9, step="long")
    DampedNesterovTodd(theta=0.9, tau=1.0, step='long')
    """

    theta: ArrayLike = 0.5
    tau: ArrayLike = 1.0
    step: str = "theory"
    _static = words_and_functions

    def __post_init__(self) -> None:
        if not isinstance(self.step, str) or self.step not in STEPS:
            raise ValueError(f"step must be 'theory' or 'long', got {self.step!r}")
        checked(self.theta, "theta", f"at least {LEAST_THETA:g} and below 1", lambda theta: LEAST_THETA <= theta < 1)
        checked(self.tau, "tau", "finite and at least 1", lambda tau: tau >= 1)

    def iteration_bound(self, n: int, eps: float = 1e-6, mu: float = 1.0) -> int:
        """Theorem 11's limit on the Newton steps, for order n and a given start with `trace(XY) = n mu`.

        Each of the `ceil(log(n mu / eps) / theta)` updates takes at most
        `ceil(6 theta (n theta + 4 tau sqrt(n) + 4 tau**2) / (5 (1 - theta)))` steps (Lemma 10), under either rule.

        >>> DampedNesterovTodd().iteration_bound(2, eps=1e-6)
        390
        """
        bound_arguments(self, n, eps=eps, mu=mu)
        theta, tau = float(np.asarray(self.theta)), float(np.asarray(self.tau))
        steps = 6 * theta * (n * theta + 4 * tau * math.sqrt(n) + 4 * tau**2) / (5 * (1 - theta))
        return math.ceil(steps) * updates(n * mu, eps, theta)


class State(NamedTuple):
    pair: Pair
    mu: Array  # What the next step aims at.
    aimed: Array  # What the last step aimed at.
    step: Array
    outer: Array
    status: Array


class Level(NamedTuple):
    mu: Array
    outer: Array


def in_range(method: DampedNesterovTodd) -> Array:
    """The constructor's checks, for parameters that were traced."""
    theta, tau = jnp.asarray(method.theta), jnp.asarray(method.tau)
    return (theta >= LEAST_THETA) & (theta < 1) & (tau >= 1) & (tau < jnp.inf)


def _feasible(p: Problem, pair: Pair) -> Array:
    return norm(p.residual(pair)) <= rounding(p.Q.dtype, len(p.M)) * (norm(p.Q) + norm(pair.X) + norm(pair.Y))


def faults(method: DampedNesterovTodd, p: Problem, pair: Pair) -> dict[Cause, Array]:
    """What the paper asks of a start, besides lying in the cone."""
    centred = pair.proximity(pair.gap / len(pair.v)) <= method.tau
    return {Cause.START_INFEASIBLE: ~_feasible(p, pair), Cause.START_OFF_CENTRE: ~centred}


def hooks(method: DampedNesterovTodd, p: Problem, start: Pair, absolute: bool) -> Hooks:
    """A run from a centred, feasible start.

    With `absolute`, tol is the paper's eps. Otherwise mu falls until the iterate passes the default method's test.
    With smoothing, mu stops there instead, and the steps go on until the iterate is the central point.
    """
    # A traced theta that is out of range is reported elsewhere, but must not make `update` loop for ever.
    theta = jnp.where(in_range(method), method.theta, 1)
    n, tau = len(start.v), method.tau

    def error(pair: Pair) -> Array:
        return p.error(p.errors(pair, p.residual(pair)))

    def update(pair: Pair, mu: Array, step: Array, outer: Array) -> State:
        """Lower mu until a Newton step is due or the run is over."""
        accurate = error(pair) <= 1

        def finished(mu: Array) -> Array:
            reached = (n * mu * p.gap_unit < p.tol) & (pair.proximity(mu) < tau) if absolute else accurate
            return jnp.where(p.mu > 0, accurate, reached)

        def due(now: Level) -> Array:
            centred = (pair.proximity(now.mu) < tau) | (now.outer == 0)
            return centred & ~finished(now.mu) & (now.mu != p.mu) & (now.mu > 0)

        def lower(now: Level) -> Level:
            return Level(jnp.maximum((1 - theta) * now.mu, p.mu), now.outer + 1)

        lowered, outer = lax.while_loop(due, lower, Level(mu, outer))
        status = jnp.where(finished(lowered), np.int32(Status.OPTIMAL), np.int32(RUNNING))
        return State(pair, jnp.where(jnp.isfinite(pair.gap), lowered, jnp.nan), mu, step, outer, status)

    def step(state: State) -> State:
        pair, mu = state.pair, state.mu
        # The residual is zero but for rounding, which this keeps from adding up.
        d = newton(p.M, pair)(jnp.diag(mu / pair.v - pair.v), p.residual(pair))
        delta = pair.proximity(mu)
        if method.step == "theory":
            # Only the centring for a smoothing steps at delta < 1.
            alpha = jnp.where(delta**2 < QUADRATIC, 1, 1 / (4 * delta**2))
        else:
            sigma = jnp.maximum(jnp.linalg.eigvalsh(symmetric(product(d.DX, d.DY)) / mu), 0).sum()
            alpha = 1 / jnp.maximum(1, 2 * sigma)
        return update(scaled(pair.X + alpha * d.dX, pair.Y + alpha * d.dY), mu, alpha, state.outer)

    def finish(state: State) -> Answer:
        solved = (state.status == Status.OPTIMAL.value) & _feasible(p, state.pair)
        # The start is strictly feasible, so a solution exists.
        return judged(state.pair, solved, error(state.pair), exists=jnp.ones_like(solved))._replace(outer=state.outer)

    first = update(start, start.gap / n, jnp.zeros_like(p.tol), jnp.zeros((), np.int32))
    return Hooks(first, step, lambda state: p.record(state.pair, state.aimed, state.step), finish)
