"""Factor a tile's dense symmetric matrices, whose entries lie anywhere in one array.

A wide tile of large matrices overflows the cache, so it is cut into narrow ones, which are factored in turn.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.fusion import compiled_apart
from jaxipm.backend.lanes import NARROW, block, loop, padded, take
from jaxipm.linalg import blocked
from jaxipm.linalg.system import Factor

# From this order a wide tile's triangles take over 1 MB, and it is cut. `benchmarks.throughput set_cover` shows a
# change.
CUT_ORDER = 64


def factor(entries: Array, positions: np.ndarray, zero: int, d: Array, signs: np.ndarray | None = None) -> Factor:
    """The matrix has a lower triangle from these `positions` of `entries`, plus `diag(d)`. The entry `zero` is 0.

    With `signs`, the entries of each column are given times its sign.
    """
    order, width = d.shape
    tiles = width // NARROW if order >= CUT_ORDER and width % NARROW == 0 else 1
    lanes = width // tiles
    size = blocked.block_size(order, lanes)
    p = order + -order % size
    S = None if signs is None or np.all(signs > 0) else jnp.asarray(np.r_[signs, np.ones(p - order)], d.dtype)

    def cut(v: Array) -> Array:
        return padded(v, [p]).reshape(p, tiles, lanes).swapaxes(0, 1).reshape(tiles * p, lanes)

    def joined(v: Array) -> Array:
        return v.reshape(tiles, p, lanes).swapaxes(0, 1).reshape(p, width)[:order]

    in_blocks = np.pad(positions, (0, p - order), constant_values=zero).ravel()[blocked.cells(p, size)]
    rows = in_blocks[:, None] * tiles + np.arange(tiles)[:, None, None]
    L = take(entries.reshape(-1, lanes), rows.ravel()).reshape(*rows.shape, lanes)
    if S is not None:
        _, columns = np.tril_indices(p // size)
        L *= take(S.reshape(-1, size), columns)[:, None, None, :, None]
    L = _eliminate(L, cut(d), S)
    return Factor(
        solve=lambda r: joined(blocked.solve(L, cut(r), S, tiles)),
        inverse_pivots=lambda: joined(blocked.inverse_pivots(L, p, tiles)),
    )


@compiled_apart()
def _eliminate(L: Array, d: Array, signs: Array | None) -> Array:
    """From `(blocks, tiles, size, size, lanes)`, and the tiles' diagonals one above the other."""
    tiles = L.shape[1]

    def eliminate(tile: Any, L: Array) -> Array:
        return blocked.eliminate(L, blocked.Tile(tile, tiles), block(d, [tile], [len(d) // tiles]), signs)

    return loop(0, tiles, eliminate, L.reshape(-1, *L.shape[2:]))
