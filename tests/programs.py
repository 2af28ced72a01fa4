"""Checks that need their own process, which test_platforms.py starts."""

import contextlib
import functools
import re
import sys

import jax
import numpy as np
import pytest
from jax.experimental import multihost_utils
from jaxlib import _jax
from scipy import optimize

import jaxipm
from benchmarks import workloads
from jaxipm.backend import fusion

jax.config.update("jax_enable_x64", True)


def highs(problems):
    return [optimize.linprog(**workloads.select(problems, i)) for i in range(workloads.size(problems))]


def compile_kernels():
    """A batch of small LPs, and then a kernel that XLA is sure to break up wherever it breaks up any."""
    jax.jit(lambda problems: jaxipm.linprog(**problems).x).lower(workloads.make("dense10", 1024)).compile()
    print("The large kernel", file=sys.stderr, flush=True)
    jax.jit(fusion.one_kernel(jax.numpy.cos, [False])).lower(np.zeros(1 << 22)).compile()


def sharded(kind):
    """An uneven batch with a shared matrix, whose gradient is minus the sum of the marginals times x."""
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = (
        jax.make_mesh((2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Explicit,) * 2)
        if kind == "explicit"
        else None
    )
    problems = workloads.make("dense5", 1)
    problems = workloads.select(problems, 0) | {"c": problems["c"] + np.random.default_rng(0).uniform(size=(23, 10))}

    def total(lp):
        result = jaxipm.solve_sharded(lp, mesh)
        return result.fun.sum(), result

    lp = jaxipm.LP(**problems)
    compiled = jax.jit(jax.grad(total, has_aux=True)).lower(lp).compile()
    (gradient, result), references = compiled(lp), highs(problems)
    np.testing.assert_allclose(result.fun, [r.fun for r in references], atol=1e-6)
    np.testing.assert_allclose(gradient.c, [r.x for r in references], atol=1e-5)
    np.testing.assert_allclose(gradient.A_eq, -sum(np.outer(r.eqlin.marginals, r.x) for r in references), atol=1e-4)
    inner = compiled.as_text().partition("\nENTRY")[0]
    assert not re.search(r" (all-gather|all-reduce|all-to-all|collective-permute)\(", inner)


def _simplices():
    """The cheapest corner of a simplex, so that the gradient in the costs is that corner."""
    costs = np.random.default_rng(0).normal(size=(8, 3))

    def solve(c, total=(1,)):
        return jaxipm.linprog(c, A_eq=np.ones((1, 3)), b_eq=total)

    return costs, solve, np.eye(3)[costs.argmin(1)]


def explicit_inputs():
    """Inputs on a mesh with explicit axes, which is `make_mesh`'s default after JAX 0.8."""
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Explicit,) * 2)
    costs, solve, corners = _simplices()
    split = jax.device_put(costs, jax.NamedSharding(mesh, jax.P("a")))
    result = solve(split, jax.device_put(np.ones((8, 1)), jax.NamedSharding(mesh, jax.P("b"))))
    np.testing.assert_allclose(result.x, corners, atol=1e-6)
    assert result.x.sharding.shard_shape((8, 3)) == (4, 3)
    assert result[5].success

    def mapped(c):
        """JAX 0.7 gives each device its own part of a mapped axis. Later releases hand over the whole of it."""
        refused = pytest.raises(ValueError, match="leading axis instead")
        with refused if jax.__version_info__ >= (0, 8) else contextlib.nullcontext():
            np.testing.assert_allclose(jax.vmap(solve)(c).x, corners, atol=1e-6)

    everywhere = jax.device_put(costs, jax.NamedSharding(mesh, jax.P()))
    np.testing.assert_allclose(jax.jit(jax.grad(lambda c: solve(c).fun.sum()))(everywhere), corners, atol=1e-6)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.jit(jax.grad(lambda c: solve(c).fun.sum()))(split), corners, atol=1e-6)
        np.testing.assert_allclose(solve(costs).x, corners, atol=1e-6)
        mapped(split)
    mapped(split)
    mapped(jax.device_put(costs, jax.NamedSharding(mesh, jax.P(("a", "b")))))
    matrices = jax.device_put(np.tile(np.eye(2), (4, 1, 1)), jax.NamedSharding(mesh, jax.P("a")))
    with pytest.raises(ValueError, match=r"inside jax\.shard_map"):
        jaxipm.solve_sdlcp(lambda X: X, matrices)


def own_shard_map():
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("a",), axis_types=(jax.sharding.AxisType.Auto,))
    costs, solve, corners = _simplices()

    def loss(c, total):
        x = jax.shard_map(
            lambda c, total: solve(c, total).x, mesh=mesh, in_specs=(jax.P("a"), jax.P()), out_specs=jax.P("a")
        )(c, total)
        return (x * costs).sum(), x

    (by_costs, by_total), x = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(costs, np.ones(1))
    np.testing.assert_allclose(x, corners, atol=1e-6)
    np.testing.assert_allclose(by_costs, 0, atol=1e-6)
    np.testing.assert_allclose(by_total, [costs.min(1).sum()], atol=1e-6)


def uneven_on_the_host():
    jax.config.update("jax_num_cpu_devices", 2)
    costs, solve, corners = _simplices()
    lp = jaxipm.LP(costs[:7], A_eq=np.ones((1, 3)), b_eq=[1])
    result = jaxipm.solve_sharded(lp)
    np.testing.assert_allclose(result.x, corners[:7], atol=1e-6)
    assert not result.x.committed, "so that it combines with arrays on any devices"
    second = jax.devices()[1]
    result = jaxipm.solve(jax.device_put(lp, second))
    np.testing.assert_allclose(result.x, corners[:7], atol=1e-6)
    assert result.x.devices() == {second}
    assert jax.vmap(solve)(jax.device_put(costs, second)).x.devices() == {second}
    c = jax.device_put(costs[0], second)
    with jax.transfer_guard_device_to_device("disallow"):
        fun, change = jax.jvp(lambda c: solve(c).fun, (c,), (c,))
    np.testing.assert_allclose([fun, change], costs[0].min(), atol=1e-5)


def repeated(name):
    jax.config.update("jax_num_cpu_devices", 2)
    first, second = (jaxipm.LP(**workloads.make(name, 256, seed)) for seed in (0, 1))
    gradient = jax.grad(lambda lp: jaxipm.solve(lp, smoothing=0.01).x[:, 0].sum())
    both = jax.jit(lambda a, b: (gradient(a).c, gradient(b).c))
    for _ in range(10):
        assert np.isfinite(both(first, second)).all()
        assert jaxipm.solve_sharded(first).success.all()


def distributed(address, rank):
    # JAX has no option for the address of its CPU collectives, which would otherwise listen on the host's own.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    problems = workloads.make("dense5", 14)
    result = jaxipm.solve_sharded(jaxipm.LP(**problems))
    assert len(result.x.sharding.device_set) == 2
    assert "Result" in repr(result)
    found = multihost_utils.process_allgather(result.x, tiled=True)
    np.testing.assert_allclose(found, jaxipm.linprog(**problems).x, atol=1e-9)
    jax.distributed.shutdown()
