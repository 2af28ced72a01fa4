"""A matrix, or a batch of them, given by the entries that may be non-zero."""

import dataclasses
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxipm.backend.host import owned
from jaxipm.backend.tracing import is_concrete, is_traced, staying_concrete
from jaxipm.linalg.pattern import Pattern
from jaxipm.problem.arrays import AnyArray, as_real, common_dtype
from jaxipm.problem.limits import check_size
from jaxipm.problem.pytrees import pytree


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Sparse:
    """A matrix for `A_ub`, `A_eq` or `P`, or a batch of them with one pattern. Repeated positions are summed.

    Args:
        values: `(..., nnz)`. It may be traced, mapped and differentiated, and is this pytree's only leaf.
        rows: The row of each value: integers that are not traced.
        columns: Likewise its column.
        shape: `(m, n)`, without the batch's axes.

    >>> print(Sparse([1.0, 2.0, 3.0], [0, 1, 1], [0, 2, 2], (2, 3)).todense())
    [[1. 0. 0.]
     [0. 0. 5.]]
    """

    values: AnyArray
    _pattern: Pattern

    def __init__(
        self,
        values: ArrayLike | Sequence[Any],
        rows: ArrayLike | Sequence[int],
        columns: ArrayLike | Sequence[int],
        shape: tuple[int, int],
    ) -> None:
        m, n = _sides(shape)
        pattern = Pattern(_indices(rows, "rows", m), _indices(columns, "columns", n), (m, n))
        if len(pattern.rows) != len(pattern.columns):
            raise ValueError(f"rows has {len(pattern.rows)} entries, but columns has {len(pattern.columns)}")
        if isinstance(values, list | tuple) or not hasattr(values, "dtype"):
            array = as_real(values, "values", common_dtype([values]))
        else:  # Integers stay integers, and so follow the precision of the rest of the problem.
            floats = as_real(values, "values", common_dtype([values]))
            array = values if isinstance(values, np.ndarray | jax.Array) and values.dtype.kind in "iub" else floats
        vars(self).update(values=owned(_one_each(array, pattern)), _pattern=pattern)

    @classmethod
    def _on(cls, pattern: Pattern, values: AnyArray) -> Self:
        """The matrix with a pattern that is already checked."""
        matrix = object.__new__(cls)
        vars(matrix).update(values=values, _pattern=pattern)
        return matrix

    def _static(self) -> dict[str, Hashable]:
        return {"_pattern": self._pattern}

    @property
    def rows(self) -> np.ndarray:
        """The row of each value."""
        return self._pattern.rows

    @property
    def columns(self) -> np.ndarray:
        """The column of each value."""
        return self._pattern.columns

    @property
    def shape(self) -> tuple[int, int]:
        """`(m, n)`, without the batch's axes."""
        return self._pattern.shape

    def todense(self) -> AnyArray:
        """The array `(..., m, n)`: a JAX array if the values are one, else NumPy's."""
        check_size(*self.shape, "the dense form of this matrix")
        shape = (*self.values.shape[:-1], *self.shape)
        positions: Any = (..., *self._pattern.indices)
        if isinstance(self.values, jax.Array):
            return jnp.zeros(shape, self.values.dtype).at[positions].add(self.values)
        dense = np.zeros(shape, self.values.dtype)
        np.add.at(dense, positions, self.values)
        return dense

    def __repr__(self) -> str:
        batch = getattr(self.values, "shape", ())[:-1]
        m, n = self.shape
        return f"Sparse({m} by {n}, {self._pattern.size} entries{f', batch {batch}' if batch else ''})"


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class DenseOnDemand(Sparse):
    """A matrix that an `LP` keeps sparse, but shows as a dense array."""

    def shown(self) -> AnyArray:
        """The array, from which `unshown` finds the way back."""
        with staying_concrete(self):
            array = self.todense()
        _SHOWN[id(array)] = self._pattern
        weakref.finalize(array, _SHOWN.pop, id(array))
        return array


MatrixForm: TypeAlias = AnyArray | Sparse

# The pattern of each array that is shown, by its identity and while it lives: `dataclasses.replace` hands on no more.
_SHOWN: dict[int, Pattern] = {}


def unshown(A: Any) -> Any:
    """The sparse form of an array that an `LP` has shown, with what was written into it since. Else `A` as it is."""
    if (pattern := _SHOWN.get(id(A))) is None:
        return A
    written = _nonzero_cells(A) if isinstance(A, np.ndarray) else pattern.cells
    with staying_concrete(A):
        return dense_on_demand(_at_cells(A, np.union1d(pattern.cells, written)))


