"""Choose dense or sparse algebra for a problem's matrices, by what each is estimated to cost."""

import collections
import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.host import owned
from jaxipm.backend.lanes import AnyArray
from jaxipm.backend.tracing import in_transformation, is_concrete, is_traced
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.sparse.ordering import order
from jaxipm.methods.base import Shape
from jaxipm.problem import limits
from jaxipm.problem.form import INFINITY, Data, Entries, Structure, factor_by_rows
from jaxipm.problem.sparse import Sparse, dense, nonzeros

# Nanoseconds that one problem spends in a Newton step, as `benchmarks.throughput` measures them on a CPU. For dense
# algebra, on a multiplication of the factorisation, in a tile and beyond its sizes, and on an entry of the matrix.
TILED_PRODUCT, LIBRARY_PRODUCT, DENSE_ENTRY, LARGEST_TILED = 0.11, 0.12, 1.2, 100
# For sparse algebra, on a product, on an entry of the matrix or the factor, and on an unknown.
SPARSE_PRODUCT, SPARSE_ENTRY, SPARSE_UNKNOWN = 0.4, 2.5, 3.0
# Below this, a step is too short to gain from a search for zeros.
SHORTEST_STEP = 1500.0
# Bounds on at most this share of the variables are stored for those alone.
FEW_BOUNDED = 0.6
# Compiling takes about as long as this many nanoseconds in each of a solve's steps.
COMPILING = 5e9 / 15
# The most entries, in a whole batch, that are stored to spare compiling for one more pattern.
MOST_SPARED = 20_000_000
# `vmap` and Jacobians hide their batch. It is taken to be this large, which leaves dense algebra to small matrices.
HIDDEN_BATCH = 1000
# Shapes, and patterns of each, that are remembered.
REMEMBERED = 64


def choose(data: Data, shape: Shape, problems: int) -> Data:
    """The caller's data in the form that suits a batch of this many problems. With 0, it is dense if it can be."""
    A_ub, A_eq = data.A_ub, data.A_eq
    m, blocks = shape.m_ub + shape.m_eq, [A for A in (A_ub, A_eq) if A is not None]
    may_be_dense = limits.fits_densely(m, shape.n)
    budget = _dense_step(shape) if may_be_dense else math.inf
    if blocks and (not may_be_dense or (problems and budget > SHORTEST_STEP)):
        parts = _sparse_parts(blocks, min(budget / SPARSE_ENTRY, limits.MAX_NONZEROS))
        if parts and (found := _entries(parts, shape, budget, problems)):
            return _with_bounded_columns(data._replace(A_ub=None, A_eq=None), *found)
        if not may_be_dense:
            raise limits.too_much_fill(m, shape.n)
    return data._replace(A_ub=dense(A_ub), A_eq=dense(A_eq))


def _with_bounded_columns(data: Data, values: Array, analysis: Analysis) -> Data:
    """The sparse problem, with no room kept for bounds that are known to be infinite if they are many."""

    def bounded(side: Array | None, sign: int) -> Pattern | None:
        if not is_concrete(side):
            return None
        known = np.asarray(side)
        columns = np.flatnonzero(~(sign * known >= INFINITY).reshape(-1, known.shape[-1]).all(0))
        is_few = len(columns) <= FEW_BOUNDED * known.shape[-1]
        return Pattern(0 * columns, columns, (1, known.shape[-1])) if is_few else None

    structure = _patterns.structure(Structure(analysis, bounded(data.lb, -1), bounded(data.ub, 1)))
    no_upper = structure.upper is not None and structure.upper.size == 0
    return data._replace(sparse=Entries(values, structure), ub=None if no_upper else data.ub)


def _dense_step(shape: Shape) -> float:
    m, n = shape.m_ub + shape.m_eq, shape.n
    factored, other = (m, n) if factor_by_rows(shape.m_ub, shape.m_eq, n) else (n, m)
    product = TILED_PRODUCT if factored <= LARGEST_TILED else LIBRARY_PRODUCT
    return product * factored**2 * (other / 2 + factored / 6) + DENSE_ENTRY * m * n


def _sparse_step(analysis: Analysis) -> float:
    entries, unknowns = analysis.pattern.size + analysis.slots, sum(analysis.pattern.shape)
    return SPARSE_PRODUCT * analysis.products + SPARSE_ENTRY * entries + SPARSE_UNKNOWN * unknowns


def _sparse_parts(blocks: Sequence[AnyArray | Sparse], most: float) -> list[Sparse]:
    """Each block with its pattern, or none if they have more entries than is worth it."""

    def on_host(A: AnyArray) -> np.ndarray | None:
        """A batch on an accelerator would take too long to fetch."""
        is_near = isinstance(A, np.ndarray) or A.ndim == 2 or jax.default_backend() == "cpu"
        return np.asarray(A) if is_concrete(A) and is_near and A.size else None

    def least_entries(A: AnyArray | Sparse) -> int:
        if isinstance(A, Sparse):
            return len(A.rows)
        known = on_host(A)
        return math.prod(A.shape[-2:]) if known is None else int(np.count_nonzero(known[(0,) * (A.ndim - 2)] != 0))

    def as_sparse(A: AnyArray) -> Sparse:
        if (known := on_host(A)) is not None:
            return nonzeros(known)
        m, n = A.shape[-2:]
        return Sparse(A.reshape(*A.shape[:-2], m * n), *np.divmod(np.arange(m * n), n), shape=(m, n))

    if sum(map(least_entries, blocks)) > most:
        return []
    return [A if isinstance(A, Sparse) else as_sparse(A) for A in blocks]


