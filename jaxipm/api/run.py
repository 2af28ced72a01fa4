"""A prepared call as one traced program, and its two halves: solve the batch, and attach the derivatives."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxipm.api.prepare import Call
from jaxipm.backend.batch import Plan, over_batch
from jaxipm.derivatives import straight_through as through
from jaxipm.derivatives.batched import Kind
from jaxipm.derivatives.implicit import attach
from jaxipm.driver import stages
from jaxipm.problem.result import Result

# The most kinds of call whose plans are kept, and with them their programs. JAX keeps as many traces.
KEPT_PLANS = 2048


class Solved(NamedTuple):
    """Values in the caller's terms, without derivatives."""

    result: Result
    smooth: Result | None = None  # With `straight_through`, the point whose derivatives the result is to have.


@functools.partial(jax.jit, static_argnums=0)
def run(call: Call, inputs: stages.Inputs) -> Result:
    """Solve a prepared call."""
    return with_derivatives(call, inputs, solved(over_batch, call, lax.stop_gradient(inputs), len(call.batch)))


def solved(
    carry_out: Callable[[Plan, stages.Inputs, int], Result], call: Call, inputs: stages.Inputs, axes: int
) -> Solved:
    """The first half, by `over_batch` or another way to carry out a plan."""
    plan, inputs = _plan(call.setup, call.maximize), _minimising(call.maximize, inputs)
    if not call.straight_through:
        return Solved(carry_out(plan, inputs, axes))
    return _halves(carry_out(plan, _with_and_without_smoothing(inputs), axes + 1))


@functools.partial(jax.jit, static_argnums=0)
def with_derivatives(call: Call, inputs: stages.Inputs, found: Solved) -> Result:
    """The second half."""
    kind = Kind(
        call.setup.shape, call.setup.nonnegative, len(call.batch), call.may_be_exact, inputs.smoothing is not None
    )
    data = _minimising(call.maximize, inputs).data
    smoothing = jnp.zeros_like(inputs.tol) if inputs.smoothing is None else inputs.smoothing

    def attached(result: Result) -> Result:
        minimum = attach(kind, call.setup.vertex, data, smoothing, _flipped(call.maximize, result))
        return _flipped(call.maximize, minimum)

    result = attached(found.result) if found.smooth is None else through.combine(found.result, attached(found.smooth))
    offset_change = inputs.offset - lax.stop_gradient(inputs.offset)
    return result._with(fun=result.fun + jnp.where(result.success, offset_change, 0))


@functools.lru_cache(KEPT_PLANS)
def _plan(setup: stages.Setup, maximize: bool) -> Plan:
    """The plan of the minimisation, whose results have their offset and the caller's signs."""
    plan = stages.plan(setup)

    def finish(inputs: stages.Inputs, outcome: stages.Outcome) -> Result:
        result = plan.finish(inputs, outcome)
        return _flipped(maximize, result._with(fun=result.fun + inputs.offset))

    return plan._replace(finish=finish)


def _minimising(maximize: bool, inputs: stages.Inputs) -> stages.Inputs:
    if not maximize:
        return inputs
    c, P, offset = jax.tree.map(operator.neg, (inputs.data.c, inputs.data.P, inputs.offset))
    return inputs._replace(data=inputs.data._replace(c=c, P=P), offset=offset)


def _flipped(maximize: bool, result: Result) -> Result:
    """The result of a maximisation as that of its minimisation, or the reverse."""
    if not maximize:
        return result
    kinds = {name: result[name] for name in ("ineqlin", "eqlin", "lower", "upper")}
    flipped = {name: kind._replace(marginals=-kind.marginals) for name, kind in kinds.items()}
    return result._with(fun=-result.fun, **flipped)


def _with_and_without_smoothing(inputs: stages.Inputs) -> stages.Inputs:
    """One more batch axis in front, without and with smoothing, so that the solver is compiled once for both."""
    inputs = jax.tree.map(lambda leaf: leaf[None], inputs)
    assert inputs.smoothing is not None
    return inputs._replace(smoothing=jnp.concatenate([jnp.zeros_like(inputs.smoothing), inputs.smoothing]))


@jax.jit
def _halves(both: Result) -> Solved:
    return Solved(*through.agreed(both[0], both[1]))
