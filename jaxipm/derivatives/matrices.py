"""The matrices of a whole batch, or their tangents, in operations that JAX can differentiate and transpose."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import add
from jaxipm.linalg.products import dot
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.problem.form import Data, Quadratic


class BatchMatrix(NamedTuple):
    """The matrices of `data`. One that is None is zero, and one that is shared is never copied."""

    data: Data
    m_ub: int
    m_eq: int

    def finite(self) -> "BatchMatrix":
        """With zeros for the entries of invalid problems, which would spread NaN."""
        return self._replace(data=jax.tree.map(lambda A: jnp.where(jnp.isfinite(A), A, 0), self.data))

    def times(self, x: Array) -> Array:
        """K x."""
        if (sparse := self.data.sparse) is not None and self.m_ub + self.m_eq:
            rows, columns = sparse.analysis.pattern.indices
            return _scattered(sparse.values, x, columns, rows, self.m_ub + self.m_eq)
        parts = [
            jnp.zeros((*x.shape[:-1], m), x.dtype) if A is None else dot(A, x[..., None])[..., 0]
            for A, m in ((self.data.A_ub, self.m_ub), (self.data.A_eq, self.m_eq))
        ]
        return jnp.concatenate(parts, -1)

    def transposed_times(self, y: Array, n: int) -> Array:
        """K'y."""
        if (sparse := self.data.sparse) is not None and self.m_ub + self.m_eq:
            rows, columns = sparse.analysis.pattern.indices
            return _scattered(sparse.values, y, rows, columns, n)
        blocks = (self.data.A_ub, y[..., : self.m_ub]), (self.data.A_eq, y[..., self.m_ub :])
        parts = (dot(part[..., None, :], A)[..., 0, :] for A, part in blocks if A is not None)
        return sum(parts, jnp.zeros((*y.shape[:-1], n), y.dtype))

    def curvature(self, x: Array) -> Array | float:
        """P x."""
        dense, diagonal, coupling = self.data.P or Quadratic()
        parts = [] if diagonal is None else [diagonal * x]
        if dense is not None:
            parts += [dot(dense, x[..., None])[..., 0] / 2, dot(x[..., None, :], dense)[..., 0, :] / 2]
        if coupling is not None:
            analysis = self.data.sparse and self.data.sparse.analysis
            assert isinstance(analysis, Analysis) and analysis.coupling is not None
            rows, columns = analysis.coupling.indices
            parts.append(_scattered(coupling, x, columns, rows, x.shape[-1]))
        return add(parts) if parts else 0.0


def _scattered(values: Array | None, v: Array, sources: np.ndarray, targets: np.ndarray, size: int) -> Array:
    """A sparse product. The batch's axes go last, so that each entry moves one contiguous row."""
    v = jnp.moveaxis(v, -1, 0)
    result = jnp.zeros((size, *v.shape[1:]), v.dtype)
    if values is not None:
        terms = jnp.moveaxis(values[..., 0, :], -1, 0) * v.at[sources].get(mode="promise_in_bounds")
        result = result.at[targets].add(terms, mode="promise_in_bounds")
    return jnp.moveaxis(result, 0, -1)
