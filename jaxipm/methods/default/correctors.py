"""One step of the lean stage. It solves the system of `direction` with one factor for

    z ds + s dz = sigma mu - s z - alpha ds' dz'

first with sigma = 0 and ds' = dz' = 0, then with sigma from that step's progress, (ds', dz') the last direction and
alpha about its length. An LP's primal and dual steps have their own lengths.

S. Mehrotra, "On the implementation of a primal-dual interior point method".

`benchmarks.throughput` shows a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, loop, select
from jaxipm.linalg.constants import epsilon
from jaxipm.methods.base import Task
from jaxipm.methods.default.direction import Direction, Iterate, Newton, iterate, largest_of, total_of
from jaxipm.methods.progress import central_target
from jaxipm.problem.form import Problem
from jaxipm.problem.units import positive

# If an early predictor is cut shorter than this, the iterate is too small for the solution. Then, as in Mehrotra's
# start, the whole step is taken, and the slacks and multipliers are lifted by this multiple of what they need.
JAMMED, LIFT = 0.15, 1.4


class Correctors(NamedTuple):
    """How a step is corrected. The values are tuned on random dense, network, degenerate and badly scaled problems."""

    solves: int  # With one factor. Odd numbers do worse, since the correctors overshoot in turn.
    sigma: float  # Sigma is this times a power of the share of mu that the predictor leaves.
    power: int  # A sigma above 1 lets mu grow from a start that is too small.
    hope: float  # alpha is the last step's length plus this.
    keep_slope: float  # A step leaves this multiple of what the full step falls short, as a share of the way,
    keep_most: float  # and at most this.


ONE_CORRECTOR = Correctors(solves=2, sigma=1.8, power=3, hope=0.1, keep_slope=0.02, keep_most=0.04)
# Float32 arithmetic and the search for a central point fail more often that near the boundary.
CAUTIOUS = Correctors(solves=2, sigma=1.0, power=3, hope=0.15, keep_slope=0.1, keep_most=0.1)
# These save a quarter of the steps, which pays where a factor is costly.
THREE_CORRECTORS = Correctors(solves=4, sigma=4.0, power=5, hope=0.15, keep_slope=0.08, keep_most=0.3)
# Repeated correctors can diverge, so one that shortens the step to less than this share is dropped.
LEAST_SHARE = 0.65


class Lengths(NamedTuple):
    """A number for x and s, and one for y and z."""

    primal: Array
    dual: Array


class Trial(NamedTuple):
    """A direction, and the step along it."""

    d: Direction
    step: Lengths
    lift: Lengths  # What s, y and z are multiplied by before the step.

    @property
    def is_lifted(self) -> Array:
        return self.lift.primal > 1

    def taken_from(self, p: Problem, at: Iterate) -> Iterate:
        """The next iterate."""
        d, step, lift = self
        x, y = at.x + step.primal * d.dx, lift.dual * at.y + step.dual * d.dy
        return iterate(p, x, y, at.s * (d.rho * step.primal + lift.primal), at.z * lift.dual + d.dz * step.dual)


def _rule_for(task: Task) -> Correctors:
    if jnp.finfo(task.problem.dtype).bits == 32 or task.smoothing is not None:
        return CAUTIOUS
    return THREE_CORRECTORS if task.costly_factor else ONE_CORRECTOR


def _blocks(p: Problem, primal: Array, dual: Array) -> Lengths:
    """One over the steps to the boundary. P puts x into the dual equations, so that both must take the same step."""
    return Lengths(primal, dual) if p.P is None else Lengths(*[jnp.maximum(primal, dual)] * 2)


def step(task: Task, newton: Newton, mu: Array, lowest: Array, is_early: Array) -> Trial:
    """The step from an iterate whose mean product is mu. It aims no lower than `lowest`."""
    p, at, smoothing, rule = task.problem, newton.at, task.smoothing, _rule_for(task)
    tiny = float(jnp.finfo(p.dtype).tiny)
    keep_least: Array | float = epsilon(p.dtype) ** 0.5 * (64 if p.dtype == jnp.float64 else 0.3)

    def dual_block(d: Direction) -> Array:
        return largest_of(-d.dz / at.z.map(jnp.maximum, tiny))

    # The predictor aims at the smoothing if there is one, so that it vanishes at the central point.
    if smoothing is None:
        d = newton.direction(None)
        blocks = _blocks(p, largest_of(-d.rho), largest_of(d.rho + 1))
    else:
        d = newton.direction(newton.per_s * smoothing)
        blocks = _blocks(p, largest_of(-d.rho), dual_block(d))
        keep_least = jnp.maximum(smoothing / positive(mu), keep_least)
    reached = Lengths(*(computed_once(1 / jnp.maximum(block, 1)) for block in blocks))
    products = at.s * (d.rho * reached.primal + 1) * (at.z + d.dz * reached.dual)
    sigma = rule.sigma * jnp.clip(total_of(products) / positive(p.count * mu), 0, 1) ** rule.power
    lifts = computed_once(is_early & (jnp.minimum(*reached) < JAMMED))
    target = computed_once(jnp.where(lifts, 0, central_target(jnp.maximum(sigma * mu, lowest), smoothing)))

    def corrected(last: Direction, lengths: Lengths) -> Trial:
        alpha = (jnp.minimum(lengths.primal + rule.hope, 1) + jnp.minimum(lengths.dual + rule.hope, 1)) / 2
        if smoothing is not None:  # A predictor that was cut short says little about the way to a central point.
            alpha = jnp.where(smoothing > 0, lengths.primal * lengths.dual, alpha)
        gain = newton.per_s * target - last.rho * last.dz * computed_once(jnp.where(lifts, 0, alpha))
        d = newton.direction(gain, improved=p.dtype == jnp.float32)

        blocks = _blocks(p, largest_of(-d.rho), dual_block(d))
        short = 1 - 1 / jnp.maximum(jnp.maximum(*blocks), 1)
        reach = 1 - jnp.clip(rule.keep_slope * short, keep_least, rule.keep_most)
        steps = (computed_once(jnp.where(lifts, 1, reach / jnp.maximum(block, reach))) for block in blocks)
        raised = (computed_once(jnp.where(lifts, LIFT * jnp.maximum(block, 1), 1)) for block in blocks)
        return Trial(d, Lengths(*steps), Lengths(*raised))

    def correct_again(_: int | Array, last: Trial) -> Trial:
        trial = corrected(last.d, last.step)
        return select(sum(trial.step) >= LEAST_SHARE * sum(last.step), trial, last)

    return loop(2, rule.solves, correct_again, corrected(d, reached))
