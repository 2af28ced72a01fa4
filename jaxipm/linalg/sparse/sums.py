"""Sums of products of gathered entries, `out[t] = sum of u[a] v[b] ...`, such as a sparse matrix's products.

Sums of like length share a bucket, padded to one length, so that a few gathers serve any pattern.
"""

import functools
import itertools
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.fusion import compiled_apart, materialised
from jaxipm.backend.lanes import FEW, AnyArray, add, block, loop, take
from jaxipm.linalg.pattern import Pattern

Table = TypeVar("Table")

# Each bucket is compiled wherever its sums are used. `benchmarks.throughput applications` shows a change in these.
MOST_BUCKETS = 4
# One more bucket must save this share of the terms.
BUCKET_COST = 0.12
# Terms added in one expression.
CHUNK = 8


class Sums(NamedTuple):
    buckets: tuple[AnyArray, ...]  # Positions in the factors: `(chunks, terms of a chunk, factors, sums)`.
    place: AnyArray | None  # Where each sum lies in the buckets, unless they are in order.


class BothWays(NamedTuple, Generic[Table]):
    forward: Table
    back: Table


def products(pattern: Pattern, entries: np.ndarray) -> BothWays[Sums]:
    """K x and K'y for these entries of K, whose values are followed by a zero."""
    (m, n), rows, columns = pattern.shape, pattern.rows[entries], pattern.columns[entries]
    times = plan(rows, np.stack([entries, columns]), m, pattern.size)
    return BothWays(times, plan(columns, np.stack([entries, rows]), n, pattern.size))


def plan(targets: np.ndarray, positions: np.ndarray, size: int, zero: int) -> Sums:
    """Plan `size` sums, from each term's target and its `(factors, terms)` positions. The first factor has a `zero`."""
    lengths = np.bincount(targets, minlength=size)
    limits = _limits(lengths)
    bucket_of = np.searchsorted(limits, lengths)
    place = np.argsort(np.argsort(bucket_of, kind="stable"))
    by_target = np.argsort(targets, kind="stable")
    targets, positions = targets[by_target], positions[:, by_target]
    rank = np.arange(len(targets)) - (np.cumsum(lengths) - lengths)[targets]

    buckets, first = [], 0
    for bucket, limit in enumerate(limits):
        count, mine = np.sum(bucket_of == bucket), bucket_of[targets] == bucket
        chunks = max(-(-limit // CHUNK), 1)
        table = np.zeros((chunks * -(-limit // chunks), len(positions), count), np.uint32)
        table[:, 0] = zero
        table[rank[mine], :, place[targets[mine]] - first] = positions[:, mine].T
        buckets.append(table.reshape(chunks, len(table) // chunks, len(positions), count))
        first += count
    return Sums(tuple(buckets), None if np.array_equal(place, np.arange(size)) else place.astype(np.uint32))


def _limits(lengths: np.ndarray) -> list[int]:
    """The longest sum of each bucket, chosen one by one so as to leave the least padding."""
    distinct, counts = np.unique(lengths, return_counts=True)

    def terms(limits: list[int]) -> int:
        return int(np.array(limits)[np.searchsorted(limits, distinct)] @ counts)

    limits, price = [int(distinct[-1])], BUCKET_COST * (lengths.sum() + len(lengths))
    while len(limits) < MOST_BUCKETS:
        finer = min((sorted({*limits, int(length)}) for length in distinct), key=terms)
        if terms(limits) - terms(finer) <= price:
            break
        limits = finer
    # Several buckets must be joined and put in order, which takes two more passes over the sums.
    return limits if terms(limits) + 2 * len(lengths) < terms(limits[-1:]) else limits[-1:]


def _bucket(lanes: tuple[int, ...], table: AnyArray, *factors: Array) -> Array:
    def chunk(k: int | Array) -> Array:
        index = block(jnp.asarray(table), [k], [1])[0]
        return add(
            functools.reduce(jnp.multiply, itertools.starmap(take, zip(factors, term, strict=True))) for term in index
        )

    zeros = jnp.zeros((table.shape[-1], *lanes), factors[0].dtype)
    if len(table) == 1:
        return jnp.broadcast_to(chunk(0), zeros.shape) if table.size else zeros
    return loop(0, len(table), lambda k, so_far: so_far + chunk(k), zeros)


_stored_bucket = compiled_apart(0)(_bucket)


def _whole_bucket(table: AnyArray, *factors: Array) -> Array:
    """For one problem, as a single reduction."""
    gathered = (take(factor, table[:, :, k].ravel()) for k, factor in enumerate(factors))
    return functools.reduce(jnp.multiply, gathered).reshape(-1, table.shape[-1]).sum(0)


def evaluate(sums: Sums, *factors: Array) -> Array:
    """The sums, for one problem or a tile. The last factor has all the lanes, and the others may have one."""
    lanes = factors[-1].shape[1:]

    def bucket(table: AnyArray) -> Array:
        chunks, terms, _, _ = table.shape
        if not lanes:
            return _whole_bucket(table, *factors)
        if chunks * terms <= FEW:  # Short sums become part of the expression that uses them, which saves a pass.
            return _bucket(lanes, table, *map(materialised, factors))
        return _stored_bucket(lanes, table, *factors)

    joined = jnp.concatenate([bucket(table) for table in sums.buckets])
    return joined if sums.place is None else take(materialised(joined), sums.place)
