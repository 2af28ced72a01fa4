"""What a solve returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, SupportsIndex, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.tracing import is_concrete
from jaxipm.problem import messages
from jaxipm.problem.form import Data
from jaxipm.problem.indexing import Index, part_of
from jaxipm.problem.pytrees import pytree
from jaxipm.problem.status import CENTRE, NOT_CONVEX, VERTEX, Status
from jaxipm.problem.verify import Answer

_KEYS = (
    *("x", "fun", "status", "success", "message", "nit", "slack", "con"),
    *("ineqlin", "eqlin", "lower", "upper", "certificate", "history"),
)


def _item(fields: "Constraints | Certificate", key: str | SupportsIndex | slice) -> Any:
    """A field of a named tuple, by name as in SciPy or by position."""
    if not isinstance(key, str):
        return tuple(fields)[key]
    if key not in fields:
        raise KeyError(key)
    return getattr(fields, key)


class History(NamedTuple):
    """The state after each Newton step, on an axis behind the batch axes. Steps that were not taken hold NaN."""

    x: Array
    mu: Array
    gap: Array
    primal_residual: Array
    dual_residual: Array
    step: Array
    proximity: Array


class Constraints(NamedTuple):
    """For one kind of constraint: the derivative of `fun` in each right-hand side, and the room that each has left."""

    marginals: Array
    residual: Array

    def __getitem__(self, key: str | SupportsIndex | slice) -> Any:
        return _item(self, key)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._fields

    def keys(self) -> tuple[str, ...]:
        """The names of the fields."""
        return self._fields


class Certificate(NamedTuple):
    """The proof of an INFEASIBLE or UNBOUNDED status; zeros where it does not apply.

    INFEASIBLE: `ineqlin <= 0`, `eqlin`, `lower >= 0` and `upper <= 0` combine the constraints' rows to 0 and their
    right-hand sides to something positive. UNBOUNDED: `ray` is a feasible direction along which the objective improves.
    """

    ineqlin: Array
    eqlin: Array
    lower: Array
    upper: Array
    ray: Array

    def __getitem__(self, key: str | SupportsIndex | slice) -> Any:
        return _item(self, key)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._fields

    def keys(self) -> tuple[str, ...]:
        """The names of the fields."""
        return self._fields


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a problem or a batch: a pytree with SciPy's fields and signs, behind the batch's axes.

    A name indexes the fields, as in SciPy. An integer, a slice, a mask or an array of positions indexes the batch.

    >>> import jaxipm
    >>> result = jaxipm.linprog([1, 2], A_ub=[[-1, -1]], b_ub=[-3])
    >>> print(result.success, result.x.round(6), result.ineqlin.marginals.round(6))
    True [3. 0.] [-1.]
    """

    x: Array
    fun: Array
    status: Array
    nit: Array
    ineqlin: Constraints
    eqlin: Constraints
    lower: Constraints
    upper: Constraints
    certificate: Certificate
    history: History | None
    _no_centre: Array  # Whether the problem has an optimum, but no central point was found.
    _conflict: Array  # The tolerance below which the constraints of an unsolved problem conflict, or 0.
    _no_vertex: Array  # Whether the problem has an optimum, but no vertex passed the checks.
    _not_convex: Array | None = None  # For a QP, whether that is why its input is invalid.

    @property
    def success(self) -> Array:
        """Whether the status is OPTIMAL."""
        return self.status == Status.OPTIMAL.value

    @property
    def slack(self) -> Array:
        """`b_ub - A_ub @ x`."""
        return self.ineqlin.residual

    @property
    def con(self) -> Array:
        """`b_eq - A_eq @ x`."""
        return self.eqlin.residual

    @property
    def message(self) -> str:
        """What happened and what to try. It needs concrete values, so read it outside `jit`."""
        causes = messages.Causes(
            self._no_centre, self._no_vertex, False if self._not_convex is None else self._not_convex
        )
        return messages.describe(self.status, causes, self._conflict, self.x.dtype)

    def keys(self) -> tuple[str, ...]:
        """The names of the fields."""
        return _KEYS

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in _KEYS

    @overload
    def __getitem__(self, key: str) -> Any: ...

    @overload
    def __getitem__(self, key: Index) -> Self: ...

    def __getitem__(self, key: str | Index) -> Any:
        """A field by name, or part of the batch."""
        if not isinstance(key, str):
            return part_of(self, np.shape(self.status), key)
        if key not in self:
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[Self]:
        """The results along the batch's first axis."""
        if not np.ndim(self.status):
            raise TypeError("this result holds one problem, not a batch to iterate over; keys() names its fields")
        return (self[k] for k in range(len(self.status)))

    def __repr__(self) -> str:
        if not all(is_concrete(leaf) for leaf in (self.x, self.fun, self.status, self.nit, self._no_centre)):
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"
        return messages.summary(self.message, np.asarray(self.status), np.asarray(self.nit), self.fun, self.x)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release lack `_conflict` and `_no_vertex`."""
        vars(self).update(state)
        if "_conflict" not in state:
            zeros_like = jnp.zeros_like if isinstance(self.fun, jax.Array) else np.zeros_like
            vars(self).update(_conflict=zeros_like(self.fun), _no_vertex=zeros_like(self._no_centre))

    def _with(self, **fields: object) -> Self:
        return dataclasses.replace(self, **fields)  # type: ignore[arg-type]


def present(data: Data, nonnegative: bool, answer: Answer, exhausted: Array) -> Result:
    """One problem's answer in the caller's terms, without `nit` and `history`."""
    undecided = jnp.where(exhausted, np.int32(Status.ITERATION_LIMIT), np.int32(Status.NUMERICAL_ERROR))
    status = jnp.where(answer.status < 0, undecided, answer.status)
    status = jnp.where(status == NOT_CONVEX, np.int32(Status.INVALID_INPUT), status)
    infeasible, unbounded = status == Status.INFEASIBLE.value, status == Status.UNBOUNDED.value
    has_point = (answer.status < 0) | (status == Status.OPTIMAL.value)
    point, activity = jax.tree.map(lambda v: jnp.where(has_point, v, jnp.nan), (answer.point, answer.activity))
    without_point = jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, jnp.nan))
    b_ub, b_eq = (jnp.zeros(0, activity.dtype) if b is None else b for b in (data.b_ub, data.b_eq))
    ub, eq = slice(len(b_ub)), slice(len(b_ub), len(b_ub) + len(b_eq))
    no_lower_bound = 0 if nonnegative else -jnp.inf
    proof = jax.tree.map(lambda v: jnp.where(infeasible, v, 0), answer.point)
    ray = jnp.where(unbounded, answer.ray, 0)
    return Result(
        x=point.x,
        fun=jnp.where(has_point, answer.objective, without_point),
        status=status,
        nit=jnp.zeros_like(status),
        ineqlin=Constraints(point.y[ub], b_ub - activity[ub]),
        eqlin=Constraints(point.y[eq], b_eq - activity[eq]),
        lower=Constraints(point.lower, point.x - (no_lower_bound if data.lb is None else data.lb)),
        upper=Constraints(point.upper, (jnp.inf if data.ub is None else data.ub) - point.x),
        certificate=Certificate(proof.y[ub], proof.y[eq], proof.lower, proof.upper, ray),
        history=None,
        _no_centre=answer.status == CENTRE,
        _conflict=jnp.where(status == Status.OPTIMAL.value, 0, answer.conflict),
        _no_vertex=answer.status == VERTEX,
        _not_convex=None if data.P is None else answer.status == NOT_CONVEX,
    )
