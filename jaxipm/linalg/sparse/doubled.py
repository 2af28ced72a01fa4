"""Numbers held as the sum of two floats, which have nearly twice the digits.

After T. J. Dekker, "A floating-point technique for extending the available precision". XLA may fuse a product with a
sum, and so round differently in each copy of an expression. Hence every product that matters here is an exact one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.fusion import materialised
from jaxipm.linalg import products


class Number(NamedTuple):
    high: Array
    low: Array


def _exact_sum(a: Array, b: Array) -> Number:
    total = a + b
    from_b = total - a
    return Number(total, (a - (total - from_b)) + (b - from_b))


def _halves(a: Array) -> Number:
    """Two parts with half the digits each, so that their products are exact."""
    kind = np.dtype(f"uint{jnp.finfo(a.dtype).bits}").type
    dropped = jnp.finfo(a.dtype).nmant // 2 + 1
    bits = lax.bitcast_convert_type(a, kind) + kind(1 << (dropped - 1))
    high = lax.bitcast_convert_type(bits & ~kind((1 << dropped) - 1), a.dtype)
    return Number(high, a - high)


def plus(a: Number, b: Number) -> Number:
    """a + b."""
    total = _exact_sum(a.high, b.high)
    return _exact_sum(total.high, total.low + a.low + b.low)


def dot(pairs: Sequence[tuple[Number, Number]]) -> Number:
    """The sum of some products."""
    total = None
    for a, b in pairs:
        u, v = _halves(a.high), _halves(b.high)
        product = _exact_sum(u.high * v.high, u.high * v.low + u.low * v.high)
        low = product.low + u.low * v.low + a.high * b.low + a.low * b.high
        if total is not None:
            product = _exact_sum(total.high, product.high)
            low += total.low + product.low
        total = Number(product.high, low)
    assert total is not None
    return total


def inverse_root(a: Number) -> Number:
    """`1 / sqrt(a)`, or 0 unless a is positive: a float's worth of it, and one step of Newton's method."""
    guess = Number(materialised(products.inverse_root(a.high)), jnp.zeros_like(a.high))
    nearly_one = dot([(dot([(a, guess)]), guess)])
    return Number(guess.high, guess.high * ((1 - nearly_one.high) - nearly_one.low) / 2)


def quotient(a: Number, b: Number) -> Number:
    """a / b, or 0 unless b is positive: a float's worth of it, and then what that leaves over."""
    divisor = jnp.where(b.high > 0, b.high, jnp.inf)
    guess = a.high / divisor
    rest = plus(a, dot([(Number(-guess, jnp.zeros_like(guess)), b)]))
    return Number(guess, rest.high / divisor)
