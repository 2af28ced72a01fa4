"""The methods from the papers on any LP, through `linprog`."""

import functools
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.kernel_experiment import block
from jaxipm import (
    FullNewton,
    InfeasibleFullNewton,
    KernelMethod,
    OneStepInfeasible,
    Status,
    follow_path,
    kernels,
    linprog,
)
from tests import problems

slow = pytest.mark.slow
BATCH, SHAPE = 60, (5, 3, 2)
METHODS = {
    "full": FullNewton(),
    "kernel": KernelMethod(),
    "infeasible": InfeasibleFullNewton("adaptive", xi=1e-3),  # Too small, so that it has to be raised.
    "one step": OneStepInfeasible("adaptive"),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@functools.cache
def family(kind):
    rng = np.random.default_rng(0)
    if kind == "degenerate":
        batch = problems.small_integer(rng, BATCH, *SHAPE)
        batch["b_ub"][::7, 0] = np.inf
        batch["A_eq"][::5, 1], batch["b_eq"][::5, 1] = batch["A_eq"][::5, 0], batch["b_eq"][::5, 0]
    else:
        batch = problems.rescaled(rng, problems.generic(rng, BATCH, *SHAPE), 2)
    on = np.isfinite(batch["b_ub"])
    finite = batch | {"A_ub": batch["A_ub"] * on[..., None], "b_ub": np.where(on, batch["b_ub"], 0)}
    return batch, *problems.references(finite)


@each_method
@pytest.mark.parametrize("kind", ["degenerate", "badly scaled"])
def test_every_status_is_right_and_proved(method, kind):
    batch, status, fun = family(kind)
    result = jax.tree.map(np.asarray, linprog(**batch, method=method))
    assert set(status) == ({0, 2, 3} if kind == "degenerate" else {0})
    np.testing.assert_array_equal(result.status, status)
    np.testing.assert_allclose(result.fun[status == 0], fun[status == 0], rtol=1e-6, atol=1e-6)
    for k in range(BATCH):
        problems.check_proof(problems.one(batch, k), problems.one(result, k))


@pytest.mark.parametrize(
    "method",
    [KernelMethod(kernels.trigonometric(4.5))]
    + [pytest.param(method, marks=slow) for name, method in METHODS.items() if name != "kernel"],
)
def test_float32(method):
    batch, status, fun = family("degenerate")
    result = linprog(**jax.tree.map(np.float32, batch), method=method)
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(np.asarray(result.fun)[status == 0], fun[status == 0], rtol=1e-4, atol=1e-4)
    np.testing.assert_array_equal(result.status, status)

    # The last problem has no interior, so rounding swamps its gap early. Other units give it other rounding.
    copies = problems.rescaled(np.random.default_rng(0), problems.one(batch, np.full(BATCH, -1)), 0.1)
    result = linprog(**jax.tree.map(np.float32, copies), method=method)
    np.testing.assert_array_equal(result.status, Status.OPTIMAL)
    np.testing.assert_allclose(result.fun, fun[-1], rtol=1e-4)


@each_method
def test_limit_and_invalid_data(method):
    batch = family("badly scaled")[0]
    c = batch["c"].copy()
    c[0, 0] = np.nan
    result = jax.tree.map(np.asarray, linprog(**batch | {"c": c}, method=method, max_iter=2))
    np.testing.assert_array_equal(result.status, [Status.INVALID_INPUT] + [Status.ITERATION_LIMIT] * (BATCH - 1))
    assert np.all(result.nit[1:] == 2) and np.isfinite(result.x[1:]).all()


def power(q):
    return lambda t: (t**2 - 1) / 2 + (t ** (1 - q) - 1) / (q - 1)


@pytest.mark.parametrize(
    ("make", "radius"),
    [
        (lambda share: KernelMethod(power(1 + 4 * share), theta=share, tau=0.005), lambda Psi: np.sqrt(2 * abs(Psi))),
        pytest.param(lambda share: FullNewton(theta=share), lambda d: d**2 * np.sqrt(2 / (1 - d**4)), marks=slow),
        pytest.param(lambda share: InfeasibleFullNewton(theta=share), lambda sigma: sigma, marks=slow),
        pytest.param(
            lambda share: OneStepInfeasible(theta=share / 4, transform=lambda t: t**share), lambda d: d, marks=slow
        ),
    ],
    ids=["kernel", "full", "infeasible", "one step"],
)
def test_jit_vmap_grad_and_history_with_traced_parameters(make, radius):
    """`radius` is the paper's bound on |v - 1| after a step, from the proximity that is recorded for it."""

    def objective(b, share):
        result = linprog([-1, -2], [[1, 1]], b, bounds=(0, 3), method=make(share), history=True, max_iter=800)
        return result.fun, result

    sweep = jax.jit(jax.vmap(jax.grad(objective, has_aux=True), (None, 0)))
    slope, result = jax.tree.map(np.asarray, sweep(np.array([4.0]), np.array([0.2, 0.4, -0.5])))
    np.testing.assert_array_equal(result.status, [Status.OPTIMAL, Status.OPTIMAL, Status.INVALID_INPUT])
    np.testing.assert_allclose(slope[:, 0], [-1, -1, 0], atol=1e-6)
    assert result.nit[0] != result.nit[1]
    for k, nit in enumerate(result.nit[:2]):
        history = problems.one(result.history, k)
        assert all(np.isfinite(rows[:nit]).all() and np.isnan(rows[nit:]).all() for rows in history)
        np.testing.assert_allclose(history.x[nit - 1], [1, 3], atol=1e-6)
        # The gap is mu |v|**2 over five inequalities, so a count of four or six would be off by 0.2 or more.
        misfit, allowed = abs(np.sqrt(history.gap / history.mu) - np.sqrt(5))[:nit], radius(history.proximity[:nit])
        assert np.all(misfit <= allowed + 1e-6)
        assert k == 1 or allowed[-1] < 0.15


@slow
def test_smoothing_gives_the_central_point():
    result = linprog([1.0], bounds=(0, None), method=FullNewton(), smoothing=0.25)
    assert result.success and result.x[0] == pytest.approx(0.25)


@slow
@each_method
def test_problems_with_no_inequality(method):
    A, b, c = [[1, 1], [2, 2]], [[1, 2], [1, 3], [1, 2]], [[1, 1], [1, 1], [1, 2]]
    result = linprog(c, A_eq=A, b_eq=b, bounds=(None, None), method=method)
    np.testing.assert_array_equal(result.status, [Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED])
    assert result.fun[0] == pytest.approx(1)


def structure(method):
    """What decides whether a solve compiles again."""
    return jax.tree.structure(method.prepared(np.dtype(np.float64)))


def test_equal_methods_share_a_compiled_program():
    assert KernelMethod(kernels.trigonometric(2)) == KernelMethod(kernels.trigonometric(2.0))
    assert len({structure(KernelMethod(kernels.trigonometric(p), theta=1 / p)) for p in (2, 3)}) == 1
    assert len({structure(KernelMethod(power(q))) for q in (2, 2, 2 + 1e-12)}) == 2
    assert len({structure(OneStepInfeasible(transform=lambda t: jnp.log(t))) for _ in range(2)}) == 1


@each_method
def test_a_method_is_a_pytree(method):
    doubled = jax.jit(lambda method: jax.tree.map(lambda leaf: 2 * leaf, method))(method)
    assert type(doubled) is type(method)
    assert jax.tree.leaves(doubled) == [2 * leaf for leaf in jax.tree.leaves(method)]


@each_method
def test_every_product_on_a_gpu_has_full_precision(method):
    def both(batch, problem):
        return linprog(**batch, method=method).x, follow_path(method, **problem).x

    problem = block(2) if method.feasible else block(2) | {"start": None}
    arguments = jax.tree.map(np.float32, (family("degenerate")[0], problem))
    text = jax.export.export(jax.jit(both), platforms=["cuda"])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    ("method", "name", "value", "error"),
    [
        (FullNewton, "theta", 1, ValueError),
        (FullNewton, "theta", "adaptive", TypeError),
        (FullNewton, "tau", 0, ValueError),
        (KernelMethod, "theta", [0.5, 0.6], ValueError),
        (KernelMethod, "tau", np.inf, ValueError),
        (KernelMethod, "step", "long", ValueError),
        (InfeasibleFullNewton, "theta", "fast", ValueError),
        (InfeasibleFullNewton, "xi", -1, ValueError),
        (InfeasibleFullNewton, "target", None, ValueError),
        (OneStepInfeasible, "theta", np.nan, ValueError),
        (OneStepInfeasible, "xi", True, TypeError),
        (OneStepInfeasible, "transform", "sqrt", TypeError),
        (OneStepInfeasible, "transform", lambda t: (t - 1) ** 2, ValueError),
    ],
)
def test_bad_option_is_named(method, name, value, error):
    with pytest.raises(error, match=f"^{name} must"):
        method(**{name: value})


@pytest.mark.parametrize(
    ("method", "n", "words"),
    [
        (FullNewton(), 0, "^n must"),
        (KernelMethod(step="boundary"), 4, "step="),
        (InfeasibleFullNewton(), 4, "^xi must"),
        (InfeasibleFullNewton(xi=2, target="gu"), 4, "target="),
        (OneStepInfeasible(0.1, xi=2), 4, "theta="),
    ],
)
def test_no_bound_is_given_beyond_the_proofs(method, n, words):
    with pytest.raises(ValueError, match=words):
        method.iteration_bound(n)
