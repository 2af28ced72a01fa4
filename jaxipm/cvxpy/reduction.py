"""Let CVXPY reduce a parametrised problem once, and state the LP's data as affine functions of the parameters.

CVXPY's form is `minimise q @ x + d` with rows `A @ x + b` that are zero or not negative. It stores `[A, b]` as a tensor
whose third axis runs over its own vector of parameters, with a 1 at the end. Symmetric, diagonal and sparse leaves are
stored packed, in ways that differ between its versions. So each leaf is also handed in as a constraint `leaf == 0`,
whose rows are taken out again: they say where CVXPY has put it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from scipy.sparse import csr_array, diags_array, vstack

from jaxipm.cvxpy.affine import Affine, from_matrix
from jaxipm.cvxpy.solver import JaxIPM

_NOT_LINEAR = (
    "the problem is not linear: it does not reduce to an LP. A Layer takes affine expressions and piecewise-linear "
    "ones, such as abs, max, norm1 and norm_inf, but no squares, 2-norms or other cones of variables or parameters"
)


class Rows(NamedTuple):
    """Constraints with a fixed pattern: a value of the matrix for each of `rows` and `columns`, and a right side."""

    values: Affine
    rows: np.ndarray
    columns: np.ndarray
    b: Affine


class Reduced(NamedTuple):
    """The LP as functions of the flattened parameters, and each variable as a function of the LP's solution."""

    c: Affine
    offset: Affine
    inequalities: Rows
    equalities: Rows
    lower: Affine
    upper: Affine
    maximize: bool
    variables: tuple[Affine, ...]


class _Tensor(NamedTuple):
    """The entries of `[A, b]` that can be non-zero. Each has a row of `weights`, with a column for each parameter."""

    rows: np.ndarray
    columns: np.ndarray
    weights: csr_array

    def within(self, rows: np.ndarray) -> "_Tensor":
        """The part in these rows, which must ascend, numbered from 0."""
        kept = np.flatnonzero(np.isin(self.rows, rows))
        return _Tensor(np.searchsorted(rows, self.rows[kept]), self.columns[kept], self.weights[kept])

    def column(self, column: int, height: int) -> csr_array:
        """The weights of one column, with a row for each of its entries, zero or not."""
        kept = np.flatnonzero(self.columns == column)
        return _spread(self.weights[kept], self.rows[kept], height)


class _Reducer(JaxIPM):
    """The end of a chain of reductions that stops before any parameter needs a value."""

    # Else CVXPY also bounds the variables that it adds, from version 1.9 on, and that would change what is smoothed.
    BOUNDED_VARIABLES = False
    # CVXPY asks for a cone even for the 2-norm of a constant. Whether one is left is checked after the reduction.
    SUPPORTED_CONSTRAINTS: list[Any] = [cp.Zero, cp.NonNeg, cp.SOC, cp.ExpCone, cp.PowCone3D]  # noqa: RUF012

    def apply(self, problem: ParamConeProg) -> tuple[dict[str, ParamConeProg], dict[str, object]]:
        return {cp.settings.PARAM_PROB: problem}, {}


def reduce(problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable]) -> Reduced:
    """Reduce a DPP problem. Neither it nor its leaves are changed."""
    parameter_marks = [cp.Zero(cp.vec(leaf, order="C")) for leaf in parameters]
    variable_marks = [cp.Zero(cp.vec(leaf, order="C")) for leaf in variables]
    marks = [*parameter_marks, *variable_marks]
    program = _cone_program(cp.Problem(problem.objective, [*problem.constraints, *marks]))
    n, sizes = program.x.size, [leaf.size for leaf in parameters]
    owners = np.repeat([each.id for each in program.constraints], [each.size for each in program.constraints])

    def marked(mark: cp.Constraint) -> _Tensor:
        return packed.within(np.flatnonzero(owners == mark.id))

    packed = _tensor(program.A, len(owners))
    pack = _packing([marked(mark).column(n, mark.size) for mark in parameter_marks], program.A.shape[1])
    tensor = packed._replace(weights=packed.weights @ pack)

    maximize = isinstance(problem.objective, cp.Maximize)
    costs = (
        csr_array(getattr(program, "q" if hasattr(program, "q") else "c")) @ pack
    )  # Its name depends on the version.
    costs = -costs if maximize else costs

    is_equality = np.arange(len(owners)) < program.cone_dims.zero
    equalities = np.flatnonzero(is_equality & ~np.isin(owners, [mark.id for mark in marks]))
    inequalities = np.flatnonzero(~is_equality)
    lower_rows, lower = _bounds(tensor, inequalities, n, sizes, sign=1)
    upper_rows, upper = _bounds(tensor, inequalities, n, sizes, sign=-1)
    return Reduced(
        c=from_matrix(costs[:n], sizes),
        offset=from_matrix(costs[n:], sizes),
        inequalities=_rows(tensor, np.setdiff1d(inequalities, np.r_[lower_rows, upper_rows]), n, sizes),
        equalities=_rows(tensor, equalities, n, sizes),
        lower=lower,
        upper=upper,
        maximize=maximize,
        variables=tuple(_unpacking(marked(mark), mark.size, n) for mark in variable_marks),
    )


