"""Large batches: on one core, on all cores, and on two devices."""

import argparse
import functools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import applications, peers, timing, workloads
from benchmarks.peers import with_moreau
from benchmarks.peers.forms import Run
from benchmarks.workloads import Arguments

# The batch of each workload in the table on all cores.
BATCHES = {"dense10": 16_384, "dense50": 512, "terrain": 256}


def growth() -> None:
    """Time per LP and working memory for dense5, with the whole result returned."""
    timing.pin()
    print(f"{timing.machine()}\n")
    runs, memory, solve = {}, {}, jax.jit(jaxipm.solve)
    for batch in (10_000, 1_000_000):
        lp = jax.tree.map(jnp.asarray, jaxipm.LP(**workloads.make("dense5", batch)))
        compiled = solve.lower(lp).compile()
        runs[str(batch)], memory[batch] = functools.partial(compiled, lp), compiled.memory_analysis().temp_size_in_bytes
        compiled(lp)
    times = timing.race(runs)
    timing.header(["batch", "us per LP", "working MB"])
    for batch, used in memory.items():
        timing.row([f"{batch:,}", f"{times[str(batch)] / batch * 1e6:.2f}", f"{used / 1e6:.1f}"])


def _problems(name: str) -> Arguments:
    if name in applications.SPEED:
        return applications.SPEED[name](BATCHES[name], np.random.default_rng(0))
    return workloads.make(name, BATCHES[name])


def _plain(arguments: Arguments) -> Run:
    return lambda: jaxipm.linprog(**arguments).fun


def one_core() -> None:
    """The seconds of each plain call on one core, as JSON. `cores` runs this in a process of its own."""
    timing.pin()
    runs = {name: _plain(_problems(name)) for name in BATCHES}
    jax.block_until_ready([run() for run in runs.values()])
    print(json.dumps(timing.race(runs)))


def cores() -> None:
    """Plain calls on every core that the process may use, beside one core, and beside Moreau with its threads."""
    command = [sys.executable, "-m", "benchmarks.scale", "one-core"]
    alone = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
    print(f"{timing.machine()}. Microseconds per LP (share right).\n")
    timing.header(["workload", "batch", "one core", "all cores", "speed-up", "moreau", "ratio"], 14)
    for name, batch in BATCHES.items():
        arguments = _problems(name)
        runs = {"jaxipm": _plain(arguments), "moreau": with_moreau.prepare(arguments)}
        reference = peers.reference(arguments)
        right = {solver: peers.share_right(run(), reference) for solver, run in runs.items()}
        times = timing.race(runs)
        ours, theirs = (f"{times[solver] / batch * 1e6:.1f} ({right[solver]:.1%})" for solver in runs)
        speed_up = f"{alone[name] / times['jaxipm']:.2f}"
        ratio = f"{times['moreau'] / times['jaxipm']:.1f}"
        timing.row([name, f"{batch:,}", f"{alone[name] / batch * 1e6:.1f}", ours, speed_up, theirs, ratio], 14)


def devices() -> None:
    """dense10 on two CPU devices, beside the jitted solve on one. The uneven batch cannot be split beforehand."""
    timing.pin(2)
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("batch",))
    halves = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("batch"))
    print(f"{timing.machine()}\n")
    timing.header(["batch", "two devices / one"])
    for batch in (8191, 32_768):
        lp = jax.tree.map(jnp.asarray, jaxipm.LP(**workloads.make("dense10", batch)))
        split = lp if batch % 2 else jax.device_put(lp, halves)
        one = functools.partial(jax.jit(jaxipm.solve), lp)
        two = functools.partial(jaxipm.solve_sharded, split, mesh)
        jax.block_until_ready([one(), two()])
        times = timing.race({"one": one, "two": two})
        timing.row([f"{batch:,}", f"{times['one'] / times['two']:.2f}"])


MODES = {"growth": growth, "cores": cores, "one-core": one_core, "devices": devices}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=list(MODES))
    jax.config.update("jax_enable_x64", True)
    MODES[parser.parse_args().what]()
