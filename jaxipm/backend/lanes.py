"""Arithmetic that serves one problem or a tile of them.

A tile keeps its problems side by side on the last axis, the lanes, so that one vector instruction works on several.
A vector has shape `(n, *lanes)` and a number `lanes`, where `lanes` is `()` or `(width,)`.

On a tile, sums are written out in chunks of terms. XLA runs its own reductions over a leading axis one lane at a time,
whereas a chunk is an elementwise expression, which it vectorises.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.accelerator import on_accelerator
from jaxipm.backend.fusion import materialised

Carry = TypeVar("Carry")
AnyArray: TypeAlias = Array | np.ndarray

# LLVM unrolls a short loop over the lanes, and then does not vectorise it. Over WIDE lanes no loop is that short. Over
# NARROW lanes a sum of CHUNK terms is not, and one factor of each term stays in a register from one row to the next.
WIDE, NARROW = 64, 8
# Terms added in one expression. With 20, a product takes four times as long.
CHUNK, LONGEST_CHUNK = 10, 13
# A sum of this many terms is cheap enough to be repeated wherever it is used.
FEW = 4
# XLA makes three kernels of a longer reduction.
LONGEST_REDUCTION = 32
# An accelerator writes out a loop of this many trips, so that its kernels fuse with their neighbours.
UNROLLED = 2


def chunk_size(size: int, width: int) -> int:
    """The chunk that covers `size` terms with little padding, in a tile of this width."""
    if size <= LONGEST_CHUNK:
        return size
    if 1 < width <= NARROW:
        return min(range(CHUNK, LONGEST_CHUNK + 1), key=lambda chunk: -size % chunk)
    return -(-size // -(-size // CHUNK))


def loop(start: Any, stop: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop` with an unsigned index, which spares every slice the wrapping of negative positions."""
    if isinstance(start, int) and isinstance(stop, int):
        if stop <= start + 1 or (stop <= start + UNROLLED and on_accelerator()):
            return functools.reduce(lambda carry, k: body(k, carry), range(start, stop), carry)
        start, stop = np.uint32(start), np.uint32(stop)
    one, first = np.uint32(1), np.uint32(start) if isinstance(start, int) else start
    stop = np.uint32(stop) if isinstance(stop, int) else stop
    return lax.while_loop(lambda s: lax.lt(s[0], stop), lambda s: (lax.add(s[0], one), body(*s)), (first, carry))[1]


