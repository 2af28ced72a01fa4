"""Better solves of the system of `linalg.system` than its factor gives alone."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.lanes import add, largest, loop, select, total
from jaxipm.backend.wide import is_wide
from jaxipm.linalg.system import Matrix, NewtonSolve, Pair

# Rounding seldom spoils more directions than this. The float32 columns of `benchmarks.costs` show a change in both.
CONJUGATE_STEPS = 6
# An accelerator always takes this many. Asking whether any problem needs more would make the host wait, and some
# problem of a large batch always does. `benchmarks.gpu` shows a change.
WIDE_STEPS = 1
# A longer step than this follows the rounding in a dependent row, which no step can remove.
LONGEST_STEP = 100.0

COLUMNS, ROWS = range(2)


def _image(K: Matrix, D: Array, E: Array, at: Pair, side: int) -> Array:
    """One side's left-hand side."""
    dx, dy = at
    return K.times(dx) + E * dy if side == ROWS else D * dx - K.transposed_times(dy)


def refined(solve: NewtonSolve, K: Matrix, D: Array, E: Array, steps: int) -> NewtonSolve:
    """Solves with D and E by iterative refinement, where `solve` belongs to a regularised version of them."""

    def refined_solve(p: Array, q: Array) -> Pair:
        def improve(_: int | Array, current: Pair) -> Pair:
            p_error = jnp.where(jnp.inf > D, p - _image(K, D, E, current, COLUMNS), 0)
            q_error = jnp.where(jnp.inf > E, q - _image(K, D, E, current, ROWS), 0)
            return _along(current, 1, solve(p_error, q_error))

        return loop(0, steps + 1, improve, (jnp.zeros_like(p), jnp.zeros_like(q)))

    return refined_solve


class _Search(NamedTuple):
    steps: Array | int
    found: Pair
    direction: Pair
    residuals: dict[int, Array]  # Of the inexact sides.
    size: Array
    unfinished: Array


def conjugate(solve: NewtonSolve, K: Matrix, D: Array, E: Array, enough: Pair) -> NewtonSolve:
    """Improves `solve` by conjugate gradients, until the columns' and the rows' residuals are below `enough`.

    Where rounding has spoiled a few directions of the factor, refinement barely moves, and this takes a step for each.
    If both sides are inexact the system is not definite, but the same steps serve while the factor is nearly right.
    """
    kept = {side: jnp.inf > (D, E)[side] for side in (COLUMNS, ROWS) if K.inexact[side]}

    def inner(residuals: dict[int, Array], at: Pair) -> Array:
        """The product in which the system is symmetric."""
        return add(total(r * at[side]) if side == ROWS else -total(r * at[side]) for side, r in residuals.items())

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.where(top / bottom > 0, top / bottom, 0)

    def improved_solve(p: Array, q: Array) -> Pair:
        def improve(last: _Search) -> _Search:
            first = last.steps == 0  # The plain solve, which alone sees the exact side's right-hand side.
            rights = {COLUMNS: _only_if(first, p), ROWS: _only_if(first, q)} | last.residuals
            new = solve(rights[COLUMNS], rights[ROWS])
            size = jnp.where(first, 0, inner(last.residuals, new))
            new = _along(new, jnp.where(last.size == 0, 0, ratio(size, last.size)), last.direction)
            changes = {side: jnp.where(kept[side], _image(K, D, E, new, side), 0) for side in kept}
            length = jnp.where(first, 1, ratio(size, inner(changes, new)))
            going = last.unfinished & (length <= LONGEST_STEP)
            residuals = {side: last.residuals[side] - length * changes[side] for side in kept}
            found = select(going, _along(last.found, length, new), last.found)
            too_large = add(largest(abs(residuals[side]) / enough[side]) for side in kept) > 1
            return _Search(last.steps + 1, found, new, residuals, size, going & too_large)

        zeros, size = (jnp.zeros_like(p), jnp.zeros_like(q)), jnp.zeros_like(p[0])
        residuals = {side: jnp.where(kept[side], (p, q)[side], 0) for side in kept}
        start = _Search(jnp.zeros((), np.int32), zeros, zeros, residuals, size, size == 0)
        if is_wide():
            return functools.reduce(
                lambda search, _: improve(search), range(1 + WIDE_STEPS), start._replace(steps=0)
            ).found
        return lax.while_loop(lambda s: jnp.any(s.unfinished) & (s.steps <= CONJUGATE_STEPS), improve, start).found

    return improved_solve


def _only_if(condition: Array | bool, v: Array) -> Any:
    """v or zeros. Zeros that are known while tracing are NumPy's, for which a solve may skip a product."""
    return np.zeros(v.shape, v.dtype) if condition is False else jnp.where(condition, v, 0)


def _along(start: Pair, length: Array | float, direction: Pair) -> Pair:
    (x, y), (dx, dy) = start, direction
    return x + length * dx, y + length * dy
