"""The infeasible full-Newton method with centring steps.

L. Zhang, Y. Bai, Y. Xu and Z. Jin, "An improved infeasible interior-point method with full-Newton step for linear
optimization", 2012.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxipm.kernels.parameters import Number
from jaxipm.methods.papers import feasibility, following
from jaxipm.methods.papers.any_lp import PaperMethod
from jaxipm.methods.papers.feasibility import Infeasible, Theta
from jaxipm.methods.papers.following import Row, State, Walk
from jaxipm.methods.papers.standard import Aim, Form, Iterate, norm
from jaxipm.problem.pytrees import pytree

TAU = 1 / 8
# Proved for sigma after a feasibility step, if xi is large enough. An adaptive theta aims just below it.
SIGMA_BOUND, SIGMA_AIM = 0.603, 0.6
# The paper's count for one main iteration: a feasibility step and at most three centring steps.
STEPS_PER_ITERATION = 4

# What the feasibility step wants x s to become, from theta, the old mu and v.
TARGETS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "zhang": lambda theta, mu, v: (1 - theta) * mu * v,
    "roos": lambda theta, mu, v: mu,
    "mansouri": lambda theta, mu, v: mu * v**2,
    "gu": lambda theta, mu, v: (1 - theta) * mu,
}


@pytree
@dataclasses.dataclass(frozen=True)
class InfeasibleFullNewton(Infeasible, PaperMethod):
    """The infeasible method of Zhang, Bai, Xu and Jin: a feasibility step, and then centring steps, all of them full.

    It starts at `x = s = xi`, `y = 0`, `mu = xi**2`. With `v = sqrt(x s / mu)`, `sigma = |1 - v|`, `rb = b - A x` and
    `rc = c - A'y - s`:

        while max(x's, |rb|, |rc|) >= eps:
            step with  A dx = theta rb,  A'dy + ds = theta rc,  s dx + x ds = target - x s
            mu = (1 - theta) mu
            while sigma > 1/8:
                step with  A dx = 0,  A'dy + ds = 0,  s dx + x ds = 2 (mu v - x s)

    Args:
        theta: The share by which mu and the residuals fall: by default `1 / (4 sqrt(2) n)`. "adaptive" takes at each
            step the largest that leaves `sigma <= 0.6`, and needs far fewer steps.
        xi: A bound on the entries of x + s at some optimum. `linprog` raises it when it proves too small.
        target: "zhang" is the paper's `(1 - theta) mu v`, the only one that its proof covers. The paper also
            tries "roos" `mu`, "mansouri" `x s` and "gu" `(1 - theta) mu`.

    >>> import jaxipm
    >>> method = jaxipm.InfeasibleFullNewton(theta="adaptive")
    >>> print(f"{jaxipm.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], method=method).fun:.5f}")
    -8.00000
    """

    theta: Theta = None
    xi: Number | None = None
    target: str = "zhang"
    theta_factor: ClassVar[float] = 4 * math.sqrt(2)

    def __post_init__(self) -> None:
        if not (isinstance(self.target, str) and self.target in TARGETS):
            raise ValueError(f"target must be one of {', '.join(map(repr, TARGETS))}, got {self.target!r}")
        self._check_options()

    def _has_papers_direction(self) -> bool:
        return self.target == "zhang"

    def walk(self, form: Form, at: Iterate, mu: Array | None, eps: Array) -> Walk:
        least, bounded = self._least_theta(form.n)
        mu = form.gap(at) / form.n if mu is None else mu

        def sigma(at: Iterate, mu: Array) -> Array:
            return norm(1 - form.v(at, mu))

        def done(at: Iterate, mu: Array) -> Array:
            # Where there are no pairs, and so no gap, mu stands in for it.
            gap = jnp.where(form.on.any(), form.gap(at), mu)
            return (sigma(at, mu) <= TAU) & (jnp.maximum(gap, form.infeasibility(at)) < eps)

        def step(state: State) -> State:
            mu, centring = state.mu, state.distance > TAU
            xs, v = state.at.x * state.at.s, form.v(state.at, mu)

            def aim(theta: Array) -> Aim:
                r = jnp.where(centring, 2 * (mu * v - xs), TARGETS[self.target](theta, mu, v) - xs)
                return Aim(r, jnp.where(centring, 0, theta))

            def near(at: Iterate, theta: Array) -> Array:
                return sigma(at, (1 - theta) * mu) <= SIGMA_AIM

            at, theta = feasibility.full_step(form, state.at, aim, least, near if self._adapts else None)
            mu = jnp.where(centring, mu, (1 - theta) * mu)
            distance = sigma(at, mu)
            as_proved = jnp.where(centring, distance < state.distance, (distance <= SIGMA_BOUND) | ~bounded)
            status = following.status_of(done(at, mu), at.interior & as_proved)
            outer = jnp.where(centring, state.outer, state.outer + 1)
            return State(at, mu, outer, distance, Row(mu, jnp.ones_like(mu), distance), status)

        return Walk(following.first_state(at, mu, sigma(at, mu), done(at, mu), following.is_share(least)), step)

    def pace(self, n: int) -> float:
        # Only Mansouri's target, or a large theta, has been seen to need centring steps.
        steps = super().pace(n) * (2 if self.target == "mansouri" else 1)
        return max(steps, STEPS_PER_ITERATION * min(steps, math.sqrt(n)))

    def iteration_bound(self, n: int, eps: float = 1e-6, residual: float = 0.0) -> int:
        """The proved limit on the Newton steps: four for each of `ceil(K / theta)` main iterations.

        Here `K = log(max(n xi**2, residual) / eps)`, and `residual` is the larger of `|b - xi A 1|` and `|c - xi|`.
        With the paper's theta that is `16 sqrt(2) n K`. It holds if xi is large enough, and for "adaptive" too. Raises
        ValueError without xi, for a larger theta, and for another target.

        >>> InfeasibleFullNewton(xi=2).iteration_bound(4, eps=1e-6)
        1504
        """
        if not self._has_papers_direction():
            raise ValueError(f"no bound is proved for target={self.target!r}")
        return STEPS_PER_ITERATION * self._main_iterations(n, eps, residual)
