"""Find the inequalities that no feasible point leaves slack, in the lean stage's search for a central point.

Their slacks shrink with the residuals, and their multipliers grow to match. That can go on only until the slacks are
near the root of the rounding unit, beside x: then the factor cannot follow, and the residuals stall, which may be far
above the tolerance. The slacks whose multipliers were still growing then are held at zero from then on, if one of them
had grown a long way, and if they owe their size to the rows' residuals r.

The last is a test in any units. The multipliers of forced slacks, with those of the equalities, combine the constraints
to 0 = 0. So their products s z sum to y'r, whereas a slack that is only small keeps its product as r vanishes.

`tests/test_relative_interior.py` shows a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, select, total
from jaxipm.linalg.parts import Parts
from jaxipm.methods.default.direction import Iterate, Newton
from jaxipm.problem.form import Problem

# A slack may be forced if a full step would raise its multiplier by this share, and it is below the second share of the
# largest x.
GROWING, THIN = 0.1, 1e-4
# One such multiplier must have grown by this factor without a pause.
GROWTH = 10.0
# y'r must make up this share of their products.
OWED = 0.8


class Watch(NamedTuple):
    growth: Parts  # Of each multiplier since its last pause.
    suspects: Parts  # At the last step before they were held.
    residual: Array  # As a multiple of what `tol` allows. It is infinite until the steps have brought x near its end.
    stalls: Array
    holds: Array

    @classmethod
    def initial(cls, p: Problem) -> "Watch":
        growth, nobody = p.on_parts.map(lambda on: jnp.ones(on.shape, p.dtype)), p.on_parts.map(jnp.zeros_like)
        return cls(growth, nobody, p.full(jnp.inf), jnp.zeros(p.lanes, np.int32), jnp.zeros(p.lanes, bool))

    def after(self, newton: Newton, d: Iterate, length: Array, residual: Array) -> "Watch":
        """After a step along d. It stalls if it removes less than half of the residual that it should."""
        p, at = newton.p, newton.at
        stalls = residual > jnp.maximum((1 - length / 2) * self.residual, 1)
        holds = self.holds | (stalls & _are_owed(newton, self.suspects))
        thin, ones = computed_once(THIN * largest(abs(at.x - p.origin))), jnp.ones_like(at.x)

        def grown(growth: Array, z: Array, dz: Array) -> Array:
            return jnp.where(dz > GROWING * z, growth * (1 + length * dz / z), 1)

        def is_suspect(s: Array, z: Array, dz: Array, norm: Array) -> Array:
            return (dz > GROWING * z) & (s < thin * norm)

        suspects = at.s.map(is_suspect, at.z, d.z, p.parts(p.row_norms, ones, ones)).map(jnp.logical_and, p.on_parts)
        growth = self.growth.map(grown, at.z, d.z)
        has_run_away = computed_once(suspects.map(jnp.where, growth, 0).largest() > GROWTH)
        suspects = suspects.map(jnp.logical_and, has_run_away)
        return Watch(growth, select(holds, self.suspects, suspects), residual, self.stalls + stalls, holds)

    def forced(self, seeks_centre: Array) -> Parts:
        return self.suspects.map(jnp.logical_and, computed_once(self.holds & seeks_centre))


def _are_owed(newton: Newton, suspects: Parts) -> Array:
    """Whether there are suspects, and the rows' residuals account for their products."""
    p, at = newton.p, newton.at
    slack, _, _ = p.spread(at.s)
    owed = total(at.point(p).y * (newton.balance.left - p.join(slack, jnp.zeros_like(at.y))))
    products = suspects.map(jnp.where, at.s * at.z, 0).total()
    return (products > 0) & (owed >= OWED * products)
