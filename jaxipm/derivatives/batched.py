"""The derivative's per-problem work, spread over the batch as the solve is."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.backend.batch import Pass, Plan, over_batch
from jaxipm.backend.lanes import select
from jaxipm.derivatives import systems
from jaxipm.derivatives.systems import Active, Solution, System
from jaxipm.driver.stages import cost
from jaxipm.methods.base import Shape


class Kind(NamedTuple):
    """What is known of a differentiated solve while tracing. With a traced mu, it may be both exact and smooth."""

    shape: Shape
    nonnegative: bool
    axes: int
    exact: bool
    smooth: bool


def _by_kind(kind: Kind, exact: Callable[[Any], Any], smooth: Callable[[Any], Any], inputs: Any, mu: Array) -> Any:
    """`exact(inputs)` where mu is zero and `smooth(inputs)` elsewhere, each run only where it is needed."""
    inputs, mu = jax.lax.stop_gradient((inputs, mu))
    if not (kind.exact and kind.smooth):
        return over_batch(Plan(exact if kind.exact else smooth, cost(kind.shape), tiled=True), inputs, kind.axes)

    def first(arguments: tuple[Any, Array]) -> tuple[Any, Array]:
        return smooth(arguments[0]), arguments[1] == 0

    def redo(arguments: tuple[Any, Array], outcome: tuple[Any, Array]) -> tuple[Any, Array]:
        return select(outcome[1], exact(arguments[0]), outcome[0]), jnp.zeros_like(outcome[1])

    plan = Plan(first, cost(kind.shape), True, (Pass(redo, lambda outcome: outcome[1], True),))
    return over_batch(plan, (inputs, mu), kind.axes)[0]


def active_set(kind: Kind, solution: Solution) -> Active:
    """The active constraints of the exact solutions in a batch."""

    def none(solution: Solution) -> Active:
        return Active(*(jnp.zeros(v.shape, bool) for v in solution.point[1:]))

    return _by_kind(kind, partial(systems.active_set, kind.nonnegative), none, solution, solution.mu)


def solve(kind: Kind, system: System) -> tuple[Array, Array]:
    """Solve each problem's linearised conditions."""
    exact, smooth = (partial(each, kind.nonnegative) for each in (systems.solve_exact, systems.solve_smooth))
    return _by_kind(kind, exact, smooth, system, system.solution.mu)
