"""Terms that cancel and are worth nothing must not lend a certificate their size.

An equality written as two inequalities does that to the multipliers, and a free variable split in two to a ray.
"""

import jax
import numpy as np
import pytest

import jaxipm
from jaxipm.problem import certificates
from jaxipm.problem.form import Data, Problem
from jaxipm.problem.units import natural_units

LARGE = 2.0**60
SLIVERS = [(np.float32, 2.0**-22), (np.float64, 2.0**-48)]


@jax.jit
def verdicts(c, A, b, y, direction):
    """Whether y proves a conflict, and whether the direction is a ray. All variables are free."""
    p = Problem(Data(c, A, b, None, None, None, None))
    units = natural_units(p)
    return certificates.farkas(p, y, p.full(1e-6), units).proved, certificates.ray(p, direction, units)[0]


@pytest.mark.parametrize(("dtype", "sliver"), SLIVERS)
def test_opposite_rows_do_not_hide_a_third(dtype, sliver):
    """x = y and x + y >= 2, which the last row allows or not."""
    A, zeros = LARGE * dtype([[1, -1], [-1, 1], [-1, -1], [1, 1]]), np.zeros(2, dtype)
    assert not verdicts(zeros, A, LARGE * dtype([0, 0, -2, 3]), -dtype([1, 1, sliver, 0]), zeros)[0]
    assert verdicts(zeros, A, LARGE * dtype([0, 0, -2, 1]), -dtype([1, 1, 1, 1]), zeros)[0]


@pytest.mark.parametrize(("dtype", "sliver"), SLIVERS)
def test_a_split_variable_does_not_hide_a_third(dtype, sliver):
    """Maximise w with w <= 1 - |u - v|, or with w <= 1 + u - v."""
    c, b, y = dtype([0, 0, -1]), np.ones(2, dtype), np.zeros(2, dtype)
    assert not verdicts(c, dtype([[1, -1, 1], [-1, 1, 1]]), b, y, dtype([1, 1, sliver]))[1]
    assert verdicts(c, dtype([[-1, 1, 1], [-1, 1, 1]]), b, y, dtype([2, 1, 1]))[1]


def planted(count, rng):
    """Large data with both kinds of cancellation, all of it exact in float32, and the optimal values."""

    def integers(low, high, *shape):
        return rng.integers(low, high + 1, (count, *shape)).astype(float)

    root, A, x, y = integers(-3, 3, 5, 10), integers(-3, 3, 8, 10), integers(1, 3, 10), integers(0, 2, 8)
    x[:, 0], x[:, 8:], y[:, 2] = 1, 0, 1
    A[:, 0, 0] -= np.vecdot(A[:, 0], x)
    A[:, 1] = -A[:, 0]
    root[:, :, 9] = -root[:, :, 8]
    P = root.mT @ root
    slope = np.vecdot(P, x[:, None])
    A[:, 2, 8] -= slope[:, 8] + np.vecdot(A[:, :, 8], y)  # So the split variable costs nothing.
    A[:, :, 9] = -A[:, :, 8]
    c = -slope - np.vecdot(A.mT, y[:, None])
    return [2.0**30 * each for each in (P, c, A, np.vecdot(A, x[:, None]), np.vecdot(slope / 2 + c, x))]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_solvable_problems_get_no_certificate(dtype):
    *problem, optimum = planted(600, np.random.default_rng(0))
    result = jaxipm.quadprog(*map(dtype, problem), bounds=(0, 8192))
    assert result.success.all()
    np.testing.assert_allclose(result.fun, optimum, rtol=1e-3, atol=1e-3 * 2.0**30)
