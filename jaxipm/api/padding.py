"""Pad problems of different sizes into one batch, and cut their results back, on the host.

Added variables are fixed at zero, added inequalities are switched off, and added equalities read 0 = 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxipm.problem.bounds import Bounds
from jaxipm.problem.lp import LP
from jaxipm.problem.qp import QP
from jaxipm.problem.result import Certificate, Constraints, Result
from jaxipm.problem.sparse import dense


class Size(NamedTuple):
    n: int
    m_ub: int
    m_eq: int
    m_P: int  # The rows of P: n for a QP, and 0 for an LP.

    @property
    def entries(self) -> int:
        return self.n * max(self.m_ub + self.m_eq + self.m_P, 1)


def size_of(lp: LP | QP) -> Size:
    n, m_ub, m_eq = (0 if v is None else v.shape[-1] for v in (lp.c, lp.b_ub, lp.b_eq))
    return Size(n, m_ub, m_eq, n if isinstance(lp, QP) else 0)


def _stack(arrays: Sequence[Any], shape: tuple[int, ...], dtype: Any, fill: float = 0) -> np.ndarray:
    stacked = np.full((len(arrays), *shape), fill, dtype)
    for k, array in enumerate(arrays):
        if array is not None:
            stacked[k, ...][tuple(slice(length) for length in np.shape(array))] = array
    return stacked


def stack_problems(lps: Sequence[LP | QP], size: Size) -> LP | QP:
    """One batch from problems of one class, dtype and sense."""
    (n, m_ub, m_eq, m_P), dtype = size, lps[0].c.dtype

    def field(name: str, *shape: int, fill: float = 0) -> np.ndarray:
        return _stack([dense(vars(lp)[name]) for lp in lps], shape, dtype, fill)

    def side(name: str, absent: float) -> np.ndarray:
        bounds = [getattr(lp.bounds, name) for lp in lps]
        own = [np.broadcast_to(absent if b is None else b, lp.c.shape) for b, lp in zip(bounds, lps, strict=True)]
        return _stack(own, (n,), dtype)

    ub, eq = (field("A_ub", m_ub, n), field("b_ub", m_ub, fill=np.inf)), (field("A_eq", m_eq, n), field("b_eq", m_eq))
    linear = field("c", n), *ub, *eq, Bounds(side("lb", -np.inf), side("ub", np.inf)), field("offset"), lps[0].maximize
    return QP(field("P", n, n), *linear) if m_P else LP(*linear)


def _lengths(result: Result, size: Size) -> Result:
    """For each field of a result, the length of its last axis; -1 for those that do not depend on the size."""
    n, m_ub, m_eq, _ = size
    lengths = jax.tree.map(lambda _: -1, result)
    kinds = {"ineqlin": m_ub, "eqlin": m_eq, "lower": n, "upper": n}
    return lengths._with(
        x=n,
        certificate=Certificate(**kinds, ray=n),  # type: ignore[arg-type]
        history=None if lengths.history is None else lengths.history._replace(x=n),
        **{name: Constraints(length, length) for name, length in kinds.items()},  # type: ignore[arg-type]
    )


def stack_results(results: Sequence[Result], size: Size) -> Result:
    """One batch from results, without their histories."""
    results = [result._with(history=None, _not_convex=None) for result in results]

    def stack(length: int, *leaves: Any) -> np.ndarray:
        return _stack(leaves, () if length < 0 else (length,), leaves[0].dtype)

    return jax.tree.map(stack, _lengths(results[0], size), *results)


def unstack_result(batch: Result, row: int, size: Size) -> Result:
    """One problem's result at its own size. It is a copy, so that the padded batch can be freed."""
    return jax.tree.map(
        lambda n, leaf: np.array(leaf[row] if n < 0 else leaf[row, ..., :n])[()], _lengths(batch, size), batch
    )
