"""Where the lean stage starts: at a rough guess of the solution's size, or near the solution of a similar problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import kept, largest, select, total
from jaxipm.methods import system
from jaxipm.methods.base import Task
from jaxipm.problem.form import Point, Problem

# The start's slacks and multipliers, as multiples of a rough guess at the solution's. See `benchmarks.throughput`.
PRIMAL_START, DUAL_START = 1.2, 0.8
# The solution is taken to be at least this share of the way across its bounds. See `tests/test_awkward.py`.
BOX_SHARE = 0.5
# A column this many times fainter than the mean one, against the rows' lengths, gets a larger unit. Likewise.
FAINT = 5.0
# A warm start is moved inside by its residuals' share of a cold start's values, and by at least this share.
WARM_FLOOR = 1e-4
# When the costs have moved, x has far to go and z has not, so a small slack is raised this much further.
# The warm columns of `benchmarks.costs` show a change in both.
WARM_LIFT = 3.0


class Iterate(NamedTuple):
    """A point, or a direction, in the notation of `problem.form`."""

    x: Array
    y: Array
    s: Array
    z: Array


class Sizes(NamedTuple):
    """Rough sizes of the solution's entries and of its reduced costs, each row's length, and each column's unit."""

    primal: Array
    dual: Array
    rows: Array
    columns: Array


def positive(v: Array) -> Array:
    """v, with 1 where it is not positive."""
    return jnp.where(v > 0, v, 1)


def guess_sizes(p: Problem) -> Sizes:
    """From the mean distance to the rows, the bounds' reach, and the mean cost."""
    shares = p.K.magnitudes().transposed_times(jnp.where(p.row_on, 1 / positive(p.row_norms), 0))
    columns = jnp.maximum(kept(total(shares) / (FAINT * p.n)) / jnp.where(shares > 0, shares, jnp.inf), 1)
    lengths = positive(p.row_norms) / p.n**0.5
    distance = total(jnp.where(p.row_on, abs(p.b - p.origin_activity), 0) / lengths) / p.m
    distance = kept(jnp.maximum(distance, BOX_SHARE * p.reach(distance, columns)))
    return Sizes(
        PRIMAL_START * positive(distance), DUAL_START * positive(total(abs(p.c * columns)) / p.n), lengths, columns
    )


def first_iterate(task: Task, sizes: Sizes) -> Iterate:
    """From the task's start if that is of any use."""
    p = task.problem
    unit = sizes.primal * p.stack(sizes.rows, sizes.columns, sizes.columns)
    mu = sizes.primal * sizes.dual
    if task.mu is not None:
        mu = jnp.maximum(mu, task.mu)
    s = jnp.maximum(unit, p.h - p.stack(p.origin_activity, -p.origin, p.origin))
    first = Iterate(p.origin, jnp.zeros_like(p.b[p.m_ub :]), s, mu / s)
    if task.start is not None:
        warm, is_near = _moved_inside(task, task.start, sizes, unit, mu)
        first = select(is_near, warm, first)
    return first._replace(s=p.masked(first.s, 1), z=p.masked(first.z))


def _moved_inside(task: Task, start: Point, sizes: Sizes, unit: Array, mu: Array) -> tuple[Iterate, Array]:
    """A warm start, and whether its residuals are below those of a cold one, whose slacks are `unit`."""
    p = task.problem
    x, y, z = jnp.clip(start.x, p.lb, p.ub), start.y[p.m_ub :], jnp.maximum(p.multipliers(start), 0)
    r = system.residuals(p, x, y, jnp.zeros_like(z), z)
    violations = p.join(jnp.maximum(-r.s[: p.m_ub], 0), abs(r.y))
    primal = jnp.maximum(largest(violations / sizes.rows) / sizes.primal, WARM_FLOOR)
    dual = largest(abs(r.x) * sizes.columns) / sizes.dual
    push, lift = jnp.maximum(primal, dual), jnp.maximum(primal, WARM_LIFT * dual)
    least = push**2 * mu if task.mu is None else jnp.maximum(push**2 * mu, task.mu)
    s = jnp.maximum(jnp.maximum(r.s, 0), jnp.minimum(lift * unit, least / z))
    return Iterate(x, y, s, jnp.maximum(z, least / s)), (push < 1) & jnp.isfinite(total(z))
