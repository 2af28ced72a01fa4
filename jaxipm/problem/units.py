"""Natural sizes for a problem's variables, rows and objective.

Newton's method and Cholesky's do not care how rows and columns are scaled. The starting point and the regularisation
do, so they are expressed in these units, and the problem itself is left as it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, loop, total
from jaxipm.linalg.constants import epsilon
from jaxipm.problem.form import Point, Problem

# A column this many times fainter than the mean one, against the rows' lengths, gets a larger rough unit.
FAINT = 5.0
# Alternating passes over rows and columns. More change the units by little.
GEOMETRIC_PASSES, BALANCING_PASSES = 12, 4
# The solution is taken to be at least this share of the way across its bounds, however small the right-hand sides are.
# An entry counts as at least the second share of the largest. `tests/test_awkward.py` shows a change in both.
BOX_SHARE, NEGLIGIBLE = 0.01, 1e-4
# A solution whose terms are worth less than this many gaps is on its way to having none.
VANISHING = 1e3


class Units(NamedTuple):
    """A multiplier's unit is `objective` over the unit of its row or column."""

    column: Array
    row: Array
    objective: Array
    least_primal: Array | float = 1.0  # The smallest non-zero right-hand side or bound, in these units. P may lower it.
    least_dual: Array | float = 1.0  # The smallest non-zero cost.
    needed: Array | float = 1.0  # How large a feasible x must be, in these units. Far constraints make that small.


def positive(v: Array) -> Array:
    """v, with 1 where it is not positive."""
    return jnp.where(v > 0, v, 1)


def rough_units(p: Problem) -> Units:
    """A cheap guess: from the mean distance to the rows, the bounds' reach, and the mean cost.

    Bounded variables are taken to be of one size, unless their column is faint. A free one is as large as it must be to
    matter beside them.
    """
    magnitudes, is_bounded, norms = p.K.magnitudes(), p.lower_on | p.upper_on, p.row_norms
    if not p.nonnegative:
        norms = magnitudes.times(is_bounded.astype(p.dtype))
        norms = jnp.where(norms > epsilon(p.dtype) * p.row_norms, norms, p.row_norms)
    shares = magnitudes.transposed_times(jnp.where(p.row_on, 1 / positive(norms), 0))
    mean_share = computed_once(total(p.row_on.astype(p.dtype)) / p.n)
    fitted = jnp.where(shares > 0, mean_share / shares, 1)
    column = jnp.where(is_bounded, jnp.maximum(fitted / FAINT, 1), fitted)
    row = positive(p.row_norms) / p.n**0.5
    distance = total(jnp.where(p.row_on, abs(p.b - p.origin_activity), 0) / row) / p.m
    size = computed_once(positive(jnp.maximum(distance, p.reach(distance, column) / 2)))
    costs = abs(p.c) if p.P is None else abs(p.c) + p.P.diagonal * size * column
    return Units(size * column, size * row, computed_once(size * positive(total(costs * column) / p.n)))


def units_at(p: Problem, point: Point) -> Units:
    """Units that follow a solution, also where it grows over many decades.

    A row's unit is the size of its terms, and a column's is the size at which it would matter in its rows. Terms can
    vanish, so a bounded variable counts as at least its rough unit. A free one, such as an angle, may have any size.
    """
    magnitudes, distance, slopes = p.K.magnitudes(), abs(point.x - p.origin), abs(p.gradient(point.x))
    rough = _within_prices(p, rough_units(p), point, slopes)
    least = magnitudes.times(jnp.where(p.lower_on | p.upper_on, rough.column, 0))
    row = magnitudes.times(distance) + jnp.where(least > 0, least, rough.row)
    shares = magnitudes.transposed_times(jnp.where(p.row_on, 1 / row, 0))
    objective = computed_once(rough.objective + total(slopes * distance) / p.n)
    return Units(jnp.where(shares > 0, 1 / shares, distance + rough.column), row, objective)


def _within_prices(p: Problem, units: Units, point: Point, slopes: Array) -> Units:
    """The units, cut down until none is worth more than the whole solution at its prices.

    A rough unit can be too large by as much as the columns' scales differ, whereas a worth is the same in any scaling.
    """
    distance, curvature = abs(point.x - p.origin), 0 if p.P is None else p.P.diagonal
    prices = slopes + p.K.magnitudes().transposed_times(abs(point.y))
    worth = total((prices + curvature * distance) * distance)
    gap = total(abs(p.masked(p.slacks(point.x)) * p.multipliers(point)))
    worth = computed_once(jnp.where(worth > VANISHING * gap, worth, jnp.inf))
    column = jnp.fmin(units.column, 1 / (prices / worth + jnp.sqrt(curvature / worth)))
    return Units(column, jnp.fmin(units.row, worth / abs(point.y)), jnp.minimum(units.objective, worth))


def _logarithm(v: Array) -> Array:
    return jnp.log(jnp.where(v != 0, abs(v), 1))


def indicator(v: Array) -> Array:
    """1 where v is not zero, and 0 elsewhere."""
    return jnp.where(v != 0, jnp.ones_like(v), 0)