def seldom(condition: Array, change: Callable[..., Carry], carry: Carry, *given: Any) -> Carry:
    """`select(condition, change(carry, *given), carry)`, which a CPU skips unless some problem needs it.

    XLA moves out of that branch whatever does not depend on its arguments. An accelerator would wait for the test.
    """
    if on_accelerator():
        return select(condition, change(carry, *given), carry)

    def changed(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        wanted, carry = state
        wanted, inside = lax.optimization_barrier((wanted, given))
        return jnp.zeros_like(wanted), select(wanted, change(carry, *inside), carry)

    return lax.while_loop(lambda state: jnp.any(state[0]), changed, (condition, carry))[1]


def repeated(body: Callable[[Carry], Carry], carry: Carry, wanted: Callable[[Carry], Array], most: int) -> Carry:
    """Apply `body` while any problem wants it, but at most that often."""

    def goes_on(state: tuple[Array, Carry]) -> Array:
        count, carry = state
        return jnp.any(wanted(carry)) & (count < most)

    return lax.while_loop(goes_on, lambda state: (state[0] + 1, body(state[1])), (jnp.zeros((), np.int32), carry))[1]


def _corner(array: Array, index: Sequence[Any], sizes: Sequence[int]) -> list[Any]:
    corner = [
        np.uint32(i * size) if isinstance(i, int) else lax.mul(i, np.uint32(size))
        for i, size in zip(index, sizes, strict=False)
    ]
    return corner + [np.uint32(0)] * (array.ndim - len(corner))


def block(array: Array, index: Sequence[Any], sizes: Sequence[int]) -> Array:
    """Block number `index` of an array whose leading axes are cut into pieces of the given sizes."""
    shape = (*sizes, *array.shape[len(sizes) :])
    return array if shape == array.shape else lax.dynamic_slice(array, _corner(array, index, sizes), shape)


def with_block(array: Array, index: Sequence[Any], value: Array) -> Array:
    """`array` with block number `index` replaced."""
    return lax.dynamic_update_slice(array, value, _corner(array, index, value.shape))


def padded(array: Array, sizes: Sequence[int], value: float = 0) -> Array:
    """`array` with its leading axes extended to the given sizes."""
    widths = [(0, size - old, 0) for size, old in zip((*sizes, *array.shape[len(sizes) :]), array.shape, strict=True)]
    return lax.pad(array, np.array(value, array.dtype), widths) if any(high for _, high, _ in widths) else array


def take(array: Array, index: AnyArray) -> Array:
    """The rows of `array` at these positions, which must lie within it."""
    if isinstance(index, np.ndarray):
        if len(index) and np.all(np.diff(index.astype(int)) == 1):
            return array[int(index[0]) : int(index[-1]) + 1]
        index = index.astype(np.uint32, copy=False)
    numbers = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return lax.gather(array, index[:, None], numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


def constant(values: np.ndarray, like: Array, core: int = 1) -> Array:
    """Values that all problems share, in the precision of `like`, which has `core` axes before its lanes."""
    return jnp.asarray(values.astype(like.dtype).reshape(values.shape + (1,) * (like.ndim - core)))


def terms(array: Array, axis: int) -> Iterable[Array]:
    """The slices of `array` along an axis."""
    return (lax.index_in_dim(array, k, axis, keepdims=False) for k in range(array.shape[axis]))


def _fold(combine: Callable[[Array, Array], Array], v: Array) -> Array:
    if v.shape[1] > 1:
        return _fold_tile(combine, v)
    parts, left = _parts(v, -(-len(v) // LONGEST_REDUCTION) if len(v) <= FEW * LONGEST_REDUCTION else 1)
    return functools.reduce(combine, left, _reduce(combine, functools.reduce(combine, parts)))


def _parts(v: Array, count: int) -> tuple[list[Array], list[Array]]:
    """Parts of v of equal length, and the entries that are left over."""
    step = len(v) // count
    if v.shape[1] >= WIDE:  # Parts that lie far apart compete for the same sets of the cache.
        parts = [lax.slice_in_dim(v, k, count * step, count) for k in range(count)]
    else:
        parts = [lax.slice_in_dim(v, k * step, (k + 1) * step) for k in range(count)]
    return parts, list(terms(v[count * step :], 0))


# XLA hands a reduction that it recognises to a library, which no kernel may call, and whose maximum drops NaN on
# JAX 0.10. Only LLVM sees through these.
_REDUCERS: dict[Any, Any] = {
    lax.add: lambda a, b: lax.sub(a, lax.neg(b)),
    lax.max: lambda a, b: lax.neg(lax.min(lax.neg(a), lax.neg(b))),
}


def _reduce(combine: Callable[[Array, Array], Array], v: Array) -> Array:
    if len(v) == 1:  # XLA would leave out the zero.
        return combine(v[0], jnp.zeros_like(v[0]))
    return lax.reduce(v, np.zeros((), v.dtype), _REDUCERS[combine], [0])


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _fold_tile(combine: Callable[[Array, Array], Array], v: Array) -> Array:
    """Cut v into a chunk's worth of parts and combine them entry by entry, until few entries are left."""
    left: list[Array] = []
    while len(v) > FEW:
        count = min(range(min(len(v), CHUNK), CHUNK // 2, -1), key=lambda count: len(v) % count, default=len(v))
        parts, rest = _parts(v, count)
        v, left = materialised(functools.reduce(combine, parts)), left + rest
    result = functools.reduce(combine, [*terms(v, 0), *left])
    result = result if combine is lax.add else combine(result, jnp.zeros_like(result))
    return materialised(result) if left else result


def total(v: Array) -> Array:
    """The sum of each problem's entries."""
    return _fold(lax.add, v) if v.ndim > 1 and len(v) else v.sum(axis=0)


def largest(v: Array) -> Array:
    """The largest of each problem's entries, or 0 if that is larger. NaN wins."""
    return _fold(lax.max, v) if v.ndim > 1 and len(v) else _reduce(lax.max, v)


def anywhere(mask: Array) -> Array:
    """Whether any of each problem's entries is true."""
    return largest(mask.astype(np.float32)) > 0


def add(parts: Iterable[Array]) -> Array:
    """The sum of some arrays, without the zero that Python's `sum` starts from."""
    return functools.reduce(operator.add, parts)


def computed_once(value: Array) -> Array:
    """Keeps the compiler from computing a value again for each entry of a tile that it meets."""
    return materialised(value) if jnp.ndim(value) else value


def select(condition: Array | bool, new: Carry, old: Carry) -> Carry:
    """For each problem, its part of the pytree `new` where `condition` holds and of `old` elsewhere."""
    condition = computed_once(jnp.asarray(condition))
    return jax.tree.map(lambda a, b: a if a is b else _chosen(condition, a, b), new, old)


def _chosen(condition: Array, new: Array, old: Array) -> Array:
    """`jnp.where`, up to the sign of a zero.

    Over WIDE lanes and in place, LLVM would make that a masked store, which is slow on AMD's CPUs.
    """
    is_wide = jnp.ndim(old) > 1 and condition.ndim == 1 and len(condition) >= WIDE
    if is_wide and jnp.issubdtype(old.dtype, jnp.floating):
        return jnp.where(condition, new, 0) + jnp.where(condition, 0, old)
    return jnp.where(condition, new, old)
