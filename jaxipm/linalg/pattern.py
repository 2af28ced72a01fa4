"""The positions of a sparse matrix's entries."""

import functools
import hashlib
from typing import Any

import numpy as np


class Pattern:
    """Rows and columns, which compare by value so that a pattern can be a static argument and a cache's key."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = np.array(rows, np.int64), np.array(columns, np.int64), shape
        self.rows.flags.writeable = self.columns.flags.writeable = False
        self.size = len(self.rows)
        self._key = shape, hashlib.blake2b(self.rows.tobytes() + self.columns.tobytes(), digest_size=20).digest()

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """Each position as one number, counted row by row."""
        return self.rows * self.shape[1] + self.columns

    @functools.cached_property
    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns to index a JAX array with.

        JAX remembers how it converted a NumPy array, so a 64-bit one fails when it is used with x64 on and then off.
        """
        return self.rows.astype(np.uint32), self.columns.astype(np.uint32)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern, (self.rows, self.columns, self.shape)

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]} by {self.shape[1]}, {self.size} entries, {self._key[1].hex()[:8]})"
