"""The Newton step on the homogeneous self-dual form, which the careful stage and the papers' methods share.

In the notation of `problem.form`, that form is

    A x = b tau,   G x + s = h tau,   A'y - G'z - P x = c tau,
    kappa = b'y - h'z - c'x - x'P x / tau,   s, z, tau, kappa >= 0.

Its solution has either tau > 0, and then x / tau is optimal, or kappa > 0, and then x or (y, z) is a certificate (Xu,
Hung and Ye, "A simplified homogeneous and self-dual linear programming algorithm and its implementation"). The term in
P is from P. Goulart and Y. Chen, "Clarabel: An interior-point solver for conic programs with quadratic objectives".

A direction is `u + theta g`. Here u solves `methods.system` with tau held, g is the growth that doubles tau and changes
no residual or product, and the equation for kappa gives theta. The growth is found as an offset from a base. Near an
optimum the base is best the iterate itself, which avoids cancellation at active bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, total
from jaxipm.methods import system
from jaxipm.methods.system import Direction, Residuals, Shifts
from jaxipm.problem.form import Problem
from jaxipm.problem.units import Units

# Rounds of refinement, which take the regularisation out of a direction again. `test_netlib` shows a change.
REFINEMENTS = 2


class Iterate(NamedTuple):
    """A point, or a direction. x is measured from `tau * origin`, so that a fixed variable stays at zero."""

    x: Array
    y: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array

    def along(self, d: "Iterate", length: Array) -> "Iterate":
        """After a step of this length."""
        return Iterate(*(value + length * change for value, change in zip(self, d, strict=True)))


class Growth(NamedTuple):
    """The direction that doubles tau, and how much it raises the right side of the equation for kappa over the left."""

    x: Array
    y: Array
    s: Array
    z: Array
    curvature: Array


def first_slacks(p: Problem, units: Units) -> Array:
    """One unit each. A far bound starts as slack as it is, so that it puts no large residual into the iteration."""
    return p.masked(jnp.maximum(p.stack(units.row, units.column, units.column), p.h), 1)


def shifts(p: Problem, units: Units, at: Iterate, weight: Array, mu0: Array) -> Shifts:
    """A regularisation that weighs like a barrier term of this `weight`, at each unknown's present size."""
    y = p.point(at.x, at.y, at.z).y
    return Shifts(weight / (at.tau * units.column + abs(at.x)) ** 2, weight / (at.tau * mu0 / units.row + abs(y)) ** 2)


def residuals(p: Problem, at: Iterate) -> Residuals:
    """Of the three linear equations."""
    return system.residuals(p, at.x, at.y, at.s, at.z, at.tau)


def right_side(p: Problem, r: Residuals, eta: Array | float, aim: Array) -> Residuals:
    """For a direction that removes the share eta of the residuals r, and has `ds + (s/z) dz = -aim`.

    The growth's offset has the base's residuals, eta = 1, and twice the base's s for its aim.
    """
    return Residuals(eta * r.x, eta * r.y, p.masked(eta * r.s + aim))


def _gain(p: Problem, at: Iterate, v: Iterate | Direction) -> Array:
    """What v adds to the right side of the equation for kappa, to first order at the iterate."""
    linear = total(p.b[p.m_ub :] * v.y) - total(p.h * v.z) - total(p.c * v.x)
    if p.P is None:
        return linear
    x = at.x / at.tau
    return linear - total(p.P.times(x) * (2 * v.x - (v.tau * x if isinstance(v, Iterate) else 0)))


def growth(p: Problem, at: Iterate, base: Iterate, r: Residuals, offset: Direction, damping: Array | float) -> Growth:
    """From the base, its residuals and the offset. Only rounding can make the undamped curvature negative."""
    curvature = abs(at.kappa + _gain(p, at, base) + _gain(p, at, offset)) + damping
    return Growth(base.x + offset.x, base.y + offset.y, r.s + base.s - offset.G_x, base.z + offset.z, curvature)


def direction(
    p: Problem, at: Iterate, r: Residuals, u: Direction, g: Growth, eta: Array, kappa_aim: Array, held: Array
) -> Iterate:
    """The whole direction, with `d kappa + (kappa/tau) d tau = kappa_aim`. Where `held`, tau does not change."""
    theta = computed_once(
        jnp.where(held, 0, (kappa_aim - _gain(p, at, u) + eta * (at.kappa - _gain(p, at, at))) / g.curvature)
    )
    return Iterate(
        x=u.x + theta * g.x,
        y=u.y + theta * g.y,
        s=p.masked(eta * r.s - u.G_x + theta * g.s),
        z=u.z + theta * g.z,
        tau=theta * at.tau,
        kappa=kappa_aim - theta * at.kappa,
    )
