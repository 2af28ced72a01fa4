"""A tile's sparse factor. Its first rounds are played line by line, and where the last fill in, they are one block."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.fusion import materialised
from jaxipm.backend.lanes import constant, take
from jaxipm.linalg import packed
from jaxipm.linalg.constants import doubled_boost
from jaxipm.linalg.sparse import lines
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.sparse.sums import BothWays
from jaxipm.linalg.system import Accuracy, Factor

# Costs in a Newton step, counted in products of a line: of an entry in the lines, and of a product and an entry of the
# block. `benchmarks.throughput set_cover facility` shows a change.
LINE_ENTRY, BLOCK_PRODUCT, BLOCK_ENTRY = 6.0, 0.4, 7.0
# The block takes time to compile, so it must save this share.
LEAST_SAVING = 0.2


class Split(NamedTuple):
    """How many rounds are played by lines, and what the factor and its solves then cost in products of a line."""

    rounds: int
    cost: float


def split(a: Analysis) -> Split:
    """The cheapest."""
    counts = np.diff(np.r_[a.diagonal, a.slots])
    by_lines = np.r_[0, np.cumsum(np.bincount(a.rounds, counts * ((counts - 1) / 2 + LINE_ENTRY)))]
    order = a.size - np.r_[0, np.cumsum(np.bincount(a.rounds))]
    costs = by_lines + order**2 * (BLOCK_PRODUCT * order / 6 + BLOCK_ENTRY)
    if costs.min() > (1 - LEAST_SAVING) * by_lines[-1]:
        return Split(len(by_lines) - 1, float(by_lines[-1]))
    return Split(int(costs.argmin()), float(costs.min()))


class _Tables:
    """The lines for one pattern. The accurate factor takes the leaves' products too, and has no block."""

    def __init__(self, a: Analysis, accurate: bool) -> None:
        played = a.rounds.max() + 1 if accurate else split(a).rounds
        self.elimination, self.substitution = _elimination(a, played, accurate), _substitution(a, played)
        self.dense = np.flatnonzero(a.rounds >= played)
        self.block = a.block_positions(self.dense)
        self.merge = np.arange(a.size)  # For each unknown, its place among all of them followed by the block's.
        self.merge[self.dense] = a.size + np.arange(len(self.dense))


_tables = functools.lru_cache(maxsize=16)(_Tables)


def _elimination(a: Analysis, played: int, with_leaves: bool) -> lines.Elimination:
    columns, found = a.factor.columns, a.factor_products(played)
    rounds, source = a.rounds + 1, columns[found.left]  # The leaves' products make up round 0.
    subtracts = a.signs[source] == a.signs[columns[found.target]]
    terms = np.stack([rounds[source], 2 * found.target + subtracts, a.slot[found.left], a.slot[found.right]])
    if with_leaves:
        leaves, first = a.leaf_products(), len(a.slot)
        terms = np.c_[np.stack([0 * leaves.left, 2 * leaves.target, first + leaves.left, first + leaves.right]), terms]
    term_rounds, group, left, right = terms[:, np.argsort(terms[0], kind="stable")]
    cut = lines.pack(lines.Terms(group, left, right), padding=(a.slot[a.slots],) * 2)

    # A line is played as soon as its last product is known, while that one's column is still in the cache.
    order = np.argsort(cut.last_term, kind="stable")
    target, subtracts = np.divmod(cut.group[order], 2)
    pivots, below = np.argsort(rounds, kind="stable"), a.below(played)
    below = below[np.argsort(rounds[columns[below]], kind="stable")]
    each_round = rounds[pivots], rounds[columns[below]], term_rounds[cut.last_term[order]]
    return lines.Elimination(
        roots=lines.table(a.slot[a.diagonal[pivots]]),
        scalings=lines.table(a.slot[below], a.slot[a.diagonal[columns[below]]]),
        lines=lines.table(a.slot[target], subtracts, cut.products[order]),
        starts=lines.table(*(np.searchsorted(each, np.arange(played + 2)) for each in each_round)),
    )


def _substitution(a: Analysis, played: int) -> BothWays[np.ndarray]:
    """The solves with L and with L', which leave the block's own entries out."""
    below, (zero, one) = a.below(played), a.slot[a.slots :]
    rows, columns = a.factor.rows[below], a.factor.columns[below]
    scale = np.where(a.rounds < played, a.slot[a.diagonal], one)

    def table(target: np.ndarray, source: np.ndarray, order: np.ndarray) -> np.ndarray:
        terms = lines.Terms(np.argsort(order)[target], a.slot[below], source)
        cut = lines.pack(terms, padding=(zero, order[0]), least=np.ones(a.size, int))
        unknown = order[cut.group]
        is_last = np.diff(unknown, append=-1) != 0
        return lines.table(unknown, np.where(is_last, scale[unknown], one), cut.products)

    in_rounds = np.argsort(a.rounds, kind="stable")
    return BothWays(table(rows, columns, in_rounds), table(columns, rows, in_rounds[::-1]))


def factor(a: Analysis, slots: Array, accuracy: Accuracy) -> Factor:
    """From the slots of `Analysis.assembly`, or for an accurate one, of `bare_assembly` and the leaves' columns."""
    tables = _tables(a, accuracy.is_high)
    if accuracy.is_high:
        L = lines.eliminate_accurately(tables.elimination, slots, doubled_boost(slots.dtype, accuracy))[: a.slots + 2]
    else:
        L = lines.eliminate(tables.elimination, slots)
    block = None
    if len(tables.dense):
        no_diagonal = jnp.zeros((len(tables.dense), *L.shape[1:]), L.dtype)
        block = packed.factor(L, tables.block, a.slot[a.slots], no_diagonal, a.signs[tables.dense])

    def merged(of_all: Array, of_block: Array) -> Array:
        return take(materialised(jnp.concatenate([of_all, of_block])), tables.merge)

    def solve(right: Array) -> Array:
        half = lines.substitute(tables.substitution.forward, L, right)
        signed = half if a.is_leaf.all() else half * constant(a.signs, right)
        if block is not None:
            signed = merged(signed, block.solve(take(half, tables.dense)))
        return lines.substitute(tables.substitution.back, L, signed)

    def inverse_pivots() -> Array:
        of_lines = take(L, a.slot[a.diagonal]) ** 2
        return of_lines if block is None else merged(of_lines, block.inverse_pivots())

    return Factor(solve, inverse_pivots)
