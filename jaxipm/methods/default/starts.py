"""Where the lean stage starts: at a rough guess of the solution's size, or near the solution of a similar problem."""

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, largest
from jaxipm.linalg.parts import Parts
from jaxipm.methods.base import Task
from jaxipm.methods.default.direction import Iterate, balance
from jaxipm.methods.progress import central_target
from jaxipm.problem.form import Point, Problem
from jaxipm.problem.units import Units, positive

# The cold start's slacks and multipliers, as multiples of their rough units. See `benchmarks.throughput`.
PRIMAL_START, DUAL_START = 1.2, 0.8
# A warm start is moved inside by its residuals' share of a cold start's values, and by at least this share.
WARM_FLOOR = 1e-4
# When the costs have moved, x has far to go and z has not, so a small slack is raised this much further.
# The warm columns of `benchmarks.costs` show a change in both.
WARM_LIFT = 3.0


def _inside(p: Problem, x: Array, left: Array, margins: Parts) -> tuple[Array, Parts]:
    """x moved these margins away from its bounds, or to their middle, and its slacks. The rows have `left` at least."""
    rows, lower, upper = p.spread(p.on_parts.map(jnp.where, margins, 0))
    width = p.ub - p.lb
    lower, upper = jnp.minimum(lower, width / 2), jnp.minimum(upper, width / 2)
    above, below = jnp.clip(x - p.lb, lower, width - upper), jnp.clip(p.ub - x, upper, width - lower)
    s = p.parts(jnp.maximum(left[: p.m_ub], rows), above, below)
    return jnp.clip(x, p.lb + lower, p.ub - upper), p.on_parts.map(jnp.where, s, 1)


def cold(task: Task, units: Units, primal: Array | float = 1.0, dual: Array | float = 1.0) -> Iterate:
    """A central point near the origin, whose slacks and multipliers are these multiples of their units."""
    p = task.problem
    primal, dual = primal * PRIMAL_START, dual * DUAL_START
    x, s = _inside(p, p.origin, p.b - p.origin_activity, p.parts(units.row, units.column, units.column) * primal)
    mu = central_target(primal * dual * units.objective, task.smoothing)
    return Iterate(x, jnp.zeros_like(p.b[p.m_ub :]), s, p.on_parts.map(jnp.where, s.map(jnp.reciprocal) * mu, 0))


def warm(task: Task, units: Units, start: Point) -> tuple[Iterate, Array]:
    """The start moved inside, and how far from optimal it was, as a share of a cold one's distance. That may be NaN."""
    p = task.problem
    z = p.on_parts.map(jnp.where, p.parts(-start.y, start.lower, -start.upper).map(jnp.maximum, 0), 0)
    at = Iterate(jnp.clip(start.x, p.lb, p.ub), start.y[p.m_ub :], z, z)
    point, (left, unpaid) = at.point(p), balance(p, at)
    violations = jnp.where(p.is_equality, abs(left), jnp.where(p.row_on, -left, 0))
    primal = jnp.maximum(largest(violations / units.row), WARM_FLOOR)
    dual = largest(jnp.where(p.fixed, 0, abs(unpaid + point.lower + point.upper)) * units.column) / units.objective
    push, lift = jnp.maximum(primal, dual), jnp.maximum(primal, WARM_LIFT * dual)
    slacks = p.on_parts.map(jnp.where, p.parts(left, at.x - p.lb, p.ub - at.x).map(jnp.maximum, 0), 0)
    gap = (slacks * z).total() / (positive(p.count) * units.objective)
    least = computed_once(central_target(jnp.maximum(push**2, gap) * units.objective, task.smoothing))
    margins = (p.parts(units.row, units.column, units.column) * lift).map(jnp.minimum, z.map(jnp.reciprocal) * least)
    x, s = _inside(p, at.x, left, margins)
    z = p.on_parts.map(jnp.where, z.map(jnp.maximum, s.map(jnp.reciprocal) * least), 0)
    return Iterate(x, at.y, s, z), push + gap
