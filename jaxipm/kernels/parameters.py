"""The parameters of the path-following methods: numbers and scalar functions, either of which may be traced."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxipm.backend.programs import Program, lifted
from jaxipm.backend.tracing import is_traced
from jaxipm.problem.pytrees import pytree

Number: TypeAlias = float | Array
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]  # An array, or nested lists.
Scalar: TypeAlias = Callable[[Array], Array]
F = TypeVar("F", bound=Callable[..., Array])

_CLOSED: list[Callable[..., Array]] = []
_Program = Program  # The name under which version 0.1.0 stored it.


def checked(value: object, name: str, wanted: str, holds: Callable[[float], bool]) -> Number:
    """One real number as a float, which must be `wanted`. A traced value is left for the run to check, as data."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}; use jax.vmap to try several")
    if is_traced(array):
        return jnp.asarray(array)
    if not (np.isfinite(float(array)) and holds(float(array))):
        raise ValueError(f"{name} must be {wanted}, got {value}")
    return float(array)


def positive(value: object, name: str) -> Number:
    """`checked` for a positive number."""
    return checked(value, name, "finite and positive", lambda number: number > 0)


def as_float(t: ArrayLike) -> Array:
    """A number or an array as a JAX array of floats."""
    return jnp.asarray(t, jnp.result_type(t, float))


@pytree
@dataclasses.dataclass(frozen=True)
class Function:
    """`t -> formula(t, *parameters)` as a pytree, so that one compiled program serves all values of the parameters."""

    formula: Callable[..., Array]
    parameters: tuple[Number, ...] = ()

    def _static(self) -> dict[str, Hashable]:
        return {"formula": self.formula}

    def __call__(self, t: ArrayLike) -> Array:
        return self.formula(t, *self.parameters)

    def __repr__(self) -> str:
        return f"{getattr(self.formula, '__name__', 'function').lstrip('_')}({', '.join(map(str, self.parameters))})"


def closed(formula: F) -> F:
    """Mark a function of this package that depends on its arguments alone, which spares tracing it at every call."""
    _CLOSED.append(formula)
    return formula


def is_closed(function: object) -> bool:
    """Whether a function, or the formula of a `Function`, is marked `closed`."""
    formula = function.formula if isinstance(function, Function) else function
    return any(formula is each for each in _CLOSED)


def hoisted(function: Scalar, dtype: np.dtype, name: str) -> Function:
    """A scalar function for arguments of this dtype, with the arrays and tracers it closes over as leaves."""
    if isinstance(function, Function):
        return function
    if is_closed(function):
        return Function(function)
    if not callable(function):
        raise TypeError(f"{name} must be a function of one number, got {function!r}")
    advice = f"{name} must be a JAX function from one real number to one real number"
    try:
        program, constants, out = lifted(function, dtype)
    except TypeError as error:
        reason = str(error).splitlines()[0]
        raise TypeError(f"{advice}, written with jax.numpy, but calling it failed: {reason}") from error
    if not isinstance(out, jax.ShapeDtypeStruct) or out.shape or not jnp.issubdtype(out.dtype, jnp.floating):
        raise TypeError(f"{advice}, but it returns {out}")
    return Function(program, constants)


def derivative(function: Scalar, order: int = 1) -> Callable[[Array], Array]:
    """A derivative of a scalar function, by `jax.grad`, for each entry of an array."""
    for _ in range(order):
        function = jax.grad(function)
    return jnp.vectorize(lambda t: function(t))


@functools.partial(jax.jit, static_argnums=2)
def _tabulate(function: Function, t: Array, orders: int) -> list[Array]:
    return [derivative(function, order)(t) for order in range(orders)]


def table(function: Scalar, t: np.ndarray, orders: int, name: str) -> np.ndarray | None:
    """A function and its derivatives at some points, `(orders, len(t))`, or None if it depends on a traced value."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    function = hoisted(function, dtype, name)
    if is_traced(function):
        return None
    t = t.astype(dtype)
    return np.array(_tabulate.lower(function, t, orders).compile()(function, t), np.float64)
