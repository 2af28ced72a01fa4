"""The form in which the methods see an LP or a QP, for one problem or a tile (see `backend.lanes`).

    minimise x'P x / 2 + c'x  subject to  A x = b,  G x + s = h,     s >= 0
    with the dual                         P x + c - A'y + G'z = 0,   z >= 0

G stacks the rows of `A_ub`, `-I` for the lower bounds and `I` for the upper bounds; a block that the caller left out
is left out here too. Shapes cannot depend on values, so an inequality that is switched off stays in place, masked by
`on`. So do both bounds of a fixed variable, which is held at its value instead.
"""

import copy
import dataclasses
from collections.abc import Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.fusion import materialised
from jaxipm.backend.lanes import anywhere, largest, padded, take, total
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.core import Core, CoredMatrix
from jaxipm.linalg.hessian import Hessian
from jaxipm.linalg.matrix import factor_by_rows, matrix
from jaxipm.linalg.parts import Parts
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.sparse.matrix import SparseMatrix
from jaxipm.linalg.system import Matrix
from jaxipm.problem.pytrees import pytree

Tree = TypeVar("Tree")

# A bound or right-hand side of this size stands for infinity, as in most LP solvers and files.
INFINITY = 1e20
# People also write 1e6 or 1e9 for it. `tests/test_awkward.py` and `test_large_finite_bounds` show a change.
FAR_BOUND = 5e5


class Structure(NamedTuple):
    """What is known of a sparse problem while tracing."""

    analysis: Analysis | Core
    lower: Pattern | None = None  # Its `columns` are the only variables that may have a lower bound. None for all.
    upper: Pattern | None = None


@pytree
@dataclasses.dataclass(frozen=True)
class Entries:
    """`A_ub` above `A_eq`, in sparse form. The values are `(1, nnz)`, so that a batch treats them as a matrix."""

    values: Array
    structure: Structure

    @property
    def analysis(self) -> Analysis | Core:
        return self.structure.analysis

    def _static(self) -> dict[str, Hashable]:
        return {"structure": self.structure}


class Quadratic(NamedTuple):
    """P: either dense and as the caller gave it, or as its diagonal and any other entries of its symmetric part."""

    dense: Array | None = None
    diagonal: Array | None = None
    coupling: Array | None = None  # `(1, nnz)`, in the pattern that the analysis has for it.


class Data(NamedTuple):
    """A minimisation's arrays. What is absent is None; `Problem` says what an absent `lb` means."""

    c: Array
    A_ub: Array | None
    b_ub: Array | None
    A_eq: Array | None
    b_eq: Array | None
    lb: Array | None
    ub: Array | None
    sparse: Entries | None = None  # In place of both matrices.
    P: Quadratic | None = None


class Point(NamedTuple):
    """Values and marginals with SciPy's signs, so that `P x + c = K'y + lower + upper`. K is `A_ub` above `A_eq`."""

    x: Array
    y: Array
    lower: Array
    upper: Array


def stacked(data: Data) -> Array:
    """K, if it is dense: `A_ub` above `A_eq`. One row 0 = 0 spares every caller the case of an empty matrix."""
    blocks = [A for A in (data.A_ub, data.A_eq) if A is not None] or [jnp.zeros((1, *data.c.shape), data.c.dtype)]
    lanes = max(A.shape[2:] for A in blocks)
    return jnp.concatenate([jnp.broadcast_to(A, A.shape[:2] + lanes) for A in blocks])


def _matrices(data: Data, by_rows: bool) -> tuple[Matrix, Hessian | None]:
    """K and P, in the algebra that the data is given for."""
    dense, diagonal, C = data.P or Quadratic()
    if dense is not None:
        n, lanes = len(dense), dense.shape[2:]
        diagonal = jnp.broadcast_to(lax.slice_in_dim(dense.reshape(n * n, *lanes), 0, n * n, n + 1), data.c.shape)
        is_off = lax.broadcasted_iota(np.uint32, dense.shape, 0) != lax.broadcasted_iota(np.uint32, dense.shape, 1)
        C = jnp.where(is_off, (dense + dense.swapaxes(0, 1)) / 2, 0)
    K: Matrix
    if data.sparse is None:
        K = matrix(stacked(data), by_rows and C is None, data.c.shape[1:], C)
    elif isinstance(data.sparse.analysis, Core):
        K = CoredMatrix.of(data.sparse.values[0], data.sparse.analysis, data.c.shape[1:], C)
    else:
        K = SparseMatrix.of(data.sparse.values[0], data.sparse.analysis, None if C is None else C[0])
    return K, None if diagonal is None else Hessian(diagonal, K.coupling)


