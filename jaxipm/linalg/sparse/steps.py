"""Rounds of independent sums, cut into steps of a few shapes so that a few loops can play any number of them.

A step changes many entries at once, each by a sum of terms. A sum that is longer than a step's lines takes several
steps. Each entry is changed at most once in a step, so no result depends on the order of a GPU's threads.
"""

import itertools
from typing import NamedTuple

import numpy as np

# A step costs as much as this many terms besides its own. `benchmarks.gpu terrain control --batch 256` shows a change.
STEP_COST = 1000
# Each loop is compiled wherever it is used. One more must save this many steps.
MOST_LOOPS, LOOP_COST = 3, 3
# The shapes that a step may have, as its lines and the terms of each. None has more terms than the third number.
LINES, LENGTHS, MOST_TERMS = 2 ** np.arange(2, 17), 2 ** np.arange(9), 1 << 17


class Steps(NamedTuple):
    """One loop's steps."""

    targets: np.ndarray  # `(steps, lines)`. Those of unused lines are distinct, and lie beyond the last entry.
    terms: np.ndarray  # `(steps, columns, length, lines)`


class _Shape(NamedTuple):
    lines: int
    length: int


_SHAPES = [_Shape(int(lines), int(length)) for lines in LINES for length in LENGTHS if lines * length <= MOST_TERMS]


class _Round:
    """The terms of one round, which are sorted by target."""

    def __init__(self, targets: np.ndarray, terms: np.ndarray) -> None:
        self.terms = terms
        self.targets, self.lengths = np.unique(targets, return_counts=True)
        needed = {int(length): -(-self.lengths // length) for length in LENGTHS}
        self._lines = {length: (int(each.max()), int(each.sum())) for length, each in needed.items()}

    def count(self, shape: _Shape) -> int:
        """The steps that it takes."""
        longest, lines = self._lines[shape.length]
        return max(longest, -(-lines // shape.lines))

    def cut(self, shape: _Shape, padding: np.ndarray, size: int) -> Steps:
        """The lines are dealt out to the steps in turn, which keeps those of one sum apart."""
        count, lines = self.count(shape), -(-self.lengths // shape.length)
        owner = np.repeat(np.arange(len(lines)), self.lengths)
        rank = np.arange(len(owner)) - (np.cumsum(self.lengths) - self.lengths)[owner]
        line, step = np.divmod((np.cumsum(lines) - lines)[owner] + rank // shape.length, count)
        targets = np.tile(size + np.arange(shape.lines, dtype=np.uint32), (count, 1))
        terms = np.tile(padding.astype(np.uint32)[:, None, None], (count, 1, shape.length, shape.lines))
        targets[step, line] = self.targets[owner]
        terms[step, :, rank % shape.length, line] = self.terms.T
        return Steps(targets, terms)


def plan(rounds: np.ndarray, targets: np.ndarray, terms: np.ndarray, padding: list[int], size: int) -> list[Steps]:
    """The loops for `(columns, terms)` of numbers, each term with its round and its target among `size` entries."""
    if not len(rounds):
        return []
    order = np.lexsort((targets, rounds))
    pieces = np.split(order, np.flatnonzero(np.diff(rounds[order])) + 1)
    each_round = [_Round(targets[piece], terms[:, piece]) for piece in pieces]
    counts = np.array([[each.count(shape) for shape in _SHAPES] for each in each_round], float)
    shapes = _cheapest(counts * [STEP_COST + shape.lines * (shape.length + 1) for shape in _SHAPES])

    loops = []
    for shape, group in itertools.groupby(zip(shapes, each_round, strict=True), lambda pair: pair[0]):
        parts = [each.cut(_SHAPES[shape], np.array(padding), size) for _, each in group]
        loops.append(Steps(*map(np.concatenate, zip(*parts, strict=True))))
    return loops


def _cheapest(costs: np.ndarray) -> list[int]:
    """A shape for each round, from their `(rounds, shapes)` costs, by dynamic programming over the changes of shape."""
    best = np.zeros((len(costs) + 1, MOST_LOOPS, costs.shape[1]))  # So far, with at most so many changes.
    for k, cost in enumerate(costs):
        changed = np.r_[np.inf, best[k, :-1].min(1) + LOOP_COST * STEP_COST]
        best[k + 1] = np.minimum(best[k], changed[:, None]) + cost

    changes = MOST_LOOPS - 1
    shapes = [int(best[-1, changes].argmin())]
    for before in best[-2:0:-1]:
        shape = shapes[-1]
        if changes and before[changes - 1].min() + LOOP_COST * STEP_COST < before[changes, shape]:
            changes -= 1
            shape = int(before[changes].argmin())
        shapes.append(shape)
    return shapes[::-1]
