"""The optimality conditions at a solution: which constraints are active, and the linear system that they give.

Derivatives and vertices both rest on these. Everything here is in float64, whatever the problem's precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import anywhere, computed_once, largest, repeated, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.least_squares import Damped
from jaxipm.linalg.parts import Parts
from jaxipm.methods import system
from jaxipm.problem.form import Point, Problem
from jaxipm.problem.units import Units, positive

# A slack, or a mean product s z, is lost in rounding below this many roundings of its usual size.
NOISE = 2
# A multiplier this many times its slack, each in its unit, leaves no doubt. Nor does the reverse.
CLEAR = 1e7
# A Newton step decides a constraint if it keeps all but this share of the slack, or removes it. So many are taken.
DECISIVE, MOST_STEPS = 0.01, 5
# Such a step is damped by about the rounding of Cholesky's factor,
FACE_DAMPING = 1e-14
# and a free variable has this share of the weight of one that is a unit from its bound.
FREE_WEIGHT = 1e-2


class Face(NamedTuple):
    """The constraints that hold with equality. Equalities are among the rows, and a variable has one bound at most."""

    rows: Array
    lower: Array
    upper: Array


class _Search(NamedTuple):
    x: Array
    y: Array
    s: Array
    z: Array
    lost: Array  # The share of each slack that the last Newton step would remove.
    in_doubt: Array


def face_of(p: Problem, point: Point, units: Units) -> Face:
    """The constraints whose slack is on its way to zero. A fixed variable is at its lower bound.

    Most have a slack that is far smaller or far larger than their multiplier. For the others it counts whether a Newton
    step to the optimum would remove the slack or keep it, which is Tapia's indicator (El-Bakry, Tapia and Zhang, "A
    study of indicators for identifying zero variables in interior-point methods"). While it shows neither, the step is
    taken. So two vertices are told apart even where the solve has stopped between them.
    """
    unit, noise = p.stack(units.row, units.column, units.column), NOISE * epsilon(p.precision)
    least_slack = noise * (unit + abs(p.h))
    s, z = p.masked(jnp.maximum(p.slacks(point.x), least_slack), 1), p.multipliers(point)
    tightness = computed_once(z * unit**2 / (s * units.objective))
    is_unclear = (tightness < CLEAR) & (tightness > 1 / CLEAR)
    products = total(jnp.where(tightness < 1, s * z, 0)) / positive(p.count)  # Rounding has spoilt the small slacks.
    mu = computed_once(jnp.maximum(products, NOISE * epsilon(p.dtype) * units.objective))
    stiff = units._replace(objective=FREE_WEIGHT * mu / FACE_DAMPING**0.5 + curvature(p, units))

    def step(last: _Search) -> _Search:
        x, y, s, z = last.x, last.y, jnp.maximum(last.s, least_slack), last.z
        r, shifts = system.residuals(p, x, y, s, z), _damping(p, system.diagonals(p, s, z), stiff, FACE_DAMPING)
        d = system.factor(p, s, z, system.Shifts(*shifts))(r.x, r.y, r.s + s)
        lost = computed_once(p.masked((d.G_x - r.s) / s))
        length = computed_once((1 - DECISIVE) / largest(jnp.maximum(lost, 1 - lost)))
        in_doubt = anywhere(is_unclear & (jnp.minimum(abs(lost), abs(1 - lost)) > DECISIVE))
        new = _Search(x + length * d.x, y + length * d.y, s * (1 - length * lost), z + length * d.z, lost, in_doubt)
        return select(last.in_doubt, new, last)

    # The smaller of each pair is raised until their product is the mean one, so that no pair blocks the steps.
    s = jnp.where(tightness > 1, jnp.maximum(s, mu / z), s)
    start = _Search(point.x, point.y[p.m_ub :], s, p.masked(jnp.maximum(z, mu / s)), s, jnp.ones(p.lanes, bool))
    lost = repeated(step, start, lambda search: search.in_doubt, MOST_STEPS).lost
    rows, lower, upper = p.unstack(jnp.where(jnp.where(is_unclear, lost > 0.5, tightness > 1), tightness, 0))
    return Face(p.join(rows > 0, p.is_equality[p.m_ub :]), p.fixed | (lower > upper), (upper > 0) & (upper >= lower))


def curvature(p: Problem, units: Units) -> Array:
    """The mean size of the quadratic term over a move of one unit."""
    return p.full(0) if p.P is None else total(p.P.diagonal * units.column**2) / p.n


def _damping(p: Problem, diagonals: Parts, units: Units, share: Array | float, free: Array | float = 1.0) -> Parts:
    """What to add to the diagonals, so that no pivot is below this share of its entry in the Gram matrix.

    `units.objective` is the size of the terms that resist a move. A column with less is raised to the share's root
    of it, and one without any to `free` times that.
    """
    D, _ = diagonals
    floor = units.objective * jnp.where(D > 0, 1, free) / units.column**2
    if p.P is not None:
        floor = jnp.where(p.P.diagonal > 0, p.P.diagonal, floor)
    sure = D if p.K.coupling is not None else p.curved(D)  # Unlike a diagonal, a whole P may be singular.
    columns = jnp.maximum(share**0.5 * floor - sure, 0)
    gram = p.K.magnitudes().times(1 / jnp.sqrt(p.curved(D) + columns)) ** 2
    return Parts([columns, share * jnp.where(gram > 0, gram, units.row**2 / units.objective)])


def damped(
    p: Problem, diagonals: Parts, units: Units, share: Array | float, accurate: bool = False, free: Array | float = 1.0
) -> Damped:
    """The system with these diagonals and the problem's P, ready for `linalg.least_squares`."""
    D, E = diagonals
    # A row whose variables are all pinned has no terms, and is taken out unless it has a diagonal of its own.
    terms = p.K.magnitudes().times(jnp.where(jnp.isfinite(D), units.column, 0))
    whole = Parts([p.curved(D), jnp.where(terms + E > 0, E, jnp.inf)])
    damping, root = _damping(p, diagonals, units, share, free), computed_once(jnp.sqrt(units.objective))
    scaled_units = Parts([units.column / root, root / jnp.where(terms > 0, terms, units.row)])
    D, E = whole + damping
    return Damped(p.K, whole, damping, scaled_units, p.K.factor(D, E, accurate))
