"""Vectors in several parts. Joining them would cost a pass over memory, and taking them apart again another."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.backend import lanes

Operand: TypeAlias = "Parts | Array | float"


@jax.tree_util.register_pytree_node_class
class Parts:
    """Arithmetic goes part by part. An operand that is not in parts meets every part."""

    def __init__(self, parts: Iterable[Array]) -> None:
        self._parts = tuple(parts)

    def __iter__(self) -> Iterator[Array]:
        return iter(self._parts)

    def __getitem__(self, position: int) -> Array:
        return self._parts[position]

    def map(self, function: Callable[..., Array], *others: Operand) -> "Parts":
        """`function` of each part, and of the matching parts of the others."""
        matching = [each if isinstance(each, Parts) else [each] * len(self._parts) for each in others]
        return Parts(map(function, self, *matching))

    def joined(self) -> Array:
        """As one vector."""
        return jnp.concatenate(self._parts)

    def total(self) -> Array:
        """The sum of each problem's entries."""
        return lanes.add(map(lanes.total, self._merged(jnp.add)))

    def largest(self) -> Array:
        """The largest of each problem's entries, or 0."""
        return functools.reduce(jnp.maximum, map(lanes.largest, self._merged(jnp.maximum)))

    def _merged(self, combine: Callable[[Array, Array], Array]) -> Iterable[Array]:
        """The parts of each length combined entry by entry, which saves passes."""
        by_shape: dict[tuple[int, ...], Array] = {}
        for part in self:
            by_shape[part.shape] = combine(by_shape[part.shape], part) if part.shape in by_shape else part
        return by_shape.values()

    def __add__(self, other: Operand) -> "Parts":
        return self.map(operator.add, other)

    def __sub__(self, other: Operand) -> "Parts":
        return self.map(operator.sub, other)

    def __mul__(self, other: Operand) -> "Parts":
        return self.map(operator.mul, other)

    def __truediv__(self, other: Operand) -> "Parts":
        return self.map(operator.truediv, other)

    def __neg__(self) -> "Parts":
        return self.map(operator.neg)

    def __abs__(self) -> "Parts":
        return self.map(abs)

    __radd__, __rmul__ = __add__, __mul__

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return self._parts, None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Iterable[Any]) -> Self:
        return cls(parts)
