"""The linearised optimality conditions, solved for one problem or a tile. Nothing here is differentiated.

    D u + K'v = p
    K u - E v = q

An infinite entry of D or E takes its column or row out of the system, and leaves its unknown at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import largest
from jaxipm.linalg import newton, orthogonal
from jaxipm.linalg.matrix import matrix
from jaxipm.problem.form import Data, Point, Problem
from jaxipm.problem.units import balanced, natural_units

# A free variable, or an equality factored by columns, gets this share of a typical slack's weight.
SHIFT = {64: 1e-5, 32: 1e-2}
# Refinement steps that take that shift out again; without one, a single step is enough.
REFINEMENTS = 3
# An equality is redundant if its Cholesky pivot is below this share of its diagonal entry.
REDUNDANT = {64: 1e-11, 32: 2e-4}
# More equalities than this, and than twice the variables, are too many to search for redundant ones.
MOST_EQUALITIES = 500


class Active(NamedTuple):
    """Which constraints hold with equality."""

    rows: Array
    lower: Array
    upper: Array


class Solution(NamedTuple):
    """A problem with its solution, which is exact where `mu` is zero."""

    data: Data
    point: Point
    mu: Array


class System(NamedTuple):
    solution: Solution
    D: Array
    E: Array
    p: Array
    q: Array


def active_set(nonnegative: bool, solution: Solution) -> Active:
    """The constraints whose slack is smaller than their multiplier, each measured against the solution's own size.

    An interior-point method ends strictly complementary, so one of the two is far larger than the other.
    """
    problem, (x, y, lower, upper) = Problem(solution.data, nonnegative), solution.point
    units = natural_units(problem)
    primal = jnp.maximum(largest(abs(x) / units.column), units.least_primal)
    dual = jnp.maximum(largest(abs(problem.c) * units.column), units.least_dual * units.objective)

    def tight(slack: Array, multiplier: Array, unit: Array) -> Array:
        return slack / (primal * unit) < multiplier * unit / dual

    rows = problem.is_equality | (problem.row_on & tight(problem.b - problem.K.times(x), -y, units.row))
    at_lower, at_upper = tight(x - problem.lb, lower, units.column), tight(problem.ub - x, -upper, units.column)
    return Active(rows, at_lower & (~at_upper | (lower >= -upper)), at_upper & (~at_lower | (lower < -upper)))


def solve_exact(nonnegative: bool, system: System) -> tuple[Array, Array]:
    """For D and E of zeros and infinities: two systems with the active rows and the unpinned columns of K."""
    problem = Problem(system.solution.data, nonnegative)
    units = natural_units(problem)
    column, row = jnp.where(system.D == 0, units.column, 0), jnp.where(system.E == 0, 1 / units.row, 0)
    u, v = orthogonal.solve_both(row[:, None] * problem.stacked * column[None], column * system.p, row * system.q)
    return column * u, row * v


def solve_smooth(nonnegative: bool, system: System) -> tuple[Array, Array]:
    """At a central point: the Newton system there, without the equalities that depend on those before them."""
    (data, (x, y, lower, upper), mu), D, E = system.solution, system.D, system.E
    problem, bits = Problem(data, nonnegative), jnp.finfo(x.dtype).bits
    column, row = balanced(problem, jnp.ones_like(x), jnp.ones_like(y), 1 if nonnegative else 3)
    if data.A_eq is not None and len(data.A_eq) <= max(2 * problem.n, MOST_EQUALITIES):
        weights = jnp.where(jnp.inf > D, column**2, 0)
        redundant = matrix(data.A_eq, True, problem.lanes).pivot_shares(weights) < REDUNDANT[bits]
        E = problem.join(E[: problem.m_ub], jnp.where(redundant, jnp.inf, E[problem.m_ub :]))

    shifted_D, shifted_E = D, E
    if problem.K.by_rows and not nonnegative:
        inner = jnp.where(lower - upper + abs(problem.c) > 0, mu / (lower - upper + abs(problem.c)), column)
        size = jnp.maximum(largest(abs(x) / column), 1 / largest(column / inner))
        shifted_D = jnp.where(D > 0, D, SHIFT[bits] * mu / (size * column) ** 2)
    elif not problem.K.by_rows and data.A_eq is not None:
        size = jnp.maximum(largest(abs(y) * row), largest((lower - upper + abs(problem.c)) * column))
        shifted_E = jnp.where(E > 0, E, SHIFT[bits] * mu * (row / jnp.where(size > 0, size, 1)) ** 2)
    steps = 1 if shifted_D is D and shifted_E is E else REFINEMENTS
    u, minus_v = newton.refined(newton.factor(problem.K, shifted_D, shifted_E), problem.K, D, E, steps)(
        system.p, system.q
    )
    return jnp.where(jnp.inf > D, u, 0), jnp.where(jnp.inf > E, -minus_v, 0)
