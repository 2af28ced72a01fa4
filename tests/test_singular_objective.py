"""Derivatives of a QP whose optimum is not unique, since P has null vectors that the equalities leave free."""

import jax
import numpy as np
import pytest

import jaxipm

pytestmark = pytest.mark.slow
BATCH, VARIABLES, RANK, EQUALITIES = 256, 12, 4, 3


def times(A, v):
    return np.einsum("bij,bj->bi", A, v)


def planted(condition, rng):
    """The root of P, P, c, E and e, where two equalities differ by 1 / condition."""
    root, E = (rng.normal(size=(BATCH, rows, VARIABLES)) for rows in (RANK, EQUALITIES))
    E[:, 2] = E[:, 1] + E[:, 2] / condition
    P, x, y = root.mT @ root, rng.uniform(-1, 1, (BATCH, VARIABLES)), rng.normal(size=(BATCH, EQUALITIES))
    return root, P, times(E.mT, y) - times(P, x), E, times(E, x)


def change_in_x(P, c, E, e, dc, de):
    def solve(c, e):
        return jaxipm.quadprog(P, c, A_eq=E, b_eq=e, bounds=(-30, 30)).x

    return np.asarray(jax.jvp(solve, (c, e), (dc, de))[1])


def test_a_cost_along_a_tie_is_left_out():
    """What remains has the shortest change in x, in units that give P a diagonal of ones."""
    rng = np.random.default_rng(0)
    _, P, c, E, e = planted(1, rng)
    dc, units = rng.normal(size=c.shape), np.diagonal(P, axis1=1, axis2=2) ** -0.5
    Z = units[..., None] * np.linalg.svd(E * units[:, None])[2][:, EQUALITIES:].mT
    expected = -times(Z @ np.linalg.pinv(Z.mT @ P @ Z, 1e-11) @ Z.mT, dc)
    errors = abs(change_in_x(P, c, E, e, dc, 0 * e) - expected).max(1)
    np.testing.assert_array_less(errors, 1e-4 * abs(expected).max(1))


def test_the_unique_part_of_x_in_float32():
    rng = np.random.default_rng(0)
    root, P, c, E, e = planted(1e3, rng)
    dx, fixes = rng.normal(size=c.shape), np.concatenate([root, E], 1)
    found = change_in_x(*map(np.float32, (P, c, E, e, -times(P, dx), times(E, dx))))
    errors = abs(times(np.linalg.pinv(fixes) @ fixes, found - dx)).max(1)
    assert np.mean(errors < 2e-2 * abs(dx).max(1)) > 0.98
