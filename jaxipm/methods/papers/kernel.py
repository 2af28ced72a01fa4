"""The kernel-function method.

S. Fathi-Hafshejani and M. R. Peyghami, "An interior point algorithm for solving linear optimization problems using a
new trigonometric kernel function", 2020.
"""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.kernels import check, trigonometric
from jaxipm.kernels.eligibility import require_kernel
from jaxipm.methods.papers import following
from jaxipm.methods.papers.any_lp import PaperMethod
from jaxipm.methods.papers.following import Row, State, Walk
from jaxipm.methods.papers.standard import Aim, Form, Iterate
from jaxipm.methods.papers.step_rules import RULES, Barrier, Ray, default_step, slope
from jaxipm.problem.parameters import Function, derivative, hoisted, is_closed, positive
from jaxipm.problem.pytrees import pytree
from jaxipm.problem.status import RUNNING, Status

# The values in the paper's experiment.
THETA, TAU = 0.95, 3.0
# A Newton step follows after this many updates in a row at the latest, so that `max_iter` ends a run with any theta.
MOST_UPDATES = 100_000
# The default step has been seen to take up to 8 steps to lower Psi by 1.
STEPS_PER_UNIT = 20
# The intervals of the sum in `iteration_bound`. Any number gives a true bound, and more give a lower one.
INTERVALS = 256


def _growth(n: int, theta: float, tau: float) -> float:
    """The most that an update adds to a Psi of tau."""
    return theta * (2 * tau + 2 * math.sqrt(2 * n * tau) + n) / (2 * (1 - theta))


