"""Turn what a caller passes into real arrays of one precision."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxipm.backend.host import owned
from jaxipm.backend.lanes import AnyArray
from jaxipm.backend.tracing import staying_concrete
from jaxipm.problem.limits import check_size


class SparseLike(Protocol):
    """`Sparse`, or a sparse matrix of SciPy's or JAX's."""

    def todense(self) -> Any: ...


VectorLike: TypeAlias = ArrayLike | Sequence[Any]
MatrixLike: TypeAlias = VectorLike | SparseLike


def common_dtype(values: Iterable[Any]) -> np.dtype:
    """float32 if the typed floats among `values` are all single or half precision, else float64.

    Lists, Python numbers and integers have no precision of their own: they follow the rest.
    """
    sizes = [
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(list(values))
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating) and not getattr(leaf, "weak_type", False)
    ]
    return np.dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64)


def common_batch(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The batch shape to which the arguments' own broadcast. They are given by name, for the error if there is none."""
    used = {name: shape for name, shape in shapes.items() if shape}
    try:
        return np.broadcast_shapes(*used.values()) if used else ()
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in used.items())
        raise ValueError(f"the batch axes do not broadcast: {listed}") from None


def is_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy or JAX sparse matrix."""
    return hasattr(value, "todense")


def as_real(value: Any, name: str, dtype: np.dtype) -> AnyArray:
    """`value` as a dense array. Host data stays on the host, and so keeps float64 while x64 is off."""
    if is_sparse(value):
        if len(value.shape) >= 2:
            check_size(value.shape[-2], value.shape[-1], name)
        with staying_concrete(value):
            value = value.todense()
    if np.ma.is_masked(value):
        raise TypeError(f"{name} has masked entries; fill them first")
    array = value if isinstance(value, jax.Array) else _stack(value, name)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, but has dtype {array.dtype}")
    if isinstance(array, jax.Array):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        if array.dtype == dtype and not array.weak_type:  # Under `grad`, even an idle conversion takes time.
            return array
        with staying_concrete(array):
            return jnp.asarray(array, dtype)
    if array.dtype.kind in "SUMm" or (array.dtype == object and any(_not_a_number(v) for v in array.flat)):
        raise TypeError(f"{name} must hold numbers only")
    with np.errstate(over="ignore"):
        return array.astype(dtype, copy=False)


def _not_a_number(value: Any) -> bool:
    return not hasattr(value, "__float__")


def _stack(value: Any, name: str) -> AnyArray:
    try:
        try:
            return np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            return jnp.asarray(owned(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
