"""Part of a batch: one index applied to the leading axes of every array in a pytree."""

from collections.abc import Sequence
from types import EllipsisType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm.backend.tracing import is_concrete, is_traced
from jaxipm.problem.arrays import AnyArray

Tree = TypeVar("Tree")
AxisIndex: TypeAlias = int | np.integer | slice | EllipsisType | Sequence[int] | AnyArray | None
Index: TypeAlias = AxisIndex | tuple[AxisIndex, ...]


def part_of(tree: Tree, batch: tuple[int, ...], index: Index) -> Tree:
    """`tree`, whose leaves all begin with the axes `batch`, indexed over those axes by NumPy's rules."""
    parts = tuple(_on_host(part) for part in (index if isinstance(index, tuple) else (index,)))
    traced = is_traced(parts)
    if not traced:
        _check(batch, parts)

    def indexed(leaf: AnyArray) -> AnyArray:
        whole = (*parts, *[slice(None)] * (leaf.ndim - len(batch)))
        if traced:
            return jnp.asarray(leaf)[whole]
        if isinstance(leaf, jax.Array) and is_concrete(leaf) and len(leaf.devices()) > 1:
            return jnp.asarray(np.asarray(leaf)[whole])  # JAX refuses most indices on an explicitly sharded axis.
        return leaf[whole]

    return jax.tree.map(indexed, tree)


def _on_host(part: AxisIndex) -> AxisIndex:
    """Lists and concrete arrays as NumPy's, since JAX takes no list for an index."""
    if isinstance(part, Sequence) and is_traced(part):
        return jnp.asarray(part)
    if isinstance(part, Sequence):
        return np.asarray(part, None if part else int)
    return np.asarray(part) if hasattr(part, "__array__") and not is_traced(part) else part


def _check(batch: tuple[int, ...], parts: tuple[AxisIndex, ...]) -> None:
    """JAX would clip a position that is out of range, and so hand back another problem's answer."""
    try:
        np.broadcast_to(False, batch)[parts]
    except IndexError as error:
        holds = f"a batch of shape {batch}" if batch else "one problem, not a batch"
        raise IndexError(f"this result holds {holds}: {error}") from None
