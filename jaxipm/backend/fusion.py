"""Requests to XLA's CPU compiler about how to cut a tile's code into kernels. None changes a result.

An accelerator gets none of them. They rest on two attributes that XLA does not document, `inlineable` and
`xla_cpu_small_call`. Tested on JAX 0.7.2, 0.10 and 0.12.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxipm.backend.accelerator import on_accelerator
from jaxipm.backend.tracing import enable_x64

Function = TypeVar("Function", bound=Callable[..., Any])
Output = TypeVar("Output")

# The attribute behind `one_kernel` is not documented, so it is used only on the releases where it is tested. On
# others the same code runs a kernel per operation, which can be several times slower.
NEWEST_TESTED = (0, 12)
ONE_KERNEL = jax.__version_info__[:2] <= NEWEST_TESTED


@functools.cache
def warn_of_slower_path() -> None:
    """Say, once in a process, that `one_kernel` is not in use."""
    newest = ".".join(map(str, NEWEST_TESTED))
    warnings.warn(
        f"jaxipm is tested up to JAX {newest}. On JAX {jax.__version__} it takes a slower path on the CPU, with the "
        f'same answers. For full speed, upgrade jaxipm or install "jax=={newest}.*".',
        RuntimeWarning,
        stacklevel=2,
    )


def _not_inlined(function: Function, static_argnums: Sequence[int] = ()) -> Function:
    jitted = jax.jit(function, static_argnums=static_argnums)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return function(*arguments) if on_accelerator() else set_xla_metadata(jitted(*arguments), inlineable="false")

    return cast(Function, call)


@_not_inlined
def materialised(value: Array) -> Array:
    """A value that is computed once and kept, where XLA would compute it again for each use.

    It shares its argument's memory, which XLA overlooks when it lets a kernel overwrite that argument. So no expression
    of the argument's shape may read it entry by entry and this value at other entries. `tests/test_aliases.py` looks.
    """
    return value


def compiled_apart(*static_argnums: int) -> Callable[[Function], Function]:
    """Make a function's arguments and results be stored, and have it traced once per shape.

    Left to itself, XLA copies the computation of one sum into every term of the next.

    On several cores XLA marks large operations to be split among threads. Inside `one_kernel` it ignores that mark,
    except on the last operation of a called function, where JAX 0.7 to 0.10 then fail to link. XLA never marks a
    tuple, a parameter or a call, so every function here ends in one: a single result passes through `materialised`.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def ending_in_a_call(*arguments: Any) -> Any:
            return jax.tree.map(materialised, function(*arguments))

        return cast(Function, _not_inlined(ending_in_a_call, static_argnums))

    return decorate


def one_kernel(function: Callable[..., Output], updated: Sequence[bool]) -> Callable[..., Output]:
    """Compile a function of arrays, loops and all, into a single kernel.

    It may hold elementwise operations, slices, gathers and loops, but no matrix product, library call or scatter, and
    no reduction other than those of `backend.lanes`. XLA aborts if a parameter of such a kernel is unused, so each is
    hidden from constant folding and then read. Those that it has `updated` in place are in use, and a read would make
    XLA copy them. An empty array cannot be read, so the kernel makes its own.
    """

    def call(*arguments: Array) -> Output:
        def reading_all(*parameters: Array) -> tuple[Output, Array]:
            given = iter(parameters)
            with enable_x64(True):  # A float32 solve can hold float64 arrays.
                arrays = [next(given) if a.size else lax.full(a.shape, 0, a.dtype) for a in arguments]
            reads = [_corner(a) for a, used in zip(arrays, updated, strict=True) if a.size and not used]
            return function(*arrays), functools.reduce(lax.add, reads, lax.full((), 0, np.float32))

        outputs = jax.jit(reading_all)(*lax.optimization_barrier([a for a in arguments if a.size]))
        marked = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
        results, _ = lax.optimization_barrier(marked)
        return results

    return call


def _corner(array: Array) -> Array:
    first = lax.slice(array, [0] * array.ndim, [1] * array.ndim)
    return lax.convert_element_type(lax.reshape(first, ()), np.float32)
