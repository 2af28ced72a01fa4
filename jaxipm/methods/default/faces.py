"""Move a nearly optimal point onto the face that its active constraints define.

S. Mehrotra and Y. Ye, "Finding an interior point in the optimal face of linear programs".

`tests/test_vertex.py` shows a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import constant, kept, largest
from jaxipm.linalg import newton
from jaxipm.linalg.constants import epsilon
from jaxipm.problem import verify
from jaxipm.problem.form import Point, Problem

# The system of the active constraints is damped by this much on both sides. Its square is about the factor's rounding.
DAMPING = 1e-7
REFINEMENTS = 1
# The face is a single point unless this share of the tie-breaking costs lies along it.
LEAST_TILT = 1e-4
# An entry within this many roundings of its bound, at its own size, is at the bound.
ROUNDINGS = 4


class Scales(NamedTuple):
    """Usual sizes. A multiplier's is `objective` over that of its row or column."""

    column: Array
    row: Array
    objective: Array


class Face(NamedTuple):
    """The constraints that hold with equality. Equalities are among the rows, and fixed variables at a lower bound."""

    rows: Array
    lower: Array
    upper: Array


def face_of(p: Problem, point: Point, scales: Scales) -> Face:
    """The constraints whose slack is smaller than their multiplier."""

    def is_tight(slack: Array, multiplier: Array, unit: Array) -> Array:
        return slack / unit < multiplier * unit / scales.objective

    rows = p.is_equality | (p.row_on & is_tight(p.b + p.relief - p.K.times(point.x), -point.y, scales.row))
    lower = p.fixed | is_tight(point.x - p.lb, point.lower, scales.column)
    upper = ~p.fixed & is_tight(p.ub - point.x, -point.upper, scales.column)
    prefers_lower = point.lower >= -point.upper
    return Face(rows, lower & (~upper | prefers_lower), upper & (~lower | ~prefers_lower))


def tie_breaking_costs(p: Problem, scales: Scales) -> Array:
    """A sum of all the slacks, with fixed random weights. It is bounded below, and level on no edge but a line."""

    def weights(seed: int, like: Array) -> Array:
        return constant(np.random.RandomState(seed).uniform(0.1, 1, len(like)), like)

    costs = (
        jnp.where(p.lower_on, weights(0, p.c), 0) - jnp.where(p.upper_on, 0.05 * weights(1, p.c), 0)
    ) / scales.column
    if p.m_ub:
        costs -= p.K.transposed_times(jnp.where(p.row_on & ~p.is_equality, weights(2, p.b) / scales.row, 0))
    return costs


def projected(p: Problem, point: Point, face: Face, scales: Scales, refits: Array | bool) -> tuple[Point, Array]:
    """The nearest point on the face, with multipliers for it alone, and whether the face is a vertex.

    Unless it `refits` them, the multipliers of the face's rows stay as they are.
    """
    pinned = face.lower | face.upper
    D, E = jnp.where(pinned, jnp.inf, jnp.zeros_like(p.c)), jnp.where(face.rows, jnp.zeros_like(p.b), jnp.inf)
    damping = kept(DAMPING * scales.objective)
    solve = p.K.factor(D + damping / scales.column**2, E + DAMPING * scales.row**2 / scales.objective)

    x = jnp.where(face.lower, p.lb, jnp.where(face.upper, p.ub, point.x))
    y = jnp.where(face.rows, point.y, 0)
    correct = newton.refined(solve, p.K, D, E, REFINEMENTS)
    # Apart, because what is left of either side's residual would grow into the other's unknowns.
    dx, _ = correct(jnp.zeros_like(x), p.b + p.relief - p.K.times(x))
    _, dy = correct(p.K.transposed_times(y) - p.c, jnp.zeros_like(y))
    x, y = jnp.where(pinned, x, _onto_near_bounds(p, x + dx, scales)), jnp.where(face.rows & refits, y + dy, y)
    reduced = p.c - p.K.transposed_times(y)
    moved = Point(x, y, jnp.where(face.lower, reduced, 0), jnp.where(face.upper, reduced, 0))

    along, _ = solve(jnp.where(pinned, 0, tie_breaking_costs(p, scales)), jnp.zeros_like(p.b))
    return moved, damping * largest(abs(along) / scales.column) < LEAST_TILT


def _onto_near_bounds(p: Problem, x: Array, scales: Scales) -> Array:
    rounding = ROUNDINGS * (epsilon(p.dtype) * scales.column + epsilon(p.precision) * abs(x))
    return jnp.where(x - p.lb <= rounding, p.lb, jnp.where(p.ub - x <= rounding, p.ub, x))


def exactly_on(p: Problem, answer: verify.Answer, face: Face, tol: Array) -> tuple[verify.Answer, Array]:
    """The answer with no slack in the face's inequalities, and whether `tol` and rounding account for what they had."""
    if not p.m_ub:
        return answer, answer.error >= 0
    is_active = face.rows & ~p.is_equality
    rounding = verify.rounding_share(p.precision, tol) * p.K.magnitudes().times(abs(answer.point.x))
    room = verify.residuals_allowed(p, tol).rows + rounding
    is_on = largest(jnp.where(is_active, (p.b - answer.activity) / room, 0)) <= 1
    return answer._replace(activity=jnp.where(is_active & is_on, p.b, answer.activity)), is_on
