"""The feasibility step, which both infeasible methods take: a full step that removes the share theta of the residuals.

The papers write its right-hand side as `theta nu` times the first residuals. That equals theta times the present ones,
which are used here, so that no rounding error is ever corrected in a single step.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm.methods.papers import following
from jaxipm.methods.papers.standard import Aim, Form, Iterate
from jaxipm.problem.parameters import checked, positive

ADAPTIVE = "adaptive"
# An adaptive theta lowers mu by at most three digits, which keeps the next system well posed.
LARGEST_THETA = 0.999
# These find theta to 1e-6, well below any paper's value.
BISECTIONS = 20
# A theta that was computed as the paper's in another precision still counts as that value.
ROUNDING = 1e-6


def options(theta: Any, xi: Any) -> dict[str, Any]:
    """Check the options that both methods have."""
    if isinstance(theta, str) and theta != ADAPTIVE:
        raise ValueError(f"theta must be a number, None or {ADAPTIVE!r}, got {theta!r}")
    theta = theta if theta is None or isinstance(theta, str) else following.share(theta)
    return {"theta": theta, "xi": None if xi is None else positive(xi, "xi")}


def least_theta(theta: Any, papers: Array) -> tuple[Array, Array]:
    """The fixed theta, or the least adaptive one, and whether the paper's bound on the proximity applies to it."""
    theta = papers if theta is None or isinstance(theta, str) else jnp.asarray(theta, papers.dtype)
    return theta, theta <= papers * (1 + ROUNDING)


def full_step(
    form: Form, at: Iterate, aim: Callable[[Array], Aim], theta: Array, near: Callable[[Iterate, Array], Array] | None
) -> tuple[Iterate, Array]:
    """The point after a full step towards `aim(theta)`, which is affine in theta, and that theta.

    With `near`, theta is raised as far as the new point stays positive and `near(point, theta)` holds.
    """
    if near is None:
        return at.moved(1, form.newton(at, [aim(theta)])[0]), theta
    low, high = form.newton(at, [aim(jnp.zeros_like(theta)), aim(jnp.ones_like(theta))])

    def point(theta: Array) -> Iterate:
        return at.moved(1, low.moved(theta, high.moved(-1, low)))

    largest = jnp.full_like(theta, LARGEST_THETA)
    theta = following.bisect(
        lambda theta: point(theta).interior & near(point(theta), theta), theta, largest, BISECTIONS
    )
    return point(theta), theta


def main_iterations(method: Any, papers: Callable[[int], float], n: int, eps: float, residual: float) -> int:
    """`ceil(log(max(n xi**2, residual) / eps) / theta)`, where `papers(n)` is the largest theta that is proved."""
    if method.xi is None:
        raise ValueError("xi must be given to the method, since the bound depends on it")
    following.bound_arguments(method, n, eps=eps)
    checked(residual, "residual", "finite and not negative", lambda residual: residual >= 0)
    theta = following.known(method.theta, papers(n))
    if theta > papers(n) * (1 + ROUNDING):
        raise ValueError(f"no bound is proved for theta={theta:.4g}, which is above {papers(n):.4g} for n={n}")
    return following.updates(max(n * method.xi**2, residual), eps, theta)


def pace(theta: Any, papers: float, n: int) -> float:
    """Feasibility steps for mu to fall by the factor e. An adaptive theta is about `1 / (1 + 4 sqrt(n))` or more."""
    return 1 + 4 * math.sqrt(n) if isinstance(theta, str) else 1 / following.known(theta, papers)
