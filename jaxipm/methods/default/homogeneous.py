"""One predictor-corrector step on the homogeneous self-dual form of `methods.careful`.

The form is invariant under scaling, so a direction is written as

    d = u + theta (v + iterate),   theta = d tau / tau

where u solves `methods.system` with tau held, v solves it for the right-hand side (rx, ry, rs + 2 s), and the equation
for kappa gives theta. Solving for v as an offset from the iterate avoids cancellation near active bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import kept, largest, loop, select, total
from jaxipm.methods import system
from jaxipm.methods.progress import central_target
from jaxipm.problem.form import Problem

# The share of the way to the boundary that a step goes. With tau held, going that near can jam the next steps.
REACH, HELD_REACH = 0.995, 0.9
REFINEMENTS = 2
# An entry belongs to a certificate if the full step keeps this share of it, relative to kappa.
LASTING = 0.4
# The four solves that share a factor. They run in a loop, so that the solve is compiled once.
OFFSET, PREDICTOR, CORRECTOR, CERTIFICATE = range(4)


class Iterate(NamedTuple):
    """A point, or a direction."""

    x: Array
    y: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array


class Move(NamedTuple):
    """A step, and the two certificates that the iteration is heading for if tau is vanishing."""

    direction: Iterate
    step: Array
    ray: Array
    y: Array


class Round(NamedTuple):
    u: system.Direction
    v: system.Direction
    v_gain: Array
    d: Iterate
    step: Array
    sigma: Array


def _lasting(at: Iterate, d: Iterate) -> Iterate:
    """The full step's entries that keep pace with kappa. The others vanish with tau, and are no part of a proof."""
    pace = LASTING * (1 + d.kappa / at.kappa)
    x, y, s, z = (jnp.where(1 + dv / v > pace, v + dv, 0) for v, dv in zip(at[:4], d[:4], strict=True))
    return Iterate(x, y, s, z, jnp.zeros_like(at.tau), at.kappa)


def move(p: Problem, at: Iterate, mu: Array, shifts: tuple[Array, Array], held: Array, centre: Array | None) -> Move:
    """The step from `at`. Where `held`, tau does not change; where `centre` is positive, s z aims no lower."""
    x, y, s, z, tau, kappa = at

    def gain(x: Array, y: Array, z: Array) -> Array:
        return total(p.b[p.m_ub :] * y) - total(p.h * z) - total(p.c * x)

    solve = system.factor(p, s, z, shifts, REFINEMENTS)
    per_z, r_gap = p.masked(1 / z), kappa - gain(x, y, z)

    reach = jnp.where(held, HELD_REACH, p.full(REACH))

    def solve_next(k: Any, last: Round) -> Round:
        # The last solve only removes the residuals that the lasting entries have on their own.
        r = system.residuals(p, *select(k == CERTIFICATE, _lasting(at, last.d), at)[:5])
        target = kept(central_target(last.sigma * mu, centre))
        eta = kept(jnp.where(held | (k == CERTIFICATE), 1, 1 - last.sigma))
        trust = jnp.where(held, last.step**2, 1)  # Without tau to give way, a short predictor misleads.
        aim = jnp.where(k == OFFSET, 2 * s, s - (target - trust * last.d.s * last.d.z) * per_z)
        u = solve(eta * r.x, eta * r.y, p.masked(eta * r.s + jnp.where(k == CERTIFICATE, 0, aim)))
        u_gain = gain(u.x, u.y, u.z)
        v, v_gain = select(k == OFFSET, (u, u_gain), (last.v, last.v_gain))

        kappa_aim = (target - last.d.tau * last.d.kappa) / tau - kappa
        # Only rounding makes this negative. Damping it too, as `self_dual` does, stalls where multipliers grow large.
        curvature = abs(2 * kappa - r_gap + v_gain)
        theta = kept(jnp.where(held, 0, (kappa_aim - u_gain + eta * r_gap) / curvature))
        ds, dz = p.masked(eta * r.s - u.G_x + theta * (r.s + s - v.G_x)), u.z + theta * (v.z + z)
        d = Iterate(u.x + theta * (v.x + x), u.y + theta * (v.y + y), ds, dz, theta * tau, kappa_aim - theta * kappa)
        block = jnp.maximum(largest(jnp.maximum(-ds / s, -dz * per_z)), jnp.maximum(-theta, -d.kappa / kappa))
        step = kept(jnp.where(k == PREDICTOR, 1 / jnp.maximum(block, 1), reach / jnp.maximum(block, reach)))
        moves = (k == PREDICTOR) | (k == CORRECTOR)
        return Round(u, v, v_gain, *select(moves, (d, step, (1 - step) ** 3), (last.d, last.step, last.sigma)))

    zero = Iterate(*map(jnp.zeros_like, at))
    nowhere = system.Direction(zero.x, zero.y, zero.z, zero.s)
    last = loop(0, CERTIFICATE + 1, solve_next, Round(nowhere, nowhere, zero.tau, zero, zero.tau, zero.tau))
    proof = _lasting(at, last.d)
    ray, y, z = (jnp.where(v != 0, v + dv, 0) for v, dv in zip((proof.x, proof.y, proof.z), last.u[:3], strict=True))
    return Move(last.d, last.step, ray, p.point(ray, y, z).y)
