"""The kernel-function method.

S. Fathi-Hafshejani and M. R. Peyghami, "An interior point algorithm for solving linear optimization problems using a
new trigonometric kernel function", 2020.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.kernels import check, trigonometric
from jaxipm.kernels.eligibility import GRID, require_kernel
from jaxipm.kernels.parameters import Function, Number, Scalar, derivative, hoisted, is_closed, positive
from jaxipm.methods.papers import following
from jaxipm.methods.papers.any_lp import PaperMethod
from jaxipm.methods.papers.following import Row, State, Walk
from jaxipm.methods.papers.standard import Aim, Form, Iterate
from jaxipm.methods.papers.step_rules import RULES, Barrier, Ray, default_step, slope
from jaxipm.problem.pytrees import pytree
from jaxipm.problem.status import RUNNING, Status

# The values in the paper's experiment.
THETA, TAU = 0.95, 3.0
# A Newton step follows after this many updates in a row at the latest, so that `max_iter` ends a run with any theta.
MOST_UPDATES = 100_000
# The default step has been seen to take up to 8 steps to lower Psi by 1, in `test_kernel_method`.
STEPS_PER_UNIT = 20
# The intervals of the sum in `iteration_bound`. Any number gives a true bound, and more give a lower one.
INTERVALS = 256


class Updates(NamedTuple):
    """A row of updates of mu at one iterate."""

    made: Array  # -1 until Psi is known.
    mu: Array
    Psi: Array
    first_Psi: Array


def _growth(n: int, theta: float, tau: float, least: float = 1.0, most: float = 1.0) -> float:
    """The most that an update adds to a Psi of tau, if `psi'' >= least` and `psi' <= most t`: Lemmas 3.4 and 3.7."""
    longest_v = math.sqrt(n) + math.sqrt(2 * tau / least)
    return most * theta * longest_v**2 / (2 * (1 - theta))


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
        kernel: The function psi, in JAX: see `jaxipm.kernels`. By default `trigonometric(1)`.
        theta: The share by which mu falls: 0.95 by default, a large update. About `1/sqrt(n)` is a small update.
        tau: The Psi at which a point counts as centred: 3 by default.
        step: How alpha is chosen. "theory" is the step that the paper analyses, `1/psi''(t)` where
            `-psi'(t) = 4 delta`. The other two are ours, and need far fewer steps. "search" minimises Psi along the
            direction. "boundary" takes 1, or 0.95 of the way to the boundary if that is less, and halves it until Psi
            falls.

    >>> import jaxipm
    >>> method = jaxipm.KernelMethod(kernel=lambda t: (t - 1 / t) ** 2 / 2)
    >>> print(f"{jaxipm.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], method=method).fun:.5f}")
    -8.00000
    """

    kernel: Scalar | None = None
    theta: Number | None = None
    tau: Number | None = None
    step: str = "search"
    feasible: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (isinstance(self.step, str) and self.step in RULES):
            raise ValueError(f"step must be one of {', '.join(map(repr, RULES))}, got {self.step!r}")
        self._set(theta=THETA if self.theta is None else following.share(self.theta))
        self._set(tau=TAU if self.tau is None else positive(self.tau, "tau"))
        self._set(kernel=trigonometric(1) if self.kernel is None else self.kernel)
        if not is_closed(self.kernel):
            require_kernel(self._psi)

    @property
    def _psi(self) -> Scalar:
        assert self.kernel is not None
        return self.kernel

    def _length(self, ray: Ray) -> Array:
        return RULES[self.step](ray)

    def prepared(self, dtype: np.dtype) -> "KernelMethod":
        return self._with(kernel=hoisted(self._psi, dtype, "kernel"))

    def walk(self, form: Form, at: Iterate, mu: Array | None, eps: Array) -> Walk:
        n, barrier = form.n, Barrier(self._psi, form)
        theta, tau, mu = (jnp.asarray(each, n.dtype) for each in (self.theta, self.tau, 1 if mu is None else mu))
        left, right = derivative(self._psi)(jnp.array([0.5, 2], n.dtype))
        valid = following.is_share(theta) & (tau > 0) & (left < 0) & (right > 0)

        def updated(state: State, forced: Array | bool = False) -> tuple[State, Array]:
            """Lower mu while the iterate counts as centred, or once anyway if `forced`. Also the first Psi found."""

            def wanted(so_far: Updates) -> Array:
                due = valid & (so_far.Psi <= tau) & (n * so_far.mu > eps) & (so_far.made < MOST_UPDATES)
                return (so_far.made < 0) | due

            def update(so_far: Updates) -> Updates:
                mu = jnp.where((so_far.made >= 0) | forced, (1 - theta) * so_far.mu, so_far.mu)
                Psi = barrier.Psi(form.v(state.at, mu))
                return Updates(so_far.made + 1, mu, Psi, jnp.where(so_far.made < 0, Psi, so_far.first_Psi))

            last = lax.while_loop(wanted, update, Updates(jnp.full((), -1, np.int32), state.mu, tau, tau))
            outer = state.outer + last.made + jnp.asarray(forced, np.int32)
            return state._replace(mu=last.mu, outer=outer, distance=last.Psi), last.first_Psi

        def done(state: State) -> Array:
            return (state.distance <= tau) & (n * state.mu <= eps)

        def step(state: State) -> State:
            at, mu, v = state.at, state.mu, form.v(state.at, state.mu)
            gradient = jnp.where(form.on, slope(self._psi, v), 0)
            scale = jnp.max(abs(gradient))
            (d,) = form.newton(at, [Aim(-mu * v * (gradient / scale))])
            a = self._length(Ray(barrier, at, mu, state.distance, gradient / scale, scale, d))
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
        """Our limit on the Newton steps, for n variables and a start with `Psi <= tau` at this mu.

        The paper gives only an order; this is its argument with the constants kept. An update leaves Psi below some
        Psi_0. A step lowers it by `f(Psi) = delta**2 / psi''(rho(2 delta))` or more, where `delta**2 = c Psi / 2`
        and c is a lower bound on psi''.
        So each of the `ceil(log(n mu / eps) / theta)` updates takes at most the integral of 1/f from tau to Psi_0,
        rounded up. Raises ValueError for `step="boundary"`, and for a kernel that is not eligible.

        >>> KernelMethod(theta=0.5).iteration_bound(10, eps=1e-4)
        5520
        """
        following.bound_arguments(self, n, eps=eps, mu=mu)
        if self.step == "boundary":
            raise ValueError("no bound is proved for step='boundary'")
        report = check(self._psi)
        if not report.eligible:
            faults = [name for name, holds in report._asdict().items() if not holds and name != "quadratic_growth"]
            raise ValueError(f"no bound is proved for this kernel, which lacks {', '.join(faults)}")
        theta, tau = following.known(self.theta, THETA), following.known(self.tau, TAU)
        least, most = (1.0, 1.0) if report.quadratic_growth else _curvatures(self._psi)
        Psi = np.geomspace(tau, tau + _growth(n, theta, tau, least, most), INTERVALS + 1)
        delta = jnp.sqrt(least * Psi[:-1] / 2)  # f rises, so the left ends give an upper sum.
        decrease = np.asarray(_decrease(hoisted(self._psi, delta.dtype, "kernel"), delta))
        return math.ceil(np.sum(np.diff(Psi) / decrease)) * following.updates(n * mu, eps, theta)


def _curvatures(psi: Scalar) -> tuple[float, float]:
    """Bounds from below on psi'', and from above on psi'(t) / t, for all t.

    For an eligible kernel the first falls and the second rises, to one limit. So each bounds the other.
    """
    t = jnp.asarray(GRID.max())
    return float(derivative(psi)(t) / t), float(derivative(psi, 2)(t))


@jax.jit
def _decrease(psi: Function, delta: Array) -> Array:
    return default_step(psi, delta) * delta**2
