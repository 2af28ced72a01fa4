"""The linearised optimality conditions, solved for one problem or a tile. Nothing here is differentiated.

    (P + D) u + K'v = p
    K u - E v       = q

An infinite entry of D or E takes its column or row out of the system, and leaves its unknown at zero. The arithmetic is
float64's, whatever the problem's precision and JAX's setting.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import anywhere, computed_once, largest
from jaxipm.backend.tracing import enable_x64
from jaxipm.linalg import least_squares
from jaxipm.linalg.parts import Parts
from jaxipm.methods import conditions
from jaxipm.problem.form import Data, Point, Problem, cast
from jaxipm.problem.units import Units, units_at
from jaxipm.problem.verify import default_tol

Verdict = TypeVar("Verdict")

# The dampings to try in turn, as shares of the Gram matrix's diagonal. The first stands clear of the rounding in
# Cholesky's factor. The others take the accurate one. `tests/test_checked_derivatives.py` shows a change.
DAMPINGS = (1e-12, 1e-16, 1e-18, 1e-20, 1e-22, 1e-24)
# At a central point a move along a tie meets a resistance of mu, and any other move far more. Free variables are damped
# against up to this multiple of mu, since with less they drown the stiff directions in the factor.
FREE_STIFFNESS = 1e5


class System(NamedTuple):
    """At a solution, which is exact where `smoothing` is zero."""

    data: Data
    at: Point
    smoothing: Array
    D: Array
    E: Array
    p: Array
    q: Array


class Try(NamedTuple):
    share: Array | float
    singular: Array | bool  # Whether it takes P for singular.


class Found(NamedTuple):
    """A system's solution, which is NaN unless its residual has passed."""

    u: Array
    v: Array
    tries: Array
    is_open: Array  # Whether another try may help.


def judged(
    judge: Callable[[Problem, Point, Units, float], Verdict], nonnegative: bool, data: Data, point: Point
) -> Verdict:
    """What a function of `methods.active_set` finds at an exact solution."""
    with enable_x64(True):
        p, point = Problem(data, nonnegative, doubles=True), cast(point, np.dtype(np.float64))
        return judge(p, point, units_at(p, point), default_tol(p.precision))


def solve(nonnegative: bool, system: System, earlier: Found | None = None) -> Found:
    """The first try, or the one after an earlier one."""
    tries = jnp.zeros_like(system.smoothing, np.int32) if earlier is None else earlier.tries
    with enable_x64(True):
        problem = Problem(system.data, nonnegative, doubles=True)
        _, at, smoothing, D, E, p, q = cast(system, problem.dtype)
        units = units_at(problem, at)
        resistance = smoothing + conditions.curvature(problem, units)
        free = computed_once(jnp.where(smoothing > 0, jnp.clip(units.objective / resistance, 1, FREE_STIFFNESS), 1))
        units = units._replace(objective=jnp.where(resistance > 0, resistance, units.objective))
        accurate, schedule = earlier is not None, _schedule(problem)
        share, singular = _entry(schedule, tries) if accurate else schedule[0]
        damped = conditions.damped(problem, Parts([D, E]), units, share, accurate, free=free, singular=singular)
        effort = least_squares.THOROUGH if accurate else least_squares.QUICK
        solved = least_squares.solve(damped, Parts([p, q]), jnp.finfo(problem.precision).bits, effort=effort)

        # Where nothing resists a move, the two sides are systems of their own.
        has_p, has_q = (anywhere(right != 0) for right in (p, q))
        u = jnp.where(has_q | (has_p & (resistance > 0)), solved.dx, 0)
        v = jnp.where(has_p | (has_q & (resistance > 0)), -solved.dy, 0)
        passed = (solved.passed & _is_finite(u, v)) | ~(has_p | has_q)
        u, v = cast((jnp.where(passed, u, jnp.nan), jnp.where(passed, v, jnp.nan)), problem.precision)
        is_open = ~passed & _is_finite(p, q) & (tries + 1 < len(schedule))
    return Found(u, v, tries + 1, is_open)


def _schedule(problem: Problem) -> list[Try]:
    """A whole P is first taken for singular: if it is, the noise of a stiffer try can pass along a tie."""
    first, *others = DAMPINGS
    guesses = (True,) if problem.K.coupling is None else (True, False)
    return [Try(first, True), *(Try(share, singular) for share in others for singular in guesses)]


def _entry(schedule: list[Try], index: Array) -> Try:
    return jax.tree.map(lambda *column: jnp.asarray(column).at[index].get(mode="clip"), *schedule)


def _is_finite(columns: Array, rows: Array) -> Array:
    return largest(abs(columns)) + largest(abs(rows)) < jnp.inf
