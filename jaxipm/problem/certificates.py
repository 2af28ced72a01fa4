"""The checks behind INFEASIBLE and UNBOUNDED. They see the caller's own data, whatever a method does inside."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, select, total
from jaxipm.linalg.constants import epsilon
from jaxipm.problem import verify
from jaxipm.problem.form import Point, Problem
from jaxipm.problem.status import RAY, RUNNING, Status
from jaxipm.problem.units import Units
from jaxipm.problem.verify import Answer


class Margins(NamedTuple):
    """What a certificate must reach. `tests/test_statuses.py` shows a change in any of them."""

    backward_error: float  # It is exact for a matrix whose entries differ from the caller's by at most this share.
    lead: float  # Its value, as a share of the terms summed, is this many times its backward error,
    value: float  # and at least this, which is well above the rounding of the data.


MARGINS = {
    np.dtype(np.float64): Margins(backward_error=1e-11, lead=1e5, value=1e-12),
    np.dtype(np.float32): Margins(backward_error=4e-6, lead=1e2, value=2e-5),
}


class Conflict(NamedTuple):
    """What row multipliers show."""

    proved: Array  # That no point is feasible within the tolerance.
    proof: Point
    tol: Array  # The tolerance below which none is, or 0 if they show no conflict.
    relief: Array  # The change in b that would end it.


def _backward_error(residual: Array, terms: Array) -> Array:
    return largest(jnp.where(residual == 0, 0, abs(residual) / terms))


def _convincing(p: Problem, backward_error: Array, value: Array, value_terms: Array) -> Array:
    need = MARGINS[p.precision]
    least_value = jnp.maximum(need.lead * backward_error, need.value) * value_terms
    return (backward_error <= need.backward_error) & (value > least_value)


def _largest_where(mask: Array, v: Array) -> Array:
    return computed_once(largest(jnp.where(mask, abs(v), 0)))


def _doubt(p: Problem, residual: Array, terms: Array, needed: Array, most: Array | float = jnp.inf) -> Array:
    """What a residual could be worth at a solution of the size that the certificate's data needs, but within `most`.

    The backward error misses this where large terms cancel and add nothing to the value, as those of `a x <= 0` and
    `-a x <= 0` do, or of a free variable split in two.
    """
    extent = jnp.minimum(MARGINS[p.precision].lead * needed, most)
    return total((abs(residual) + epsilon(p.dtype) * terms) * extent)


def farkas(p: Problem, y: Array, tol: Array, units: Units) -> Conflict:
    """Combine the rows by y, and the bounds by the multipliers that suit that best.

    Any point within the bounds violates the rows so that the violations, weighted by |y|, sum to the combination's
    value. So it proves the problem infeasible only if that exceeds what `tol` allows them.
    """
    y = jnp.where(p.is_equality, y, jnp.where(p.row_on, jnp.minimum(y, 0), 0))
    y = y / largest(abs(y))
    rest, terms = -p.K.transposed_times(y), p.K.magnitudes().transposed_times(abs(y))
    # What is only rounding stays a residual: multiplied by a large bound, it would swamp the value.
    needed = abs(rest) > 16 * epsilon(p.precision) * terms
    lower = jnp.where(needed & p.lower_on & (rest > 0), rest, 0)
    upper = jnp.where(needed & p.upper_on & (rest < 0), rest, 0)
    bound = jnp.where(lower > 0, p.lb, 0) + jnp.where(upper < 0, p.ub, 0)
    value = total(p.b * y) + total(bound * rest)
    value_terms = total(abs(p.b * y)) + total(jnp.maximum(abs(bound), abs(p.origin)) * terms)
    residual = rest - lower - upper
    backward_error = _backward_error(residual, terms)
    left = p.b - p.origin_activity
    needed_x = _largest_where(y * left > 0, left / units.row) * units.column
    doubt = _doubt(p, residual, terms, needed_x, jnp.maximum(abs(p.lb), abs(p.ub)))

    allowed = verify.residuals_allowed(p, tol).rows
    tolerated = total(abs(y) * allowed)
    proved = _convincing(p, backward_error, value, value_terms)
    proved &= value > tolerated + doubt + verify.rounding_share(p.precision, tol) * value_terms
    is_seen = (backward_error <= MARGINS[p.precision].backward_error) & (value > backward_error * value_terms + doubt)
    share_left = computed_once(jnp.where(is_seen, jnp.maximum(value + total(p.relief * y), 0) / tolerated, 0))
    return Conflict(
        proved=proved,
        proof=Point(jnp.zeros_like(p.c), y, lower, upper),
        tol=jnp.where(is_seen, tol * value / tolerated, 0),
        relief=p.relief - jnp.where(share_left > 0, share_left * jnp.sign(y) * allowed, 0),
    )


def ray(p: Problem, direction: Array, units: Units) -> tuple[Array, Array]:
    """Whether the cost falls for ever along a direction that neither a constraint nor P resists, and that direction."""
    d = jnp.where((p.lower_on & (direction < 0)) | (p.upper_on & (direction > 0)), 0, direction)
    d = d / largest(abs(d))
    change = p.K.times(d)
    residual = jnp.where(p.is_equality | (p.row_on & (change > 0)), change, 0)
    row_terms = jnp.where(p.row_on, p.K.magnitudes().times(abs(d)), 0)
    backward_error = _backward_error(residual, row_terms)
    terms = abs(p.c * d)
    if p.P is not None:
        backward_error = jnp.maximum(backward_error, _backward_error(p.P.times(d), p.P.magnitudes().times(abs(d))))
        # P fixes its variables' entries only to that share of the largest, so a smaller one cannot carry the fall.
        weight = jnp.sqrt(jnp.maximum(p.P.diagonal, 0))
        terms = jnp.where(weight > 0, abs(p.c) * computed_once(largest(weight * abs(d))) / weight, terms)
    needed_y = _largest_where(p.c * d < 0, p.c * units.column) / units.row
    fall, doubt = -total(p.c * d), _doubt(p, residual, row_terms, needed_y)
    return _convincing(p, backward_error, fall, total(terms)) & (fall > doubt), d


def with_certificates(
    p: Problem, answer: Answer, direction: Array, y: Array, tol: Array, units: Units, wanted: Array | bool = True
) -> Answer:
    """Turn an undecided answer into INFEASIBLE if y proves it, or else into RAY if `direction` is one.

    Entries that are only noise must be zero: see `units.without_noise`.
    """
    conflict = farkas(p, y, tol, units)
    falls, d = ray(p, direction, units)
    undecided = wanted & (answer.status == RUNNING)
    status = jnp.where(undecided & falls, RAY, answer.status)
    answer = answer._replace(status=status, ray=d, conflict=conflict.tol, relief=conflict.relief)
    return proved_infeasible(answer, undecided & conflict.proved, conflict.proof)


def proved_infeasible(answer: Answer, where: Array, proof: Point) -> Answer:
    """`answer`, but INFEASIBLE by the multipliers of `proof` where that holds."""
    status = jnp.full_like(answer.status, Status.INFEASIBLE.value)
    return select(where, answer._replace(point=proof._replace(x=answer.point.x), status=status), answer)


def with_conflict_of(answer: Answer, old: Answer, new: Answer) -> Answer:
    """`answer`, with the conflict that the newer of two others has seen, or else the older."""
    conflict, relief = select(new.conflict > 0, (new.conflict, new.relief), (old.conflict, old.relief))
    return answer._replace(conflict=conflict, relief=relief)
