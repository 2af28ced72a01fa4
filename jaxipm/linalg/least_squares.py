"""Checked solves of the system of `linalg.system` where it may be singular, as it is at a degenerate solution.

Refinement repeats `w = S e` on the residual e, where S inverts the system plus a small diagonal, the damping.
Directions that are far stiffer than the damping converge at once. A part of the right-hand side that is out of the
system's reach makes w a null vector. Once that is verified, the part is taken off and the refinement starts again.

The result is the least-squares solution of least length, both measured by the damping. That is a symmetric linear map,
and the same for every kind of factor. A direction that is soft but not null fails the check, and needs less damping.

The first corrections can be far longer than the solution, and their rounding stays in it unseen, since the residual
is only updated. So `THOROUGH` has a second round, which starts from the residual computed anew.

Vectors here have two parts, for the columns and for the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, repeated, select
from jaxipm.linalg.parts import Parts
from jaxipm.linalg.system import Matrix, NewtonSolve, stiffness

# For data of each precision, the residual that passes, as a share of its terms,
ACCURACY = {64: 1e-13, 32: 1e-9}
# and the share of a vector that a matrix's product may keep if the vector is to count as null.
NULL = {64: 1e-12, 32: 2e-7}
# The same for a product with a diagonal, in which nothing cancels.
NULL_DIAGONAL = 1e-14
# A side without a right-hand side is measured against this share of the other's.
OTHER_SIDE = 1e-6
# A solve has the steps for this many right-hand sides.
RESTARTS = 4


class Effort(NamedTuple):
    patience: int  # The steps for one right-hand side.
    aim: float  # It goes on to this share of the residual that passes.
    rounds: int


# A system that needs `THOROUGH` is ill-conditioned, so that a small residual leaves a large error.
QUICK, THOROUGH = Effort(patience=12, aim=1.0, rounds=1), Effort(patience=60, aim=0.01, rounds=2)


class Coupled(NamedTuple):
    """How to tell the null vectors of a matrix that is not diagonal."""

    units: Array  # Of dx. In them the matrix has a diagonal of ones, or else zeros.
    null: Array  # The share of a vector that rounding may leave in its product.


class Damped(NamedTuple):
    """A system, its damping, and the factor of their sum."""

    K: Matrix
    diagonals: Parts  # D and E.
    damping: Parts
    units: Parts  # Of dx and dy. In them the entries of K are about 1 or less.
    factor: NewtonSolve
    coupled: Coupled | None = None  # If K has a coupling.

    def masked(self, v: Parts) -> Parts:
        """v with zeros where an infinite diagonal takes a column or row out of the system."""
        return v.map(lambda part, diagonal: jnp.where(diagonal < jnp.inf, part, 0), self.diagonals)

    def solve(self, right: Parts) -> Parts:
        """With the damping."""
        return self.masked(Parts(self.factor(*right)))


class Solved(NamedTuple):
    dx: Array
    dy: Array
    passed: Array  # Whether no residual is too large. One that is NaN shows in dx and dy instead.
    is_reached: Array  # Whether all of p was within reach.


class _Progress(NamedTuple):
    """After a round."""

    found: Parts
    residual: Parts
    sizes: Parts  # Of the terms that made the residual, a number for each side.
    passed: Array
    is_reached: Array


class _Search(NamedTuple):
    right: Parts  # Without what has been seen to be out of reach.
    found: Parts
    residual: Parts
    longest: Parts  # Of the corrections so far, a number for each side.
    steps: Array  # On this right-hand side.
    error: Array  # The residual, as a multiple of what passes.
    is_reached: Array


class _Fading(NamedTuple):
    part: Parts
    steps: Array  # That are left.


def solve(system: Damped, right: Parts, bits: int, least: Array | float = 0.0, effort: Effort = QUICK) -> Solved:
    """Solve in float64, for data that has this many bits. No right-hand side counts as smaller than `least`."""
    right, units = system.masked(right), system.units
    sizes = _sizes(right * units)
    sizes = sizes.map(jnp.maximum, jnp.maximum(OTHER_SIDE * jnp.maximum(*sizes), least))

    def next_round(last: _Progress) -> _Progress:
        search = _search(system, last.residual, last.sizes, bits, effort)
        w = search.found - _null_part(system, search.found, search.steps, effort.patience)
        passed = last.passed & ~(search.error > 1)
        own, crossed = _image(system, w)
        residual = select(passed, search.right - own - crossed, zeros)
        terms = _terms(system, w, _sizes(w / units))
        return _Progress(last.found + w, residual, last.sizes + terms, passed, last.is_reached & search.is_reached)

    zeros, yes = right.map(jnp.zeros_like), jnp.ones_like(sizes[0], bool)
    start = _Progress(zeros, right, sizes, yes, yes)
    progress = next_round(start) if effort.rounds == 1 else repeated(next_round, start, _has_passed, effort.rounds)
    dx, dy = progress.found
    return Solved(dx, dy, progress.passed, progress.is_reached)


def _has_passed(progress: _Progress) -> Array:
    return progress.passed


def _search(system: Damped, right: Parts, sizes: Parts, bits: int, effort: Effort) -> _Search:
    """Refine until the residual is small beside `sizes` and the terms that the corrections add to them."""
    units = system.units

    def afresh(right: Parts, is_reached: Array) -> _Search:
        steps, error = jnp.zeros_like(is_reached, np.int32), jnp.full_like(sizes[0], jnp.inf)
        return _Search(right, right.map(jnp.zeros_like), right, sizes.map(jnp.zeros_like), steps, error, is_reached)

    def is_going(search: _Search) -> Array:
        return (search.error > effort.aim) & (search.steps < effort.patience)

    def refine(last: _Search) -> _Search:
        w = system.solve(last.residual)
        own, crossed = _image(system, w)
        found, residual = last.found + w, last.residual - own - crossed
        longest = last.longest.map(jnp.maximum, _sizes(w / units))
        errors = _sizes(residual * units) / (ACCURACY[bits] * (sizes + _terms(system, found, longest)))
        fails = errors.map(jnp.greater, effort.aim)
        refined = _Search(last.right, found, residual, longest, last.steps + 1, jnp.fmax(*errors), last.is_reached)

        is_null = fails.map(jnp.logical_and, _is_null(system, w, own, crossed, bits)).map(computed_once)
        shorter = afresh(last.right - is_null.map(jnp.where, system.damping * w, 0), last.is_reached & ~is_null[0])
        return select(is_going(last), select(_either(is_null), shorter, refined), last)

    return repeated(refine, afresh(right, jnp.ones_like(sizes[0], bool)), is_going, RESTARTS * effort.patience)


def _image(system: Damped, w: Parts) -> tuple[Parts, Parts]:
    """What each side of w adds to its own equations, and what the other side adds to them."""
    K, (dx, dy), (D, E) = system.K, w, system.diagonals
    own, crossed = Parts([stiffness(K, D, dx), E * dy]), Parts([-K.transposed_times(dy), K.times(dx)])
    return system.masked(own), system.masked(crossed)


def _terms(system: Damped, found: Parts, longest: Parts) -> Parts:
    """The size of the terms that may cancel in each side's equations: the other side's, and those of a coupling."""
    columns, rows = _swapped(longest)
    if system.coupled:
        of_coupling, _ = _sizes(system.masked(system.diagonals * found) * system.units)
        columns += of_coupling
    return Parts([columns, rows])


def _is_null(system: Damped, w: Parts, own: Parts, crossed: Parts, bits: int) -> Parts:
    """For each side of w, whether rounding accounts for its image."""
    column_units, row_units = units = system.units
    column_units, column_null = system.coupled or (column_units, NULL_DIAGONAL)
    own_units = Parts([column_units, row_units])
    columns, rows = _sizes(own * own_units) / _sizes(w / own_units)
    own_leak = Parts([columns / column_null, rows / NULL_DIAGONAL])
    crossed_leak = _swapped(_sizes(crossed * units)) / (_sizes(w / units) * NULL[bits])
    return (own_leak + crossed_leak).map(jnp.less, 1)


def _null_part(system: Damped, found: Parts, steps: Array, most: int) -> Parts:
    """What rounding has added along null vectors. All else fades here, as its error did in that many steps."""

    def fade(last: _Fading) -> _Fading:
        return _Fading(select(last.steps > 0, system.solve(system.damping * last.part), last.part), last.steps - 1)

    return repeated(fade, _Fading(found, steps), lambda fading: fading.steps > 0, most).part


def _sizes(v: Parts) -> Parts:
    return abs(v).map(largest)


def _swapped(v: Parts) -> Parts:
    columns, rows = v
    return Parts([rows, columns])


def _either(flags: Parts) -> Array:
    return jnp.logical_or(*flags)
