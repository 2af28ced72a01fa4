"""Problems of order 8 whose status is known by construction: large, without an interior, unattained or infeasible."""

import numpy as np
from scipy.linalg import block_diag

from tests.sdlcp_problems import apply, basis, coordinates, definite, matrix_of, sdp_operator, symmetric

ORDER = 8


def sdp(c, F):
    """M and Q for the least c'x with `sum(x[k] F[k + 1]) - F[0] >= 0`, with up to three free variables."""
    rows, columns = (index[: len(c)] for index in np.triu_indices(3, 1))

    def joined(g, S):
        corner = np.zeros((3, 3))
        corner[rows, columns] = g / 2
        return block_diag(corner + corner.T, S)

    def L(X):
        return joined(-np.tensordot(F[1:], X[3:, 3:], 2), np.tensordot(X[rows, columns], F[1:], 1))

    return matrix_of(L, 3 + F.shape[1]), joined(c, -F[0])


def beside(first, second):
    """Two independent problems as one."""
    (M1, Q1), (M2, Q2), k = first, second, len(first[1])
    M = matrix_of(lambda X: block_diag(apply(M1, X[:k, :k]), apply(M2, X[k:, k:])), k + len(Q2))
    return M, block_diag(Q1, Q2)


def in_basis(U, M, Q):
    """The same problem in the variable Z, where X = U Z U'."""
    T = coordinates(U @ basis(len(Q)) @ U.T).T
    return T.T @ M @ T, U.T @ Q @ U


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def large(n, size):
    """Its solution is diag(size, 1, ..., 1)."""
    A = np.diag([1 / size, *np.ones(n - 1)])
    return matrix_of(lambda X: (A @ X + X @ A) / 2, n), -np.eye(n)


def free_variables(rng, decades):
    """An SDP with strictly feasible points, whose rows differ in size. Posed with free variables, it has none."""
    F = symmetric(rng, 4, 5)
    F[0] = np.tensordot(rng.normal(size=3), F[1:], 1) - definite(rng, 5)
    c = np.tensordot(F[1:], definite(rng, 5), 2)
    d = 10 ** rng.uniform(-decades / 2, decades / 2, 5)
    return sdp(c, F * np.outer(d, d))


def large_without_interior(rng, decades):
    return beside(large(6, 10.0**decades), (np.zeros((3, 3)), np.diag([1.0, 0])))


def unattained(rng, decades, least=1.0):
    """The least x11 with x12 >= `least` in a positive semidefinite matrix, beside a large solution."""
    M = sdp_operator(matrix_of(lambda X: X[0, 1] * np.eye(2), 2), 2, 2)
    return beside((M, np.diag([1.0, 0, -least, -least])), large(4, 10.0**decades))


def unattained_with_free_variables(rng, decades, least=1.0):
    """The least x with [[x, least], [least, y]] >= 0, beside a large solution."""
    F = np.array([[[0, -least], [-least, 0]], [[1, 0], [0, 0]], [[0, 0], [0, 1]]])
    return beside(sdp(np.array([1.0, 0]), F), large(3, 10.0**decades))


def infeasible_sdp(rng, decades):
    """Some Z > 0 has trace(F[k] Z) = 0 for every variable, and trace(F[0] Z) > 0."""
    F, Z = symmetric(rng, 4, 5), definite(rng, 5)
    F -= np.tensordot(F, Z, 2)[:, None, None] * Z / np.sum(Z * Z)
    F[0] += 10.0**-decades * Z
    return sdp(np.tensordot(F[1:], definite(rng, 5), 2), F)


def unbounded_sdp(rng, decades):
    """The first variable may grow for ever, and the cost falls with it."""
    F = symmetric(rng, 4, 5)
    F[0], F[1] = -definite(rng, 5), definite(rng, 5)
    return sdp(np.array([-(10.0**-decades), *rng.normal(size=2)]), F)


def infeasible_lyapunov(rng, decades):
    """A has a null vector, along which Q is negative."""
    S = rng.normal(size=(7, 7))
    A, Q = block_diag(0, definite(rng, 7) + (S - S.T) / 4), symmetric(rng, ORDER)
    Q[0, 0] = -(10.0**-decades)
    return matrix_of(lambda X: A @ X + X @ A.T, ORDER), Q


def infeasible_general(rng, decades):
    """A semidefinite plus a skew operator, with L(Z) = W = -L*(Z) for complementary Z and W, and trace(QZ) < 0."""
    rank, corank = rng.integers(1, 4), rng.integers(0, 5)
    z = coordinates(np.diag(rng.uniform(0.5, 1, ORDER) * (np.arange(ORDER) < rank)))
    w = coordinates(np.diag(rng.uniform(0.5, 1, ORDER) * (np.arange(ORDER) >= ORDER - corank)))
    z, N = z / np.linalg.norm(z), len(z)
    P, G, S = np.eye(N) - np.outer(z, z), rng.normal(size=(N, N // 2)), rng.normal(size=(N, N))
    M = P @ (G @ G.T / N + (S - S.T) / np.sqrt(2 * N)) @ P + np.outer(w, z) - np.outer(z, w)
    return M, np.tensordot(P @ rng.normal(size=N) - 10.0**-decades * z, basis(ORDER), 1)


def sample(kind, decades, rotated, seed=0, **options):
    """M and Q for each of `decades`, in the problem's own basis or in a random one."""
    rng = np.random.default_rng(seed)
    problems = [kind(rng, each, **options) for each in decades]
    if rotated:
        problems = [in_basis(rotation(rng, ORDER) * np.exp(0.4 * rng.normal(size=ORDER)), *each) for each in problems]
    return tuple(np.array(part) for part in zip(*problems, strict=True))
