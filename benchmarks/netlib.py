"""The Netlib problems in the folder that JAXIPM_TEST_DATA names: status, error, steps, and time beside HiGHS."""

import argparse
import csv
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, sparse

import jaxipm
from benchmarks import timing


class Entry(NamedTuple):
    name: str
    rows: int
    path: Path
    status: jaxipm.Status
    optimum: float


def entries(data: Path) -> Iterator[Entry]:
    """The problems that the two folders' indexes list."""
    for folder in (data / "netlib", data / "netlib_infeasible"):
        with open(folder / "index.csv", newline="") as index:
            for row in csv.DictReader(index):
                path, status = folder / f"{row['name']}.mps.gz", jaxipm.Status(int(row["status"]))
                yield Entry(row["name"], int(row["rows"]), path, status, float(row["optimum"] or "nan"))


def measure(entry: Entry) -> float:
    """Print a problem's row, and return our time over HiGHS's."""
    lp = jaxipm.read_mps(entry.path)
    result, bounds = jax.block_until_ready(jaxipm.solve(lp)), np.stack([lp.bounds.lb, lp.bounds.ub], -1)
    ours = timing.seconds(lambda: jaxipm.solve(lp))
    A_ub, A_eq = (None if A is None else sparse.csc_array(A) for A in (lp.A_ub, lp.A_eq))
    highs = timing.seconds(lambda: optimize.linprog(lp.c, A_ub, lp.b_ub, A_eq, lp.b_eq, bounds).status)
    error = f"{abs(result.fun - entry.optimum) / (1 + abs(entry.optimum)):.0e}" if result.success else ""
    status = jaxipm.Status(int(result.status)).name + ("" if result.status == entry.status else " (wrong)")
    timing.row([entry.name, entry.rows, status, error, int(result.nit), f"{ours:.3f}", f"{highs:.3f}"], 10)
    jax.clear_caches()
    return ours / highs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the problems to run; all by default")
    names = parser.parse_args().names
    if "JAXIPM_TEST_DATA" not in os.environ:
        parser.error("set JAXIPM_TEST_DATA to a folder with netlib/ and netlib_infeasible/")
    timing.pin()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(f"{timing.machine()}. Seconds, without compiling.\n")
    timing.header(["problem", "rows", "status", "error", "steps", "jaxipm", "HiGHS"], 10)
    chosen = [entry for entry in entries(Path(os.environ["JAXIPM_TEST_DATA"])) if not names or entry.name in names]
    ratios = [measure(entry) for entry in chosen]
    print(f"\nOur time over HiGHS's: geometric mean {np.exp(np.mean(np.log(ratios))):.2f}, most {max(ratios):.1f}.")


if __name__ == "__main__":
    main()
