"""Find each peer's best setting for a workload, without running the hopeless ones on the whole batch."""

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from benchmarks.peers import Entrant, share_right
from benchmarks.peers.forms import Run
from benchmarks.workloads import Arguments, select, size

# A peer competes if it has this share right.
COMPETES = 0.99
# A trial has as many problems as take this many seconds, within these limits.
TRIAL_SECONDS, FEWEST, MOST = 0.04, 2, 64
# An entrant whose trial is this many times slower than a competing one's whole batch goes no further.
HOPELESS = 2


class Trial(NamedTuple):
    """An entrant on the first `count` problems of a batch."""

    entrant: Entrant
    run: Run
    count: int
    seconds: float  # For each problem.
    right: float

    @property
    def competes(self) -> bool:
        return self.right >= COMPETES


def _trial(entrant: Entrant, arguments: Arguments, wanted: np.ndarray, count: int) -> Trial:
    """Time a second run by the CPU's clock, so that other programs cannot make an entrant look hopeless."""
    run = entrant.prepare(select(arguments, slice(count)))
    np.asarray(run())
    begin = time.process_time()
    found = np.asarray(run())
    seconds = (time.process_time() - begin) / count
    return Trial(entrant, run, count, seconds, share_right(found, wanted[:count]))


def _short_trial(entrant: Entrant, arguments: Arguments, wanted: np.ndarray) -> Trial:
    batch = size(arguments)
    if entrant.compiles:
        return _trial(entrant, arguments, wanted, batch)
    first = _trial(entrant, arguments, wanted, min(FEWEST, batch))
    most = min(MOST, batch)
    count = most if first.seconds * most < TRIAL_SECONDS else int(TRIAL_SECONDS / first.seconds)
    return _trial(entrant, arguments, wanted, count) if count > first.count else first


def heats(entrants: Iterable[Entrant], arguments: Arguments, wanted: np.ndarray) -> list[Trial]:
    """Every entrant's longest trial, fastest first. Those that may be the fastest right one get the whole batch."""
    batch, fastest, trials = size(arguments), np.inf, []
    short = [_short_trial(entrant, arguments, wanted) for entrant in entrants]
    for trial in sorted(short, key=lambda trial: trial.seconds):
        if trial.count < batch and trial.seconds < HOPELESS * fastest:
            trial = _trial(trial.entrant, arguments, wanted, batch)
        if trial.count == batch and trial.competes:
            fastest = min(fastest, trial.seconds)
        trials.append(trial)
    return sorted(trials, key=lambda trial: trial.seconds)
