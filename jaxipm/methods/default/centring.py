"""The lean stage with smoothing. A problem whose smoothing is positive stops at its central point."""

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, largest
from jaxipm.linalg.constants import epsilon
from jaxipm.methods.base import Task
from jaxipm.methods.default import forcing, lean
from jaxipm.methods.default.direction import Forced, Iterate, Newton
from jaxipm.methods.default.lean import Leftover, State, Verdict
from jaxipm.methods.progress import is_central
from jaxipm.methods.system import Shifts

# A large mu can put the centre far out. Once any variable is beyond this many units, the free ones' shifts fade.
FAR = 1e3
# After more stalls than this, a residual that is still large means that the problem is infeasible, or too hard.
MOST_STALLS = 5


class Run(lean.Run):
    """A search for the central point, or for the optimum where the smoothing is zero."""

    def __init__(self, task: Task, smoothing: Array) -> None:
        super().__init__(task)
        self.smoothing, self.seeks_centre = smoothing, smoothing > 0

    def _first_state(self) -> State:
        return super()._first_state()._replace(watch=forcing.Watch.initial(self.p))

    def _shifts_for(self, state: State, weight: Array, give: Array) -> Shifts:
        """At a central point the inequalities' own weights do not vanish, so the shifts follow mu.

        A heavy shift holds the steps back against mu, and a light one leaves rounding against the objective's unit.
        """
        p, units = self.p, self.units
        central = jnp.sqrt(epsilon(p.dtype) * state.mu) * jnp.sqrt(jnp.maximum(state.mu, units.objective))
        weight = jnp.where(self.seeks_centre & (state.mu > 0), central, weight)
        shifts = super()._shifts_for(state, weight, jnp.where(self.seeks_centre, 0, give))
        far = computed_once(jnp.maximum(largest(abs(state.at.x - p.origin) / units.column) / FAR, 1))
        return shifts._replace(columns=shifts.columns / far**2)

    def _forced(self, state: State) -> Forced:
        assert state.watch is not None
        return Forced(state.watch.forced(self.seeks_centre), self.smoothing)

    def _examined(
        self, state: State, newton: Newton, d: Iterate, is_due: Array | bool = False
    ) -> tuple[State, Verdict]:
        assert state.watch is not None
        is_due |= self.seeks_centre & (state.infeasibility <= jnp.maximum(forcing.THIN, self.tol))
        examined, verdict = super()._examined(state, newton, d, is_due)
        unsolved = self._unsolved(verdict.leftover)
        watch = state.watch.after(newton, d, state.step, unsolved)

        at, held_back = state.at, self._held_back(newton.shifts, d)
        is_there = is_central(self.p, at.x, at.s, at.z, self.smoothing, self.tol, held_back, state.watch.stalls > 0)
        # Without an interior the steps are not full, and residuals take more of them.
        is_there &= (unsolved <= 1) | (state.step == 1)
        is_stuck = (watch.stalls > MOST_STALLS) & (unsolved * self.tol > forcing.THIN)
        verdict = verdict._replace(
            has_arrived=jnp.where(self.seeks_centre, is_there, verdict.has_arrived),
            is_hopeless=verdict.is_hopeless | is_stuck,
        )
        # Here a residual that stays means a forced slack, and improved solves would hide that from the watch.
        return examined._replace(watch=watch, is_inaccurate=examined.is_inaccurate & ~self.seeks_centre), verdict

    def _unsolved(self, leftover: Leftover) -> Array:
        """The residual that shows whether the factor can follow. The other is only the rounding of large terms."""
        inexact = self.p.K.inexact
        return jnp.maximum(leftover.rows if inexact.rows else 0, leftover.columns if inexact.columns else 0)

    def _held_back(self, shifts: Shifts, d: Iterate) -> Array:
        """What the shifts have kept the step along d from removing, in its unit."""
        p, units = self.p, self.units
        if p.K.inexact.rows:
            return largest(jnp.where(p.fixed, 0, abs(shifts.columns * d.x)) * units.column / units.objective)
        return largest(abs(shifts.rows[p.m_ub :] * d.y) / units.row[p.m_ub :])
