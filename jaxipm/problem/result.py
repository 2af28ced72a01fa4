"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.tracing import is_concrete
from jaxipm.problem import messages
from jaxipm.problem.form import Data
from jaxipm.problem.pytrees import pytree
from jaxipm.problem.status import CENTRE, Status
from jaxipm.problem.verify import Answer


class Constraints(NamedTuple):
    """For one kind of constraint: the derivative of `fun` in each right-hand side, and the room that each has left."""

    marginals: Array
    residual: Array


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


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a problem or a batch: a pytree with SciPy's fields and signs, behind the batch's axes.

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
    history: Any
    _no_centre: Array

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
        return messages.describe(self.status, self._no_centre, self.x.dtype)

    def __getitem__(self, name: str) -> Any:
        """A field by name, as in SciPy."""
        if not isinstance(name, str):
            raise TypeError(
                "a Result is indexed by field name; for part of a batch use jax.tree.map(lambda a: a[i], ...)"
            )
        if name.startswith("_") or not hasattr(self, name):
            raise KeyError(name)
        return getattr(self, name)

    def __repr__(self) -> str:
        if not all(is_concrete(leaf) for leaf in (self.x, self.fun, self.status, self.nit, self._no_centre)):
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"
        return messages.summary(self.message, np.asarray(self.status), np.asarray(self.nit), self.fun, self.x)

    def _with(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)


def present(data: Data, nonnegative: bool, answer: Answer, exhausted: Array) -> Result:
    """One problem's answer in the caller's terms, without `nit` and `history`."""
    undecided = jnp.where(exhausted, np.int32(Status.ITERATION_LIMIT), np.int32(Status.NUMERICAL_ERROR))
    status = jnp.where(answer.status < 0, undecided, answer.status)
    infeasible, unbounded = status == Status.INFEASIBLE.value, status == Status.UNBOUNDED.value
    has_point = (answer.status < 0) | (status == Status.OPTIMAL.value)
    (x, y, lower, upper), activity = jax.tree.map(
        lambda v: jnp.where(has_point, v, jnp.nan), (answer.point, answer.activity)
    )
    fun = jnp.where(
        has_point, answer.objective, jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, jnp.nan))
    )
    b_ub, b_eq = (jnp.zeros(0, x.dtype) if b is None else b for b in (data.b_ub, data.b_eq))
    ub, eq = slice(len(b_ub)), slice(len(b_ub), len(b_ub) + len(b_eq))
    proof = [jnp.where(infeasible, v, 0) for v in answer.point[1:]]
    return Result(
        x=x,
        fun=fun,
        status=status,
        nit=jnp.zeros_like(status),
        ineqlin=Constraints(y[ub], b_ub - activity[ub]),
        eqlin=Constraints(y[eq], b_eq - activity[eq]),
        lower=Constraints(lower, x - ((0 if nonnegative else -jnp.inf) if data.lb is None else data.lb)),
        upper=Constraints(upper, (jnp.inf if data.ub is None else data.ub) - x),
        certificate=Certificate(proof[0][ub], proof[0][eq], proof[1], proof[2], jnp.where(unbounded, answer.ray, 0)),
        history=None,
        _no_centre=answer.status == CENTRE,
    )
