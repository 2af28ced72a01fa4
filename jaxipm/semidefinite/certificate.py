"""Proof that no X >= 0 has L(X) + Q >= 0: a matrix Z with

    Z >= 0,    L*(Z) <= 0,    trace(QZ) < 0,

since then trace(Z (L(X) + Q)) = trace(L*(Z) X) + trace(QZ) is negative for every X >= 0.

For a monotone L, the first two say that Z solves the problem with Q = 0. So Z is sought as the solution of another
monotone problem of the same order,

    Y = L(Z) + tau Q,    tau = 1 + trace(QZ).

Where tau > 0, Z / tau solves the caller's problem. Where tau = 0, Z is the proof.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxipm.backend.lanes import select
from jaxipm.linalg.constants import epsilon
from jaxipm.linalg.matrix import dot
from jaxipm.semidefinite import dense
from jaxipm.semidefinite.problem import Problem
from jaxipm.semidefinite.scaling import apply
from jaxipm.semidefinite.symmetric import congruent, entry_sum, identity, norm, smat, svec, symmetric

# The search goes on until its residual and gap are this many roundings.
ROUNDINGS = 16
# Eigenvalues and entries of Z that should vanish fall like mu or like a root of it. Those below each of these powers of
# the floats' spacing are dropped in turn. `test_an_infeasible_problem_has_a_certificate` would show a change.
EIGENVALUE_NOISE, ENTRY_NOISE = (0.35, 0.2, 0.7), (0.85, 0.65, 0.35)
# Polishing need gain less than half the digits, in at most so many steps of conjugate gradients.
POLISH_POWER, POLISH_STEPS = 0.4, 100


class Margins(NamedTuple):
    """What a proof must reach. `test_a_far_solution_is_not_mistaken_for_none` would show a looser one."""

    of_terms: float  # In each row, L*(Z) exceeds 0 by at most this share of its terms: it is exact for an L that near.
    of_value: float  # And by at most this share of -trace(QZ), which rules out every X of a trace below its inverse.
    value: float  # -trace(QZ) is at least this share of its terms, which is well above the rounding of Q.


MARGINS = {
    np.dtype(np.float64): Margins(of_terms=3e-13, of_value=1e-11, value=1e-12),
    np.dtype(np.float32): Margins(of_terms=1.25e-7, of_value=4e-6, value=2e-5),
}


def search(p: Problem) -> Problem:
    """The problem whose solution is a proof, if there is one."""
    size = norm(p.Q)
    Q = p.Q / jnp.where(size > 0, size, 1)
    q = svec(Q)
    tol = jnp.full_like(p.tol, ROUNDINGS * epsilon(Q.dtype))
    return Problem(p.M + jnp.outer(q, q), Q, mu=jnp.zeros_like(p.mu), tol=tol, gap_unit=jnp.ones_like(p.gap_unit))


def _is_within(A: Array, room: Array) -> Array:
    """Whether A + diag(room) is positive definite, apart from rows in which both are zero."""
    unused = (room == 0) & (A == 0).all(axis=1)
    return dense.is_definite(A + jnp.diag(jnp.where(unused, 1, room)))


def proves(p: Problem, Z: Array) -> Array:
    """Whether a positive semidefinite Z is a proof."""
    need = MARGINS[Z.dtype]
    value = -entry_sum(p.Q * Z)
    terms = apply(abs(p.M).T, abs(Z)).sum(axis=1)
    # A conflict within the tolerance is none, since some X and Y may then pass for a solution.
    conflict = value > jnp.maximum(p.residual_allowed * norm(Z), need.value * entry_sum(abs(p.Q * Z)))
    return conflict & _is_within(-apply(p.M.T, Z), jnp.minimum(need.of_terms * terms, need.of_value * value))


def _projector(U: Array, kept: Array) -> Array:
    return dot(U * kept[None].astype(U.dtype), U.T)


def _polished(M: Array, X: Array, noise: Array) -> Array:
    """X without its small eigenvalues, moved at that rank so that what should vanish in a proof does.

    That is (L + L*)(Z), and L*(Z) on the space where it is small. The search leaves only half the digits of either,
    unless its solution is strictly complementary. Both are linear in Z, so least squares finds the rest.
    """
    U, values = dense.singular(X)
    kept = values > noise * values[0]
    Z = symmetric(dot(U * jnp.where(kept, values / values[0], 0)[None], U.T))
    outside = identity(X) - _projector(U, kept)
    V, sizes = dense.singular(apply(M.T, Z))
    small, S = _projector(V, sizes < noise), symmetric(M)

    def at_rank(z: Array) -> Array:
        return z - svec(congruent(smat(z), outside))

    def gradient(z: Array) -> Array:
        on_small = svec(congruent(smat(dot(z, M)), small))
        return at_rank(dot(S, dot(S, z)) + dot(M, on_small))

    tol = epsilon(X.dtype) ** POLISH_POWER
    change, _ = cg(lambda z: gradient(at_rank(z)), -gradient(svec(Z)), tol=tol, maxiter=POLISH_STEPS)
    # A correction that is larger than the noise has only followed rounding.
    return Z + jnp.where(abs(change).max() < noise, smat(change), 0)


def extract(p: Problem, X: Array, wanted: Array) -> tuple[Array, Array]:
    """Where `wanted`: whether the last iterate of the search yields a proof, and that proof with trace 1, or zeros."""
    eps = epsilon(X.dtype)
    for_values, for_entries = (jnp.asarray(eps ** np.array(each), X.dtype) for each in (EIGENVALUE_NOISE, ENTRY_NOISE))

    def with_entries(Z: Array, best: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], None]:
        Z = jnp.where(abs(Z) > noise, Z, 0)
        Z = Z / jnp.trace(Z)
        found = _is_within(Z, MARGINS[X.dtype].of_value * jnp.diagonal(Z)) & proves(p, Z)
        return select(found, (found, Z), best), None

    def with_values(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        Z = _polished(p.M, X, for_values[k])
        return lax.scan(functools.partial(with_entries, Z), best, for_entries)[0]

    tries = jnp.where(wanted, len(for_values), 0)
    return lax.fori_loop(0, tries, with_values, (jnp.zeros((), bool), jnp.zeros_like(X)))
