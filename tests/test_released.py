"""Programs and data from earlier releases still work. The files in `released/` are frozen: never edit them.

Each text file is the code of one page of a release's manual: the first release's, or that of the commit which names its
folder. A pickle holds objects as the users of its commit stored them.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxipm
from tests import examples

FOLDER = Path(__file__).parent / "released"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FOLDER / "pickled_56239a1.pickle").read_bytes())


@pytest.fixture(scope="module")
def later():
    pytest.importorskip("cvxpy")  # It holds a layer.
    return pickle.loads((FOLDER / "pickled_9894bd4.pickle").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(FOLDER.rglob("*.txt")), ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_examples_run_unchanged(page, tmp_path):
    code = page.read_text(encoding="utf-8")
    assert not examples.broken_promises(code, examples.run(code, tmp_path))


def test_stored_results_can_be_read_and_transformed(stored):
    result = stored["result"]
    assert stored["status"] is jaxipm.Status.OPTIMAL
    assert result.success and result.message in repr(result)
    np.testing.assert_allclose(np.r_[result["fun"], result.x], [12, 3, 1], atol=1e-6)
    assert jax.tree.map(lambda leaf: np.stack([leaf, leaf]), result).x.shape == (2, 2)
    sdlcp = jax.tree.map(np.asarray, stored["sdlcp"])
    assert sdlcp.success and sdlcp.message in repr(sdlcp)
    assert abs(sdlcp.X @ sdlcp.Y).max() < 1e-4


def test_stored_methods_are_those_of_today(stored):
    for method in stored["methods"]:
        assert type(method) is getattr(jaxipm, type(method).__name__)
        assert repr(jax.tree.map(lambda leaf: leaf, method)) == repr(method)


def test_a_stored_problem_solves_by_a_stored_method_from_a_stored_result(stored):
    result = jaxipm.solve(stored["lp"], stored["methods"][0], start=stored["result"])
    assert result.success
    np.testing.assert_allclose(result.x, stored["result"].x, atol=1e-6)
    assert len(stored["mps"].names.columns) == stored["mps"].A_ub.shape[1] == 2


@pytest.mark.slow
def test_the_other_stored_problem_and_methods_solve(stored):
    lp, (*for_lps, damped) = stored["mps"], stored["methods"]
    wanted = pytest.importorskip("scipy.optimize").linprog(
        lp.c, lp.A_ub, lp.b_ub, bounds=np.c_[lp.bounds.lb, lp.bounds.ub]
    )
    for method in for_lps[1:]:
        assert jaxipm.solve(lp, method).fun == pytest.approx(wanted.fun + lp.offset, rel=1e-7), method
    assert jaxipm.solve_sdlcp(lambda X: X, np.diag([1.0, -1.0]), method=damped).success


def test_later_results_can_be_read_and_transformed(later):
    assert set(later) == {"sparse", "lp", "scipy", "file", "result", "batch", "sdlcp", "layer"}
    result, batch, sdlcp = (jax.tree.map(np.asarray, later[name]) for name in ("result", "batch", "sdlcp"))
    assert all(each.message in repr(each) for each in (result, batch, sdlcp))
    np.testing.assert_allclose(np.r_[result.fun, result.x], [12, 3, 1], atol=1e-6)
    assert [each.status for each in batch] == [jaxipm.Status.OPTIMAL, jaxipm.Status.INFEASIBLE]
    assert sdlcp.success and abs(sdlcp.X @ sdlcp.Y).max() < 1e-4


@pytest.mark.parametrize(("name", "optimum"), [("lp", 12), ("scipy", -11), ("file", 11)])
def test_later_sparse_problems_solve(later, name, optimum):
    lp = later[name]
    np.testing.assert_array_equal(lp.A_ub.todense() if name == "lp" else lp.A_ub, later["sparse"].todense())
    result = jaxipm.solve(lp, start=later["result"] if lp.maximize else None)
    np.testing.assert_allclose(np.r_[result.fun, result.x], [optimum, 3, 1], atol=1e-6)
    assert later["file"].names.columns == ("x", "y")


@pytest.mark.slow
def test_a_stored_layer_solves_and_is_differentiable(later):
    costs = np.array([2.0, 1.0])
    np.testing.assert_allclose(later["layer"](costs), [[0, 1]], atol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda c: later["layer"].solve(c)[1].fun)(costs), [0, 1], atol=1e-6)
