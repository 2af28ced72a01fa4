"""An exact derivative does not depend on the units of the rows and the variables."""

import jax
import numpy as np
import pytest

import jaxipm

N, M_UB, M_EQ, BATCH = 40, 30, 8, 32


def sparse_rows(count, rng):
    rows = rng.normal(size=(count, N)) * (rng.random((count, N)) < 0.07)
    for row in rows:
        row[rng.choice(N, 2, replace=False)] = rng.normal(size=2)
    return rows


def with_known_derivative(is_linear, rng):
    """A strictly complementary problem with some free variables, a change in its c and b, and the change in x."""
    while True:
        is_zero = rng.random(N) < 0.45
        basic = np.flatnonzero(~is_zero)
        is_active = rng.permutation(M_UB) < (len(basic) - M_EQ if is_linear else 6)
        A, E, root = sparse_rows(M_UB, rng), sparse_rows(M_EQ, rng), sparse_rows(N, rng) * (not is_linear)
        for row, column in zip([*E, *(A[i] for i in np.flatnonzero(is_active))], basic, strict=False):
            row[column] = 2
        P, G = root.T @ root / 2, np.r_[A[is_active], E, np.eye(N)[is_zero]]
        conditions = np.block([[P, G.T], [G, np.zeros((len(G), len(G)))]])
        if np.linalg.cond(conditions) < 1e4:
            break
    x, is_free = rng.uniform(0.3, 2, N) * ~is_zero, ~is_zero & (rng.random(N) < 0.3)
    multipliers, slacks = rng.uniform(0.02, 1, (2, M_UB)) * [is_active, ~is_active]
    c = -P @ x - A.T @ multipliers + E.T @ rng.normal(size=M_EQ) + is_zero * rng.uniform(0.02, 1, N)
    dc, db = rng.normal(size=N), rng.normal(size=M_UB)
    dx = np.linalg.solve(conditions, np.r_[-dc, db[is_active], np.zeros(M_EQ + is_zero.sum())])[:N]
    bounds = np.where(is_free[:, None], [-np.inf, np.inf], [0, 3])
    return {"P": P, "c": c, "A": A, "b": A @ x + slacks, "E": E, "e": E @ x, "bounds": bounds}, (dc, db), dx


@jax.jit
@jax.vmap
def change_in_x(problem, change, rows, equalities, columns):
    """Through a solve in other units."""

    def solution(c, b):
        return (
            columns
            * jaxipm.quadprog(
                problem["P"] * columns[None] * columns[:, None],
                c * columns,
                A_ub=problem["A"] * columns[None] * rows[:, None],
                b_ub=b * rows,
                A_eq=problem["E"] * columns[None] * equalities[:, None],
                b_eq=problem["e"] * equalities,
                bounds=problem["bounds"] / columns[:, None],
            ).x
        )

    return jax.jvp(solution, (problem["c"], problem["b"]), change)[1]


@pytest.mark.slow
def test_units_that_span_up_to_twelve_decades():
    rng = np.random.default_rng(0)
    cases = [with_known_derivative(k % 2, rng) for k in range(BATCH)]
    problems, changes, expected = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    for decades in (0, 4, 5, 6):
        units = [10 ** rng.uniform(-decades, decades, (BATCH, size)) for size in (M_UB, M_EQ, N)]
        errors = abs(change_in_x(problems, changes, *units) - expected).max(1) / abs(expected).max(1)
        np.testing.assert_array_less(errors, 1e-5)
