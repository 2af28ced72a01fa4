"""Any LP as complementary pairs, with a start on the central path and no help from the caller.

The form is that of `methods.self_dual`. Its pairs are (s, z) and (tau, kappa). Free variables and equalities add none,
so nothing is split. Ye, Todd and Mizuno
("An O(sqrt(n) L)-iteration homogeneous and self-dual linear programming algorithm") make any central start strictly
feasible, by adding its residuals times one more variable. That variable always equals the gap over the first gap. So
it is not stored: a step that keeps their embedding feasible is one that shrinks the residuals as it shrinks the gap.

With tau held at 1 and its pair switched off, this is the LP itself.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxipm.linalg.constants import epsilon
from jaxipm.methods import self_dual, system
from jaxipm.methods.papers.standard import Aim, Form, Iterate, together
from jaxipm.problem.form import Problem
from jaxipm.problem.units import natural_units

# `tests/test_methods.py` and `tests/test_methods_public.py` show a change in these.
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
        p, mu = self.p, self.units.objective
        s = jnp.append(self_dual.first_slacks(p, self.units), jnp.ones_like(mu))
        return Iterate(s, jnp.zeros(p.n + p.m - p.m_ub, p.dtype), mu / s), mu

    def unpack(self, at: Iterate) -> self_dual.Iterate:
        """The iterate by the names of the self-dual form."""
        p = self.p
        tau = jnp.where(self.homogeneous, at.x[-1], 1)
        return self_dual.Iterate(at.y[: p.n], at.y[p.n :], p.masked(at.x[:-1], 1), p.masked(at.s[:-1]), tau, at.s[-1])

    def _packed(self, d: self_dual.Iterate) -> Iterate:
        x, s = jnp.where(self.on, jnp.append(d.s, d.tau), 0), jnp.where(self.on, jnp.append(d.z, d.kappa), 0)
        return Iterate(x, jnp.concatenate([d.x, d.y]), s)

    def infeasibility(self, at: Iterate) -> Array:
        """Zero: `problem.verify` judges the residuals, in the caller's terms."""
        return jnp.zeros_like(self.n)

    def points_to_certificate(self, at: Iterate) -> Array:
        """Whether kappa has outgrown tau, each in its unit."""
        return self.homogeneous & (at.s[-1] > self.units.objective * at.x[-1])

    def newton(self, at: Iterate, aims: Sequence[Aim]) -> list[Iterate]:
        """Near a certificate the growth's base is zero, not the iterate: the system is almost singular along the
        iterate then, and its regularisation would spoil an offset that long.
        """
        p, here, gap = self.p, self.unpack(at), self.gap(at)
        base = self_dual.Iterate(*(jnp.where(self.points_to_certificate(at), 0, v) for v in here))._replace(
            tau=here.tau
        )
        r, base_r = together(lambda point: self_dual.residuals(p, point), (here, base))

        share, floor = self.regularisation
        weight = jnp.maximum(share * gap / self.n, floor * self.units.objective)
        shifts = self_dual.shifts(p, self.units, here._replace(tau=p.full(1)), weight, self.units.objective)
        # These methods take many steps, and in float64 Cholesky's factor has digits enough for them.
        solve = system.factor(p, here.s, here.z, shifts, self_dual.REFINEMENTS, quick=p.dtype == jnp.float64)

        etas = [-jnp.sum(jnp.where(self.on, aim.r, 0)) / gap if aim.share is None else aim.share for aim in aims]
        sides = [self_dual.right_side(p, r, eta, -aim.r[:-1] / at.s[:-1]) for eta, aim in zip(etas, aims, strict=True)]
        offset, *with_tau_held = together(
            lambda side: solve(*side), [self_dual.right_side(p, base_r, 1, 2 * base.s), *sides]
        )
        terms = jnp.sum(abs(p.b[p.m_ub :] * here.y)) + jnp.sum(abs(p.h * here.z)) + jnp.sum(abs(p.c * here.x))
        growth = self_dual.growth(p, here, base, base_r, offset, DAMPING * epsilon(p.dtype) * terms)
        return [
            self._packed(self_dual.direction(p, here, r, u, growth, eta, aim.r[-1] / here.tau, ~self.homogeneous))
            for u, eta, aim in zip(with_tau_held, etas, aims, strict=True)
        ]
