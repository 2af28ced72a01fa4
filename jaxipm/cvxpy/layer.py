"""A parametrised CVXPY problem as a pure JAX function."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxipm.api.solve import solve
from jaxipm.backend.host import owned
from jaxipm.cvxpy import checks, outputs
from jaxipm.cvxpy.affine import Affine
from jaxipm.cvxpy.model import copied
from jaxipm.cvxpy.reduction import Rows, reduce
from jaxipm.problem.arrays import AnyArray, as_real, common_batch, common_dtype
from jaxipm.problem.bounds import Bounds
from jaxipm.problem.lp import LP
from jaxipm.problem.result import Result
from jaxipm.problem.sparse import Sparse


class _Parameter(NamedTuple):
    label: str
    shape: tuple[int, ...]
    sign: int  # The sign that its values must have, or 0.


class Layer:
    """A CVXPY problem that reduces to an LP, as a function from its parameters' values to its solution.

    CVXPY runs once, here. Calls are pure JAX, and work under `jit`, `vmap` and both modes of differentiation.

    Args:
        problem: It must follow CVXPY's rules for parameters (DPP), and be linear or piecewise linear.
        parameters: All of the problem's parameters, in the order in which calls give their values.
        variables: What calls return: variables, affine expressions of variables and parameters, and constraints of
            the problem. A constraint, or its `dual_variables[0]`, gives its dual in CVXPY's shape and sign.

    >>> x, cap = cp.Variable(2, nonneg=True), cp.Parameter()
    >>> layer = Layer(cp.Problem(cp.Maximize(2 * x[0] + x[1]), [cp.sum(x) <= 4, x[0] <= cap]), [cap], [x])
    >>> (best,) = layer([1.0, 3.0])
    >>> print(best.round(6))
    [[1. 3.]
     [3. 1.]]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Iterable[cp.Parameter],
        variables: Iterable[cp.Expression | cp.Constraint],
    ) -> None:
        checks.check_problem(problem)
        parameters = checks.listed(parameters, "parameters")
        asked = checks.outputs(problem, checks.listed(variables, "variables"))
        checks.check_parameters(problem, parameters, asked)
        model = copied(problem, parameters, asked)
        checks.check_rules(model)
        signs = checks.needed_signs(model)
        self._parameters = [
            _Parameter(f"parameters[{position}] ({leaf.name()!r})", leaf.shape, signs[position])
            for position, leaf in enumerate(parameters)
        ]
        self._shapes = [output.shape for output in asked]
        self._reduced = reduce(model)

    def __call__(self, *values: ArrayLike | Sequence[Any], **keywords: Any) -> tuple[Array, ...]:
        """An array for each of `variables`, in its shape behind the batch's axes; NaN where a problem is unsolved.

        Args:
            values: One for each of `parameters`, in its shape. Leading axes broadcast to a batch.
            keywords: Those of `jaxipm.solve`, such as `smoothing` and `tol`.
        """
        return self.solve(*values, **keywords)[0]

    def solve(self, *values: ArrayLike | Sequence[Any], **keywords: Any) -> tuple[tuple[Array, ...], Result]:
        """What a call returns, and the `Result` with each problem's status.

        Its `fun` is the objective with the problem's own sense and constant. Its other arrays belong to the LP that
        CVXPY made, and it can be the `start` of another call.
        """
        if len(values) != len(self._parameters):
            raise TypeError(f"the layer takes {len(self._parameters)} values, one per parameter, but got {len(values)}")
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(common_dtype(values)))
        flat = [_flattened(value, parameter, dtype) for value, parameter in zip(values, self._parameters, strict=True)]
        result = solve(self._lp(flat, dtype), **keywords)
        return self._outputs(result, flat), result

    def _outputs(self, result: Result, flat: Sequence[AnyArray]) -> tuple[Array, ...]:
        solved, batch = result.success[..., None], result.status.shape
        x = jnp.where(solved, result.x, 0)  # Or its NaN would reach the gradient of a parameter that multiplies it.
        marginals = [part.marginals for part in (result.ineqlin, result.eqlin, result.lower, result.upper)]
        arrays = []
        for output, shape in zip(self._reduced.variables, self._shapes, strict=True):
            value = outputs.evaluate(output, x, marginals, flat)
            value = jnp.broadcast_to(value, batch + value.shape[-1:])
            arrays.append(jnp.where(solved, value, jnp.nan).reshape(batch + shape))
        return tuple(arrays)

    def _lp(self, flat: Sequence[AnyArray], dtype: np.dtype) -> LP:
        batch = common_batch({each.label: value.shape[:-1] for each, value in zip(self._parameters, flat, strict=True)})
        reduced = self._reduced
        n = len(reduced.c.constant)

        def constraints(part: Rows) -> tuple[Sparse | None, AnyArray | None]:
            m = len(part.b.constant)
            if not m:
                return None, None
            return Sparse(part.values(flat, dtype), part.rows, part.columns, (m, n)), part.b(flat, dtype)

        def bound(side: Affine, absent: float) -> AnyArray | None:
            return None if _is_always(side, absent) else side(flat, dtype)

        A_ub, b_ub = constraints(reduced.inequalities)
        A_eq, b_eq = constraints(reduced.equalities)
        lower = 0.0 if _is_always(reduced.lower, 0.0) else bound(reduced.lower, -np.inf)
        bounds = Bounds(lower, bound(reduced.upper, np.inf))
        # A parameter that CVXPY finds to have no effect still gives its axes to the batch.
        offset = jnp.broadcast_to(reduced.offset(flat, dtype)[..., 0], batch)
        return LP(reduced.c(flat, dtype), A_ub, b_ub, A_eq, b_eq, bounds, offset, reduced.maximize)


def _flattened(value: object, parameter: _Parameter, dtype: np.dtype) -> AnyArray:
    """The value with its own axes made one. A wrong sign becomes NaN, and so the status INVALID_INPUT."""
    array = owned(as_real(value, f"the value of {parameter.label}", dtype))
    batch_axes = array.ndim - len(parameter.shape)
    if batch_axes < 0 or array.shape[batch_axes:] != parameter.shape:
        raise ValueError(
            f"the value of {parameter.label} must have shape {parameter.shape}, after any batch axes, "
            f"but has shape {array.shape}"
        )
    array = array.reshape(*array.shape[:batch_axes], int(np.prod(parameter.shape)))
    return jnp.where(parameter.sign * array < 0, jnp.nan, array) if parameter.sign else array


def _is_always(function: Affine, value: float) -> bool:
    return not function.terms and bool(np.all(function.constant == value))
