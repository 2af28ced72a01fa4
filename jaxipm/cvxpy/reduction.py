"""Let CVXPY reduce a parametrised problem once, and state the LP's data as affine functions of the parameters.

CVXPY's form is `minimise q @ x + d` with rows `A @ x + b` that are zero or not negative. It stores `[A, b]` as a tensor
whose third axis runs over its own vector of parameters, with a 1 at the end. Symmetric, diagonal and sparse leaves are
stored packed, in ways that differ between its versions. So each parameter and each output is also handed in as a
constraint `it == 0`, whose rows are taken out again: they say where CVXPY has put it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from scipy.sparse import csr_array, diags_array, hstack, vstack

from jaxipm.cvxpy import outputs
from jaxipm.cvxpy.affine import Affine, from_matrix
from jaxipm.cvxpy.model import Model
from jaxipm.cvxpy.solver import JaxIPM
from jaxipm.cvxpy.tensor import Tensor, spread
from jaxipm.problem.arrays import AnyArray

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


class Arrays(NamedTuple):
    """The LP's data for given parameters. Of the matrices, these are the values."""

    c: AnyArray
    offset: AnyArray
    A_ub: AnyArray
    b_ub: AnyArray
    A_eq: AnyArray
    b_eq: AnyArray
    lower: AnyArray
    upper: AnyArray


class Reduced(NamedTuple):
    """The LP as functions of the flattened parameters, and what a layer returns. Pickles hold its fields in order."""

    c: Affine
    offset: Affine
    inequalities: Rows
    equalities: Rows
    lower: Affine
    upper: Affine
    maximize: bool
    variables: tuple[outputs.Output, ...]

    @property
    def sense(self) -> int:
        """The factor that makes the objective one to minimise."""
        return -1 if self.maximize else 1

    def at(self, parameters: Sequence[AnyArray], dtype: np.dtype) -> Arrays:
        """The data at these values. What depends on none of them is a NumPy array."""
        ub, eq = self.inequalities, self.equalities
        functions = (self.c, self.offset, ub.values, ub.b, eq.values, eq.b, self.lower, self.upper)
        arrays = Arrays(*(function(parameters, dtype) for function in functions))
        return arrays._replace(offset=arrays.offset[..., 0])


class _Side(NamedTuple):
    """The rows that have become lower bounds, or upper ones, with the variable of each."""

    rows: np.ndarray
    columns: np.ndarray
    bound: Affine


class _Reducer(JaxIPM):
    """The end of a chain of reductions that stops before any parameter needs a value."""

    # Else CVXPY also bounds the variables that it adds, from version 1.9 on, and that would change what is smoothed.
    BOUNDED_VARIABLES = False
    # CVXPY asks for a cone even for the 2-norm of a constant. Whether one is left is checked after the reduction.
    SUPPORTED_CONSTRAINTS: list[Any] = [cp.Zero, cp.NonNeg, cp.SOC, cp.ExpCone, cp.PowCone3D]  # noqa: RUF012

    def apply(self, problem: ParamConeProg) -> tuple[dict[str, ParamConeProg], dict[str, object]]:
        return {cp.settings.PARAM_PROB: problem}, {}


