"""The optimality conditions at a solution: which constraints are active, and the linear system that they give.

Derivatives and vertices both rest on these. Everything here is in float64, whatever the problem's precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import per_problem, total
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.least_squares import Damped
from jaxipm.linalg.parts import Parts
from jaxipm.methods import system
from jaxipm.problem.form import Point, Problem
from jaxipm.problem.units import Units, positive

# A slack, or its product with a multiplier, is lost in rounding below this many roundings of its usual size.
NOISE = 16
# The step that shows the active set is damped by about the rounding of Cholesky's factor,
FACE_DAMPING = 1e-14
# and a free variable has this share of the weight of one that is a unit from its bound.
FREE_WEIGHT = 1e-2


class Face(NamedTuple):
    """The constraints that hold with equality. Equalities are among the rows, and a variable has one bound at most."""

    rows: Array
    lower: Array
    upper: Array


def face_of(p: Problem, point: Point, units: Units) -> Face:
    """The constraints whose slack a Newton step to the optimum would more than halve. A fixed variable is at its lower.

    That is Tapia's indicator (El-Bakry, Tapia and Zhang, "A study of indicators for identifying zero variables in
    interior-point methods"). It tells two vertices apart until their difference is as small as the products s z,
    whereas a comparison of s with z stops at the products' root.
    """
    s, z, mu = _centred(p, point, units)
    r = system.residuals(p, point.x, point.y[p.m_ub :], s, z)
    weight = FREE_WEIGHT * mu / FACE_DAMPING**0.5 + curvature(p, units)
    shifts = _damping(p, system.diagonals(p, s, z), units._replace(objective=weight), FACE_DAMPING)
    d = system.factor(p, s, z, system.Shifts(*shifts))(r.x, r.y, r.s + s)
    lost = p.masked((d.G_x - r.s) / s)
    rows, lower, upper = p.unstack(lost)
    at_upper = (upper > 0.5) & (upper > lower)
    at_lower = p.fixed | ((lower > 0.5) & ~at_upper)
    return Face(p.join(rows > 0.5, p.is_equality[p.m_ub :]), at_lower, at_upper)


def _centred(p: Problem, point: Point, units: Units) -> tuple[Array, Array, Array]:
    """The slacks, the multipliers and their mean product, with the smaller of each pair raised to reach that mean."""
    unit, noise = p.stack(units.row, units.column, units.column), NOISE * epsilon(p.precision)
    s = jnp.maximum(p.stack(p.b - p.K.times(point.x), point.x - p.lb, p.ub - point.x), noise * (unit + abs(p.h)))
    s, z = p.masked(s, 1), p.multipliers(point)
    mu = per_problem(jnp.maximum(total(s * z) / positive(p.count), noise * units.objective))
    is_tight = s * units.objective < z * unit**2
    s = jnp.where(is_tight, jnp.maximum(s, mu / z), s)
    return s, p.masked(jnp.maximum(z, mu / s)), mu


def curvature(p: Problem, units: Units) -> Array:
    """The mean size of the quadratic term over a move of one unit."""
    return p.full(0) if p.P is None else total(p.P.diagonal * units.column**2) / p.n


def _damping(p: Problem, diagonals: Parts, units: Units, share: Array | float) -> Parts:
    """What to add to the diagonals, so that no pivot is below this share of its entry in the Gram matrix.

    `units.objective` is the size of the terms that resist a move. A column without any gets the share's root of it.
    """
    D, _ = diagonals
    floor = units.objective / units.column**2
    if p.P is not None:
        floor = jnp.where(p.P.diagonal > 0, p.P.diagonal, floor)
    sure = D if p.K.coupling is not None else p.curved(D)  # Unlike a diagonal, a whole P may be singular.
    columns = jnp.maximum(share**0.5 * floor - sure, 0)
    gram = p.K.magnitudes().times(1 / jnp.sqrt(p.curved(D) + columns)) ** 2
    return Parts([columns, share * jnp.where(gram > 0, gram, units.row**2 / units.objective)])


def damped(p: Problem, diagonals: Parts, units: Units, share: Array | float, accurate: bool = False) -> Damped:
    """The system with these diagonals and the problem's P, ready for `linalg.least_squares`."""
    D, E = diagonals
    reaches = p.K.magnitudes().times(jnp.where(jnp.inf > D, units.column, 0)) > 0
    whole = Parts([p.curved(D), jnp.where(reaches | (E > 0), E, jnp.inf)])
    damping, root = _damping(p, diagonals, units, share), per_problem(jnp.sqrt(units.objective))
    return Damped(
        p.K, whole, damping, Parts([units.column / root, root / units.row]), p.K.factor(*(whole + damping), accurate)
    )
