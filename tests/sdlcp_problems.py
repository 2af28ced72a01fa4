"""Monotone problems and NumPy formulas for the semidefinite tests. Nothing here uses the library's own algebra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm

FAMILIES = ("psd_plus_skew", "lyapunov", "stein", "sdp")


@functools.cache
def basis(n):
    """An orthonormal basis of the symmetric matrices, `(n(n + 1)/2, n, n)`."""
    E = np.zeros((n * (n + 1) // 2, n, n))
    for k, (i, j) in enumerate(zip(*np.triu_indices(n), strict=True)):
        E[k, i, j] = E[k, j, i] = 1 if i == j else 0.5**0.5
    return E


def coordinates(X):
    return np.tensordot(X, basis(X.shape[-1]), ((-2, -1), (1, 2)))


def apply(M, X):
    """L(X) for the operator whose matrix is M."""
    return np.tensordot((M @ coordinates(X)[..., None])[..., 0], basis(X.shape[-1]), 1)


def matrix_of(L, n):
    return coordinates(np.array([L(E) for E in basis(n)])).T


def operator(M, n):
    E = basis(n).reshape(-1, n * n).astype(M.dtype)
    return lambda X: ((M @ (E @ X.ravel())) @ E).reshape(n, n)


def solve(M, Q, method=None, **options):
    """`solve_sdlcp` for an operator given as a matrix, with the result on the host."""
    return jax.device_get(jaxipm.solve_sdlcp(operator(jnp.asarray(M), Q.shape[-1]), Q, method, **options))


@functools.partial(jax.jit, static_argnames=("max_iter", "history"))
def _solve_each(M, Q, method, start, tol, smoothing, max_iter, history):
    def one(M, Q, start):
        options = dict(start=start, tol=tol, smoothing=smoothing, max_iter=max_iter, history=history)
        return jaxipm.solve_sdlcp(operator(M, len(Q)), Q, method, **options)

    return jax.vmap(one)(M, Q, start)


def solve_each(M, Q, method=None, *, start=None, tol=1e-8, smoothing=0.0, max_iter=None, history=False):
    """The same for a batch of operators, by `vmap`. Calls with the same shapes share one compilation."""
    return jax.device_get(_solve_each(M, Q, method, start, tol, smoothing, max_iter, history))


def symmetric(rng, *shape):
    A = rng.normal(size=(*shape, shape[-1]))
    return (A + A.swapaxes(-1, -2)) / 2


def definite(rng, n):
    A = rng.normal(size=(n, n))
    return A @ A.T / n + 0.1 * np.eye(n)


def function_of(A, f):
    """f of a symmetric matrix's eigenvalues."""
    values, U = np.linalg.eigh(A)
    return (U * f(values)[..., None, :]) @ U.swapaxes(-1, -2)


def monotone(rng, family, n):
    """The matrix of a random operator of this family. None of them need be strongly monotone."""
    if family == "psd_plus_skew":
        N = n * (n + 1) // 2
        G, S = rng.normal(size=(N, (N + 1) // 2)), rng.normal(size=(N, N))
        return G @ G.T / N + (S - S.T) / np.sqrt(2 * N)
    A = rng.normal(size=(n, n))
    if family == "lyapunov":
        G = rng.normal(size=(n, (n + 1) // 2))
        A = G @ G.T / n + (A - A.T) / np.sqrt(2 * n)
        return matrix_of(lambda X: A @ X + X @ A.T, n)
    if family == "stein":
        A /= np.linalg.norm(A, 2)
        return matrix_of(lambda X: X - A @ X @ A.T, n)
    p = (n + 1) // 2
    return sdp_operator(rng.normal(size=((n - p) * (n - p + 1) // 2, p * (p + 1) // 2)) / p, p, n - p)


def sdp_operator(K, p, q):
    """L(W) = diag(-M*(W22), M(W11)), where K is the matrix of M from order p to order q."""

    def L(W):
        image = np.zeros_like(W)
        if q:
            image[:p, :p] = -np.tensordot(K.T @ coordinates(W[p:, p:]), basis(p), 1)
            image[p:, p:] = np.tensordot(K @ coordinates(W[:p, :p]), basis(q), 1)
        return image

    return matrix_of(L, p + q)


def blocks(A):
    """A's two diagonal blocks, as the SDP family has them."""
    first = np.arange(len(A)) < (len(A) + 1) // 2
    return A * (first[:, None] == first[None])


def problem(rng, family, n, centred=False):
    """M, Q and a strictly feasible X and Y, which are near the central path if asked."""
    M, X, Y = monotone(rng, family, n), definite(rng, n), definite(rng, n)
    if family == "sdp":
        X, Y = blocks(X), blocks(Y)
    if centred:
        root = function_of(X, lambda values: values**-0.5)
        Y = root @ np.diag(rng.uniform(0.7, 1.4, n)) @ root
    return M, Y - apply(M, X), X, Y


def batch(seed, n, each, centred=False):
    """`each` problems of every family, stacked."""
    rng = np.random.default_rng(seed)
    problems = [problem(rng, family, n, centred) for family in FAMILIES for _ in range(each)]
    return tuple(np.array(part) for part in zip(*problems, strict=True))


def assert_solves(M, Q, result, tol=1e-8):
    """The documented meaning of OPTIMAL, recomputed in float64."""
    M, Q, X, Y = (np.asarray(A, float) for A in (M, Q, result.X, result.Y))
    assert np.all(result.status == jaxipm.Status.OPTIMAL), result.message
    for A in (X, Y):
        np.testing.assert_array_equal(A, A.swapaxes(-1, -2))
        values = np.linalg.eigvalsh(A)
        assert np.all(values[..., 0] >= -4 * np.finfo(result.X.dtype).eps * values[..., -1])
    assert np.all(np.linalg.norm(apply(M, X) + Q - Y, axis=(-2, -1)) <= tol * np.linalg.norm(Q, axis=(-2, -1)))
    assert np.all((X * Y).sum((-2, -1)) <= tol * (1 + abs(Q * X).sum((-2, -1))))


def read_sdpa(path):
    """c and F of a file in SDPA's sparse format: the least c'x with `sum(x[k] F[k + 1]) - F[0] >= 0`."""
    lines = [line.split() for line in path.read_text().splitlines() if line.strip()]
    starts = np.cumsum([0, *(abs(int(size)) for size in lines[2])])
    c = np.array(lines[3], float)
    F = np.zeros((len(c) + 1, starts[-1], starts[-1]))
    for k, block, i, j, value in lines[4:]:
        i, j = (starts[int(block) - 1] + int(index) - 1 for index in (i, j))
        F[int(k), i, j] = F[int(k), j, i] = float(value)
    return c, F


def assert_proves(M, Q, Z, slack=1e-11):
    """The documented meaning of a certificate."""
    M, Q, Z = (np.asarray(A, float) for A in (M, Q, Z))
    value = -(Q * Z).sum((-2, -1))
    assert np.all(value > 0)
    np.testing.assert_allclose(np.trace(Z, axis1=-2, axis2=-1), 1, rtol=slack)
    assert np.all(np.linalg.eigvalsh(Z)[..., 0] >= -slack)
    # The solver's units are powers of two, each within a factor of sqrt(2) of these.
    units = abs(M).max((-2, -1)).clip(1e-300) / abs(Q).max((-2, -1))
    assert np.all(np.linalg.eigvalsh(apply(M.swapaxes(-2, -1), Z))[..., -1] <= 2 * slack * value * units)
