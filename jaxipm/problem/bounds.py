"""Bounds on the variables, in every spelling that SciPy takes."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxipm.problem.arrays import AnyArray, VectorLike, as_real
from jaxipm.problem.pytrees import pytree


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """`lb <= x <= ub`. Each side is a number, an array `(..., n)`, or None for no bound on any variable.

    >>> Bounds(0, [1.0, 2.0]).ub
    [1.0, 2.0]
    """

    lb: Any = None
    ub: Any = None

    if TYPE_CHECKING:

        def __init__(self, lb: VectorLike | None = None, ub: VectorLike | None = None) -> None: ...


class HasSides(Protocol):
    """`Bounds`, or SciPy's class of that name."""

    @property
    def lb(self) -> Any: ...

    @property
    def ub(self) -> Any: ...


BoundsLike: TypeAlias = HasSides | ArrayLike | Sequence[Any] | None


def split_bounds(bounds: Any, n: int, default: Bounds) -> Bounds:
    """The two sides of any spelling of `bounds`, not yet converted. None and an empty one give the default."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Bounds(bounds.lb, bounds.ub)
    if isinstance(bounds, np.ndarray) and bounds.dtype == object:
        bounds = bounds.tolist()
    if bounds is None or getattr(bounds, "shape", None) in ((0,), (1, 0)):
        return default
    if isinstance(bounds, str | dict | set) or not hasattr(bounds, "__len__"):
        raise TypeError(f"bounds must be a (lower, upper) pair, one pair per variable, or Bounds; got {bounds!r}")
    if hasattr(bounds, "shape"):
        return _split_array(bounds if isinstance(bounds, jax.Array) else np.asarray(bounds), n)
    pairs = list(bounds)
    if len(pairs) == 2 and all(_is_number(side) for side in pairs):
        return Bounds(*pairs)
    if len(pairs) == 2 and any(_is_number(side) for side in pairs):
        return _number_and_array(pairs, n)
    if pairs and all(_is_pair(pair) for pair in pairs) and len(pairs) in (1, n):
        return Bounds([pair[0] for pair in pairs], [pair[1] for pair in pairs])
    if not jax.tree.leaves(pairs, is_leaf=_is_none):
        return default
    return _split_nested(pairs, n)


def convert_bounds(bounds: Bounds, n: int, dtype: np.dtype) -> Bounds:
    """Each side as an array `(..., n)`, or None if it was spelled as absent, so that a solve can leave it out."""
    return Bounds(_side(bounds.lb, -math.inf, "lower", n, dtype), _side(bounds.ub, math.inf, "upper", n, dtype))


def _is_number(value: Any) -> bool:
    if value is None or isinstance(value, int | float):
        return True
    return not isinstance(value, list | tuple) and np.ndim(value) == 0


def _is_pair(value: Any) -> bool:
    return not _is_number(value) and len(value) == 2 and all(_is_number(side) for side in value)


def _number_and_array(sides: list[Any], n: int) -> Bounds:
    """`(0, array)` and the like. Two arrays are not taken as sides, since for two variables they are two pairs."""
    if n == 2 and any(side is None for side in sides) and any(isinstance(side, list | tuple) for side in sides):
        raise ValueError(
            f"bounds={sides!r} may mean two sides or two variables: write jaxipm.Bounds(lb, ub) for the first, "
            "and (None, None) for a variable without bounds"
        )
    return Bounds(*sides)


def _split_array(array: AnyArray, n: int) -> Bounds:
    if array.shape == (2, 1):
        array = array[:, 0]
    if array.shape[-1:] != (2,) or array.shape[-2:-1] not in ((), (1,), (n,)):
        raise ValueError(
            f"bounds must be one (lower, upper) pair or have shape (..., {n}, 2), but has shape {array.shape}; "
            "for separate arrays of lower and upper bounds, pass jaxipm.Bounds(lb, ub)"
        )
    return Bounds(array[..., 0], array[..., 1])


def _split_nested(nested: list[Any], n: int) -> Bounds:
    """Lists of any depth, in which None may stand for a missing bound."""

    def array_of(entry: Callable[[Any], ArrayLike]) -> AnyArray:
        return as_real(jax.tree.map(entry, nested, is_leaf=_is_none), "bounds", _F64)

    absent = _split_array(array_of(lambda v: np.full(np.shape(v), v is None)), n)
    values = array_of(lambda v: 0 if v is None else v)
    sides = _split_array(values, n)
    where = jnp.where if isinstance(values, jax.Array) else np.where
    return Bounds(where(absent.lb > 0, -math.inf, sides.lb), where(absent.ub > 0, math.inf, sides.ub))


_F64 = np.dtype(np.float64)


def _is_none(value: Any) -> bool:
    return value is None


def _side(side: Any, infinity: float, which: str, n: int, dtype: np.dtype) -> AnyArray | None:
    if isinstance(side, np.ndarray) and side.dtype == object:
        side = side.tolist()
    if all(entry is None for entry in jax.tree.leaves(side, is_leaf=_is_none)):
        return None
    filled = jax.tree.map(lambda entry: infinity if entry is None else entry, side, is_leaf=_is_none)
    array = as_real(filled, f"bounds ({which})", dtype)
    if array.shape[-1:] not in ((), (1,), (n,)):
        raise ValueError(f"bounds has {array.shape[-1]} {which} bounds, but c has {n} variables")
    broadcast = jnp.broadcast_to if isinstance(array, jax.Array) else np.broadcast_to
    return array if array.shape[-1:] == (n,) else broadcast(array, (*array.shape[:-1], n))