def dense_on_demand(matrix: Sparse) -> Sparse:
    """`matrix`, for an `LP` whose attribute is to give a dense array."""
    return DenseOnDemand._on(matrix._pattern, matrix.values)


def dense(A: Any) -> Any:
    """The array of a `Sparse`, and anything else as it is."""
    return A.todense() if isinstance(A, Sparse) else A


def summed(values: AnyArray, targets: np.ndarray, size: int) -> AnyArray:
    """The values `(..., k)` added up at their targets, among `size` entries."""
    return Sparse._on(Pattern(0 * targets, targets, (1, size)), values).todense()[..., 0, :]


def on_host(A: AnyArray, core: int = 2) -> np.ndarray | None:
    """The array, with `core` axes of its own, if it can be read. A batch on an accelerator would take too long."""
    is_near = isinstance(A, np.ndarray) or A.ndim == core or jax.default_backend() == "cpu"
    return np.asarray(A) if is_concrete(A) and is_near and A.size else None


def nonzeros(A: np.ndarray) -> Sparse:
    """The entries of a matrix `(..., m, n)` that are not zero in some problem."""
    return _at_cells(A, _nonzero_cells(A))


def _nonzero_cells(A: np.ndarray) -> np.ndarray:
    return np.flatnonzero((A != 0).any(tuple(range(A.ndim - 2))))


def _at_cells(A: AnyArray, cells: np.ndarray) -> Sparse:
    m, n = A.shape[-2:]
    pattern = Pattern(*np.divmod(cells, n), shape=(m, n))
    rows, columns = pattern.indices
    return Sparse._on(pattern, A[..., rows, columns])


def as_matrix(value: Any, name: str, dtype: np.dtype) -> AnyArray | Sparse:
    """A matrix in this precision: `Sparse` if it is given in a sparse form whose pattern can be read, else dense."""
    if isinstance(value, Sparse):
        return value._on(value._pattern, _one_each(as_real(value.values, name, dtype), value._pattern))
    is_matrix = len(getattr(value, "shape", ())) == 2
    if is_matrix and hasattr(value, "tocoo"):  # SciPy's.
        entries = value.tocoo()
        return DenseOnDemand(as_real(entries.data, name, dtype), entries.row, entries.col, entries.shape)
    if hasattr(value, "to_bcoo"):  # JAX's BCSR.
        with staying_concrete((value.indices, value.indptr)):
            value = value.to_bcoo()
    if is_matrix and getattr(value, "n_sparse", 0) == 2 and not is_traced(value.indices):  # JAX's BCOO.
        rows, columns = np.asarray(value.indices).T
        used = np.flatnonzero((rows < value.shape[0]) & (columns < value.shape[1]))  # The rest is padding.
        values = value.data if len(used) == len(rows) else value.data[used]
        return DenseOnDemand(as_real(values, name, dtype), rows[used], columns[used], value.shape)
    return as_real(value, name, dtype)


def _one_each(values: AnyArray, pattern: Pattern) -> AnyArray:
    if values.shape[-1:] != (pattern.size,):
        raise ValueError(f"values must have shape (..., {pattern.size}), one per position, but has {values.shape}")
    return values


def _sides(shape: Any) -> tuple[int, int]:
    sides = np.asarray(shape if isinstance(shape, tuple | list) and not is_traced(shape) else ())
    if sides.shape != (2,) or sides.dtype.kind not in "iu" or sides.min() < 0:
        raise ValueError(f"shape must be two integers (m, n) that are not negative, without batch axes; got {shape!r}")
    return int(sides[0]), int(sides[1])


def _indices(index: Any, name: str, size: int) -> np.ndarray:
    if is_traced(index):
        raise TypeError(
            f"{name} is traced, but a pattern must be known while tracing: make it with NumPy, or outside jit and vmap"
        )
    array = np.asarray(index)
    if array.ndim != 1:
        raise ValueError(f"{name} must have one axis, since a batch shares its pattern, but has shape {array.shape}")
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, but has dtype {array.dtype}")
    outside = np.flatnonzero((array < 0) | (array >= size))
    if outside.size:
        raise ValueError(f"{name}[{outside[0]}] is {array[outside[0]]}, which is out of range for {size} {name}")
    return array
