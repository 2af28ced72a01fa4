"""`grad` and `vmap` outside `jit`: they use a plain call's programs, and give the answers of the jitted call."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm.backend import direct, eager

A_EQ = np.ones((1, 4))


def cheapest_corner(c, total, **options):
    return jaxipm.linprog(c, A_eq=A_EQ, b_eq=total[..., None], **options)


def costs(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 4))


@pytest.fixture
def programs(monkeypatch):
    """The programs that are run from Python."""
    seen, run = set(), direct._on_window
    monkeypatch.setattr(direct, "_on_window", lambda program, *rest: seen.add(program) or run(program, *rest))
    return seen


def test_one_program_solves_under_every_transformation(programs):
    c, total = costs(50), np.array(2.0)
    corners = 2 * np.eye(4)[c.argmin(1)]

    def value(c):
        return cheapest_corner(c, total).fun.sum()

    np.testing.assert_allclose(value(c), 2 * c.min(1).sum())
    plain = set(programs)
    assert len(plain) == 1
    for gradient in (jax.grad(value), jax.vmap(jax.grad(value)), jax.grad(lambda c: jax.vmap(value)(c).sum())):
        programs.clear()
        np.testing.assert_allclose(gradient(c[:40]), corners[:40], atol=1e-6)
        assert programs == plain


def test_hard_problems_get_their_pass(programs):
    def solve(c, gap):
        return jaxipm.linprog(c, A_eq=np.ones((2, 4)), b_eq=jnp.array([2, 2 + gap]))

    gaps = np.where(np.arange(50) % 7, 0, 1e-4)
    results = jax.vmap(solve)(costs(50), gaps)
    np.testing.assert_array_equal(results.status, np.where(gaps, jaxipm.Status.INFEASIBLE, jaxipm.Status.OPTIMAL))
    assert {program.number for program in programs} == {0, 1}


@pytest.mark.parametrize("seed", range(12))
def test_nested_vmaps_on_any_axes(seed):
    rng = np.random.default_rng(seed)
    shapes, maps = [(2, 3), (1, 3)], []
    for size in rng.integers(1, 5, 3):
        axes = [int(rng.integers(len(shape) + 1)) for shape in shapes]
        if rng.random() < 0.6:
            axes[rng.integers(2)] = None
        shapes = [s if k is None else (*s[:k], size, *s[k:]) for s, k in zip(shapes, axes, strict=True)]
        maps.append(tuple(axes))

    def driven(*pair):
        return eager.on_values(lambda pair, axes, _: jnp.sum(pair[0] - pair[1], axis=axes), pair, 1).values

    def expected(a, b):
        return jnp.sum(a - b, axis=1)

    for axes in maps:
        driven, expected = jax.vmap(driven, axes), jax.vmap(expected, axes)
    pair = [rng.normal(size=shape) for shape in shapes]
    chex.assert_trees_all_close(driven(*pair), expected(*pair))


@pytest.mark.parametrize(
    "stage",
    [jax.jit, jax.checkpoint, lambda f: jax.jit(jax.grad(f)), lambda f: lambda v: jax.lax.map(f, v[None])],
    ids=["jit", "checkpoint", "jit of grad", "map"],
)
def test_arrays_that_are_traced_for_later_are_out_of_reach(stage):
    found = []

    def function(v):
        found.append(eager.on_values(lambda v, *_: v, v, 0))
        with jax.ensure_compile_time_eval():
            found.append(eager.on_values(lambda v, *_: v, v, 0))
        return v

    stage(function)(jnp.ones(()))
    assert found == [None, None]


def test_an_empty_vmap():
    assert jax.vmap(cheapest_corner)(costs(0), np.ones(0)).x.shape == (0, 4)


def test_a_random_key_is_out_of_reach():
    assert eager.on_values(lambda key, *_: key, jax.random.key(0), 0) is None


def test_the_offset_of_a_maximisation():
    def value(c, offset):
        return jaxipm.solve(jaxipm.LP(c, A_eq=A_EQ, b_eq=[2.0], offset=offset, maximize=True)).fun

    c, offset = costs(50), np.arange(50.0)
    c[3] = np.nan
    fun, (d_c, d_offset) = jax.vmap(jax.value_and_grad(value, (0, 1)))(c, offset)
    solved = np.arange(50) != 3
    np.testing.assert_allclose(fun, 2 * c.max(1) + offset, atol=1e-7)
    np.testing.assert_allclose(d_c, 2 * np.eye(4)[c.argmax(1)] * solved[:, None], atol=1e-6)
    np.testing.assert_array_equal(d_offset, solved)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"maximize": True}, {"smoothing": 0.1, "straight_through": True}])
def test_values_and_derivatives_are_those_under_jit(options):
    def loss(c, total):
        result = cheapest_corner(c, total, **options)
        return jnp.sum(result.x**2 @ np.arange(4.0)) + result.lower.marginals.sum(), result

    function = jax.vmap(jax.value_and_grad(loss, (0, 1), has_aux=True), (1, 0))
    arguments = costs(3, 20), np.linspace(-1, 3, 20)
    found, expected = function(*arguments), jax.jit(function)(*arguments)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    chex.assert_trees_all_close(found, expected, atol=1e-9)
