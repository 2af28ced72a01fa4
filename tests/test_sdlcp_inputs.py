"""What `solve_sdlcp` and the operators accept, and what they say about the rest."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxipm import DampedNesterovTodd, PredictorCorrector, Status, operators, solve_sdlcp
from jaxipm.semidefinite import stages
from jaxipm.semidefinite.prepare import MAX_ORDER

I3, Q3 = np.eye(3), np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 0]])
SHEAR = np.array([[0.5, 9, 0], [0, 0.5, 0], [0, 0, 0.5]])  # Stable eigenvalues, and a large norm.


def same(X):
    return X


@pytest.mark.parametrize(
    ("L", "Q", "words"),
    [
        (same, np.triu(Q3), "Q is not symmetric"),
        (same, Q3 * np.nan, "Q holds NaN"),
        (same, np.diag([1, 1, np.inf]), "Q holds NaN or an infinity"),
        (lambda X: X * np.nan, Q3, "L returns NaN"),
        (lambda X: X @ X, Q3, "L is not linear"),
        (lambda X: X * X, Q3, "L is not linear"),
        (lambda X: X + 1e-3 * I3, Q3, "L is not linear"),
        (jnp.abs, Q3, "L is not linear"),
        (lambda X: jnp.clip(X, -1e6, 1e6), Q3, "L is not linear"),
        (lambda X: SHEAR @ X, Q3, "L returns a matrix that is not symmetric"),
        (jnp.negative, Q3, "L is not monotone"),
        (operators.lyapunov(SHEAR), Q3, "L is not monotone"),
        (operators.stein(SHEAR), Q3, "L is not monotone"),
        (operators.lyapunov(np.diag([1, 1, -1e-7])), I3, "L is not monotone"),
    ],
)
def test_invalid_values_give_a_status_and_name_the_cause(L, Q, words):
    result = solve_sdlcp(L, Q)
    assert result.status == Status.INVALID_INPUT
    assert words in result.message
    assert words in repr(result)
    assert np.isnan(result.X).all()
    assert np.isnan(result.gap)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("L", I3),
        ("L", jnp.trace),
        ("L", lambda X: (X, X)),
        ("L", lambda X: 1j * X),
        ("L", np.asarray),
        ("L", operators.stein(np.eye(2))),
        ("Q", np.ones(3)),
        ("Q", np.ones((2, 3))),
        ("Q", np.ones((0, 0))),
        ("Q", [[1, 2], [3]]),
        ("Q", 1j * I3),
        ("Q", None),
        ("method", "damped"),
        ("method", DampedNesterovTodd),
        ("start", I3),
        ("start", (I3, np.eye(2))),
        ("tol", 0),
        ("tol", [1e-6, 1e-6]),
        ("max_iter", -1),
        ("max_iter", 2.5),
        ("smoothing", -1),
        ("smoothing", "much"),
        ("history", "yes"),
    ],
)
def test_wrong_arguments_are_named(name, value, traced):
    def call():
        return solve_sdlcp(**{"L": same, "Q": Q3} | {name: value})

    with pytest.raises((ValueError, TypeError), match=rf"^{name}\b"):
        jax.eval_shape(call) if traced else call()


def test_batch_axes_that_do_not_broadcast_are_named():
    with pytest.raises(ValueError, match=r"Q has \(2,\), start\[1\] has \(4,\)"):
        solve_sdlcp(same, np.ones((2, 3, 3)), start=(I3, np.ones((4, 3, 3))))


def test_refusal_comes_before_l_is_called():
    calls = []
    for n in (MAX_ORDER + 1, 1_000_000):
        with pytest.raises(ValueError, match=f"limit of {MAX_ORDER}"):
            solve_sdlcp(calls.append, np.broadcast_to(np.int8(0), (n, n)))
    with pytest.raises(ValueError, match="history is too large"):
        solve_sdlcp(calls.append, Q3, history=True, max_iter=10**8)
    assert not calls


def test_another_operator_or_option_does_not_compile_again():
    first = solve_sdlcp(same, Q3)
    compiled = stages.solve._cache_size()
    halved = solve_sdlcp(lambda X: 2 * X, Q3.astype(int).tolist(), PredictorCorrector(), tol=1e-9, max_iter=50)
    assert stages.solve._cache_size() == compiled
    assert_allclose(halved.X, first.X / 2, atol=1e-7)
    assert "OPTIMAL" in repr(first)


@pytest.mark.parametrize("max_iter", [0, 2])
def test_iteration_limit(max_iter):
    result = solve_sdlcp(same, Q3, max_iter=max_iter)
    assert (result.status, result.nit) == (Status.ITERATION_LIMIT, max_iter)
    assert np.linalg.eigvalsh(result.X).min() > 0
    assert "max_iter" in result.message


def test_operators():
    A = np.array([[0.1, 0.5, 0], [0, 0.2, 0.3], [0.4, 0, 0]])
    assert_allclose(operators.lyapunov(A)(Q3), A @ Q3 + Q3 @ A.T, atol=1e-15)
    assert_allclose(jax.jit(lambda L: L(Q3))(operators.stein(A.tolist())), Q3 - A @ Q3 @ A.T, atol=1e-15)
    X = solve_sdlcp(operators.stein(A), -I3).X
    assert_allclose(X - A @ X @ A.T, I3, atol=1e-7)
    for make in (operators.lyapunov, operators.stein):
        with pytest.raises(ValueError, match="A must be a square matrix"):
            make(np.ones((2, 3, 3)))


@pytest.mark.parametrize(
    ("A", "Q", "dtype"),
    [
        (I3.astype(np.float32), Q3.astype(np.float32), np.float32),
        (I3.tolist(), Q3.astype(np.float32), np.float32),
        (I3, Q3.astype(np.float32), np.float64),
    ],
)
def test_precision_follows_the_data(A, Q, dtype):
    assert jax.eval_shape(lambda: solve_sdlcp(operators.lyapunov(A), Q)).X.dtype == dtype


def test_an_empty_batch():
    result = solve_sdlcp(same, np.zeros((0, 3, 3)))
    assert result.X.shape == (0, 3, 3)
    assert result.message == "The batch is empty."


@pytest.mark.parametrize("method", [None, DampedNesterovTodd(step="long")])
def test_every_product_on_a_gpu_has_full_precision(method):
    def loss(A, Q):
        return solve_sdlcp(lambda X: A @ X + X @ A.T, Q, method, smoothing=0.1).X.sum()

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((3, 3), (5, 3, 3))]
    text = jax.export.export(jax.jit(jax.value_and_grad(loss, (0, 1))), platforms=["cuda"])(*shapes).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 20
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text


def test_no_lapack_call_is_batched():
    """Two batched calls at once can deadlock the CPU's thread pool in jaxlib 0.10."""

    def loss(A, Q):
        return solve_sdlcp(operators.stein(A), Q, start=(I3, I3)).X.sum()

    text = jax.jit(jax.vmap(jax.jacfwd(loss))).lower(np.zeros((7, 3, 3)), np.zeros((7, 5, 3, 3))).as_text()
    operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf64>", text)
    assert len(operands) > 4
    assert all(shape.count("x") == 1 for shape in operands)
