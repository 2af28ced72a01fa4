"""`solve_sharded`: one batch on many devices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxipm.api.prepare import Call, prepare
from jaxipm.api.run import run
from jaxipm.driver.stages import Inputs
from jaxipm.problem.lp import LP
from jaxipm.problem.result import Result


def solve_sharded(lp: LP, mesh: Mesh | None = None, method: Any = None, **options: Any) -> Result:
    """`solve`, with the longest batch axis split over all the devices of a mesh (by default, every device).

    Each device solves its own part with no communication. The batch may have any size, shared data is replicated, and
    derivatives work as for `solve`, whose keywords this takes.

    >>> print(solve_sharded(LP([[1, 2], [4, 3]], A_eq=[[1, 1]], b_eq=[1])).fun.round(6))
    [1. 3.]
    """
    if mesh is None:
        mesh = Mesh(np.array(jax.devices()), ("batch",))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, got {mesh!r}")
    call, inputs = prepare(lp, method, **options)
    if max(call.batch, default=0) <= 1 or 0 in call.batch:
        return run(call, inputs)
    return _run_on(mesh, call, inputs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_on(mesh: Mesh, call: Call, inputs: Inputs) -> Result:
    axis = int(np.argmax(call.batch))
    size = call.batch[axis]
    share = -(-size // mesh.size)
    split = PartitionSpec(*[None] * axis, mesh.axis_names)
    explicit = AxisType.Explicit in mesh.axis_types

    def place(leaf: Array, spec: PartitionSpec) -> Array:
        """A mesh with explicit axes wants to be told of every change of layout."""
        return jax.device_put(leaf, jax.NamedSharding(mesh, spec)) if explicit else leaf

    def filled(leaf: Array, spec: PartitionSpec) -> Array:
        """Copies of the last problem fill the last device's share."""
        if spec == split and size % mesh.size:
            widths = [(0, share * mesh.size - size if k == axis else 0) for k in range(leaf.ndim)]
            leaf = jnp.pad(place(leaf, PartitionSpec()), widths, mode="edge")
        return place(leaf, spec)

    def trimmed(leaf: Array) -> Array:
        return lax.slice_in_dim(place(leaf, PartitionSpec()), 0, size, axis=axis) if size % mesh.size else leaf

    specs = jax.tree.map(lambda leaf: split if leaf.shape[axis] == size else PartitionSpec(), inputs)
    local = call._replace(batch=(*call.batch[:axis], share, *call.batch[axis + 1 :]))
    solve = jax.shard_map(functools.partial(run, local), mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)
    return jax.tree.map(trimmed, solve(jax.tree.map(filled, inputs, specs)))
