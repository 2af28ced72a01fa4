"""Implicit derivatives of `solve_sdlcp`, against the eigenvalue formula and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxipm import DampedNesterovTodd, Status, operators, solve_sdlcp
from tests import sdlcp_problems as problems

RNG = np.random.default_rng(0)
U = np.linalg.qr(RNG.normal(size=(3, 3)))[0]
A, dA = 0.25 * RNG.normal(size=(2, 3, 3))
dQ, W = problems.symmetric(RNG, 2, 3)
Q = U @ np.diag([-2.0, -0.5, 1]) @ U.T


def project(C, mu):
    return solve_sdlcp(lambda X: X, -C, smoothing=mu).X


def projection_derivative(z, mu, E):
    """The formula of Daleckii and Krein, for f(z) = (z + sqrt(z^2 + 4 mu)) / 2."""
    root = np.sqrt(z * z + 4 * mu)
    return U @ ((1 + np.add.outer(z, z) / np.add.outer(root, root)) / 2 * (U.T @ E @ U)) @ U.T


@pytest.mark.parametrize("mu", [0.0, 0.3])
@pytest.mark.parametrize("z", [(2, 0.5, -1), (1, 1, -1), (1, -2, -2), (1, 1, 1), (-1, -1, -1)])
def test_projection_in_both_modes_also_where_eigenvalues_repeat(z, mu):
    z = np.array(z, float)
    C = U @ np.diag(z) @ U.T
    assert_allclose(jax.jvp(lambda C: project(C, mu), (C,), (dQ,))[1], projection_derivative(z, mu, dQ), atol=1e-6)
    assert_allclose(jax.vjp(lambda C: project(C, mu), C)[1](W)[0], projection_derivative(z, mu, W), atol=1e-6)


@pytest.mark.parametrize("z", [(0, 0, 0), (1, 0, 0), (1, 0, -1)])
def test_a_kink_has_a_finite_derivative(z):
    gradient = jax.vjp(lambda C: project(C, 0.0), U @ np.diag(z) @ U.T)[1](W)[0]
    assert np.linalg.norm(gradient) <= 1.01 * np.linalg.norm(W)  # The projection does not expand.


def loss(A, Q, mu, method=None, tol=1e-11):
    result = solve_sdlcp(operators.stein(A), Q, method, smoothing=mu, tol=tol)
    return jnp.sum(W * result.X) + jnp.sum(dQ * result.Y**2) + result.gap


def difference(f, point, direction, h=1e-4):
    ahead, behind = (f(*(p + s * d for p, d in zip(point, direction, strict=True))) for s in (h, -h))
    return (ahead - behind) / (2 * h)


@pytest.mark.parametrize(("mu", "dmu"), [(0.0, 0.0), (0.2, 0.5)])
def test_operator_data_and_smoothing_match_finite_differences(mu, dmu):
    point, direction = (A, Q, mu), (dA, dQ, dmu)
    expected = difference(loss, point, direction)
    gradients = jax.grad(loss, (0, 1, 2))(*point)
    assert_allclose(jax.jvp(loss, point, direction)[1], expected, rtol=1e-5)
    assert_allclose(sum(np.sum(g * d) for g, d in zip(gradients, direction, strict=True)), expected, rtol=1e-5)


def test_second_derivatives():
    def gradient(A, Q, mu):
        return jax.grad(loss, (0, 1, 2))(A, Q, mu)[0]

    point, direction = (A, Q, 0.2), (dA, dQ, 0.5)
    assert_allclose(jax.jvp(gradient, point, direction)[1], difference(gradient, point, direction), atol=1e-5)


def test_unsolved_problems_pass_back_zeros_and_spoil_no_other():
    def one(A, Q, scale):
        result = solve_sdlcp(operators.stein(A), Q, smoothing=scale * 0.2, tol=1e-11)
        return jnp.sum(W * result.X) + jnp.sum(dQ * result.Y**2) + result.gap, result.status

    def total(As, Qs, scale):
        values, status = jax.vmap(one, (0, 0, None))(As, Qs, scale)
        return values.sum(), status

    As = np.array([A, np.eye(3), A * np.nan, A, 5 * A, A])
    Qs = np.array([Q, -np.eye(3), Q, Q * np.nan, Q, np.triu(Q)])
    gradients, status = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(As, Qs, 1.0)
    assert status[0] == Status.OPTIMAL
    assert status[1] == Status.INFEASIBLE
    assert_array_equal(status[2:], Status.INVALID_INPUT)
    expected = jax.grad(loss, (0, 1, 2))(A, Q, 0.2)
    for found, alone in zip(gradients[:2], expected, strict=False):
        assert_allclose(found[0], alone, atol=1e-8)
        assert_array_equal(found[1:], 0)
    assert_allclose(gradients[2], 0.2 * expected[2], atol=1e-8)


@pytest.mark.slow
def test_a_shared_operator_collects_the_gradients_of_a_batch():
    def total(A, Qs):
        return jnp.sum(W[None] * solve_sdlcp(operators.stein(A), Qs).X[::2])

    Qs = np.array([Q, Q * np.nan, Q + dQ])
    expected = difference(total, (A, Qs), (dA, 0 * Qs), h=1e-3)
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(np.sum(mode(total)(A, Qs) * dA), expected, rtol=1e-4)


@pytest.mark.slow
def test_the_damped_method_and_float32_have_the_same_derivatives():
    expected = jax.grad(loss)(A, Q, 0.2)
    assert_allclose(jax.grad(loss)(A, Q, 0.2, DampedNesterovTodd()), expected, atol=1e-7)
    single = jax.grad(loss)(A.astype(np.float32), Q.astype(np.float32), 0.0, tol=None)
    assert single.dtype == np.float32
    assert_allclose(single, jax.grad(loss)(A, Q, 0.0), atol=2e-3)
