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
from jaxipm.methods.base import Task
from jaxipm.methods.default.direction import Iterate, Newton
from jaxipm.methods.progress import central_target
from jaxipm.problem.form import Problem
from jaxipm.problem.units import positive

# No step leaves less than this share of the way to the boundary, which is far above the rounding of a slack.
KEEP_LEAST = {64: 1e-6, 32: 1e-4}


class Correctors(NamedTuple):
    """How a step is corrected. The values are tuned on random dense, network, degenerate and badly scaled problems."""

    solves: int  # With one factor. Odd numbers do worse, since the correctors overshoot in turn.
    sigma: float  # Sigma is this times a power of the share of the way that the predictor falls short.
    power: int  # A sigma above 1 lets mu grow from a start that is too small.
    keep: float  # Of the way to the boundary, a step leaves this multiple of what it falls short of a full one.


ONE_CORRECTOR = Correctors(solves=2, sigma=1.8, power=3, keep=0.02)
# Float32 arithmetic and the search for a central point fail more often that near the boundary.
CAUTIOUS = Correctors(solves=2, sigma=1.0, power=3, keep=0.1)
# These save a quarter of the steps, which pays where a factor is costly.
THREE_CORRECTORS = Correctors(solves=4, sigma=4.0, power=5, keep=0.08)
# alpha is the last step's length plus this.
HOPE = 0.1
# Repeated correctors can diverge, so one that shortens the step to less than this share is dropped.
LEAST_SHARE = 0.65


class Lengths(NamedTuple):
    """A number for x and s, and one for y and z."""

    primal: Array
    dual: Array


class Trial(NamedTuple):
    """A direction, and the step along it."""

    d: Iterate
    step: Lengths


def _rule_for(task: Task) -> Correctors:
    if jnp.finfo(task.problem.dtype).bits == 32 or task.smoothing is not None:
        return CAUTIOUS
    return THREE_CORRECTORS if task.costly_factor else ONE_CORRECTOR


def _blocks(p: Problem, primal: Array, dual: Array) -> Lengths:
    """One over the steps to the boundary. P puts x into the dual equations, so that both must take the same step."""
    return Lengths(primal, dual) if p.P is None else Lengths(*[jnp.maximum(primal, dual)] * 2)


def step(task: Task, newton: Newton, mu: Array, lowest: Array) -> tuple[Trial, Lengths]:
    """The step from an iterate whose mean product is mu, and the predictor's lengths. No aim is below `lowest`."""
    p, at, per_s, smoothing, rule = task.problem, newton.at, newton.per_s, task.smoothing, _rule_for(task)
    keep_least: Array | float = KEEP_LEAST[jnp.finfo(p.dtype).bits]

    def blocks_of(d: Iterate) -> Lengths:
        z = at.z.map(jnp.maximum, float(jnp.finfo(p.dtype).tiny))
        return _blocks(p, (-d.s * per_s).largest(), (-d.z / z).largest())

    # The predictor aims at the smoothing if there is one, so that it vanishes at the central point.
    if smoothing is None:
        d = newton.direction(None)
        blocks = _blocks(p, (-d.s * per_s).largest(), (d.s * per_s + 1).largest())
    else:
        d = newton.direction(per_s * smoothing)
        blocks, keep_least = blocks_of(d), jnp.maximum(smoothing / positive(mu), keep_least)
    predicted = Lengths(*(computed_once(1 / jnp.maximum(block, 1)) for block in blocks))
    sigma = rule.sigma * (1 - sum(predicted) / 2) ** rule.power
    target = computed_once(central_target(jnp.maximum(sigma * mu, lowest), smoothing))

    def corrected(last: Trial) -> Trial:
        primal, dual = last.step
        alpha = (jnp.minimum(primal + HOPE, 1) + jnp.minimum(dual + HOPE, 1)) / 2
        second_order = last.d.s * last.d.z
        if smoothing is not None:  # A predictor that was cut short says little about the way to a central point.
            alpha = jnp.where(smoothing > 0, primal * dual, alpha)
            # A product far below the smoothing would get an aim below zero, and jam the step.
            second_order = second_order.map(jnp.minimum, (at.s * at.z + smoothing) * 0.5)
        gain = per_s * (second_order * computed_once(-alpha) + target)
        d = newton.direction(gain, improved=p.dtype == jnp.float32)

        blocks = blocks_of(d)
        short = 1 - 1 / jnp.maximum(jnp.maximum(*blocks), 1)
        reach = 1 - jnp.clip(rule.keep * short, keep_least, rule.keep)
        return Trial(d, Lengths(*(computed_once(reach / jnp.maximum(block, reach)) for block in blocks)))

    def correct_again(k: int | Array, last: Trial) -> Trial:
        trial = corrected(last)
        return select((k == 1) | (sum(trial.step) >= LEAST_SHARE * sum(last.step)), trial, last)

    first = Trial(d, predicted)
    return corrected(first) if rule.solves == 2 else loop(1, rule.solves, correct_again, first), predicted
