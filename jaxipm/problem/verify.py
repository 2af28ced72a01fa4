"""The checks behind OPTIMAL. They see the caller's own data, whatever a method does inside.

Each compares a residual with the terms it is made of, row by row, so a row in small units cannot hide behind one in
large units. `certificates` has the checks behind the other statuses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxipm.backend.lanes import computed_once, largest, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.parts import Parts
from jaxipm.problem.form import Point, Problem
from jaxipm.problem.status import RUNNING, Status
from jaxipm.problem.units import Units, objective_at

# The most, as a share of a row's own size, that the floor in a tolerance may let pass unseen.
# `test_rows_and_columns_in_other_units` shows a change.
HIDDEN_SHARE = 1e-4
# The most rounding in the objective, as a multiple of the gap allowed. An x that has drifted along a ray has more.
# `test_a_point_far_along_a_free_ray_is_not_optimal` shows a change.
MOST_ROUNDING = 100


class Answer(NamedTuple):
    """A point and what has been checked about it."""

    point: Point  # For INFEASIBLE, its multipliers are the proof.
    activity: Array  # K x
    objective: Array
    error: Array  # The largest residual or gap, as a multiple of what `tol` allows.
    is_feasible: Array  # Whether both residuals pass, whatever the gap.
    status: Array
    ray: Array  # For RAY.
    conflict: Array  # The tolerance below which the constraints were seen to conflict, or 0.
    relief: Array  # The change in b that would end that conflict.


class Allowed(NamedTuple):
    """The residuals that the rows' and the columns' equations may have."""

    rows: Array
    columns: Array


class Centre(NamedTuple):
    """The central point. A slack's place there is the smoothing over its multiplier, or zero if it is `forced`."""

    smoothing: Array
    forced: Parts | None = None


class _Residuals(NamedTuple):
    primal: Array  # Each row's violation.
    dual: Array
    slack: Array  # Of each inequality and bound.


def default_tol(dtype: DTypeLike) -> float:
    """The tolerance when the caller gives none."""
    return 1e-8 if np.dtype(dtype) == np.float64 else 1e-5


def _rounding(dtype: DTypeLike, tol: Array) -> Array:
    """The spacing of floats, which sums may keep as residual. A `tol` beyond their reach is taken at its word."""
    return jnp.minimum(epsilon(dtype), tol / 8)


def rounding_share(dtype: DTypeLike, tol: Array) -> Array:
    """The share of its terms that a sum may keep as residual."""
    return jnp.maximum(8 * _rounding(dtype, tol), 1e-4 * tol)


def code(status: int, problem: Problem) -> Array:
    """A status for each problem."""
    return jnp.full(problem.lanes, int(status), np.int32)


def blank(problem: Problem) -> Answer:
    """The answer before any work."""
    columns, rows, zero = jnp.zeros_like(problem.c), jnp.zeros_like(problem.b), problem.full(0)
    return Answer(
        point=Point(columns, rows, columns, columns),
        activity=rows,
        objective=zero,
        error=problem.full(jnp.inf),
        is_feasible=zero > 0,
        status=code(RUNNING, problem),
        ray=columns,
        conflict=zero,
        relief=rows,
    )


def _floor(size: Array) -> Array:
    """The 1 in `tol * (1 + |value|)`, lowered for data that is smaller than 1."""
    return jnp.where(size > 0, jnp.minimum(size, 1), 1)


def _floors(p: Problem) -> Allowed:
    rows = jnp.minimum(_floor(p.rhs_size), _floor(p.row_norms))
    return Allowed(rows, jnp.minimum(_floor(p.unit_cost), _floor(p.column_norms + abs(p.c) + p.P_norms)))


def gap_allowed(problem: Problem, objective: Array, tol: Array | float) -> Array:
    """The duality gap that `tol` allows."""
    return tol * (_floor(problem.rhs_size) * _floor(problem.unit_cost) + abs(objective))


def residuals_allowed(p: Problem, tol: Array) -> Allowed:
    """The most that `tol` allows the residuals of any point, apart from rounding."""
    return _allowed(p, _floors(p), tol)


def least_room(p: Problem, tol: Array) -> Allowed:
    """The residuals that pass at any point."""
    return _allowed(p, _even_floors(p, tol), tol)


def _allowed(p: Problem, floors: Allowed, tol: Array) -> Allowed:
    return Allowed(tol * (floors.rows + abs(p.b)), tol * (floors.columns + abs(p.c)))


