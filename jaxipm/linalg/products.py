"""The arithmetic that factorisations share, for one problem or a tile."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.backend.fusion import compiled_apart
from jaxipm.backend.lanes import LONGEST_CHUNK, add, block, chunk_size, loop, terms


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which is not the default for float32 on GPUs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inverse_root(pivot: Array) -> Array:
    """0 unless the pivot is positive. The root comes last, as XLA does not vectorise its own inverse root on AVX2."""
    return jnp.sqrt(1 / jnp.where(pivot > 0, pivot, jnp.inf))


@functools.partial(jax.jit, static_argnums=2, inline=True)
def apply(B: Array, v: Array, axis: int) -> Array:
    """`contract` for a tile's small matrices, as one expression."""
    return add(terms(B * lax.expand_dims(v, [1 - axis]), axis))


@compiled_apart(2, 3)
def _contract_in_chunks(B: Array, v: Array, axis: int, absolute: bool) -> Array:
    # A single lane is vectorised along the result, where chunks gain no speed and take longer to compile.
    chunk = 1 if v.shape[-1] == 1 and len(v) > LONGEST_CHUNK else chunk_size(len(v), v.shape[-1])
    steps = len(v) // chunk
    sizes = (chunk, B.shape[1]) if axis == 0 else (B.shape[0], chunk)

    def product(B: Array, v: Array) -> Array:
        return apply(lax.abs(B) if absolute else B, v, axis)

    def step(k: Any, result: Array) -> Array:
        return result + product(block(B, (k, 0) if axis == 0 else (0, k), sizes), block(v, [k], [chunk]))

    if steps == 1 and chunk == len(v):
        return product(B, v)
    if steps * chunk == len(v):
        return loop(0, steps, step, jnp.zeros((B.shape[1 - axis], v.shape[-1]), B.dtype))
    return loop(0, steps, step, product(lax.slice_in_dim(B, steps * chunk, None, axis=axis), v[steps * chunk :]))


def contract(B: Array, v: Array, axis: int, absolute: bool = False) -> Array:
    """`B v` for axis 1 and `B'v` for axis 0. A tile's B is `(p, q, lanes)`, with one lane if it is shared.

    With `absolute`, |B| takes the place of a tile's B.
    """
    if B.ndim == 2:
        return dot(B, v) if axis else dot(v, B)
    return _contract_in_chunks(B, v, axis, absolute)
