"""The lean stage's Newton system, in as few passes over memory as it allows.

It is that of `methods.system`, but the inequalities stay in `Parts`: the rows, the lower and the upper bounds. With
the relative change `rho = ds / s`, a step that aims the products s z at t has

    z + dz = t / s - z rho.

Its first term is called the gain. An inequality that is off has `1 / s = 0` and `z = 0`, and so needs no other mask.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import add, computed_once, largest, total
from jaxipm.linalg import newton
from jaxipm.linalg.constants import huge
from jaxipm.linalg.parts import Parts
from jaxipm.methods.system import Shifts
from jaxipm.problem.form import Point, Problem


class Iterate(NamedTuple):
    """In the notation of `problem.form`, with what is computed from x and y once for all its uses."""

    x: Array
    y: Array
    s: Parts
    z: Parts
    left: Array  # b - K x
    unpaid: Array  # K'y - P x - c, where y includes -z for the rows. It is what the bounds' multipliers must cancel.

    def point(self, p: Problem) -> Point:
        """The caller's view."""
        rows, lower, upper = p.spread(self.z)
        return Point(self.x, p.join(-rows, self.y), lower, -upper)


class Direction(NamedTuple):
    dx: Array
    dy: Array
    rho: Parts
    dz: Parts


def iterate(p: Problem, x: Array, y: Array, s: Parts, z: Parts) -> Iterate:
    """With its two products."""
    rows, _, _ = p.spread(z)
    return Iterate(x, y, s, z, p.b - p.K.times(x), p.K.transposed_times(p.join(-rows, y)) - p.gradient(x))


def slacks(p: Problem, at: Iterate) -> Parts:
    """What s would be if it had no residual."""
    return p.parts(at.left, at.x - p.lb, p.ub - at.x)


def total_of(v: Parts) -> Array:
    """The sum of each problem's entries."""
    return add(map(total, v.merged(jnp.add)))


def largest_of(v: Parts) -> Array:
    """The largest of each problem's entries, or 0."""
    return Parts(map(largest, v.merged(jnp.maximum))).merged(jnp.maximum)[0]


class Newton:
    """The system at an iterate, factored."""

    def __init__(self, p: Problem, at: Iterate, shifts: Shifts) -> None:
        self.p, self.at = p, at
        self.per_s = p.on_parts.map(jnp.where, at.s.map(jnp.reciprocal), 0).map(computed_once)
        self.rho_left = p.on_parts.map(jnp.where, slacks(p, at) * self.per_s - 1, 0)
        _, lower, upper = p.spread(at.z * self.per_s)
        self.E = p.join(p.spread(at.s / at.z)[0], jnp.zeros_like(at.y))
        self.E = computed_once(jnp.minimum(self.E, huge(p.dtype)))
        self.diagonals = p.curved(lower + upper + shifts.columns), self.E + shifts.rows
        self._solve = p.K.factor(*self.diagonals)
        _, lower, upper = p.spread(at.z * self.rho_left)
        self._columns = computed_once(at.unpaid - lower + upper)

    def direction(self, gain: Parts | None, improved: bool = False) -> Direction:
        """With None, the gain is zero. Where float32's factor needs it, the solve can be `improved`."""
        p, at, columns, rows = self.p, self.at, self._columns, self.at.left
        row_gain = jnp.zeros_like(rows)
        if gain is not None:
            row_gain, lower, upper = p.spread(gain)
            row_gain = p.join(row_gain, jnp.zeros_like(at.y))
            columns, rows = columns + lower - upper, rows - self.E * row_gain
        solve = newton.conjugate(self._solve, p.K, *self.diagonals) if improved else self._solve
        dx, dy = map(computed_once, solve(columns, rows))

        rho = self.rho_left + p.parts((row_gain + dy) * self.E - at.left, dx, -dx) * self.per_s
        rho = rho.map(computed_once)
        dz = -at.z * (1 + rho)
        return Direction(dx, dy[p.m_ub :], rho, dz if gain is None else (gain + dz).map(computed_once))
