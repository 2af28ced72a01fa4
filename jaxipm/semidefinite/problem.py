"""One problem in units that suit it, what makes it invalid, and the test that an answer must pass."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxipm.linalg.constants import epsilon
from jaxipm.problem.status import RUNNING, Status
from jaxipm.semidefinite.scaling import Pair, apply
from jaxipm.semidefinite.symmetric import entry_sum, identity, norm, product


class Cause(enum.IntEnum):
    """Why a problem is invalid. Of several causes, the first is reported."""

    NONE = 0
    Q_NOT_FINITE = enum.auto()
    Q_NOT_SYMMETRIC = enum.auto()
    L_NOT_FINITE = enum.auto()
    L_NOT_SYMMETRIC = enum.auto()
    L_NOT_LINEAR = enum.auto()
    OPTION = enum.auto()
    START_NOT_SYMMETRIC = enum.auto()
    L_NOT_MONOTONE = enum.auto()
    START_OUTSIDE_CONE = enum.auto()
    START_INFEASIBLE = enum.auto()
    START_OFF_CENTRE = enum.auto()


def first_cause(known: Array, faults: dict[Cause, Array]) -> Array:
    """The cause already known, or else that of the first fault that holds."""
    for cause, fault in faults.items():
        known = jnp.where((known == 0) & fault, jnp.int32(cause.value), known)
    return known


def rounding(dtype: DTypeLike, terms: int) -> float:
    """The relative error put down to rounding in data: a third of the digits, and one rounding for each term summed."""
    return epsilon(dtype) ** (2 / 3) + terms * epsilon(dtype)


def power_of_two(size: Array) -> Array:
    """A power of two near `size`, or 1 for 0. Dividing by it rounds nothing, so a test in its units is the caller's."""
    return jnp.where(size > 0, lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0), 1)


class History(NamedTuple):
    """The state after each Newton step, on an axis behind the batch axes. Steps that were not taken hold NaN."""

    X: Array
    Y: Array
    mu: Array
    gap: Array
    residual: Array
    step: Array
    proximity: Array


class Errors(NamedTuple):
    """How far an iterate is from a solution, as multiples of what the tolerance allows."""

    residual: Array  # Of ||L(X) + Q - Y||.
    gap: Array  # Of trace(XY).
    product: Array  # Of ||XY - mu I||, with mu the smoothing.


class Problem(NamedTuple):
    """A problem, or a tile, in units where the largest entries of M and Q are about 1. M is the matrix of L."""

    M: Array
    Q: Array
    mu: Array  # The smoothing.
    tol: Array
    gap_unit: Array  # The caller's trace(XY) when it is 1 here.

    def residual(self, pair: Pair) -> Array:
        return apply(self.M, pair.X) + self.Q - pair.Y

    @property
    def residual_allowed(self) -> Array:
        """The norm of the residual that `tol` allows. It is absolute where Q and mu are both zero."""
        floor = jnp.where(self.mu == 0, 0.5, jnp.sqrt(len(self.Q) * self.mu))
        return self.tol * jnp.maximum(norm(self.Q), floor)

    def gap_rounding(self, X: Array) -> Array:
        """How far one rounding of the data moves trace(X (L(X) + Q)). A tile takes a cheap estimate by norms."""
        if X.ndim > 2:
            return epsilon(X.dtype) * (1 + entry_sum(X * X))
        return epsilon(X.dtype) * entry_sum(abs(X) * (apply(abs(self.M), abs(X)) + abs(self.Q)))

    def errors(self, pair: Pair, r: Array) -> Errors:
        """The errors of an iterate whose residual is r.

        The gap is relative to the terms of trace(QX). Where those vanish, it must be small in the caller's units and
        in the problem's own, so that neither large nor small data makes the test an empty one.
        """
        X = pair.X
        floor = jnp.minimum(1, 1 / self.gap_unit)
        allowed = self.tol * (floor + entry_sum(abs(self.Q * X)) + len(X) * self.mu)
        off_centre = norm(product(X, pair.Y) - self.mu * identity(X))
        return Errors(residual=norm(r) / self.residual_allowed, gap=pair.gap / allowed, product=off_centre / allowed)

    def error(self, errors: Errors) -> Array:
        """At most 1 for an iterate that is within the tolerance. It is NaN outside the cone."""
        return jnp.maximum(errors.residual, jnp.where(self.mu > 0, errors.product + 0 * errors.gap, errors.gap))

    def record(self, pair: Pair, mu: Array, step: Array) -> History:
        """The row of the history for an iterate."""
        return History(pair.X, pair.Y, mu, pair.gap, norm(self.residual(pair)), step, pair.proximity(mu))


class Answer(NamedTuple):
    """A point and what has been checked about it."""

    X: Array  # For INFEASIBLE, the proof.
    Y: Array
    status: Array  # RUNNING while nothing is shown.
    error: Array  # From `Problem.error`, and infinite outside the cone.
    exists: Array  # Whether there is evidence of the point that was sought.
    outer: Array
    cause: Array


def judged(pair: Pair, solved: Array, error: Array, exists: Array) -> Answer:
    """The answer of a run on a valid problem."""
    status = jnp.where(solved, np.int32(Status.OPTIMAL), np.int32(RUNNING))
    zero = jnp.zeros_like(status)
    return Answer(pair.X, pair.Y, status, jnp.where(jnp.isnan(error), jnp.inf, error), exists, outer=zero, cause=zero)
