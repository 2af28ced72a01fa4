"""Restate a layer's LP so that it has a central point although hidden variables are idle.

As the weight w of `abs(e)` falls to zero, its variable t grows like mu / w, while the rest of the central point has a
limit. In terms of `u = w t`, the cost is u and the rows say `u >= w e` and `u >= -w e`. Scaling a variable or a row
does not move the central point, and this form is regular at w = 0, so it gives the limit and its derivatives. Each
group of idle variables whose weights are faint is scaled in that way.

What is idle whatever the weights, as under a limit of infinity, is switched off instead.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.tracing import is_concrete
from jaxipm.cvxpy import idle
from jaxipm.cvxpy.hidden import Hidden
from jaxipm.cvxpy.idle import Graph
from jaxipm.cvxpy.reduction import Arrays, Reduced
from jaxipm.problem.arrays import AnyArray
from jaxipm.problem.form import INFINITY


class Changes(NamedTuple):
    """What to do to one problem. Rows and entries are those of `hidden`."""

    off: Array  # The rows to switch off,
    fixed: Array  # and the columns to fix at zero.
    scales: Array  # Of the rows.
    values: Array  # The entries, after scaling.
    transfers: Array  # The multiple of each equality that joins the objective: zero, but with a derivative.


def changes(hidden: Hidden, parameters: Sequence[AnyArray], mu: AnyArray) -> Changes | None:
    """The changes, with only the batch axes of the weights, the switches and mu. None if there are plainly none."""
    values, limits = hidden.values(parameters, mu.dtype), hidden.limits(parameters, mu.dtype)
    found = _changes(hidden.graph, hidden.units.astype(mu.dtype), values, ~(limits >= INFINITY), mu)
    if all(map(is_concrete, found)) and not (np.any(found.off) or np.any(found.fixed) or np.any(found.scales != 1)):
        return None
    return found


@jax.jit
def _changes(graph: Graph, units: Array, values: Array, on: Array, mu: Array) -> Changes:
    with jax.numpy_rank_promotion("allow"):
        each = jnp.vectorize(partial(_of_one, graph, units), signature="(e),(m),()->(m),(n),(m),(e),(m)")
        return Changes(*each(values, on, mu))


def _of_one(graph: Graph, units: Array, values: Array, on: Array, mu: Array) -> tuple[Array, ...]:
    rows, columns, width = graph.rows, graph.columns, len(graph.variables)
    plain, mu = lax.stop_gradient((values, mu))

    weightless = idle.find(graph, plain, jnp.zeros_like(units, bool), on)
    off = weightless.rows & (mu > 0)
    in_equality = jnp.zeros(width, bool).at[columns].max(graph.in_equality)
    fixed = (weightless.direction != 0) & ~in_equality & (mu > 0)
    on &= ~off

    # Scaling is exact at any size, so this only has to lie above the weights at which the solver loses t.
    faint = (units > 0) & (abs(plain) < mu * np.sqrt(jnp.finfo(mu.dtype).eps))
    direction = idle.find(graph, plain, faint, on).direction[columns].astype(mu.dtype)
    moving = (direction != 0) & on[rows]
    is_weight = moving & faint & (direction * plain >= 0)
    links = moving & ~is_weight
    column_group, row_group = idle.groups(graph, links, len(on))
    group = column_group[columns]

    def total(of_weights: Array) -> Array:
        return jnp.zeros(width + 1, mu.dtype).at[group].add(jnp.where(is_weight, of_weights, 0))

    unit = total(units)
    scales = jnp.where(unit > 0, total(direction * values) / jnp.where(unit > 0, unit, 1), 1)
    row_scales, own_scale = scales[row_group], scales[group]
    weights = lax.stop_gradient(jnp.where(own_scale > 0, plain / own_scale, direction * units))
    scaled = jnp.where(links, values, row_scales[rows] * jnp.where(is_weight, weights, values))

    # One scale follows a group's weights only as they move together. What is left is zero, but has a derivative. For
    # `up - down == e` it is the difference of two costs, which is a cost on e.
    left = jnp.where(is_weight & graph.is_cost, values - own_scale * weights, 0)
    left = jnp.zeros(width, mu.dtype).at[columns].add(left - lax.stop_gradient(left))
    shares = links & graph.in_equality
    count = jnp.zeros(len(on), mu.dtype).at[rows].add(shares.astype(mu.dtype))
    per_unit = jnp.where(shares, left[columns] / jnp.where(shares, plain * count[rows], 1), 0)
    return off, fixed, row_scales, scaled, jnp.zeros_like(count).at[rows].add(per_unit)


def restated(arrays: Arrays, reduced: Reduced, hidden: Hidden, changes: Changes) -> Arrays:
    """The LP's arrays after the changes."""
    with jax.numpy_rank_promotion("allow"):
        if hidden.units.any():
            arrays = _scaled(arrays, reduced, hidden, changes)
        if hidden.without_weight:
            arrays = _switched_off(arrays, reduced, hidden, changes)
    return arrays


