"""A quadratic objective's P, taken apart into its diagonal and the rest where its zeros are known."""

from typing import Any

import numpy as np

from jaxipm.linalg.pattern import Pattern
from jaxipm.problem.sparse import MatrixForm, Sparse, on_host, summed


def only_diagonal(P: MatrixForm) -> Any:
    """The diagonal `(..., n)`, or None unless P is known to have no other entries."""
    if isinstance(P, Sparse):
        return summed(P.values, P.rows, P.shape[0]) if np.array_equal(P.rows, P.columns) else None
    if P.shape[-1] == 1:
        return P[..., 0]
    if (known := on_host(P)) is None:
        return None

    def is_diagonal(matrices: np.ndarray) -> bool:
        return np.count_nonzero(matrices) == np.count_nonzero(matrices.diagonal(0, -2, -1))

    first = known[(0,) * (known.ndim - 2)]  # It usually settles the matter.
    return known.diagonal(0, -2, -1).copy() if is_diagonal(first) and is_diagonal(known) else None


def split(P: Sparse) -> tuple[Any, Sparse]:
    """The diagonal, and the other entries of the symmetric part, each once and row by row."""
    n = P.shape[0]
    on, off = (np.flatnonzero(mask).astype(np.uint32) for mask in (P.rows == P.columns, P.rows != P.columns))
    mirrored = np.r_[P.rows[off] * n + P.columns[off], P.columns[off] * n + P.rows[off]]
    cells, targets = np.unique(mirrored, return_inverse=True)
    halves = P.values[..., np.r_[off, off]] / 2
    coupling = Sparse._on(Pattern(*np.divmod(cells, n), shape=P.shape), summed(halves, targets, len(cells)))
    return summed(P.values[..., on], P.rows[on], n), coupling
