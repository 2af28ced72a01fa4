"""A caller's scalar function as a program that compares by what it computes. Tested on JAX 0.7.2, 0.10 and 0.12.

`jax.closure_convert` lifts only the values that may be differentiated, and its functions compare by identity, so each
call with a new closure would compile the solver again. Lifting every constant needs the traced program itself.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jaxipm.backend import jaxprs


class Program:
    """A traced function of t and of the arrays it closed over. Programs that compute the same compare equal."""

    def __init__(self, jaxpr: Jaxpr, dtype: np.dtype, constants: list[Array]) -> None:
        self.jaxpr, self.dtype = jaxpr, dtype
        self.shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in constants]

    def __call__(self, t: Array, *constants: Array) -> Array:
        (value,) = jaxprs.evaluate(self.jaxpr, constants, t)
        return value.astype(self.dtype)

    @functools.cached_property
    def text(self) -> str:
        """The lowered value and derivative. A custom rule does not show in the value alone."""
        program = jax.jit(jax.value_and_grad(lambda t, constants: self(t, *constants)))
        return program.lower(jax.ShapeDtypeStruct((), self.dtype), self.shapes).as_text()

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.text == other.text


def lifted(function: Callable[[Array], Array], dtype: np.dtype) -> tuple[Program, tuple[Array, ...], object]:
    """Trace a function of one number: its program, the arrays and tracers it closes over, and its result's shapes."""
    traced, shapes = jax.make_jaxpr(lambda t: function(t), return_shape=True)(jax.ShapeDtypeStruct((), dtype))
    with jax.ensure_compile_time_eval():
        constants = [each if isinstance(each, jax.Array) else jnp.asarray(np.array(each)) for each in traced.consts]
    return Program(jaxprs.opened(traced), dtype, constants), tuple(constants), shapes
