"""For a singular P that its rounding to float32 has left slightly indefinite.

That throws x far along a tie, and puts a saddle far along a ray, which passes every check of an optimum. A ridge just
above the rounding leaves a convex problem, whose steps lead to a short optimum or along the ray. Both are checked
against the caller's own P. One that is semidefinite as it stands is taken at its word, however ill-conditioned.
"""

import copy

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import seldom, total
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.least_squares import NULL
from jaxipm.methods import conditions
from jaxipm.problem import verify
from jaxipm.problem.form import Problem
from jaxipm.problem.status import RUNNING, Status


def applies(p: Problem) -> bool:
    """Whether P is whole, and has fewer digits than the arithmetic. Otherwise the checks refuse such a saddle."""
    return p.P is not None and p.P.coupling is not None and p.precision != p.dtype


def is_indefinite(p: Problem, share: Array | float = NULL[64]) -> Array:
    """By more than this share of P's diagonal. It takes a factorisation."""
    return jnp.logical_not(p.is_convex(share))


def added(p: Problem, wanted: Array | bool) -> Problem:
    """The problem, with the ridge where that is `wanted`."""
    assert p.P is not None
    share = jnp.where(wanted, conditions.rounding_in(p, p.P, moves=~p.fixed), 0)
    ridged = copy.copy(p)
    ridged.P = p.P._replace(diagonal=p.P.diagonal + share * abs(p.P.diagonal))
    return ridged


def without_saddle(p: Problem, answer: verify.Answer, indefinite: Array | None = None) -> verify.Answer:
    """`answer`, but undecided at such a saddle. P is factored if need be, unless `indefinite` is known."""
    may_be = _is_held_by_rounding(p, answer)
    if indefinite is None:
        indefinite = seldom(may_be, lambda _, share: is_indefinite(p, share), may_be, p.full(NULL[64]))
    return answer._replace(status=jnp.where(may_be & indefinite, RUNNING, answer.status))


def without_throw(p: Problem, answer: verify.Answer, wanted: Array | bool = True) -> verify.Answer:
    """`answer`, but undecided where x gains from negative curvature. That is for before the ridge has had its turn."""
    curvature = answer.objective - total(p.c * answer.point.x)
    is_thrown = (answer.status == Status.OPTIMAL.value) & (curvature < -epsilon(p.precision) * p.unit_cost)
    return answer._replace(status=jnp.where(wanted & is_thrown, RUNNING, answer.status))


def _is_held_by_rounding(p: Problem, answer: verify.Answer) -> Array:
    """Whether the cost changes along an optimal x, and nothing but the rounding of P need be what balances it."""
    assert p.P is not None
    x = jnp.where(p.lower_on & p.upper_on, 0, answer.point.x)  # No ray moves a variable with both bounds.
    eps = epsilon(p.precision)
    change = abs(total(p.c * x))
    is_significant = change > eps**0.5 * total(abs(p.c * x))
    rounding = eps * total(abs(x) * p.P.magnitudes().times(abs(x)))
    is_unheld = verify.dual_terms(p, answer.point) < change / 2
    return (answer.status == Status.OPTIMAL.value) & is_significant & is_unheld & (rounding > change)
