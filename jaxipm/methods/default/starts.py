"""Where the lean stage starts: at a rough guess of the solution's size, or near the solution of a similar problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import largest, select, total
from jaxipm.methods import system
from jaxipm.methods.base import Task
from jaxipm.problem.form import Problem

# The start's slacks and multipliers, as multiples of a rough guess at the solution's.
PRIMAL_START, DUAL_START = 1.2, 0.8
# A warm start is moved inside by its residuals' share of a cold start's values, and by at least this share.
WARM_FLOOR = 1e-4
# When the costs have moved, x has far to go and z has not, so a small slack is raised this much further.
WARM_LIFT = 3.0


class Sizes(NamedTuple):
    """Rough sizes of the solution's entries and of its reduced costs, and each row's length."""

    primal: Array
    dual: Array
    rows: Array


def positive(v: Array) -> Array:
    """v, with 1 where it is not positive."""
    return jnp.where(v > 0, v, 1)


def guess_sizes(p: Problem) -> Sizes:
    """From the mean distance to the rows, and the mean cost."""
    lengths = positive(p.row_norms) / p.n**0.5
    distance = total(jnp.where(p.row_on, abs(p.b - p.origin_activity), 0) / lengths) / p.m
    return Sizes(PRIMAL_START * positive(distance), DUAL_START * positive(total(abs(p.c)) / p.n), lengths)


def first_iterate(task: Task, sizes: Sizes) -> tuple[Array, Array, Array, Array]:
    """x, y, s and z: from the task's start if that is of any use."""
    p, (size, cost, lengths) = task.problem, sizes
    unit = size * p.stack(lengths, jnp.ones_like(p.c), jnp.ones_like(p.c))
    mu = size * cost if task.mu is None else jnp.maximum(size * cost, task.mu)
    x, y = p.origin, jnp.zeros_like(p.b[p.m_ub :])
    s = jnp.maximum(unit, p.h - p.stack(p.origin_activity, -x, x))
    z = mu / s
    if task.start is not None:
        warm_x, warm_y = jnp.clip(task.start.x, p.lb, p.ub), task.start.y[p.m_ub :]
        warm_z = jnp.maximum(p.multipliers(task.start), 0)
        r = system.residuals(p, warm_x, warm_y, jnp.zeros_like(s), warm_z)
        primal = largest(p.join(jnp.maximum(-r.s[: p.m_ub], 0), abs(r.y)) / lengths) / size
        dual = largest(abs(r.x)) / cost
        push, lift = (jnp.maximum(jnp.maximum(primal, k * dual), WARM_FLOOR) for k in (1, WARM_LIFT))
        least = push**2 * mu if task.mu is None else jnp.maximum(push**2 * mu, task.mu)
        warm_s = jnp.maximum(jnp.maximum(r.s, 0), jnp.minimum(lift * unit, least / warm_z))
        warm = (warm_x, warm_y, warm_s, jnp.maximum(warm_z, least / warm_s))
        x, y, s, z = select((push < 1) & jnp.isfinite(total(warm_z)), warm, (x, y, s, z))
    return x, y, p.masked(s, 1), p.masked(z)
