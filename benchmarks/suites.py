"""The four sets of workloads, at the batch sizes at which they are measured."""

import argparse
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from benchmarks import applications, operations, quadratic, workloads
from benchmarks.workloads import Arguments

SETS = {
    "small": workloads.WORKLOADS,
    "applications": applications.SPEED,
    "operations": operations.SPEED,
    "quadratic": quadratic.SPEED,
}
# Problems with `MANY_VARIABLES` or more come in the smaller batch.
BATCH, SMALLER_BATCH, MANY_VARIABLES = 1024, 256, 100


class Workload(NamedTuple):
    group: str
    name: str
    arguments: Arguments

    @property
    def ours(self) -> Arguments:
        """The arguments as jaxipm is given them. Only the applications have sparse matrices that vary."""
        return applications.with_sparse(self.arguments) if self.group == "applications" else self.arguments


def group_of(name: str) -> str:
    """The set that holds a workload. `dense` with any number of rows is among the small ones."""
    if name.startswith("dense") and name.removeprefix("dense").isdigit():
        return "small"
    for group, families in SETS.items():
        if name in families:
            return group
    known = [*SETS, *(each for families in SETS.values() for each in families)]
    raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(known)}")


def make(name: str, batch: int | None = None, seed: int = 0) -> Workload:
    """One workload, by default at its own batch size."""
    group = group_of(name)

    def build(count: int) -> Arguments:
        if group == "small":
            return workloads.make(name, count, seed)
        return SETS[group][name](count, np.random.default_rng(seed))

    if batch is None:
        batch = BATCH if build(1)["c"].shape[-1] < MANY_VARIABLES else SMALLER_BATCH
    return Workload(group, name, build(batch))


def available(names: Iterable[str], batch: int | None) -> Iterator[Workload]:
    """The workloads one at a time. Those that lack their data are skipped, with the reason printed."""
    for name in names:
        try:
            yield make(name, batch)
        except operations.MissingData as reason:
            print(f"Skipped {name}: {reason}.")


def by_set(chosen: Iterable[str]) -> dict[str, list[str]]:
    """The names of the workloads in each set, from the names of sets and of workloads."""
    names = dict.fromkeys(name for each in chosen for name in SETS.get(each, [each]))
    groups = {group: [name for name in names if group_of(name) == group] for group in SETS}
    return {group: members for group, members in groups.items() if members}


def add_options(parser: argparse.ArgumentParser) -> None:
    """Let a command choose its `workloads` and their `batch`."""

    def known(name: str) -> str:
        if name not in SETS:
            group_of(name)
        return name

    what = f"sets ({', '.join(SETS)}), or workloads such as dense30 or cvar; all by default"
    parser.add_argument("workloads", nargs="*", type=known, default=list(SETS), help=what)
    sizes = f"by default {BATCH}, or {SMALLER_BATCH} from {MANY_VARIABLES} variables"
    parser.add_argument("--batch", type=int, help=sizes)
