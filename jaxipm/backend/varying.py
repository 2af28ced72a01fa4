"""Work inside a caller's `shard_map`, where JAX marks each array with the mesh axes along which it varies.

A loop's state must keep its mark, and the solver's loops begin with constants, which have none. The solver never
communicates, so the marks are taken off its inputs and put on all of its results. JAX has no call that takes one off,
hence the primitive. Tested on JAX 0.7.2, 0.10 and 0.12.
"""

from collections.abc import Callable, Hashable

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxipm.backend.rows import Tree

CANNOT_FOLLOW = (
    "an input is sharded over an explicit mesh axis, which jaxipm cannot follow here. Give linprog or solve the batch "
    "as a leading axis instead of through vmap, or make this call inside jax.shard_map, or use a mesh with "
    "axis_types=(jax.sharding.AxisType.Auto, ...)"
)

_unmark = Primitive("jaxipm_unmark")
_unmark.def_impl(lambda array: array)
_unmark.def_abstract_eval(lambda aval: jax.core.ShapedArray(aval.shape, aval.dtype, sharding=aval.sharding))
mlir.register_lowering(_unmark, lambda context, operand: [operand])


def _marks(array: Array) -> frozenset[Hashable]:
    """JAX 0.7 calls them `vma`."""
    kind = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _marked(array: Array, names: tuple[Hashable, ...]) -> Array:
    if hasattr(lax, "pcast"):
        return lax.pcast(array, names, to="varying")
    return lax.pvary(array, names)  # type: ignore[attr-defined]


def on_each_device(function: Callable[[Tree], Tree], inputs: Tree) -> Tree:
    """`function(inputs)`, which must not communicate, with results that vary wherever any input does."""
    leaves = jax.tree.leaves(inputs)
    if any(entry is not None for leaf in leaves for entry in jax.typeof(leaf).sharding.spec):
        raise ValueError(CANNOT_FOLLOW)
    names = tuple(sorted(frozenset().union(*map(_marks, leaves)), key=str))
    if not names:
        return function(inputs)
    results = function(jax.tree.map(_unmark.bind, inputs))
    return jax.tree.map(lambda leaf: _marked(leaf, names), results)
