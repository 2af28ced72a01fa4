"""One problem's code, mapped over all the problems that an accelerator takes at once.

The mapped axis has a name. By it the code can tell that it runs on an accelerator, and since JAX keys its traces by the
names in scope, no trace made for a CPU is taken in its place.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

from jaxipm.backend.tracing import enable_x64

_AXIS = "jaxipm_problems"


def on_accelerator() -> bool:
    """Whether the code being traced is an accelerator's, where every operation is a kernel for the host to launch."""
    try:
        lax.axis_size(_AXIS)
    except NameError:
        return False
    return True


def _split(width: int, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """The arguments with no leading axis where they are shared, and `vmap`'s axes for them."""
    axes = jax.tree.map(lambda a: 0 if len(a) == width else None, arguments)
    return jax.tree.map(lambda a: a if len(a) == width else a[0], arguments), axes


def mapped(function: Callable[..., Any], width: int, *arguments: Any) -> Any:
    """`function` for arguments with a leading axis of that width, or of 1 where they are shared."""
    arguments, axes = _split(width, arguments)
    return jax.vmap(function, axes, axis_size=width)(*arguments)


def mapped_for_accelerator(function: Callable[..., Any], width: int, *arguments: Any) -> Any:
    """The same for an accelerator.

    `vmap` goes through the operations again, and with x64 off it would narrow the constants of a part that has switched
    it on. So the function is traced under the caller's setting, and that trace is mapped with x64 on.
    """
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype, weak_type=a.weak_type), arguments)
    traced, shapes = jax.make_jaxpr(function, axis_env=[(_AXIS, width)], return_shape=True)(*one)
    with enable_x64(True):
        results = mapped(jaxpr_as_fun(traced), width, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def by_sharing(own: Callable[[Array, Array], Array], shared: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """A function of a matrix and a vector in two equal forms. The second is for a matrix that all problems share."""
    function = custom_vmap(own)

    @function.def_vmap
    def map_over(size: int, is_mapped: list[bool], matrix: Array, vector: Array) -> tuple[Array, bool]:
        axes = [0 if each else None for each in is_mapped]
        return jax.vmap(own if is_mapped[0] else shared, axes, axis_size=size)(matrix, vector), True

    return function
