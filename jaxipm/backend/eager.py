"""Reach the arrays behind the tracers of `grad`, `vmap` and the like, which outside `jit` are there already.

JAX hands a primitive down through each transformation in turn. It ends at the primitive's implementation if the arrays
are known, and at its abstract evaluation if they are being traced for later. Tested on JAX 0.7.2, 0.10 and 0.12.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxipm.backend import placement
from jaxipm.backend.rows import Tree

Output = TypeVar("Output")
# For one `vmap`, the axis that it maps in each leaf, or None where the leaf is shared.
Mapped: TypeAlias = tuple[int | None, ...]
Flat: TypeAlias = Callable[[list[np.ndarray], int, placement.Home], list[Array]]


class _OutOfReachError(Exception):
    """The arrays are not known yet, or not on one CPU device, or there are none in the batch."""


def on_values(function: Callable[[Tree, int, placement.Home], Output], inputs: Tree, axes: int) -> Output | None:
    """`function(arrays, axes, home)` without derivatives, or None unless the arrays can be read on one CPU device.

    The leaves of `inputs` and of the output have `axes` batch axes in front. Each `vmap` gives the function one more.
    """
    leaves, given = jax.tree.flatten(inputs)
    returned = []

    def flat(arrays: list[np.ndarray], added: int, home: placement.Home) -> list[Array]:
        outputs, structure = jax.tree.flatten(function(jax.tree.unflatten(given, arrays), added + axes, home))
        returned.append(structure)
        return outputs

    with contextlib.suppress(_OutOfReachError):
        outputs = _on_values.bind(*leaves, function=flat, vmaps=())
        return jax.tree.unflatten(returned.pop(), outputs)
    return None


def _carry_out(*leaves: Array, function: Flat, vmaps: tuple[Mapped, ...]) -> list[Array]:
    home = placement.home_of(leaves)
    if home is None:
        raise _OutOfReachError
    arrays = [np.asarray(leaf) for leaf in leaves]
    for place, mapped in enumerate(vmaps):
        arrays = [_moved(array, axis, place) for array, axis in zip(arrays, mapped, strict=True)]
    if any(0 in array.shape[: len(vmaps)] for array in arrays):
        raise _OutOfReachError
    return function(arrays, len(vmaps), home)


def _moved(array: np.ndarray, axis: int | None, place: int) -> np.ndarray:
    """With its mapped axis, or a new one, behind those of the `place` vmaps that lie further out."""
    return np.expand_dims(array, place) if axis is None else np.moveaxis(array, place + axis, place)


def _trace(*_: object, **__: object) -> NoReturn:
    raise _OutOfReachError


def _map(leaves: Sequence[Array], mapped: Mapped, *, function: Flat, vmaps: tuple[Mapped, ...]) -> tuple[Any, ...]:
    outputs = _on_values.bind(*leaves, function=function, vmaps=(tuple(mapped), *vmaps))
    return outputs, [0] * len(outputs)


def _differentiate(leaves: Sequence[Array], _: object, **params: Any) -> tuple[list[Array], list[ad.Zero]]:
    outputs = _on_values.bind(*leaves, **params)
    return outputs, [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]


_on_values = Primitive("jaxipm_on_values")
_on_values.multiple_results = True
_on_values.def_impl(_carry_out)
_on_values.def_abstract_eval(_trace)
batching.primitive_batchers[_on_values] = _map
ad.primitive_jvps[_on_values] = _differentiate
