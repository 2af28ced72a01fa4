"""What float32, a smoothed gradient and a warm start cost on any workload, as multiples of a cold solve in float64."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import ours, peers, suites, timing, workloads
from benchmarks.workloads import Arguments

SMOOTHING = 1e-3
# In float32, an objective is right within this of float64's.
SINGLE_ERROR = 1e-4


def _outcome(result: jaxipm.Result) -> ours.Outcome:
    return ours.Outcome(result.fun, result.status, result.nit)


def _compiled(arguments: Arguments, function: Callable[..., Any], *others: Any) -> Callable[[], Any]:
    """`function(problems, *others)` under jit, where the arrays that vary are its inputs."""
    own = jax.tree.map(jnp.asarray, {key: arguments[key] for key in workloads.varying(arguments)})
    run = jax.jit(lambda own, *others: function(arguments | own, *others)).lower(own, *others).compile()
    return lambda: run(own, *others)


class Cold:
    """A batch's solve in float64 from no start, which the others are set beside."""

    def __init__(self, arguments: Arguments) -> None:
        self.arguments = arguments
        self.run = _compiled(arguments, ours.solve)
        self.result = self.run()

    def multiple(self, run: Callable[[], object]) -> str:
        times = timing.race({"cold": self.run, "other": run})
        return f"{times['other'] / times['cold']:.2f}"


def float32(cold: Cold) -> dict[str, str]:
    """The time, and the share that is right."""
    run = _compiled(jax.tree.map(np.float32, cold.arguments), ours.solve)
    right = peers.share_right(_outcome(run()).objectives, _outcome(cold.result).objectives, SINGLE_ERROR)
    return {"float32": cold.multiple(run), "right": f"{right:.1%}"}


def gradient(cold: Cold) -> dict[str, str]:
    """The time of a smoothed solve with its gradient in all that varies, and the share whose gradient is finite."""

    def with_gradient(problems: Arguments) -> tuple[jax.Array, Arguments]:
        def loss(own: Arguments) -> jax.Array:
            result = ours.solve(problems | own, smoothing=SMOOTHING)
            return jnp.sum(jnp.where(result.success[:, None], result.x, 0) ** 2)

        return jax.value_and_grad(loss)({key: problems[key] for key in workloads.varying(problems)})

    run = _compiled(cold.arguments, with_gradient)
    _, gradients = run()
    is_finite = [np.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(gradients)]
    return {"gradient": cold.multiple(run), "finite": f"{np.all(is_finite, 0).mean():.1%}"}


def warm(cold: Cold) -> dict[str, str]:
    """The time and the steps from the result of the problem before in the batch, related or not."""
    neighbours = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, 0), cold.result)
    run = _compiled(cold.arguments, lambda problems, start: ours.solve(problems, start=start), neighbours)
    steps = run().nit.sum() / cold.result.nit.sum()
    return {"warm": cold.multiple(run), "its steps": f"{steps:.2f}"}


MEASURES: dict[str, Callable[[Cold], dict[str, str]]] = {each.__name__: each for each in (float32, gradient, warm)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    suites.add_options(parser)
    parser.add_argument("--only", nargs="+", choices=list(MEASURES), default=list(MEASURES))
    options = parser.parse_args()
    timing.pin()
    jax.config.update("jax_enable_x64", True)
    print(f"{timing.machine()}.\n")
    names = [name for members in suites.by_set(options.workloads).values() for name in members]
    for k, workload in enumerate(suites.available(names, options.batch)):
        cold = Cold(workload.ours)
        cells = {title: cell for measure in options.only for title, cell in MEASURES[measure](cold).items()}
        if k == 0:
            timing.header(["workload", *cells])
        timing.row([workload.name, *cells.values()])
        jax.clear_caches()


if __name__ == "__main__":
    main()
