"""What a call may look like, and what a wrong one is told."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import optimize, sparse

import jaxipm

C, A, B = [-1, -2, 1], [[1, 1, 0], [0, 1, -1]], [4, 1]
LOW, HIGH = np.array([0, -np.inf, -1]), np.array([3, 2, np.inf])
PAIRS = [(0, 3), (None, 2), (-1, None)]


@pytest.mark.parametrize(
    ("bounds", "low", "high"),
    [
        *((each, 0, np.inf) for each in (None, (0, None), [], [(0, None)], [[]], np.array([0, np.inf]))),
        *(
            (each, -1, 2)
            for each in ((-1, 2), [[-1], [2]], np.array([[-1, 2]]), jaxipm.Bounds(-1, 2), optimize.Bounds(-1, 2))
        ),
        *((each, LOW, HIGH) for each in (PAIRS, np.array(PAIRS), np.stack([LOW, HIGH], 1), jaxipm.Bounds(LOW, HIGH))),
        (jaxipm.Bounds([0, None, -1], [3, 2, None]), LOW, HIGH),
        ([PAIRS, PAIRS], [LOW, LOW], [HIGH, HIGH]),
        ((None, None), -np.inf, np.inf),
        ((0, HIGH), 0, HIGH),
        ((0, [3, 2, None]), 0, HIGH),
        ((np.stack([LOW, LOW]), None), [LOW, LOW], np.inf),
    ],
)
def test_every_spelling_of_bounds(bounds, low, high):
    found = jaxipm.LP(C, bounds=bounds).bounds
    np.testing.assert_array_equal(-np.inf if found.lb is None else found.lb, low)
    np.testing.assert_array_equal(np.inf if found.ub is None else found.ub, high)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"callback": None, "x0": None, "options": {"time_limit": None, "simplex_dual_edge_weight_strategy": "devex"}},
        {"method": "HiGHS-ds", "options": {"maxiter": 1e3, "tol": 1e-9, "disp": True, "presolve": False}},
        {"A_ub": sparse.csr_matrix(A), "integrality": [0, 0, 0]},
        {"A_ub": sparse.coo_array(A), "A_eq": [], "b_eq": []},
        {"A_ub": BCOO.fromdense(jnp.array(A)), "A_eq": np.zeros((0, 3)), "b_eq": np.zeros(0)},
        {"c": np.array(C)[:, None], "b_ub": np.array(B)[:, None], "A_ub": np.matrix(A)},
    ],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_calls_from_scipy(changes):
    result = jaxipm.linprog(**{"c": C, "A_ub": A, "b_ub": B, "bounds": PAIRS} | changes)
    assert result["fun"] == pytest.approx(optimize.linprog(C, A, B, bounds=PAIRS).fun)
    assert "OPTIMAL" in repr(result)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"callback": print}, "callback"),
        ({"x0": [0, 0, 0]}, "x0"),
        ({"options": {"time_limit": 1}}, "time_limit"),
        ({"options": {"spam": 42}}, "Unrecognized options detected: {'spam': 42}"),
    ],
)
def test_what_cannot_be_honoured_warns_as_in_scipy(changes, named):
    with pytest.warns(optimize.OptimizeWarning, match=named) as caught:
        assert jaxipm.linprog(C, A, B, bounds=PAIRS, **changes).success
    assert [each.filename for each in caught] == [__file__]


def test_the_tightest_of_highs_tolerances_is_met():
    def x(*arguments, **keywords):
        return jaxipm.linprog(C, A, B, None, None, PAIRS, "highs", None, *arguments, **keywords).x.tolist()

    loose = {"primal_feasibility_tolerance": 0.1, "dual_feasibility_tolerance": 0.2, "ipm_optimality_tolerance": 0.3}
    assert x(loose) == x(tol=0.1) != x()
    assert x({"primal_feasibility_tolerance": 0.1}) == x()
    assert x({"dual_feasibility_tolerance": 1e-13}) == x(tol=1e-13) != x()


def test_maximize():
    result = jaxipm.linprog(-np.array(C), A, B, bounds=PAIRS, maximize=True)
    reference = optimize.linprog(C, A, B, bounds=PAIRS)
    assert result.fun == pytest.approx(-reference.fun)
    np.testing.assert_allclose(result.ineqlin.marginals, -reference.ineqlin.marginals, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"c": []}, "c is empty"),
        ({"c": None}, "c must"),
        ({"c": ["a", "b", "c"]}, "c must hold numbers"),
        ({"c": [1, None, 2]}, "c must hold numbers"),
        ({"c": [1j, 0, 0]}, "c must be real"),
        ({"A_ub": [[1, 2], [3, 4]]}, "A_ub must have shape"),
        ({"A_ub": [1, 2, 3]}, "A_ub must have shape"),
        ({"A_ub": [[1, 2, 3], [4]]}, "A_ub must be a rectangular"),
        ({"b_ub": [1, 2, 3]}, "b_ub must have shape"),
        ({"b_ub": None}, "A_ub is given without b_ub"),
        ({"b_eq": [1]}, "b_eq is given without A_eq"),
        ({"c": np.ones((4, 3)), "b_ub": np.ones((5, 2))}, r"c has \(4,\), b_ub has \(5,\)"),
        ({"bounds": [(0, 1), (0, 1)]}, "bounds must"),
        ({"bounds": (LOW, HIGH)}, "jaxipm.Bounds"),
        ({"bounds": jaxipm.Bounds([0, 0], None)}, "bounds has 2"),
        ({"bounds": 3}, "bounds must"),
        ({"method": "newton"}, "unknown method"),
        ({"method": jaxipm.PredictorCorrector}, "unknown method"),
        ({"tol": -1}, "tol must"),
        ({"tol": "tight"}, "tol must"),
        ({"max_iter": 2.5}, "max_iter must"),
        ({"max_iter": -1}, "max_iter must"),
        ({"smoothing": -0.1}, "smoothing must"),
        ({"c": np.ones((4, 3)), "smoothing": np.ones(5)}, "smoothing has"),
        ({"history": "yes"}, "history must"),
        ({"start": np.ones(3)}, "start must"),
        ({"options": {"ipm_optimality_tolerance": -1}}, "ipm_optimality_tolerance"),
        ({"c": [1, 2], "A_ub": None, "b_ub": None, "bounds": [(0, 1), None]}, "two sides or two variables"),
        ({"bounds": (0, [1, 2])}, "bounds has 2 upper"),
        ({"maximize": 1}, "maximize must"),
        ({"progress": "yes"}, "progress must"),
        ({"options": {"tol": 1e-6}, "tol": 1e-7}, "tol is given twice"),
        ({"integrality": [0, 1, 0]}, "integrality"),
        ({"c": np.ones(20_000), "A_ub": np.broadcast_to(1.0, (20_000, 20_000)), "b_ub": np.ones(20_000)}, "size limit"),
    ],
)
def test_errors_name_their_cause(changes, named):
    with pytest.raises((ValueError, TypeError), match=named):
        jaxipm.linprog(**{"c": C, "A_ub": A, "b_ub": B} | changes)


def test_errors_while_tracing():
    with pytest.raises(ValueError, match="b_ub must have shape"):
        jax.jit(jaxipm.linprog)(np.ones(3), np.ones((2, 3)), np.ones(3))
    with pytest.raises(TypeError, match="item 1"):
        jaxipm.solve_many([jaxipm.LP(C), {"c": C}])


@pytest.mark.parametrize(
    ("dtype", "expected"),
    [(np.float64, "float64"), (np.float32, "float32"), (jnp.bfloat16, "float32"), (int, "float64")],
)
def test_precision_follows_the_arrays(dtype, expected):
    result = jax.eval_shape(lambda c, top: jaxipm.linprog(c, A, B, bounds=(0, top)), np.array(C, dtype), 3.0)
    assert result.x.dtype == result.fun.dtype == result.lower.marginals.dtype == expected


def test_an_lp_is_a_pytree():
    lps = [jaxipm.LP(C, A, [4, k]) for k in range(3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *lps)
    assert "batch (3,)" in repr(stacked)
    assert jax.eval_shape(jax.vmap(jaxipm.solve), stacked).x.shape == (3, 3)
    assert dataclasses.replace(lps[0], maximize=True).maximize


def test_importing_changes_nothing_and_loads_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxipm
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "cvxpy", "tqdm", "optax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