def _entries(parts: list[Sparse], shape: Shape, budget: float, problems: int) -> tuple[Any, Analysis] | None:
    """The blocks as one matrix's values and analysis, if its step costs less than the budget."""
    offsets = (0, shape.m_ub * shape.n)
    cells = np.concatenate([offset + A.rows * shape.n + A.columns for A, offset in zip(parts, offsets, strict=False)])
    analysis = _patterns.analysis(cells, shape, budget, _most_problems(parts, problems))
    if analysis is None:
        return None
    values = _joined([A.values for A in parts])
    if not np.array_equal(cells, analysis.pattern.cells):
        row = Sparse(values, 0 * cells, np.searchsorted(analysis.pattern.cells, cells), (1, analysis.pattern.size))
        return row.todense(), analysis
    return values[..., None, :], analysis


def _most_problems(parts: list[Sparse], problems: int) -> float:
    """The batch to reckon with. Traced values, or their derivatives, may be stored for a hidden batch of any size."""
    if is_traced(parts):
        return math.inf
    return max(problems, 1) * (HIDDEN_BATCH if in_transformation() else 1)


def _joined(values: list[AnyArray]) -> AnyArray:
    """The blocks' values end to end, for the batch that they make together."""
    if len(values) == 1:
        return values[0]
    batch = np.broadcast_shapes(*(each.shape[:-1] for each in values))
    if any(isinstance(each, jax.Array) for each in values):
        return jnp.concatenate([jnp.broadcast_to(each, (*batch, each.shape[-1])) for each in owned(values)], -1)
    return np.concatenate([np.broadcast_to(each, (*batch, each.shape[-1])) for each in values], -1)


@functools.lru_cache(maxsize=REMEMBERED)
def _analyse(pattern: Pattern, inequalities: int, budget: float) -> Analysis | None:
    ordering = order(pattern, inequalities, min(budget / SPARSE_PRODUCT, limits.MAX_PRODUCTS))
    analysis = None if ordering is None else Analysis(pattern, inequalities, ordering)
    return analysis if analysis is not None and _sparse_step(analysis) < budget else None


class _Patterns:
    """Each pattern compiles a program of its own, which a loop over matrices of one shape cannot afford.

    So only a shape's first pattern is taken at once. A later one is served by an earlier one that covers it, or else
    by dense algebra, until that has cost it as much time as compiling would. Either stores zeros, so neither serves a
    batch for which they would take much memory.
    """

    def __init__(self) -> None:
        self._taken: dict[Shape, collections.deque[Analysis]] = {}
        self._lost: dict[int, float] = {}
        self._structures: dict[Analysis, Structure] = {}
        self._lock = threading.Lock()

    def analysis(self, cells: np.ndarray, shape: Shape, budget: float, problems: float) -> Analysis | None:
        """The analysis to use for these cells of the matrix, which are counted row by row and may repeat."""
        m = shape.m_ub + shape.m_eq
        distinct = cells if np.all(np.diff(cells) > 0) else np.unique(cells)
        pattern = Pattern(distinct // shape.n, distinct % shape.n, (m, shape.n))
        if budget == math.inf and _analyse(pattern, shape.m_ub, budget) is None:
            return None  # A refusal must not depend on what else has been seen.
        with self._lock:
            taken = self._taken.setdefault(shape, collections.deque(maxlen=REMEMBERED))
            if same := [each for each in taken if each.pattern == pattern]:
                return same[0]
            if taken and not _compiles_anyway():
                lost = self._lost[hash(pattern)] = self._lost.pop(hash(pattern), 0) + budget * problems
                _trim(self._lost, REMEMBERED**2)
                room = MOST_SPARED / problems
                affordable = [each for each in taken if each.pattern.size <= room]
                wider = [each for each in affordable if np.isin(distinct, each.pattern.cells).all()]
                if wider and (wider[0].pattern.size < 2 * pattern.size or lost < COMPILING):
                    return wider[0]
                if lost < COMPILING and m * shape.n <= room:
                    return None
            found = _analyse(pattern, shape.m_ub, budget)
            if found is not None:
                taken.append(found)
            _trim(self._taken, REMEMBERED)
            return found

    def structure(self, wanted: Structure) -> Structure:
        """The first that this pattern had, if that covers the bounds wanted; else the one that covers all bounds."""

        def covers(known: Pattern | None, needed: Pattern | None) -> bool:
            return known is None or (needed is not None and bool(np.isin(needed.columns, known.columns).all()))

        with self._lock:
            first = self._structures.setdefault(wanted.analysis, wanted)
            _trim(self._structures, REMEMBERED)
        if first == wanted or _compiles_anyway():
            return wanted
        is_covered = covers(first.lower, wanted.lower) and covers(first.upper, wanted.upper)
        return first if is_covered else Structure(wanted.analysis)


def _trim(memory: dict[Any, Any], most: int) -> None:
    """Forget the oldest entry, if there are too many."""
    if len(memory) > most:
        del memory[next(iter(memory))]


def _compiles_anyway() -> bool:
    """Whether the caller's `jit` is tracing, which stages even an operation on constants."""
    return in_transformation() and is_traced(jax.lax.optimization_barrier(np.zeros((), np.float32)))


_patterns = _Patterns()
