"""The sets of workloads beside the peers: time per problem, and the ratio to the fastest peer that is right."""

import argparse
import importlib.util
import statistics
from pathlib import Path

import jax

from benchmarks import ours, peers, ratios, suites, timing, workloads
from benchmarks.peers.heats import Trial, heats

# This many of the fastest right entrants take turns with jaxipm.
FINALISTS = 2
WIDTH = 13
LEGEND = """Microseconds per problem, with each peer's best setting, and the share right where it is not all.
A time after ~ is from one trial, in which the peer was behind. A blank is a peer that was not tried."""


def _entrants(arguments: workloads.Arguments, chosen: list[str], any_size: bool) -> list[peers.Entrant]:
    able = [entrant for entrant in peers.ENTRANTS if entrant.peer in chosen and entrant.takes(arguments)]
    return [entrant for entrant in able if any_size or entrant.is_near(arguments)]


def _cell(seconds: float, right: float) -> str:
    return f"{seconds * 1e6:.1f}" + (f" ({right:.1%})" if right < 1 else "")


def _peer_cell(peer: str, finalists: list[Trial], trials: list[Trial]) -> str:
    """A peer's fastest right setting, or its fastest if none is right."""
    candidates = [*finalists, *(trial for trial in trials if trial.competes), *trials]
    best = next((trial for trial in candidates if trial.entrant.peer == peer), None)
    if best is None:
        return ""
    return ("" if best in finalists else "~") + _cell(best.seconds, best.right)


def measure(workload: suites.Workload, chosen: list[str], any_size: bool) -> ratios.Ratio | None:
    """Print a workload's row. It has a ratio if we have every problem right and a peer competes."""
    arguments, batch = workload.arguments, workloads.size(workload.arguments)
    wanted = peers.reference(arguments)
    trials = heats(_entrants(arguments, chosen, any_size), arguments, wanted)
    finalists = [trial for trial in trials if trial.count == batch and trial.competes][:FINALISTS]

    run = ours.prepare(workload.ours)
    outcome = run()
    right = peers.share_right(outcome.objectives, wanted)
    times = timing.race({"jaxipm": run} | {trial.entrant.name: trial.run for trial in finalists})
    seconds = times["jaxipm"] / batch
    finalists = [trial._replace(seconds=times[trial.entrant.name] / batch) for trial in finalists]
    finalists.sort(key=lambda trial: trial.seconds)

    ratio, verdict = None, ["none", ""]
    if finalists and right == 1:
        best = finalists[0]
        ratio = ratios.Ratio(
            workload.group, workload.name, best.seconds / seconds, best.entrant.peer, best.entrant.setting
        )
        verdict = [f"{ratio.ratio:.2f}", best.entrant.name]
    cells = [_cell(seconds, right), *(_peer_cell(peer, finalists, trials) for peer in chosen)]
    timing.row([workload.name, *cells, f"{ours.share_leaving_lean(workload.ours):.1%}", *verdict], WIDTH)
    return ratio


def table(group: str, names: list[str], options: argparse.Namespace) -> list[ratios.Ratio]:
    """Print the rows of a set's workloads, and their least and mean ratio."""
    print()
    timing.header([group, "jaxipm", *options.peers, "leaving lean", "ratio", "fastest peer"], WIDTH)
    rows = [measure(each, options.peers, options.any_size) for each in suites.available(names, options.batch)]
    measured = [row for row in rows if row is not None]
    if values := [row.ratio for row in measured]:
        mean = statistics.geometric_mean(values)
        print(f"\nLeast ratio {min(values):.2f}, geometric mean {mean:.2f}, over {len(values)} of {len(names)}.")
    return measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    suites.add_options(parser)
    by_lower_case = {peer.lower(): peer for peer in peers.MODULES}
    parser.add_argument("--peers", nargs="+", type=str.lower, choices=by_lower_case, default=list(by_lower_case))
    parser.add_argument("--any-size", action="store_true", help="try peers even at sizes where they are far behind")
    parser.add_argument("--save", type=Path, help="a JSON file for the ratios, which benchmarks.chart draws")
    options = parser.parse_args()
    options.peers = [by_lower_case[name] for name in options.peers]
    # HiGHS and PIQP give the reference answers.
    modules = {peers.MODULES[peer] for peer in ("HiGHS", "PIQP", *options.peers)}
    if missing := sorted(module for module in modules if importlib.util.find_spec(module) is None):
        parser.error(f'{", ".join(missing)} not found: run pip install ".[bench]" in the checkout')
    timing.pin()
    jax.config.update("jax_enable_x64", True)
    print(f"{timing.machine()}.\n{LEGEND}")
    measured = []
    for group, names in suites.by_set(options.workloads).items():
        measured += table(group, names, options)
        if options.save:
            ratios.write(options.save, ratios.Ratios(timing.machine(), measured))


if __name__ == "__main__":
    main()
