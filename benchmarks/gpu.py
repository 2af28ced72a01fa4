"""Modelled time on a GPU, beside qpax. Nothing here is measured on one: `gpu_model` says what the model knows.

JAX_PLATFORMS=cpu python -m benchmarks.gpu dense5 ball --gpu a100 t4 --peer --infeasible
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import suites, workloads
from benchmarks.gpu_model import Model
from benchmarks.gpu_program import CARDS
from benchmarks.workloads import Arguments

# Of the problems, with --infeasible and --nan.
SPOILT_SHARE = 0.01
# The float32 default of jaxipm.
TOL = 1e-5


def solve(shared: Arguments, own: Arguments) -> jaxipm.Result:
    return jaxipm.linprog(**shared | own)


def gradient(shared: Arguments, own: Arguments) -> tuple[jaxipm.Result, Arguments]:
    """A solve, and the gradient of a function of x in everything that varies."""

    def loss(own: Arguments) -> tuple[jax.Array, jaxipm.Result]:
        result = solve(shared, own)
        return jnp.sum(jnp.where(result.success[:, None], result.x, 0) ** 2), result

    return jax.grad(loss, has_aux=True)(own)[::-1]


def solve_by_qpax(shared: Arguments, own: Arguments) -> Any:
    import qpax

    from benchmarks.peers.with_jax import qpax_arguments

    return jax.vmap(lambda one: qpax.solve_qp(*qpax_arguments(shared | one), solver_tol=TOL))(own)


def infeasible(own: Arguments) -> Arguments | None:
    """Some problems with two rows that contradict each other, if each has a dense matrix of its own."""
    for side in ("eq", "ub"):
        A, b = own.get(f"A_{side}"), own.get(f"b_{side}")
        if isinstance(A, np.ndarray) and b is not None:
            A, b, some = A.copy(), b.copy(), slice(None, None, round(1 / SPOILT_SHARE))
            A[some, 1], b[some, 1] = -A[some, 0], -b[some, 0] - 1
            return own | {f"A_{side}": A, f"b_{side}": b}
    return None


def with_nan(own: Arguments) -> Arguments:
    """Some problems with NaN for all their data."""

    def spoil(array: np.ndarray) -> np.ndarray:
        array = array.copy()
        array[:: round(1 / SPOILT_SHARE)] = np.nan
        return array

    return jax.tree.map(spoil, own)


def rows(name: str, options: argparse.Namespace) -> Iterator[str]:
    """The table's lines for a workload."""
    problems = suites.make(name, options.batch, options.seed).ours
    own = {key: jax.tree.map(np.float32, problems[key]) for key in workloads.varying(problems)}
    shared = {key: value for key, value in problems.items() if key not in own}

    def modelled(case: str, model: Model, own: Arguments) -> Iterator[str]:
        result = model.run(own)
        result = result[0] if case == "gradient" else result
        optimal = f"{np.mean(result.success):.2%}" if isinstance(result, jaxipm.Result) else ""
        for gpu in options.gpu:
            e = model.estimate(gpu)
            counts = f"{e.kernels:,.0f} | {e.calls:,.0f} | {e.waits:,.0f} | {e.memory / 1e6:,.0f}"
            yield f"| {name} | {case} | {gpu} | {e.microseconds / options.batch:.2f} | {counts} | {optimal} |"
            if options.loops:
                yield from e.loops

    model = Model(functools.partial(solve, shared), own)
    yield from modelled("solve", model, own)
    if options.infeasible and (spoilt := infeasible(own)):
        yield from modelled("1% infeasible", model, spoilt)
    if options.nan:
        yield from modelled("1% NaN", model, with_nan(own))
    if options.gradient:
        yield from modelled("gradient", Model(functools.partial(gradient, shared), own), own)
    if options.peer:
        yield from modelled("qpax", Model(functools.partial(solve_by_qpax, shared), own), own)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=["dense5", "dense20", "knapsack", "ball"])
    parser.add_argument("--batch", type=int, default=8192)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--gpu", nargs="+", choices=list(CARDS), default=["a100"])
    parser.add_argument("--peer", action="store_true", help="model qpax too")
    parser.add_argument("--gradient", action="store_true", help="model a solve with its gradient too")
    parser.add_argument("--infeasible", action="store_true", help="also with 1%% of the problems infeasible")
    parser.add_argument("--nan", action="store_true", help="also with NaN in 1%% of the problems")
    parser.add_argument("--loops", action="store_true", help="show each loop's trips and launches")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    print("| Workload | Case | GPU | Modelled µs per LP | Kernels | Library calls | Waits | Working MB | OPTIMAL |")
    print("|---" * 9 + "|")
    for name in options.workloads:
        for line in rows(name, options):
            print(line, flush=True)


if __name__ == "__main__":
    main()
