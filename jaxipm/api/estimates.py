"""The nanoseconds that one problem spends in a Newton step, as `benchmarks.throughput` measures them on a CPU."""

import math
from typing import NamedTuple

from jaxipm.linalg.core import Core
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.methods.base import Shape

# For dense algebra, on a multiplication of the factorisation, in a tile and beyond its sizes, and on an entry.
TILED_PRODUCT, LIBRARY_PRODUCT, DENSE_ENTRY, LARGEST_TILED = 0.11, 0.12, 1.2, 100
# A tile that shares its matrix is taken to spend this share of that on the Gram matrix and the entries.
SHARED = 0.6
# For sparse algebra, on a product, on an entry of the matrix or the factor, and on an unknown.
SPARSE_PRODUCT, SPARSE_ENTRY, SPARSE_UNKNOWN = 0.4, 2.5, 3.0
# Below these, a step is too short to gain from a search for zeros, and for lines that repeat.
SHORTEST_STEP, SHORTEST_FOR_REPEATS = 1500.0, 3000.0
# More solves with each factor pay once it costs this many: from 40 dense rows.
COSTLY_FACTOR = 9


class _Dense(NamedTuple):
    """The length of the side that is factored, and of the other."""

    factored: int
    other: int

    @classmethod
    def of(cls, shape: Shape, core: Core | None = None) -> "_Dense":
        m, n = (shape.m_ub + shape.m_eq, shape.n) if core is None else core.shape
        return cls(m, n) if (core or shape).by_rows else cls(n, m)

    def products(self, share: float = 1.0) -> float:
        return self.factored**2 * (share * self.other / 2 + self.factored / 6)

    def step(self, shape: Shape, is_shared: bool) -> float:
        is_tiled = self.factored <= LARGEST_TILED
        share = SHARED if is_shared and is_tiled else 1.0
        entries = share * self.factored * self.other + shape.coupled * shape.n**2
        return (TILED_PRODUCT if is_tiled else LIBRARY_PRODUCT) * self.products(share) + DENSE_ENTRY * entries


def dense_step(shape: Shape, is_shared: bool = False) -> float:
    """With the whole matrix dense."""
    return _Dense.of(shape).step(shape, is_shared)


def cored_step(shape: Shape, core: Core, is_shared: bool) -> float:
    """A core goes in tiles whatever its size, so one that is too large for them is of no use."""
    if core.size > LARGEST_TILED:
        return math.inf
    return _Dense.of(shape, core).step(shape, is_shared) + SPARSE_UNKNOWN * sum(core.pattern.shape)


def sparse_step(analysis: Analysis) -> float:
    """With the sparse factor."""
    entries, unknowns = len(analysis.cells) + analysis.slots, sum(analysis.pattern.shape)
    return SPARSE_PRODUCT * analysis.products + SPARSE_ENTRY * entries + SPARSE_UNKNOWN * unknowns


def has_costly_factor(shape: Shape, analysis: Analysis | Core | None) -> bool:
    """Whether a factorisation has many more multiplications than a solve."""
    if isinstance(analysis, Analysis):
        return analysis.products >= COSTLY_FACTOR * 2 * (analysis.slots + len(analysis.leaf_values))
    sides = _Dense.of(shape, analysis)
    return sides.products() >= COSTLY_FACTOR * max(sides.factored * (2 * sides.other + sides.factored), 1)
