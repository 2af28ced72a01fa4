"""Choose how a prepared call runs. Outside `jit` and on one CPU device, its solve is driven from Python."""

import contextlib
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxipm.api import meshes, progress
from jaxipm.api.prepare import Call
from jaxipm.api.run import Solved, run, solved, with_derivatives
from jaxipm.backend import direct, eager, placement
from jaxipm.backend.batch import Plan
from jaxipm.backend.host import owned
from jaxipm.backend.tracing import in_transformation, is_debugging
from jaxipm.driver import options
from jaxipm.driver.stages import Inputs
from jaxipm.problem.result import Result


def carry_out(call: Call, inputs: Inputs, show_progress: bool = False) -> Result:
    """The result of `run(call, inputs)`, by the quickest way."""
    if not options.flag(show_progress, "progress") or in_transformation():
        return _reporting(call, inputs, progress.unseen)
    with progress.bar(True, _solves(call)) as report:
        return _reporting(call, inputs, report)


def _solves(call: Call) -> int:
    return math.prod(call.batch) * (2 if call.straight_through else 1)


def _reporting(call: Call, inputs: Inputs, report: Callable[[int], None]) -> Result:
    axes = len(call.batch)
    may_drive = 0 not in call.batch and not is_debugging()
    driven = functools.partial(_driven, call, report)
    if may_drive and (home := placement.home_of(jax.tree.leaves(inputs))) is not None:
        return driven(inputs, axes, home).result

    inputs = owned(inputs)
    if (mesh := meshes.explicit_mesh(inputs)) is not None:
        result = meshes.run_as_placed(mesh, call, inputs)
    elif may_drive and (found := eager.on_values(driven, inputs, axes)) is not None:
        result = with_derivatives(call, inputs, found.values) if found.is_differentiated else found.values.result
    else:
        result = run(call, inputs)
    if report is not progress.unseen:
        jax.block_until_ready(result)
        report(_solves(call))
    return result


def _driven(call: Call, report: Callable[[int], None], inputs: Inputs, axes: int, home: placement.Home) -> Solved:
    """A batch goes through NumPy. A single problem's arrays stay where they are, and so take its programs there."""

    def drive(plan: Plan, inputs: Inputs, axes: int) -> Result:
        if axes == 0:
            return direct.carry_out(plan, inputs, axes, report)
        elsewhere = home.device != placement.default_device()
        with jax.default_device(home.device) if elsewhere else contextlib.nullcontext():
            result = direct.carry_out(plan, jax.tree.map(np.asarray, inputs), axes, report)
        return jax.device_put(result, home.device if home.committed else None)

    return solved(drive, call, jax.tree.map(np.asarray, inputs) if axes else inputs, axes)
