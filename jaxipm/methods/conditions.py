"""The linearised optimality conditions at a solution, damped so that they can be factored.

Derivatives and vertices both rest on these. Everything here is in float64, whatever the problem's precision.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm.backend.lanes import computed_once, largest, total
from jaxipm.linalg.hessian import Hessian
from jaxipm.linalg.least_squares import NULL, Coupled, Damped
from jaxipm.linalg.parts import Parts
from jaxipm.linalg.products import inverse_root
from jaxipm.linalg.system import Accuracy
from jaxipm.problem.form import Problem
from jaxipm.problem.units import Units

# The null vectors of P come off the faster, the further the damping is above its rounding. The accurate factor is for
# directions that are soft but not null, and does without this margin.
MARGIN = 6.0


def curvature(p: Problem, units: Units) -> Array:
    """The mean size of the quadratic term over a move of one unit."""
    return p.full(0) if p.P is None else total(p.P.diagonal * units.column**2) / p.n


def rounding_in(p: Problem, P: Hessian, moves: Array) -> Array:
    """The share of its diagonal that outweighs the rounding in P, by which a singular P is slightly indefinite."""
    per_root = jnp.where(moves, inverse_root(P.diagonal), 0)
    correlations = largest(per_root * P.magnitudes().times(per_root))
    return computed_once(NULL[jnp.finfo(p.precision).bits] * jnp.maximum(correlations, 1))


def damping(
    p: Problem,
    diagonals: Parts,
    units: Units,
    share: Array | float,
    free: Array | float = 1.0,
    margin: float = 1.0,
    singular: Array | bool = False,
) -> Parts:
    """What to add to the diagonals, so that no pivot is below this share of its entry in the Gram matrix.

    `units.objective` is the size of the terms that resist a move. A column with less is raised to the share's root
    of it, and one without any to `free` times that. P gets `margin` times its rounding as well.

    The rows' share is of a Gram matrix that takes P for its diagonal, which tells nearly dependent rows apart. Along
    a null vector of P, such stiff rows magnify the rounding. For a `singular` P they are damped as an LP's are.
    """
    D, _ = diagonals
    least = share**0.5 * units.objective * jnp.where(D > 0, 1, free) / units.column**2
    sure = assumed = p.curved(D)
    if p.P is not None:
        least = jnp.where(p.P.diagonal > 0, share**0.5 * p.P.diagonal, least)
        if p.P.coupling is not None:  # Unlike a diagonal, a whole P may be singular.
            rounding = rounding_in(p, p.P, jnp.isfinite(D))
            least, sure = least + margin * rounding * jnp.maximum(p.P.diagonal, 0), D
            assumed = jnp.where(singular, sure, assumed)
    columns = jnp.maximum(least - sure, 0)
    gram = p.K.magnitudes().times(1 / jnp.sqrt(assumed + columns)) ** 2
    return Parts([columns, share * jnp.where(gram > 0, gram, units.row**2 / units.objective)])


def damped(
    p: Problem,
    diagonals: Parts,
    units: Units,
    share: Array | float,
    accurate: bool = False,
    free: Array | float = 1.0,
    singular: Array | bool = False,
) -> Damped:
    """The system with these diagonals and the problem's P, ready for `linalg.least_squares`."""
    D, E = diagonals
    # A row whose variables are all pinned has no terms, and is taken out unless it has a diagonal of its own.
    terms = p.K.magnitudes().times(jnp.where(jnp.isfinite(D), units.column, 0))
    whole = Parts([p.curved(D), jnp.where(terms + E > 0, E, jnp.inf)])
    added = damping(p, diagonals, units, share, free, margin=1 if accurate else MARGIN, singular=singular)
    root = computed_once(jnp.sqrt(units.objective))
    column_units, row_units = units.column / root, root / jnp.where(terms > 0, terms, units.row)
    coupled = None
    if p.P is not None and p.P.coupling is not None:
        own_units = jnp.where(p.P.diagonal > 0, inverse_root(p.P.diagonal), column_units)
        coupled = Coupled(own_units, null=rounding_in(p, p.P, jnp.isfinite(D)))
    D, E = whole + added
    factor = p.K.factor(D, E, Accuracy.FULL if accurate else Accuracy.CHOLESKY)
    return Damped(p.K, whole, added, Parts([column_units, row_units]), factor, coupled)
