"""The feasible full-Newton method.

B. P. Silalahi, "Sharper analysis of upper bound for the iteration complexity of an interior-point method using
primal-dual full-Newton step algorithm", 2014.
"""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.tracing import enable_x64
from jaxipm.kernels.parameters import Number, positive
from jaxipm.methods.papers import following
from jaxipm.methods.papers.any_lp import PaperMethod
from jaxipm.methods.papers.following import ROUNDING, Row, State, Walk
from jaxipm.methods.papers.standard import Aim, Form, Iterate, norm
from jaxipm.problem.pytrees import pytree

# Theorem 3.1 has theta = 1/sqrt(n + 1) and this tau, for every n.
TAU = 1 / math.sqrt(2)
# Theorem 3.3 has theta = 1/sqrt(n) from this n on, and this tau for all of them. Theorem 3.2 covers no other start.
WIDE_N, WIDE_TAU = 6, 0.8245
# The default tau is rounded down to the paper's four decimals, which keeps it inside the proof.
DECIMALS = 1e4


def _proved(n: Number, theta: Number, tau: Number) -> Array | bool:
    """Whether a full step from delta <= tau, and then an update, are sure to leave delta <= tau."""
    room = tau**2 - n * theta**2 / (4 * (1 - theta))
    return (tau < 1) & ((1 - theta) * tau**4 / 2 <= room * (1 - tau**4))


def _largest_proved(n: Array, theta: Array) -> Array:
    """The largest tau that `_proved` accepts, or 0. Its square is the largest root of `u^3 + b u^2 - u + a`."""
    a = n * theta**2 / (4 * (1 - theta))
    b = (1 - theta) / 2 - a
    radius = jnp.sqrt(3 + b**2) / 3
    cosine = -(2 * b**3 / 27 + b / 3 + a) / (2 * radius**3)
    u = 2 * radius * jnp.cos(jnp.arccos(jnp.clip(cosine, -1, 1)) / 3) - b / 3
    return jnp.floor(DECIMALS * jnp.sqrt(jnp.where((abs(cosine) <= 1) & (a < u) & (u < 1), u, 0))) / DECIMALS


@pytree
@dataclasses.dataclass(frozen=True)
class FullNewton(PaperMethod):
    """Silalahi's feasible method, which takes one full Newton step for each small update of mu.

    With `v = sqrt(x s / mu)`, it keeps `delta = |1/v - v| / 2` at most tau:

        while n mu >= eps:
            mu = (1 - theta) mu
            take the full step with  A dx = 0,  A'dy + ds = 0,  s dx + x ds = mu - x s

    One centring step comes first if the first update would take delta past tau.

    Args:
        theta: The share by which mu falls. By default the largest that is proved: `1/sqrt(n)` for n >= 6, and
            `1/sqrt(n + 1)` below that or if the given tau needs it.
        tau: The largest delta that a start may have. By default the largest that is proved for n and theta, to four
            decimals, and at least 0.8245 for n >= 6. A given `theta <= 1/sqrt(n + 1)` gets Theorem 3.1's `1/sqrt(2)`.

    >>> import jaxipm
    >>> print(f"{jaxipm.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], method=jaxipm.FullNewton()).fun:.5f}")
    -8.00000
    """

    theta: Number | None = None
    tau: Number | None = None
    feasible: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(theta=None if self.theta is None else following.share(self.theta))
        self._set(tau=None if self.tau is None else positive(self.tau, "tau"))

    def _parameters(self, n: Array) -> tuple[Array, Array]:
        small, large = 1 / jnp.sqrt(n + 1), 1 / jnp.sqrt(n)
        if self.theta is None:
            theta = jnp.where(n >= WIDE_N if self.tau is None else _proved(n, large, self.tau), large, small)
        else:
            theta = jnp.asarray(self.theta, n.dtype)
        tau = jnp.maximum(_largest_proved(n, theta), jnp.where(n < WIDE_N, TAU, WIDE_TAU))
        if self.theta is not None:
            tau = jnp.where(theta <= small * (1 + ROUNDING), TAU, tau)
        return theta, jnp.asarray(tau if self.tau is None else self.tau, n.dtype)

    def walk(self, form: Form, at: Iterate, mu: Array | None, eps: Array) -> Walk:
        n = form.n
        theta, tau = self._parameters(n)
        mu = form.gap(at) / n if mu is None else mu

        def delta(at: Iterate, mu: Array) -> Array:
            v = form.v(at, mu)
            return norm(1 / v - v) / 2

        centre_first = delta(at, (1 - theta) * mu) > tau

        def step(state: State) -> State:
            at, update = state.at, ~(centre_first & (state.row.step == 0))
            mu = jnp.where(update, (1 - theta) * state.mu, state.mu)
            (d,) = form.newton(at, [Aim(mu - at.x * at.s)])
            row = Row(mu, step=jnp.ones_like(mu), proximity=delta(at, mu))
            at = at.moved(1, d)
            status = following.status_of(n * mu < eps, at.interior)
            return State(at, mu, state.outer + update.astype(state.outer.dtype), delta(at, mu), row, status)

        valid = following.is_share(theta) & (delta(at, mu) <= tau)
        done = (n * mu < eps) & (form.gap(at) < eps)
        return Walk(following.first_state(at, mu, delta(at, mu), done, valid), step)

    def pace(self, n: int) -> float:
        return 1 / following.known(self.theta, 1 / math.sqrt(n + 1))

    def iteration_bound(self, n: int, eps: float = 1e-6, mu: float = 1.0) -> int:
        """The proved limit `ceil(log(n mu / eps) / theta)` on the updates, for n variables and a start at this mu.

        Each update takes one Newton step, and the centring step at the start may add one. Raises ValueError for a
        theta and tau that the proof does not cover.

        >>> FullNewton().iteration_bound(6, eps=1e-6, mu=1.5)
        40
        """
        following.bound_arguments(self, n, eps=eps, mu=mu)
        with enable_x64(True):
            theta, tau = map(float, self._parameters(jnp.asarray(float(n))))
        if not _proved(n, theta, tau):
            raise ValueError(f"no bound is proved for theta={theta:.4g} and tau={tau:.4g} with n={n}")
        return following.updates(n * mu, eps, theta)
