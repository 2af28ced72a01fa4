"""Find the inequalities that no feasible point leaves slack, in the lean stage's search for a central point.

Their slacks shrink with the residuals, and their multipliers grow to match. That can go on only until the slacks are
near the root of the rounding unit, beside x: then the factor cannot follow, and the residuals stall, which may be far
above the tolerance. The slacks whose multipliers were still growing then are held at zero from then on, if one of them
had grown a long way, and if they owe their size to the rows' residuals r.

The last is a test in any units. The multipliers of forced slacks, with those of the equalities, combine the constraints
to 0 = 0. So their products s z sum to y'r, whereas a slack that is only small keeps its product as r vanishes.

A slack that is held in error shows it in the end: its multiplier falls back, so that mu over it is no longer small.

`tests/test_relative_interior.py` shows a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, total
from jaxipm.linalg.parts import Parts
from jaxipm.methods.default.correctors import Trial
from jaxipm.methods.default.direction import Forced, Iterate
from jaxipm.problem.form import Problem

# A slack may be forced if a full step would raise its multiplier by this share, and it is below the second share of the
# largest x.
GROWING, THIN = 0.1, 1e-4
# One such multiplier must have grown by this factor without a pause.
GROWTH = 10.0
# y'r must make up this share of their products.
OWED = 0.8


def are_thin(p: Problem, at: Iterate) -> Parts:
    """Whether each slack is small beside x."""
    thin, ones = computed_once(THIN * largest(abs(at.x - p.origin))), jnp.ones_like(at.x)
    return at.s.map(jnp.less, p.parts(p.row_norms, ones, ones) * thin)


class Suspects(NamedTuple):
    """The slacks that may be forced."""

    where: Parts
    growth: Parts  # Of each multiplier since its last pause.
    are_owed: Array  # Whether there are any, and the rows' residuals account for their products.

    def after(self, p: Problem, at: Iterate, left: Array, trial: Trial) -> "Suspects":
        """At the point that a step has reached, where the rows have this much `left`."""
        old_z = at.z - trial.d.z * trial.step.dual
        is_growing = trial.d.z.map(jnp.greater, GROWING * old_z)
        growth = is_growing.map(jnp.where, self.growth * at.z / old_z, 1)
        where = are_thin(p, at).map(jnp.logical_and, is_growing).map(computed_once)
        has_run_away = where.map(jnp.where, growth, 0).largest() > GROWTH

        slack, _, _ = p.spread(at.s)
        owed = total(at.point(p).y * (left - p.join(slack, jnp.zeros_like(at.y))))
        return Suspects(where, growth, has_run_away & (owed >= OWED * where.map(jnp.where, at.s * at.z, 0).total()))


class Watch(NamedTuple):
    suspects: Suspects  # At the last step before they were held.
    residual: Array  # As a multiple of what `tol` allows. It is infinite until the steps have brought x near its end.
    stalls: Array
    holds: Array

    @classmethod
    def initial(cls, p: Problem) -> "Watch":
        nobody, no = p.on_parts.map(jnp.zeros_like), jnp.zeros(p.lanes, bool)
        suspects = Suspects(nobody, nobody.map(lambda each: jnp.ones(each.shape, p.dtype)), are_owed=no)
        return cls(suspects, residual=p.full(jnp.inf), stalls=jnp.zeros(p.lanes, np.int32), holds=no)

    def after(self, length: Array, residual: Array) -> "Watch":
        """After a step of this length. It stalls if it removes less than half of the residual that it should."""
        stalls = residual > jnp.maximum((1 - length / 2) * self.residual, 1)
        return Watch(self.suspects, residual, self.stalls + stalls, self.holds | (stalls & self.suspects.are_owed))


def held(p: Problem, at: Iterate, where: Parts, mu: Array) -> tuple[Parts, Forced]:
    """The slacks, with weights for these that make their products mu, and the gain that aims their true slacks at 0."""
    s = where.map(jnp.where, at.z.map(jnp.reciprocal) * mu, at.s)
    row_slack, _, _ = p.spread(s)
    return s, Forced(where, at.z * (s - p.parts(row_slack, at.x - p.lb, p.ub - at.x)) / s)