@pytree
@dataclasses.dataclass(frozen=True)
class KernelMethod(PaperMethod):
    """The feasible method in which a kernel function psi gives both the direction and the distance from the path.

    With `v = sqrt(x s / mu)`, `Psi = sum(psi(v))` and `delta = |psi'(v)| / 2`:

        while n mu > eps:
            mu = (1 - theta) mu
            while Psi > tau:
                step alpha along  A dx = 0,  A'dy + ds = 0,  s dx + x ds = -mu v psi'(v)

    Args:
        kernel: Any scalar JAX function that is a kernel: see `jaxipm.kernels`. By default `trigonometric(1)`.
        theta: The share by which mu falls: 0.95 by default, a large update. About `1/sqrt(n)` is a small update.
        tau: The Psi at which a point counts as centred: 3 by default.
        step: How alpha is chosen. "search" minimises Psi along the direction. "boundary" takes 1, or 0.95 of the way
            to the boundary if that is less, and halves it until Psi falls. "theory" is the step that the paper
            analyses, `1/psi''(t)` where `-psi'(t) = 4 delta`; it needs hundreds to thousands of times more steps.

    >>> import jaxipm
    >>> method = jaxipm.KernelMethod(kernel=lambda t: (t - 1 / t) ** 2 / 2)
    >>> print(f"{jaxipm.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], method=method).fun:.5f}")
    -8.00000
    """

    kernel: Any = None
    theta: Any = None
    tau: Any = None
    step: str = "search"
    feasible: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (isinstance(self.step, str) and self.step in RULES):
            raise ValueError(f"step must be one of {', '.join(map(repr, RULES))}, got {self.step!r}")
        self._set(theta=THETA if self.theta is None else following.share(self.theta))
        self._set(tau=TAU if self.tau is None else positive(self.tau, "tau"))
        self._set(kernel=trigonometric(1) if self.kernel is None else self.kernel)
        if not is_closed(self.kernel):
            require_kernel(self.kernel)

    def prepared(self, dtype: np.dtype) -> "KernelMethod":
        return self._with(kernel=hoisted(self.kernel, dtype, "kernel"))

    def walk(self, form: Form, at: Iterate, mu: Array | None, eps: Array) -> Walk:
        n, barrier = form.n, Barrier(self.kernel, form)
        theta, tau, mu = (jnp.asarray(each, n.dtype) for each in (self.theta, self.tau, 1 if mu is None else mu))
        left, right = derivative(self.kernel)(jnp.array([0.5, 2], n.dtype))
        valid = following.is_share(theta) & (tau > 0) & (left < 0) & (right > 0)

        def updated(state: State, forced: Array | bool = False) -> tuple[State, Array]:
            """Lower mu while the iterate counts as centred, or once anyway if `forced`. Also the first Psi found."""

            def wanted(loop: tuple[Array, Array, Array, Array]) -> Array:
                k, mu, Psi, _ = loop
                return (k < 0) | (valid & (Psi <= tau) & (n * mu > eps) & (k < MOST_UPDATES))

            def update(loop: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
                k, mu, _, before = loop
                mu = jnp.where((k >= 0) | forced, (1 - theta) * mu, mu)
                Psi = barrier.Psi(form.v(state.at, mu))
                return k + 1, mu, Psi, jnp.where(k < 0, Psi, before)

            k, mu, Psi, before = lax.while_loop(wanted, update, (jnp.full((), -1, np.int32), state.mu, tau, tau))
            return state._replace(mu=mu, outer=state.outer + k + jnp.asarray(forced, np.int32), distance=Psi), before

        def done(state: State) -> Array:
            return (state.distance <= tau) & (n * state.mu <= eps)

        def step(state: State) -> State:
            at, mu, v = state.at, state.mu, form.v(state.at, state.mu)
            gradient = jnp.where(form.on, slope(self.kernel, v), 0)
            scale = jnp.max(abs(gradient))
            (d,) = form.newton(at, [Aim(-mu * v * (gradient / scale))])
            a = RULES[self.step](Ray(barrier, at, mu, state.distance, gradient / scale, scale, d))
            new, Psi = updated(state._replace(at=at.moved(a, d)))
            # A long step that gains nothing has met rounding. A default step's gain can itself be below it.
            gained = (Psi < state.distance) | (state.distance == jnp.inf) | (self.step == "theory")
            status = following.status_of(done(new), new.at.interior & gained)
            return new._replace(row=Row(mu, a / scale, Psi), status=status)

        first, _ = updated(following.first_state(at, mu, tau, jnp.asarray(False), valid), forced=n * mu > eps)
        status = following.status_of(done(first), first.status == RUNNING, Status.INVALID_INPUT)
        return Walk(first._replace(status=status), step)

    def pace(self, n: int) -> float:
        theta, tau = following.known(self.theta, THETA), following.known(self.tau, TAU)
        if self.step == "theory":
            return STEPS_PER_UNIT * (1 + _growth(n, theta, tau)) / -math.log1p(-theta)
        return 10 + math.sqrt(n / min(tau, 1))

    def iteration_bound(self, n: int, eps: float = 1e-6, mu: float = 1.0) -> int:
        """A proved limit on the Newton steps, for n variables and a start with `Psi <= tau` at this mu.

        The paper gives its order; this is the same argument with the constants kept. An update leaves Psi below some
        Psi_0. A step lowers it by `f(Psi) = delta**2 / psi''(rho(2 delta))` or more, where `delta = sqrt(Psi / 2)`.
        So each of the `ceil(log(n mu / eps) / theta)` updates takes at most the integral of 1/f from tau to Psi_0,
        rounded up. Raises ValueError for `step="boundary"`, and for a kernel that `kernels.check` finds fault with.

        >>> KernelMethod(theta=0.5).iteration_bound(10, eps=1e-4)
        5520
        """
        following.bound_arguments(self, n, eps=eps, mu=mu)
        if self.step == "boundary":
            raise ValueError("no bound is proved for step='boundary'")
        if faults := [name for name, holds in check(self.kernel)._asdict().items() if not holds]:
            raise ValueError(f"no bound is proved for this kernel, which lacks {', '.join(faults)}")
        Psi = np.geomspace(self.tau, self.tau + _growth(n, self.theta, self.tau), INTERVALS + 1)
        delta = jnp.sqrt(Psi[:-1] / 2)  # f rises, so the left ends give an upper sum.
        steps = np.sum(np.diff(Psi) / np.asarray(_decrease(hoisted(self.kernel, delta.dtype, "kernel"), delta)))
        return math.ceil(steps) * following.updates(n * mu, eps, self.theta)


@jax.jit
def _decrease(psi: Function, delta: Array) -> Array:
    return default_step(psi, delta) * delta**2
