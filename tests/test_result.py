"""A result's names, and its batch's indices."""

import pickle

import chex
import jax
import numpy as np
import pytest

import jaxipm

TOTALS = np.array([[1.0, -1, 2], [3, 4, -5]])


@pytest.fixture(scope="module")
def results():
    """The cheapest corner of a simplex costs its total. A negative total is infeasible."""
    return jaxipm.linprog([1, 2, 3], A_eq=np.ones((1, 3)), b_eq=TOTALS[..., None])


@pytest.mark.parametrize(
    "index", [1, -2, np.int64(0), (1, 2), (..., 0), slice(1), (slice(None), [2, 0]), [1, 1, 0], [], TOTALS > 0, None]
)
def test_indices_select_problems(results, index):
    part, totals = results[index], TOTALS[index]
    np.testing.assert_allclose(part.fun, np.where(totals > 0, totals, np.inf), atol=1e-7)
    np.testing.assert_array_equal(part.success, totals > 0)
    assert part.x.shape == part.certificate.ray.shape == (*totals.shape, 3)
    assert "Result" in repr(part)


def test_masks_traced_indices_and_iteration(results):
    assert results[~results.success].status.tolist() == [2, 2]
    on_host = jax.tree.map(np.asarray, results)
    assert jax.jit(lambda k: on_host[1, k].fun)(1) == pytest.approx(4)
    assert [each.status.tolist() for each in results] == [[0, 2, 0], [0, 0, 2]]
    assert results[0, 1]
    with pytest.raises(TypeError, match="one problem"):
        list(results[0, 0])


@pytest.mark.parametrize("index", [2, -3, (0, 3), (0, 0, 0), [0, 2], np.ones(3, bool), 0.5])
def test_an_index_out_of_range_raises(results, index):
    with pytest.raises(IndexError, match=r"batch of shape \(2, 3\)"):
        results[index]


def test_names(results):
    one = results[0, 0]
    assert {"x", "fun", "success", "status", "message", "nit", "slack", "con", "eqlin"} <= dict(one).keys()
    assert "x" in one and "keys" not in one and "_conflict" not in one and "marginals" in one["eqlin"]
    assert one["eqlin"]["marginals"] == pytest.approx(1)
    assert one.eqlin[0] is dict(one.eqlin)["marginals"]
    assert one["certificate"]["ray"] is one.certificate[-1]
    for missing in (lambda: one["y"], lambda: one["eqlin"]["count"]):
        with pytest.raises(KeyError):
            missing()


def test_a_pickle_without_the_newest_fields_gets_zeros(results):
    old = results[0, 0]
    expected = jax.tree.map(lambda leaf: leaf, old)
    del vars(old)["_conflict"], vars(old)["_no_vertex"]
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(old)), expected, strict=True)
