"""The infeasible method that needs no centring steps.

B. Kheirfam, "A full-Newton step infeasible interior-point method based on a new search direction", 2017.
"""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.kernels.parameters import Number, Scalar, derivative, hoisted, table
from jaxipm.methods.papers import feasibility, following
from jaxipm.methods.papers.any_lp import PaperMethod
from jaxipm.methods.papers.feasibility import Infeasible, Theta
from jaxipm.methods.papers.following import Row, State, Walk
from jaxipm.methods.papers.standard import Aim, Form, Iterate, norm
from jaxipm.problem.pytrees import pytree

# Proved for delta after every update, if xi is large enough. An adaptive theta aims below it by more than rounding.
TAU, TAU_AIM = 1 / 4, 0.2499
# Where a transform must rise: the values of v**2 that delta <= tau allows.
NEIGHBOURHOOD = np.linspace(1 - TAU, 1 + TAU, 9)


def _papers_transform(t: Array) -> Array:
    return jnp.sqrt(t) / (2 * (1 + jnp.sqrt(t)))


@pytree
@dataclasses.dataclass(frozen=True)
class OneStepInfeasible(Infeasible, PaperMethod):
    """Kheirfam's infeasible method, whose one full step for each update comes from `f(x s / mu) = f(1)`.

    It starts at `x = s = xi`, `y = 0`, `mu = xi**2`, and keeps `delta = |1 - v**2|` at most 1/4, where
    `v = sqrt(x s / mu)`. With `rb = b - A x`, `rc = c - A'y - s` and `pv = (f(1) - f(v**2)) / (v f'(v**2))`:

        while max(n mu, |rb|, |rc|) > eps:
            step with  A dx = theta rb,  A'dy + ds = theta rc,  s dx + x ds = mu v pv
            mu = (1 - theta) mu

    Args:
        theta: The share by which mu and the residuals fall: by default `1 / (10 sqrt(2) n)`. "adaptive" takes at each
            step the largest that keeps `delta <= 1/4`, which is about `1 / (1 + 4 sqrt(n))`.
        xi: A bound on the entries of x + s at some optimum. `linprog` raises it when it proves too small.
        transform: f, any rising scalar JAX function. By default the paper's `sqrt(t) / (2 (1 + sqrt(t)))`, the only one
            that its proof covers. `lambda t: t` gives the classical direction.

    >>> import jaxipm
    >>> method = jaxipm.OneStepInfeasible(theta="adaptive", transform=jnp.sqrt)
    >>> print(f"{jaxipm.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], method=method).fun:.5f}")
    -8.00000
    """

    theta: Theta = None
    xi: Number | None = None
    transform: Scalar | None = None
    theta_factor: ClassVar[float] = 10 * math.sqrt(2)

    def __post_init__(self) -> None:
        self._check_options()
        values = None if self.transform is None else table(self.transform, NEIGHBOURHOOD, 2, "transform")
        if values is None:
            return
        _, slopes = values
        if not (np.isfinite(values).all() and np.all(slopes > 0)):
            raise ValueError(f"transform must be finite and have a positive derivative from {1 - TAU} to {1 + TAU}")

    def prepared(self, dtype: np.dtype) -> "OneStepInfeasible":
        return self if self.transform is None else self._with(transform=hoisted(self.transform, dtype, "transform"))

    def _has_papers_direction(self) -> bool:
        return self.transform is None

    def walk(self, form: Form, at: Iterate, mu: Array | None, eps: Array) -> Walk:
        least, bounded = self._least_theta(form.n)
        transform = _papers_transform if self.transform is None else self.transform
        f, f_prime = derivative(transform, 0), derivative(transform, 1)
        mu = form.gap(at) / form.n if mu is None else mu
        one = jnp.ones_like(mu)

        def delta(at: Iterate, mu: Array) -> Array:
            return norm(1 - form.v(at, mu) ** 2)

        def done(at: Iterate, mu: Array) -> Array:
            return jnp.maximum(form.n * mu, form.infeasibility(at)) <= eps

        def step(state: State) -> State:
            mu, v = state.mu, form.v(state.at, state.mu)
            pv = (f(one) - f(v**2)) / (v * f_prime(v**2))

            def near(at: Iterate, theta: Array) -> Array:
                return delta(at, (1 - theta) * mu) <= TAU_AIM

            adaptive = near if self._adapts else None
            at, theta = feasibility.full_step(form, state.at, lambda theta: Aim(mu * v * pv, theta), least, adaptive)
            mu = (1 - theta) * mu
            distance = delta(at, mu)
            # Beyond the proof's theta, x's can part from n mu, and then it has to be small too.
            finished = done(at, mu) & ((distance <= TAU) | (form.gap(at) <= eps))
            status = following.status_of(finished, at.interior & ((distance <= TAU) | ~bounded))
            return State(at, mu, state.outer + 1, distance, Row(mu, one, distance), status)

        valid = following.is_share(least) & (f_prime(one) > 0)
        return Walk(following.first_state(at, mu, delta(at, mu), done(at, mu), valid), step)

    def iteration_bound(self, n: int, eps: float = 1e-6, residual: float = 0.0) -> int:
        """The proved limit `ceil(K / theta)` on the Newton steps.

        Here `K = log(max(n xi**2, residual) / eps)`, and `residual` is the larger of `|b - xi A 1|` and `|c - xi|`. It
        holds if xi is large enough, and for "adaptive" too. Raises ValueError without xi, for a larger theta than the
        paper's, and for another transform.

        >>> OneStepInfeasible(xi=2).iteration_bound(4, eps=1e-6)
        939
        """
        if not self._has_papers_direction():
            raise ValueError("no bound is proved for a transform other than the default")
        return self._main_iterations(n, eps, residual)
