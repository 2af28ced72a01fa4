"""A linear program as the caller states it."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxipm.problem.arrays import MatrixLike, VectorLike
from jaxipm.problem.bounds import BoundsLike
from jaxipm.problem.program import Names, Program, ShownDense
from jaxipm.problem.pytrees import pytree


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LP(Program):
    """Minimise (or maximise) `c @ x + offset` subject to `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and the bounds.

    The arguments are those of `linprog`, and leading axes make a batch: `c (..., n)`, `A (..., m, n)`, `b (..., m)`,
    `offset (...)`. They are checked and stored as arrays, with `bounds` as a `Bounds`. A `Sparse` stays one.

    An LP is a pytree. Absent constraints, the default bounds and the default offset are not leaves. `names` is set by
    `read_mps` and does not pass through JAX's transformations, so that files of one shape share one compiled solve.

    >>> LP([1, 2], A_ub=[[-1, -1]], b_ub=[-1])
    LP(minimise, 2 variables, 1 inequalities, 0 equalities)
    """

    c: Any
    A_ub: Any = ShownDense()
    b_ub: Any = None
    A_eq: Any = ShownDense()
    b_eq: Any = None
    bounds: Any = (0, None)
    offset: Any = 0.0
    maximize: bool = False
    names: Names | None = dataclasses.field(default=None, kw_only=True)

    if TYPE_CHECKING:  # The arguments may be spelled in many ways, which the attributes no longer are.

        def __init__(
            self,
            c: VectorLike,
            A_ub: MatrixLike | None = None,
            b_ub: VectorLike | None = None,
            A_eq: MatrixLike | None = None,
            b_eq: VectorLike | None = None,
            bounds: BoundsLike = (0, None),
            offset: VectorLike = 0.0,
            maximize: bool = False,
            *,
            names: Names | None = None,
        ) -> None: ...
