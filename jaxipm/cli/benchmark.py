"""`jaxipm benchmark`: the throughput on JAX's default device, with every answer checked, as a table to share."""

import platform
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxipm
from jaxipm.cli import demo

# A GPU needs a large batch to be busy.
CPU_BATCH, ACCELERATOR_BATCH = 2048, 32_768
ROUNDS = 5
# An objective is right within this of the known one, relative to 1 plus its size: 100 times the default tolerance.
AGREEMENT = {"float64": 1e-6, "float32": 1e-3}
COLUMNS = "Family", "Precision", "Compile (s)", "LPs per second", "Optimal", "Wrong", "Worst error"


class Family(NamedTuple):
    """Arguments of `linprog`, and each problem's optimal value, which is known without solving an LP."""

    own: dict[str, np.ndarray]
    shared: dict[str, Any]
    optimum: np.ndarray


class Row(NamedTuple):
    family: str
    precision: str
    compile_seconds: float
    per_second: float
    optimal: float  # The share with that status.
    wrong: int  # How many of those miss the known value.
    error: float

    def __str__(self) -> str:
        figures = f"{self.compile_seconds:.1f} | {self.per_second:,.0f} | {self.optimal:.2%} | {self.wrong}"
        return f"| {self.family} | {self.precision} | {figures} | {self.error:.0e} |"


def _equalities(batch: int, rng: np.random.Generator) -> Family:
    """10 equalities in 20 variables, built around a vertex and multipliers that prove it optimal."""
    A, y, sizes = rng.normal(size=(batch, 10, 20)), rng.normal(size=(batch, 10)), rng.uniform(0.1, 1.1, (batch, 20))
    x = np.where(np.arange(20) < 10, sizes, 0)
    c = np.einsum("kij,ki->kj", A, y) + sizes - x
    return Family({"c": c, "A_eq": A, "b_eq": np.einsum("kij,kj->ki", A, x)}, {}, (c * x).sum(1))


def _inequalities(batch: int, rng: np.random.Generator) -> Family:
    """60 inequalities in 6 free variables, built likewise."""
    A, x, sizes = rng.normal(size=(batch, 60, 6)), rng.normal(size=(batch, 6)), rng.uniform(0.1, 1.1, (batch, 60))
    z = np.where(np.arange(60) < 6, sizes, 0)
    c, b = -np.einsum("kij,ki->kj", A, z), np.einsum("kij,kj->ki", A, x) + sizes - z
    return Family({"c": c, "A_ub": A, "b_ub": b}, {"bounds": (None, None)}, (c * x).sum(1))


def _paths(batch: int, rng: np.random.Generator) -> Family:
    """The demo's shortest paths, which share their matrix."""
    A, b = demo.flow_balance()
    c = rng.uniform(0.1, 1.1, (batch, A.shape[1]))
    return Family({"c": c}, {"A_eq": A, "b_eq": b}, demo.quickest(c))


FAMILIES = {"equalities": _equalities, "inequalities": _inequalities, "paths": _paths}


def measure(name: str, precision: str, batch: int) -> Row:
    """One family in one precision. The data is on the device before the clock starts, and the best round counts."""
    family = FAMILIES[name](batch, np.random.default_rng(0))
    own, shared = jax.tree.map(lambda array: array.astype(precision), (family.own, family.shared))
    own = jax.block_until_ready(jax.device_put(own))
    started = time.perf_counter()
    solve = jax.jit(lambda own: jaxipm.linprog(**own, **shared)).lower(own).compile()
    compile_seconds = time.perf_counter() - started

    def lap() -> float:
        started = time.perf_counter()
        jax.block_until_ready(solve(own))
        return time.perf_counter() - started

    result = jax.device_get(solve(own))
    errors = (abs(result.fun - family.optimum) / (1 + abs(family.optimum)))[result.success]
    wrong = int(np.sum(~(errors <= AGREEMENT[precision])))
    per_second = batch / min(lap() for _ in range(ROUNDS))
    return Row(name, precision, compile_seconds, per_second, float(result.success.mean()), wrong, errors.max(initial=0))


def report(batch: int | None = None) -> Iterator[Row]:
    """Print the table in Markdown, and give each row as it is measured. It needs x64 to be on."""
    device = jax.devices()[0]
    batch = batch or (CPU_BATCH if device.platform == "cpu" else ACCELERATOR_BATCH)
    print(f"Device: {device.device_kind}. Host: {platform.machine()}. Batches of {batch:,}.")
    print(f"jaxipm {jaxipm.__version__}, JAX {jax.__version__}, Python {platform.python_version()}.\n")
    print(f"| {' | '.join(COLUMNS)} |\n|---|---|--:|--:|--:|--:|--:|", flush=True)
    for name in FAMILIES:
        for precision in AGREEMENT:
            row = measure(name, precision, batch)
            print(row, flush=True)
            yield row


def run(batch: int | None = None) -> bool:
    """Measure and report. Returns whether every problem was solved, and rightly."""
    rows = list(report(batch))
    return all(row.optimal == 1 and not row.wrong for row in rows)
