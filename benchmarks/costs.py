"""What things cost beside a plain solve: gradients, stragglers, warm starts, one LP, and the first call."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import timing, workloads
from benchmarks.peers import with_jax
from benchmarks.peers.forms import TOL, Run
from benchmarks.workloads import Arguments
from jaxipm.api.prepare import prepare
from jaxipm.methods.default import correctors

SMOOTHING = 0.01
STRAGGLERS = 0.01  # Their share of the batch.
MOVE = 0.01  # The relative change in the data before a warm start.
LOOP = 200  # Problems in the Python loop.


def compile_seconds(jitted: jax.stages.Wrapped, *arguments: object) -> float:
    """The time to trace and compile a function that has not been called yet."""
    return timing.seconds(lambda: jitted.lower(*arguments).compile())


class Objectives(NamedTuple):
    fun: jax.Array
    x: jax.Array
    nit: jax.Array


class Workload:
    """A batch, with its solve compiled under jit."""

    def __init__(self, name: str, batch: int) -> None:
        self.arguments, self.batch = workloads.make(name, batch), batch
        self.inputs = {key: jnp.asarray(self.arguments[key]) for key in workloads.varying(self.arguments)}
        self.first_plain_call = timing.seconds(lambda: jaxipm.linprog(**self.arguments))
        jax.clear_caches()
        self.solve = jax.jit(self.objectives)
        self.first_call = compile_seconds(self.solve, self.inputs)
        jax.block_until_ready(self.plain())

    def result(self, inputs: Arguments, **options: Any) -> jaxipm.Result:
        return jaxipm.linprog(**self.arguments | inputs, **options)

    def objectives(self, inputs: Arguments) -> Objectives:
        result = self.result(inputs)
        return Objectives(result.fun, result.x, result.nit)

    def plain(self) -> Objectives:
        return self.solve(self.inputs)

    def beside(self, **runs: Run) -> dict[str, float]:
        """Each run's time as a multiple of the plain solve's."""
        jax.block_until_ready([run() for run in runs.values()])
        times = timing.race({"plain": self.plain} | runs)
        return {name: times[name] / times["plain"] for name in runs}


def first_call(w: Workload) -> dict[str, str]:
    """Seconds to trace and compile under jit, and for the whole first call without jit. Each beside qpax's."""
    run = with_jax.qpax(w.arguments)
    their_compiling = compile_seconds(run.func, *run.args)
    their_call = their_compiling + timing.seconds(run)
    return {
        "first call": f"{w.first_call:.1f} s",
        "/ qpax's": f"{w.first_call / their_compiling:.1f}",
        "without jit": f"{w.first_plain_call:.1f} s",
        "/ qpax's call": f"{w.first_plain_call / their_call:.1f}",
    }


def gradient(w: Workload) -> dict[str, str]:
    """The smoothed value and its gradient in all that varies, beside qpax's."""
    import qpax

    def loss(inputs: Arguments) -> jax.Array:
        return jnp.sum(w.result(inputs, smoothing=SMOOTHING).x ** 2)

    def qpax_loss(one: Arguments) -> jax.Array:
        x = qpax.solve_qp_primal(*with_jax.qpax_arguments(w.arguments | one), solver_tol=TOL, target_kappa=SMOOTHING)
        return jnp.sum(x**2)

    ours, theirs = jax.jit(jax.value_and_grad(loss)), jax.jit(jax.vmap(jax.value_and_grad(qpax_loss)))
    ours(w.inputs)
    if not np.mean(np.isfinite(theirs(w.inputs)[0])) >= 0.99:
        return {"qpax's gradient / ours": "fails"}
    times = timing.race({"ours": lambda: ours(w.inputs), "qpax": lambda: theirs(w.inputs)}, rounds=2)
    return {"qpax's gradient / ours": f"{times['qpax'] / times['ours']:.0f}"}


def stragglers(w: Workload) -> dict[str, str]:
    """A batch with 1% infeasible problems, or, where only the costs vary, 1% with costs over 12 decades."""
    rng, spoiled = np.random.default_rng(1), {key: np.array(value) for key, value in w.inputs.items()}
    bad = rng.choice(w.batch, round(STRAGGLERS * w.batch), replace=False)
    kind = next((kind for kind in ("eq", "ub") if f"A_{kind}" in spoiled), None)
    if kind is None:
        spoiled["c"][bad] *= 10 ** rng.uniform(-6, 6, spoiled["c"][bad].shape)
    elif kind == "eq":
        spoiled["A_eq"][bad, 0], spoiled["b_eq"][bad, 0] = abs(spoiled["A_eq"][bad, 0]), -1
    else:
        spoiled["A_ub"][bad, 0], spoiled["b_ub"][bad, 0] = -spoiled["A_ub"][bad, 1], -spoiled["b_ub"][bad, 1] - 1
    inputs = jax.tree.map(jnp.asarray, spoiled)
    return {"stragglers": f"{w.beside(spoiled=lambda: w.solve(inputs))['spoiled']:.2f}"}