def assess(
    problem: Problem,
    point: Point,
    tol: Array,
    smoothing: Array | None = None,
    units: Units | None = None,
    forced: Parts | None = None,
) -> Answer:
    """Check a point: OPTIMAL if both residuals and the gap are within `tol`, else RUNNING.

    x is first moved into its bounds, and the multipliers to their signs. Where `smoothing` is positive, the point must
    be the central one instead of having no gap. With `units`, a sum whose terms all vanish at the solution may keep the
    rounding of the problem's smallest data, which matters when all of its data is large.
    """
    p, point = problem, _as_returned(problem, point, tol)
    x = jnp.clip(point.x, p.lb, p.ub)
    point, reduced = _with_signs(p, point._replace(x=x))
    activity, objective = p.K.times(x), p.objective(x)
    r, room = _residuals(p, point, activity, reduced), _room(p, point, tol, units)
    residual_error = jnp.maximum(largest(abs(r.primal) / room.rows), largest(abs(r.dual) / room.columns))

    linear_noise, curved_noise = _noises(p, x, tol)
    noise = linear_noise + curved_noise
    if p.is_relieved:  # Constraints that conflict have no optimum. The gap is that of the nearby ones which do.
        r = _residuals(p, point, activity - p.relief, reduced)
    gap = _gap(p, point, r)
    gap_error = gap / (gap_allowed(p, objective, tol) + noise + _least_noise(p, tol, units))
    if smoothing is not None:
        gap_error = jnp.where(
            smoothing > 0, _centring_error(p, point, r, room, tol, Centre(smoothing, forced)), gap_error
        )

    if units is None:
        drift = _drift(p, objective, noise, tol)
    else:  # Huge multipliers that cancel leave room for a dual residual, whose terms may cancel in the gap.
        unpaid = total(abs(r.dual * x))
        usual_size = _usual_size(p, point, computed_once(gap + curved_noise + unpaid), units, smoothing)
        drift = _drift(p, objective, noise + unpaid, tol, usual_size)
    error = jnp.maximum(jnp.maximum(residual_error, gap_error), drift)
    error = jnp.where(jnp.isfinite(objective) & (error >= 0), error, jnp.inf)
    status = jnp.where(error <= 1, code(Status.OPTIMAL, p), RUNNING)
    measured = blank(p)._replace(point=point, activity=activity, objective=objective)
    return measured._replace(error=error, is_feasible=residual_error <= 1, status=status)


def _as_returned(p: Problem, point: Point, tol: Array) -> Point:
    """The checks allow for the rounding of a float32 answer. If `tol` is beyond its reach, they must see it."""
    if p.precision == p.dtype:
        return point
    kind = jnp.finfo(p.precision)
    rounded = jax.tree.map(lambda v: lax.reduce_precision(v, kind.nexp, kind.nmant), point)
    return select(tol < 8 * epsilon(p.precision), rounded, point)


def _with_signs(p: Problem, point: Point) -> tuple[Point, Array]:
    """The point with its multipliers' signs, and `P x + c - K'y`, which is what a fixed variable's bounds carry."""
    y = jnp.where(p.is_equality, point.y, jnp.where(p.row_on, jnp.minimum(point.y, 0), 0))
    reduced = p.gradient(point.x) - p.K.transposed_times(y)
    lower = jnp.where(p.lower_on, jnp.maximum(jnp.where(p.fixed, reduced, point.lower), 0), 0)
    upper = jnp.where(p.upper_on, jnp.minimum(jnp.where(p.fixed, reduced, point.upper), 0), 0)
    return Point(point.x, y, lower, upper), reduced


def _residuals(p: Problem, point: Point, activity: Array, reduced: Array) -> _Residuals:
    left = jnp.where(p.row_on, p.b - activity, 0)
    primal = jnp.where(p.is_equality, left, jnp.minimum(left, 0))
    slack = p.masked(p.stack(left - primal, point.x - p.lb, p.ub - point.x))
    return _Residuals(primal, reduced - point.lower - point.upper, slack)


def _evenness(norms: Array, longest: Array, tol: Array) -> Array:
    """1, or less where rows or columns differ so much in size that a floor could hide a small one's whole value."""
    spread = longest * largest(jnp.where(norms > 0, 1 / norms, 0))
    return 1 / jnp.maximum(spread * tol / HIDDEN_SHARE, 1)


def _even_floors(p: Problem, tol: Array) -> Allowed:
    rows, columns = _floors(p)
    row_share = _evenness(p.column_norms, largest(p.column_norms), tol)
    return Allowed(rows * row_share, columns * _evenness(p.row_norms, p.longest_row, tol))


class _Equations(NamedTuple):
    """The sizes in the rows' equations, or in the columns'."""

    data: Array  # b or c.
    terms: Array  # What the point adds to it.
    floor: Array  # The 1 in `tol * (1 + |data|)`.
    unit: Array  # How large the terms usually are.

    def room(self, tol: Array, rounding: Array) -> Array:
        """The floor counts for no more than the terms and their unit, so that it hides no small equation."""
        return tol * (jnp.minimum(self.floor, self.terms + self.unit) + abs(self.data)) + rounding * self.terms


