"""A wide box or a row with a huge right-hand side, if it holds nothing, must not loosen the checks."""

import functools

import jax
import numpy as np
import pytest

import jaxipm
from jaxipm.problem import verify
from jaxipm.problem.form import Data, Point, Problem
from jaxipm.problem.units import natural_units

COUNT = 48


@pytest.mark.parametrize(("far", "is_optimal"), [(0.0, True), (2.0**22, False)])
def test_a_huge_row_does_not_excuse_a_point_far_along_a_tie(far, is_optimal):
    """Minimise u - v with u - v >= 1 and u + v <= 2^40. Far out, float32 cannot tell that from u - v >= 2."""

    @jax.jit
    def status(c, A, b, x, y):
        p = Problem(Data(c, A, b, None, None, None, None), nonnegative=True)
        return verify.assess(p, Point(x, y, 0 * x, 0 * x), p.full(1e-5), units=natural_units(p)).status

    arrays = [1, -1], [[-1, 1], [1, 1]], [-1, 2.0**40], [far + 1, far], [-1, 0]
    assert (status(*map(np.float32, arrays)) == jaxipm.Status.OPTIMAL) == is_optimal


@pytest.mark.slow
def test_a_huge_row_that_holds_a_thin_margin_counts():
    """Buy up to a cap at 1, and sell one more than that at 1 + margin. The objective is a sliver of its terms."""
    margin, cap = 2.0 ** -np.array([10, 12, 15, 17, 19]), 2.0 ** np.array([20, 20, 20, 23, 27])
    c, b = np.float32(np.c_[-1 - margin, np.ones(5)]), np.float32(np.c_[np.ones(5), cap])
    result = jaxipm.linprog(c, np.float32([[1, -1], [0, 1]]), b)
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 1], cap, rtol=1e-3)


def planted(kind, curvature):
    """P, c, A, b and the optimal value, in small integers. Both halves of a split variable may grow at no cost."""
    rng = np.random.default_rng(0)

    def integers(low, high, *shape):
        return rng.integers(low, high + 1, (COUNT, *shape)).astype(float)

    root, A, x, y = curvature * integers(-3, 3, 5, 10), integers(-3, 3, 8, 10), integers(1, 3, 10), integers(0, 2, 8)
    if kind == "split":
        root[:, :, 9], A[:, :, 9] = -root[:, :, 8], -A[:, :, 8]
    z = integers(0, 2, 10) * (kind == "cone")
    x *= kind != "cone"
    P = root.mT @ root
    slope = np.vecdot(P, x[:, None])
    c = z - slope - np.vecdot(A.mT, y[:, None])
    return P, c, A, np.vecdot(A, x[:, None]), np.vecdot(slope / 2 + c, x)


@functools.partial(jax.jit, static_argnums=0)
def solved(curvature, P, c, A, b, upper):
    bounds = jaxipm.Bounds(0, upper)
    return jaxipm.quadprog(P, c, A, b, bounds=bounds) if curvature else jaxipm.linprog(c, A, b, bounds=bounds)


@pytest.mark.slow
@pytest.mark.parametrize(("curvature", "dtype"), [(0, np.float32), (1, np.float32), (1, np.float64)])
def test_the_value_does_not_depend_on_them(curvature, dtype):
    for kind, cost, size, box, total in [
        ("plain", 2.0**-20, 1, 2.0**13, np.inf),
        ("cone", 2.0**-20, 1, 2.0**20, np.inf),
        ("split", 1, 2.0**-12, 2.0**30, np.inf),
        ("split", 1, 1, np.inf, 2.0**30),
        ("plain", 2.0**30, 1, np.inf, 2.0**30),
    ]:
        P, c, A, b, optimum = planted(kind, curvature)
        A, b = np.hstack([A, np.ones((COUNT, 1, 10))]), np.hstack([b, np.full((COUNT, 1), total)])
        arrays = cost * P / size**2, cost * c / size, A, size * b, np.full_like(c, size * box)
        result = solved(curvature, *map(dtype, arrays))
        assert result.success.all(), (kind, box, total)
        np.testing.assert_allclose(result.fun / cost, optimum, rtol=3e-3, atol=3e-3, err_msg=f"{kind, box, total}")
