"""A parametrised CVXPY problem as a pure JAX function."""

import functools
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
from jaxipm.backend.tracing import is_concrete
from jaxipm.cvxpy import checks, hidden, limit, outputs
from jaxipm.cvxpy.model import copied
from jaxipm.cvxpy.reduction import Arrays, Reduced, Rows, reduce
from jaxipm.problem.arrays import AnyArray, as_real, common_batch, common_dtype
from jaxipm.problem.bounds import Bounds
from jaxipm.problem.lp import LP
from jaxipm.problem.qp import QP
from jaxipm.problem.result import Result
from jaxipm.problem.sparse import Sparse


class _Parameter(NamedTuple):
    label: str
    shape: tuple[int, ...]
    sign: int  # The sign that its values must have, or 0.


class Layer:
    """A CVXPY problem that reduces to an LP or a QP, as a function from its parameters' values to its solution.

    CVXPY runs once, here. Calls are pure JAX, and work under `jit`, `vmap` and both modes of differentiation.

    Args:
        problem: It must follow CVXPY's rules for parameters (DPP), and be linear or piecewise linear, but for
            quadratic terms in its objective.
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

        Its `fun` is the objective with the problem's own sense and constant. Its other arrays belong to the LP or
        QP that CVXPY made, and it can be the `start` of another call.
        """
        if len(values) != len(self._parameters):
            raise TypeError(f"the layer takes {len(self._parameters)} values, one per parameter, but got {len(values)}")
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(common_dtype(values)))
        flat = [_flattened(value, parameter, dtype) for value, parameter in zip(values, self._parameters, strict=True)]
        batch = common_batch({each.label: value.shape[:-1] for each, value in zip(self._parameters, flat, strict=True)})
        mu = as_real(keywords.get("smoothing", 0.0), "smoothing", dtype)
        common_batch({"the parameters": batch, "smoothing": mu.shape})

        reduced, arrays = self._reduced, self._reduced.at(flat, dtype)
        idle = None if is_concrete(mu) and not np.any(mu) else self._hidden
        changes = idle and limit.changes(idle, flat, mu)
        if idle and changes:
            arrays = limit.restated(arrays, reduced, idle, changes)
        result = solve(_problem(reduced, arrays, batch), **keywords)
        return self._outputs(result, flat, changes), result

    @functools.cached_property
    def _hidden(self) -> hidden.Hidden | None:
        """Only smoothing needs it."""
        return hidden.analyse(self._reduced, [int(np.prod(each.shape)) for each in self._parameters])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_hidden"}

    def _outputs(self, result: Result, flat: Sequence[AnyArray], changes: limit.Changes | None) -> tuple[Array, ...]:
        solved, batch = result.success[..., None], result.status.shape
        # The NaN of an unsolved problem would reach the gradient of any parameter that multiplies it.
        x = jnp.where(solved, result.x, 0)
        kinds = (result.ineqlin, result.eqlin, result.lower, result.upper)
        marginals = [jnp.where(solved, kind.marginals, 0) for kind in kinds]
        if changes:
            marginals = limit.unscaled(marginals, self._reduced, changes)
        arrays = []
        for output, shape in zip(self._reduced.variables, self._shapes, strict=True):
            value = outputs.evaluate(output, x, marginals, flat)
            value = jnp.broadcast_to(value, batch + value.shape[-1:])
            arrays.append(jnp.where(solved, value, jnp.nan).reshape(batch + shape))
        return tuple(arrays)


def _problem(reduced: Reduced, arrays: Arrays, batch: tuple[int, ...]) -> LP | QP:
    n = arrays.c.shape[-1]

    def constraints(pattern: Rows, values: AnyArray, b: AnyArray) -> tuple[Sparse | None, AnyArray | None]:
        shape = (b.shape[-1], n)
        return (Sparse(values, pattern.rows, pattern.columns, shape), b) if shape[0] else (None, None)

    def bound(side: AnyArray, absent: float) -> AnyArray | None:
        return None if _is_always(side, absent) else side

    A_ub, b_ub = constraints(reduced.inequalities, arrays.A_ub, arrays.b_ub)
    A_eq, b_eq = constraints(reduced.equalities, arrays.A_eq, arrays.b_eq)
    lower = 0.0 if _is_always(arrays.lower, 0.0) else bound(arrays.lower, -np.inf)
    bounds = Bounds(lower, bound(arrays.upper, np.inf))
    # A parameter that CVXPY finds to have no effect still gives its axes to the batch.
    offset = jnp.broadcast_to(arrays.offset, jnp.broadcast_shapes(arrays.offset.shape, batch))
    if reduced.P is None or arrays.P is None:
        return LP(arrays.c, A_ub, b_ub, A_eq, b_eq, bounds, offset, reduced.maximize)
    P = Sparse(arrays.P, reduced.P.rows, reduced.P.columns, (n, n))
    return QP(P, arrays.c, A_ub, b_ub, A_eq, b_eq, bounds, offset, reduced.maximize)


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


def _is_always(array: AnyArray, value: float) -> bool:
    """Whether the array depends on no parameter, and has only this value."""
    return isinstance(array, np.ndarray) and bool(np.all(array == value))
