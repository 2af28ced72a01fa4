"""A convex quadratic program as the caller states it."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxipm.problem.arrays import MatrixLike, VectorLike
from jaxipm.problem.bounds import BoundsLike
from jaxipm.problem.program import Names, Program, ShownDense
from jaxipm.problem.pytrees import pytree


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QP(Program):
    """Minimise (or maximise) `x @ P @ x / 2 + c @ x + offset` subject to linear constraints.

    **Variables are free by default**, and with `bounds=None`. The arguments are those of `quadprog`, and are checked
    and stored as an `LP`'s are. A QP is a pytree too.

    >>> QP([[2, 0], [0, 2]], [1, 2], A_ub=[[-1, -1]], b_ub=[-1])
    QP(minimise, 2 variables, 1 inequalities, 0 equalities)
    """

    P: Any = ShownDense(required=True)
    c: Any  # type: ignore[misc]
    A_ub: Any = ShownDense()
    b_ub: Any = None
    A_eq: Any = ShownDense()
    b_eq: Any = None
    bounds: Any = (None, None)
    offset: Any = 0.0
    maximize: bool = False
    names: Names | None = dataclasses.field(default=None, kw_only=True)

    if TYPE_CHECKING:  # The arguments may be spelled in many ways, which the attributes no longer are.

        def __init__(
            self,
            P: MatrixLike,
            c: VectorLike,
            A_ub: MatrixLike | None = None,
            b_ub: VectorLike | None = None,
            A_eq: MatrixLike | None = None,
            b_eq: VectorLike | None = None,
            bounds: BoundsLike = (None, None),
            offset: VectorLike = 0.0,
            maximize: bool = False,
            *,
            names: Names | None = None,
        ) -> None: ...
