"""What `LP` and `QP` share: the checks of their arguments, and how they appear to JAX and to pickle."""

from collections.abc import Collection, Container, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxipm.backend.tracing import is_traced
from jaxipm.problem.arrays import as_real, common_batch, common_dtype, is_sparse
from jaxipm.problem.bounds import Bounds, convert_bounds, split_bounds
from jaxipm.problem.limits import check_nonzeros, check_size, fits_densely
from jaxipm.problem.sparse import DenseOnDemand, Sparse, as_matrix, unshown

_NONNEGATIVE = Bounds(0.0, None)


class Names(NamedTuple):
    """What a file calls the problem, its variables, and the rows of `A_ub` and `A_eq`."""

    problem: str
    columns: tuple[str, ...]
    ub_rows: tuple[str, ...]
    eq_rows: tuple[str, ...]


class ShownDense:
    """An attribute that turns a `DenseOnDemand` into its array when it is first read, unless that is too large."""

    def __init__(self, required: bool = False) -> None:
        self.required = required

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, lp: "Program", value: object) -> None:
        vars(lp)[self.name] = value

    def __get__(self, lp: "Program | None", owner: type | None = None) -> Any:
        if lp is None and self.required:
            raise AttributeError(self.name)  # So a dataclass learns that the field has no default.
        value: Any = None if lp is None else vars(lp)[self.name]
        has_array = isinstance(value, DenseOnDemand) and isinstance(value.values, np.ndarray | jax.Array)
        if not (has_array and fits_densely(*value.shape)):
            return value
        array = value.shown()
        if not is_traced(array):
            vars(lp)[self.name] = array
        return array


class Program:
    """The base of two frozen dataclasses, which declare these fields."""

    c: Any
    b_ub: Any
    b_eq: Any
    bounds: Any
    offset: Any
    maximize: bool
    names: Names | None

    def __post_init__(self) -> None:
        if not isinstance(self.maximize, bool | np.bool_):
            raise TypeError(f"maximize must be True or False, got {self.maximize!r}")
        if self.c is None:
            raise TypeError("c must be an array of costs, got None")
        given = self._matrices
        n = _variables(self.c, given)
        bounds = split_bounds(self.bounds, n, default=Bounds() if "P" in given else _NONNEGATIVE)
        dtype = common_dtype([self.c, self.b_ub, self.b_eq, bounds, *given.values()])
        _check_size(given.values(), n)  # Before a conversion can copy them.
        quadratic = {"P": _square(given["P"], n, dtype)} if "P" in given else {}
        A_ub, b_ub = _constraints(given["A_ub"], self.b_ub, "ub", n, dtype)
        A_eq, b_eq = _constraints(given["A_eq"], self.b_eq, "eq", n, dtype)
        _check_size([A_ub, A_eq, *quadratic.values()], n)
        self._set(
            **quadratic,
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
    def _stored(self) -> dict[str, Any]:
        """The matrices by name, as they are held."""
        return {name: vars(self)[name] for name in ("P", "A_ub", "A_eq") if name in vars(self)}

    @property
    def _matrices(self) -> dict[str, Any]:
        """The same, in sparse form if they were given so."""
        return {name: unshown(A) for name, A in self._stored.items()}

    @property
    def _arguments(self) -> dict[str, Any]:
        """The keywords that make this problem again, without its names."""
        others = ("c", "b_ub", "b_eq", "bounds", "offset", "maximize")
        return self._matrices | {name: getattr(self, name) for name in others}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | self._matrices

    def _child(self, name: str) -> Any:
        """JAX sees the attributes, except that matrices stay sparse where a solve could not take them dense."""
        if name in self._stored and _rows(A := vars(self)[name]):
            rows = sum(map(_rows, self._stored.values()))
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
            return f"{type(self).__name__}(c={self.c!r}, ...)"
        batch = f", batch {batch_shape(self)}" if batch_shape(self) else ""
        m_ub, m_eq = _rows(self._stored["A_ub"]), _rows(self._stored["A_eq"])
        return (
            f"{type(self).__name__}({'maximise' if self.maximize else 'minimise'}, {self.c.shape[-1]} variables, "
            f"{m_ub} inequalities, {m_eq} equalities{batch})"
        )


def batch_shape(lp: Program) -> tuple[int, ...]:
    """The leading axes of the data, broadcast together."""
    vectors = {"c": lp.c, "b_ub": lp.b_ub, "b_eq": lp.b_eq, "bounds.lb": lp.bounds.lb, "bounds.ub": lp.bounds.ub}
    shapes = {name: np.shape(vector)[:-1] for name, vector in vectors.items()}
    for name, A in lp._stored.items():
        shapes[name] = np.shape(A.values)[:-1] if isinstance(A, Sparse) else np.shape(A)[:-2]
    return common_batch(shapes | {"offset": np.shape(lp.offset)})


def _check_size(matrices: Collection[Any], n: int) -> None:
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


def _variables(c: Any, matrices: dict[str, Any]) -> int:
    """The number of variables. As in SciPy, `c` may be a number, or a column if a matrix says so."""
    shape = _shape(c, "c") or (1,)
    if len(shape) == 2 and shape[1] == 1:
        widths = [_shape(A, name)[-1:] for name, A in matrices.items() if A is not None]
        shape = shape[:1] if shape[:1] in widths else shape
    if shape[-1] == 0:
        raise ValueError("c is empty: a problem needs at least one variable")
    return shape[-1]


def _vector(value: Any, name: str, size: int, dtype: np.dtype) -> Any:
    vector = as_real(value, name, dtype)
    if vector.shape == () or (vector.shape == (size, 1) and size != 1):
        return vector.reshape(-1)
    return vector


def _square(P: Any, n: int, dtype: np.dtype) -> Any:
    if P is None:
        raise TypeError("P must be a matrix, got None; linprog and LP are for a linear objective")
    P = as_matrix(P, "P", dtype)
    if P.shape[-2:] != (n, n):
        advice = "; for a diagonal, pass np.diag(P)" if P.shape == (n,) else ""
        raise ValueError(
            f"P must have shape (..., {n}, {n}), a row and a column per entry of c, but has shape {P.shape}{advice}"
        )
    return P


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