def unscaled(marginals: Sequence[Array], reduced: Reduced, changes: Changes) -> list[Array]:
    """The marginals of the LP as it was, from those of the restated one."""
    scales, transfers = _by_kind(changes.scales, reduced), _by_kind(changes.transfers, reduced)
    with jax.numpy_rank_promotion("allow"):
        parts = zip(marginals, scales, transfers, strict=True)
        return [marginal * scale + reduced.sense * transfer for marginal, scale, transfer in parts]


def _scaled(arrays: Arrays, reduced: Reduced, hidden: Hidden, changes: Changes) -> Arrays:
    ub, eq, n = reduced.inequalities, reduced.equalities, len(reduced.c.constant)
    of_ub, of_eq, of_lower, of_upper = _by_kind(changes.scales, reduced)

    def replaced(array: AnyArray, first: int, sign: int = 1) -> AnyArray:
        """The array, whose values stand from `first` on among all the entries, with the new values of the hidden."""
        own = np.flatnonzero((hidden.positions >= first) & (hidden.positions < first + array.shape[-1]))
        return _with(array, hidden.positions[own] - first, sign * changes.values[..., own]) if len(own) else array

    scaled = arrays._replace(c=replaced(arrays.c, len(ub.rows) + len(eq.rows) + 2 * n, reduced.sense))
    if np.any(hidden.positions < len(ub.rows)):
        A_ub = replaced(arrays.A_ub * of_ub[..., ub.rows], 0)
        scaled = scaled._replace(A_ub=A_ub, b_ub=_limit_times(arrays.b_ub, of_ub))
    if hidden.graph.in_equality.any():
        transfers = reduced.sense * _by_kind(changes.transfers, reduced)[1]
        is_hidden = np.isin(len(ub.rows) + np.arange(len(eq.rows)), hidden.positions)
        A_eq = replaced(arrays.A_eq * of_eq[..., eq.rows], len(ub.rows))
        moved = transfers[..., eq.rows] * jnp.where(is_hidden & (of_eq[..., eq.rows] != 1), 0, arrays.A_eq)
        c = scaled.c - jnp.zeros((*moved.shape[:-1], n), moved.dtype).at[..., eq.columns].add(moved)
        offset = arrays.offset + (transfers * arrays.b_eq).sum(-1)
        scaled = scaled._replace(c=c, offset=offset, A_eq=A_eq, b_eq=arrays.b_eq * of_eq)
    if hidden.has_bounds:
        scaled = scaled._replace(lower=_limit_times(arrays.lower, of_lower), upper=_limit_times(arrays.upper, of_upper))
    return scaled


def _switched_off(arrays: Arrays, reduced: Reduced, hidden: Hidden, changes: Changes) -> Arrays:
    """Equalities stay, and are met by variables that are now free. Adding infinity keeps a NaN."""
    infinite = jnp.where(changes.off, jnp.inf, 0).astype(arrays.c.dtype)
    of_ub, _, of_lower, of_upper = _by_kind(infinite, reduced)
    fixed = _with(np.zeros(len(reduced.c.constant), bool), hidden.graph.variables, changes.fixed)

    def bound(side: AnyArray) -> Array:
        return jnp.where(fixed & ~jnp.isnan(side), 0, side)

    lower, upper = bound(arrays.lower - of_lower), bound(arrays.upper + of_upper)
    return arrays._replace(b_ub=arrays.b_ub + of_ub, lower=lower, upper=upper)


def _by_kind(of_rows: Array, reduced: Reduced) -> list[Array]:
    """The parts for the inequalities, the equalities, the lower bounds and the upper ones."""
    parts = (reduced.inequalities.b, reduced.equalities.b, reduced.lower, reduced.upper)
    return jnp.split(of_rows, np.cumsum([len(part.constant) for part in parts]), axis=-1)[:-1]


def _with(array: AnyArray, positions: AnyArray, values: Array) -> Array:
    batch = jnp.broadcast_shapes(array.shape[:-1], values.shape[:-1])
    return jnp.broadcast_to(array, batch + array.shape[-1:]).at[..., positions].set(values)


def _limit_times(limit: AnyArray, scales: Array) -> Array:
    """A right side or a bound, scaled unless it stands for infinity."""
    is_finite = jnp.abs(limit) < INFINITY
    return jnp.where(is_finite, jnp.where(is_finite, limit, 0) * scales, limit)
