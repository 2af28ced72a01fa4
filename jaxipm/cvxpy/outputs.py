"""What a layer returns: expressions and duals, as functions of the solution and the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, hstack

from jaxipm.cvxpy.affine import Affine, from_matrix
from jaxipm.cvxpy.tensor import Tensor
from jaxipm.problem.arrays import AnyArray


class Expression(NamedTuple):
    """`M @ x + b`, where both M and b depend on the parameters. Only the entries of M that do are kept one by one."""

    constant_part: Affine  # Of x.
    coefficients: Affine
    rows: np.ndarray
    columns: np.ndarray
    b: Affine


class Dual(NamedTuple):
    """A constraint's dual as a function of the marginals: the inequalities', equalities', lower and upper bounds'."""

    of_marginals: Affine


Output = Affine | Expression | Dual  # An `Affine` is a function of x alone, as a variable is.


def expression(mark: Tensor, size: int, n: int, sizes: Sequence[int]) -> Affine | Expression:
    """The expression whose `[M, b]` is `mark`."""
    fixed = mark.entries(np.flatnonzero(~mark.varies))
    of_x = from_matrix(csr_array((fixed.constants, (fixed.rows, fixed.columns)), shape=(size, n + 1)), [n])
    if not mark.varies.any():
        return of_x
    varying = mark.entries(np.flatnonzero(mark.varies))
    M = varying.entries(np.flatnonzero(varying.columns < n))
    return Expression(
        of_x, from_matrix(M.weights, sizes), M.rows, M.columns, from_matrix(varying.column(n, size), sizes)
    )


def dual(rows: np.ndarray, shape: tuple[int, ...], duals: csr_array, sizes: Sequence[int]) -> Dual:
    """The dual of the constraint in these rows of CVXPY's, where `duals` gives all rows' from marginals of `sizes`.

    CVXPY lists a constraint's entries column after column. One that the problem holds twice gets the sum of both duals.
    """
    size = int(np.prod(shape))
    entries = np.resize(np.arange(size).reshape(shape).ravel(order="F"), len(rows))
    gather = csr_array((np.ones(len(rows)), (entries, rows)), shape=(size, duals.shape[0]))
    return Dual(from_matrix(hstack([gather @ duals, csr_array((size, 1))], format="csr"), sizes))


def columns(output: Output) -> np.ndarray:
    """The LP's variables that the output holds."""
    if isinstance(output, Expression):
        return np.r_[columns(output.constant_part), output.columns]
    if isinstance(output, Affine) and output.terms:
        return output.terms[0].sources
    return np.zeros(0, int)


def evaluate(output: Output, x: Array, marginals: Sequence[Array], parameters: Sequence[AnyArray]) -> AnyArray:
    """The flat output, with some or all of the batch's axes."""
    if isinstance(output, Affine):
        return output([x], x.dtype)
    if isinstance(output, Dual):
        return output.of_marginals(marginals, x.dtype)
    batch = x.shape[:-1]

    def of_parameters(function: Affine) -> Array:
        return jnp.broadcast_to(function(parameters, x.dtype), batch + function.constant.shape)

    total = of_parameters(output.b)
    total += jnp.broadcast_to(output.constant_part([x], x.dtype), total.shape)
    return total.at[..., output.rows].add(of_parameters(output.coefficients) * x[..., output.columns])
