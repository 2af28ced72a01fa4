"""Measures of an iterate that both stages of the default method use."""

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, total
from jaxipm.linalg.parts import Parts
from jaxipm.methods import system
from jaxipm.methods.base import History
from jaxipm.problem import verify
from jaxipm.problem.form import Problem

# A slack is negligible below this share of what `tol` allows. `tests/test_relative_interior.py` shows a change.
NEGLIGIBLE_SHARE = 0.3


def central_target(target: Array, smoothing: Array | None) -> Array:
    """What s z aims at: never below the smoothing, where a central point is wanted."""
    return target if smoothing is None else jnp.where(smoothing > 0, jnp.maximum(target, smoothing), target)


def off_centre(p: Problem, s: Array, z: Array, mu: Array) -> Array:
    """The largest relative distance of a product s z from mu."""
    return largest(p.masked(abs(s * z / mu - 1)))


def is_central(
    p: Problem,
    x: Array,
    s: Parts,
    z: Parts,
    mu: Array,
    tol: Array,
    spent: Array | float = 0.0,
    has_stalled: Array | bool = False,
) -> Array:
    """Whether the products are within `tol` of mu, of which some is already `spent`.

    A slack that no feasible point has only ever shrinks, and keeps the steps from being full. Once there is a
    negligible one, or the steps have stalled on it, it is enough that each lies within the tolerance of its place.
    """
    allowed = verify.slacks_allowed(p, verify.residuals_allowed(p, tol).rows, x, tol) * NEGLIGIBLE_SHARE
    has_negligible = computed_once((p.on_parts.map(jnp.where, allowed - s, 0).largest() > 0) | has_stalled)
    room = s * tol + allowed * has_negligible.astype(p.dtype)
    return p.on_parts.map(jnp.where, abs(s - z.map(jnp.reciprocal) * mu) / room, 0).largest() + spent / tol <= 1


def history_row(p: Problem, x: Array, y: Array, s: Array, z: Array, step: Array) -> History:
    """The record of an iterate. Residuals are in the maximum norm, and the proximity is `off_centre` at its own mu."""
    r, gap = system.residuals(p, x, y, s, z), total(s * z)
    mu = gap / jnp.maximum(p.count, 1)
    primal = jnp.maximum(largest(abs(r.y)), largest(abs(r.s)))
    return History(x, mu, gap, primal, largest(abs(r.x)), step, off_centre(p, s, z, mu))
