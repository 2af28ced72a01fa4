"""The default method's first stage: Mehrotra's predictor-corrector with nothing that an easy problem does not need.

From an infeasible interior point, each step solves the system of `methods.system` with one factor for

    z ds + s dz = sigma mu - s z - alpha ds' dz'

first with sigma = 0 and ds' = dz' = 0, then with sigma from that step's progress, (ds', dz') the last direction and
alpha about its length. Primal and dual steps have their own lengths. There is no refinement and no search for
certificates: a problem that does not converge briskly is given up, and the point it ends on counts only if it passes
`verify.assess`.

S. Mehrotra, "On the implementation of a primal-dual interior point method".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import kept, largest, loop, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.methods import system
from jaxipm.methods.base import History, Hooks, Task
from jaxipm.methods.default.starts import first_iterate, guess_sizes, positive
from jaxipm.methods.progress import central_target, history_row, off_centre
from jaxipm.problem import verify
from jaxipm.problem.form import Problem
from jaxipm.problem.status import RUNNING, Status

# Easy problems take under 20 steps.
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


ONE_CORRECTOR = Correctors(2, 1.8, 3, 0.1, 0.02, 0.04)
# Float32 and the search for a central point fail more often that near the boundary.
CAUTIOUS = Correctors(2, 1.0, 3, 0.15, 0.1, 0.1)
# These save a quarter of the steps, which pays from this order of the factor.
THREE_CORRECTORS, COSTLY_ORDER = Correctors(4, 4.0, 5, 0.15, 0.08, 0.3), 40
# Repeated correctors can diverge, so one that shortens the step to less than this share is dropped.
LEAST_SHARE = 0.65


class State(NamedTuple):
    x: Array
    y: Array
    s: Array
    z: Array
    r: system.Residuals
    mu: Array
    infeasibility: Array  # The share of the start's residuals that the steps' lengths have left.
    late: Array  # The steps that have ended with that and the gap small enough.
    step: Array
    status: Array


class Trial(NamedTuple):
    """A direction, the step along it, and the mean of s z after that step."""

    x: Array
    y: Array
    s: Array
    z: Array
    primal_step: Array
    dual_step: Array
    mu: Array
    sigma: Array


def _carried(p: Problem, r: system.Residuals, last: system.Residuals, d: Trial, shift: Any) -> system.Residuals:
    """r, but with the side that no factor's rounding reaches carried over from `last`, which saves a product."""
    primal, dual = 1 - d.primal_step, 1 - d.dual_step
    if p.K.by_rows:
        return r._replace(x=dual * last.x + d.dual_step * shift[0] * d.x)
    return r._replace(y=primal * last.y + d.primal_step * shift[1][p.m_ub :] * d.y, s=primal * last.s)


