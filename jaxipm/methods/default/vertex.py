"""From an optimal point to an optimal vertex, in two stages that follow any method's own. Both compute in float64.

The first projects the point onto its face, which is the vertex unless there are ties. The second, for ties and for
constraints that the solve left in doubt, solves again with the small reduced costs alone, plus still smaller costs that
break ties, and then projects. Those costs are fixed, so the vertex depends on nothing but the problem.

`tests/test_vertex.py` and the vertex column of `benchmarks.structure` show a change in the constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import kept, largest, select, total
from jaxipm.methods.base import History, Hooks, Method, Stage, Task
from jaxipm.methods.default import faces, lean
from jaxipm.methods.default.faces import Face, Scales
from jaxipm.methods.default.starts import guess_sizes, positive
from jaxipm.problem import verify
from jaxipm.problem.form import Point, Problem, cast
from jaxipm.problem.status import RUNNING, VERTEX, Status
from jaxipm.problem.units import natural_units

# A constraint is in doubt if its slack, in its unit, is more than this share of its multiplier.
DOUBT = 1e-2
# After a second solve, a slack of this many units is not mistaken for none.
SMALL_SLACK = 1e-5
# Its residuals may be this share of `tol`. With less room, a face that has no interior spoils the factor.
ROW_SHARE = 0.03


class Attempt(NamedTuple):
    """The settings of one second solve."""

    tilt: float  # What the tie-breaking costs may add to the objective, as a share of the gap that `tol` allows.
    headroom: float  # Multipliers are capped at this multiple of the largest that is in doubt.
    gap: float  # Its tolerance on the gap.
    moves_b: bool = False  # Whether b is moved to where the first point is feasible.
    refits: bool = True  # Whether the multipliers are fitted to the vertex, which a nearly singular one defeats.


SETTINGS = (
    Attempt(tilt=0.1, headroom=30, gap=1e-10),
    Attempt(tilt=0.1, headroom=30, gap=1e-12),
    Attempt(tilt=0.01, headroom=30, gap=1e-14, refits=False),
    Attempt(tilt=0.01, headroom=300, gap=1e-12, moves_b=True),
    Attempt(tilt=0.001, headroom=1e4, gap=1e-14, refits=False),
)


class _Idle(NamedTuple):
    """The state of a stage that takes no step."""

    mu: Array
    status: Array


def _vertex_of(p: Problem, point: Point, scales: Scales, face: Face, tol: Array, refits: Array | bool) -> verify.Answer:
    """OPTIMAL if the face is a vertex that passes the checks. Otherwise the answer is of no use."""
    vertex, is_vertex = faces.projected(p, point, face, scales, refits)
    answer, is_on = faces.exactly_on(p, verify.assess(p, vertex, tol), face, tol)
    is_found = is_vertex & is_on & (answer.status != RUNNING)
    return answer._replace(
        status=jnp.where(is_found, answer.status, RUNNING), error=jnp.where(is_found, answer.error, jnp.inf)
    )


def _projection(_: Method, task: Task) -> Hooks:
    p = task.problem.in_float64()
    assert task.best is not None
    tol, point = cast((task.tol, task.best), p.dtype)
    sizes = guess_sizes(p)
    scales = Scales(sizes.primal * sizes.columns, sizes.primal * sizes.rows, kept(sizes.primal * sizes.dual))
    answer = cast(_vertex_of(p, point, scales, faces.face_of(p, point, scales), tol, True), p.precision)
    idle, no_row = _Idle(p.full(1), verify.code(Status.OPTIMAL, p)), History(task.problem.c, *[task.tol] * 6)
    return Hooks(idle, lambda state: state, lambda _: no_row, lambda _: answer)


def _second_solve(method: Method, task: Task) -> Hooks:
    p = task.problem.in_float64()
    assert task.best is not None
    tol, point = cast((task.tol, task.best), p.dtype)
    setting = Attempt(*jnp.asarray(np.array(SETTINGS).T).at[:, task.attempt - 1].get(mode="clip"))
    units, activity = natural_units(p), p.K.times(point.x)
    scales = Scales(units.column, units.row, units.objective)

    # The tilt and the cap are in units of the objective.
    tilt = kept(setting.tilt * verify.gap_allowed(p, total(p.c * point.x), tol) / positive(p.count))
    reduced = p.c - p.K.transposed_times(point.y)
    unexplained = largest(abs(reduced - point.lower - point.upper) * scales.column)
    cap = kept(setting.headroom * (_largest_in_doubt(p, point, activity, scales) + unexplained + tilt))
    kept_y = jnp.where(p.is_equality, 0, jnp.maximum(point.y, -cap / scales.row))
    most = cap / scales.column
    reduced = jnp.clip(reduced, jnp.where(p.upper_on, -most, -jnp.inf), jnp.where(p.lower_on, most, jnp.inf))
    costs = reduced + p.K.transposed_times(kept_y) + tilt * faces.tie_breaking_costs(p, scales)
    is_violated = p.is_equality | (activity > p.b)
    b = jnp.where((setting.moves_b > 0) & is_violated, activity, p.b + p.relief)
    second = p.with_vectors(costs / cap * scales.objective, b)
    run = lean.hooks(method, Task(second, ROW_SHARE * tol, None, None, task.attempt, gap_tol=jnp.asarray(setting.gap)))

    def finish(state: lean.State) -> verify.Answer:
        found, shrink = second.point(state.at.x, state.at.y, state.at.z), cap / scales.objective
        # Ties count as broken only if the gap has fallen far below the costs that break them.
        resolved = kept(jnp.clip(state.mu / SMALL_SLACK**2, tilt / shrink, scales.objective))
        face = faces.face_of(second, found, scales._replace(objective=resolved))
        y = point.y - kept_y + shrink * found.y
        reduced = p.c - p.K.transposed_times(y)
        better = Point(found.x, y, jnp.maximum(reduced, 0), jnp.minimum(reduced, 0))
        vertex, inside = _vertex_of(p, better, scales, face, tol, setting.refits > 0), verify.assess(p, better, tol)
        return cast(select(vertex.status != RUNNING, vertex, inside._replace(status=vertex.status)), p.precision)

    return run._replace(record=lambda state: cast(run.record(state), p.precision), finish=finish)


def _largest_in_doubt(p: Problem, point: Point, activity: Array, scales: Scales) -> Array:
    """The largest multiplier, times its unit, among the constraints that are not clearly active."""
    unit = p.stack(scales.row, scales.column, scales.column)
    slack, z = p.stack(p.b - activity, point.x - p.lb, p.ub - point.x) / unit, p.multipliers(point) * unit
    return largest(p.masked(jnp.where(slack > DOUBT * z / scales.objective, z, 0)))


STAGES = (
    Stage(_projection, (VERTEX,), tiled=True, doubles=True, common=True),
    Stage(_second_solve, (VERTEX,), 1 + len(SETTINGS), lean.MAX_ITER, tiled=True, doubles=True, common=True),
)
