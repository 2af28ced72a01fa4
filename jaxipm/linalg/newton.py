"""The linear system behind every Newton step and every derivative.

    D dx - K' dy = p
    K dx + E dy  = q

D and E are diagonal and non-negative. An infinite entry fixes its unknown at zero. The system is reduced to the Gram
matrix on one side: `K D^-1 K' + E` by rows, which needs D > 0, or `K' E^-1 K + D` by columns, which needs E > 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.lanes import largest, loop, select, total
from jaxipm.linalg.constants import huge
from jaxipm.linalg.matrix import Matrix

Pair: TypeAlias = tuple[Array, Array]
NewtonSolve: TypeAlias = Callable[[Array, Array], Pair]

# Rounding seldom spoils more directions than this.
CONJUGATE_STEPS = 6
# A longer step than this follows the rounding in a dependent row, which no step can remove.
LONGEST_STEP = 100.0


def factor(K: Matrix, D: Array, E: Array, accurate: bool = False) -> NewtonSolve:
    """Factor once; the function returned maps (p, q) to (dx, dy). Dependent rows are allowed.

    The `accurate` factor takes several times as long. It still resolves the small weights when the large ones are
    1e16 times larger and leave the Gram matrix singular, as they do near a degenerate solution or a certificate.
    """
    inverse = 1 / (D if K.by_rows else E)
    factor_gram = K.factor_accurately if accurate else K.factor
    solve_gram = factor_gram(inverse, jnp.minimum(E if K.by_rows else D, huge(D.dtype)))

    def by_rows(p: Array, q: Array) -> Pair:
        dy = solve_gram(q - K.times(inverse * p))
        return inverse * (p + K.transposed_times(dy)), dy

    def by_columns(p: Array, q: Array) -> Pair:
        dx = solve_gram(p + K.transposed_times(inverse * q))
        return dx, inverse * (q - K.times(dx))

    return by_rows if K.by_rows else by_columns


def refined(solve: NewtonSolve, K: Matrix, D: Array, E: Array, steps: int) -> NewtonSolve:
    """Solves with D and E by iterative refinement, where `solve` belongs to a regularised version of them."""

    def refined_solve(p: Array, q: Array) -> Pair:
        def improve(_: Any, current: Pair) -> Pair:
            dx, dy = current
            p_error = jnp.where(jnp.inf > D, p - D * dx + K.transposed_times(dy), 0)
            q_error = jnp.where(jnp.inf > E, q - E * dy - K.times(dx), 0)
            x_change, y_change = solve(p_error, q_error)
            return dx + x_change, dy + y_change

        return loop(0, steps + 1, improve, (jnp.zeros_like(p), jnp.zeros_like(q)))

    return refined_solve


class _Search(NamedTuple):
    steps: Array
    found: Pair
    direction: Pair
    residual: Array
    size: Array
    unfinished: Array


def conjugate(solve: NewtonSolve, K: Matrix, D: Array, E: Array, enough: Array) -> NewtonSolve:
    """Improves `solve` by conjugate gradients, until the factored side's residual is below `enough`.

    Where rounding has spoiled a few directions of the factor, refinement barely moves, and this takes a step for each.
    """
    side, kept = (1, jnp.inf > E) if K.by_rows else (0, jnp.inf > D)

    def image(dx: Array, dy: Array) -> Array:
        return jnp.where(kept, K.times(dx) + E * dy if K.by_rows else D * dx - K.transposed_times(dy), 0)

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.where(bottom > 0, top / bottom, 0)

    def improved_solve(p: Array, q: Array) -> Pair:
        def improve(last: _Search) -> _Search:
            first = last.steps == 0  # The plain solve, which alone sees the other side's right-hand side.
            other = jnp.where(first, (p, q)[1 - side], 0)
            new = solve(other, last.residual) if K.by_rows else solve(last.residual, other)
            size = jnp.where(first, 0, total(last.residual * new[side]))
            new = _along(new, ratio(size, last.size), last.direction)
            change = image(*new)
            length = jnp.where(first, 1, ratio(size, total(change * new[side])))
            going = last.unfinished & (length <= LONGEST_STEP)
            residual = last.residual - length * change
            found = select(going, _along(last.found, length, new), last.found)
            return _Search(last.steps + 1, found, new, residual, size, going & (largest(abs(residual) / enough) > 1))

        zeros, size = (jnp.zeros_like(p), jnp.zeros_like(q)), jnp.zeros_like(p[0])
        start = _Search(jnp.zeros((), np.int32), zeros, zeros, jnp.where(kept, (p, q)[side], 0), size, size == 0)
        return lax.while_loop(lambda s: jnp.any(s.unfinished) & (s.steps <= CONJUGATE_STEPS), improve, start).found

    return improved_solve


def _along(start: Pair, length: Array, direction: Pair) -> Pair:
    return start[0] + length * direction[0], start[1] + length * direction[1]
