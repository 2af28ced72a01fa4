"""Evidence that a solution exists.

Small residuals are not enough. A problem without a solution can have almost-solutions of any accuracy, which run off
to infinity: an SDP whose optimum is not attained does.

A monotone problem with some X > 0 and L(X) + Q > 0 has a solution, so one such iterate is a proof. Without one, the
iterates must have come to rest. Each eigenvalue of S = I + X + Y is watched against its own size, so a solution may be
large, and a large part that rests cannot hide a small one that runs off.

Where the solutions form an unbounded set, the iterates lie about mu / ||r|| along it, for a residual r. An eigenvalue
that must run off like k / mu shows only once that nears its present size. So rest counts only at a depth, mu times
that size, which is well below any k that matters. To get there, the residual waits for the gap.

`tests/test_sdlcp_existence.py` would show a change in any constant here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.linalg.constants import epsilon
from jaxipm.semidefinite import dense
from jaxipm.semidefinite.problem import Problem
from jaxipm.semidefinite.scaling import Pair
from jaxipm.semidefinite.symmetric import congruent, entry_sum, identity, norm

# Iterates are at rest if Newton's step to the solution would change no eigenvalue of S by more than this share,
DRIFT = 0.01
# and no recent step would have by more than this one. Iterates that run off do so in zigzags, and pause.
UNREST = 0.15
# The depth that counts is this power of the floats' spacing.
DEPTH_POWER = 1 / 3
# The error of a computed residual, in roundings of (X, Y) for each row.
ROUNDINGS = 4


class Evidence(NamedTuple):
    interior: Array  # Whether some iterate was strictly feasible.
    drift: Array  # The last `movement` of Newton's step to the solution.
    unrest: Array  # The largest drift so far, each fading with the square root of the gap.
    gap: Array  # At which the drift was measured.
    deep: Array  # Whether mu was low enough for the drift to show.

    def suffices(self, p: Problem) -> Array:
        """Whether to believe in a solution. A central point exists only where there is an interior."""
        at_rest = (self.drift <= DRIFT) & (self.unrest <= UNREST) & self.deep
        return self.interior | (at_rest & (p.mu == 0))


def at_start(pair: Pair, granted: Array) -> Evidence:
    """No evidence, except where a solution is `granted`."""
    gap = pair.gap
    return Evidence(granted, drift=gap + jnp.inf, unrest=jnp.ones_like(gap), gap=gap, deep=jnp.zeros_like(granted))


def movement(pair: Pair, change: Array) -> Array:
    """The largest share by which a change of S moves one of its eigenvalues. A tile takes a cheap upper bound."""
    if change.ndim > 2:
        return norm(change)
    U, values = dense.singular(identity(change) + pair.X + pair.Y)
    return jnp.max(abs(jnp.diagonal(congruent(change, U))) / values)


def is_deep(pair: Pair, residual: Array) -> Array:
    """Whether a drift would show at an iterate whose residual has this norm."""
    mu = pair.gap / len(pair.v)
    size = 1 + norm(pair.X + pair.Y)
    along_solutions = jnp.fmin(size, pair.gap / residual)
    # A large eigenvector can also tilt, and so stand in for an eigenvalue that runs off, up to its own size.
    return (mu * along_solutions <= epsilon(mu.dtype) ** DEPTH_POWER) & (mu * size <= 1)


def with_drift(before: Evidence, p: Problem, pair: Pair, drift: Array, deep: Array) -> Evidence:
    """The evidence with the drift that was measured at this iterate."""
    gap, rounding = pair.gap, p.gap_rounding(pair.X)
    # Rounding alone can bring iterates to rest, so what the gap does below it counts for nothing.
    fading = jnp.sqrt(jnp.minimum(jnp.maximum(gap, rounding) / before.gap, 1))
    unrest = jnp.maximum(before.unrest * fading, jnp.minimum(drift, 1))
    return Evidence(before.interior, drift, unrest, gap, deep)


def with_iterate(before: Evidence, pair: Pair, r: Array) -> Evidence:
    """The evidence at a new iterate with the residual r.

    L(X) + Q = Y + r is positive definite if ||r|| trace(Y^-1) < 1, and Y^-1 = R V^-1 R'.
    """
    size = 1 + norm(pair.X + pair.Y)
    doubt = norm(r) + ROUNDINGS * len(r) * epsilon(r.dtype) * size
    inverse_trace = entry_sum(pair.R**2 / pair.v[None])
    return before._replace(interior=before.interior | (doubt * inverse_trace < 1))