def hooks(_: Any, task: Task) -> Hooks:
    p, bits = task.problem, jnp.finfo(task.problem.dtype).bits
    size, cost, lengths = sizes = guess_sizes(p)
    first = first_iterate(task, sizes)
    count, allowed = positive(p.count), verify.residual_allowed(p, task.tol)[0 if p.K.by_rows else 1]
    first_mu, plain = total(first[2] * first[3]) / count, bits == 64 and task.mu is None
    costly = (p.m if p.K.by_rows else p.n) >= COSTLY_ORDER
    rule = CAUTIOUS if not plain else THREE_CORRECTORS if costly else ONE_CORRECTOR

    def shifts(state: State) -> tuple[Array, Array]:
        weight = jnp.where(state.mu > 0, state.mu, task.tol * size * cost) / FREE_DISTANCE**2
        if task.mu is not None:  # This weight does not vanish at a central point, and sets the rate of convergence.
            weight *= jnp.where(task.mu > 0, p.full(epsilon(p.dtype) ** 0.25), 1)
        column = jnp.where(p.lower_on | p.upper_on, 0, weight / (size + abs(state.x)) ** 2)
        row = jnp.zeros_like(p.b) if p.K.by_rows else jnp.where(p.is_equality, weight * (lengths / cost) ** 2, 0)
        return column, row

    def enough(mu: Array) -> Array | None:
        """The error that a solve may leave. In float64 Cholesky stays below it unaided."""
        if bits == 64:
            return None
        far = 1 if task.mu is None else jnp.where(task.mu > 0, jnp.maximum(mu / task.mu - 1, 0), 1)
        return SOLVE_SHARE * allowed * jnp.maximum(1, FAR_SHARE * far * mu / (size * cost * task.tol))

    def direction(state: State, shift: tuple[Array, Array]) -> Trial:
        x, y, s, z, r, mu = state[:6]
        solve = system.factor(p, s, z, shift, enough=enough(mu))
        per_s, per_z = 1 / s, p.masked(1 / z)
        lowest = LOWEST_AIM * verify.gap_allowed(p, p.full(0), task.tol) / count
        keep_least = KEEP_LEAST[bits] if task.mu is None else jnp.maximum(task.mu / positive(mu), KEEP_LEAST[bits])

        def correct(k: Any, last: Trial) -> Trial:
            target = central_target(jnp.maximum(last.sigma * mu, lowest), task.mu)
            alpha = (jnp.minimum(last.primal_step + rule.hope, 1) + jnp.minimum(last.dual_step + rule.hope, 1)) / 2
            if task.mu is not None:  # A predictor that was cut short says little about the way to a central point.
                alpha = jnp.where(task.mu > 0, last.primal_step * last.dual_step, alpha)
            aim = s - (kept(target) - kept(alpha) * last.s * last.z) * per_z
            d = solve(r.x, r.y, r.s + aim)
            ds = r.s - d.G_x
            primal_block, dual_block = largest(-ds * per_s), largest(-d.z * per_z)
            short = 1 - 1 / jnp.maximum(jnp.maximum(primal_block, dual_block), 1)
            reach = 1 - jnp.where(k == 0, 0, jnp.clip(rule.keep_slope * short, keep_least, rule.keep_most))
            primal_step, dual_step = reach / jnp.maximum(primal_block, reach), reach / jnp.maximum(dual_block, reach)
            new_mu = total((s + primal_step * ds) * (z + dual_step * d.z)) / count
            sigma = jnp.where(k == 0, rule.sigma * jnp.clip(new_mu / positive(mu), 0, 1) ** rule.power, last.sigma)
            trial = Trial(d.x, d.y, ds, d.z, primal_step, dual_step, new_mu, sigma)
            long_enough = primal_step + dual_step >= LEAST_SHARE * (last.primal_step + last.dual_step)
            return select((k < 2) | long_enough, trial, last) if rule.solves > 2 else trial

        return loop(0, rule.solves, correct, Trial(*map(jnp.zeros_like, (x, y, s, z)), *[p.full(0)] * 4))

    def step(state: State) -> State:
        shift = shifts(state)
        d = direction(state, shift)
        x, s = state.x + d.primal_step * d.x, state.s + d.primal_step * d.s
        y, z = state.y + d.dual_step * d.y, state.z + d.dual_step * d.z
        r = system.residuals(p, x, y, s, z)
        r = _carried(p, r, state.r, d, shift) if plain else r
        length = jnp.minimum(d.primal_step, d.dual_step)
        infeasibility = state.infeasibility * (1 - length)

        gap = verify.gap_allowed(p, total(p.c * x), task.tol)
        done = count * d.mu <= GAP_SHARE * gap
        if task.mu is not None:
            moved = abs(shift[0] * d.x) / cost if p.K.by_rows else abs(shift[1][p.m_ub :] * d.y) / size
            done = jnp.where(task.mu > 0, off_centre(p, s, z, task.mu) + largest(moved) <= task.tol, done)
        late = jnp.where(done & (infeasibility <= task.tol), state.late + 1, state.late)
        left, weights = (p.join(r.s[: p.m_ub], r.y), p.join(-z[: p.m_ub], y)) if p.K.by_rows else (r.x, x)
        clean = (largest(abs(left) / allowed) <= 1) & (abs(total(left * weights)) <= (1 - GAP_SHARE) * gap)
        hopeless = (length < SHORTEST_STEP) | (d.mu > LARGEST_GROWTH * first_mu)
        stop = (late > jnp.where(clean, 0, LATE_STEPS)) | hopeless
        status = jnp.where(stop, Status.NUMERICAL_ERROR.value, state.status)  # Until `finish` has checked the point.
        return State(x, y, s, z, r, d.mu, infeasibility, late, length, status)

    def record(state: State) -> History:
        return history_row(p, state.x, state.y, state.s, state.z, state.step)

    def finish(state: State) -> verify.Answer:
        return verify.assess(p, p.point(state.x, state.y, state.z), task.tol, task.mu)

    r, running = system.residuals(p, *first, cold=task.start is None), verify.code(RUNNING, p)
    return Hooks(State(*first, r, first_mu, p.full(1), verify.code(0, p), p.full(0), running), step, record, finish)
