"""Which of a layer's hidden variables may turn out idle, decided once from the pattern of its LP.

A variable is hidden if no output and no quadratic term holds it. Its weights are its coefficients that depend on
parameters, in the objective or in an inequality. The rows here are the inequalities, the equalities, `-x <= -lower`,
`x <= upper` and the objective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array, vstack

from jaxipm.cvxpy import idle, outputs
from jaxipm.cvxpy.affine import Affine, from_matrix, to_matrix
from jaxipm.cvxpy.idle import Graph
from jaxipm.cvxpy.reduction import Reduced
from jaxipm.cvxpy.tensor import Tensor, spread, varying
from jaxipm.problem.form import INFINITY


class Hidden(NamedTuple):
    """The entries of the variables that may be idle."""

    graph: Graph
    positions: np.ndarray  # Among the values of both matrices, then both bounds and the costs.
    values: Affine
    units: np.ndarray  # For a weight, its size when its parameters are 1. Else 0.
    limits: Affine  # For each row, the right side if it may switch an obstacle off. Else 0.
    without_weight: bool  # Whether a variable may be idle whatever the weights are.
    has_bounds: bool  # Whether one of them may have a bound other than 0.


def analyse(reduced: Reduced, sizes: Sequence[int]) -> Hidden | None:
    """None if no value of the parameters leaves a hidden variable idle."""
    entries, b = _stacked(reduced, sizes)
    n, m_ub = len(reduced.c.constant), len(reduced.inequalities.b.constant)
    m = m_ub + len(reduced.equalities.b.constant)
    is_equality = np.isin(np.arange(b.shape[0]), np.arange(m_ub, m))
    constant_b = b[:, [-1]].toarray().ravel()
    on, may_be_off = constant_b < INFINITY, varying(b) & ~is_equality
    on |= is_equality

    def graph_of(positions: np.ndarray) -> Graph:
        rows = entries.rows[positions]
        variables, columns = np.unique(entries.columns[positions], return_inverse=True)
        return Graph(rows, columns, is_equality[rows], rows == len(on) - 1, variables)

    shown = [outputs.columns(output) for output in reduced.variables]
    squared = np.zeros(0, int) if reduced.P is None else np.r_[reduced.P.rows, reduced.P.columns]
    excluded = np.concatenate([*shown, squared, entries.columns[entries.varies & is_equality[entries.rows]]])
    present = on[entries.rows] & (entries.varies | (entries.constants != 0))
    positions = np.flatnonzero(present & ~np.isin(entries.columns, excluded))
    if not len(positions):
        return None
    graph, part = graph_of(positions), entries.entries(positions)

    def directions(waived: np.ndarray, on: np.ndarray) -> np.ndarray:
        """For each entry, the direction in which its variable is idle when all weights are zero."""
        with jax.ensure_compile_time_eval():
            found = idle.find(graph, np.sign(part.constants) * ~part.varies, waived, on)
        return np.asarray(found.direction)[graph.columns]

    possible = directions(part.varies, on & ~may_be_off) != 0
    if not possible.any():
        return None
    # A row that only follows its variables is left out of `limits`, so that a batch of its right sides shares a matrix.
    follows = directions(part.varies, on) * part.constants < 0
    switches = np.intersect1d(part.rows[possible & ~follows], np.flatnonzero(may_be_off))
    without_weight = directions(np.zeros_like(part.varies), on & ~np.isin(np.arange(len(on)), switches)).any()

    part = part.entries(np.flatnonzero(possible))
    bounds = part.rows[(part.rows >= m) & (part.rows < m + 2 * n)]
    return Hidden(
        graph=graph_of(positions[possible]),
        positions=positions[possible],
        values=from_matrix(part.weights, sizes),
        units=abs(part.weights[:, :-1]).sum(axis=1),
        limits=from_matrix(spread(b[switches], switches, len(on)), sizes),
        without_weight=bool(without_weight),
        has_bounds=bool(b[bounds].count_nonzero()),
    )


def _stacked(reduced: Reduced, sizes: Sequence[int]) -> tuple[Tensor, csr_array]:
    """The entries of all the rows, and their right sides."""
    ub, eq, n = reduced.inequalities, reduced.equalities, len(reduced.c.constant)
    m_ub, each = len(ub.b.constant), np.arange(n)
    m = m_ub + len(eq.b.constant)

    def stack(*parts: tuple[int, Affine]) -> csr_array:
        return vstack([sign * to_matrix(function, sizes) for sign, function in parts], format="csr")

    ones, zero = Affine(np.ones(n), {}), Affine(np.zeros(1), {})
    entries = Tensor(
        rows=np.concatenate([ub.rows, m_ub + eq.rows, m + each, m + n + each, np.full(n, m + 2 * n)]),
        columns=np.concatenate([ub.columns, eq.columns, each, each, each]),
        weights=stack((1, ub.values), (1, eq.values), (-1, ones), (1, ones), (reduced.sense, reduced.c)),
    )
    return entries, stack((1, ub.b), (1, eq.b), (-1, reduced.lower), (1, reduced.upper), (1, zero))
