"""A linear program as the caller states it."""

import dataclasses
from collections.abc import Container, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxipm.backend.tracing import is_traced
from jaxipm.problem.arrays import MatrixLike, VectorLike, as_real, common_batch, common_dtype, is_sparse
from jaxipm.problem.bounds import Bounds, BoundsLike, convert_bounds, split_bounds
from jaxipm.problem.limits import check_nonzeros, check_size, fits_densely
from jaxipm.problem.pytrees import pytree
from jaxipm.problem.sparse import DenseOnDemand, Sparse, as_matrix, unshown

_NONNEGATIVE = Bounds(0.0, None)
_MATRICES = ("A_ub", "A_eq")


class Names(NamedTuple):
    """What a file calls the problem, its variables, and the rows of `A_ub` and `A_eq`."""

    problem: str
    columns: tuple[str, ...]
    ub_rows: tuple[str, ...]
    eq_rows: tuple[str, ...]


class _ShownDense:
    """An attribute that turns a `DenseOnDemand` into its array when it is first read, unless that is too large."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, lp: "LP", value: object) -> None:
        vars(lp)[self.name] = value

    def __get__(self, lp: "LP | None", owner: type | None = None) -> Any:
        value: Any = None if lp is None else vars(lp)[self.name]
        has_array = isinstance(value, DenseOnDemand) and isinstance(value.values, np.ndarray | jax.Array)
        if not (has_array and fits_densely(*value.shape)):
            return value
        array = value.shown()
        if not is_traced(array):
            vars(lp)[self.name] = array
        return array


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LP:
    """Minimise (or maximise) `c @ x + offset` subject to `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and the bounds.

    The arguments are those of `linprog`, and leading axes make a batch: `c (..., n)`, `A (..., m, n)`, `b (..., m)`,
    `offset (...)`. They are checked and stored as arrays, with `bounds` as a `Bounds`. A `Sparse` stays one.

    An LP is a pytree. Absent constraints, the default bounds and the default offset are not leaves. `names` is set by
    `read_mps` and does not pass through JAX's transformations, so that files of one shape share one compiled solve.

    >>> LP([1, 2], A_ub=[[-1, -1]], b_ub=[-1])
    LP(minimise, 2 variables, 1 inequalities, 0 equalities)
    """

    c: Any
    A_ub: Any = _ShownDense()
    b_ub: Any = None
    A_eq: Any = _ShownDense()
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

    def __post_init__(self) -> None:
        if not isinstance(self.maximize, bool | np.bool_):
            raise TypeError(f"maximize must be True or False, got {self.maximize!r}")
        if self.c is None:
            raise TypeError("c must be an array of costs, got None")
        A_ub, A_eq = self._matrices
        n = _variables(self.c, A_ub, A_eq)
        bounds = split_bounds(self.bounds, n)
        dtype = common_dtype([self.c, A_ub, self.b_ub, A_eq, self.b_eq, bounds])
        _check_size((A_ub, A_eq), n)  # Before a conversion can copy them.
        A_ub, b_ub = _constraints(A_ub, self.b_ub, "ub", n, dtype)
        A_eq, b_eq = _constraints(A_eq, self.b_eq, "eq", n, dtype)
        _check_size((A_ub, A_eq), n)
        self._set(
            c=_vector(self.c, "c", n, dtype),
            A_ub=A_ub,
            b_ub=b_ub,
            A_eq=A_eq,
            b_eq=b_eq,
            bounds=_NONNEGATIVE if _is_nonnegative(bounds) else convert_bounds(bounds, n, dtype),
            offset=0.0 if _is_zero(self.offset) else as_real(self.offset, "offset", dtype),
            maximize=bool(self.maximize),
        )
        batch_shape(self)

    @property
    def _matrices(self) -> tuple[Any, Any]:
        """`A_ub` and `A_eq`, in sparse form if they were given so."""
        return unshown(vars(self)["A_ub"]), unshown(vars(self)["A_eq"])

    @property
    def _arguments(self) -> tuple[Any, ...]:
        """The positional arguments that make this LP again."""
        A_ub, A_eq = self._matrices
        return self.c, A_ub, self.b_ub, A_eq, self.b_eq, self.bounds, self.offset, self.maximize

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {name: unshown(vars(self)[name]) for name in _MATRICES}

    def _child(self, name: str) -> Any:
        """JAX sees the attributes, except that matrices stay sparse where a solve could not take them dense."""
        if name in _MATRICES and _rows(A := vars(self)[name]):
            rows = sum(_rows(vars(self)[each]) for each in _MATRICES)
            if not fits_densely(rows, A.shape[-1]):
                return unshown(A)
        return getattr(self, name)

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _static(self) -> dict[str, Hashable]:
        """The defaults are no leaves, unless JAX has put a leaf there that only looks like one, such as an axis 0."""
        may_be_default = getattr(self, "_defaults", (True, True))
        static: dict[str, Hashable] = {"maximize": self.maximize, "names": None}
        if may_be_default[0] and isinstance(self.bounds, Bounds) and _is_nonnegative(self.bounds):
            static["bounds"] = _NONNEGATIVE
        if may_be_default[1] and _is_zero(self.offset):
            static["offset"] = 0.0
        return static

    def _rebuilt(self, static: Container[str]) -> None:
        self._set(_defaults=("bounds" in static, "offset" in static))

    def __repr__(self) -> str:
        if not getattr(self.c, "shape", ()):
            return f"LP(c={self.c!r}, ...)"
        batch = f", batch {batch_shape(self)}" if batch_shape(self) else ""
        m_ub, m_eq = (_rows(vars(self)[name]) for name in _MATRICES)
        return (
            f"LP({'maximise' if self.maximize else 'minimise'}, {self.c.shape[-1]} variables, "
            f"{m_ub} inequalities, {m_eq} equalities{batch})"
        )


def batch_shape(lp: LP) -> tuple[int, ...]:
    """The leading axes of the data, broadcast together."""
    vectors = {"c": lp.c, "b_ub": lp.b_ub, "b_eq": lp.b_eq, "bounds.lb": lp.bounds.lb, "bounds.ub": lp.bounds.ub}
    shapes = {name: np.shape(vector)[:-1] for name, vector in vectors.items()}
    for name in _MATRICES:
        A = vars(lp)[name]
        shapes[name] = np.shape(A.values)[:-1] if isinstance(A, Sparse) else np.shape(A)[:-2]
    return common_batch(shapes | {"offset": np.shape(lp.offset)})


def _check_size(matrices: tuple[Any, Any], n: int) -> None:
    dense_rows = sum(_rows(A) for A in matrices if not is_sparse(A))
    check_size(dense_rows, n)
    nonzeros = sum(len(A.rows) for A in matrices if isinstance(A, Sparse))
    check_nonzeros(sum(map(_rows, matrices)), n, nonzeros + dense_rows * n)


def _is_zero(value: Any) -> bool:
    return type(value) in (int, float) and value == 0


def _is_nonnegative(bounds: Bounds) -> bool:
    return _is_zero(bounds.lb) and bounds.ub is None


def _rows(A: Any) -> int:
    return A.shape[-2] if len(getattr(A, "shape", ())) >= 2 else 0


def _shape(value: Any, name: str) -> tuple[int, ...]:
    return value.shape if hasattr(value, "shape") else as_real(value, name, np.dtype(np.float64)).shape


def _variables(c: Any, A_ub: Any, A_eq: Any) -> int:
    """The number of variables. As in SciPy, `c` may be a number, or a column if a matrix says so."""
    shape = _shape(c, "c") or (1,)
    if len(shape) == 2 and shape[1] == 1:
        widths = [_shape(A, name)[-1:] for name, A in (("A_ub", A_ub), ("A_eq", A_eq)) if A is not None]
        shape = shape[:1] if shape[:1] in widths else shape
    if shape[-1] == 0:
        raise ValueError("c is empty: an LP needs at least one variable")
    return shape[-1]


def _vector(value: Any, name: str, size: int, dtype: np.dtype) -> Any:
    vector = as_real(value, name, dtype)
    if vector.shape == () or (vector.shape == (size, 1) and size != 1):
        return vector.reshape(-1)
    return vector


def _constraints(A: Any, b: Any, kind: str, n: int, dtype: np.dtype) -> tuple[Any, Any]:
    A_name, b_name = f"A_{kind}", f"b_{kind}"
    A = None if A is None else as_matrix(A, A_name, dtype)
    A = None if A is not None and A.shape == (0,) else A
    m = _rows(A)
    b = None if b is None else _vector(b, b_name, m, dtype)
    if A is None and (b is None or b.shape == (0,)):
        return None, None
    if A is None:
        raise ValueError(f"{b_name} is given without {A_name}")
    if len(A.shape) < 2 or A.shape[-1] != n:
        raise ValueError(f"{A_name} must have shape (..., m, {n}), a column per entry of c, but has shape {A.shape}")
    if b is None and m:
        raise ValueError(f"{A_name} is given without {b_name}")
    if b is not None and b.shape[-1] != m:
        raise ValueError(f"{b_name} must have shape (..., {m}), an entry per row of {A_name}, but has shape {b.shape}")
    return (None, None) if b is None else (A, b)
