"""Every back end of the Newton system under the same residual test."""

import jax
import numpy as np
import pytest

from jaxipm.backend import lanes
from jaxipm.linalg import newton, orthogonal
from jaxipm.linalg.matrix import matrix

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
        plain = K.factor(D, E, accurate=solver == "accurate")
        return (newton.conjugate(plain, K, D, E, (1e-13, 1e-13)) if solver == "conjugate" else plain)(p, q)

    dx, dy = on(layout, solve, K, D, E, p, q)
    np.testing.assert_allclose(np.r_[dx[0], dy[1]], 0, atol=1e-100)
    np.testing.assert_allclose(D[1:] * dx[1:] - np.einsum("ijl,il->jl", K, dy)[1:], p[1:], atol=1e-9)
    np.testing.assert_allclose(np.einsum("ijl,jl->il", K, dx)[2:] + E[2:] * dy[2:], q[2:], atol=1e-9)


@pytest.mark.parametrize("length", [1, 2, 3, 10, 11, 23, 97, 1213])
def test_sums_and_maxima_take_every_entry_once(length):
    v = np.random.default_rng(length).normal(size=(length, LANES))
    v[:, 0], v[-1, 1] = -abs(v[:, 0]), np.nan
    total, largest = on("tile", lambda v: (lanes.total(v), lanes.largest(v)), v)
    np.testing.assert_allclose(total, v.sum(0), rtol=1e-12)
    np.testing.assert_array_equal(largest, v.max(0, initial=0))


@pytest.mark.parametrize(("layout", "m", "n"), [("tile", 7, 11), ("tile", 19, 27), ("plain", 7, 11)])
def test_dependent_rows_are_found(layout, m, n):
    rng = np.random.default_rng(1)
    B, x, y = (rng.normal(size=(*shape, LANES)) for shape in ((m, n), (n,), (m,)))
    B[3], B[6] = B[0] - 2 * B[1], 0
    shares = on(layout, lambda B, w: matrix(B, True, w.shape[1:]).pivot_shares(w), B, np.ones_like(x))
    np.testing.assert_array_equal(np.all(shares < 1e-11, axis=1), np.isin(np.arange(m), [3, 6]))
    q, p = np.einsum("ijl,jl->il", B, x), np.einsum("ijl,il->jl", B, y)
    x, y = on(layout, orthogonal.solve_both, B, p, q)
    np.testing.assert_allclose(np.einsum("ijl,jl->il", B, x), q, atol=1e-12)
    np.testing.assert_allclose(np.einsum("ijl,il->jl", B, y), p, atol=1e-12)
