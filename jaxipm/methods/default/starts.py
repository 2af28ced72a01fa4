"""Where the lean stage starts: at a rough guess of the solution's size, or near the solution of a similar problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, total
from jaxipm.linalg.parts import Parts
from jaxipm.methods.base import Task
from jaxipm.methods.default.direction import Iterate, balance
from jaxipm.methods.progress import central_target
from jaxipm.problem.form import Point, Problem
from jaxipm.problem.units import Units, indicator, positive

# The cold start's slacks are this multiple of their rough units. See `benchmarks.throughput`.
ROOM = 1.2
# A warm start's slacks are lifted by a share of their units that follows its errors, and its multipliers by half that.
# With more than this, it would lose what it knows.
LEAST_LIFT, MOST_LIFT = 1e-4, 0.6
# A violated row counts for more than an unpaid cost, since only the few variables off their bounds can mend it.
# The warm columns of `benchmarks.costs` and `benchmarks.modes` show a change in these constants.
PRIMAL_WEIGHT = 1.5
# A multiplier of this many units suggests a problem without an interior. The search for its central point must watch
# the multipliers grow (see `forcing`), so it has no use for such a start.
RUNAWAY = 1e3


class Warm(NamedTuple):
    """A start moved inside, and how far from optimal it was, as a share of a cold one's distance. That may be NaN."""

    at: Iterate
    distance: Array  # By its residuals' root mean square.
    worst: Array  # By its largest residual.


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
    margins = p.parts(units.row, units.column, units.column) * (ROOM * primal)
    x, s = _inside(p, p.origin, p.b - p.origin_activity, margins)
    mu = central_target(primal * dual * units.objective, task.smoothing)
    return Iterate(x, jnp.zeros_like(p.b[p.m_ub :]), s, p.on_parts.map(jnp.where, s.map(jnp.reciprocal) * mu, 0))


class _Error(NamedTuple):
    """The size of a vector of errors, each in its unit."""

    typical: Array  # The root mean square.
    worst: Array

    @classmethod
    def of(cls, errors: Array) -> "_Error":
        return cls(jnp.sqrt(total(errors**2) / max(len(errors), 1)), largest(errors))


def _positive_part(p: Problem, rows: Array, lower: Array, upper: Array) -> Parts:
    return p.on_parts.map(jnp.where, p.parts(rows, lower, upper).map(jnp.maximum, 0), 0)


def warm(task: Task, units: Units, start: Point) -> Warm:
    """The start, with its bounds' multipliers fitted to the new costs and its small products raised to its errors."""
    p = task.problem
    old_z = _positive_part(p, -start.y, start.lower, -start.upper)
    at = Iterate(jnp.clip(start.x, p.lb, p.ub), start.y[p.m_ub :], s=Parts([]), z=old_z)
    point, (left, unpaid) = at.point(p), balance(p, at)
    violations = jnp.where(p.is_equality, abs(left), jnp.where(p.row_on, jnp.maximum(-left, 0), 0)) / units.row
    primal = _Error.of(violations)
    dual = _Error.of(jnp.where(p.fixed, 0, abs(unpaid + point.lower + point.upper)) * units.column / units.objective)
    products = _positive_part(p, left, at.x - p.lb, p.ub - at.x) * old_z
    # A constraint that has come loose leaves no residual, but x has to go back to it, or its multiplier to zero.
    # Nor does a smoothing that has changed.
    off_centre = p.masked(abs(products.joined() - central_target(p.full(0), task.smoothing)))
    loosened = total(off_centre) / (positive(p.count) * units.objective)

    # A violated row moves all its variables, so one that ties them together counts for more than a short one.
    by_variable = p.K.map(indicator).transposed_times(violations**2)
    moved = jnp.minimum(jnp.sqrt(total(by_variable) / p.n), primal.worst)
    error = jnp.maximum(jnp.maximum(PRIMAL_WEIGHT * moved, jnp.sqrt(loosened) / 2), dual.typical)
    lift = computed_once(jnp.clip(error, LEAST_LIFT, MOST_LIFT))
    mean = products.total() / positive(p.count)
    least = computed_once(central_target(jnp.maximum(lift**2 / 2 * units.objective, mean), task.smoothing))
    z = _positive_part(p, -start.y, -unpaid, unpaid)
    unit = p.parts(units.row, units.column, units.column)
    margins = (unit * lift).map(jnp.minimum, z.map(jnp.reciprocal) * least)
    x, s = _inside(p, at.x, left, margins)
    z = p.on_parts.map(jnp.where, z.map(jnp.maximum, s.map(jnp.reciprocal) * least), 0)
    typical, worst = map(jnp.maximum, primal, dual)
    if task.smoothing is not None:
        has_run_away = (task.smoothing > 0) & ((at.z * unit).largest() > RUNAWAY * units.objective)
        typical = jnp.where(has_run_away, jnp.inf, typical)
    return Warm(Iterate(x, at.y, s, z), typical + loosened, worst + loosened)
