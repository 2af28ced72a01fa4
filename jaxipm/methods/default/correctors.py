"""One step of the lean stage. It solves the system of `methods.system` with one factor for

    z ds + s dz = sigma mu - s z - alpha ds' dz'

first with sigma = 0 and ds' = dz' = 0, then with sigma from that step's progress, (ds', dz') the last direction and
alpha about its length. Primal and dual steps have their own lengths.

S. Mehrotra, "On the implementation of a primal-dual interior point method".

`benchmarks.throughput` shows a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import kept, largest, loop, select, total
from jaxipm.linalg.system import Pair
from jaxipm.methods.base import Task
from jaxipm.methods.default.starts import Iterate, positive
from jaxipm.methods.progress import central_target
from jaxipm.methods.system import Residuals, Solve
from jaxipm.problem import verify
from jaxipm.problem.form import Problem

# No step leaves less than this share of the way to the boundary, which is far above the rounding of a slack.
KEEP_LEAST = {64: 1e-6, 32: 1e-4}
# No step aims below this share of the gap that `tol` allows. It would gain nothing, and spoil the next factor.
LOWEST_AIM = 1e-3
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
# Float32 and the search for a central point fail more often that near the boundary.
CAUTIOUS = Correctors(solves=2, sigma=1.0, power=3, hope=0.15, keep_slope=0.1, keep_most=0.1)
THREE_CORRECTORS = Correctors(solves=4, sigma=4.0, power=5, hope=0.15, keep_slope=0.08, keep_most=0.3)
# Three correctors save a quarter of the steps, which pays once a factor costs this many solves: from 40 dense rows.
COSTLY_FACTOR = 9
# Repeated correctors can diverge, so one that shortens the step to less than this share is dropped.
LEAST_SHARE = 0.65


class Trial(NamedTuple):
    """A direction, the step along it, and the mean of s z after that step."""

    d: Iterate
    primal_step: Array
    dual_step: Array
    primal_lift: Array  # What s is multiplied by before the step,
    dual_lift: Array  # and y and z.
    mu: Array

    @property
    def is_lifted(self) -> Array:
        return self.primal_lift > 1

    def taken_from(self, p: Problem, at: Iterate) -> Iterate:
        """The next iterate."""
        return Iterate(
            x=at.x + self.primal_step * self.d.x,
            y=self.dual_lift * at.y + self.dual_step * self.d.y,
            s=p.masked(self.primal_lift * at.s + self.primal_step * self.d.s, 1),
            z=self.dual_lift * at.z + self.dual_step * self.d.z,
        )


def rule_for(task: Task) -> Correctors:
    """The correctors that suit a task."""
    if jnp.finfo(task.problem.dtype).bits == 32 or task.mu is not None:
        return CAUTIOUS
    return THREE_CORRECTORS if task.problem.K.factor_cost >= COSTLY_FACTOR else ONE_CORRECTOR


def gap_wanted(task: Task, objective: Array) -> Array:
    """The gap that the task allows at this objective."""
    return verify.gap_allowed(task.problem, objective, task.tol if task.gap_tol is None else task.gap_tol)


class _Predictor(NamedTuple):
    """The direction for sigma = 0, of which only the relative changes matter."""

    primal_change: Array  # ds / s
    dual_change: Array  # dz / z
    primal_step: Array
    dual_step: Array
    mu: Array


def _predict(p: Problem, solve: Solve, at: Iterate, r: Residuals, centre: Array | None) -> _Predictor:
    """It aims at the smoothing if there is one, so that it vanishes at the central point."""
    aim = at.s if centre is None else at.s - p.masked(centre / at.z)
    primal_change = (r.s - solve(r.x, r.y, r.s + aim).G_x) / at.s
    dual_change = -primal_change - (1 if centre is None else aim / at.s)
    primal_step, dual_step = (kept(1 / jnp.maximum(largest(-change), 1)) for change in (primal_change, dual_change))
    products = at.s * at.z * (1 + primal_step * primal_change) * (1 + dual_step * dual_change)
    return _Predictor(primal_change, dual_change, primal_step, dual_step, total(products) / positive(p.count))


def step(task: Task, solve: Solve, enough: Pair | None, at: Iterate, r: Residuals, mu: Array, is_early: Array) -> Trial:
    """The step from `at`, whose residuals are r and whose mean product is mu. Only a corrector must be accurate."""
    p, centre, rule, s, z = task.problem, task.mu, rule_for(task), at.s, at.z
    count, per_z = positive(p.count), p.masked(1 / z)
    keep_least: Array | float = KEEP_LEAST[jnp.finfo(p.dtype).bits]
    if centre is not None:
        keep_least = jnp.maximum(centre / positive(mu), keep_least)

    predictor = _predict(p, solve, at, r, centre)
    lifts = kept(is_early & (jnp.minimum(predictor.primal_step, predictor.dual_step) < JAMMED))
    sigma = rule.sigma * jnp.clip(predictor.mu / positive(mu), 0, 1) ** rule.power
    lowest = LOWEST_AIM * gap_wanted(task, p.full(0)) / count
    target = kept(jnp.where(lifts, 0, central_target(jnp.maximum(sigma * mu, lowest), centre)))

    def corrected(last: Trial | _Predictor, second_order: Array) -> Trial:
        """`second_order` is the last direction's ds dz / z."""
        alpha = (jnp.minimum(last.primal_step + rule.hope, 1) + jnp.minimum(last.dual_step + rule.hope, 1)) / 2
        if centre is not None:  # A predictor that was cut short says little about the way to a central point.
            alpha = jnp.where(centre > 0, last.primal_step * last.dual_step, alpha)
        aim = s - target * per_z + kept(jnp.where(lifts, 0, alpha)) * second_order
        found = solve(r.x, r.y, r.s + aim, enough)
        d = Iterate(found.x, found.y, r.s - found.G_x, found.z)

        blocks = largest(-d.s / s), largest(-d.z * per_z)  # One over the steps to the boundary.
        short = 1 - 1 / jnp.maximum(jnp.maximum(*blocks), 1)
        reach = 1 - jnp.clip(rule.keep_slope * short, keep_least, rule.keep_most)
        primal_step, dual_step = (kept(jnp.where(lifts, 1, reach / jnp.maximum(block, reach))) for block in blocks)
        primal_lift, dual_lift = (kept(jnp.where(lifts, LIFT * jnp.maximum(block, 1), 1)) for block in blocks)
        new_mu = total((primal_lift * s + primal_step * d.s) * (dual_lift * z + dual_step * d.z)) / count
        return Trial(d, primal_step, dual_step, primal_lift, dual_lift, new_mu)

    def correct_again(_: int | Array, last: Trial) -> Trial:
        trial = corrected(last, last.d.s * last.d.z * per_z)
        long_enough = trial.primal_step + trial.dual_step >= LEAST_SHARE * (last.primal_step + last.dual_step)
        return select(long_enough, trial, last)

    first = corrected(predictor, s * predictor.primal_change * predictor.dual_change)
    return loop(2, rule.solves, correct_again, first)
