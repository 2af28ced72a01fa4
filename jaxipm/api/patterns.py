"""The patterns that have been compiled for. They change how long a call takes, and never what it gives."""

import collections
import threading
from typing import Any

import jax
import numpy as np

from jaxipm.backend.tracing import in_transformation, is_traced
from jaxipm.linalg.core import Core
from jaxipm.linalg.pattern import Pattern
from jaxipm.linalg.sparse.analysis import Analysis
from jaxipm.methods.base import Shape
from jaxipm.problem.form import Structure

# Compiling takes about as long as this many nanoseconds in each of a solve's steps.
COMPILING = 5e9 / 15
# The most entries, in a whole batch, that are stored to spare compiling for one more pattern.
MOST_SPARED = 20_000_000
# Shapes, and patterns of each, that are remembered.
REMEMBERED = 64


class Patterns:
    """Each pattern compiles a program of its own, which a loop over matrices of one shape cannot afford.

    So only a shape's first pattern is taken at once. A later one is served by an earlier one that covers it, or else
    by dense algebra, until that has cost it as much time as compiling would. Either stores zeros, so neither serves a
    batch for which they would take much memory.
    """

    def __init__(self) -> None:
        self._taken: dict[Shape, collections.deque[Analysis | Core]] = {}
        self._lost: dict[int, float] = {}
        self._structures: dict[Analysis | Core, Structure] = {}
        self._lock = threading.Lock()

    def analysis(
        self, own: Analysis | Core, shape: Shape, dense_step: float, problems: float
    ) -> Analysis | Core | None:
        """The analysis to use for a matrix that has its `own`, or None for dense algebra. Times are nanoseconds."""
        with self._lock:
            taken = self._taken.setdefault(shape, collections.deque(maxlen=REMEMBERED))
            if own in taken:
                return taken[taken.index(own)]
            if taken and not _compiles_anyway():
                lost = self._lost[hash(own)] = self._lost.pop(hash(own), 0) + dense_step * problems
                _trim(self._lost, REMEMBERED**2)
                room = MOST_SPARED / problems
                if isinstance(own, Analysis):
                    fitting = (each for each in taken if isinstance(each, Analysis) and len(each.cells) <= room)
                    wider = next((each for each in fitting if np.isin(own.cells, each.cells).all()), None)
                    if wider is not None and (len(wider.cells) < 2 * len(own.cells) or lost < COMPILING):
                        return wider
                if lost < COMPILING and shape.dense_rows * shape.n <= room:
                    return None
            taken.append(own)
            _trim(self._taken, REMEMBERED)
            return own

    def structure(self, wanted: Structure) -> Structure:
        """The first that this pattern had, if that covers the bounds wanted; else the one that covers all bounds."""

        def covers(known: Pattern | None, needed: Pattern | None) -> bool:
            return known is None or (needed is not None and bool(np.isin(needed.columns, known.columns).all()))

        with self._lock:
            first = self._structures.setdefault(wanted.analysis, wanted)
            _trim(self._structures, REMEMBERED)
        if first == wanted or _compiles_anyway():
            return wanted
        is_covered = covers(first.lower, wanted.lower) and covers(first.upper, wanted.upper)
        return first if is_covered else Structure(wanted.analysis)


def _trim(memory: dict[Any, Any], most: int) -> None:
    """Forget the oldest entry, if there are too many."""
    if len(memory) > most:
        del memory[next(iter(memory))]


def _compiles_anyway() -> bool:
    """Whether the caller's `jit` is tracing, which stages even an operation on constants."""
    return in_transformation() and is_traced(jax.lax.optimization_barrier(np.zeros((), np.float32)))
