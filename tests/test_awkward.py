"""Ordinary problems that are hard on an interior-point method: tiny data, slight conflicts, and many decades."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxipm
from benchmarks import applications, workloads
from jaxipm import Status
from tests.problems import x64_off

EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


def assert_decided(problems):
    """Right in both precisions, with none undecided in float64 and at most one in a thousand in float32."""
    expected = np.array([optimize.linprog(**workloads.select(problems, i), options=EXACT).fun for i in range(1000)])
    precisions = (contextlib.nullcontext(), 1e-6, 0), (x64_off(), 1e-4, 1)
    for precision, error, undecided in precisions:
        with precision:
            result = jax.device_get(jaxipm.linprog(**problems))
        assert set(result.status.tolist()) <= {Status.OPTIMAL, Status.NUMERICAL_ERROR}
        assert np.sum(~result.success) <= undecided
        np.testing.assert_allclose(result.fun[result.success], expected[result.success], rtol=error, atol=error)
        assert result.nit.mean() <= 25


@pytest.mark.slow
@pytest.mark.parametrize("family", applications.AWKWARD)
def test_families(family):
    assert_decided(applications.AWKWARD[family](1000, np.random.default_rng(5)))


@pytest.mark.slow
@pytest.mark.optimised
def test_flux_variability(data_dir):
    problems = applications.flux_variability(1000, np.random.default_rng(5), data_dir / "e_coli_core.json")
    assert_decided(problems)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_tiny_right_hand_side_sets_no_scale(dtype):
    A = dtype([[-0.95, 0, 1.05, 0, 1, 0], [0, -0.95, 0, 1.05, -1, 1]])
    b = dtype(np.c_[10.0 ** np.arange(-30, -2), np.zeros(28)])
    result = jaxipm.linprog([10, 80, -8, -78, 0, 0], A_eq=A, b_eq=b, bounds=[(0, 50)] * 4 + [(0, 200)] * 2)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, -21200 / 7 - 78 / 1.05 * b[:, 0], rtol=1e-7 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_battery_in_closed_loop(dtype):
    day = jax.tree.map(dtype, applications.nearly_empty_battery(100, np.random.default_rng(0)))

    def step(level, hour):
        c = jnp.roll(day["c"].reshape(100, 3, 24), -hour, -1).reshape(100, -1)
        result = jaxipm.linprog(**day | {"c": c, "b_eq": jnp.pad(level[:, None], [(0, 0), (0, 23)])})
        return result.x[:, 48], (result.status, result.x[:, 48])

    statuses, levels = jax.lax.scan(step, day["b_eq"][:, 0], jnp.arange(24))[1]
    np.testing.assert_array_equal(statuses, Status.OPTIMAL)
    assert np.sum(levels < 1e-2) > 50


def unbalanced(differences, kind):
    """Transports whose totals differ by this much."""
    problems = applications.transport(len(differences), np.random.default_rng(0), 3)
    problems["b_eq"][:, 3] += differences
    if kind == "equalities":
        return problems
    signs = np.repeat([1.0, -1], 3)  # Ship at most the supplies, and at least the demands.
    return {"c": problems["c"], "A_ub": signs[:, None] * problems["A_eq"], "b_ub": signs * problems["b_eq"]}


@pytest.mark.parametrize("kind", ["equalities", pytest.param("inequalities", marks=pytest.mark.slow)])
@pytest.mark.parametrize("tol", [1e-8, 1e-6])
def test_a_conflict_within_tol_is_no_infeasibility(kind, tol):
    """The six rows may each be off by `tol * (largest mass + own mass)`, which is 4 to 8 times `tol` in all."""
    balanced = unbalanced(np.zeros(40), kind)
    expected = [optimize.linprog(**workloads.select(balanced, i)).fun for i in range(40)]
    within = jaxipm.linprog(**unbalanced(tol * np.geomspace(1e-6, 3.5, 40), kind), tol=tol)
    np.testing.assert_array_equal(within.status, Status.OPTIMAL)
    np.testing.assert_allclose(within.fun, expected, atol=100 * tol)

    beyond = unbalanced(tol * np.geomspace(10, 100, 40), kind)
    result = jaxipm.linprog(**beyond, tol=tol)
    np.testing.assert_array_equal(result.status, Status.INFEASIBLE)
    advice = float(re.search(r"tol=(\S+) should accept", result.message)[1])
    assert advice <= 1000 * tol
    assert jaxipm.linprog(**beyond, tol=advice).success.all()
    assert "accept" not in jaxipm.linprog(**unbalanced(np.ones(40), kind), tol=tol).message
