"""Which constraints are active at a solution. Everything here is in float64, whatever the problem's precision.

Most have a slack that is far smaller or far larger than their multiplier. For the others it counts whether a Newton
step to the optimum would remove the slack or keep it, which is Tapia's indicator (El-Bakry, Tapia and Zhang, "A study
of indicators for identifying zero variables in interior-point methods"). Steps are taken until one decides all of these
at once. So two vertices are told apart even where the solve has stopped between them, or at the wrong one.

Cholesky's factor follows such a step only while the slacks span less than about six decades, and the active constraints
have a condition number below about 1e5. Beyond that the step's damping leaves a residual, the blur. The search then
starts again with the accurate factor, which has twice the digits.

`tests/test_near_kinks.py`, `tests/test_rounded_dependence.py` and `tests/test_vertex.py` show a change in the
constants here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import anywhere, computed_once, largest, loop, repeated, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.parts import Parts
from jaxipm.linalg.system import Accuracy
from jaxipm.methods import conditions, system
from jaxipm.methods.self_dual import REFINEMENTS
from jaxipm.problem.form import Point, Problem
from jaxipm.problem.units import Units, positive

# A slack, or a mean product s z, is lost in rounding below this many roundings of its usual size.
NOISE = 2
# A multiplier this many times its slack, each in its unit, leaves no doubt. Nor does the reverse.
CLEAR = 1e7
# A Newton step decides a constraint if it leaves only this share of the slack, or of the multiplier.
DECISIVE = 0.01
# Near a QP's kink a step only halves the slack, and this many take it from its unit to about `tol`.
MOST_STEPS = 24
# This many follow a nearly level edge to its end, up to a condition number of about 1e10.
MOST_FINE_STEPS = 96
# This many decide all but a few problems in a hundred.
FEW_STEPS = 2
# Such a step is damped by about the rounding of Cholesky's factor. So is the projection onto a vertex.
DAMPING = 1e-14
# The same for the accurate factor.
FINE_DAMPING = 1e-24
# P is damped by this many times its rounding, or that would drive x along its null vectors into a bound.
STEADY = 100.0
# A variable weighs as if a bound were at most this many units away.
FAR = 10.0
# A step is sharp if its blur is below this share of `tol`.
SHARP = 1e-4


class Face(NamedTuple):
    """The constraints that hold with equality. Equalities are among the rows, and a variable has one bound at most.

    For a fixed variable that is the lower one.
    """

    rows: Array
    lower: Array
    upper: Array


class _Search(NamedTuple):
    x: Array
    y: Array
    s: Array
    z: Array
    is_active: Array
    was_decided: Array  # By any step. Later steps are less accurate, so only a decisive one changes such a verdict.
    is_sharp: Array  # Whether the last step had little blur. An accurate step always counts as sharp.
    goes_on: Array


def face_of(p: Problem, point: Point, units: Units, tol: Array | float) -> Face:
    """The constraints whose slack is on its way to zero."""
    judge = _Judge(p, point, units, tol)
    quick = judge.searched(MOST_STEPS)
    is_blurred = ~quick.is_sharp
    fine = judge.searched(MOST_FINE_STEPS, is_wanted=is_blurred, accurate=True)
    return judge.face(select(is_blurred & jnp.isfinite(total(fine.x)), fine.is_active, quick.is_active))


def face_at_a_glance(p: Problem, point: Point, units: Units, tol: Array | float) -> tuple[Face, Array]:
    """The face after a few steps, and whether `face_of` would have stopped there too."""
    judge = _Judge(p, point, units, tol)
    found = judge.searched(FEW_STEPS)
    return judge.face(found.is_active), ~found.goes_on & found.is_sharp


class _Judge:
    """What the point itself shows, and the Newton steps from it."""

    def __init__(self, p: Problem, point: Point, units: Units, tol: Array | float) -> None:
        self.p, self.point, self.units, self.tol = p, point, units, tol
        self.curvature = conditions.curvature(p, units)
        self.unit = p.stack(units.row, units.column, units.column)
        noise = NOISE * epsilon(p.precision)
        self.least_slack = noise * (self.unit + abs(p.h))
        # Rounding makes redundant equalities and free columns independent. Unless they give way, x is thrown far off.
        columns_give = jnp.where(p.lower_on | p.upper_on, 0, noise * units.objective / units.column**2)
        self.give = Parts([columns_give, jnp.where(p.is_equality, noise * units.row**2 / units.objective, 0)])
        s, z = p.masked(jnp.maximum(p.slacks(point.x), self.least_slack), 1), p.multipliers(point)
        self.tightness = computed_once(z * self.unit**2 / (s * units.objective))
        self.mu = computed_once(jnp.maximum(self._mean_product(s, z), NOISE * epsilon(p.dtype) * units.objective))
        self.s, self.z = self._lifted(s, z, self.mu)

    def face(self, is_active: Array) -> Face:
        """Of these inequalities. Of a variable's two bounds, the tighter counts."""
        p = self.p
        rows, lower, upper = p.unstack(jnp.where(is_active, self.tightness, 0))
        at_lower, at_upper = p.fixed | (lower > upper), (upper > 0) & (upper >= lower)
        return Face(p.join(rows > 0, p.is_equality[p.m_ub :]), at_lower, at_upper)

    def searched(self, most_steps: int, is_wanted: Array | bool = True, accurate: bool = False) -> _Search:
        """After a step that is blurred, or that decides the constraints in doubt. An accurate search doubts all."""
        p, tightness = self.p, self.tightness
        in_doubt = tightness > 0 if accurate else (tightness > 1 / CLEAR) & (tightness < CLEAR)

        def step(last: _Search) -> _Search:
            x, y, s, z = last.x, last.y, jnp.maximum(last.s, self.least_slack), last.z
            if accurate:  # On a long way, a pair that fell far behind would hold up dozens of steps.
                s, z = self._lifted(s, z, computed_once(DECISIVE * self._mean_product(s, z)))
            r = system.residuals(p, x, y, s, z)
            d, is_sharp = (self._fine_step(s, z, r), last.is_sharp) if accurate else self._quick_step(s, z, r)
            lost = computed_once(p.masked((d.G_x - r.s) / s))  # The share of each slack that a full step removes.
            length = computed_once((1 - DECISIVE) / largest(jnp.maximum(lost, 1 - lost)))
            is_judged, is_decided = in_doubt & jnp.isfinite(lost), self._is_decided(s, z, lost)
            new = _Search(
                x=x + length * d.x,
                y=y + length * d.y,
                s=s * (1 - length * lost),
                z=z + length * d.z,
                is_active=jnp.where(is_judged & (is_decided | ~last.was_decided), lost > 0.5, last.is_active),
                was_decided=last.was_decided | is_decided,
                is_sharp=is_sharp,
                goes_on=is_sharp & anywhere(is_judged & ~is_decided),
            )
            return select(last.goes_on, new, last)

        x, y = self.point.x, self.point.y[p.m_ub :]
        start = _Search(
            x,
            y,
            self.s,
            self.z,
            is_active=tightness > 1,
            was_decided=jnp.zeros_like(in_doubt),
            is_sharp=jnp.ones(p.lanes, bool),
            goes_on=jnp.broadcast_to(is_wanted, p.lanes),
        )
        return repeated(step, start, lambda search: search.goes_on, most_steps)

    def _is_tight(self, s: Array, z: Array) -> Array:
        return z * self.unit**2 > s * self.units.objective

    def _mean_product(self, s: Array, z: Array) -> Array:
        """Without the pairs whose slack is the smaller, since rounding has spoilt it."""
        return total(jnp.where(self._is_tight(s, z), 0, s * z)) / positive(self.p.count)

    def _lifted(self, s: Array, z: Array, mu: Array) -> tuple[Array, Array]:
        """With the smaller of each pair raised until their product is at least mu, so that no pair blocks a step."""
        s = jnp.where(self._is_tight(s, z), jnp.maximum(s, mu / z), s)
        return s, self.p.masked(jnp.maximum(z, mu / s))

    def _fine_step(self, s: Array, z: Array, r: system.Residuals) -> system.Direction:
        """Newton's step to the optimum, with the accurate factor."""
        shifts = system.Shifts(*self._shifts(s, z, FINE_DAMPING))
        return system.Reduced(self.p, s, z).solver(shifts, Accuracy.FULL, REFINEMENTS)(r.x, r.y, r.s + s)

    def _quick_step(self, s: Array, z: Array, r: system.Residuals) -> tuple[system.Direction, Array]:
        """The same with Cholesky's factor, and whether it is sharp.

        A damped solve leaves a residual of the shifts times its solution. A second one takes out most of that.
        The shifts that steady P count as no blur, since the accurate step has them too.
        """
        units, reduced, shifts = self.units, system.Reduced(self.p, s, z), self._shifts(s, z, DAMPING)
        solve = reduced.factor(system.Shifts(*shifts), Accuracy.CHOLESKY)

        def refine(_: object, last: tuple[Parts, Parts, Parts]) -> tuple[Parts, Parts, Parts]:
            found, _, left = last
            correction = Parts(solve(*left))
            return found + correction, correction, shifts * correction

        right = Parts(reduced.right(r.x, r.y, r.s + s))
        zeros = right.map(jnp.zeros_like)
        found, correction, left = loop(0, 2, refine, (zeros, zeros, right))
        is_steadied = self.p.P is not None and self.p.P.coupling is not None
        in_columns, in_rows = self._shifts(s, z, DAMPING, steady=0) * correction if is_steadied else left
        blur = jnp.maximum(largest(abs(in_rows) / units.row), largest(abs(in_columns) * units.column) / units.objective)
        dx, dy = found
        return reduced.direction(dx, dy, r.s + s), blur <= SHARP * self.tol

    def _shifts(self, s: Array, z: Array, share: float, steady: float = STEADY) -> Parts:
        least_weight = self.mu / FAR**2  # `conditions.damping` takes the root of the share times what it is given.
        stiff = self.units._replace(objective=computed_once(least_weight / share**0.5 + self.curvature))
        return conditions.damping(self.p, system.diagonals(self.p, s, z), stiff, share, margin=steady) + self.give

    def _is_decided(self, s: Array, z: Array, lost: Array) -> Array:
        """Whether a full step leaves one of each pair negligible, beside what it was and beside the other.

        No step can do that to a slack that is lost in rounding, where dependent rows conflict. It is enough then that
        the step removes most of it, or that the multiplier is lost as well.
        """
        slack, multiplier = s / self.unit, z * self.unit / self.units.objective
        negligible = DECISIVE * jnp.minimum(slack, multiplier)
        is_spent = (s <= self.least_slack) & ((lost > 0.5) | (multiplier <= NOISE * epsilon(self.p.dtype)))
        return (abs(1 - lost) * slack <= negligible) | (abs(lost) * multiplier <= negligible) | is_spent
