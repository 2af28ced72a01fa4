"""Timing on a noisy machine: one core, compiled beforehand, runs taking turns, the best of several."""

import os
import platform
import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax

from jaxipm.backend.threads import cores

# XLA frees a run's memory after its result is ready, which can take 25 ms. Without a pause, the next run pays for it.
# The pause is a busy one: a core that has slept loses most of a millisecond, which is a third of the shortest run.
PAUSE = 0.05


def pin(count: int = 1) -> None:
    """Restart this program on `count` cores, so that every library sizes its thread pool for them."""
    if hasattr(os, "sched_setaffinity") and cores() > count:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


def seconds(run: Callable[[], object]) -> float:
    """The wall time of one call, its device work included."""
    begin = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - begin


def lap(run: Callable[[], object], pause: float = PAUSE) -> float:
    """The wall time of one call, after a busy pause."""
    end = time.perf_counter() + pause
    while time.perf_counter() < end:
        pass
    return seconds(run)


def race(runs: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The best time of each run, which must have been called once already."""
    pause = PAUSE if len(runs) > 1 else 0
    laps = [{name: lap(run, pause) for name, run in runs.items()} for _ in range(rounds)]
    return {name: min(times[name] for times in laps) for name in runs}


def _processor() -> str:
    """The CPU's model where the system tells it, and otherwise its architecture."""
    listing = Path("/proc/cpuinfo")
    model = re.search(r"^model name\s*: (.+)$", listing.read_text(), re.MULTILINE) if listing.exists() else None
    return model[1] if model else platform.machine()


def machine() -> str:
    """What the figures were measured on."""
    count, device = cores(), jax.devices()[0]
    hardware = ("one core" if count == 1 else f"{count} cores") + f" of the CPU ({_processor()})"
    if device.platform != "cpu":
        hardware = f"{device.device_kind} and {hardware}"
    return f"JAX {jax.__version__} and Python {platform.python_version()} on {hardware}"


def row(cells: Sequence[object], width: int = 12) -> None:
    """Print one line of a Markdown table."""
    print("| " + " | ".join(f"{cell!s:<{width}}" for cell in cells) + " |", flush=True)


def header(cells: Sequence[str], width: int = 12) -> None:
    """Print the head of a Markdown table."""
    row(cells, width)
    row(["-" * max(width, len(cell)) for cell in cells], width)
