"""Choose how a prepared call runs. A plain one, on concrete arrays on the CPU, is driven from Python."""

import contextlib
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxipm.api import meshes, progress
from jaxipm.api.prepare import Call
from jaxipm.api.run import exact_and_smooth, minimising, restated, run, with_and_without_smoothing
from jaxipm.backend import direct, placement
from jaxipm.backend.batch import Plan
from jaxipm.backend.host import owned
from jaxipm.backend.tracing import in_transformation, is_debugging
from jaxipm.driver import options, stages
from jaxipm.problem.result import Result

# The most kinds of call whose plans are kept, and with them their programs. JAX keeps as many traces.
KEPT_PLANS = 2048


def carry_out(call: Call, inputs: stages.Inputs, show_progress: bool = False) -> Result:
    """The result of `run(call, inputs)`, by the quickest way."""
    if not options.flag(show_progress, "progress") or in_transformation():
        return _reporting(call, inputs, progress.unseen)
    with progress.bar(True, _solves(call)) as report:
        return _reporting(call, inputs, report)


def _solves(call: Call) -> int:
    return math.prod(call.batch) * (2 if call.straight_through else 1)


def _reporting(call: Call, inputs: stages.Inputs, report: Callable[[int], None]) -> Result:
    axes = len(call.batch)
    home = placement.home_of(jax.tree.leaves(inputs))
    if home is None or 0 in call.batch or is_debugging():
        inputs = owned(inputs)
        mesh = meshes.explicit_mesh(inputs)
        result = run(call, inputs) if mesh is None else meshes.run_as_placed(mesh, call, inputs)
        if report is not progress.unseen:
            jax.block_until_ready(result)
            report(_solves(call))
        return result
    if call.straight_through:
        return _exact_half(_driven(call, with_and_without_smoothing(inputs), axes + 1, home, report))
    return _driven(call, inputs, axes, home, report)


def _driven(
    call: Call, inputs: stages.Inputs, axes: int, home: placement.Home, report: Callable[[int], None]
) -> Result:
    plan = _plan(call.setup, call.maximize)
    if axes == 0:
        return direct.carry_out(plan, minimising(call.maximize, inputs), axes, report)
    inputs = minimising(call.maximize, jax.tree.map(np.asarray, inputs))
    elsewhere = home.device != placement.default_device()
    with jax.default_device(home.device) if elsewhere else contextlib.nullcontext():
        result = direct.carry_out(plan, inputs, axes, report)
    return jax.device_put(result, home.device if home.committed else None)


@functools.lru_cache(KEPT_PLANS)
def _plan(setup: stages.Setup, maximize: bool) -> Plan:
    """The plan, with its results in the caller's terms."""
    plan = stages.plan(setup)

    def finish(inputs: stages.Inputs, outcome: stages.Outcome) -> Result:
        return restated(maximize, inputs.offset, plan.finish(inputs, outcome))

    return plan._replace(finish=finish)


@jax.jit
def _exact_half(both: Result) -> Result:
    exact, _ = exact_and_smooth(both)
    return exact
