"""Rows or columns that come in pairs, of which the second is a multiple of the first, as in `[G; -G]` and `[D, -D]`.

A pair's equations in the system of `linalg.system` are `d1 v1 - t = f1` and `d2 v2 - r t = f2`, and the other side
sees only `u = v1 + r v2`. So they make one equation `d u - t = f`, as two resistors make one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.fusion import materialised
from jaxipm.backend.lanes import constant, take

# Fewer pairs than this share of the lines are left as they are. They may be chance, and would gain nothing.
LEAST_SHARE = 1 / 8
# A multiple is within this many decades of 1, so that its square is far from overflow in float32.
MOST_DECADES = 6


class Merged(NamedTuple):
    """One side of the system with each pair as one line."""

    diagonal: Array
    right: Callable[[Array], Array]  # From the right-hand side of all lines.
    solution: Callable[[Array, Array], Array]  # Of all lines, from their right-hand side and the pairs' solution.


class Pairs:
    """Some of `size` lines. One that has no second is its own, with the multiple 0."""

    def __init__(self, size: int, first: np.ndarray, second: np.ndarray, multiple: np.ndarray) -> None:
        self.size, self.first, self.second, self.multiple = size, first, second, multiple
        self.key = size, first.tobytes(), second.tobytes(), multiple.tobytes()
        self.are_single = not multiple.any()
        self.place = np.zeros(size, int)  # Of each line, among the firsts followed by the seconds.
        self.place[second], self.place[first] = len(first) + np.arange(len(first)), np.arange(len(first))

    def summed(self, v: Array, absolute: bool = False) -> Array:
        """`v1 + r v2`, from a vector over the lines."""
        if self.are_single:
            return take(v, self.first)
        r = constant(abs(self.multiple) if absolute else self.multiple, v)
        return take(v, self.first) + r * take(v, self.second)

    def spread(self, u: Array, absolute: bool = False) -> Array:
        """The transpose: u on each first line, and `r u` on each second. Other lines get any value."""
        values = take(materialised(u), self.place % len(self.first))
        r = np.r_[np.ones(len(self.first)), self.multiple][self.place]
        return values if self.are_single else values * constant(abs(r) if absolute else r, u)

    def merged(self, d: Array) -> Merged:
        """For the lines' diagonal, which may be infinite. No formula here cancels, however unlike d1 and d2 are."""
        if self.are_single:
            return Merged(self.summed(d), self.summed, lambda f, u: self.spread(u))
        r, d1 = constant(self.multiple, d), take(d, self.first)
        d2 = jnp.where(r == 0, jnp.inf, take(d, self.second))
        ratio = jnp.where(d2 < jnp.inf, d1 / d2, 0)
        share1, share2 = materialised(1 / (1 + r**2 * ratio)), materialised(r / (1 / ratio + r**2))
        give = materialised(jnp.where(d2 < jnp.inf, 1 / (d2 + r**2 * d1), 0))

        def right(f: Array) -> Array:
            return share1 * take(f, self.first) + share2 * take(f, self.second)

        def solution(f: Array, u: Array) -> Array:
            exchange = give * (r * take(f, self.first) - take(f, self.second))
            return take(materialised(jnp.concatenate([share1 * u + r * exchange, share2 * u - exchange])), self.place)

        return Merged(jnp.where(share1 > 0.5, share1 * d1, share2 * d2 / r), right, solution)


def find(size: int, lines: np.ndarray, B: np.ndarray | None, may_pair: np.ndarray | bool) -> Pairs:
    """The pairs among these lines, whose entries in each problem are the rows of B `(problems, lines, others)`."""
    second, multiple = np.arange(len(lines)), np.zeros(len(lines))
    if B is not None:
        i, j, r = _multiples(B, np.flatnonzero(np.broadcast_to(may_pair, len(lines))))
        if len(i) >= LEAST_SHARE * len(lines):
            second[i], multiple[i] = j, r
    first = np.setdiff1d(np.arange(len(lines)), second[multiple != 0])
    return Pairs(size, lines[first], lines[second[first]], multiple[first])


@np.errstate(all="ignore")
def _multiples(B: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distinct rows i and j, and r, for which row j is r times row i in every problem, to float64's rounding."""
    rows = B[0, candidates].astype(np.float64)
    leading = np.where(rows.any(1), rows[np.arange(len(rows)), (rows != 0).argmax(1)], 1)
    signature = (rows / leading[:, None] * np.sin(1.0 + np.arange(rows.shape[1]) ** 2)).sum(1).astype(np.float32)
    order = np.argsort(signature, kind="stable")
    alike = signature[order]
    is_even = (np.arange(len(alike)) - np.searchsorted(alike, alike)) % 2 == 0
    starts = np.flatnonzero(is_even[:-1] & (alike[:-1] == alike[1:]))
    r = leading[order[starts + 1]] / leading[order[starts]]
    i, j = candidates[order[starts]], candidates[order[starts + 1]]
    error = abs(B[:, j] - r[:, None] * B[:, i])
    holds = (error <= 2 * np.finfo(np.float64).eps * abs(B[:, j].astype(np.float64))).all((0, 2))
    holds &= abs(np.log10(abs(r))) < MOST_DECADES
    return i[holds], j[holds], r[holds]
