"""The derivative of a solution, by differentiating the conditions that it satisfies.

With K for `A_ub` above `A_eq`, y for their marginals, mu for the smoothing, and `slack * multiplier = mu` for each
inequality:

    dc + dP x + P dx - dK'y - K'dy - d lower - d upper = 0
    d multiplier = multiplier dmu/mu - (multiplier^2/mu) d slack       at a central point
    d slack = 0 if active, else d multiplier = 0                       at an exact solution

Both reduce to the symmetric system of `derivatives.systems` in (dx, -dy). The rule is written in terms of the solution
that carries it, so it can be differentiated again, and it is linear in the tangents, so JAX can transpose it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxipm.derivatives import batched
from jaxipm.derivatives.batched import Kind
from jaxipm.derivatives.matrices import BatchMatrix
from jaxipm.derivatives.one_sided import at_the_limit
from jaxipm.derivatives.systems import System
from jaxipm.linalg.system import Pair
from jaxipm.methods.active_set import Face
from jaxipm.problem.form import INFINITY, Data, Point
from jaxipm.problem.result import Constraints, Result


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def attach(kind: Kind, vertex: bool, data: Data, smoothing: Array, result: Result) -> Result:
    """`result`, which solves `data`, with derivatives in `data` and `smoothing`. Exact ones may be at a `vertex`."""
    return result


class _Conditions(NamedTuple):
    """The conditions at a solution. Everything of a problem that was not solved is zero or false."""

    data: Data
    smoothing: Array
    K: BatchMatrix
    at: Point
    smooth: Array
    per_smoothing: Array  # Zero unless smooth.
    held: Face  # The rows that take part, and the bounds that pin their variable.
    columns: Array  # The variables that are not pinned.
    lower_weight: Array
    upper_weight: Array
    E: Array


class _Change(NamedTuple):
    """The tangents of the data, with those of K and P moved to the right-hand sides."""

    c: Array
    b: Array
    lb: Array
    ub: Array
    growth: Array  # Of the smoothing, relative to its size.


def _rule(
    kind: Kind, vertex: bool, primals: tuple[Data, Array, Result], tangents: tuple[Data, Array, Result]
) -> tuple[Result, Result]:
    data, smoothing, _ = primals
    result = attach(kind, vertex, *primals)
    d_data, d_smoothing = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangents[:2])
    rows_move = bool(jax.tree.leaves(d_data._replace(c=None, P=None)))
    conditions = _conditions(kind, vertex, rows_move, data, smoothing, result)
    change = _change(conditions, d_data, d_smoothing)
    d, d_slack = _response(kind, conditions, change, bounds_move=d_data.lb is not None or d_data.ub is not None)
    d_fun = _objective_change(kind, conditions, change, d.x, _where_solved(result, data.c), d_data)

    clean, m_ub = partial(_where_solved, result), kind.shape.m_ub
    return result, zero_from_primal(result, symbolic_zeros=True)._with(
        x=clean(d.x),
        fun=jnp.where(result.success, d_fun, 0),
        ineqlin=Constraints(clean(d.y[..., :m_ub]), clean(d_slack[..., :m_ub])),
        eqlin=Constraints(clean(d.y[..., m_ub:]), clean(d_slack[..., m_ub:])),
        lower=Constraints(clean(d.lower), clean(d.x - change.lb)),
        upper=Constraints(clean(d.upper), clean(change.ub - d.x)),
    )


attach.defjvp(_rule, symbolic_zeros=True)


def _conditions(kind: Kind, vertex: bool, rows_move: bool, data: Data, smoothing: Array, result: Result) -> _Conditions:
    y = jnp.concatenate([result.ineqlin.marginals, result.eqlin.marginals], -1)
    at = Point(*(_where_solved(result, v) for v in (result.x, y, result.lower.marginals, result.upper.marginals)))
    solved = result.success[..., None]
    smooth = solved & (smoothing[..., None] > 0)
    per_smoothing = jnp.where(smooth, 1 / jnp.where(smooth, smoothing[..., None], 1), 0)

    is_equality = jnp.arange(y.shape[-1]).reshape((1,) * kind.axes + (-1,)) >= kind.shape.m_ub
    held = _held_at_centre(kind, data, at, solved, is_equality)
    if kind.exact:
        if vertex:
            active = _of_vertex(result, is_equality)
        else:
            active = batched.active_set(
                kind, data, at._replace(y=_at_least_one_row(at.y)), result.success & (smoothing == 0)
            )
        fixed = held.lower | held.upper
        held = Face(
            rows=jnp.where(smooth, held.rows, solved & active.rows[..., : y.shape[-1]]),
            lower=jnp.where(smooth | fixed, held.lower, solved & active.lower),
            upper=jnp.where(smooth | fixed, held.upper, solved & active.upper),
        )
        if rows_move and y.shape[-1]:
            at, held = at_the_limit(data, at, held, fixed, is_equality)
    columns = solved & ~held.lower & ~held.upper
    soft = smooth & held.rows & ~is_equality
    return _Conditions(
        data=data,
        smoothing=jnp.where(result.success, smoothing, 1),
        K=BatchMatrix(data, kind.shape.m_ub, kind.shape.m_eq).finite(),
        at=at,
        smooth=smooth,
        per_smoothing=per_smoothing,
        held=held,
        columns=columns,
        lower_weight=jnp.where(columns, at.lower**2 * per_smoothing, 0),
        upper_weight=jnp.where(columns, at.upper**2 * per_smoothing, 0),
        E=jnp.where(soft, 1 / jnp.where(soft, at.y**2 * per_smoothing, 1), 0),
    )


def _held_at_centre(kind: Kind, data: Data, at: Point, solved: Array, is_equality: Array) -> Face:
    """Every row that is on takes part, and only a fixed variable is pinned."""
    lb = (0.0 if kind.nonnegative else -INFINITY) if data.lb is None else data.lb
    fixed = jnp.zeros_like(solved) if data.ub is None else (lb == data.ub) & solved
    return Face(solved & (is_equality | (at.y**2 > 0)), fixed & (at.upper == 0), fixed & (at.upper != 0))


def _of_vertex(result: Result, is_equality: Array) -> Face:
    """A vertex's active constraints have no slack at all."""
    rows = is_equality | (jnp.concatenate([result.slack, result.con], -1) == 0)
    return Face(rows, result.lower.residual == 0, result.upper.residual == 0)


