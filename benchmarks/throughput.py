"""Both benchmarks beside the peers: time per LP, the share of right answers, and the ratio to the best peer."""

import argparse
import importlib.util
import statistics
from typing import Any

import jax
import numpy as np

import jaxipm
from benchmarks import applications, peers, timing, workloads
from benchmarks.workloads import Arguments

# An objective is right within this of HiGHS's, relative to 1 + its size. A peer competes with this share right.
RIGHT, COMPETES = 1e-6, 0.99
# After its first run, a peer that is this many times slower than the fastest right one is not run again.
HOPELESS = 4


def ours(arguments: Arguments, **options: Any) -> peers.Run:
    """jaxipm exactly as the peers in JAX are run: one problem's solve under jit and vmap."""

    def solve(one: Arguments) -> jax.Array:
        result = jaxipm.linprog(**one, **options)
        return jax.numpy.where(result.success, result.fun, np.nan)

    return peers.mapped(arguments, solve)


def share_right(found: Any, reference: np.ndarray, tolerance: float = RIGHT) -> float:
    return float(np.mean(abs(np.asarray(found) - reference) <= tolerance * (1 + abs(reference))))


def measure(name: str, batch: int, rivals: list[str]) -> float:
    """Print a workload's row, and return its ratio."""
    if name in applications.SPEED:
        arguments, available = applications.SPEED[name](batch, np.random.default_rng(0)), peers.SPARSE_PEERS
        runs = {"jaxipm": ours(applications.with_sparse(arguments))}
    else:
        arguments, available = workloads.make(name, batch), peers.PEERS
        runs = {"jaxipm": ours(arguments)}
    runs |= {rival: available[rival](arguments) for rival in rivals}
    reference = peers.highs(arguments)()
    right = {solver: share_right(run(), reference) for solver, run in runs.items()}
    times = timing.race(runs, rounds=1)
    competing = [rival for rival in rivals if right[rival] >= COMPETES]
    fastest = min(times[rival] for rival in competing)
    times |= timing.race({s: runs[s] for s in ("jaxipm", *competing) if s == "jaxipm" or times[s] < HOPELESS * fastest})
    best = min(competing, key=times.__getitem__)
    ratio = times[best] / times["jaxipm"] if right["jaxipm"] == 1 else np.nan
    few = min(batch, 32)
    scipy = timing.seconds(peers.scipy(workloads.select(arguments, slice(few)))) / few
    cells = [f"{times[solver] / batch * 1e6:.1f} ({right[solver]:.1%})" for solver in runs]
    timing.row([name, *cells, f"{scipy * 1e6:.0f}", f"{ratio:.1f} ({best})"], 16)
    return ratio


def table(names: list[str], batch: int, rivals: list[str]) -> None:
    """Print the rows of some workloads, and their least and mean ratio."""

    def is_large(name: str) -> bool:
        return name in applications.SPEED or (name.startswith("dense") and int(name[5:]) >= 50)

    print()
    timing.header(["workload", "jaxipm", *rivals, "scipy", "ratio"], 16)
    ratios = [measure(name, -(-batch // 4) if is_large(name) else batch, rivals) for name in names]
    print(f"\nLeast ratio {np.min(ratios):.1f}, geometric mean {np.exp(statistics.fmean(np.log(ratios))):.1f}.")


def main() -> None:
    groups = {"small": list(workloads.WORKLOADS), "applications": list(applications.SPEED)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(groups), help="a group, or a name such as dense30 or cvar")
    parser.add_argument("--batch", type=int, default=1024, help="a quarter of it for applications and from dense50 on")
    parser.add_argument("--peers", nargs="+", choices=list(peers.PEERS), default=list(peers.PEERS))
    options = parser.parse_args()
    modules = {"highspy", *(peer for peer in options.peers if peer != "highs")}
    if missing := sorted(module for module in modules if importlib.util.find_spec(module) is None):
        parser.error(f'{", ".join(missing)} not found: run pip install ".[bench]" in the checkout')
    timing.pin()
    jax.config.update("jax_enable_x64", True)
    print(f"{timing.machine()}. Microseconds per LP (share right).")
    names = [name for each in options.workloads for name in groups.get(each, [each])]
    if small := [name for name in names if name not in applications.SPEED]:
        table(small, options.batch, options.peers)
    if sparse := [name for name in names if name in applications.SPEED]:
        table(sparse, options.batch, [peer for peer in options.peers if peer in peers.SPARSE_PEERS])


if __name__ == "__main__":
    main()