def reduce(model: Model) -> Reduced:
    """Reduce a DPP model."""
    expressions = [each for each in [*model.parameters, *model.outputs] if isinstance(each, cp.Expression)]
    marks = {id(each): cp.Zero(cp.vec(each, order="C")) for each in expressions}
    program = _cone_program(cp.Problem(model.objective, [*model.all_constraints, *marks.values()]))
    n, sizes = program.x.size, [leaf.size for leaf in model.parameters]
    owners = np.repeat([each.id for each in program.constraints], [each.size for each in program.constraints])

    def rows_of(constraint: cp.Constraint) -> np.ndarray:
        return np.flatnonzero(owners == constraint.id)

    packed = Tensor.of(program.A, len(owners))
    unpackings = [packed.within(rows_of(marks[id(leaf)])).column(n, leaf.size) for leaf in model.parameters]
    pack = _packing(unpackings, program.A.shape[1])
    tensor = packed._replace(weights=packed.weights @ pack)

    maximize = isinstance(model.objective, cp.Maximize)
    sense = -1 if maximize else 1
    packed_costs = getattr(program, "q" if hasattr(program, "q") else "c")  # Its name depends on the version.
    costs = sense * csr_array(packed_costs) @ pack

    is_equality = np.arange(len(owners)) < program.cone_dims.zero
    equalities = np.flatnonzero(is_equality & ~np.isin(owners, [mark.id for mark in marks.values()]))
    all_inequalities = np.flatnonzero(~is_equality)
    lower = _bounds(tensor, all_inequalities, n, sizes, sign=1)
    upper = _bounds(tensor, all_inequalities, n, sizes, sign=-1)
    inequalities = np.setdiff1d(all_inequalities, np.r_[lower.rows, upper.rows])
    duals = sense * _duals(len(owners), inequalities, equalities, lower, upper)

    def output(asked: cp.Expression | cp.Constraint) -> outputs.Output:
        if isinstance(asked, cp.Constraint):
            return outputs.dual(rows_of(asked), asked.shape, duals, [len(inequalities), len(equalities), n, n])
        return outputs.expression(tensor.within(rows_of(marks[id(asked)])), asked.size, n, sizes)

    return Reduced(
        c=from_matrix(costs[:n], sizes),
        offset=from_matrix(costs[n:], sizes),
        inequalities=_rows(tensor, inequalities, n, sizes),
        equalities=_rows(tensor, equalities, n, sizes),
        lower=lower.bound,
        upper=upper.bound,
        maximize=maximize,
        variables=tuple(map(output, model.outputs)),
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


def _packing(unpackings: list[csr_array], width: int) -> csr_array:
    """The matrix from our vector of parameters to CVXPY's. An entry that stands for two takes their mean."""
    one = csr_array(([1.0], ([0], [width - 1])), shape=(1, width))
    unpack = vstack([*unpackings, one], format="csr")
    copies = np.bincount(unpack.indices, minlength=width)
    return csr_array(diags_array(1 / np.maximum(copies, 1)) @ unpack.T)


def _rows(tensor: Tensor, rows: np.ndarray, n: int, sizes: list[int]) -> Rows:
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


def _bounds(tensor: Tensor, rows: np.ndarray, n: int, sizes: list[int], sign: int) -> _Side:
    """Those of the rows that say `sign * x[j] + b >= 0`, and the bound that they give, which is cheaper than a row.

    A second such row for one variable stays a row, so that every inequality keeps its own term in the barrier.
    """
    part = tensor.within(rows)
    in_matrix = part.columns < n
    alone = np.bincount(part.rows[in_matrix], minlength=len(rows))[part.rows] == 1
    candidates = np.flatnonzero(in_matrix & alone & ~part.varies & (part.constants == sign))
    bounded, first = np.unique(part.columns[candidates], return_index=True)
    chosen = part.rows[candidates[first]]
    bound = from_matrix(spread(-sign * part.column(n, len(rows))[chosen], bounded, n), sizes)
    bound.constant[np.setdiff1d(np.arange(n), bounded)] = -sign * np.inf
    return _Side(rows[chosen], bounded, bound)


def _duals(height: int, inequalities: np.ndarray, equalities: np.ndarray, lower: _Side, upper: _Side) -> csr_array:
    """The matrix from a minimisation's four vectors of marginals to the duals of CVXPY's rows."""
    n = len(lower.bound.constant)

    def placed(rows: np.ndarray, sources: np.ndarray, width: int) -> csr_array:
        return csr_array((np.ones(len(rows)), (rows, sources)), shape=(height, width))

    blocks = [
        -placed(inequalities, np.arange(len(inequalities)), len(inequalities)),
        placed(equalities, np.arange(len(equalities)), len(equalities)),
        placed(lower.rows, lower.columns, n),
        -placed(upper.rows, upper.columns, n),
    ]
    return hstack(blocks, format="csr")