def _cone_program(problem: cp.Problem) -> ParamConeProg:
    try:
        data, _, _ = problem.get_problem_data(_Reducer(), enforce_dpp=True)
    except cp.SolverError as error:
        raise ValueError(_NOT_LINEAR) from error
    program = data[cp.settings.PARAM_PROB]
    if not all(isinstance(each, cp.Zero | cp.NonNeg) for each in program.constraints):
        raise ValueError(_NOT_LINEAR)
    return program


def _tensor(flat: csr_array, height: int) -> _Tensor:
    """From CVXPY's matrix, which has a row for every entry of `[A, b]`, column after column."""
    entries = flat.tocoo()
    used = entries.data != 0
    positions, index = np.unique(entries.row[used], return_inverse=True)
    weights = csr_array((entries.data[used], (index, entries.col[used])), shape=(len(positions), flat.shape[1]))
    columns, rows = np.divmod(positions, max(height, 1))
    return _Tensor(rows, columns, weights)


def _spread(weights: csr_array, rows: np.ndarray, height: int) -> csr_array:
    """A taller matrix, in which those of `weights` are these rows."""
    entries = weights.tocoo()
    return csr_array((entries.data, (rows[entries.row], entries.col)), shape=(height, weights.shape[1]))


def _packing(unpackings: list[csr_array], width: int) -> csr_array:
    """The matrix from our vector of parameters to CVXPY's. An entry that stands for two takes their mean."""
    one = csr_array(([1.0], ([0], [width - 1])), shape=(1, width))
    unpack = vstack([*unpackings, one], format="csr")
    copies = np.bincount(unpack.indices, minlength=width)
    return csr_array(diags_array(1 / np.maximum(copies, 1)) @ unpack.T)


def _unpacking(mark: _Tensor, size: int, n: int) -> Affine:
    """A variable as a function of the LP's solution."""
    coefficients = mark.weights[:, [-1]].toarray().ravel()
    return from_matrix(csr_array((coefficients, (mark.rows, mark.columns)), shape=(size, n + 1)), [n])


def _rows(tensor: _Tensor, rows: np.ndarray, n: int, sizes: list[int]) -> Rows:
    """These rows of `A @ x + b`, turned round to compare `-A @ x` with `b`."""
    part = tensor.within(rows)
    by_rows = np.lexsort((part.columns, part.rows))  # The order in which the solver keeps them.
    in_matrix = by_rows[part.columns[by_rows] < n]
    return Rows(
        values=from_matrix(-part.weights[in_matrix], sizes),
        rows=part.rows[in_matrix],
        columns=part.columns[in_matrix],
        b=from_matrix(part.column(n, len(rows)), sizes),
    )


def _bounds(tensor: _Tensor, rows: np.ndarray, n: int, sizes: list[int], sign: int) -> tuple[np.ndarray, Affine]:
    """Those of the rows that say `sign * x[j] + b >= 0`, and the bound that they give, which is cheaper than a row.

    A second such row for one variable stays a row, so that every inequality keeps its own term in the barrier.
    """
    part = tensor.within(rows)
    in_matrix = part.columns < n
    alone = np.bincount(part.rows[in_matrix], minlength=len(rows))[part.rows] == 1
    one_weight = np.diff(part.weights.indptr) == 1
    constant_is_sign = part.weights[:, [-1]].toarray().ravel() == sign
    candidates = np.flatnonzero(in_matrix & alone & one_weight & constant_is_sign)
    bounded, first = np.unique(part.columns[candidates], return_index=True)
    chosen = part.rows[candidates[first]]
    bound = from_matrix(_spread(-sign * part.column(n, len(rows))[chosen], bounded, n), sizes)
    bound.constant[np.setdiff1d(np.arange(n), bounded)] = -sign * np.inf
    return rows[chosen], bound
