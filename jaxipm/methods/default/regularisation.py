"""The careful stage's regularisation, which adapts within a run.

It weighs like a barrier term far below the real ones. If it is too light, rounding spoils the solve, and that shows as
a residual that grows. Such a step is taken back and made again with more weight, which then fades as mu falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, largest
from jaxipm.linalg.constants import epsilon
from jaxipm.methods import self_dual
from jaxipm.methods.self_dual import Iterate
from jaxipm.problem.form import Problem
from jaxipm.problem.units import Units

# The weight is this share of mu, unless a step has needed more. Each spoilt step multiplies it by the second number.
SHARE, RAISE = 1e-4, 100.0
# It is not raised past mu, unless it is still below this share of the first mu.
HEAVIEST = 1e-10


class Regularisation(NamedTuple):
    """The least weight that spoilt steps have asked for, and the iterate's residuals in their units."""

    floor: Array
    primal: Array
    dual: Array

    def weight(self, mu: Array) -> Array:
        return computed_once(jnp.maximum(SHARE * mu, self.floor))

    def raised(self, mu: Array) -> "Regularisation":
        return self._replace(floor=RAISE * self.weight(mu))

    def can_rise(self, mu: Array, first_mu: Array, tau: Array) -> Array:
        return self.weight(mu) < jnp.maximum(mu / 2, HEAVIEST * first_mu * tau**2)


def initial(p: Problem) -> Regularisation:
    """Before the first step, which is never taken back."""
    return Regularisation(p.full(0), p.full(jnp.inf), p.full(jnp.inf))


def after_step(
    last: Regularisation, p: Problem, units: Units, at: Iterate, shrinkage: Array, way_left: Array
) -> tuple[Regularisation, Array]:
    """At the new iterate, whose mu has shrunk by this factor, and whether the step was spoilt.

    A residual does no harm while it is below the share of the way that is left.
    """
    r, y = self_dual.residuals(p, at), p.point(at.x, at.y, at.z).y
    primal = largest(abs(p.join(r.s[: p.m_ub], r.y)) / units.row)
    dual = largest(abs(r.x) * units.column) / units.objective

    def has_grown(new: Array, old: Array, terms: Array) -> Array:
        return ~(new <= 2 * old + 4 * epsilon(p.dtype) * (terms + at.tau) + way_left)

    is_spoilt = has_grown(primal, last.primal, largest(abs(at.x) / units.column))
    is_spoilt |= has_grown(dual, last.dual, largest(abs(y) * units.row) / units.objective)
    return Regularisation(last.floor * jnp.sqrt(jnp.minimum(shrinkage, 1)), primal, dual), is_spoilt
