"""One pass over the main paths, with closed forms for answers. CI also runs it on the oldest JAX that is allowed."""

import jax
import numpy as np
import pytest

import jaxipm
from jaxipm import Status


def test_a_plain_batch_of_sparse_lps_with_an_infeasible_one():
    """x[k] - x[k + 1] = b and x[last] = b make x[0] = n b, which must not be negative."""
    n, b = 60, np.linspace(-0.01, 1, 40)
    result = jaxipm.linprog(np.eye(n)[0], A_eq=np.eye(n) - np.eye(n, k=1), b_eq=np.tile(b[:, None], n))
    np.testing.assert_array_equal(result.status, np.where(b < 0, Status.INFEASIBLE, Status.OPTIMAL))
    np.testing.assert_allclose(result.fun[1:], n * b[1:], rtol=1e-7)


@pytest.mark.parametrize("stage", [jax.jit, lambda function: function], ids=["jit", "outside jit"])
def test_the_gradient_of_a_float32_qp_under_vmap(stage):
    """Within a simplex, the point nearest to -c moves as c does, less its mean."""

    def first_share(c):
        return jaxipm.quadprog(np.eye(3, dtype=np.float32), c, A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None)).x[0]

    costs = np.random.default_rng(0).uniform(0, 0.2, (5, 3)).astype(np.float32)
    gradient = stage(jax.vmap(jax.grad(first_share)))(costs)
    np.testing.assert_allclose(gradient, np.tile([-2 / 3, 1 / 3, 1 / 3], (5, 1)), atol=1e-5)
