"""A pytree with a row for each problem, in one matrix for each dtype.

A row then moves in one copy for each dtype, and a compiled call returns few arrays, each of which costs a microsecond
or two. On several cores, JAX 0.12 would also hand the copies of a row's many leaves to other threads, which takes
longer than solving a small problem.
"""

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
    """The leaves side by side, by the name of their dtype."""

    matrices: dict[str, Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    leaves: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata={"static": True})  # Of one row.

    def unpacked(self) -> Tree:
        """The pytree again."""
        used = dict.fromkeys(self.matrices, 0)
        leaves = []
        for leaf in self.leaves:
            name, size = leaf.dtype.name, math.prod(leaf.shape)
            columns = self.matrices[name][:, used[name] : used[name] + size]
            leaves.append(columns.reshape(len(columns), *leaf.shape))
            used[name] += size
        return jax.tree.unflatten(self.structure, leaves)


def packed(tree: Tree) -> Packed:
    """`tree`, whose leaves all have the same number of rows."""
    leaves, structure = jax.tree.flatten(tree)
    columns: dict[str, list[Array]] = {}
    for leaf in leaves:
        columns.setdefault(leaf.dtype.name, []).append(leaf.reshape(len(leaf), math.prod(leaf.shape[1:])))
    matrices = {name: jnp.concatenate(parts, axis=1) for name, parts in columns.items()}
    return Packed(matrices, structure, tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves))
