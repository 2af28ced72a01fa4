"""Shapes, batches, bounds, precisions and gradients drawn at random. Run it on all cores: one core hides faults.

JAXIPM_SWEEP gives other seeds than CI's, as `first:last`.
"""

import contextlib
import os
import re

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxipm
from benchmarks import workloads
from jaxipm.backend import fusion
from tests import conditions
from tests.problems import x64_off

SEEDS = range(*map(int, os.environ.get("JAXIPM_SWEEP", "0:8").split(":")))


def draw(rng):
    """A batch that is built around a strictly feasible primal-dual point."""
    n, batch = int(rng.integers(2, 60)), int(rng.choice([1, 3, 20, 33, 64, 100, 128, 600]))
    m_ub, m_eq = int(rng.integers(1, 45)) * (rng.random() < 0.7), int(rng.integers(1, n)) * (rng.random() < 0.6)
    low, high = [(0, None), (0, 2), (None, 2), (None, None)][rng.integers(4 if m_ub > n else 3)]
    own, density = (batch,) * (rng.random() < 0.5), rng.choice([1, 1, 0.12])
    x, problems = rng.uniform(0.5, 1.5, (batch, n, 1)), {"bounds": (low, high)}
    c = rng.uniform(0.1, 1, (batch, n)) * (float(low is not None) - float(high is not None))
    for kind, m, slack in (("ub", m_ub, 1), ("eq", m_eq, 0)):
        if m:
            A = rng.normal(size=(*own, m, n)) * (rng.random((m, n)) < density)[(None,) * len(own)]
            problems |= {f"A_{kind}": A, f"b_{kind}": (A @ x)[..., 0] + slack * rng.uniform(0.1, 1, (batch, m))}
            c = c - (rng.uniform(0.1, 1, (batch, 1, m)) @ A)[:, 0]
    return problems | {"c": c}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("seed", SEEDS)
def test_random_case(seed):
    rng = np.random.default_rng(seed)
    problems, single, kind = draw(rng), rng.random() < 0.5, rng.choice(["plain", "plain", "jit", "gradient"])

    vectors = {name: problems[name] for name in ("c", "b_ub", "b_eq") if name in problems}
    weights = rng.normal(size=problems["c"].shape)

    def objective(vectors):
        result = jaxipm.linprog(**problems | vectors)
        return result.fun.sum() + (weights * result.x).sum(), result

    with x64_off() if single else contextlib.nullcontext():
        if kind == "gradient":
            gradient, result = jax.device_get(jax.jit(jax.grad(objective, has_aux=True))(vectors))
            np.testing.assert_allclose(gradient["c"], result.x, rtol=1e-5, atol=1e-6)
        else:
            result = jax.device_get((jax.jit(objective) if kind == "jit" else objective)(vectors)[1])
    assert result.success.all()
    firsts = [workloads.select(problems, i) for i in range(min(len(result.fun), 20))]
    references, allowed = [optimize.linprog(**each) for each in firsts], 1e-4 if single else 1e-6
    np.testing.assert_allclose(result.fun[:20], [each.fun for each in references], rtol=allowed, atol=allowed)
    if kind == "gradient":
        # The gradient of `fun` in b is the marginals. The rest has come through x.
        by_b = np.concatenate([weights[:, :0], *(gradient[name] for name in ("b_ub", "b_eq") if name in vectors)], -1)
        by_b = by_b - np.c_[result.ineqlin.marginals, result.eqlin.marginals]
        for i, (problem, reference) in enumerate(zip(firsts, references, strict=True)):
            if abs(reference.x - result.x[i]).max() > 1e-2:  # Of many optima, HiGHS has a vertex, and we do not.
                continue
            errors = conditions.exact_errors(problem, reference.x, weights[i], gradient["c"][i] - result.x[i], by_b[i])
            assert errors is None or max(errors) < (1e-2 if single else 1e-6)


@pytest.mark.skipif(not fusion.ONE_KERNEL, reason="this JAX runs a kernel per operation")
def test_no_function_in_a_kernel_ends_in_an_operation_that_xla_may_split():
    """With this shape, XLA splits a product among its threads if there are several."""
    solve = jax.jit(lambda c: jaxipm.linprog(c, A_ub=np.ones((10, 25)), b_ub=np.ones(10)).fun)
    compiled = solve.lower(-np.ones((33, 25))).compile()
    np.testing.assert_allclose(compiled(-np.ones((33, 25))), -1, atol=1e-7)
    text = compiled.as_text()
    called = set(re.findall(r" call\(.*to_apply=(%[\w.-]+).*inlineable=\"false\"", text))
    roots = dict(re.findall(r"^(%[\w.-]+) \(.*?^  ROOT \S+ = .*? ([a-z-]+)\(", text, re.DOTALL | re.MULTILINE))
    assert len(called) > 10
    assert {roots[name] for name in called} <= {"tuple", "parameter", "call", "copy", "bitcast"}
