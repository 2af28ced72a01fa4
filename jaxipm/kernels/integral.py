"""Kernels that are defined by an integral: values by quadrature, derivatives by the fundamental theorem of calculus."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxipm.kernels.parameters import Function, Number, Scalar, as_float, hoisted

# Gauss-Legendre points in log(u). This many give 12 digits for the trigonometric kernel on [0.05, 100], as
# `test_values_slopes_and_eligibility` shows.
POINTS = 96


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(POINTS)
    return (nodes + 1) / 2, weights / 2


def _quadrature(B: Function, t: Array) -> Array:
    nodes, weights = (each.astype(t.dtype) for each in _rule())
    u = jnp.exp(nodes * jnp.log(t))
    return jnp.log(t) * jnp.sum(weights * u * jax.vmap(lambda u: B(u))(u))


_integral = jax.custom_jvp(_quadrature)


@functools.partial(_integral.defjvp, symbolic_zeros=True)
def _integral_jvp(primals: tuple[Function, Array], tangents: tuple[Function, Array]) -> tuple[Array, Array]:
    (B, t), (dB, dt) = primals, tangents
    change = jnp.zeros_like(t) if isinstance(dt, SymbolicZero) else B(t) * dt
    moving = {k: each for k, each in enumerate(dB.parameters) if not isinstance(each, SymbolicZero)}

    def in_parameters(values: dict[int, Number]) -> Array:
        return _quadrature(Function(B.formula, tuple(values.get(k, old) for k, old in enumerate(B.parameters))), t)

    if moving:
        change += jax.jvp(in_parameters, ({k: B.parameters[k] for k in moving},), (moving,))[1]
    return _integral(B, t), change


def integrated(B: Function, t: Array) -> Array:
    """`(t**2 - 1)/2 - integral of B from 1 to t`, for each entry of t."""
    return (t**2 - 1) / 2 - jnp.vectorize(lambda t: _integral(B, t))(t)


def from_barrier(B: Scalar) -> Callable[[ArrayLike], Array]:
    """The kernel `psi(t) = (t**2 - 1)/2 - integral of B from 1 to t`.

    B is a scalar JAX function that falls from infinity at 0 and has `B(1) = 1`. It may close over traced values. Only
    psi itself comes from quadrature: `psi'(t) = t - B(t)` exactly, and so on for the higher derivatives.

    >>> psi = from_barrier(lambda t: 1 / t**3)
    >>> print(f"{psi(2.0):.6f} {jax.grad(psi)(2.0):.6f}")
    1.125000 1.875000
    """
    if not callable(B):
        raise TypeError(f"B must be a function of one number, got {B!r}")

    def psi(t: ArrayLike) -> Array:
        t = as_float(t)
        return integrated(hoisted(B, t.dtype, "B"), t)

    return psi
