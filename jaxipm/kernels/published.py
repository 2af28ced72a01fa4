"""The seven kernels that Fathi-Hafshejani and Peyghami compare, in the order of their Table 1.

The paper is "An interior point algorithm for solving linear optimization problems using a new trigonometric kernel
function". Each kernel takes a number or an array. A tangent is written as the sine of its angle over the sine of the
complement: near the pole, an angle rounded past pi/2 would turn the barrier's sign.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxipm.kernels.integral import integrated
from jaxipm.kernels.parameters import Function, as_float, checked, closed


def _tan_h(t: Array) -> Array:
    """tan(h) for `h = pi (1 - t) / (2 + 4t)`."""
    return jnp.sin(jnp.pi * (1 - t) / (2 + 4 * t)) / jnp.sin(3 * jnp.pi * t / (2 + 4 * t))


def _exponential_barrier(t: Array) -> Array:
    return jnp.exp(1 / t - 1)


def _tangent_barrier(t: Array) -> Array:
    return jnp.exp(3 * (jnp.sin(jnp.pi / (2 + 2 * t)) / jnp.sin(jnp.pi * t / (2 + 2 * t)) - 1))


def _trigonometric_barrier(t: Array, p: Array) -> Array:
    return jnp.exp(5 * p * _tan_h(t))


@closed
def exponential_integral(t: ArrayLike) -> Array:
    """The kernel with the barrier `B(t) = exp(1/t - 1)`: see `from_barrier`.

    >>> print(f"{exponential_integral(2.0):.6f}")
    0.756862
    """
    return integrated(Function(_exponential_barrier), as_float(t))


@closed
def logarithmic(t: ArrayLike) -> Array:
    """`(t**2 - 1)/2 - log(t)`, which gives the classical Newton direction.

    >>> print(f"{logarithmic(2.0):.6f}")
    0.806853
    """
    t = as_float(t)
    return (t**2 - 1) / 2 - jnp.log(t)


@closed
def tangent_integral(t: ArrayLike) -> Array:
    """The kernel with the barrier `B(t) = exp(3 (tan(pi / (2 + 2t)) - 1))`: see `from_barrier`.

    >>> print(f"{tangent_integral(2.0):.6f}")
    1.000877
    """
    return integrated(Function(_tangent_barrier), as_float(t))


@closed
def cotangent(t: ArrayLike) -> Array:
    """`(t**2 - 1)/2 + (4/pi) cot(pi t / (1 + t))`.

    >>> print(f"{cotangent(2.0):.6f}")
    0.764895
    """
    t = as_float(t)
    return (t**2 - 1) / 2 + 4 / jnp.pi * jnp.sin(jnp.pi * (1 - t) / (2 + 2 * t)) / jnp.sin(jnp.pi * t / (1 + t))


@closed
def tangent(t: ArrayLike) -> Array:
    """`(t**2 - 1)/2 + (6/pi) tan(pi (1 - t) / (2 + 4t))`.

    >>> print(f"{tangent(2.0):.6f}")
    0.879449
    """
    t = as_float(t)
    return (t**2 - 1) / 2 + 6 / jnp.pi * _tan_h(t)


@closed
def _log_power(t: ArrayLike, q: ArrayLike) -> Array:
    t = as_float(t)
    q = jnp.asarray(q, t.dtype)
    return (t**2 - 1 - jnp.log(t)) / 2 + jnp.expm1((1 - q) * jnp.log(t)) / (2 * (q - 1))


def log_power(q: ArrayLike = 2.0) -> Function:
    """Make the kernel `(t**2 - 1 - log(t))/2 + (t**(1 - q) - 1) / (2 (q - 1))` for q > 1, which may be traced.

    >>> print(f"{log_power(2)(2.0):.6f}")
    0.903426
    """
    return Function(_log_power, (checked(q, "q", "finite and above 1", lambda q: q > 1),))


@closed
def _trigonometric(t: ArrayLike, p: ArrayLike) -> Array:
    t = as_float(t)
    return integrated(Function(_trigonometric_barrier, (jnp.asarray(p, t.dtype),)), t)


def trigonometric(p: ArrayLike = 1.0) -> Function:
    """Make the paper's own kernel, with `B(t) = exp(5p tan(pi (1 - t) / (2 + 4t)))` for p >= 1, which may be traced.

    It overflows to infinity below about `t = 0.0015 p` in float64 and `t = 0.013 p` in float32, which `KernelMethod`
    allows for.

    >>> print(f"{trigonometric(1)(2.0):.6f}")
    1.062402
    """
    return Function(_trigonometric, (checked(p, "p", "finite and at least 1", lambda p: p >= 1),))
