"""The lean stage's Newton system, in as few passes over memory as it allows.

It is that of `methods.system`, but the inequalities stay in `Parts`, and x stays within its bounds, so that their
slacks have no residual. A step that aims the products s z at t has

    z + dz = t / s - (z / s) ds.

Its first term is called the gain. An inequality that is off has `1 / s = 0` and `z = 0`, and so needs no other mask.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once
from jaxipm.linalg import newton
from jaxipm.linalg.constants import huge
from jaxipm.linalg.parts import Parts
from jaxipm.methods.system import Shifts
from jaxipm.problem.form import Point, Problem


class Iterate(NamedTuple):
    """A point, or a direction, in the notation of `problem.form`."""

    x: Array
    y: Array
    s: Parts
    z: Parts

    def along(self, d: "Iterate", primal: Array | float, dual: Array | float) -> "Iterate":
        """After steps of these lengths."""
        return Iterate(self.x + d.x * primal, self.y + d.y * dual, self.s + d.s * primal, self.z + d.z * dual)

    def point(self, p: Problem) -> Point:
        """The caller's view."""
        rows, lower, upper = p.spread(self.z)
        return Point(self.x, p.join(-rows, self.y), lower, -upper)


class Balance(NamedTuple):
    """What the slacks and the bounds' multipliers must match."""

    left: Array  # b - K x
    unpaid: Array  # K'y - P x - c, where y includes -z for the rows.


def balance(p: Problem, at: Iterate) -> Balance:
    """At an iterate."""
    return Balance(p.b - p.K.times(at.x), p.K.transposed_times(at.point(p).y) - p.gradient(at.x))


class Forced(NamedTuple):
    """Inequalities that are treated as equalities. Their s is only a weight, which a step leaves as it is."""

    where: Parts
    gain: Parts


class Newton:
    """The system at an iterate, factored."""

    def __init__(self, p: Problem, at: Iterate, balance: Balance, shifts: Shifts, forced: Forced | None) -> None:
        self.p, self.at, self.balance, self.forced = p, at, balance, forced
        self.per_s = p.on_parts.map(jnp.where, at.s.map(jnp.reciprocal), 0).map(computed_once)
        _, lower, upper = p.spread(at.z * self.per_s)
        self.E = p.join(jnp.minimum(p.spread(at.s / at.z)[0], huge(p.dtype)), jnp.zeros_like(at.y))
        self.diagonals = p.curved(lower + upper + shifts.columns), self.E + shifts.rows
        self._solve = p.K.factor(*self.diagonals)

    def direction(self, gain: Parts | None, improved: bool = False) -> Iterate:
        """With None, the gain is zero. An `improved` solve takes a step of conjugate gradients too."""
        p, at, forced, (rows, columns) = self.p, self.at, self.forced, self.balance
        row_slack, _, _ = p.spread(at.s)
        row_gain: Array | float = 0.0
        if gain is not None:
            if forced is not None:
                gain = forced.where.map(jnp.where, forced.gain, gain)
            row_gain, lower, upper = p.spread(gain)
            row_gain = p.join(row_gain, jnp.zeros_like(at.y))
            columns, rows = columns + lower - upper, rows - self.E * row_gain
        solve = newton.conjugate(self._solve, p.K, *self.diagonals) if improved else self._solve
        dx, dy = map(computed_once, solve(columns, rows))

        row_change = jnp.where(p.row_on, (row_gain + dy) * self.E, 1)[: p.m_ub] - row_slack
        ds = p.parts(computed_once(row_change), dx, -dx)
        dz = -at.z * (ds * self.per_s + 1)
        if gain is not None:
            dz = (gain + dz).map(computed_once)
        if forced is not None:
            ds = forced.where.map(jnp.where, 0, ds)
        return Iterate(dx, dy[p.m_ub :], ds, dz)
