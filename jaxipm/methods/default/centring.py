"""The lean stage with smoothing. A problem whose smoothing is positive stops at its central point."""

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, seldom
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.parts import Parts
from jaxipm.methods.base import Task
from jaxipm.methods.default import forcing, lean
from jaxipm.methods.default.correctors import Trial
from jaxipm.methods.default.direction import Forced, Iterate
from jaxipm.methods.default.forcing import Watch
from jaxipm.methods.default.lean import Leftover, State, Verdict
from jaxipm.methods.progress import is_central
from jaxipm.methods.system import Shifts
from jaxipm.problem import verify
from jaxipm.problem.status import RUNNING

# A large mu can put the centre far out. Once any variable is beyond this many units, the free ones' shifts fade.
FAR = 1e3
# After more stalls than this, a residual that is still large means that the problem is infeasible, or too hard.
MOST_STALLS = 5
# Until mu is within this factor of the smoothing it falls with the residuals, and no multiplier runs away.
LEVEL = 10.0


class Run(lean.Run):
    """A search for the central point, or for the optimum where the smoothing is zero."""

    def __init__(self, task: Task, smoothing: Array) -> None:
        super().__init__(task)
        self.smoothing, self.seeks_centre = smoothing, smoothing > 0
        p = task.problem
        has_weight = p.lower_on | p.upper_on
        if p.P is not None and p.P.coupling is None:
            has_weight |= p.P.diagonal > 0
        # At a central point only free variables need a shift. It would hold the others back.
        self.column_shift = jnp.where(self.seeks_centre & has_weight & ~p.fixed, 0, self.column_shift)

    def _first_state(self) -> State:
        state, watch = super()._first_state(), Watch.initial(self.p)
        return state._replace(watch=watch, forced=Forced(watch.suspects.where, state.at.z.map(jnp.zeros_like)))

    def _shifts_for(self, state: State, weight: Array, give: Array) -> Shifts:
        """At a central point the inequalities' own weights do not vanish, so the shifts follow mu.

        A heavy shift holds the steps back against mu, and a light one leaves rounding against the objective's unit.
        """
        p, units = self.p, self.units
        central = jnp.sqrt(epsilon(p.dtype) * state.mu) * jnp.sqrt(jnp.maximum(state.mu, units.objective))
        weight = jnp.where(self.seeks_centre & (state.mu > 0), central, weight)
        shifts = super()._shifts_for(state, weight, jnp.where(self.seeks_centre, 0, give))
        far = computed_once(jnp.maximum(largest(abs(state.at.x - p.origin) / units.column) / FAR, 1))
        # A smoothing beyond the objective's unit sets the size of the multipliers, which the rows' shifts act on.
        dominance = computed_once(jnp.maximum(self.smoothing / units.objective, 1))
        return Shifts(shifts.columns / far**2, shifts.rows / dominance**2)

    def _step(self, state: State) -> State:
        at, watch = state.at, state.watch
        assert watch is not None and state.forced is not None

        def hold(last: tuple[Parts, Forced], x: Array, z: Parts) -> tuple[Parts, Forced]:
            s, _ = last
            return forcing.held(self.p, Iterate(x, at.y, s, z), watch.suspects.where, self.smoothing)

        s, forced = seldom(watch.holds & (state.status == RUNNING), hold, (at.s, state.forced), at.x, at.z)
        return super()._step(state._replace(at=at._replace(s=s), forced=forced))

    def _finish(self, state: State) -> verify.Answer:
        assert state.forced is not None
        confirmed = state.forced.where.map(jnp.logical_and, forcing.are_thin(self.p, state.at))
        return super()._finish(state._replace(forced=state.forced._replace(where=confirmed)))

    def _examined(
        self, state: State, shifts: Shifts, trial: Trial, is_due: Array | bool = False
    ) -> tuple[State, Verdict]:
        is_due |= self.seeks_centre & (state.infeasibility <= jnp.maximum(forcing.THIN, self.tol))
        examined, verdict = super()._examined(state, shifts, trial, is_due)
        unsolved = self._unsolved(verdict.leftover)
        watch = self._watched(state, trial, unsolved)
        has_arrived = jnp.where(self.seeks_centre, self._is_there(state, shifts, trial, unsolved), verdict.has_arrived)
        is_stuck = (watch.stalls > MOST_STALLS) & (unsolved * self.tol > forcing.THIN)
        verdict = verdict._replace(has_arrived=has_arrived, is_hopeless=verdict.is_hopeless | is_stuck)
        # Here a residual that stays means a forced slack, and other shifts would hide that from the watch.
        return examined._replace(watch=watch, tilt=jnp.where(self.seeks_centre, 1, examined.tilt)), verdict

    def _has_levelled(self, state: State) -> Array:
        return self.seeks_centre & (state.mu <= LEVEL * self.smoothing)

    def _watched(self, state: State, trial: Trial, unsolved: Array) -> Watch:
        """After a step. One that stalls says nothing of the multipliers, so its suspects are those of the last."""
        assert state.watch is not None
        watch = state.watch.after(state.step, unsolved)
        is_wanted = (self._has_levelled(state) & (unsolved > 1)) | watch.suspects.are_owed
        is_wanted &= ~watch.holds & (state.status == RUNNING)
        given = state.at, state.balance.left, trial
        suspects = seldom(is_wanted, lambda last, *given: last.after(self.p, *given), watch.suspects, *given)
        return watch._replace(suspects=suspects)

    def _is_there(self, state: State, shifts: Shifts, trial: Trial, unsolved: Array) -> Array:
        """Whether the products are at the smoothing, and the shifts no longer hold a step back."""
        assert state.watch is not None
        p, has_stalled = self.p, state.watch.stalls > 0
        # Along a tie only mu resists a residual. So it must be that much smaller, as far as rounding lets it.
        share = jnp.maximum(self.smoothing / self.units.objective, epsilon(p.dtype) / self.tol)
        share = jnp.where(has_stalled, 1, jnp.minimum(share, 1))

        def look(_: Array, at: Iterate, d: Iterate) -> Array:
            held_back = self._held_back(shifts, d) / share
            return is_central(p, at.x, at.s, at.z, self.smoothing, self.tol, held_back, has_stalled)

        # Without an interior the steps are not full, and residuals take more of them.
        may_be = self._has_levelled(state) & ((unsolved <= 1) | (state.step == 1)) & (state.status == RUNNING)
        return seldom(may_be, look, jnp.zeros_like(may_be), state.at, trial.d)

    def _unsolved(self, leftover: Leftover) -> Array:
        """The residual that shows whether the factor can follow. Eliminated columns have only the rounding of z."""
        return jnp.maximum(leftover.rows, leftover.columns) if self.p.K.inexact.columns else leftover.rows

    def _held_back(self, shifts: Shifts, d: Iterate) -> Array:
        """What the shifts have kept the step along d from removing, in its unit."""
        p, units = self.p, self.units
        if p.K.inexact.rows:
            return largest(jnp.where(p.fixed, 0, abs(shifts.columns * d.x)) * units.column / units.objective)
        return largest(abs(shifts.rows[p.m_ub :] * d.y) / units.row[p.m_ub :])
