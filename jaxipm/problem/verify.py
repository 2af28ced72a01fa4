"""The checks that a status rests on. They see the caller's own data, whatever a method does inside.

Each compares a residual with the terms it is made of, row by row, so a row in small units cannot hide behind one in
large units. The certificate checks do not depend on `tol`, or on the units of the rows and columns at all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import largest, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.problem.form import Point, Problem
from jaxipm.problem.status import RAY, RUNNING, Status
from jaxipm.problem.units import Units

# The most, as a share of a row's own size, that the floor in a tolerance may let pass unseen.
HIDDEN_SHARE = 1e-4
# The most rounding in the objective, as a multiple of the gap allowed. An x that has drifted along a ray has more.
MOST_ROUNDING = 100


class Answer(NamedTuple):
    """A point and what has been checked about it."""

    point: Point  # For INFEASIBLE, its multipliers are the proof.
    activity: Array  # K x
    objective: Array
    error: Array  # The largest residual or gap, as a multiple of what `tol` allows.
    status: Array
    ray: Array  # For RAY.


class Margins(NamedTuple):
    """What a certificate must reach."""

    backward_error: float  # It is exact for a matrix whose entries differ from the caller's by at most this share.
    lead: float  # Its value, as a share of the terms summed, is this many times its backward error,
    value: float  # and at least this, which is well above the rounding of the data.


def default_tol(dtype: Any) -> float:
    return 1e-8 if np.dtype(dtype) == np.float64 else 1e-5


def margins(dtype: Any) -> Margins:
    return Margins(1e-11, 1e5, 1e-12) if np.dtype(dtype) == np.float64 else Margins(4e-6, 1e2, 2e-5)


def rounding(dtype: Any, tol: Array) -> Array:
    """The spacing of floats, which sums may keep as residual. A `tol` beyond their reach is taken at its word."""
    return jnp.minimum(epsilon(dtype), tol / 8)


def code(status: int, problem: Problem) -> Array:
    """A status for each problem."""
    return jnp.full(problem.lanes, int(status), np.int32)


def blank(problem: Problem) -> Answer:
    """The answer before any work."""
    zero = Point(jnp.zeros_like(problem.c), jnp.zeros_like(problem.b), *[jnp.zeros_like(problem.c)] * 2)
    return Answer(zero, zero.y, problem.full(0), problem.full(jnp.inf), code(RUNNING, problem), zero.x)


def _floor(size: Array) -> Array:
    """The 1 in `tol * (1 + |value|)`, lowered for data that is smaller than 1."""
    return jnp.where(size > 0, jnp.minimum(size, 1), 1)


def gap_allowed(problem: Problem, objective: Array, tol: Array) -> Array:
    """The duality gap that `tol` allows."""
    return tol * (_floor(problem.rhs_size) * _floor(problem.cost_size) + abs(objective))


def _row_floor(p: Problem) -> Array:
    return jnp.minimum(_floor(p.rhs_size), _floor(p.row_norms))


def _column_floor(p: Problem) -> Array:
    return jnp.minimum(_floor(p.cost_size), _floor(p.column_norms + abs(p.c)))


def _evenness(norms: Array, longest: Array, tol: Array) -> Array:
    """1, or less where rows or columns differ so much in size that a floor could hide a small one's whole value."""
    spread = longest * largest(jnp.where(norms > 0, 1 / norms, 0))
    return 1 / jnp.maximum(spread * tol / HIDDEN_SHARE, 1)


def residual_allowed(p: Problem, tol: Array) -> tuple[Array, Array]:
    """Roughly the residuals that `tol` allows the rows and the columns."""
    return tol * (_row_floor(p) + abs(p.b)), tol * (_column_floor(p) + abs(p.c))


