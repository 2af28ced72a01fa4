"""A prepared call as one traced program: solve the batch, and attach the derivatives."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.api.prepare import Call
from jaxipm.backend.batch import over_batch
from jaxipm.derivatives import straight_through as through
from jaxipm.derivatives.batched import Kind
from jaxipm.derivatives.implicit import attach
from jaxipm.driver import stages
from jaxipm.problem.result import Result


@functools.partial(jax.jit, static_argnums=0)
def run(call: Call, inputs: stages.Inputs) -> Result:
    """Solve a prepared call."""
    inputs = minimising(call.maximize, inputs)
    plan = stages.plan(call.setup)
    axes = len(call.batch)
    values = lax.stop_gradient(inputs)
    kind = Kind(call.setup.shape, call.setup.nonnegative, axes, call.may_be_exact, inputs.smoothing is not None)
    smoothing = jnp.zeros_like(inputs.tol) if inputs.smoothing is None else inputs.smoothing
    if call.straight_through:
        exact, smooth = exact_and_smooth(over_batch(plan, with_and_without_smoothing(values), axes + 1))
        result = through.combine(exact, attach(kind, call.setup.vertex, inputs.data, smoothing, smooth))
    else:
        result = attach(kind, call.setup.vertex, inputs.data, smoothing, over_batch(plan, values, axes))
    return restated(call.maximize, inputs.offset, result)


def minimising(maximize: bool, inputs: stages.Inputs) -> stages.Inputs:
    """The inputs as a minimisation."""
    if not maximize:
        return inputs
    c, P, offset = jax.tree.map(operator.neg, (inputs.data.c, inputs.data.P, inputs.offset))
    return inputs._replace(data=inputs.data._replace(c=c, P=P), offset=offset)


def restated(maximize: bool, offset: Array, result: Result) -> Result:
    """That minimisation's result, with its offset added and with the caller's signs."""
    if maximize:
        kinds = {name: result[name] for name in ("ineqlin", "eqlin", "lower", "upper")}
        flipped = {name: kind._replace(marginals=-kind.marginals) for name, kind in kinds.items()}
        result, offset = result._with(fun=-result.fun, **flipped), -offset
    return result._with(fun=result.fun + jnp.where(result.success, offset, lax.stop_gradient(offset)))


def with_and_without_smoothing(inputs: stages.Inputs) -> stages.Inputs:
    """One more batch axis in front, without and with smoothing, so that the solver is compiled once for both."""
    inputs = jax.tree.map(lambda leaf: leaf[None], inputs)
    assert inputs.smoothing is not None
    return inputs._replace(smoothing=jnp.concatenate([jnp.zeros_like(inputs.smoothing), inputs.smoothing]))


def exact_and_smooth(both: Result) -> tuple[Result, Result]:
    """The two halves of their result, with one status."""
    return through.agreed(both[0], both[1])
