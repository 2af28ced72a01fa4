"""Find the variables of one LP that can grow without limit at no cost, and the rows whose slack grows with them.

A variable is idle if, in one direction, it tightens no row that still counts. The rows that it loosens then count no
more, which may leave others idle: first the variable of `max(abs(x))`, then those of `abs`. An equality is no obstacle
if another variable can take up the change. Bounds are rows here, and so is the objective.

An axis of length 2 is for up and down: the moves of a variable, or of a row's left side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.problem.arrays import AnyArray


class Graph(NamedTuple):
    """The entries of rows `a @ x <= b` and `a @ x == b`, in the columns that may be idle."""

    rows: AnyArray
    columns: AnyArray
    in_equality: AnyArray
    is_cost: AnyArray
    variables: AnyArray  # The LP's variable for each column.


class Idle(NamedTuple):
    direction: Array  # For each column 1 or -1, or 0 if it is not idle.
    rows: Array


@jax.jit
@jax.numpy_rank_promotion("allow")
def find(graph: Graph, values: Array, waived: Array, on: Array) -> Idle:
    """The idle part, among the rows that are `on`. An entry that is `waived` counts as zero where it would tighten."""
    rows, columns = graph.rows, graph.columns
    loosens = jnp.stack([values < 0, values > 0])
    resists = jnp.where(loosens, graph.in_equality | graph.is_cost, ~waived)

    def by_column(flags: Array) -> Array:
        return _count(flags, columns, len(graph.variables))

    def by_row(flags: Array) -> Array:
        return _count(flags, rows, len(on))

    def turned(flags: Array) -> Array:
        """From the moves of an entry's variable to those of its row, or back."""
        return jnp.where(values > 0, flags, flags[::-1])

    def widen(state: tuple[Idle, Array]) -> tuple[Idle, Array]:
        idle, _ = state
        counts = (on & ~idle.rows)[rows]
        equality = counts & graph.in_equality
        obstacles = resists & counts
        helps = turned(equality & (by_column(obstacles)[:, columns] == 1))
        another_helps = by_row(helps)[:, rows] > helps
        taken_up = turned(another_helps[::-1])
        alone = _direction(by_column(obstacles & ~taken_up) == 0)

        change = alone[columns] * values
        pushed = by_row(equality & jnp.stack([change > 0, change < 0])) > 0
        helping = _direction(by_column(turned(helps & pushed[::-1, rows])) > 0)
        direction = jnp.where(idle.direction != 0, idle.direction, jnp.where(alone != 0, alone, helping))

        change = direction[columns] * values
        opened = by_row(counts & jnp.where(equality, change != 0, change < 0)) > 0
        return Idle(direction, idle.rows | opened), (direction != idle.direction).any()

    # Inside `shard_map`, a loop's first state must vary across devices as its later ones do.
    unset = jnp.zeros_like(waived & loosens[0] & on[rows])
    nothing = Idle(by_column(unset), by_row(unset) > 0)
    return lax.while_loop(lambda state: state[1], widen, (nothing, ~unset.any()))[0]


def groups(graph: Graph, links: Array, height: int) -> tuple[Array, Array]:
    """For each column and each row, the first column that `links` join it to. A row without a link gets the width."""
    width = len(graph.variables)

    def of_rows(labels: Array) -> Array:
        return jnp.full(height, width).at[graph.rows].min(jnp.where(links, labels[graph.columns], width))

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, _ = state
        joined = labels.at[graph.columns].min(jnp.where(links, of_rows(labels)[graph.rows], width))
        return joined[joined], (joined != labels).any()

    labels, _ = lax.while_loop(lambda state: state[1], spread, spread((jnp.arange(width), jnp.array(True))))
    return labels, of_rows(labels)


def _count(flags: Array, owners: AnyArray, size: int) -> Array:
    return jnp.zeros((*flags.shape[:-1], size), jnp.int32).at[..., owners].add(flags.astype(jnp.int32))


def _direction(moves: Array) -> Array:
    return jnp.where(moves[0], 1, -moves[1].astype(jnp.int32))