def natural_units(p: Problem) -> Units:
    """Units in which the data is near 1, and which follow any rescaling of the rows and columns."""
    column, row = _proportions(p)
    origin_terms = p.K.magnitudes().times(abs(p.origin))
    rhs = jnp.where(p.row_on, abs(p.b) + origin_terms, 0) / row
    bounds = jnp.minimum(_nonzero(p.lb), _nonzero(p.ub)) / column
    least = computed_once(_or_one(1 / jnp.maximum(largest(1 / _nonzero(rhs)), largest(1 / bounds))))
    near = jnp.where(largest(rhs) > 0, _typical(rhs), least)
    size = computed_once(jnp.maximum(near, BOX_SHARE * p.reach(near, column)))

    demands = jnp.maximum(jnp.where(p.is_equality, abs(p.b), -p.b), origin_terms)
    demanded = computed_once(largest(jnp.where(p.row_on, demands / row, 0)))
    if p.P is not None:  # The curvature can hold x far inside its constraints, which are then no measure of rounding.
        held = _typical(jnp.where(p.P.diagonal > 0, p.c / (p.P.diagonal * column), 0))
        least = computed_once(jnp.where((demanded == 0) & (held > 0), jnp.minimum(least, held), least))
    needed = computed_once(jnp.clip(demanded, least, size))

    cost = computed_once(_typical(_costs(p, column, size)))
    least_cost = _or_one(1 / largest(1 / _nonzero(_costs(p, column, needed))))
    return Units(size * column, size * row, size * cost, least / size, least_cost / cost, needed / size)


def objective_at(p: Problem, units: Units, size: Array) -> Array:
    """The objective's unit for an x of this size in natural units."""
    return size * (units.objective if p.P is None else _typical(_costs(p, units.column, size)))


def _proportions(p: Problem) -> tuple[Array, Array]:
    """The units of the columns and the rows, up to a common factor.

    First a least-squares fit to the logarithms of all entries of K, b and c (Curtis and Reid, "On the automatic
    scaling of matrices for Gaussian elimination"), which is what makes them follow a rescaling. Tiny entries mislead
    that fit, so the rows and columns of K are then balanced by their sums.
    """
    on, ones = p.row_on.astype(p.dtype), jnp.ones_like(p.c)
    pattern, logs = p.K.map(indicator), p.K.map(_logarithm)
    b, c = indicator(p.b), indicator(p.c)
    row_logs, row_count = logs.times(ones) + _logarithm(p.b), jnp.maximum(pattern.times(ones) + b, 1)
    column_logs = logs.transposed_times(on) + _logarithm(p.c)
    column_count = jnp.maximum(pattern.transposed_times(on) + c, 1)
    cost_logs, cost_count = total(_logarithm(p.c)), jnp.maximum(total(c), 1)
    rhs_logs, rhs_count = total(_logarithm(p.b)), jnp.maximum(total(b), 1)

    def fit(_: int | Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        column, _, rhs = state
        row = on * (row_logs + pattern.times(column) + b * rhs) / row_count
        cost = (cost_logs + total(c * column)) / cost_count
        column = (pattern.transposed_times(row) + c * cost - column_logs) / column_count
        return column, row, (total(b * row) - rhs_logs) / rhs_count

    column, row, shrinkage = loop(0, GEOMETRIC_PASSES, fit, (0 * ones, 0 * on, p.full(0)))

    column, row = _balanced(p, jnp.exp(column), jnp.exp(row), BALANCING_PASSES)
    if p.P is not None:
        is_fitted = pattern.transposed_times(on) + c > 0
        column = _fitted_to_curvature(column, is_fitted, p.c, p.P.diagonal * jnp.exp(-shrinkage))
    return column, row


def _costs(p: Problem, column: Array, size: Array) -> Array:
    """Of a unit of each variable, where x has this size."""
    return p.c * column if p.P is None else (abs(p.c) + p.P.diagonal * size * column) * column


def _fitted_to_curvature(column: Array, is_fitted: Array, c: Array, curvature: Array) -> Array:
    """A variable that only P holds gets the unit in which it costs what the fitted ones do, in the geometric mean."""
    costs = jnp.where(is_fitted, (abs(c) + curvature * column) * column, 0)
    cost = computed_once(jnp.exp(total(_logarithm(costs)) / jnp.maximum(total(indicator(costs)), 1)))
    return jnp.where(~is_fitted & (curvature > 0), jnp.sqrt(cost / positive(curvature)), column)


def _balanced(problem: Problem, column: Array, row: Array, passes: int) -> tuple[Array, Array]:
    """Units moved from these towards ones in which each row and column of |K| sums to 1."""
    magnitudes = problem.K.magnitudes()

    def balance(_: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        column, row = state
        row_sums = magnitudes.times(column) / row
        column_sums = magnitudes.transposed_times(jnp.where(problem.row_on, 1 / row, 0)) * column
        return column / jnp.sqrt(_or_one(column_sums)), row * jnp.sqrt(_or_one(row_sums))

    return loop(0, passes, balance, (column, row))


def _nonzero(v: Array) -> Array:
    """The sizes of the entries, with infinity for zero."""
    return jnp.where(v != 0, abs(v), jnp.inf)


def _or_one(v: Array) -> Array:
    return jnp.where((v > 0) & (v < jnp.inf), v, 1)


def _typical(v: Array) -> Array:
    """Halfway, on a logarithmic scale, between the geometric mean of the non-zero entries and the largest."""
    most = computed_once(largest(abs(v)))
    logarithms = indicator(v) * _logarithm(jnp.maximum(abs(v), NEGLIGIBLE * most))
    mean = total(logarithms) / jnp.maximum(total(indicator(v)), 1)
    return jnp.exp((mean + _logarithm(most)) / 2)


def without_noise(v: Array, unit: Array, share: Array | float) -> Array:
    """v with zeros for the entries that are, in their units, below a share of the largest."""
    size = abs(v) / unit
    return jnp.where(size > share * largest(size), v, 0)
