"""A prepared call as one traced program: solve the batch, and attach the derivatives."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import lax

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
    if call.maximize:
        inputs = inputs._replace(data=inputs.data._replace(c=-inputs.data.c))
    plan, axes, values = stages.plan(call.setup), len(call.batch), lax.stop_gradient(inputs)
    kind = Kind(call.setup.shape, call.setup.nonnegative, axes, call.may_be_exact, inputs.mu is not None)
    mu = jnp.zeros_like(inputs.tol) if inputs.mu is None else inputs.mu
    if call.straight_through:  # One more batch axis, for no smoothing and for mu, so that the solver is compiled once.
        values = jax.tree.map(lambda leaf: leaf[None], values)
        both = over_batch(plan, values._replace(mu=jnp.concatenate([jnp.zeros_like(values.mu), values.mu])), axes + 1)
        exact, smooth = through.agreed(*(jax.tree.map(operator.itemgetter(k), both) for k in (0, 1)))
        result = through.combine(exact, attach(kind, inputs.data, mu, smooth))
    else:
        result = attach(kind, inputs.data, mu, over_batch(plan, values, axes))
    if call.maximize:
        kinds = {name: result[name] for name in ("ineqlin", "eqlin", "lower", "upper")}
        result = result._with(fun=-result.fun, **{k: v._replace(marginals=-v.marginals) for k, v in kinds.items()})
    return result._with(fun=result.fun + jnp.where(result.success, inputs.offset, lax.stop_gradient(inputs.offset)))
