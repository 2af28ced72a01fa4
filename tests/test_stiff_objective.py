"""QPs whose curvature is so large that its term at the bounds, or its rounding, dwarfs the objective."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxipm

pytestmark = pytest.mark.slow


def smoother(stiffness):
    """P, c and x for a signal that is its own smoothest fit. P is exact in float32, and as stiff as it can be there."""
    signal, bending = np.linspace(5, 6, 20), np.diff(np.eye(20), 2, axis=0)
    return np.float32(np.eye(20) + stiffness * bending.T @ bending), np.float32(-signal), signal


@pytest.mark.parametrize("limit", [10, np.inf])
def test_a_definite_P_keeps_a_curvature_that_is_below_its_spacing(limit):
    P, c, x = smoother(1.5e6)
    result = jaxipm.quadprog(P, c, bounds=jaxipm.Bounds(np.float32([-limit] * 20), np.float32([limit] * 20)))
    np.testing.assert_allclose(result.x, x, rtol=1e-3)


def test_the_curvature_out_at_idle_bounds_does_not_widen_the_gap():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class CarefulAlone(jaxipm.PredictorCorrector):
        def stages(self):
            return super().stages()[1:]

    P, c, x = smoother(1e6)
    result = jaxipm.quadprog(P, c, bounds=(-10, 10), method=CarefulAlone())
    np.testing.assert_allclose(result.fun, c @ x / 2, rtol=1e-5)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 1e-4), (np.float64, 1e-7)])
def test_a_cone_within_wide_bounds(dtype, accuracy):
    """The optimum lies on a face of the cone, which a pair of opposite rows makes degenerate. All data is exact."""
    rng, count, n = np.random.default_rng(0), 48, 10
    root, G = rng.integers(-3, 4, (count, 14, n)), rng.integers(-3, 4, (count, 6, n))
    x, z = rng.integers(1, 4, (count, n)), rng.integers(0, 3, (count, 6))
    x[:, 0], G[:, 1] = 1, -G[:, 0]
    G[:, :, 0] -= np.einsum("bij,bj->bi", G, x)
    P = 2.0**24 * root.mT @ root
    slope = np.einsum("bij,bj->bi", P, x)
    c = -slope - 2.0**24 * np.einsum("bi,bij->bj", z, G)
    result = jaxipm.quadprog(dtype(P), dtype(c), dtype(G), np.zeros(6, dtype), bounds=(-(2**20), 2**20))
    np.testing.assert_allclose(result.fun, np.sum(x * (slope / 2 + c), 1), rtol=accuracy)
    assert result.success.all()
