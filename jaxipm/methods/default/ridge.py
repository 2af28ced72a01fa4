"""A ridge for a P that may be singular but for its rounding to float32.

That rounding gives each null direction a slight curvature of either sign. It throws x far along a tie, and can stop the
fall along a ray at a point that passes every check. A ridge just above the rounding leaves a convex problem, whose
steps lead to a short optimum or along the ray. Both are checked against the caller's own P.
"""

import copy

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.backend.lanes import anywhere, total
from jaxipm.linalg.constants import epsilon
from jaxipm.methods import conditions
from jaxipm.problem import verify
from jaxipm.problem.form import Problem
from jaxipm.problem.status import RUNNING, Status

# A float32 whose fraction fits in this many of its 23 bits has hardly come from rounding.
EXACT_BITS = 16


def may_help(p: Problem) -> bool:
    """Rounding keeps a diagonal's zeros, and in float64 it stops no ray at a point that passes."""
    return p.K.coupling is not None and p.precision == jnp.float32


def added(p: Problem, wanted: Array | bool) -> Problem:
    """The problem, with the ridge where that is `wanted`."""
    assert p.P is not None
    share = jnp.where(wanted, conditions.rounding_in(p, p.P, moves=~p.fixed), 0)
    ridged = copy.copy(p)
    ridged.P = p.P._replace(diagonal=p.P.diagonal + share * abs(p.P.diagonal))
    return ridged


def doubted(p: Problem, answer: verify.Answer, wanted: Array | bool = True) -> verify.Answer:
    """`answer`, but undecided if the cost falls along x, and the rounding of P could be all that stops it."""
    assert p.P is not None
    x, eps = answer.point.x - p.origin, epsilon(p.precision)
    falls = abs(total(p.c * x)) > eps**0.5 * total(abs(p.c * x))
    rounding = eps * jnp.sqrt(total((x * p.P.magnitudes().times(abs(x))) ** 2))
    matters = rounding > verify.gap_allowed(p, answer.objective, tol=1.0)
    is_doubtful = (answer.status == Status.OPTIMAL.value) & falls & matters & _looks_rounded(p.P.diagonal)
    return answer._replace(status=jnp.where(wanted & is_doubtful, RUNNING, answer.status))


def _looks_rounded(entries: Array) -> Array:
    """Small integers and the like are exact, so the curvature that they give is meant, however slight."""
    return anywhere(entries != lax.reduce_precision(entries, exponent_bits=8, mantissa_bits=EXACT_BITS))
