"""NumPy arrays that compiled programs read: private copies, and a batch whose rows go to and come from windows."""

import math
from typing import TypeAlias

import jax
import numpy as np

from jaxipm.backend.rows import Tree

# Consecutive problems of the flattened batch, which can be read without a copy, or any of them.
Positions: TypeAlias = range | np.ndarray

# XLA uses the host's memory in place if it starts at a multiple of this many bytes.
ALIGNMENT = 64


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that JAX need not copy. A large one takes memory only where it is written."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, offset=-memory.__array_interface__["data"][0] % ALIGNMENT)


def owned(tree: Tree) -> Tree:
    """`tree` with copies of its NumPy arrays, so that the caller may refill them.

    JAX reads a NumPy array when it likes: after a call has returned, when it compiles, or in a backward pass. It would
    copy most of them itself then, and need not copy these.
    """

    def own(leaf: object) -> object:
        if not isinstance(leaf, np.ndarray) or leaf.dtype.hasobject:
            return leaf
        copy = empty(leaf.shape, leaf.dtype)
        copy[...] = leaf
        return copy

    return jax.tree.map(own, tree)


def index(positions: Positions) -> slice | np.ndarray:
    """The positions as NumPy reads them fastest."""
    return slice(positions.start, positions.stop) if isinstance(positions, range) else positions


class Table:
    """A pytree with a row for each problem of a flattened batch. Threads may work on different rows at once."""

    def __init__(self, tree: Tree, batch: tuple[int, ...]) -> None:
        """Each leaf of `tree` has the batch's axes in front, of size 1 where it is shared."""
        leaves, self._structure = jax.tree.flatten(tree)
        self._rows: list[np.ndarray] = []
        self._lookups: list[np.ndarray | None] = []  # For a leaf that is shared along some axes, each problem's row.
        for leaf in leaves:
            own, core = leaf.shape[: len(batch)], leaf.shape[len(batch) :]
            count = math.prod(own)
            self._rows.append(np.asarray(leaf).reshape(count, *core))
            in_part = count > 1 and own != batch
            self._lookups.append(np.broadcast_to(np.arange(count).reshape(own), batch).ravel() if in_part else None)

    @classmethod
    def like(cls, window: Tree, size: int) -> "Table":
        """Room for `size` rows like those of a window."""
        return cls(jax.tree.map(lambda leaf: empty((size, *leaf.shape[1:]), leaf.dtype), window), (size,))

    def read(self, positions: Positions, size: int, filled: int) -> Tree:
        """A window of `size` rows that begins with these. The last is repeated up to row `filled`, and zeros follow."""
        count, wanted = len(positions), index(positions)

        def window(rows: np.ndarray, lookup: np.ndarray | None) -> np.ndarray:
            if len(rows) == 1:
                return rows
            chosen = rows[wanted if lookup is None else lookup[wanted]]
            if count == size:
                return chosen
            padded = empty((size, *rows.shape[1:]), rows.dtype)
            padded[:count] = chosen
            padded[count:filled] = chosen[-1]
            padded[max(count, filled) :] = 0
            return padded

        return jax.tree.unflatten(self._structure, map(window, self._rows, self._lookups))

    def write(self, positions: Positions, window: Tree) -> None:
        """Store a window's first rows at these positions."""
        count, wanted = len(positions), index(positions)
        for rows, leaf in zip(self._rows, jax.tree.leaves(window), strict=True):
            if rows.size:
                rows[wanted] = np.asarray(leaf)[:count]

    def whole(self, batch: tuple[int, ...]) -> Tree:
        """Every row, behind the batch's axes."""
        return jax.tree.unflatten(self._structure, [rows.reshape(*batch, *rows.shape[1:]) for rows in self._rows])
