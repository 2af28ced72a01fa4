"""How far `KernelMethod` goes along its direction.

A steep kernel overflows for small t. So slopes are capped, and the direction is divided by its largest slope: a rule
returns the step along that direction, which is the paper's alpha times `Ray.scale`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.kernels.parameters import Scalar, derivative
from jaxipm.linalg.constants import epsilon, huge
from jaxipm.methods.papers.following import bisect
from jaxipm.methods.papers.standard import Form, Iterate, norm

# The share of the way to the boundary that the rule "boundary" goes at most, as in `benchmarks/kernel_experiment.py`.
REACH = 0.95


class Barrier(NamedTuple):
    """A kernel, applied to each pair of a form."""

    psi: Scalar
    form: Form

    def Psi(self, v: Array) -> Array:
        """The sum of psi(v), which is infinite outside the domain."""
        total = jnp.sum(jnp.where(self.form.on, derivative(self.psi, 0)(v), 0))
        return jnp.where(jnp.isnan(total), jnp.inf, total)


def slope(psi: Scalar, t: Array) -> Array:
    """psi'(t), with a finite value of the right sign where it has overflowed."""
    value, cap = derivative(psi)(t), huge(t.dtype)
    return jnp.where(jnp.isnan(value), jnp.where(t > 1, cap, jnp.full_like(t, -cap)), jnp.clip(value, -cap, cap))


class Ray(NamedTuple):
    """The points `at + a d` for a > 0."""

    barrier: Barrier
    at: Iterate
    mu: Array
    Psi: Array  # At a = 0.
    gradient: Array  # psi'(v) / scale
    scale: Array
    d: Iterate

    def v(self, a: Array | float) -> Array:
        return self.barrier.form.v(self.at.moved(a, self.d), self.mu)

    def falls(self, a: Array) -> Array:
        """Whether Psi is still falling at a. This needs psi' alone, and so no quadrature."""
        at, v = self.at.moved(a, self.d), self.v(a)
        rate = jnp.sum(slope(self.barrier.psi, v) * v * (self.d.x / at.x + self.d.s / at.s))
        return (rate < 0) & jnp.all(jnp.minimum(at.x, at.s) > 0)

    def blocking(self) -> Array:
        """One over the step to the boundary."""
        return jnp.max(jnp.maximum(-self.d.x / self.at.x, -self.d.s / self.at.s), initial=0)


def rho(psi: Scalar, value: Array) -> Array:
    """The t in (0, 1] with `-psi'(t) / 2 = value`, by bisection in log(t)."""
    lowest = jnp.full_like(value, math.log(jnp.finfo(value.dtype).tiny) / 2)  # So that 1 / t**2 is finite.
    return jnp.exp(bisect(lambda u: -slope(psi, jnp.exp(u)) >= 2 * value, lowest, jnp.zeros_like(value)))


def default_step(psi: Scalar, delta: Array) -> Array:
    """The paper's `1 / psi''(rho(2 delta))`, which lowers Psi by at least that times delta squared."""
    cap = huge(delta.dtype) / 4  # Keeps rho among the slopes that are not capped.
    return 1 / derivative(psi, 2)(rho(psi, jnp.minimum(2 * delta, cap)))


def theory(ray: Ray) -> Array:
    """The paper's default step."""
    size = norm(ray.gradient)
    # An eligible kernel's step changes no entry of v by half the smallest. Capped slopes need that enforced.
    return jnp.fmin(ray.scale * default_step(ray.barrier.psi, ray.scale * size / 2), jnp.min(ray.v(0)) / (2 * size))


def search(ray: Ray) -> Array:
    """The minimiser of Psi, by bisection on its slope. Psi is convex along the ray for an eligible kernel."""
    blocking = ray.blocking()

    def stretched(u: Array) -> Array:
        """From [0, 1] to the positive part of the ray, which may have no end."""
        return u / (1 - u + blocking * u)

    return stretched(bisect(lambda u: ray.falls(stretched(u)), jnp.zeros_like(blocking), jnp.ones_like(blocking)))


def boundary(ray: Ray) -> Array:
    """alpha = 1, or most of the way to the boundary if that is less, halved until Psi is lower than before."""
    longest = jnp.minimum(ray.scale, REACH / ray.blocking())

    def too_long(a: Array) -> Array:
        lower = jnp.where(ray.Psi < jnp.inf, ray.barrier.Psi(ray.v(a)) < ray.Psi, ray.falls(a))
        return ~lower & (a > epsilon(a.dtype) * longest)

    return lax.while_loop(too_long, lambda a: a / 2, longest)


RULES: dict[str, Callable[[Ray], Array]] = {"theory": theory, "search": search, "boundary": boundary}
