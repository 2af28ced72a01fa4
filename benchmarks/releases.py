"""This checkout beside another: how many times as fast it runs, compiles under jit, and answers a first plain call.

Each checkout's jaxipm runs in a process of its own, on this checkout's workloads. They take turns on one core.
"""

import argparse
import contextlib
import itertools
import json
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import peers, suites, timing, workloads

HERE = Path(__file__).resolve().parent.parent
# `benchmarks` is imported from the working directory before the checkout is put ahead of it.
START = "import sys, benchmarks; sys.path.insert(0, sys.argv[1]); import benchmarks.release_worker as w; w.serve()"
COMPILED = ["dense10", "battery", "terrain"]
WIDTH = 17
Ask = Callable[..., Any]


class Times(NamedTuple):
    other: float
    this: float

    @property
    def ratio(self) -> float:
        return self.other / self.this


@contextlib.contextmanager
def worker(checkout: Path) -> Iterator[Ask]:
    """A function that calls a method of `release_worker.Measurer` in a new process, with a checkout's jaxipm."""
    command = [sys.executable, "-c", START, str(checkout)]
    with subprocess.Popen(command, cwd=HERE, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def ask(method: str, **keywords: object) -> Any:
            print(json.dumps([method, keywords]), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise SystemExit(f"The process that measures {checkout} has failed.")
            return json.loads(answer)

        if (package := Path(ask("package"))) != (checkout / "jaxipm").resolve():
            raise SystemExit(f"jaxipm was imported from {package}, not from {checkout}.")
        yield ask


def _best(rounds: int, other: Callable[[], float], this: Callable[[], float]) -> Times:
    laps = [Times(other(), this()) for _ in range(rounds)]
    return Times(min(lap.other for lap in laps), min(lap.this for lap in laps))


def _summary(ratios: list[float]) -> None:
    if ratios:
        print(f"\nLeast ratio {min(ratios):.2f}, geometric mean {statistics.geometric_mean(ratios):.2f}.")


def run_times(checkout: Path, group: str, names: list[str], batch: int | None, rounds: int) -> None:
    """Print a set's microseconds per problem, and the share of the problems whose answers agree."""
    print()
    timing.header([group, "other, us", "this, us", "answers agree", "ratio"], WIDTH)
    ratios = []
    with worker(checkout) as other, worker(HERE) as this:
        for workload in suites.available(names, batch):
            count = workloads.size(workload.arguments)
            theirs = other("prepare", name=workload.name, batch=count)
            ours = theirs and this("prepare", name=workload.name, batch=count)
            if not ours:
                print(f"Skipped {workload.name}: a checkout has no quadprog.")
                continue
            times = _best(rounds, lambda: other("lap"), lambda: this("lap"))
            ratios.append(times.ratio)
            agree = peers.share_right(np.array(ours), np.array(theirs))
            cells = [f"{seconds / count * 1e6:.1f}" for seconds in times]
            timing.row([workload.name, *cells, f"{agree:.1%}", f"{times.ratio:.2f}"], WIDTH)
    _summary(ratios)


def _first(checkout: Path, call: dict[str, object]) -> float:
    with worker(checkout) as ask:
        return ask("first", **call)


def first_times(checkout: Path, names: list[str], jit: bool, batch: int | None, rounds: int) -> None:
    """Print the seconds before a first solve and a first smoothed gradient, each in a process that has done nothing."""
    print()
    timing.header(["compiling in jit" if jit else "first plain call", "other, s", "this, s", "ratio"], WIDTH)
    ratios = []
    for name, gradient in itertools.product(names, (False, True)):
        call = {"name": name, "batch": batch, "gradient": gradient, "jit": jit}
        times = _best(rounds, partial(_first, checkout, call), partial(_first, HERE, call))
        ratios.append(times.ratio)
        label = f"{name} {'gradient' if gradient else 'solve'}"
        timing.row([label, *(f"{seconds:.1f}" for seconds in times), f"{times.ratio:.2f}"], WIDTH)
    _summary(ratios)


def main() -> None:
    parts = ["run", "jit", "plain"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the folder of the other checkout")
    suites.add_options(parser)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the times to measure")
    parser.add_argument("--compiled", nargs="+", default=COMPILED, help="the workloads of `jit` and `plain`")
    parser.add_argument("--rounds", type=int, default=5, help="of each run, of which the best counts")
    parser.add_argument("--compile-rounds", type=int, default=2, help="the same for `jit` and `plain`")
    options = parser.parse_args()
    checkout = options.checkout.resolve()
    if not (checkout / "jaxipm").is_dir():
        parser.error(f"{checkout} is not a checkout of jaxipm")
    timing.pin()
    print(f"{timing.machine()}. A ratio above 1 means that this checkout is quicker than {checkout}.")
    if "run" in options.only:
        for group, names in suites.by_set(options.workloads).items():
            run_times(checkout, group, names, options.batch, options.rounds)
    for part in ("jit", "plain"):
        if part in options.only:
            first_times(checkout, options.compiled, part == "jit", options.batch, options.compile_rounds)


if __name__ == "__main__":
    main()
