"""The one way in which a class becomes a pytree."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def pytree(cls: type[T]) -> type[T]:
    """Register a frozen dataclass.

    Its fields are children, except those that an optional method `_static()` returns, by name with the hashable value
    that they are to have. JAX rebuilds pytrees around placeholders, so no constructor runs and nothing is checked. A
    rebuilt object learns which fields were static if it has a method `_rebuilt(names)`. A method `_child(name)`, if
    there is one, gives the children in place of the attributes.
    """
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    child = getattr(cls, "_child", getattr)

    def flatten(node: Any) -> tuple[list[object], tuple[tuple[str, Hashable], ...]]:
        static = node._static() if hasattr(node, "_static") else {}
        return [child(node, name) for name in names if name not in static], tuple(static.items())

    def flatten_with_keys(node: T) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], Hashable]:
        children, static = flatten(node)
        keys = [jax.tree_util.GetAttrKey(name) for name in names if name not in dict(static)]
        return list(zip(keys, children, strict=True)), static

    def unflatten(static: Any, children: Iterable[object]) -> T:
        node, fixed = object.__new__(cls), dict(static)
        vars(node).update(zip([name for name in names if name not in fixed], children, strict=True), **fixed)
        if hasattr(node, "_rebuilt"):
            node._rebuilt(fixed.keys())
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def tuple_with(attribute: str) -> Callable[[type[T]], type[T]]:
    """Register a subclass of a named tuple that has one more child, which unpacking does not show."""

    def register(cls: Any) -> Any:
        def flatten_with_keys(node: Any) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], None]:
            return [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in (*cls._fields, attribute)], None

        def unflatten(_: None, children: Iterable[object]) -> Any:
            *fields, extra = children
            node = cls(*fields)
            setattr(node, attribute, extra)
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten)
        return cls

    return register


def words_and_functions(node: object) -> dict[str, Hashable]:
    """A `_static` for methods: their strings and bare functions, where their numbers may be traced."""
    return {
        name: value
        for name, value in sorted(vars(node).items())
        if isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value]))
    }
