"""Better solves of the system of `linalg.system` than its factor gives alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import add, loop, total
from jaxipm.linalg.system import Matrix, NewtonSolve, Pair, stiffness

# A longer step than this follows the rounding in a dependent row, which no step can remove.
LONGEST_STEP = 100.0

COLUMNS, ROWS = range(2)


def _image(K: Matrix, D: Array, E: Array, at: Pair, side: int) -> Array:
    """One side's left-hand side."""
    dx, dy = at
    return K.times(dx) + E * dy if side == ROWS else stiffness(K, D, dx) - K.transposed_times(dy)


def refined(solve: NewtonSolve, K: Matrix, D: Array, E: Array, steps: int) -> NewtonSolve:
    """Solves with D and E by iterative refinement, where `solve` belongs to a regularised version of them."""

    def refined_solve(p: Array, q: Array) -> Pair:
        def improve(_: int | Array, current: Pair) -> Pair:
            p_error = jnp.where(jnp.inf > D, p - _image(K, D, E, current, COLUMNS), 0)
            q_error = jnp.where(jnp.inf > E, q - _image(K, D, E, current, ROWS), 0)
            return _along(current, 1, solve(p_error, q_error))

        return loop(0, steps + 1, improve, (jnp.zeros_like(p), jnp.zeros_like(q)))

    return refined_solve


def conjugate(solve: NewtonSolve, K: Matrix, D: Array, E: Array) -> NewtonSolve:
    """Improves `solve` by one step of conjugate gradients.

    Where rounding has spoiled a direction of the factor, refinement barely moves, and this finds the step's length.
    If both sides are inexact the system is not definite, but the same step serves while the factor is nearly right.
    """
    inexact = {side: jnp.inf > (D, E)[side] for side in (COLUMNS, ROWS) if K.inexact[side]}

    def image(at: Pair) -> dict[int, Array]:
        return {side: jnp.where(is_on, _image(K, D, E, at, side), 0) for side, is_on in inexact.items()}

    def inner(rights: dict[int, Array], at: Pair) -> Array:
        """The product in which the system is symmetric."""
        return add(total(r * at[side]) if side == ROWS else -total(r * at[side]) for side, r in rights.items())

    def improved(p: Array, q: Array) -> Pair:
        found = solve(p, q)
        residuals = {side: jnp.where(inexact[side], (p, q)[side] - v, 0) for side, v in image(found).items()}
        # Zeros that are known while tracing are NumPy's, for which a solve may skip a product.
        rights: dict[int, Any] = {side: np.zeros(v.shape, v.dtype) for side, v in enumerate((p, q))} | residuals
        correction = solve(rights[COLUMNS], rights[ROWS])
        length = inner(residuals, correction) / inner(image(correction), correction)
        return _along(found, jnp.where((length > 0) & (length <= LONGEST_STEP), length, 0), correction)

    return improved


def _along(start: Pair, length: Array | float, direction: Pair) -> Pair:
    (x, y), (dx, dy) = start, direction
    return x + length * dx, y + length * dy
