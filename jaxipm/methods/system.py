"""The Newton system of `problem.form`, which the default method and the derivatives solve:

    P dx + G'dz - A'dy = rx
    A dx               = ry
    G dx - (s/z) dz    = rs

The bounds' rows of G are eliminated into a diagonal, which leaves the system of `linalg.system`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxipm.linalg import newton
from jaxipm.linalg.parts import Parts
from jaxipm.linalg.system import Accuracy, NewtonSolve, Pair
from jaxipm.problem.form import Problem


class Direction(NamedTuple):
    x: Array
    y: Array
    z: Array
    G_x: Array  # G dx


Solve: TypeAlias = Callable[[Array, Array, Array], Direction]


class Shifts(NamedTuple):
    """What is added to the system's diagonal."""

    columns: Array
    rows: Array


class Residuals(NamedTuple):
    x: Array  # A'y - G'z - P x - c
    y: Array  # b - A x
    s: Array  # h - G x - s


def residuals(p: Problem, x: Array, y: Array, s: Array, z: Array, tau: Array | float = 1.0) -> Residuals:
    """How far an iterate is from feasible, with c, b and h multiplied by tau."""
    point, activity = p.point(x, y, z), p.K.times(x)
    rx = p.K.transposed_times(point.y) + point.lower + point.upper - tau * p.c
    if p.P is not None:
        rx -= p.P.times(x)
    rs = tau * p.h - p.stack(activity, -x, x) - s
    return Residuals(jnp.where(p.fixed, 0, rx), (tau * p.b - activity)[p.m_ub :], p.masked(rs))


def diagonals(p: Problem, s: Array, z: Array) -> Parts:
    """What the barrier puts on the diagonals for the columns and the rows."""
    rows = slice(p.m_ub)
    _, lower, upper = p.unstack(p.masked(z / s))
    E = p.join(jnp.where(p.on[rows], s[rows] / z[rows], jnp.inf), jnp.zeros_like(p.b[p.m_ub :]))
    return Parts([jnp.where(p.fixed, jnp.inf, lower + upper), E])


class Reduced:
    """The system of `linalg.system` for an iterate, and the way there and back."""

    def __init__(self, p: Problem, s: Array, z: Array) -> None:
        D, self.E = diagonals(p, s, z)
        self.p, self.D, self.weight = p, p.curved(D), p.masked(z / s)

    def factor(self, shifts: tuple[Array | float, Array | float], accuracy: Accuracy) -> NewtonSolve:
        """With `shifts` added to the diagonals for the columns and the rows."""
        columns, rows = shifts
        return self.p.K.factor(self.D + columns, self.E + rows, accuracy)

    def solver(self, shifts: tuple[Array | float, Array | float], accuracy: Accuracy, refinements: int) -> Solve:
        """For the whole system. The refinements take the shifts out again."""
        solve = self.factor(shifts, accuracy)
        if refinements:
            solve = newton.refined(solve, self.p.K, self.D, self.E, refinements)
        return lambda rx, ry, rs: self.direction(*solve(*self.right(rx, ry, rs)), rs)

    def right(self, rx: Array, ry: Array, rs: Array) -> Pair:
        """Its right-hand side."""
        _, lower, upper = self.p.unstack(self.weight * rs)
        return rx - lower + upper, self.p.join(rs[: self.p.m_ub], ry)

    def direction(self, dx: Array, dy: Array, rs: Array) -> Direction:
        """From its solution."""
        p, rows = self.p, slice(self.p.m_ub)
        dx = jnp.where(p.fixed, 0, dx)
        G_x = p.masked(p.stack(rs[rows] - self.E[rows] * dy[rows], -dx, dx))
        _, lower, upper = p.unstack(self.weight * (G_x - rs))
        return Direction(dx, dy[p.m_ub :], p.masked(p.stack(-dy, lower, upper)), G_x)


def factor(
    p: Problem,
    s: Array,
    z: Array,
    shifts: tuple[Array | float, Array | float],
    refinements: int = 0,
    quick: bool = False,
) -> Solve:
    """Factor the system, with `shifts` added to its diagonals for the columns and the rows.

    With `refinements`, the factor is the accurate one, and that many steps take the shifts out again.
    `quick` keeps Cholesky's factor for refinement.
    """
    accuracy = Accuracy.GUARDED if refinements and not quick else Accuracy.CHOLESKY
    return Reduced(p, s, z).solver(shifts, accuracy, refinements)
