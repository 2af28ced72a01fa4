"""Reach the arrays behind the tracers of `grad`, `vmap` and the like, which outside `jit` are there already.

JAX hands a primitive down through each transformation in turn. It ends at the primitive's implementation if the arrays
are known, and at its abstract evaluation if they are being traced for later. Tested on JAX 0.7.2, 0.10 and 0.12.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxipm.backend import placement
from jaxipm.backend.lanes import AnyArray
from jaxipm.backend.rows import Tree

Function: TypeAlias = Callable[[Tree, int, placement.Home], Tree]
# For one `vmap`, the axis that it maps in each leaf, or None where the leaf is shared.
Mapped: TypeAlias = tuple[int | None, ...]


class Found(NamedTuple):
    values: Tree  # They have no derivatives.
    is_differentiated: bool  # Whether JAX has asked for some.


class _OutOfReachError(Exception):
    """The arrays are not known yet, or not on one CPU device, or there are none in the batch."""


@dataclasses.dataclass(eq=False)
class _Errand:
    """What goes down with the leaves, and what is learnt on the way."""

    function: Function
    axes: int
    given: Any
    returned: Any = None
    is_differentiated: bool = False


def on_values(function: Function, inputs: Tree, axes: int) -> Found | None:
    """`function(arrays, axes, home)`, or None unless the arrays can be read on one CPU device.

    The leaves of `inputs` and of the output have `axes` batch axes in front. Each `vmap` gives the function one more.
    """
    leaves, given = jax.tree.flatten(inputs)
    errand = _Errand(function, axes, given)
    with contextlib.suppress(_OutOfReachError):
        outputs = _on_values.bind(*leaves, errand=errand, vmaps=())
        return Found(jax.tree.unflatten(errand.returned, outputs), errand.is_differentiated)
    return None


def _carry_out(*leaves: AnyArray, errand: _Errand, vmaps: tuple[Mapped, ...]) -> list[Array]:
    home = placement.home_of(leaves)
    if home is None:
        raise _OutOfReachError
    for place, mapped in enumerate(vmaps):
        leaves = tuple(_moved(np.asarray(leaf), axis, place) for leaf, axis in zip(leaves, mapped, strict=True))
    axes = len(vmaps) + errand.axes
    if any(0 in leaf.shape[:axes] for leaf in leaves):
        raise _OutOfReachError
    outputs, errand.returned = jax.tree.flatten(errand.function(jax.tree.unflatten(errand.given, leaves), axes, home))
    return outputs


def _moved(array: np.ndarray, axis: int | None, place: int) -> np.ndarray:
    """With its mapped axis, or a new one, behind those of the `place` vmaps that lie further out."""
    return np.expand_dims(array, place) if axis is None else np.moveaxis(array, place + axis, place)


def _trace(*_: object, **__: object) -> NoReturn:
    raise _OutOfReachError


def _map(leaves: Sequence[Array], mapped: Mapped, *, errand: _Errand, vmaps: tuple[Mapped, ...]) -> tuple[Any, ...]:
    outputs = _on_values.bind(*leaves, errand=errand, vmaps=(tuple(mapped), *vmaps))
    return outputs, [0] * len(outputs)


def _differentiate(leaves: Sequence[Array], _: object, *, errand: _Errand, vmaps: object) -> tuple[Any, ...]:
    errand.is_differentiated = True
    outputs = _on_values.bind(*leaves, errand=errand, vmaps=vmaps)
    return outputs, [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]


_on_values = Primitive("jaxipm_on_values")
_on_values.multiple_results = True
_on_values.def_impl(_carry_out)
_on_values.def_abstract_eval(_trace)
batching.primitive_batchers[_on_values] = _map
ad.primitive_jvps[_on_values] = _differentiate
