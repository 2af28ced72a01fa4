"""The feasibility step, which both infeasible methods take: a full step that removes the share theta of the residuals.

The papers write its right-hand side as `theta nu` times the first residuals. That equals theta times the present ones,
which are used here, so that no rounding error is ever corrected in a single step.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxipm.kernels.parameters import Number, checked, positive
from jaxipm.linalg.constants import epsilon
from jaxipm.methods.papers import following
from jaxipm.methods.papers.following import ROUNDING, Follower, State
from jaxipm.methods.papers.standard import Aim, Form, Iterate
from jaxipm.problem.status import Status

Theta: TypeAlias = Number | str | None

ADAPTIVE = "adaptive"
# The steps in the first table of `docs/methods.md` would show a change in the next two.
# An adaptive theta lowers mu by at most three digits, which keeps the next system well posed.
LARGEST_THETA = 0.999
# These find theta to 1e-6, well below any paper's value.
BISECTIONS = 20
# The residuals are known to this many roundings of the first: see `test_a_valid_xi_is_never_called_too_small`.
RESIDUAL_ROUNDINGS = 100


class Infeasible(Follower):
    """A method that starts from `x = s = xi`."""

    feasible: ClassVar[bool] = False
    theta_factor: ClassVar[float]  # The paper's theta is 1 / (theta_factor n).
    theta: Theta
    xi: Number | None

    @abc.abstractmethod
    def _has_papers_direction(self) -> bool:
        """Whether the step is the one that the proof covers."""

    def _check_options(self) -> None:
        if isinstance(self.theta, str) and self.theta != ADAPTIVE:
            raise ValueError(f"theta must be a number, None or {ADAPTIVE!r}, got {self.theta!r}")
        if self.theta is not None and not self._adapts:
            self._set(theta=following.share(self.theta))
        if self.xi is not None:
            self._set(xi=positive(self.xi, "xi"))

    @property
    def _adapts(self) -> bool:
        return isinstance(self.theta, str)

    def _least_theta(self, n: Array) -> tuple[Array, Array]:
        """The fixed theta, or the least adaptive one, and whether the paper's bound on the proximity applies to it."""
        papers = 1 / (self.theta_factor * n)
        theta = papers if self.theta is None or self._adapts else jnp.asarray(self.theta, n.dtype)
        return theta, theta <= papers * (1 + ROUNDING)

    def _main_iterations(self, n: int, eps: float, residual: float) -> int:
        """`ceil(log(max(n xi**2, residual) / eps) / theta)`."""
        if self.xi is None:
            raise ValueError("xi must be given to the method, since the bound depends on it")
        following.bound_arguments(self, n, eps=eps)
        checked(residual, "residual", "finite and not negative", lambda residual: residual >= 0)
        papers = 1 / (self.theta_factor * n)
        theta = following.known(self.theta, papers)
        if theta > papers * (1 + ROUNDING):
            raise ValueError(f"no bound is proved for theta={theta:.4g}, which is above {papers:.4g} for n={n}")
        return following.updates(max(n * float(self.xi) ** 2, residual), eps, theta)

    def pace(self, n: int) -> float:
        """Feasibility steps for mu to fall by the factor e. An adaptive theta is `1 / (1 + 4 sqrt(n))` or more."""
        return 1 + 4 * math.sqrt(n) if self._adapts else 1 / following.known(self.theta, 1 / (self.theta_factor * n))

    def refutes(self, form: Form, state: State, xi: Array) -> Array:
        """Whether a state shows that no optimum has `x + s <= xi`.

        If one had, every positive iterate would have `sum(x + s) <= xi (n + x's / mu)`, and no proved step would fail.
        """
        at, eps = state.at, epsilon(xi.dtype)
        doubt = eps**0.5 + RESIDUAL_ROUNDINGS * eps * xi**2 / state.mu
        too_far = jnp.sum(at.x + at.s) > xi * (form.n + form.gap(at) / state.mu) * (1 + doubt)
        _, bounded = self._least_theta(form.n)
        failed = (state.status == Status.NUMERICAL_ERROR.value) & jnp.isfinite(at.x * at.s).all()
        # Late in a run, rounding alone can make a step fail.
        early = state.mu > eps**0.5 * xi**2
        return (at.interior & too_far) | (failed & early & bounded & self._has_papers_direction())


def full_step(
    form: Form, at: Iterate, aim: Callable[[Array], Aim], theta: Array, near: Callable[[Iterate, Array], Array] | None
) -> tuple[Iterate, Array]:
    """The point after a full step towards `aim(theta)`, which is affine in theta, and that theta.

    With `near`, theta is raised as far as the new point stays positive and `near(point, theta)` holds.
    """
    if near is None:
        (d,) = form.newton(at, [aim(theta)])
        return at.moved(1, d), theta
    low, high = form.newton(at, [aim(jnp.zeros_like(theta)), aim(jnp.ones_like(theta))])

    def point(theta: Array) -> Iterate:
        return at.moved(1, low.moved(theta, high.moved(-1, low)))

    largest = jnp.full_like(theta, LARGEST_THETA)
    theta = following.bisect(
        lambda theta: point(theta).interior & near(point(theta), theta), theta, largest, BISECTIONS
    )
    return point(theta), theta