def assess(problem: Problem, point: Point, tol: Array, mu: Array | None = None, units: Units | None = None) -> Answer:
    """Check a point: OPTIMAL if both residuals and the gap are within `tol`, else RUNNING.

    x is first moved into its bounds, and the multipliers to their signs. Where `mu` is positive, the point must be the
    central one instead of having no gap. With `units`, a sum whose terms all vanish at the solution may keep the
    rounding of the problem's smallest data, which matters when all of its data is large.
    """
    p, K, magnitudes = problem, problem.K, problem.K.magnitudes()
    x = jnp.clip(point.x, p.lb, p.ub)
    y = jnp.where(p.is_equality, point.y, jnp.where(p.row_on, jnp.minimum(point.y, 0), 0))
    activity, reduced = K.times(x), p.c - K.transposed_times(y)
    lower = jnp.where(p.lower_on, jnp.maximum(jnp.where(p.fixed, reduced, point.lower), 0), 0)
    upper = jnp.where(p.upper_on, jnp.minimum(jnp.where(p.fixed, reduced, point.upper), 0), 0)
    point = Point(x, y, lower, upper)

    left = jnp.where(p.row_on, p.b - activity, 0)
    primal = jnp.where(p.is_equality, left, jnp.minimum(left, 0))
    dual = reduced - lower - upper
    eps = rounding(p.dtype, tol)
    share = jnp.maximum(8 * eps, 1e-4 * tol)
    row_terms, column_terms = magnitudes.times(abs(x)), magnitudes.transposed_times(abs(y)) + lower - upper
    row_floor, column_floor = _row_floor(p), _column_floor(p)
    objective, noise = total(p.c * x), 2 * eps * total(abs(p.c * x))
    usual_tol = jnp.maximum(tol, default_tol(p.dtype))
    usual_gap = gap_allowed(p, objective, usual_tol) + (0 if units is None else usual_tol * units.objective)
    drift = noise / (MOST_ROUNDING * usual_gap)
    if units is None:
        row_unit = row_floor * _evenness(p.column_norms, largest(p.column_norms), tol)
        column_unit = column_floor * _evenness(p.row_norms, p.longest_row, tol)
    else:
        row_unit, column_unit = units.row, units.objective / units.column
        row_terms += jnp.minimum(units.least_primal * row_unit, p.rhs_size)
        column_terms += jnp.minimum(units.least_dual * column_unit, p.cost_size)
        noise += 16 * eps * units.least_primal * units.least_dual * units.objective
    row_room = tol * (jnp.minimum(row_floor, row_terms + row_unit) + abs(p.b)) + share * row_terms
    column_room = tol * (jnp.minimum(column_floor, column_terms + column_unit) + abs(p.c)) + share * column_terms
    error = jnp.maximum(largest(abs(primal) / row_room), largest(abs(dual) / column_room))

    # The gap c'x - b'y - lb'lower - ub'upper is the sum of these three, which must not cancel each other.
    slack, z = p.masked(p.stack(left - primal, x - p.lb, p.ub - x)), p.multipliers(point)
    products, primal_part, dual_part = total(slack * z), total(primal * y), total(dual * x)
    gap_error = (products + abs(primal_part) + abs(dual_part)) / (gap_allowed(p, objective, tol) + noise)
    if mu is not None:
        # Without an interior, iterates fake one out of their residuals; each faked slack is worth mu here.
        faked = jnp.maximum(abs(products - primal_part - p.count * mu), abs(dual_part)) / (mu / 4)
        allowed = p.stack(row_room, *[tol * _floor(p.rhs_size) + share * abs(x)] * 2) + tol * slack
        gap_error = jnp.where(mu > 0, jnp.maximum(faked, largest(p.masked(abs(slack - mu / z) / allowed))), gap_error)
    error = jnp.maximum(jnp.maximum(error, gap_error), drift)
    error = jnp.where(jnp.isfinite(objective) & (error >= 0), error, jnp.inf)
    status = jnp.where(error <= 1, code(Status.OPTIMAL, p), RUNNING)
    return blank(p)._replace(point=point, activity=activity, objective=objective, error=error, status=status)


def _convincing(residual: Array, terms: Array, value: Array, value_terms: Array) -> Array:
    need = margins(value.dtype)
    backward_error = largest(jnp.where(residual == 0, 0, abs(residual) / terms))
    return (backward_error <= need.backward_error) & (
        value > jnp.maximum(need.lead * backward_error, need.value) * value_terms
    )


def farkas(problem: Problem, y: Array) -> tuple[Array, Point]:
    """Whether row multipliers y prove the problem infeasible, with the bounds' multipliers that suit them best."""
    p = problem
    y = jnp.where(p.is_equality, y, jnp.where(p.row_on, jnp.minimum(y, 0), 0))
    y = y / largest(abs(y))
    rest, terms = -p.K.transposed_times(y), p.K.magnitudes().transposed_times(abs(y))
    # What is only rounding stays a residual: multiplied by a large bound, it would swamp the value.
    needed = abs(rest) > 16 * epsilon(p.dtype) * terms
    lower, upper = (
        jnp.where(needed & p.lower_on & (rest > 0), rest, 0),
        jnp.where(needed & p.upper_on & (rest < 0), rest, 0),
    )
    bound = jnp.where(lower > 0, p.lb, 0) + jnp.where(upper < 0, p.ub, 0)
    value = total(p.b * y) + total(bound * rest)
    value_terms = total(abs(p.b * y)) + total(jnp.maximum(abs(bound), abs(p.origin)) * terms)
    return _convincing(rest - lower - upper, terms, value, value_terms), Point(jnp.zeros_like(p.c), y, lower, upper)


def ray(problem: Problem, direction: Array) -> tuple[Array, Array]:
    """Whether the cost falls for ever along a direction that no constraint blocks, and that direction."""
    p = problem
    d = jnp.where((p.lower_on & (direction < 0)) | (p.upper_on & (direction > 0)), 0, direction)
    d = d / largest(abs(d))
    change = p.K.times(d)
    residual = jnp.where(p.is_equality | (p.row_on & (change > 0)), change, 0)
    return _convincing(residual, p.K.magnitudes().times(abs(d)), -total(p.c * d), total(abs(p.c * d))), d


def with_certificates(problem: Problem, answer: Answer, direction: Array, y: Array, wanted: Any = True) -> Answer:
    """Turn an undecided answer into INFEASIBLE if y proves it, or else into RAY if `direction` is one.

    Entries that are only noise must be zero: see `units.without_noise`.
    """
    infeasible, proof = farkas(problem, y)
    falls, d = ray(problem, direction)
    undecided = wanted & (answer.status == RUNNING)
    answer = answer._replace(status=jnp.where(undecided & falls, RAY, answer.status), ray=d)
    return proved_infeasible(answer, undecided & infeasible, proof)


def proved_infeasible(answer: Answer, where: Array, proof: Point) -> Answer:
    """`answer`, but INFEASIBLE by the multipliers of `proof` where that holds."""
    status = jnp.full_like(answer.status, Status.INFEASIBLE.value)
    return select(where, answer._replace(point=proof._replace(x=answer.point.x), status=status), answer)
