"""The linear system behind every Newton step and every derivative, and what a matrix must offer to solve it.

    (D + C) dx - K' dy = p
    K dx + E dy        = q

D and E are diagonal and non-negative. An infinite entry fixes its unknown at zero. One side is eliminated by its
diagonal, which must be positive, and what remains is factored. C, the coupling, is what a quadratic objective has off
its diagonal. With one, it is the columns that are factored.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jax import Array

Pair: TypeAlias = tuple[Array, Array]
NewtonSolve: TypeAlias = Callable[[Array, Array], Pair]


class Accuracy(enum.Enum):
    """How many digits a factor resolves.

    The accurate factors take several times as long as Cholesky's. They still resolve the small weights when the large
    ones are 1e16 times larger and leave the Gram matrix singular, as they do near a degenerate solution or a
    certificate. The two differ only in how much a sparse factor in float64 adds to its diagonal.
    """

    CHOLESKY = enum.auto()
    GUARDED = enum.auto()  # Keeps a long iteration steady along dependent rows.
    FULL = enum.auto()  # Tells nearly dependent rows apart as well as a dense factor does.

    @property
    def is_high(self) -> bool:
        return self is not Accuracy.CHOLESKY


class Sides(NamedTuple):
    columns: bool
    rows: bool


class Factor(NamedTuple):
    """`L S L'`, where S is a diagonal of signs, with its unknowns in the order of elimination."""

    solve: Callable[[Array], Array]
    inverse_pivots: Callable[[], Array]  # Zero where a pivot lacked its sign.


class Products(Protocol):
    def times(self, x: Array) -> Array:
        """K x."""

    def transposed_times(self, y: Array) -> Array:
        """K'y."""


class Symmetric(Protocol):
    def times(self, x: Array) -> Array:
        """C x."""

    def magnitudes(self) -> "Symmetric":
        """For products with the entries' absolute values."""


class Matrix(Products, Protocol):
    """K and C, for one problem or a tile."""

    @property
    def coupling(self) -> Symmetric | None:
        """C."""

    @property
    def inexact(self) -> Sides:
        """The sides that have unknowns in the factor. Rounding leaves a residual in their equations alone."""

    def map(self, function: Callable[[Array], Array]) -> Products:
        """For products with `function` of each entry, which must keep zero at zero."""

    def magnitudes(self) -> Products:
        """For products with the entries' absolute values."""

    def factor(self, D: Array, E: Array, accuracy: Accuracy = Accuracy.CHOLESKY) -> NewtonSolve:
        """Factor once; the function returned maps (p, q) to (dx, dy). Dependent rows are allowed."""

    def is_definite(self, D: Array) -> Array:
        """Whether D + C is positive definite. There must be a C."""


def is_known_zero(v: Array | np.ndarray) -> bool:
    """Whether a right-hand side is NumPy's zeros, for which a solve may skip a product."""
    return isinstance(v, np.ndarray) and not v.any()


def stiffness(K: Matrix, D: Array, dx: Array) -> Array:
    """(D + C) dx."""
    return D * dx if K.coupling is None else D * dx + K.coupling.times(dx)
