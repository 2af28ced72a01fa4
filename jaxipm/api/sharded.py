"""`solve_sharded`: one batch on many devices."""

from typing import Unpack

import jax
import numpy as np
from jax.sharding import Mesh

from jaxipm.api.meshes import run_on
from jaxipm.api.plain import carry_out
from jaxipm.api.prepare import prepare
from jaxipm.backend import placement
from jaxipm.backend.host import owned
from jaxipm.driver.options import Options
from jaxipm.methods.base import Method
from jaxipm.problem.lp import LP
from jaxipm.problem.qp import QP
from jaxipm.problem.result import Result


def solve_sharded(
    lp: LP | QP, mesh: Mesh | None = None, method: Method | str | None = None, **options: Unpack[Options]
) -> Result:
    """`solve`, with the longest batch axis split over all the devices of a mesh (by default, every device).

    Each device solves its own part with no communication. The batch may have any size, shared data is replicated, and
    derivatives work as for `solve`, whose keywords this takes, except `progress`.

    >>> print(solve_sharded(LP([[1, 2], [4, 3]], A_eq=[[1, 1]], b_eq=[1])).fun.round(6))
    [1. 3.]
    """
    if mesh is None:
        mesh = Mesh(np.array(jax.devices()), ("batch",))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, got {mesh!r}")
    call, inputs = prepare(lp, method, **options)
    longest = max(call.batch, default=0)
    if longest <= 1 or 0 in call.batch:
        return carry_out(call, inputs)
    # An uneven batch would be padded, and its result gathered on every device. This process's threads need neither.
    if longest % mesh.size and _is_local_cpu(mesh) and placement.home_of(jax.tree.leaves(inputs)) is not None:
        return carry_out(call, inputs)
    return run_on(mesh, call, owned(inputs))


def _is_local_cpu(mesh: Mesh) -> bool:
    return all(device.platform == "cpu" and device.process_index == jax.process_index() for device in mesh.devices.flat)
