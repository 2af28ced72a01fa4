"""One predictor-corrector step of the careful stage, along the directions of `methods.self_dual`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, loop, select
from jaxipm.methods import self_dual, system
from jaxipm.methods.progress import central_target
from jaxipm.methods.self_dual import Growth, Iterate
from jaxipm.problem.form import Problem

# The share of the way to the boundary that a step goes. With tau held, going that near can jam the next steps.
# `test_netlib` and `test_twenty_thousand_small_degenerate_problems` show a change in these.
REACH, HELD_REACH = 0.995, 0.9
# An entry belongs to a certificate if the full step keeps this share of it, relative to kappa.
LASTING = 0.4
# The four solves that share a factor. They run in a loop, so that the solve is compiled once.
OFFSET, PREDICTOR, CORRECTOR, CERTIFICATE = range(4)


class Move(NamedTuple):
    """A step, and the two certificates that the iteration is heading for if tau is vanishing."""

    direction: Iterate
    step: Array
    ray: Array
    y: Array


class _Round(NamedTuple):
    u: system.Direction
    growth: Growth
    d: Iterate
    step: Array
    sigma: Array


def _lasting(at: Iterate, d: Iterate) -> Iterate:
    """The full step's entries that keep pace with kappa. The others vanish with tau, and are no part of a proof."""
    pace = LASTING * (1 + d.kappa / at.kappa)

    def lasting(v: Array, dv: Array) -> Array:
        return jnp.where(1 + dv / v > pace, v + dv, 0)

    x, y, s, z = lasting(at.x, d.x), lasting(at.y, d.y), lasting(at.s, d.s), lasting(at.z, d.z)
    return Iterate(x, y, s, z, jnp.zeros_like(at.tau), at.kappa)


def move(p: Problem, at: Iterate, mu: Array, shifts: system.Shifts, held: Array, smoothing: Array | None) -> Move:
    """The step from `at`. Where `held`, tau does not change. The products s z aim no lower than the smoothing."""
    has_stiff_rows = p.m > p.m_ub and not p.K.inexact.rows  # Equalities in a factor of columns cost half its digits.
    solve = system.factor(
        p, at.s, at.z, shifts, self_dual.REFINEMENTS if p.precision == p.dtype or has_stiff_rows else 0
    )
    per_z = p.masked(1 / at.z)
    reach = jnp.where(held, HELD_REACH, p.full(REACH))

    def solve_next(k: int | Array, last: _Round) -> _Round:
        # The last solve only removes the residuals that the lasting entries have on their own.
        r = self_dual.residuals(p, select(k == CERTIFICATE, _lasting(at, last.d), at))
        target = computed_once(central_target(last.sigma * mu, smoothing))
        eta = computed_once(jnp.where(held | (k == CERTIFICATE), 1, 1 - last.sigma))
        trust = jnp.where(held, last.step**2, 1)  # Without tau to give way, a short predictor misleads.
        aim = jnp.where(k == OFFSET, 2 * at.s, at.s - (target - trust * last.d.s * last.d.z) * per_z)
        u = solve(*self_dual.right_side(p, r, eta, jnp.where(k == CERTIFICATE, 0, aim)))
        # Damping the growth, as the papers' methods do, would stall where multipliers become large.
        growth = select(k == OFFSET, self_dual.growth(p, at, at, r, u, damping=0), last.growth)
        kappa_aim = (target - last.d.tau * last.d.kappa) / at.tau - at.kappa
        d = self_dual.direction(p, at, r, u, growth, eta, kappa_aim, held)

        block = largest(jnp.maximum(-d.s / at.s, -d.z * per_z))
        block = jnp.maximum(block, jnp.maximum(-d.tau / at.tau, -d.kappa / at.kappa))
        step = computed_once(jnp.where(k == PREDICTOR, 1 / jnp.maximum(block, 1), reach / jnp.maximum(block, reach)))
        moves = (k == PREDICTOR) | (k == CORRECTOR)
        return _Round(u, growth, *select(moves, (d, step, (1 - step) ** 3), (last.d, last.step, last.sigma)))

    zero = Iterate(*map(jnp.zeros_like, at))
    nowhere, no_growth = (
        system.Direction(zero.x, zero.y, zero.z, zero.s),
        Growth(zero.x, zero.y, zero.s, zero.z, zero.tau),
    )
    last = loop(0, CERTIFICATE + 1, solve_next, _Round(nowhere, no_growth, zero, zero.tau, zero.tau))

    def cleaned(v: Array, change: Array) -> Array:
        return jnp.where(v != 0, v + change, 0)

    proof = _lasting(at, last.d)
    ray = cleaned(proof.x, last.u.x)
    return Move(last.d, last.step, ray, p.point(ray, cleaned(proof.y, last.u.y), cleaned(proof.z, last.u.z)).y)
