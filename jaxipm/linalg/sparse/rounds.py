"""Elimination and substitution a round of independent pivots at a time, for one problem outside a CPU's tile.

Each round brings its own columns up to date from those before them. The columns are left unscaled, so that a round is
one gather and one scatter. The last rounds have few pivots each, and are factored together as a dense block.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.lanes import block, loop, take
from jaxipm.linalg.constants import diagonal_boost, doubled_boost
from jaxipm.linalg.inverse import inverse_factor
from jaxipm.linalg.products import dot
from jaxipm.linalg.sparse import doubled, steps
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.system import Accuracy, Factor

Values = TypeVar("Values")

# A round's launches cost as much as this many entries of the dense block. `benchmarks.gpu terrain` shows a change.
ROUND_COST = 5000
# The block has no more entries than the matrix, its factor and this many vectors, so it does not decide the memory.
VECTORS = 16
# What a product does to its target. From a pivot a little less is subtracted than is due, so that none is mere noise.
ADDS, SUBTRACTS, LOWERS_PIVOT = range(3)


class _Tables:
    """The steps for one pattern. The accurate factor takes the leaves' products too, and has no dense block."""

    def __init__(self, a: Analysis, accurate: bool) -> None:
        last = a.rounds.max() + 1 if accurate else _first_dense_round(a)
        rounds, (rows, columns) = np.minimum(a.rounds, last), a.factor
        zero, one = a.slot[a.slots :]
        pivot_slots = a.slot[a.diagonal]

        left, right, target = a.factor_products(last)
        subtracts = a.signs[columns[left]] == a.signs[columns[target]]
        effect = np.where(subtracts, np.where(left == right, LOWERS_PIVOT, SUBTRACTS), ADDS)
        terms, size = np.stack([a.slot[left], a.slot[right], pivot_slots[columns[left]], effect]), len(a.slot)
        if accurate:
            leaves = a.leaf_products()
            scaled = np.broadcast_arrays(size + leaves.left, size + leaves.right, one, np.array(ADDS))
            terms, target = np.c_[terms, np.stack(scaled)], np.r_[target, leaves.target]
            size += len(a.leaf_values)
        self.elimination = steps.plan(rounds[columns[target]], a.slot[target], terms, [zero, zero, one, ADDS], size)

        below = a.below(last)
        self.multiples = np.r_[a.slot[below], zero], np.r_[columns[below], 0]
        i, j, entries, padding = rows[below], columns[below], np.arange(len(below)), [len(below), 0]
        self.forward = steps.plan(rounds[i], i, np.stack([entries, j]), padding, a.size)
        self.back = steps.plan(-rounds[j], j, np.stack([entries, i]), padding, a.size)

        self.dense = np.flatnonzero(rounds == last).astype(np.uint32)
        self.block = a.block_positions(self.dense)


_tables = functools.lru_cache(maxsize=16)(_Tables)


def _first_dense_round(a: Analysis) -> int:
    entries = np.r_[np.cumsum(np.bincount(a.rounds)[::-1])[::-1], 0] ** 2
    fits = entries <= a.pattern.size + a.slots + VECTORS * sum(a.pattern.shape)
    return int(np.argmin(np.where(fits, entries + ROUND_COST * np.arange(len(entries)), np.inf)))


def _play(loops: list[steps.Steps], change: Callable[[Values, Array, Array], Values], values: Values) -> Values:
    def step(table: steps.Steps, k: int | Array, values: Values) -> Values:
        return change(values, *(block(jnp.asarray(each), [k], [1])[0] for each in table))

    for table in loops:
        values = loop(0, len(table.targets), functools.partial(step, table), values)
    return values


def _at(v: Array, index: Array | np.ndarray) -> Array:
    return take(v, index.ravel()).reshape(index.shape)


def _plus(v: Array, targets: Array, change: Array) -> Array:
    return v.at[targets].add(change, unique_indices=True, mode="drop")


def _inverse(pivots: Array) -> Array:
    return 1 / jnp.where(pivots > 0, pivots, jnp.inf)


def _eliminate(V: Array, targets: Array, terms: Array) -> Array:
    left, right, pivot, effect = terms
    products = _at(V, left) * _inverse(_at(V, pivot)) * _at(V, right)
    lowered = jnp.where(effect == LOWERS_PIVOT, (1 - diagonal_boost(V.dtype)) * products, products)
    return _plus(V, targets, jnp.where(effect == ADDS, products, -lowered).sum(0))


def _eliminate_accurately(boost: float, V: doubled.Number, targets: Array, terms: Array) -> doubled.Number:
    left, right, pivot = (doubled.Number(_at(V.high, index), _at(V.low, index)) for index in terms[:-1])
    effect, zero = terms[-1], np.zeros((), V.high.dtype)
    high, low = doubled.dot([(doubled.quotient(left, pivot), right)])
    low -= jnp.where(effect == LOWERS_PIVOT, boost * high, 0)
    signed = doubled.Number(*(jnp.where(effect == ADDS, part, -part) for part in (high, low)))
    change = lax.reduce(signed, doubled.Number(zero, zero), doubled.plus, [0])  # type: ignore[arg-type]
    new = doubled.plus(doubled.Number(*(part.at[targets].get(mode="clip") for part in V)), change)
    parts = zip(V, new, strict=True)
    return doubled.Number(*(old.at[targets].set(part, unique_indices=True, mode="drop") for old, part in parts))


def factor(a: Analysis, slots: Array, accuracy: Accuracy) -> Factor:
    """From the slots of `Analysis.assembly`, or for an accurate one, of `bare_assembly` and the leaves' columns."""
    tables = _tables(a, accuracy.is_high)
    if accuracy.is_high:
        eliminate = functools.partial(_eliminate_accurately, doubled_boost(slots.dtype, accuracy))
        V = _play(tables.elimination, eliminate, doubled.Number(slots, jnp.zeros_like(slots))).high
    else:
        V = _play(tables.elimination, _eliminate, slots)
    inverses, signs, dense = _inverse(take(V, a.slot[a.diagonal])), a.signs.astype(V.dtype), tables.dense
    entries, columns = tables.multiples
    multiples = take(V, entries) * take(inverses, columns)
    if len(dense):
        earlier = np.minimum.outer(dense, dense)
        W = inverse_factor(_at(V, tables.block) * signs[earlier], signs[dense], take(slots, np.diagonal(tables.block)))
        inverses = inverses.at[dense].set(jnp.diagonal(W) ** 2, unique_indices=True)

    def substitute(v: Array, targets: Array, terms: Array) -> Array:
        return _plus(v, targets, -(_at(multiples, terms[0]) * _at(v, terms[1])).sum(0))

    def solve(right: Array) -> Array:
        half = _play(tables.forward, substitute, right)
        scaled = half * inverses * signs
        if len(dense):
            scaled = scaled.at[dense].set(dot(dot(W, take(half, dense)) * signs[dense], W), unique_indices=True)
        return _play(tables.back, substitute, scaled)

    return Factor(solve, lambda: inverses)
