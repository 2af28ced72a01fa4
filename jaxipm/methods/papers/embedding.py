"""Any LP as complementary pairs, with a start on the central path and no help from the caller.

In the notation of `problem.form`, the homogeneous self-dual form is

    A x = b tau,   G x + s = h tau,   A'y - G'z = c tau,   kappa = b'y - h'z - c'x,   s, z, tau, kappa >= 0.

Its pairs are (s, z) and (tau, kappa). Free variables and equalities add none, so nothing is split. Ye, Todd and Mizuno
("An O(sqrt(n) L)-iteration homogeneous and self-dual linear programming algorithm") make any central start strictly
feasible, by adding its residuals times one more variable. That variable always equals the gap over the first gap. So
it is not stored: a step that keeps their embedding feasible is one that shrinks the residuals as it shrinks the gap.

With tau held at 1 and its pair switched off, this is the LP itself.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxipm.linalg.constants import epsilon
from jaxipm.methods import system
from jaxipm.methods.papers.standard import Aim, Form, Iterate, together
from jaxipm.problem.form import Problem
from jaxipm.problem.units import natural_units

# Rounds of refinement, which take the regularisation out of a direction again.
REFINEMENTS = 2
# The equation for tau is damped by this many roundings of the gap's terms. Once the gap is that small, the equation is
# mostly noise, and a step that followed it would undo the progress of those before.
DAMPING = 8
# For each attempt, in float64 and float32: the regularisation as a share of mu, which keeps it below the barrier's own
# terms, and its least value as a share of the first mu. They differ so that what defeats one does not defeat the next.
REGULARISATION = {
    64: ((1e-4, 1e-20), (1e-8, 1e-26), (1e-10, 1e-10), (1e-1, 1e-16)),
    32: ((1e-2, 1e-10), (1e-3, 1e-14), (1e-5, 1e-5), (1e-3, 1e-3)),
}
ATTEMPTS = len(REGULARISATION[64])


class GeneralForm(Form):
    """An iterate holds (s, tau) as its x, (z, kappa) as its s, and (x - tau * origin, y) as its y."""

    def __init__(self, caller: Problem, homogeneous: Array | bool, attempt: Array) -> None:
        self.p, self.units = caller.from_origin(), natural_units(caller)
        self.homogeneous = jnp.asarray(homogeneous)
        self.on = jnp.append(caller.on, self.homogeneous)
        self.n = jnp.maximum(caller.count + self.homogeneous.astype(caller.dtype), 1)
        self.regularisation = jnp.asarray(REGULARISATION[jnp.finfo(caller.dtype).bits], caller.dtype)[attempt]

    def centre(self) -> tuple[Iterate, Array]:
        """The point of all ones in the problem's natural units, and its mu."""
        p, column, row, mu = self.p, self.units.column, self.units.row, self.units.objective
        # A far bound starts as slack as it is, so that it puts no large residual into the iteration.
        s = jnp.append(p.masked(jnp.maximum(p.stack(row, column, column), p.h), 1), jnp.ones_like(mu))
        return Iterate(s, jnp.zeros(p.n + p.m - p.m_ub, p.dtype), mu / s), mu

    def unpack(self, at: Iterate) -> tuple[Array, Array, Array, Array, Array, Array]:
        """x, y, s, z, tau and kappa."""
        p = self.p
        tau = jnp.where(self.homogeneous, at.x[-1], 1)
        return at.y[: p.n], at.y[p.n :], p.masked(at.x[:-1], 1), p.masked(at.s[:-1]), tau, at.s[-1]

    def infeasibility(self, at: Iterate) -> Array:
        """Zero: `problem.verify` judges the residuals, in the caller's terms."""
        return jnp.zeros_like(self.n)

    def _factor(self, at: Iterate) -> Callable[[Array, Array, Array], system.Direction]:
        p, units, (x, y, s, z, _, _), (share, floor) = self.p, self.units, self.unpack(at), self.regularisation
        shift = jnp.maximum(share * self.gap(at) / self.n, floor * units.objective)
        sizes = units.column + abs(x), units.objective / units.row + abs(p.point(x, y, z).y)
        shifts = shift / sizes[0] ** 2, shift / sizes[1] ** 2
        # These methods take many steps, and in float64 Cholesky's factor has digits enough for them.
        return system.factor(p, s, z, shifts, REFINEMENTS, quick=p.dtype == jnp.float64)

    def points_to_certificate(self, at: Iterate) -> Array:
        """Whether kappa has outgrown tau, each in its unit."""
        return self.homogeneous & (at.s[-1] > self.units.objective * at.x[-1])

    def newton(self, at: Iterate, aims: Sequence[Aim]) -> list[Iterate]:
        """Each direction is one with tau fixed, plus a multiple of the one that doubles tau and changes nothing else.

        The latter is found as an offset w from `base`. Near an optimum that is the iterate, which avoids cancellation
        at active bounds. Near a certificate it is zero: the system is almost singular along the iterate then, and its
        regularisation would spoil an offset that long.
        """
        p, (x, y, s, z, tau, kappa) = self.p, self.unpack(at)
        base_x, base_y, base_s, base_z = (jnp.where(self.points_to_certificate(at), 0, v) for v in (x, y, s, z))
        points = (x, y, s, z, tau), (base_x, base_y, base_s, base_z, tau)
        residual, base_residual = together(lambda point: system.residuals(p, *point), points)
        solve = self._factor(at)

        def gain(x: Array, y: Array, z: Array) -> Array:
            return jnp.sum(p.b[p.m_ub :] * y) - jnp.sum(p.h * z) - jnp.sum(p.c * x)

        def side(r: system.Residuals, eta: Array | float, rs: Array) -> tuple[Array, Array, Array]:
            return eta * r.x, eta * r.y, p.masked(eta * r.s + rs)

        etas = [-jnp.sum(jnp.where(self.on, r, 0)) / self.gap(at) if eta is None else eta for r, eta in aims]
        sides = [side(residual, eta, -aim.r[:-1] / z) for eta, aim in zip(etas, aims, strict=True)]
        w, *at_fixed_tau = together(lambda side: solve(*side), [side(base_residual, 1, 2 * base_s), *sides])
        terms = jnp.sum(abs(p.b[p.m_ub :] * y)) + jnp.sum(abs(p.h * z)) + jnp.sum(abs(p.c * x))
        curvature = abs(kappa + gain(base_x, base_y, base_z) + gain(w.x, w.y, w.z)) + DAMPING * epsilon(p.dtype) * terms

        def complete(u: system.Direction, eta: Array, aim: Aim) -> Iterate:
            kappa_aim = aim.r[-1] / tau
            growth = (kappa_aim - gain(u.x, u.y, u.z) + eta * (kappa - gain(x, y, z))) / curvature
            growth = jnp.where(self.homogeneous, growth, 0)
            ds = jnp.append(eta * residual.s - u.G_x + growth * (base_residual.s + base_s - w.G_x), growth * tau)
            dz = jnp.append(u.z + growth * (w.z + base_z), kappa_aim - growth * kappa)
            free = jnp.concatenate([u.x + growth * (w.x + base_x), u.y + growth * (w.y + base_y)])
            return Iterate(jnp.where(self.on, ds, 0), free, jnp.where(self.on, dz, 0))

        return list(map(complete, at_fixed_tau, etas, aims))
