"""A matrix that is a dense core B but for its slack columns, and whose lines may repeat.

A slack column has one entry at most, and adds only to its row's diagonal. Once those are eliminated, and each of the
`pairs` counts as one line, the products and the factor are those of `linalg.matrix` for B. Regressions, CVaR and
ranges on dense rows have this form.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.fusion import materialised
from jaxipm.backend.lanes import constant, padded, take
from jaxipm.linalg import pairs
from jaxipm.linalg.matrix import PlainMatrix, TiledMatrix, factor_by_rows, matrix
from jaxipm.linalg.pairs import Pairs
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse import sums
from jaxipm.linalg.system import Accuracy, NewtonSolve, Pair, Sides, Symmetric

# A core is at least this dense.
LEAST_DENSITY = 0.2


class Block(NamedTuple):
    """What a pattern alone shows of a core."""

    is_slack: np.ndarray
    pattern: Pattern  # With the other columns in full.
    positions: np.ndarray  # Of those columns' entries among the matrix's own, or one past the last for a zero.
    has_slack: np.ndarray  # For each row.


@functools.lru_cache(maxsize=16)
def block_of(own: Pattern, coupled: bool) -> Block | None:
    """For a sorted pattern, unless its core would be sparse. Columns that P couples are no slacks."""
    m, n = own.shape
    is_slack = (np.bincount(own.columns, minlength=n) <= 1) & (not coupled)
    in_slack, columns = is_slack[own.columns], np.flatnonzero(~is_slack)
    if not 0 < LEAST_DENSITY * m * len(columns) <= np.sum(~in_slack):
        return None
    cells = np.arange(m)[:, None] * n + columns
    pattern = Pattern(*np.divmod(np.union1d(cells, own.cells[in_slack]), n), shape=own.shape)
    positions = np.where(np.isin(cells, own.cells), np.searchsorted(own.cells, cells), own.size)
    return Block(is_slack, pattern, positions, np.isin(np.arange(m), own.rows[in_slack]))


def find(block: Block, inequalities: int, coupled: bool, values: np.ndarray | None) -> "Core | None":
    """The core, unless it is the whole matrix. Pairs need known values `(problems, entries)`."""
    (m, n), columns = block.pattern.shape, np.flatnonzero(~block.is_slack)
    for problems in (1, None):  # The first alone mostly shows that nothing repeats.
        B = None if values is None else np.pad(values[:problems], [(0, 0), (0, 1)])[:, block.positions]
        row_pairs = pairs.find(m, np.arange(m), B, np.arange(m) < inequalities)
        column_pairs = pairs.find(n, columns, None if B is None else B.swapaxes(1, 2), not coupled)
        are_single = row_pairs.are_single and column_pairs.are_single
        if are_single or values is None or len(values) == 1:
            break
    if are_single and len(columns) == n:
        return None
    bare = np.sum(~block.has_slack[inequalities:])  # Equalities whose diagonal stays zero.
    by_rows = not coupled and factor_by_rows(len(row_pairs.first) - bare, bare, len(column_pairs.first))
    return Core(block.pattern, block.is_slack, row_pairs, column_pairs, bool(by_rows))


class Core:
    """Where B and the slack columns lie in the values of a `pattern`, which has all of B's columns in full."""

    def __init__(self, pattern: Pattern, is_slack: np.ndarray, rows: Pairs, columns: Pairs, by_rows: bool) -> None:
        self.pattern, self.is_slack, self.rows, self.columns, self.by_rows = pattern, is_slack, rows, columns, by_rows
        self.shape = len(rows.first), len(columns.first)
        self.size = self.shape[0 if by_rows else 1]  # The order of the factor.
        self.slots = self.size**2
        self._key = pattern, rows.key, columns.key, by_rows

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Core) and self._key == other._key

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """Of B's entries, row by row."""
        cells = self.rows.first[:, None] * self.pattern.shape[1] + self.columns.first
        return np.searchsorted(self.pattern.cells, cells.ravel())

    @functools.cached_property
    def slacks(self) -> sums.BothWays[sums.Sums]:
        """The products with the slack columns alone."""
        return sums.products(self.pattern, np.flatnonzero(self.is_slack[self.pattern.columns]))

    @functools.cached_property
    def whole(self) -> sums.BothWays[sums.Sums]:
        """The products entry by entry."""
        return sums.products(self.pattern, np.arange(self.pattern.size))


@dataclasses.dataclass(frozen=True)
class CoredMatrix:
    """`values` is `(entries + 1, *lanes)`, with a 0 at the end, and one lane if a tile's problems share it."""

    values: Array
    core: Core
    B: PlainMatrix | TiledMatrix
    slacks: sums.Products
    absolute: bool = False

    @classmethod
    def of(cls, values: Array, core: Core, lanes: tuple[int, ...], C: Array | None = None) -> Self:
        """The matrix with these values, in the order of the core's pattern, and with a dense coupling."""
        values = materialised(padded(values, [len(values) + 1]))
        B = materialised(take(values, core.positions)).reshape(*core.shape, *values.shape[1:])
        return cls(values, core, matrix(B, core.by_rows, lanes, C), sums.Products.of(core.slacks, values))

    @property
    def coupling(self) -> Symmetric | None:
        return self.B.coupling

    @property
    def inexact(self) -> Sides:
        return self.B.inexact

    def _on_slacks(self, value: Array, otherwise: Array | float) -> Array:
        return jnp.where(constant(self.core.is_slack, value) > 0, value, otherwise)

    def times(self, x: Array) -> Array:
        core = self.core
        product = core.rows.spread(self.B.times(core.columns.summed(x, self.absolute)), self.absolute)
        return product + self.slacks.times(x) if core.is_slack.any() else product

    def transposed_times(self, y: Array) -> Array:
        core = self.core
        product = core.columns.spread(self.B.transposed_times(core.rows.summed(y, self.absolute)), self.absolute)
        return self._on_slacks(self.slacks.transposed_times(y), product) if core.is_slack.any() else product

    def map(self, function: Callable[[Array], Array]) -> sums.Products:
        return sums.Products.of(self.core.whole, function(self.values))

    def magnitudes(self) -> Self:
        return dataclasses.replace(self, B=self.B.magnitudes(), slacks=self.slacks.map(jnp.abs), absolute=True)

    def is_definite(self, D: Array) -> Array:
        return self.B.is_definite(D)

    def factor(self, D: Array, E: Array, accuracy: Accuracy = Accuracy.CHOLESKY) -> NewtonSolve:
        if not self.core.is_slack.any():
            return self._factor_core(D, E, accuracy)
        slacks, weight = self.slacks, materialised(self._on_slacks(1 / D, 0))
        solve_core = self._factor_core(D, E + slacks.map(jnp.square).times(weight), accuracy)

        def solve(p: Array, q: Array) -> Pair:
            dx, dy = solve_core(p, q - slacks.times(weight * p))
            return self._on_slacks(weight * (p + slacks.transposed_times(dy)), dx), dy

        return solve

    def _factor_core(self, D: Array, E: Array, accuracy: Accuracy) -> NewtonSolve:
        columns, rows = self.core.columns.merged(D), self.core.rows.merged(E)
        solve_merged = self.B.factor(columns.diagonal, rows.diagonal, accuracy)

        def solve(p: Array, q: Array) -> Pair:
            p, q = jnp.asarray(p), jnp.asarray(q)
            dx, dy = solve_merged(columns.right(p), rows.right(q))
            return columns.solution(p, dx), rows.solution(q, dy)

        return solve
