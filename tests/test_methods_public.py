"""Each method and each kernel on Netlib LPs and on the benchmark's workloads.

All problems are padded to one shape with constraints that are switched off, so that a method compiles once.
"""

import csv
import functools

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import workloads
from jaxipm import FullNewton, InfeasibleFullNewton, KernelMethod, OneStepInfeasible, kernels, linprog, read_mps
from tests import problems

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

NETLIB = ("afiro", "sc50a", "kb2", "adlittle")
N, M_UB, M_EQ, BATCH = 97, 60, 25, 4
METHODS = {
    "full": FullNewton(),
    "infeasible": InfeasibleFullNewton(),
    "infeasible adaptive": InfeasibleFullNewton("adaptive"),
    "one step": OneStepInfeasible(),
    "one step adaptive": OneStepInfeasible("adaptive"),
    "exponential_integral": KernelMethod(kernels.exponential_integral),
    "logarithmic": KernelMethod(kernels.logarithmic),
    "tangent_integral": KernelMethod(kernels.tangent_integral),
    "cotangent": KernelMethod(kernels.cotangent),
    "tangent": KernelMethod(kernels.tangent),
    "log_power": KernelMethod(kernels.log_power(2)),
    "trigonometric": KernelMethod(kernels.trigonometric(1)),
    "steep trigonometric": KernelMethod(kernels.trigonometric(4.5)),
    "boundary": KernelMethod(step="boundary"),
    "own kernel": KernelMethod(lambda t: (t**2 - 1) / 2 + jnp.exp(1 / t - 1) - 1),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def padded(problem):
    def pad(array, *sizes, value=0):
        return np.pad(
            array, [(0, new - old) for new, old in zip(sizes, array.shape, strict=True)], constant_values=value
        )

    c, A_ub, b_ub, A_eq, b_eq, low, high = problems.full(problem)
    inequalities = pad(A_ub, M_UB, N), pad(b_ub, M_UB, value=np.inf)
    return pad(c, N), *inequalities, pad(A_eq, M_EQ, N), pad(b_eq, M_EQ), np.stack([pad(low, N), pad(high, N)], -1)


def assert_solves(method, lps, optima):
    result = linprog(*map(np.stack, zip(*map(padded, lps), strict=True)), method=method)
    assert result.success.all(), result.message
    np.testing.assert_allclose(result.fun, optima, rtol=1e-6)


@functools.cache
def workload(name):
    batch = workloads.make(name, BATCH)
    lps = [workloads.select(batch, k) for k in range(BATCH)]
    return lps, [problems.highs(lp).fun for lp in lps]


@each_method
def test_netlib(data_dir, method):
    with open(data_dir / "netlib" / "index.csv") as file:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}
    lps = [read_mps(data_dir / "netlib" / f"{name}.mps.gz") for name in NETLIB]
    assert_solves(method, lps, [optima[name] for name in NETLIB])


@each_method
@pytest.mark.parametrize("name", ["ball", "knapsack", "grid"])
def test_workload(name, method):
    assert_solves(method, *workload(name))
