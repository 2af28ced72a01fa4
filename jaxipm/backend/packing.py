"""A pytree in one array for each dtype. Every array that a compiled call returns costs a microsecond or two."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.backend.rows import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The leaves end to end, by the name of their dtype."""

    buffers: dict[str, Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    leaves: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata={"static": True})

    def unpacked(self) -> Tree:
        """The pytree again."""
        used = dict.fromkeys(self.buffers, 0)
        leaves = []
        for leaf in self.leaves:
            name, size = leaf.dtype.name, math.prod(leaf.shape)
            leaves.append(self.buffers[name][used[name] : used[name] + size].reshape(leaf.shape))
            used[name] += size
        return jax.tree.unflatten(self.structure, leaves)


def packed(tree: Tree) -> Packed:
    """`tree`, for a later compiled call to take up."""
    leaves, structure = jax.tree.flatten(tree)
    names = sorted({leaf.dtype.name for leaf in leaves})
    buffers = {name: jnp.concatenate([leaf.ravel() for leaf in leaves if leaf.dtype.name == name]) for name in names}
    return Packed(buffers, structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves))
