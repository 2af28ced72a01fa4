"""The default method's first stage: Mehrotra's predictor-corrector with nothing that an easy problem does not need.

From an infeasible interior point, each step solves the system of `methods.system` with one factor for

    z ds + s dz = sigma mu - s z - alpha ds' dz'

first with sigma = 0 and ds' = dz' = 0, then with sigma from that step's progress, (ds', dz') the last direction and
alpha about its length. Primal and dual steps have their own lengths. There is no refinement and no search for
certificates: a problem that does not converge briskly is given up, and the point it ends on counts only if it passes
`verify.assess`.

S. Mehrotra, "On the implementation of a primal-dual interior point method".

`benchmarks.throughput` shows a change in the constants here, and so does `tests/test_awkward.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import add, kept, largest, loop, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.methods import system
from jaxipm.methods.base import History, Hooks, Method, Task
from jaxipm.methods.default.starts import Iterate, first_iterate, guess_sizes, positive
from jaxipm.methods.progress import central_target, history_row, is_central
from jaxipm.methods.system import Residuals, Shifts
from jaxipm.problem import verify
from jaxipm.problem.status import RUNNING, Status

# Easy problems take under 20 steps, and most of Netlib's under this many.
MAX_ITER = 40
# No step leaves less than this share of the way to the boundary, which is far above the rounding of a slack.
KEEP_LEAST = {64: 1e-6, 32: 1e-4}
# The loop ends at this share of the gap that `tol` allows, which leaves the rest for the residuals.
GAP_SHARE = 0.5
# It goes on for at most this many steps more, if rounding has left a residual that the steps should have removed.
LATE_STEPS = 2
# A solve's error may be this share of what `tol` allows, or more by the second share of the way that is left.
SOLVE_SHARE, FAR_SHARE = 0.3, 1e-4
# No step aims below this share of it: that gains nothing, and costs the next factor its accuracy.
LOWEST_AIM = 1e-3
# A free variable, or an equality factored by columns, is weighted like a slack this many times its usual size.
FREE_DISTANCE = 30.0
# A row gives way by this share of what `tol` allows it when its multiplier moves by its usual size. So rows that
# conflict by less than `tol` keep multipliers of that size.
GIVE = 0.1
# The stage gives up on a step shorter than this, or on a gap that has grown by this factor.
SHORTEST_STEP, LARGEST_GROWTH = 1e-3, 1e3


class Correctors(NamedTuple):
    """How a step is corrected. The values are tuned on random dense, network, degenerate and badly scaled problems."""

    solves: int  # With one factor. Odd numbers do worse, since the correctors overshoot in turn.
    sigma: float  # Sigma is this times a power of the share of mu that the predictor leaves.
    power: int  # A sigma above 1 lets mu grow from a start that is too small.
    hope: float  # alpha is the last step's length plus this.
    keep_slope: float  # A step leaves this multiple of what the full step falls short, as a share of the way,
    keep_most: float  # and at most this.


ONE_CORRECTOR = Correctors(solves=2, sigma=1.8, power=3, hope=0.1, keep_slope=0.02, keep_most=0.04)
# Float32 and the search for a central point fail more often that near the boundary.
CAUTIOUS = Correctors(solves=2, sigma=1.0, power=3, hope=0.15, keep_slope=0.1, keep_most=0.1)
THREE_CORRECTORS = Correctors(solves=4, sigma=4.0, power=5, hope=0.15, keep_slope=0.08, keep_most=0.3)
# Three correctors save a quarter of the steps, which pays once a factor costs this many solves.
COSTLY_FACTOR = 9
# Repeated correctors can diverge, so one that shortens the step to less than this share is dropped.
LEAST_SHARE = 0.65


class State(NamedTuple):
    at: Iterate
    r: Residuals
    mu: Array
    infeasibility: Array  # The share of the start's residuals that the steps' lengths have left.
    late: Array  # The steps that have ended with that and the gap small enough.
    step: Array
    status: Array


class Trial(NamedTuple):
    """A direction, the step along it, and the mean of s z after that step."""

    d: Iterate
    primal_step: Array
    dual_step: Array
    mu: Array
    sigma: Array


def hooks(_: Method, task: Task) -> Hooks:
    """A run of the lean stage."""
    run = _Run(task)
    return Hooks(run.first_state(), run.step, run.record, run.finish)


class _Run:
    """What stays the same from step to step."""

    def __init__(self, task: Task) -> None:
        self.p, self.tol, self.centre, self.cold = task.problem, task.tol, task.mu, task.start is None
        p = self.p
        self.bits = jnp.finfo(p.dtype).bits
        self.plain = self.bits == 64 and task.mu is None
        self.sizes = guess_sizes(p)
        self.first = first_iterate(task, self.sizes)
        self.count = positive(p.count)
        self.first_mu = total(self.first.s * self.first.z) / self.count
        self.allowed = verify.residuals_allowed(p, task.tol)
        self.rule = THREE_CORRECTORS if p.K.factor_cost >= COSTLY_FACTOR else ONE_CORRECTOR
        if not self.plain:
            self.rule = CAUTIOUS

    def first_state(self) -> State:
        p = self.p
        r = system.residuals(p, *self.first, cold=self.cold)
        return State(self.first, r, self.first_mu, p.full(1), verify.code(0, p), p.full(0), verify.code(RUNNING, p))

    def step(self, state: State) -> State:
        p, at = self.p, state.at
        shifts = self._shifts(state)
        trial = self._direction(state, shifts)
        d, primal, dual = trial.d, trial.primal_step, trial.dual_step
        at = Iterate(at.x + primal * d.x, at.y + dual * d.y, at.s + primal * d.s, at.z + dual * d.z)
        r = system.residuals(p, *at)
        if self.plain:
            r = self._carried(r, state.r, trial, shifts)
        length = jnp.minimum(primal, dual)
        infeasibility = state.infeasibility * (1 - length)

        gap = verify.gap_allowed(p, total(p.c * at.x), self.tol)
        done = self.count * trial.mu <= GAP_SHARE * gap
        if self.centre is not None:
            done = jnp.where(self.centre > 0, self._is_central(at, d, shifts), done)
        late = jnp.where(done & (infeasibility <= self.tol), state.late + 1, state.late)
        hopeless = (length < SHORTEST_STEP) | (trial.mu > LARGEST_GROWTH * self.first_mu)
        stop = (late > jnp.where(self._is_clean(at, r, gap), 0, LATE_STEPS)) | hopeless
        status = jnp.where(stop, Status.NUMERICAL_ERROR.value, state.status)  # Until `finish` has checked the point.
        return State(at, r, trial.mu, infeasibility, late, length, status)

    def record(self, state: State) -> History:
        return history_row(self.p, *state.at, state.step)

    def finish(self, state: State) -> verify.Answer:
        at = state.at
        return verify.assess(self.p, self.p.point(at.x, at.y, at.z), self.tol, self.centre)

    def _shifts(self, state: State) -> Shifts:
        p, (size, cost, lengths, columns) = self.p, self.sizes
        weight = jnp.where(state.mu > 0, state.mu, self.tol * size * cost) / FREE_DISTANCE**2
        give = GIVE * jnp.minimum(self.allowed.rows, self.tol * size * lengths)
        row = give * lengths / cost
        if self.centre is not None:  # This weight does not vanish at a central point, and sets the rate of convergence.
            weight *= jnp.where(self.centre > 0, p.full(epsilon(p.dtype) ** 0.25), 1)
            row = jnp.where(self.centre > 0, 0, row)
        if not p.K.by_rows:
            row += jnp.where(p.is_equality, weight * (lengths / cost) ** 2, 0)
        return Shifts(jnp.where(p.lower_on | p.upper_on, 0, weight / (size * columns + abs(state.at.x)) ** 2), row)

    def _enough(self, mu: Array) -> tuple[Array, Array] | None:
        """The error that a solve may leave. In float64 Cholesky stays below it unaided."""
        if self.bits == 64:
            return None
        far = 1 if self.centre is None else jnp.where(self.centre > 0, jnp.maximum(mu / self.centre - 1, 0), 1)
        way_left = far * mu / (self.sizes.primal * self.sizes.dual * self.tol)
        share = SOLVE_SHARE * jnp.maximum(1, FAR_SHARE * way_left)
        return share * self.allowed.columns, share * self.allowed.rows

    def _direction(self, state: State, shifts: Shifts) -> Trial:
        p, rule, centre = self.p, self.rule, self.centre
        s, z, r, mu = state.at.s, state.at.z, state.r, state.mu
        solve = system.factor(p, s, z, shifts, enough=self._enough(mu))
        per_s, per_z = 1 / s, p.masked(1 / z)
        lowest = LOWEST_AIM * verify.gap_allowed(p, p.full(0), self.tol) / self.count
        keep_least: Array | float = KEEP_LEAST[self.bits]
        if centre is not None:
            keep_least = jnp.maximum(centre / positive(mu), keep_least)

        def correct(k: int | Array, last: Trial) -> Trial:
            is_predictor = k == 0
            target = central_target(jnp.maximum(last.sigma * mu, lowest), centre)
            alpha = (jnp.minimum(last.primal_step + rule.hope, 1) + jnp.minimum(last.dual_step + rule.hope, 1)) / 2
            if centre is not None:  # A predictor that was cut short says little about the way to a central point.
                alpha = jnp.where(centre > 0, last.primal_step * last.dual_step, alpha)
            aim = s - (kept(target) - kept(alpha) * last.d.s * last.d.z) * per_z
            found = solve(r.x, r.y, r.s + aim)
            d = Iterate(found.x, found.y, r.s - found.G_x, found.z)

            primal_block, dual_block = largest(-d.s * per_s), largest(-d.z * per_z)
            short = 1 - 1 / jnp.maximum(jnp.maximum(primal_block, dual_block), 1)
            reach = 1 - jnp.where(is_predictor, 0, jnp.clip(rule.keep_slope * short, keep_least, rule.keep_most))
            primal_step, dual_step = reach / jnp.maximum(primal_block, reach), reach / jnp.maximum(dual_block, reach)
            new_mu = total((s + primal_step * d.s) * (z + dual_step * d.z)) / self.count
            sigma = rule.sigma * jnp.clip(new_mu / positive(mu), 0, 1) ** rule.power
            trial = Trial(d, primal_step, dual_step, new_mu, jnp.where(is_predictor, sigma, last.sigma))
            long_enough = primal_step + dual_step >= LEAST_SHARE * (last.primal_step + last.dual_step)
            return select((k < 2) | long_enough, trial, last) if rule.solves > 2 else trial

        nowhere = Iterate(*map(jnp.zeros_like, state.at))
        return loop(0, rule.solves, correct, Trial(nowhere, *[p.full(0)] * 4))

    def _carried(self, r: Residuals, last: Residuals, trial: Trial, shifts: Shifts) -> Residuals:
        """r, but with a side that no factor's rounding reaches carried over from `last`, which saves a product."""
        p, d, primal, dual = self.p, trial.d, trial.primal_step, trial.dual_step
        if not p.K.inexact.columns:
            return r._replace(x=(1 - dual) * last.x + dual * shifts.columns * d.x)
        if not p.K.inexact.rows:
            # An inequality's give is too small to count, and `finish` would see it.
            y = (1 - primal) * last.y + primal * shifts.rows[p.m_ub :] * d.y
            return r._replace(y=y, s=(1 - primal) * last.s)
        return r

    def _is_central(self, at: Iterate, d: Iterate, shifts: Shifts) -> Array:
        """Whether the products are at the smoothing, and the shifts no longer hold a step back."""
        p = self.p
        assert self.centre is not None
        if p.K.by_rows:
            held_back = abs(shifts.columns * d.x) / self.sizes.dual
        else:
            held_back = abs(shifts.rows[p.m_ub :] * d.y) / self.sizes.primal
        return is_central(p, at.x, at.s, at.z, self.centre, self.tol, largest(held_back))

    def _is_clean(self, at: Iterate, r: Residuals, gap: Array) -> Array:
        """Whether rounding has left the inexact sides within `tol`, and little in the gap."""
        p, sides = self.p, []
        if p.K.inexact.rows:
            sides.append((p.join(r.s[: p.m_ub], r.y), p.join(-at.z[: p.m_ub], at.y), self.allowed.rows))
        if p.K.inexact.columns:
            sides.append((r.x, at.x, self.allowed.columns))
        within = add(largest(abs(left) / allowed) for left, _, allowed in sides) <= 1
        return within & (add(abs(total(left * weights)) for left, weights, _ in sides) <= (1 - GAP_SHARE) * gap)
