"""Where the lean stage starts: at a rough guess of the solution's size, or near the solution of a similar problem."""

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import largest, select, total
from jaxipm.linalg.parts import Parts
from jaxipm.methods.base import Task
from jaxipm.methods.default.direction import Iterate, iterate, slacks
from jaxipm.problem.form import Point
from jaxipm.problem.units import Units

# A warm start is moved inside by its residuals' share of a cold start's values, and by at least this share.
WARM_FLOOR = 1e-4
# When the costs have moved, x has far to go and z has not, so a small slack is raised this much further.
# The warm columns of `benchmarks.costs` show a change in both.
WARM_LIFT = 3.0


def first_iterate(task: Task, units: Units) -> Iterate:
    """From the task's start if that is of any use."""
    p = task.problem
    unit = p.parts(units.row, units.column, units.column)
    mu = units.objective if task.smoothing is None else jnp.maximum(units.objective, task.smoothing)
    x, y = p.origin, jnp.zeros_like(p.b[p.m_ub :])
    s = unit.map(jnp.maximum, p.parts(p.b - p.origin_activity, x - p.lb, p.ub - x))
    z = s.map(jnp.reciprocal) * mu
    if task.start is not None:
        warm, is_near = _moved_inside(task, task.start, units, unit, mu)
        x, y, s, z = select(is_near, warm, (x, y, s, z))
    return iterate(p, x, y, p.on_parts.map(jnp.where, s, 1), p.on_parts.map(jnp.where, z, 0))


def _moved_inside(
    task: Task, start: Point, units: Units, unit: Parts, mu: Array
) -> tuple[tuple[Array, Array, Parts, Parts], Array]:
    """A warm start, and whether its residuals are below those of a cold one, whose slacks are `unit`."""
    p = task.problem
    z = p.on_parts.map(jnp.where, p.parts(-start.y, start.lower, -start.upper).map(jnp.maximum, 0), 0)
    at = iterate(p, jnp.clip(start.x, p.lb, p.ub), start.y[p.m_ub :], z, z)
    point = at.point(p)
    violations = jnp.where(p.is_equality, abs(at.left), jnp.where(p.row_on, -at.left, 0))
    primal = jnp.maximum(largest(violations / units.row), WARM_FLOOR)
    dual = largest(jnp.where(p.fixed, 0, abs(at.unpaid + point.lower + point.upper)) * units.column) / units.objective
    push, lift = jnp.maximum(primal, dual), jnp.maximum(primal, WARM_LIFT * dual)
    least = push**2 * mu if task.smoothing is None else jnp.maximum(push**2 * mu, task.smoothing)
    s = slacks(p, at).map(jnp.maximum, (unit * lift).map(jnp.minimum, z.map(jnp.reciprocal) * least))
    return (at.x, at.y, s, z.map(jnp.maximum, s.map(jnp.reciprocal) * least)), (push < 1) & jnp.isfinite(
        total(at.unpaid)
    )
