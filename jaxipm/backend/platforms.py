"""Choose code by platform, and trace an accelerator's only when a program is lowered for one.

`lax.platform_dependent` traces every branch, and the accelerator's takes longer to trace than the CPU's. So that
branch is a single primitive, whose lowering rule does the tracing.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir


def _call(*leaves: Array, function: Callable[..., list[Array]], types: Any) -> list[Array]:
    return function(*leaves)


_deferred = Primitive("jaxipm_accelerator")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_deferred, mlir.lower_fun(_call, multiple_results=True))


def by_platform(cpu: Callable[[Any], Any], accelerator: Callable[[Any], Any], inputs: Any) -> Any:
    """`cpu(inputs)` or `accelerator(inputs)`, which give the same types. It cannot be mapped or differentiated."""
    cpu = jax.jit(cpu)
    jaxpr, shapes = jax.make_jaxpr(cpu, return_shape=True)(inputs)
    given, returned = jax.tree.structure(inputs), jax.tree.structure(shapes)

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(accelerator(jax.tree.unflatten(given, leaves)))

    def deferred(inputs: Any) -> Any:
        results = _deferred.bind(*jax.tree.leaves(inputs), function=flat, types=tuple(jaxpr.out_avals))
        return jax.tree.unflatten(returned, results)

    return lax.platform_dependent(inputs, cpu=cpu, default=deferred)
