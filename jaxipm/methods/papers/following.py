"""What the path-following methods share. Each is written once, against `standard.Form`.

`follow_path` gives a method the caller's standard form and start. `linprog` gives it `embedding.GeneralForm`.
"""

import abc
import copy
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.tracing import is_traced
from jaxipm.kernels.parameters import Number, checked, positive
from jaxipm.methods.papers.standard import Form, Iterate
from jaxipm.problem.pytrees import words_and_functions
from jaxipm.problem.status import RUNNING, Status

# A theta that was computed as a paper's in another precision still counts as that value.
ROUNDING = 1e-6


class Row(NamedTuple):
    """What the history shows of a Newton step besides the iterate."""

    mu: Array
    step: Array
    proximity: Array


class State(NamedTuple):
    """Its status is the paper's view: OPTIMAL means that the stopping rule is met."""

    at: Iterate
    mu: Array
    outer: Array  # Updates of mu so far.
    distance: Array  # The method's measure of proximity to the centre for mu.
    row: Row
    status: Array


class Walk(NamedTuple):
    """A method's first state, and one Newton step."""

    state: State
    step: Callable[[State], State]


def status_of(done: Array, sound: Array, otherwise: Status = Status.NUMERICAL_ERROR) -> Array:
    """`otherwise` unless the state is sound; then OPTIMAL if it is done, and RUNNING if not."""
    return jnp.where(sound, jnp.where(done, int(Status.OPTIMAL), RUNNING), int(otherwise)).astype(np.int32)


def first_state(at: Iterate, mu: Array, distance: Array, done: Array, valid: Array) -> State:
    """The state before any step. `valid` is the method's verdict on its start and on parameters that were traced."""
    status = status_of(done, valid & at.interior & (mu > 0) & (mu < jnp.inf), Status.INVALID_INPUT)
    return State(at, mu, jnp.zeros((), np.int32), distance, Row(mu, jnp.zeros_like(mu), distance), status)


def is_share(theta: Array) -> Array:
    """Whether multiplying by 1 - theta lowers mu in this precision, and keeps it positive."""
    return (1 - theta < 1) & (theta < 1)


def share(theta: object) -> Number:
    """Check the option theta."""
    return checked(theta, "theta", "above 0 and below 1", lambda theta: 0 < theta < 1)


def known(value: Number | str | None, otherwise: float) -> float:
    """A parameter's value, or a stand-in where it is traced or not a number."""
    return otherwise if value is None or isinstance(value, str) or is_traced(value) else float(value)


def bound_arguments(method: object, n: int, **others: float) -> None:
    """Check the arguments of an `iteration_bound`."""
    if is_traced((method, n, others)):
        raise TypeError("iteration_bound needs values that are not traced")
    checked(n, "n", "a positive integer", lambda n: n >= 1 and n % 1 == 0)
    for name, value in others.items():
        positive(value, name)


def updates(size: float, eps: float, theta: float) -> int:
    """`ceil(log(size / eps) / theta)`: enough updates of mu to bring `size` below eps."""
    return max(math.ceil((math.log(size) - math.log(eps)) / theta), 0)


def bisect(holds: Callable[[Array], Array], low: Array, high: Array, rounds: int | None = None) -> Array:
    """The last point of [low, high] found at which `holds`, or `low`. By default to the precision of the floats."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        good = holds(middle)
        return jnp.where(good, middle, low), jnp.where(good, high, middle)

    low, _ = lax.fori_loop(0, rounds or jnp.finfo(low.dtype).nmant, halve, (low, high))
    return low


class Follower(abc.ABC):
    """A method from a paper."""

    feasible: ClassVar[bool]  # Whether it needs a strictly feasible start. If not, it is a `feasibility.Infeasible`.
    _static = words_and_functions

    @abc.abstractmethod
    def walk(self, form: Form, at: Iterate, mu: Array | None, eps: Array) -> Walk:
        """The paper's algorithm from this start. For mu, None means the paper's."""

    @abc.abstractmethod
    def pace(self, n: int) -> float:
        """Newton steps that should be enough to lower mu by the factor e, for the default `max_iter`."""

    def _set(self, **fields: object) -> Self:
        """Set fields of this frozen object, while it is being made."""
        vars(self).update(fields)
        return self

    def _with(self, **fields: object) -> Self:
        """A copy with other fields, which are not checked again."""
        return copy.copy(self)._set(**fields)
