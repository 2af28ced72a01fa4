"""The linear algebra of an accelerator: inverted dense factors, and sparse ones a round of pivots at a time."""

import jax
import numpy as np
import pytest

from jaxipm.backend.accelerator import mapped_for_accelerator
from jaxipm.backend.tracing import enable_x64
from jaxipm.linalg.inverse import inverse_factor
from jaxipm.linalg.matrix import AcceleratorMatrix, matrix
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse import rounds, steps
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.linalg.sparse.matrix import SparseMatrix
from jaxipm.linalg.sparse.ordering import order
from jaxipm.linalg.system import Accuracy
from tests.problems import x64_off
from tests.test_linalg import solve_both

WIDTH = 3
slow = pytest.mark.slow


def check_residuals(wrap, values, K, rng, accurate=False):
    _, m, n = K.shape
    p, q = rng.normal(size=(WIDTH, n)), rng.normal(size=(WIDTH, m))
    D, E = (10 ** rng.uniform(-2, 2, v.shape) for v in (p, q))
    D[:, 0] = E[:, 1] = np.inf

    def solve(values, D, E, p, q):
        return wrap(values).factor(D, E, Accuracy.GUARDED if accurate else Accuracy.CHOLESKY)(p, q)

    dx, dy = jax.jit(lambda *arrays: mapped_for_accelerator(solve, WIDTH, *arrays))(values, D, E, p, q)
    dx, dy = np.asarray(dx), np.asarray(dy)
    np.testing.assert_allclose(np.r_[dx[:, 0], dy[:, 1]], 0, atol=1e-100)
    np.testing.assert_allclose(D[:, 1:] * dx[:, 1:] - (dy[:, None] @ K)[:, 0, 1:], p[:, 1:], atol=1e-9)
    np.testing.assert_allclose((K @ dx[..., None])[:, 2:, 0] + E[:, 2:] * dy[:, 2:], q[:, 2:], atol=1e-9)


@pytest.mark.parametrize(("m", "n", "matrices"), [(17, 3, WIDTH), (13, 23, 1), pytest.param(40, 51, WIDTH, marks=slow)])
def test_dense_residuals(m, n, matrices):
    def wrap(K):
        wrapped = matrix(K, m <= n, ())
        assert isinstance(wrapped, AcceleratorMatrix)
        return wrapped

    rng = np.random.default_rng(0)
    K = rng.normal(size=(matrices, m, n))
    check_residuals(wrap, K, K, rng)


def test_dependent_rows_are_left_out_in_float32():
    rng = np.random.default_rng(1)
    B, x, y = (np.float32(rng.normal(size=(WIDTH, *shape))) for shape in ((14, 19), (19,), (14,)))
    B[:, 9], B[:, 6] = B[:, 0] - 0.3 * B[:, 1], 0
    q, p = np.einsum("lij,lj->li", B, x), np.einsum("lij,li->lj", B, y)

    def solve(*arrays):
        with enable_x64(True):
            x, y, passed, _ = solve_both(*(each.astype(np.float64) for each in arrays), bits=32)
            return x.astype(np.float32), y.astype(np.float32), passed

    with x64_off():
        x, y, passed = jax.device_get(jax.jit(lambda *arrays: mapped_for_accelerator(solve, WIDTH, *arrays))(B, p, q))
    assert passed.all()
    np.testing.assert_allclose(np.einsum("lij,lj->li", B, x), q, atol=1e-5)
    np.testing.assert_allclose(np.einsum("lij,li->lj", B, y), p, atol=1e-5)
    np.testing.assert_array_equal(y[:, 6], 0)
    np.testing.assert_allclose(y[:, 9], y[:, 0] - 0.3 * y[:, 1], atol=1e-5, err_msg="y has a part along a null vector")


def test_a_factor_with_both_signs_and_an_empty_row():
    rng = np.random.default_rng(0)
    signs = np.array([1, 1, 1, -1, -1, 1])
    L = np.tril(rng.normal(size=(6, 6))) + 3 * np.eye(6)
    L[1] = L[:, 1] = 0
    G = L * signs @ L.T
    W = jax.jit(lambda G: inverse_factor(G, signs, np.zeros(6)))(G)
    np.testing.assert_allclose(W @ G @ W.T, np.diag(signs * (np.arange(6) != 1)), atol=1e-12)


@pytest.mark.parametrize(
    ("long_columns", "accurate", "round_cost"),
    [
        (3, False, 30),
        pytest.param(3, True, 0, marks=slow),
        *(pytest.param(0, False, cost, marks=slow) for cost in (0, 30, 1e9)),
    ],
)
def test_sparse_residuals(monkeypatch, long_columns, accurate, round_cost):
    """Long columns are kept for the end, with the other sign. The cost of a round sets the dense block's size."""
    monkeypatch.setattr(rounds, "ROUND_COST", round_cost)
    monkeypatch.setattr(rounds, "_tables", rounds._Tables)
    rng, m, n = np.random.default_rng(0), 60, 90
    used = rng.random((m, n)) < 0.025
    used[:, n - long_columns :] = True
    pattern = Pattern(*np.nonzero(used), (m, n))
    analysis = Analysis(pattern, 0, order(pattern, 0, np.inf))
    assert np.sum(analysis.signs < 0) >= long_columns
    K = rng.normal(size=(WIDTH, m, n)) * used
    check_residuals(lambda values: SparseMatrix.of(values, analysis), K[:, used], K, rng, accurate)


def test_steps_take_every_term_once_in_its_round_and_no_target_twice():
    rng, size = np.random.default_rng(0), 3000
    targets = np.r_[rng.integers(size, size=20_000), np.zeros(700, int)]
    round_of = rng.geometric(0.2, size)
    loops = steps.plan(round_of[targets], targets, 1 + np.arange(len(targets))[None], [0], size)
    assert 1 < len(loops) <= steps.MOST_LOOPS
    played = []
    for each in loops:
        for changed, (terms,) in zip(*each, strict=True):
            assert len(set(changed)) == len(changed)
            assert len(set(round_of[changed[changed < size]])) == 1
            np.testing.assert_array_equal(targets[terms[terms > 0] - 1], changed[np.nonzero(terms)[1]])
            played.extend(terms[terms > 0] - 1)
    assert sorted(played) == list(range(len(targets)))
    assert np.all(np.diff(round_of[targets[played]]) >= 0)
