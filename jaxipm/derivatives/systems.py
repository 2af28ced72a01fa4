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
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.matrix import matrix
from jaxipm.linalg.sparse.matrix import SparseMatrix
from jaxipm.linalg.system import Pair
from jaxipm.problem.form import Data, Point, Problem, stacked
from jaxipm.problem.units import balanced, natural_units

# `tests/test_derivatives.py` and `tests/test_sparse.py` show a change in these.
# A free variable, or an equality factored by columns, gets this share of a typical slack's weight.
SHIFT = {64: 1e-5, 32: 1e-2}
# Refinement steps that take that shift out again; without one, a single step is enough.
REFINEMENTS = 3
# An equality is redundant if its Cholesky pivot is below this share of its diagonal entry.
REDUNDANT = {64: 1e-11, 32: 2e-4}
# More equalities than this, and than twice the variables, are too many to search for redundant ones.
MOST_EQUALITIES = 500
# A variable has no room to move if its slack is below this share of the solution's size.
CRAMPED = {64: 1e-7, 32: 1e-4}
# The damping of a sparse exact system, in natural units, and the steps that take it out again. Rounding over the
# damping is the noise in a derivative that does not exist.
DAMPED = {64: (1e-9, 4), 32: (1e-5, 8)}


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


def solve_exact(nonnegative: bool, system: System) -> Pair:
    """For D and E of zeros and infinities: two systems with the active rows and the unpinned columns of K."""
    data = system.solution.data
    problem = Problem(data, nonnegative)
    units = natural_units(problem)
    column, row = jnp.where(system.D == 0, units.column, 0), jnp.where(system.E == 0, 1 / units.row, 0)
    if data.sparse is not None:
        return _least_squares(problem, column, row, system)
    u, v = orthogonal.solve_both(row[:, None] * stacked(data) * column[None], column * system.p, row * system.q)
    return column * u, row * v


def _least_squares(problem: Problem, column: Array, row: Array, system: System) -> Pair:
    """The shortest u with `K u = q`, and the v that best fits `K'v = p`, by damped steps with one factor."""
    damping, steps = DAMPED[jnp.finfo(problem.dtype).bits]
    D = 1 / column**2
    solve = newton.refined(problem.K.factor(D, system.E + damping / row**2), problem.K, D, system.E, steps)
    u, _ = solve(jnp.zeros_like(system.p), system.q)
    _, minus_v = solve(system.p, jnp.zeros_like(system.q))
    return u, -minus_v


def solve_smooth(nonnegative: bool, system: System) -> Pair:
    """At a central point: the Newton system there, without the equalities that depend on those before them."""
    data, (x, y, lower, upper), mu = system.solution
    problem, D, E = Problem(data, nonnegative), system.D, system.E
    K, bits = problem.K, jnp.finfo(x.dtype).bits
    column, row = balanced(problem, jnp.ones_like(x), jnp.ones_like(y), 1 if nonnegative else 3)
    if problem.m > problem.m_ub and (data.A_eq is not None or data.sparse is not None):
        E = jnp.where(_redundant(problem, system, column), jnp.inf, E)

    # What is eliminated by its diagonal needs one.
    shifted_D, shifted_E, costs = D, E, lower - upper + abs(problem.c)
    if K.by_rows and not nonnegative:
        inner = jnp.where(costs > 0, mu / costs, column)
        size = jnp.maximum(largest(abs(x) / column), 1 / largest(column / inner))
        shifted_D = jnp.where(D > 0, D, SHIFT[bits] * mu / (size * column) ** 2)
    if K.inexact.columns and problem.m > problem.m_ub:
        size = jnp.maximum(largest(abs(y) * row), largest(costs * column))
        shifted_E = jnp.where(E > 0, E, SHIFT[bits] * mu * (row / jnp.where(size > 0, size, 1)) ** 2)
    steps = 1 if shifted_D is D and shifted_E is E else REFINEMENTS
    u, minus_v = newton.refined(K.factor(shifted_D, shifted_E), K, D, E, steps)(system.p, system.q)
    return jnp.where(jnp.inf > D, u, 0), jnp.where(jnp.inf > E, -minus_v, 0)


def _redundant(problem: Problem, system: System, column: Array) -> Array:
    """The equalities that depend on those before them, or do so but for variables that have no room to move."""
    data, point, mu = system.solution
    bits = jnp.finfo(problem.dtype).bits
    is_cramped = jnp.sqrt(mu / system.D) < CRAMPED[bits] * largest(abs(point.x) / column) * column
    weights = jnp.where(jnp.inf > system.D, column**2 * jnp.where(is_cramped, epsilon(problem.dtype), 1), 0)
    if isinstance(problem.K, SparseMatrix):
        return problem.is_equality & (problem.K.pivot_shares(weights) < REDUNDANT[bits])
    assert data.A_eq is not None
    if len(data.A_eq) > max(2 * problem.n, MOST_EQUALITIES):
        return jnp.zeros_like(problem.is_equality)
    shares = matrix(data.A_eq, True, problem.lanes).pivot_shares(weights)
    return problem.join(problem.is_equality[: problem.m_ub], shares < REDUNDANT[bits])
