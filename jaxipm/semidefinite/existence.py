"""Evidence that a solution exists.

Small residuals are not enough. A problem without a solution can have almost-solutions of any accuracy, which run off
to infinity: an SDP whose optimum is not attained does.

A monotone problem with some X > 0 and L(X) + Q > 0 has a solution, so one such iterate is a proof. Without one, the
iterates must at least have come to rest at a modest size, from a start that did not place them far out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.linalg.constants import epsilon
from jaxipm.semidefinite.problem import Problem
from jaxipm.semidefinite.scaling import Pair
from jaxipm.semidefinite.symmetric import entry_sum, norm

# Iterates are at rest if Newton's step towards the solution would lengthen (X, Y) by less than this share,
DRIFT = 0.01
# and their size has lately changed by less than this one. Iterates that run off do so in zigzags, and pause.
UNREST = 0.3
# The largest mean eigenvalue of a modest start. One further out hides the drift until the tolerance is met.
MODEST = 10.0
# The error of a computed residual, in roundings of (X, Y) for each row.
ROUNDINGS = 4


class Evidence(NamedTuple):
    interior: Array  # Whether some iterate was strictly feasible.
    modest: Array  # Whether the start was.
    size: Array  # 1 + ||X||^2 + ||Y||^2.
    drift: Array
    gap: Array
    unrest: Array  # The sum of the changes in log(size), each fading with the square root of the gap.

    @property
    def at_rest(self) -> Array:
        return self.interior | ((self.drift <= DRIFT) & (self.unrest <= UNREST))

    def suffices(self, p: Problem) -> Array:
        """Whether to believe in a solution. A central point exists only where there is an interior."""
        return self.interior | (self.at_rest & self.modest & (self.size * p.tol <= 1) & (p.mu == 0))


def _size(pair: Pair) -> Array:
    return 1 + entry_sum(pair.X**2 + pair.Y**2)


def at_start(pair: Pair) -> Evidence:
    size = _size(pair)
    modest = size <= 2 * len(pair.v) * MODEST**2
    return Evidence(jnp.zeros_like(modest), modest, size, size + jnp.inf, pair.gap, jnp.zeros_like(size))


def after_step(before: Evidence, pair: Pair, r: Array, growth: Array, share: Array) -> Evidence:
    """The evidence at a new iterate with the residual r.

    `growth` is trace(X dX + Y dY) for the last predictor, which aimed at this `share` of the way to the solution.
    L(X) + Q = Y + r is positive definite if ||r|| trace(Y^-1) < 1, and Y^-1 = R V^-1 R'.
    """
    size = _size(pair)
    doubt = norm(r) + ROUNDINGS * len(r) * epsilon(r.dtype) * jnp.sqrt(size)
    interior = before.interior | (doubt * entry_sum(pair.R**2 / pair.v[None]) < 1)
    # A predictor that mostly centres says little about where the path is heading.
    drift = jnp.where(share > 0.5, growth / (share * before.size), before.drift)
    unrest = before.unrest * jnp.sqrt(jnp.minimum(pair.gap / before.gap, 1)) + abs(jnp.log(size / before.size))
    return Evidence(interior, before.modest, size, drift, pair.gap, unrest)
