"""The process that measures one checkout for `releases`. It reads a call from each line, and answers in JSON."""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxipm
from benchmarks import ours, suites, timing, workloads
from benchmarks.workloads import Arguments

SMOOTHING = 1e-3


class Measurer:
    """The calls that can be made."""

    run: Callable[[], ours.Outcome]

    def package(self) -> str:
        return str(Path(jaxipm.__file__).resolve().parent)

    def prepare(self, name: str, batch: int | None) -> list[float] | None:
        """Compile a workload for `lap`, and give its objectives, or None if this checkout has no solver for it."""
        arguments = suites.make(name, batch).ours
        if "P" in arguments and not hasattr(jaxipm, "quadprog"):
            return None
        self.run = ours.prepare(arguments)
        return self.run().objectives.tolist()

    def lap(self) -> float:
        return timing.lap(self.run)

    def first(self, name: str, batch: int | None, gradient: bool, jit: bool) -> float:
        """The seconds to trace and compile under jit, or those of a whole plain call. A process can tell only one."""
        jax.config.update("jax_enable_compilation_cache", False)
        arguments = suites.make(name, batch).ours
        inputs = jax.tree.map(jnp.asarray, {key: arguments[key] for key in workloads.varying(arguments)})

        def solution(own: Arguments) -> tuple[jax.Array, ...]:
            result = ours.solve(arguments | own)
            return result.x, result.fun, result.status

        def loss(own: Arguments) -> jax.Array:
            return jnp.sum(ours.solve(arguments | own, smoothing=SMOOTHING).x ** 2)

        function = jax.value_and_grad(loss) if gradient else solution
        if jit:
            return timing.seconds(lambda: jax.jit(function).lower(inputs).compile())
        return timing.seconds(lambda: function(inputs))


def serve() -> None:
    jax.config.update("jax_enable_x64", True)
    measurer = Measurer()
    for line in sys.stdin:
        method, keywords = json.loads(line)
        print(json.dumps(getattr(measurer, method)(**keywords)), flush=True)
