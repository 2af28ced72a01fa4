"""Choose code by platform, and trace an accelerator's only when a program is lowered for one.

`lax.platform_dependent` traces every branch, and the accelerator's takes longer to trace than the CPU's. So that
branch is a single primitive, whose lowering rule does the tracing. Tested on JAX 0.7.2, 0.10 and 0.12.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxipm.backend.settings import Settings

Input = TypeVar("Input")
Output = TypeVar("Output")


def _call(*leaves: Array, function: Callable[..., list[Array]], **_: object) -> list[Array]:
    return function(*leaves)


def _lower(context: mlir.LoweringRuleContext, *operands: Any, **params: Any) -> Sequence[Any]:
    """By now the caller's `with` blocks have ended, such as one that switches x64 on for the solve alone."""
    with params["settings"].restored():
        return mlir.lower_fun(_call, multiple_results=True)(context, *operands, **params)


_deferred = Primitive("jaxipm_accelerator")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *_, types, **__: types)
mlir.register_lowering(_deferred, _lower)


def by_platform(cpu: Callable[[Input], Output], accelerator: Callable[[Input], Output], inputs: Input) -> Output:
    """`cpu(inputs)` or `accelerator(inputs)`, which give the same types. It cannot be mapped or differentiated."""
    cpu = jax.jit(cpu)
    traced, shapes = jax.make_jaxpr(cpu, return_shape=True)(inputs)
    given = jax.tree.structure(inputs)
    returned = jax.tree.structure(shapes)

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(accelerator(jax.tree.unflatten(given, leaves)))

    def deferred(inputs: Input) -> Output:
        leaves = jax.tree.leaves(inputs)
        results = _deferred.bind(*leaves, function=flat, types=tuple(traced.out_avals), settings=Settings())
        return jax.tree.unflatten(returned, results)

    return lax.platform_dependent(inputs, cpu=cpu, default=deferred)