def warm(w: Workload) -> dict[str, str]:
    """Steps from the last result as a share of a cold start's, after each entry of c, or of b, moves by 1%."""
    rng, solve = np.random.default_rng(2), jax.jit(lambda inputs, start: w.result(inputs, start=start))
    base = {
        key: np.broadcast_to(v, (w.batch, v.shape[-1]))
        for key, v in w.arguments.items()
        if key[0] in "cb" and key != "bounds"
    }
    useless = jax.tree.map(lambda s: jnp.full(s.shape, np.nan).astype(s.dtype), jax.eval_shape(w.result, w.inputs))
    previous, shares = solve(w.inputs | base, useless), {}
    for letter in "cb":
        # Supplies that are shared must keep their balance, so they all move together.
        shapes = {key: v.shape if letter == "c" or key in w.inputs else (w.batch, 1) for key, v in base.items()}
        moved = {key: v * (1 + MOVE * rng.normal(size=shapes[key])) for key, v in base.items() if key[0] == letter}
        inputs = w.inputs | base | moved
        shares[f"warm, {letter}"] = f"{solve(inputs, previous).nit.sum() / solve(inputs, useless).nit.sum():.2f}"
    return shares


def alone(w: Workload) -> dict[str, str]:
    """One LP per call: under jit, and as plain calls on NumPy arrays in a Python loop that reads each objective."""
    one = jax.tree.map(lambda leaf: leaf[0], w.inputs)
    problems = [workloads.select(w.arguments, k) for k in range(min(LOOP, w.batch))]

    def loop() -> list[float]:
        return [float(jaxipm.linprog(**problem).fun) for problem in problems]

    w.solve(one)
    loop()
    jitted = timing.race({"one": lambda: w.solve(one)}, rounds=50)["one"]
    looped = timing.race({"loop": loop})["loop"] / len(problems)
    return {"one LP": f"{jitted * 1e6:.0f} us", "in a loop": f"{looped * 1e6:.0f} us"}


def arithmetic(w: Workload) -> dict[str, str]:
    """The flops of the Gram matrices, factors and products, per second, as a share of a 1024 by 1024 product's."""
    p, q = sorted(next(value for key, value in w.arguments.items() if key[0] == "A").shape[-2:])
    is_costly = prepare(jaxipm.LP(**w.arguments))[0].setup.shape.costly_factor
    solves = (correctors.THREE_CORRECTORS if is_costly else correctors.ONE_CORRECTOR).solves
    flops = (p * p * q + p**3 / 3 + 2 * p * q + solves * (4 * p * q + 2 * p * p)) * float(w.plain().nit.sum())
    square, product = jnp.ones((1024, 1024)), jax.jit(jnp.matmul)
    return {"rate": f"{flops * w.beside(product=lambda: product(square, square))['product'] / (2 * 1024**3):.0%}"}


MEASURES: dict[str, Callable[[Workload], dict[str, str]]] = {
    each.__name__: each for each in (first_call, gradient, stragglers, warm, alone, arithmetic)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(workloads.WORKLOADS))
    parser.add_argument("--batch", type=int, default=1024, help="problems per workload; a quarter for dense50")
    parser.add_argument("--only", nargs="+", choices=list(MEASURES), default=list(MEASURES))
    options = parser.parse_args()
    timing.pin()
    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.linalg.cholesky)(np.eye(2))  # Start the compiler and LAPACK, so that no first call pays for it.
    print(f"{timing.machine()}. Plain numbers are multiples of the plain solve.\n")
    for k, name in enumerate(options.workloads):
        w = Workload(name, options.batch // 4 if name == "dense50" else options.batch)
        cells = {title: cell for measure in options.only for title, cell in MEASURES[measure](w).items()}
        if k == 0:
            timing.header(["workload", *cells], 10)
        timing.row([name, *cells.values()], 10)


if __name__ == "__main__":
    main()
