"""Everything about a sparse Newton system that depends on its pattern alone, as tables of positions.

With B for K or its transpose, so that its rows are the far side of `ordering`, the system is

    [ F + C   B ] [u]   [f]
    [ B'     -N ] [v] = [g]

The leaves are eliminated by their diagonal. The rest is factored as `L S L'`, where S is 1 on the far side and -1 on
the near side. L's entries live in numbered slots, and a slot on the diagonal ends up holding the entry's inverse.
"""

import functools
import itertools
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse import sums
from jaxipm.linalg.sparse.ordering import Ordering
from jaxipm.linalg.sparse.sums import BothWays

Positions: TypeAlias = np.ndarray | int


class Triangle(NamedTuple):
    """Entries of a factor, sorted by column and then by row. Rows and columns count in the order of elimination."""

    rows: np.ndarray
    columns: np.ndarray


class Products(NamedTuple):
    """For each product that an elimination subtracts, its two entries and the one that it changes."""

    left: np.ndarray
    right: np.ndarray
    target: np.ndarray


def _pairs_in_columns(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs `later >= earlier` of positions that have the same value in a sorted array."""
    counts = np.arange(len(columns)) - np.searchsorted(columns, columns) + 1
    later = np.repeat(np.arange(len(columns)), counts)
    return later, later - (np.arange(len(later)) - np.repeat(np.cumsum(counts) - counts, counts))


class Analysis:
    """The tables for one pattern, each made when it is first needed.

    They index the matrix's values with 0, 1 and -1 appended. The factor's entries are followed by a 0 and a 1 too.
    """

    def __init__(
        self, pattern: Pattern, inequalities: int, ordering: Ordering, coupling: Pattern | None = None
    ) -> None:
        self.coupling = coupling
        self.pattern, self.by_rows, self.is_leaf = pattern, ordering.by_rows, ordering.is_leaf
        self.inequalities, self.products = inequalities, ordering.products
        self.far, self.near = (pattern.rows, pattern.columns) if self.by_rows else (pattern.columns, pattern.rows)
        self.far_size, self.near_size = pattern.shape if self.by_rows else pattern.shape[::-1]
        self.zero, self.one, self.minus_one = range(pattern.size, pattern.size + 3)

        self.pivots, self.size = np.array(ordering.pivots), len(ordering.pivots)
        self.turn = np.zeros(self.far_size + self.near_size, int)  # Of each unknown but the leaves.
        self.turn[self.pivots] = np.arange(self.size)
        self.signs = np.where(self.pivots < self.far_size, 1, -1)
        rows = self.turn[np.fromiter(itertools.chain.from_iterable(ordering.below), int)]
        columns = np.repeat(np.arange(self.size), [len(each) for each in ordering.below])
        self._keys = np.sort(np.r_[columns * self.size + rows, np.arange(self.size) * (self.size + 1)])
        self.factor = Triangle(self._keys % self.size, self._keys // self.size)
        self.slots = len(self._keys)

        on_leaf = np.flatnonzero(self.is_leaf[self.near])
        self.leaf_values = on_leaf[np.lexsort((self.turn[self.far[on_leaf]], self.near[on_leaf]))]
        self.kept_values = np.flatnonzero(~self.is_leaf[self.near])
        self._key = pattern, coupling, inequalities, self.by_rows, self.pivots.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Analysis) and self._key == other._key

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """The positions in K above C, counted row by row."""
        m, n = self.pattern.shape
        return self.pattern.cells if self.coupling is None else np.r_[self.pattern.cells, m * n + self.coupling.cells]

    def _entry(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, columns * self.size + rows)

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """The entry of each pivot."""
        return self._entry(np.arange(self.size), np.arange(self.size))

    @functools.cached_property
    def rounds(self) -> np.ndarray:
        """For each pivot, how many rounds of independent pivots must come before it."""
        rounds = [0] * self.size
        parents = self.factor.rows[np.minimum(self.diagonal + 1, self.slots - 1)]
        has_parent = np.diff(np.r_[self.diagonal, self.slots]) > 1
        for pivot, parent in zip(np.flatnonzero(has_parent).tolist(), parents[has_parent].tolist(), strict=True):
            rounds[parent] = max(rounds[parent], rounds[pivot] + 1)
        return np.array(rounds)

    def leaf_products(self) -> Products:
        """What the leaves add, where `left` and `right` count in `leaf_values`."""
        left, right = _pairs_in_columns(self.near[self.leaf_values])
        turn = self.turn[self.far[self.leaf_values]]
        return Products(left, right, self._entry(turn[left], turn[right]))

    def below(self, rounds: int) -> np.ndarray:
        """The entries below the pivots of so many rounds."""
        rows, columns = self.factor
        return np.flatnonzero((rows > columns) & (self.rounds[columns] < rounds))

    def factor_products(self, rounds: int) -> Products:
        """What the pivots of so many rounds add or subtract."""
        below = self.below(rounds)
        left, right = (below[each] for each in _pairs_in_columns(self.factor.columns[below]))
        return Products(left, right, self._entry(self.factor.rows[left], self.factor.rows[right]))

    def _own_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The system's own entries times S: the entry of each, and its two values and its weight.

        The weights are F, then N or 1/N, then a 1, and then the entries of C.
        """
        unit_weight = len(self.turn)

        def group(entries: Positions, left: Positions, right: Positions, weight: Positions) -> np.ndarray:
            return np.stack(np.broadcast_arrays(np.atleast_1d(entries), left, right, weight))

        far, near = self.turn[self.far[self.kept_values]], self.turn[self.far_size + self.near[self.kept_values]]
        below, sign = (
            self._entry(np.maximum(far, near), np.minimum(far, near)),
            np.where(far < near, self.one, self.minus_one),
        )
        groups = [
            group(self.diagonal, self.one, self.one, self.pivots),
            group(self.slots + 1, self.one, self.one, unit_weight),
            group(below, self.kept_values, sign, unit_weight),
        ]
        if self.coupling is not None:
            rows, columns = self.turn[self.coupling.rows], self.turn[self.coupling.columns]
            lower = np.flatnonzero(rows > columns)
            groups.append(group(self._entry(rows[lower], columns[lower]), self.one, self.one, unit_weight + 1 + lower))
        joined = np.concatenate(groups, axis=1)
        return joined[0], joined[1:]

    @functools.cached_property
    def _assembly(self) -> sums.Sums:
        (targets, terms), leaves = self._own_terms(), self.leaf_products()
        left, right = self.leaf_values[leaves.left], self.leaf_values[leaves.right]
        terms = np.c_[terms, np.stack([left, right, self.far_size + self.near[left]])]
        return sums.plan(np.r_[targets, leaves.target], terms, self.slots + 2, self.zero)

    @property
    def assembly(self) -> sums.Sums:
        """The slots once the leaves are eliminated. They are numbered as these sums come out."""
        return self._assembly._replace(place=None)

    @functools.cached_property
    def slot(self) -> np.ndarray:
        """The slot of each entry."""
        return np.arange(self.slots + 2) if self._assembly.place is None else np.asarray(self._assembly.place, int)

    @functools.cached_property
    def bare_assembly(self) -> sums.Sums:
        """The slots before the leaves are eliminated."""
        targets, terms = self._own_terms()
        return sums.plan(self.slot[targets], terms, self.slots + 2, self.zero)

    def block_positions(self, turns: np.ndarray) -> np.ndarray:
        """The slots among the last rounds' pivots, as a symmetric matrix."""
        rows, columns = self.factor
        inside = np.flatnonzero(np.isin(columns, turns))
        i, j = np.searchsorted(turns, rows[inside]), np.searchsorted(turns, columns[inside])
        positions = np.full((len(turns),) * 2, self.slot[self.slots])
        positions[i, j] = positions[j, i] = self.slot[inside]
        return positions

    @functools.cached_property
    def leaf_columns(self) -> BothWays[sums.Sums]:
        """B's columns for the leaves: from the near side to the pivots, and back."""
        values = self.leaf_values
        turn, near = self.turn[self.far[values]], self.near[values]
        to_pivots = sums.plan(turn, np.stack([values, near]), self.size, self.zero)
        return BothWays(to_pivots, sums.plan(near, np.stack([values, turn]), self.near_size, self.zero))

    @functools.cached_property
    def multiplication(self) -> BothWays[sums.Sums]:
        """K x and K'y."""
        return sums.products(self.pattern, np.arange(self.pattern.size))

    @functools.cached_property
    def coupling_product(self) -> sums.Sums:
        """C x, for the entries of C followed by a 0."""
        C = self.coupling
        assert C is not None
        return sums.plan(C.rows, np.stack([np.arange(C.size), C.columns]), C.shape[0], C.size)