class Problem:
    """A problem with its masks. With `nonnegative`, an absent `lb` means zero, which needs no mask.

    Where constraints conflict by less than the tolerance, a method can solve the problem with `relief` added to b.
    With `doubles` the arithmetic is float64's, and needs x64 to be on. What counts as rounding is still the
    `precision`.
    """

    def __init__(
        self, data: Data, nonnegative: bool = False, relief: Array | None = None, doubles: bool = False
    ) -> None:
        self.precision = data.c.dtype
        if doubles:
            data, relief = cast((data, relief), np.dtype(np.float64))
        c, self._data, self.nonnegative = data.c, data, nonnegative
        self.c, self.n, self.dtype, self.lanes = c, len(c), c.dtype, c.shape[1:]
        b = jnp.concatenate([b for b in (data.b_ub, data.b_eq) if b is not None] or [jnp.zeros_like(c[:1])])
        self.m, self.m_ub = len(b), 0 if data.b_ub is None else len(data.b_ub)
        self.K, self.P = _matrices(data, factor_by_rows(self.m_ub, self.m - self.m_ub, self.n))

        self.has_lower, self.has_upper = nonnegative or data.lb is not None, data.ub is not None
        structure = None if data.sparse is None else data.sparse.structure
        self._lower_columns = _columns(self.has_lower, structure and structure.lower, self.n)
        self._upper_columns = _columns(self.has_upper, structure and structure.upper, self.n)
        self.lb = jnp.full_like(c, 0 if nonnegative else -jnp.inf) if data.lb is None else _limit(data.lb, -1)
        self.ub = jnp.full_like(c, jnp.inf) if data.ub is None else _limit(data.ub, 1)
        self.is_equality = self.join(jnp.zeros_like(b[: self.m_ub], bool), jnp.ones_like(b[self.m_ub :], bool))
        self.row_on = self.join(~(b[: self.m_ub] >= INFINITY), self.is_equality[self.m_ub :])
        self.b = jnp.where(self.row_on, b, 0)
        self.is_relieved = relief is not None
        self.relief = jnp.zeros_like(b) if relief is None else relief
        self.lower_on, self.upper_on = self.lb != -jnp.inf, self.ub != jnp.inf
        self.fixed = self.lb == self.ub
        self.on_parts = self.parts(self.row_on, self.lower_on & ~self.fixed, self.upper_on & ~self.fixed)
        self.on = self.on_parts.joined()
        self.h = self.masked(self.stack(self.b, -self.lb, self.ub))

        self.origin = jnp.clip(0, self.lb, self.ub)  # The point within the bounds that is nearest to zero.
        plain = data.lb is None and data.ub is None  # Then the origin is zero, and no bound is masked.
        self.origin_activity = jnp.zeros_like(b) if plain else self.K.times(self.origin)
        self.count = self.full(len(self.on)) if plain and not self.m_ub else total(self.on.astype(c.dtype))
        self.row_norms = self.K.magnitudes().times(jnp.ones_like(c))
        self.column_norms = self.K.magnitudes().transposed_times(self.row_on.astype(c.dtype))
        self.cost_size, self.longest_row = _size(c), _size(self.row_norms)
        self.rhs_size = _size(self.join(_limit(self.b[: self.m_ub], -1), self.b[self.m_ub :]))
        if not plain:
            lb, ub = jnp.where(self.lower_on, _limit(self.lb, 1), 0), jnp.where(self.upper_on, _limit(self.ub, -1), 0)
            self.rhs_size = jnp.maximum(self.rhs_size, _size(jnp.maximum(abs(lb), abs(ub))))
        self.P_norms = jnp.zeros_like(c) if self.P is None else self.P.magnitudes().times(jnp.ones_like(c))
        self.unit_cost = self.cost_size  # The steepest slope where x is at most 1, however far the constraints are.
        if self.P is not None:
            curved = _size(self.P_norms)
            self.unit_cost = jnp.maximum(self.cost_size, curved * jnp.minimum(self.rhs_size, 1))
            self.cost_size = jnp.maximum(self.cost_size, jnp.where(curved < jnp.inf, curved * self.rhs_size, curved))
        # Whether the data holds NaN, or an infinity that does not switch a constraint off.
        self.invalid = jnp.isinf(self.cost_size) | jnp.isinf(self.longest_row) | jnp.isinf(self.rhs_size)

    def parts(self, rows: Array, lower: Array, upper: Array) -> Parts:
        """A vector over the inequalities, from vectors over the rows, the lower and the upper bounds."""
        bounds = [take(v, at) for v, at in ((lower, self._lower_columns), (upper, self._upper_columns)) if len(at)]
        return Parts([rows[: self.m_ub], *bounds] if self.m_ub or not bounds else bounds)

    def spread(self, parts: Parts) -> tuple[Array, Array, Array]:
        """The reverse: its entries for the rows of `A_ub`, and for the two bounds of every variable."""
        remaining, none = iter(parts), parts[0][:0]
        rows = next(remaining) if self.m_ub else none
        lower, upper = (
            self._spread(next(remaining) if len(at) else none, at) for at in (self._lower_columns, self._upper_columns)
        )
        return rows, lower, upper

    def stack(self, rows: Array, lower: Array, upper: Array) -> Array:
        """`parts` as one array."""
        return self.parts(rows, lower, upper).joined()

    def split(self, v: Array) -> Parts:
        """The reverse of `Parts.joined`."""
        return Parts(jnp.split(v, np.cumsum([len(part) for part in self.on_parts])[:-1]))

    def unstack(self, v: Array) -> tuple[Array, Array, Array]:
        """`spread` for one array."""
        return self.spread(self.split(v))

    def _spread(self, v: Array, columns: np.ndarray) -> Array:
        """A vector over the variables, from one over some of them."""
        if len(columns) in (0, self.n):
            return v if len(columns) else jnp.zeros_like(self.c, v.dtype)
        sources = np.full(self.n, len(columns))
        sources[columns] = np.arange(len(columns))
        return take(materialised(padded(v, [len(columns) + 1])), sources)

    @staticmethod
    def join(inequalities: Array, equalities: Array) -> Array:
        """One vector over the rows of K."""
        return jnp.concatenate([part for part in (inequalities, equalities) if len(part)])

    def masked(self, v: Array, otherwise: float = 0) -> Array:
        """A vector over the inequalities, with those that are off overwritten."""
        return jnp.where(self.on, v, otherwise)

    def point(self, x: Array, y_eq: Array, z: Array) -> Point:
        """The caller's view of an iterate."""
        rows, lower, upper = self.unstack(self.masked(z))
        return Point(x, self.join(-rows, y_eq), lower, -upper)

    def slacks(self, x: Array) -> Array:
        """h - G x."""
        return self.stack(self.b - self.K.times(x), x - self.lb, self.ub - x)

    def multipliers(self, point: Point) -> Array:
        """The z of a point."""
        return self.masked(self.stack(-point.y, point.lower, -point.upper))

    def gradient(self, x: Array) -> Array:
        """P x + c."""
        return self.c if self.P is None else self.P.times(x) + self.c

    def objective(self, x: Array) -> Array:
        """x'P x / 2 + c'x."""
        return total((self.c if self.P is None else self.P.times(x) / 2 + self.c) * x)

    def curved(self, D: Array) -> Array:
        """A diagonal over the variables, plus that of P."""
        return D if self.P is None else D + self.P.diagonal

    def is_convex(self, share: Array | float) -> Array | bool:
        """Whether P is positive semidefinite, once each entry may be off by this share of its diagonal entries."""
        if self.P is None:
            return True
        longest = largest(self.P_norms)
        least = epsilon(np.float64) * jnp.where(longest > 0, longest, 1)  # For a row of zeros.
        raised = self.P.diagonal * (1 + share * self.n**0.5) + least
        return ~anywhere(raised < 0) if self.P.coupling is None else self.K.is_definite(raised)

    def full(self, value: float | Array) -> Array:
        """One number per problem."""
        return jnp.full(self.lanes, value, self.dtype)

    def reach(self, size: Array, units: Array | float = 1.0) -> Array:
        """The mean distance between a variable's bounds, in its units, if the rows suggest a solution of this size.

        Bounds that are far beyond both that size and 1 stand in for infinity, and count as zero like those that are.
        """
        if not (self.has_lower and self.has_upper):
            return jnp.zeros_like(size)
        width = self.ub - self.lb
        return total(jnp.where(width <= FAR_BOUND * jnp.maximum(size * units, 1), width / units, 0)) / self.n

    def with_vectors(self, c: Array, b: Array) -> "Problem":
        """The problem with other costs and right-hand sides, which count as exact in this arithmetic."""
        data, nonnegative = self._data, self.nonnegative
        b_ub = None if data.b_ub is None else jnp.where(self.row_on, b, jnp.inf)[: self.m_ub]
        return Problem(data._replace(c=c, b_ub=b_ub, b_eq=None if data.b_eq is None else b[self.m_ub :]), nonnegative)

    def from_origin(self) -> "Problem":
        """This problem with c, b and h for the variables `x - origin`, and with its relief."""
        moved, activity = copy.copy(self), self.origin_activity
        rounding = 4 * epsilon(self.precision) * abs(self.b)
        moved.b = jnp.where(self.row_on & (abs(self.b - activity) > rounding), self.b - activity, 0) + self.relief
        moved.c = self.gradient(self.origin)
        moved.h = self.masked(self.stack(moved.b, self.origin - self.lb, self.ub - self.origin))
        return moved


def _columns(has_side: bool, known: Pattern | None, n: int) -> np.ndarray:
    """The variables whose bound on one side has a row in G."""
    return np.arange(n * has_side) if known is None else known.columns


def _size(v: Array) -> Array:
    """The largest entry's size, where NaN counts as infinite."""
    return largest(jnp.where(jnp.isnan(v), jnp.inf, abs(v)))


def _limit(bound: Array, sign: int) -> Array:
    return jnp.where(sign * bound >= INFINITY, sign * jnp.inf, bound)


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """A pytree with its floats in this precision."""

    def converted(leaf: object) -> object:
        return leaf.astype(dtype) if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(converted, tree)
