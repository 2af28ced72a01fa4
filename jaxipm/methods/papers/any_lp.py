"""Run a method from a paper on any LP, until `problem.verify` accepts an optimum or a certificate.

A feasible method runs on the self-dual embedding. An infeasible one runs on the LP itself, and starts again with a
larger xi when it fails. A failure proves nothing, so its last attempts take the same steps on the homogeneous form,
where xi = 1 is always large enough and the iterates lead to a certificate if there is no optimum.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.backend.lanes import select
from jaxipm.linalg.constants import epsilon
from jaxipm.methods.base import History, Hooks, Method, Shape, Stage, Task
from jaxipm.methods.papers.embedding import ATTEMPTS, GeneralForm
from jaxipm.methods.papers.feasibility import Infeasible
from jaxipm.methods.papers.following import Follower, State
from jaxipm.methods.papers.standard import Iterate
from jaxipm.methods.progress import history_row
from jaxipm.problem import certificates, verify
from jaxipm.problem.status import RUNNING, Status
from jaxipm.problem.units import without_noise

# `tests/test_methods_public.py` and the steps in the first table of `docs/methods.md` would show a change in these.
# In the problem's natural units this xi is usually enough, and a larger one costs steps and digits.
FIRST_XI = 10.0
# The steps grow only with log(xi), so it is raised boldly and seldom.
XI_GROWTH, XI_ATTEMPTS = 100.0, 3
# An attempt ends when mu has fallen by this power of the floats' spacing: nothing is learnt beyond that.
DEPTH = 1.5
# The default `max_iter` lets mu fall by this many factors of e for each attempt. Eight digits take about 25.
E_FOLDS = 40
# A check costs about as much as a step, so short steps are checked only once the gap has fallen to this share.
CHECK_AT = 0.9


class Checked(NamedTuple):
    inner: State
    best: verify.Answer
    due: Array  # The next check comes when the gap plus mu is below this.
    mu: Array
    status: Array


class PaperMethod(Follower, Method):
    """A method from a paper, for `linprog` as well as `follow_path`."""

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(_hooks, attempts=ATTEMPTS + (0 if self.feasible else XI_ATTEMPTS)),)

    def default_max_iter(self, shape: Shape) -> int:
        pairs = shape.m_ub + shape.bound_sides * shape.n + 1
        (stage,) = self.stages()
        return math.ceil(E_FOLDS * stage.attempts * self.pace(pairs))


def _start(method: Follower, task: Task) -> tuple[GeneralForm, Iterate, Array]:
    """The form of this attempt, with its first iterate and mu."""
    dtype, attempt = task.problem.dtype, task.attempt
    if not isinstance(method, Infeasible):
        form = GeneralForm(task.problem, True, attempt)
        return form, *form.centre()
    form = GeneralForm(task.problem, attempt >= XI_ATTEMPTS, jnp.maximum(attempt - XI_ATTEMPTS, 0))
    centre, mu = form.centre()
    xi = jnp.asarray(FIRST_XI if method.xi is None else method.xi, dtype) * XI_GROWTH ** attempt.astype(dtype)
    if method.xi is None:
        far = Iterate(xi * centre.x, centre.y, xi * centre.s), xi**2 * mu
    else:  # The caller's xi is in the caller's units.
        far = Iterate(jnp.full_like(centre.x, xi), centre.y, jnp.full_like(centre.s, xi)), xi**2
    return form, *select(form.homogeneous, (centre, mu), far)


def _hooks(method: Follower, task: Task) -> Hooks:
    caller = task.problem
    form, start, first_mu = _start(method, task)
    column, row, mu0 = form.units.column, form.units.row, form.units.objective
    least_gap = form.n * jnp.minimum(first_mu, mu0) * epsilon(caller.dtype) ** DEPTH
    walk = method.walk(form, start, first_mu, least_gap)

    def examine(at: Iterate) -> verify.Answer:
        x, y, _, z, tau, _ = form.unpack(at)
        point = caller.point(x / tau + caller.origin, y / tau, z / tau)
        answer = verify.assess(caller, point, task.tol, units=form.units)
        # The entries that belong to a certificate stay near 1 in their units, and the others fall like mu.
        noise = jnp.maximum(jnp.sqrt(form.gap(at) / (form.n * mu0)), 100 * epsilon(caller.dtype))
        ray, y = without_noise(x, column, noise), without_noise(point.y, 1 / row, noise)
        is_due = form.points_to_certificate(at)
        tested = certificates.with_certificates(caller, answer, ray, y, task.tol, form.units, is_due)
        # Only the homogeneous form goes on to prove a conflict. One noted earlier would be relieved, however large.
        return select(form.homogeneous, tested, answer)

    def step(state: Checked) -> Checked:
        inner = walk.step(state.inner)
        level, stopped = form.gap(inner.at) + inner.mu, inner.status != RUNNING

        def check() -> tuple[verify.Answer, Array]:
            answer = examine(inner.at)
            better = (answer.status != RUNNING) | (answer.error < state.best.error)
            best = certificates.with_conflict_of(select(better, answer, state.best), state.best, answer)
            return best, CHECK_AT * level

        best, due = lax.cond(stopped | (level < state.due), check, lambda: (state.best, state.due))
        return Checked(inner, best, due, inner.mu, jnp.where(stopped, inner.status, best.status))

    def record(state: Checked) -> History:
        *parts, tau, _ = form.unpack(state.inner.at)
        mu, length, proximity = state.inner.row
        x, y, s, z = (part / tau for part in parts)
        return history_row(caller, x + caller.origin, y, s, z, length)._replace(mu=mu / tau**2, proximity=proximity)

    # The start is central, so only a traced parameter can make it invalid, unless its scale has overflowed.
    centre, _ = form.centre()
    in_range = centre.interior & (first_mu != jnp.inf)
    invalid = (walk.state.status == Status.INVALID_INPUT.value) & (task.attempt == 0) & in_range
    blank = verify.blank(caller)
    blank = blank._replace(status=jnp.where(invalid, int(Status.INVALID_INPUT), blank.status))
    first = Checked(walk.state, blank, caller.full(jnp.inf), first_mu, walk.state.status)
    return Hooks(first, step, record, lambda state: state.best)
