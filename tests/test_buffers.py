"""The caller may refill an array as soon as a call has returned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxipm
from jaxipm.backend import direct, host
from jaxipm.backend.batch import Pass, Plan
from jaxipm.backend.strategies import Cost


def buffer(values):
    """An array that XLA reads in place."""
    array = host.empty(np.shape(values), np.dtype(float))
    array[...] = values
    return array


@jax.jit
def slowly(value):
    """`value`, after long enough that work which waits for it is still to run when its call returns."""
    return value + 0 * jax.lax.fori_loop(0, 3_000_000, lambda _, x: jnp.sin(x), value.sum())


def lp(c, b, batch=()):
    return jaxipm.LP(np.broadcast_to(c, (*batch, 3)) if batch else c, A_eq=np.ones((1, 3)), b_eq=b)


def layer(c, b):
    cp = pytest.importorskip("cvxpy")
    x, cost, total = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(1)
    problem = cp.Problem(cp.Minimize(cost @ x), [cp.sum(x) == total])
    return jaxipm.cvxpy.Layer(problem, [cost, total], [x])(c, b)[0]


def mapped(function):
    return lambda c, b: jax.vmap(lambda b: function(c, b))(b[None])


CALLS = {
    "vertex": lambda c, b: jaxipm.linprog(c, A_eq=np.ones((1, 3)), b_eq=b, vertex=True).x,
    "batch": lambda c, b: jaxipm.solve(lp(c, b, (2,))).x,
    "vmap": mapped(lambda c, b: jaxipm.solve(lp(c, b)).x),
    "sharded": lambda c, b: jaxipm.solve_sharded(lp(c, b, (2,))).x,
    "layer": layer,
    "layer under vmap": mapped(layer),
    "path": lambda c, b: jaxipm.follow_path(jaxipm.InfeasibleFullNewton(), np.ones((1, 3)), b, c).x,
    "Q": lambda c, b: jaxipm.solve_sdlcp(lambda X: b[0] * X, c[:1, None]).Y,
    "L": lambda c, b: jaxipm.solve_sdlcp(lambda X: b[0] * X * c[0, ...], -np.ones((1, 1))).X,
}


@pytest.mark.parametrize(
    "name", [name if name == "vertex" else pytest.param(name, marks=pytest.mark.slow) for name in CALLS]
)
def test_an_array_is_not_read_after_the_call(name):
    c, b = buffer([1, 1, 3]), jnp.ones(1)  # A tie takes a vertex to its last pass.
    expected = np.array(CALLS[name](c, b))
    assert np.isfinite(expected).all()
    for _ in range(3):
        c[:] = [1, 1, 3]
        found = CALLS[name](c, slowly(b))
        c[:] = np.nan
        np.testing.assert_array_equal(found, expected)


def test_a_plain_call_on_one_problem_waits_for_its_last_pass():
    """XLA would run a program on only a few numbers at once, in the caller's thread."""
    c = buffer(np.ones(5000))
    last = Pass(lambda c, _: -slowly(c), lambda c: c[..., 0] > 0, tiled=False)
    assert direct.carry_out(Plan(lambda c: c, Cost(1, 3), False, (last,)), c, 0, int).is_ready()


def test_an_array_that_jit_closes_over_is_read_by_each_call():
    def twice(b):
        c = buffer([2, 1, 3])
        jaxipm.solve(lp(c, b))
        c[:] = np.nan

    assert all(np.isfinite(constant).all() for constant in jax.make_jaxpr(twice)(np.ones(1)).consts)


@pytest.mark.slow
def test_a_backward_pass_reads_the_arrays_of_its_call():
    c = buffer([2, 1, 3])
    _, backward = jax.vjp(lambda b: jaxipm.solve(lp(c, b), smoothing=0.1).fun, np.ones(1))
    expected = np.array(backward(1.0))
    c[:] = np.nan
    np.testing.assert_array_equal(backward(1.0), expected)


@pytest.mark.slow
def test_an_iterator_may_refill_its_arrays():
    def problems(b):
        for total in (1, 2, 3):
            b[:] = total
            yield lp([2, 1, 3], b)

    np.testing.assert_allclose([each.fun for each in jaxipm.solve_many(problems(np.ones(1)))], [1, 2, 3], atol=1e-7)


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr", "dia"])
def test_nothing_is_shared_with_a_scipy_matrix(form):
    A = sparse.eye_array(2, format=form)
    problem = jaxipm.LP([1, 1], A, [1, 1])
    entries = jaxipm.Sparse(A.data.ravel(), [0, 1], [0, 1], (2, 2))
    A.data[...] = 7
    np.testing.assert_array_equal([problem.A_ub, entries.todense()], [np.eye(2)] * 2)
