"""The parameters of the path-following methods: numbers and scalar functions, either of which may be traced."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.tracing import is_traced
from jaxipm.problem.pytrees import pytree

Scalar: TypeAlias = Callable[[Any], Any]
F = TypeVar("F", bound=Callable[..., Any])

_CLOSED: list[Callable[..., Any]] = []


def checked(value: Any, name: str, wanted: str, holds: Callable[[float], bool]) -> Any:
    """One real number as a float, which must be `wanted`. A traced value is left for the run to check, as data."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}; use jax.vmap to try several")
    if is_traced(array):
        return array
    if not (np.isfinite(float(array)) and holds(float(array))):
        raise ValueError(f"{name} must be {wanted}, got {value}")
    return float(array)


def positive(value: Any, name: str) -> Any:
    """`checked` for a positive number."""
    return checked(value, name, "finite and positive", lambda number: number > 0)


def as_float(t: Any) -> Array:
    """A number or an array as a JAX array of floats."""
    return jnp.asarray(t, jnp.result_type(t, float))


@pytree
@dataclasses.dataclass(frozen=True)
class Function:
    """`t -> formula(t, *parameters)` as a pytree, so that one compiled program serves all values of the parameters."""

    formula: Callable[..., Any]
    parameters: tuple[Any, ...] = ()

    def _static(self) -> dict[str, Hashable]:
        return {"formula": self.formula}

    def __call__(self, t: Any) -> Array:
        return self.formula(t, *self.parameters)

    def __repr__(self) -> str:
        return f"{getattr(self.formula, '__name__', 'function').lstrip('_')}({', '.join(map(str, self.parameters))})"


def closed(formula: F) -> F:
    """Mark a function of this package that depends on its arguments alone, which spares tracing it at every call."""
    _CLOSED.append(formula)
    return formula


def is_closed(function: Any) -> bool:
    """Whether a function, or the formula of a `Function`, is marked `closed`."""
    formula = function.formula if isinstance(function, Function) else function
    return any(formula is each for each in _CLOSED)


class _Program:
    """A traced function of t and of the arrays it closed over. Programs that compute the same compare equal."""

    def __init__(self, jaxpr: Any, dtype: np.dtype, constants: list[Array]) -> None:
        self.jaxpr, self.dtype = jaxpr, dtype
        self.shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in constants]

    def __call__(self, t: Array, *constants: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, constants, t)[0].astype(self.dtype)

    @functools.cached_property
    def text(self) -> str:
        # The derivative is part of the text because a custom rule does not show in the value.
        program = jax.jit(jax.value_and_grad(lambda t, constants: self(t, *constants)))
        return program.lower(jax.ShapeDtypeStruct((), self.dtype), self.shapes).as_text()

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.text == other.text


def hoisted(function: Scalar, dtype: Any, name: str) -> Function:
    """A scalar function for arguments of this dtype, with the arrays and tracers it closes over as leaves."""
    if isinstance(function, Function):
        return function
    if is_closed(function):
        return Function(function)
    if not callable(function):
        raise TypeError(f"{name} must be a function of one number, got {function!r}")
    advice = f"{name} must be a JAX function from one real number to one real number"
    try:
        traced, out = jax.make_jaxpr(lambda t: function(t), return_shape=True)(jax.ShapeDtypeStruct((), dtype))
    except TypeError as error:
        reason = str(error).splitlines()[0]
        raise TypeError(f"{advice}, written with jax.numpy, but calling it failed: {reason}") from error
    if getattr(out, "shape", None) != () or not jnp.issubdtype(out.dtype, jnp.floating):
        raise TypeError(f"{advice}, but it returns {out}")
    with jax.ensure_compile_time_eval():
        constants = [each if isinstance(each, jax.Array) else jnp.asarray(each) for each in traced.consts]
    return Function(_Program(traced.jaxpr, dtype, constants), tuple(constants))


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
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    function = hoisted(function, dtype, name)
    if is_traced(function):
        return None
    t = t.astype(dtype)
    return np.array(_tabulate.lower(function, t, orders).compile()(function, t), np.float64)
