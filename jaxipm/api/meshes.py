"""A prepared call on a mesh: each device solves its own part of the batch, with no communication."""

import functools
import math
from collections.abc import Hashable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, PartitionSpec

from jaxipm.api.prepare import Call
from jaxipm.api.run import run
from jaxipm.backend.varying import CANNOT_FOLLOW
from jaxipm.driver.stages import Inputs
from jaxipm.problem.result import Result

# For each batch axis, the mesh axes over which it is split.
Split: TypeAlias = tuple[tuple[Hashable, ...], ...]


def explicit_mesh(inputs: Inputs) -> AbstractMesh | None:
    """The mesh of the inputs or of the context, if it has explicit axes, as `jax.make_mesh` gives by default."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array)]
    return next((mesh for mesh in (jax.sharding.get_abstract_mesh(), *meshes) if _has_explicit_axes(mesh)), None)


@functools.partial(jax.jit, static_argnums=(0, 1))
def run_as_placed(mesh: AbstractMesh, call: Call, inputs: Inputs) -> Result:
    """Split the batch as the first input that splits it does. An input that is split otherwise is moved."""
    split: list[tuple[Hashable, ...]] = [()] * len(call.batch)
    for leaf in jax.tree.leaves(inputs):
        for axis, entry in enumerate(tuple(jax.typeof(leaf).sharding.spec)[: len(split)]):
            names = () if entry is None else entry if isinstance(entry, tuple) else (entry,)
            if leaf.shape[axis] > 1 and not split[axis] and not any(set(names) & set(used) for used in split):
                split[axis] = names
    try:
        return _run_split(mesh, tuple(split), call, inputs)
    except ValueError as error:
        if "at least one mesh axis" not in str(error):  # JAX 0.12's words when `vmap` has taken every axis.
            raise
        raise ValueError(CANNOT_FOLLOW) from error


@functools.partial(jax.jit, static_argnums=(0, 1))
def run_on(mesh: Mesh, call: Call, inputs: Inputs) -> Result:
    """Split the longest batch axis over the whole mesh. Copies of the last problem fill the last device's share."""
    axis = int(np.argmax(call.batch))
    size = call.batch[axis]
    extra = -size % mesh.size
    split = tuple(tuple(mesh.axis_names) if k == axis else () for k in range(len(call.batch)))
    if not extra:
        return _run_split(mesh, split, call, inputs)

    def filled(leaf: Array) -> Array:
        if leaf.shape[axis] == 1:
            return leaf
        widths = [(0, extra if k == axis else 0) for k in range(leaf.ndim)]
        return jnp.pad(_placed(leaf, mesh, PartitionSpec()), widths, mode="edge")

    def trimmed(leaf: Array) -> Array:
        return lax.slice_in_dim(_placed(leaf, mesh, PartitionSpec()), 0, size, axis=axis)

    longer = call._replace(batch=(*call.batch[:axis], size + extra, *call.batch[axis + 1 :]))
    return jax.tree.map(trimmed, _run_split(mesh, split, longer, jax.tree.map(filled, inputs)))


def _has_explicit_axes(mesh: Mesh | AbstractMesh) -> bool:
    return not mesh.empty and AxisType.Explicit in mesh.axis_types


def _placed(leaf: Array, mesh: Mesh | AbstractMesh, spec: PartitionSpec) -> Array:
    """A mesh with explicit axes wants to be told of every change of layout."""
    if not _has_explicit_axes(mesh):
        return leaf
    place = jax.device_put if isinstance(mesh, Mesh) else jax.sharding.reshard
    return place(leaf, jax.NamedSharding(mesh, spec))


def _run_split(mesh: Mesh | AbstractMesh, split: Split, call: Call, inputs: Inputs) -> Result:
    """`run` on each device of the mesh."""

    def spec(shape: tuple[int, ...]) -> PartitionSpec:
        return PartitionSpec(
            *(over if over and length > 1 else None for over, length in zip(split, shape, strict=False))
        )

    devices = [math.prod(mesh.shape[name] for name in over) for over in split]
    local = call._replace(batch=tuple(length // count for length, count in zip(call.batch, devices, strict=True)))
    solve = jax.shard_map(
        functools.partial(run, local),
        mesh=mesh,
        in_specs=(jax.tree.map(lambda leaf: spec(leaf.shape), inputs),),
        out_specs=spec(call.batch),
        check_vma=False,
    )
    return solve(jax.tree.map(lambda leaf: _placed(leaf, mesh, spec(leaf.shape)), inputs))
