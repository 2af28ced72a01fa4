"""The derivative's per-problem work, spread over the batch as the solve is."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.backend.batch import Pass, Plan, over_batch
from jaxipm.backend.lanes import select
from jaxipm.derivatives import systems
from jaxipm.derivatives.systems import Found, System
from jaxipm.driver.stages import cost
from jaxipm.methods.active_set import Face, face_at_a_glance, face_of
from jaxipm.methods.base import Shape
from jaxipm.problem.form import Data, Point


class Kind(NamedTuple):
    """What is known of a differentiated solve while tracing. With traced smoothing, it is both exact and smooth."""

    shape: Shape
    nonnegative: bool
    axes: int
    exact: bool
    smooth: bool


class _Solution(NamedTuple):
    data: Data
    point: Point
    is_wanted: Array


class _Search(NamedTuple):
    face: Face
    is_wanted: Array


def active_set(kind: Kind, data: Data, point: Point, is_wanted: Array) -> Face:
    """The active constraints of the solutions in a batch. Where some are smooth, only the wanted ones are examined."""

    def skip(solution: _Solution) -> _Search:
        _, *multipliers = solution.point
        return _Search(Face(*(jnp.zeros(each.shape, bool) for each in multipliers)), solution.is_wanted)

    def glance(solution: _Solution) -> _Search:
        face, is_final = systems.judged(face_at_a_glance, kind.nonnegative, solution.data, solution.point)
        return _Search(face, solution.is_wanted & ~is_final)

    def examine(solution: _Solution, _: _Search | None = None) -> _Search:
        face = systems.judged(face_of, kind.nonnegative, solution.data, solution.point)
        return _Search(face, jnp.zeros_like(solution.is_wanted))

    size, the_rest = cost(kind.shape), Pass(examine, lambda search: search.is_wanted, tiled=True)
    if kind.smooth:
        plan = Plan(skip, size, tiled=True, passes=(the_rest._replace(rare=False),))
    else:
        plan = Plan(examine, size, tiled=True, for_accelerator=Plan(glance, size, passes=(the_rest,)))
    return over_batch(plan, lax.stop_gradient(_Solution(data, point, is_wanted)), kind.axes).face


@partial(jax.jit, static_argnums=0)  # JAX asks for it twice, for the system and for its transpose.
def solve(kind: Kind, system: System) -> tuple[Array, Array]:
    """Solve each problem's linearised conditions. The few that fail their check are tried again in more digits."""

    def again(system: System, earlier: Found) -> Found:
        return select(earlier.is_open, systems.solve(kind.nonnegative, system, earlier), earlier)

    passes = (Pass(again, lambda found: found.is_open, tiled=True),)
    plan = Plan(partial(systems.solve, kind.nonnegative), cost(kind.shape)._replace(lean=True), True, passes)
    found = over_batch(plan, lax.stop_gradient(system), kind.axes)
    return found.u, found.v
