"""The form in which the papers state their methods: minimise c'x subject to A x = b, x >= 0; dually A'y + s = c.

A path-following method sees an LP only through `Form`, so the same code runs on this form and on the self-dual one.
"""

import abc
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.linalg import newton
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.matrix import PlainMatrix

# One round recovers what the boosted diagonal of the Gram matrix costs in accuracy: see `test_path_invariants.py`.
REFINEMENTS = 1

Argument = TypeVar("Argument")
Value = TypeVar("Value")


class Iterate(NamedTuple):
    """A point or a direction: the complementary vectors x and s, and in y everything that has no sign."""

    x: Array
    y: Array
    s: Array

    def moved(self, step: Array | float, d: "Iterate") -> "Iterate":
        return Iterate(*(value + step * change for value, change in zip(self, d, strict=True)))

    @property
    def interior(self) -> Array:
        """Whether x and s are positive, and everything is finite."""
        return jnp.all((jnp.minimum(self.x, self.s) > 0) & jnp.isfinite(self.x * self.s)) & jnp.isfinite(self.y).all()


class Aim(NamedTuple):
    """The right-hand side of a Newton system."""

    r: Array  # s dx + x ds
    share: Array | None = None  # Of both residuals, that a full step removes. None keeps a feasible point feasible.


class Form(abc.ABC):
    """One LP as `n` complementary pairs. A pair that is not `on` stays where it is, and counts as centred."""

    on: Array
    n: Array

    @abc.abstractmethod
    def newton(self, at: Iterate, aims: Sequence[Aim]) -> list[Iterate]:
        """The Newton direction for each aim, from one factorisation."""

    @abc.abstractmethod
    def infeasibility(self, at: Iterate) -> Array:
        """What the papers' stopping rules take for the size of the residuals."""

    def gap(self, at: Iterate) -> Array:
        """x's."""
        return jnp.sum(jnp.where(self.on, at.x * at.s, 0))

    def v(self, at: Iterate, mu: Array) -> Array:
        """`sqrt(x s / mu)`, which is all ones on the central path."""
        return jnp.sqrt(jnp.where(self.on, at.x * at.s / mu, 1))


def norm(v: Array) -> Array:
    """The Euclidean norm."""
    return jnp.sqrt(jnp.sum(v * v))


class StandardForm(Form):
    """The caller's A, b and c as they are. The Newton system is

    A dx = share (b - A x),   A'dy + ds = share (c - A'y - s),   s dx + x ds = r.
    """

    def __init__(self, A: Array, b: Array, c: Array) -> None:
        self.A, self.b, self.c = PlainMatrix(A), b, c
        self.on, self.n = jnp.ones(c.shape, bool), jnp.asarray(len(c), c.dtype)

    def residuals(self, at: Iterate) -> tuple[Array, Array]:
        """`b - A x` and `c - A'y - s`."""
        return self.b - self.A.times(at.x), self.c - self.A.transposed_times(at.y) - at.s

    def infeasibility(self, at: Iterate) -> Array:
        return jnp.maximum(*map(norm, self.residuals(at)))

    def feasible(self, at: Iterate) -> Array:
        """Whether each residual vanishes to half the digits of the largest term in it."""
        rb, rc = self.residuals(at)
        size = self.A.map(jnp.abs)
        terms = size.times(abs(at.x)), size.transposed_times(abs(at.y)) + at.s
        primal, dual = (epsilon(rb.dtype) ** 0.5 * jnp.max(each, initial=0) for each in terms)
        return jnp.all(abs(rb) <= primal) & jnp.all(abs(rc) <= dual)

    def newton(self, at: Iterate, aims: Sequence[Aim]) -> list[Iterate]:
        D, E = at.s / at.x, jnp.zeros_like(self.b)
        rb, rc = self.residuals(at)
        solve = newton.refined(self.A.factor(D, E), self.A, D, E, REFINEMENTS)

        def direction(aim: Aim) -> Iterate:
            p, q = (jnp.zeros_like(r) if aim.share is None else aim.share * r for r in (rb, rc))
            dx, dy = solve(aim.r / at.x - q, p)
            return Iterate(dx, dy, q - self.A.transposed_times(dy))

        return together(direction, aims)


def together(function: Callable[[Argument], Value], arguments: Sequence[Argument]) -> list[Value]:
    """`[function(each) for each in arguments]`, compiled once: as one solve with several right-hand sides."""
    if len(arguments) == 1:
        return [function(arguments[0])]
    results = jax.vmap(function)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *arguments))
    return [jax.tree.map(operator.itemgetter(k), results) for k in range(len(arguments))]