def _change(conditions: _Conditions, d: Data, d_smoothing: Array | None) -> _Change:
    at, dK = conditions.at, conditions.K._replace(data=d)
    db = jnp.concatenate([_or_zeros(d.b_ub, at.y[..., : dK.m_ub]), _or_zeros(d.b_eq, at.y[..., dK.m_ub :])], -1)
    return _Change(
        c=_or_zeros(d.c, at.x) + dK.curvature(at.x) - dK.transposed_times(at.y, at.x.shape[-1]),
        b=db - dK.times(at.x),
        lb=_or_zeros(d.lb, at.x),
        ub=_or_zeros(d.ub, at.x),
        growth=jnp.zeros_like(conditions.per_smoothing)
        if d_smoothing is None
        else d_smoothing[..., None] * conditions.per_smoothing,
    )


def _response(kind: Kind, conditions: _Conditions, d: _Change, bounds_move: bool) -> tuple[Point, Array]:
    """The tangents of the point and of the rows' residuals."""
    K, at, held = conditions.K, conditions.at, conditions.held
    lower_weight, upper_weight = conditions.lower_weight, conditions.upper_weight
    pinned = jnp.where(held.lower, d.lb, 0) + jnp.where(held.upper, d.ub, 0)
    p = (at.lower + at.upper) * d.growth + lower_weight * d.lb + upper_weight * d.ub - d.c
    p -= K.curvature(pinned) if bounds_move else 0
    q = d.b + conditions.E * at.y * d.growth - (K.times(pinned) if bounds_move else 0)
    u, v = _solve(kind, conditions, p, q)

    dx, dy = pinned + u, -v
    d_reduced = d.c + K.curvature(dx) - K.transposed_times(dy, dx.shape[-1])
    d_lower = jnp.where(conditions.columns, at.lower * d.growth - lower_weight * (dx - d.lb), 0)
    d_upper = jnp.where(conditions.columns, at.upper * d.growth + upper_weight * (d.ub - dx), 0)
    point = Point(dx, dy, jnp.where(held.lower, d_reduced, d_lower), jnp.where(held.upper, d_reduced, d_upper))
    return point, d.b - K.times(dx)


def _solve(kind: Kind, conditions: _Conditions, p: Array, q: Array) -> Pair:
    """The symmetric system's solution, which JAX differentiates and transposes through the system itself."""
    K, E, columns, rows = conditions.K, conditions.E, conditions.columns, conditions.held.rows
    D = conditions.lower_weight + conditions.upper_weight
    kept, n = jnp.concatenate([columns, rows], -1), p.shape[-1]

    def halves(joined: Array) -> Pair:
        masked = jnp.where(kept, joined, 0)
        return masked[..., :n], masked[..., n:]

    def operator(unknowns: Array) -> Array:
        u, v = halves(unknowns)
        image = [D * u + K.curvature(u) + K.transposed_times(v, n), K.times(u) - E * v]
        return jnp.where(kept, jnp.concatenate(image, -1), 0)

    def invert(_: object, right: Array) -> Array:
        p, q = halves(right)
        diagonals = jnp.where(columns, D, jnp.inf), _at_least_one_row(jnp.where(rows, E, jnp.inf))
        at = conditions.at._replace(y=_at_least_one_row(conditions.at.y))
        system = System(conditions.data, at, conditions.smoothing, *diagonals, p, _at_least_one_row(q))
        u, v = batched.solve(kind, system)
        return jnp.where(kept, jnp.concatenate([u, v[..., : q.shape[-1]]], -1), 0)

    return halves(lax.custom_linear_solve(operator, jnp.concatenate([p, q], -1), invert, symmetric=True))


def _objective_change(kind: Kind, conditions: _Conditions, d: _Change, dx: Array, c: Array, d_data: Data) -> Array:
    """At an exact solution this needs no linear system: it is x and the marginals."""
    at, smooth = conditions.at, conditions.smooth[..., 0]
    d_costs = _or_zeros(d_data.c, at.x) + conditions.K._replace(data=d_data).curvature(at.x) / 2
    change = (d_costs * at.x).sum(-1)
    if kind.exact:
        change += jnp.where(smooth, 0, (at.y * d.b).sum(-1) + (at.lower * d.lb + at.upper * d.ub).sum(-1))
    if kind.smooth:
        change += jnp.where(smooth, ((c + conditions.K.curvature(at.x)) * dx).sum(-1), 0)
    return change


def _where_solved(result: Result, v: Array) -> Array:
    """Zero for the problems that were not solved, in place of their NaN."""
    return jnp.where(result.success[..., None], v, 0)


def _or_zeros(tangent: Array | None, like: Array) -> Array:
    """A tangent in the batch's shape, where None stands for one that is known to be zero."""
    return jnp.zeros_like(like) if tangent is None else jnp.broadcast_to(tangent, like.shape)


def _at_least_one_row(v: Array) -> Array:
    """`Problem` gives an LP without rows the one row 0 = 0."""
    return v if v.shape[-1] else jnp.zeros((*v.shape[:-1], 1), v.dtype)
