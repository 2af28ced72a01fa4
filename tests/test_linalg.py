"""Every back end of the Newton system under the same residual test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm.backend import lanes
from jaxipm.backend.partition import in_kernels
from jaxipm.linalg import least_squares, newton
from jaxipm.linalg.matrix import matrix
from jaxipm.linalg.parts import Parts
from jaxipm.linalg.system import Accuracy

LANES = 3


def on(layout, function, *arrays):
    """`function` for a tile, or for each of its problems in turn."""
    with jax.numpy_rank_promotion("allow"):
        return jax.jit(function if layout == "tile" else jax.vmap(function, -1, -1))(*arrays)


@pytest.mark.parametrize("layout", ["tile", "plain"])
@pytest.mark.parametrize("solver", ["cholesky", "accurate", "conjugate"])
@pytest.mark.parametrize(("m", "n"), [(13, 23), (17, 3), (23, 31)])
def test_residuals(layout, solver, m, n):
    rng = np.random.default_rng(0)
    K, p, q = (rng.normal(size=(*shape, LANES)) for shape in ((m, n), (n,), (m,)))
    D, E = (10 ** rng.uniform(-2, 2, v.shape) for v in (p, q))
    D[0] = E[1] = np.inf

    def solve(K, D, E, p, q):
        K = matrix(K, m <= n, D.shape[1:])
        plain = K.factor(D, E, Accuracy.FULL if solver == "accurate" else Accuracy.CHOLESKY)
        return (newton.conjugate(plain, K, D, E) if solver == "conjugate" else plain)(p, q)

    dx, dy = on(layout, solve, K, D, E, p, q)
    np.testing.assert_allclose(np.r_[dx[0], dy[1]], 0, atol=1e-100)
    np.testing.assert_allclose(D[1:] * dx[1:] - np.einsum("ijl,il->jl", K, dy)[1:], p[1:], atol=1e-9)
    np.testing.assert_allclose(np.einsum("ijl,jl->il", K, dx)[2:] + E[2:] * dy[2:], q[2:], atol=1e-9)


@pytest.mark.parametrize("layout", ["tile", "plain"])
@pytest.mark.parametrize("length", [1, 2, 3, 10, 11, 23, 97, 1213, 5000])
def test_sums_and_maxima_take_every_entry_once(length, layout):
    v = np.random.default_rng(length).normal(size=(length, LANES))
    v[:, 0], v[-1, 1] = -abs(v[:, 0]), np.nan
    total, largest = on(layout, lambda v: (lanes.total(v), lanes.largest(v)), v)
    np.testing.assert_allclose(total, v.sum(0), rtol=1e-12)
    np.testing.assert_array_equal(largest, v.max(0, initial=0))
    np.testing.assert_array_equal(on(layout, lanes.largest, v[:, :1]), [0])


def solve_both(B, p, q, bits=64):
    """The shortest x and y that bring `B x` nearest to q and `B'y` nearest to p, and what the check found."""
    K, right = matrix(B, True, p.shape[1:]), Parts([-p, q])
    zeros, ones = right.map(jnp.zeros_like), right.map(jnp.ones_like)
    damping = 1e-4 * ones
    return least_squares.solve(least_squares.Damped(K, zeros, damping, ones, K.factor(*damping)), right, bits)


@pytest.mark.parametrize(("layout", "m", "n"), [("tile", 7, 11), ("tile", 19, 27), ("plain", 7, 11)])
def test_dependent_rows_are_found(layout, m, n):
    """In the last lane, neither right-hand side is within reach."""
    rng = np.random.default_rng(1)
    B, x, y = (rng.normal(size=(*shape, LANES)) for shape in ((m, n), (n,), (m,)))
    B[3], B[6] = B[0] - 2 * B[1], 0
    q, p = np.einsum("ijl,jl->il", B, x), np.einsum("ijl,il->jl", B, y)
    q[:, -1], p[:, -1] = y[:, -1], x[:, -1]
    x, y, passed, is_reached = on(layout, solve_both, B, p, q)
    assert passed.all()
    np.testing.assert_array_equal(is_reached, np.arange(LANES) < LANES - 1)
    np.testing.assert_allclose(np.einsum("ijl,jl->il", B, x)[:, :-1], q[:, :-1], atol=1e-12)
    np.testing.assert_allclose(np.einsum("ijl,il->jl", B, y)[:, :-1], p[:, :-1], atol=1e-12)
    inverse = np.linalg.pinv(B.transpose(2, 0, 1), 1e-10)
    np.testing.assert_allclose(x, np.einsum("lji,il->jl", inverse, q), atol=1e-10)
    np.testing.assert_allclose(y, np.einsum("lji,jl->il", inverse, p), atol=1e-10)


def test_a_long_sum_of_one_lane_stays_in_its_kernel():
    """From a few thousand entries, XLA would hand a plain reduction to a library."""
    v = np.random.default_rng(0).normal(size=(5000, 1))
    total, largest = jax.jit(in_kernels(lambda v: (lanes.total(v), lanes.largest(v))))(v)
    np.testing.assert_allclose([total[0], largest[0]], [v.sum(), v.max()], rtol=1e-12)
