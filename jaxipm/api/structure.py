"""Choose dense algebra, sparse algebra or a dense core for a problem's matrices, by what each is estimated to cost."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.api import estimates, quadratic
from jaxipm.api.patterns import REMEMBERED, Patterns
from jaxipm.backend.host import owned
from jaxipm.backend.lanes import AnyArray
from jaxipm.backend.tracing import in_transformation, is_concrete, is_traced
from jaxipm.linalg import core
from jaxipm.linalg.core import Core
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.sparse.ordering import order
from jaxipm.methods.base import Shape
from jaxipm.problem import limits
from jaxipm.problem.form import INFINITY, Data, Entries, Quadratic, Structure
from jaxipm.problem.sparse import MatrixForm, Sparse, dense, nonzeros, on_host, summed

# Bounds on at most this share of the variables are stored for those alone.
FEW_BOUNDED = 0.6
# `vmap` and Jacobians hide their batch. It is taken to be this large, which leaves dense algebra to small matrices.
HIDDEN_BATCH = 1000


def choose(data: Data, P: MatrixForm | None, shape: Shape, problems: int) -> tuple[Data, Shape]:
    """The caller's data in the form that suits a batch of this many problems. With 0, it is dense if it can be."""
    if P is not None:
        diagonal = quadratic.only_diagonal(P)
        data, shape = data._replace(P=Quadratic(diagonal=diagonal)), shape._replace(coupled=diagonal is None)
    blocks = [A for A in (data.A_ub, data.A_eq, P if shape.coupled else None) if A is not None]
    is_shared = problems > 1 and _is_shared([data.A_ub, data.A_eq])
    may_be_dense = limits.fits_densely(shape.dense_rows, shape.n)
    budget = estimates.dense_step(shape, is_shared) if may_be_dense else math.inf
    parts = []
    if blocks and (not may_be_dense or (problems and estimates.dense_step(shape) > estimates.SHORTEST_STEP)):
        most = math.inf if is_shared else budget / estimates.SPARSE_ENTRY
        parts = _sparse_parts(blocks, min(most, limits.MAX_NONZEROS))
    hidden_batch = _most_problems(parts, problems)
    diagonal, C = quadratic.split(parts.pop()) if parts and shape.coupled else (None, None)
    K = _stacked(parts, shape) if parts or C is not None else None
    own = None if K is None else _cheapest(K, C, shape, is_shared, budget)
    if own is None and blocks and not may_be_dense:
        raise limits.too_much_fill(shape.dense_rows, shape.n)

    shape = shape._replace(costly_factor=estimates.has_costly_factor(shape, own))
    analysis = None if own is None else _patterns.analysis(own, shape, budget, hidden_batch)
    if isinstance(analysis, Analysis) and C is not None and analysis.coupling is not None:
        data = data._replace(P=Quadratic(diagonal=diagonal, coupling=_laid_out(C, analysis.coupling)))
    elif shape.coupled:
        data = data._replace(P=Quadratic(dense=dense(P)))
    if K is None or analysis is None:
        return data._replace(A_ub=dense(data.A_ub), A_eq=dense(data.A_eq)), shape
    data = _with_bounded_columns(data._replace(A_ub=None, A_eq=None), _laid_out(K, analysis.pattern), analysis)
    return data, shape._replace(analysis=analysis)


def _is_shared(blocks: Sequence[MatrixForm | None]) -> bool:
    """Whether there is one known matrix for the whole batch."""
    return all(is_concrete(leaf) for leaf in jax.tree.leaves(blocks)) and all(
        (A.values.ndim == 1 if isinstance(A, Sparse) else A.ndim == 2) for A in blocks if A is not None
    )


def _cheapest(K: Sparse, C: Sparse | None, shape: Shape, is_shared: bool, budget: float) -> Analysis | Core | None:
    """Sparse algebra or a dense core, if either takes less than the budget for a step."""
    pattern = _distinct(K)
    found = None
    if (block := core.block_of(pattern, shape.coupled)) is not None:
        known = on_host(K.values, core=1) if budget > estimates.SHORTEST_FOR_REPEATS else None
        values = None if known is None else _laid_out(Sparse._on(K._pattern, known), pattern).reshape(-1, pattern.size)
        found = core.find(block, shape.m_ub, shape.coupled, values)
    cored_step = math.inf if found is None else estimates.cored_step(shape, found, is_shared)
    analysis = _analyse(pattern, shape.m_ub, min(budget, cored_step), None if C is None else C._pattern)
    return found if analysis is None and cored_step < budget else analysis


def _with_bounded_columns(data: Data, values: Array, analysis: Analysis | Core) -> Data:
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


def _sparse_parts(blocks: Sequence[MatrixForm], most: float) -> list[Sparse]:
    """Each block with its pattern, or none if they have more entries than is worth it."""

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


def _stacked(parts: list[Sparse], shape: Shape) -> Sparse:
    """`A_ub` above `A_eq`, or without either, the one row 0 = 0."""
    if not parts:
        return Sparse(np.zeros(1, shape.dtype), [0], [0], (1, shape.n))
    rows = np.concatenate([A.rows + offset for A, offset in zip(parts, (0, shape.m_ub), strict=False)])
    pattern = Pattern(rows, np.concatenate([A.columns for A in parts]), (shape.m_ub + shape.m_eq, shape.n))
    return Sparse._on(pattern, _joined([A.values for A in parts]))


def _distinct(A: Sparse) -> Pattern:
    """Its positions, each once and row by row."""
    cells = A._pattern.cells
    return (
        A._pattern if np.all(np.diff(cells) > 0) else Pattern(*np.divmod(np.unique(cells), A.shape[1]), shape=A.shape)
    )


def _laid_out(A: Sparse, pattern: Pattern) -> Any:
    """Its values as the one row `(..., 1, nnz)`, for a pattern that covers it."""
    if A._pattern == pattern:
        return A.values[..., None, :]
    return summed(A.values, np.searchsorted(pattern.cells, A._pattern.cells), pattern.size)[..., None, :]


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
def _analyse(pattern: Pattern, inequalities: int, budget: float, coupling: Pattern | None) -> Analysis | None:
    ordering = order(pattern, inequalities, min(budget / estimates.SPARSE_PRODUCT, limits.MAX_PRODUCTS), coupling)
    analysis = None if ordering is None else Analysis(pattern, inequalities, ordering, coupling)
    return analysis if analysis is not None and estimates.sparse_step(analysis) < budget else None


_patterns = Patterns()