def _room(p: Problem, point: Point, tol: Array, units: Units | None) -> Allowed:
    """What `tol` and rounding allow this point's residuals."""
    floors, magnitudes = _floors(p), p.K.magnitudes()
    row_terms = magnitudes.times(abs(point.x))
    column_terms = magnitudes.transposed_times(abs(point.y)) + point.lower - point.upper
    if p.P is not None:
        column_terms += p.P.magnitudes().times(abs(point.x))
    if units is None:  # Then the floors stand in for the units.
        row_unit, column_unit = _even_floors(p, tol)
    else:  # Terms that vanish at the solution still carry the rounding of the smallest data.
        row_unit, column_unit = units.row, units.objective / units.column
        row_terms += jnp.minimum(units.least_primal * row_unit, p.rhs_size)
        column_terms += jnp.minimum(units.least_dual * column_unit, p.cost_size)
    rows = _Equations(p.b, row_terms, floors.rows, row_unit)
    columns = _Equations(p.c, column_terms, floors.columns, column_unit)
    rounding = rounding_share(p.precision, tol)
    return Allowed(rows.room(tol, rounding), columns.room(tol, rounding))


def _gap(p: Problem, point: Point, r: _Residuals) -> Array:
    """The gap `x'P x + c'x - b'y - lb'lower - ub'upper` is the sum of three parts, which must not cancel each other."""
    return total(r.slack * p.multipliers(point)) + abs(total(r.primal * point.y)) + abs(total(r.dual * point.x))


def _noises(p: Problem, x: Array, tol: Array) -> tuple[Array, Array | float]:
    """The rounding in the objective's linear term, and in its quadratic one.

    What cancels in P x does so for a rounded x too, so only the arithmetic's rounding counts there.
    """
    linear = 2 * _rounding(p.precision, tol) * total(abs(p.c * x))
    if p.P is None:
        return linear, 0.0
    return linear, 2 * _rounding(p.dtype, tol) * total(abs(x) * p.P.magnitudes().times(abs(x)))


def _least_noise(p: Problem, tol: Array, units: Units | None) -> Array | float:
    """The rounding of the smallest data's product."""
    if units is None:
        return 0.0
    return 16 * _rounding(p.precision, tol) * units.least_primal * units.least_dual * units.objective


def _usual_size(p: Problem, point: Point, doubt: Array, units: Units, smoothing: Array | None) -> Array:
    """Of the objective's terms. A far constraint counts only if it is worth more than `doubt`, or for a central x."""
    holds = p.multipliers(point) * abs(p.h) > doubt
    reached = largest(jnp.where(holds, abs(p.h) / p.stack(units.row, units.column, units.column), 0))
    size = jnp.clip(reached, units.needed, 1)
    return objective_at(p, units, computed_once(size if smoothing is None else jnp.where(smoothing > 0, 1, size)))


def _drift(p: Problem, objective: Array, noise: Array, tol: Array, usual_size: Array | float = 0.0) -> Array:
    """The objective's rounding, as a multiple of the most that it may be."""
    usual_tol = jnp.maximum(tol, default_tol(p.precision))
    return noise / (MOST_ROUNDING * (gap_allowed(p, objective, usual_tol) + usual_tol * usual_size))


def has_drifted(p: Problem, x: Array, tol: Array, units: Units) -> Array:
    """Whether x is too far along a ray to pass, whatever its multipliers."""
    linear_noise, curved_noise = _noises(p, x, tol)
    return _drift(p, p.objective(x), linear_noise + curved_noise, tol, units.objective) > 1


def dual_terms(p: Problem, point: Point) -> Array:
    """The size of the constraints' terms in the dual objective."""
    return total(abs(p.masked(p.h) * p.multipliers(point))) + total(abs(p.b * point.y)[p.m_ub :])


def hides_gap(p: Problem, point: Point, tol: Array) -> Array:
    """Whether the multipliers are so large that the rounding of a float64 dual objective exceeds the gap allowed.

    Unbounded multipliers keep the size of their start, which for badly scaled data can be that large.
    """
    terms = dual_terms(p, point)
    usual_tol = jnp.maximum(tol, default_tol(p.precision))
    return epsilon(np.float64) * terms > gap_allowed(p, total(abs(p.gradient(point.x) * point.x)), usual_tol)


def slacks_allowed(p: Problem, rows: Array, x: Array, tol: Array) -> Parts:
    """How far each slack may be from where it belongs, if the rows' may be this far. A smaller slack counts as none."""
    bounds = tol * _floor(p.rhs_size) + rounding_share(p.precision, tol) * abs(x)
    return p.parts(rows, bounds, bounds)


def _centring_error(p: Problem, point: Point, r: _Residuals, room: Allowed, tol: Array, centre: Centre) -> Array:
    """Each slack must be at its place. One that no feasible point has passes once both are negligible."""
    allowed = slacks_allowed(p, room.rows, point.x, tol).joined() + tol * r.slack
    place = centre.smoothing / p.multipliers(point)
    if centre.forced is not None:
        place = jnp.where(centre.forced.joined(), 0, place)
    off_centre = largest(p.masked(abs(r.slack - place) / allowed))
    # Where the optimal set is unbounded, iterates fake multipliers out of their residuals. Each is worth mu here.
    faked = abs(total(r.dual * point.x)) / (centre.smoothing / 4)
    return jnp.maximum(off_centre, faked)
