"""The order in which the unknowns of a sparse Newton system are eliminated.

The system couples two sides, rows and columns. Its diagonal spans many decades, and elimination without pivoting bears
that only if it takes one side as a whole before the other, as the normal equations do. So the unknowns go in tiers:

1. the leaves: the near side, which is either the columns or the inequalities;
2. the far side;
3. what was kept back from the near side: lines that would fill the factor, and equalities, whose diagonal is zero;
4. equalities of the far side that touch no leaf, and so get a pivot only from the third tier.

A quadratic objective may couple the columns to each other, and they are then the far side.

Within a tier the order is by multiple minimum degree (J. W. H. Liu, "Modification of the minimum-degree algorithm by
multiple elimination").
"""

import heapq
from typing import NamedTuple

import numpy as np

from jaxipm.linalg.pattern import Pattern

LEAF, FAR, KEPT, LAST = range(4)
# Lines of the near side with more entries than one of these are kept back. Each choice is tried.
LONG_LINES = (8, 30, 120, 500, np.inf)
# Keeping lines back costs accuracy, so it must save this factor of the work. `benchmarks.netlib` shows a change.
KEEPING_COST = 2.0
# A round also takes pivots this far above the least degree, which halves a chain instead of nibbling at its ends.
DEGREE_SLACK = 1


class Ordering(NamedTuple):
    """Unknowns are numbered with the far side first. `below` holds the neighbours of each pivot when its turn comes."""

    by_rows: bool  # Whether the far side is the rows.
    is_leaf: np.ndarray  # For the near side.
    pivots: list[int]  # All but the leaves.
    below: list[list[int]]
    products: int  # In one factorisation.


def order(
    pattern: Pattern, inequalities: int, most_products: float, coupling: Pattern | None = None
) -> Ordering | None:
    """The best order for a matrix whose first rows are inequalities, or None if all need too many products."""
    best, budget = None, most_products
    for by_rows, is_leaf in _candidates(pattern, inequalities, coupling is not None):
        penalty = 1.0 if is_leaf[: None if by_rows else inequalities].all() else KEEPING_COST
        found = _eliminate(
            pattern, inequalities, by_rows, is_leaf, budget if best is None else budget / penalty, coupling
        )
        if found is not None:
            best, budget = found, min(found.products * penalty, most_products) - 1
    return best


def _candidates(pattern: Pattern, inequalities: int, coupled: bool) -> list[tuple[bool, np.ndarray]]:
    """The choices of leaves, with those first whose own elimination is cheapest."""
    m, n = pattern.shape
    column_lengths, row_lengths = np.bincount(pattern.columns, minlength=n), np.bincount(pattern.rows, minlength=m)
    choices = {}
    for longest in LONG_LINES:
        leaf_rows = (row_lengths <= longest) & (np.arange(m) < inequalities)
        for by_rows, is_leaf in ((True, column_lengths <= longest), (False, leaf_rows)):
            lengths = column_lengths if by_rows else row_lengths
            if not by_rows if coupled else is_leaf.any():
                least = _pairs(lengths[is_leaf]).sum() + np.sum(~is_leaf) ** 3 / 6
                choices[by_rows, int(is_leaf.sum())] = (least, by_rows, is_leaf)
    return [(by_rows, is_leaf) for _, by_rows, is_leaf in sorted(choices.values(), key=lambda choice: choice[0])]


def _pairs(count: np.ndarray) -> np.ndarray:
    return count * (count + 1) // 2


def _least_products(edges: int, nodes: int) -> int:
    """What any order needs for a graph. Each edge is below one pivot, and an equal share for each is the cheapest."""
    return edges * (edges + nodes) // (2 * nodes) if nodes else 0


def _eliminate(
    pattern: Pattern,
    inequalities: int,
    by_rows: bool,
    is_leaf: np.ndarray,
    budget: float,
    coupling: Pattern | None = None,
) -> Ordering | None:
    far, near = (pattern.rows, pattern.columns) if by_rows else (pattern.columns, pattern.rows)
    far_size = pattern.shape[0 if by_rows else 1]
    products = int(_pairs(np.bincount(near, minlength=len(is_leaf))[is_leaf]).sum())
    # Those among the unknowns that are no leaves, and are still to be eliminated.
    edges, nodes = int(np.sum(~is_leaf[near])), far_size + int(np.sum(~is_leaf))
    edges += 0 if coupling is None else coupling.size // 2
    if products + _least_products(edges, nodes) > budget:
        return None

    tier = np.r_[np.full(far_size, FAR), np.where(is_leaf, LEAF, KEPT)]
    if by_rows:
        touches_leaf = np.bincount(far[is_leaf[near]], minlength=far_size) > 0
        tier[:far_size][~touches_leaf & (np.arange(far_size) >= inequalities)] = LAST
    graph: list[set[int]] = [set() for _ in tier]
    for i, j in zip(far.tolist(), (near + far_size).tolist(), strict=True):
        graph[i].add(j)
        graph[j].add(i)
    if coupling is not None:
        for i, j in zip(coupling.rows.tolist(), coupling.columns.tolist(), strict=True):
            graph[i].add(j)
    for leaf in np.flatnonzero(tier == LEAF).tolist():
        edges += _remove(graph, leaf)
        if products + _least_products(edges, nodes) > budget:
            return None

    pivots, below = [], []
    for level in (FAR, KEPT, LAST):
        waiting = set(np.flatnonzero(tier == level).tolist())
        queue = sorted((len(graph[node]), node) for node in waiting)
        while waiting:
            touched: set[int] = set()
            for node in _next_round(queue, graph, waiting):
                if node not in touched:
                    degree = len(graph[node])
                    products += degree * (degree + 1) // 2
                    # The neighbours become a clique, whose own products are sure to come.
                    if products + (degree - 1) ** 3 // 6 > budget:
                        return None
                    pivots.append(node)
                    below.append(list(graph[node]))
                    touched |= graph[node]
                    waiting.remove(node)
                    edges += _remove(graph, node) - degree
                    if products + _least_products(edges, nodes - len(pivots)) > budget:
                        return None
            for node in touched & waiting:
                heapq.heappush(queue, (len(graph[node]), node))
    return Ordering(by_rows, is_leaf, pivots, below, products)


def _next_round(queue: list[tuple[int, int]], graph: list[set[int]], waiting: set[int]) -> list[int]:
    """Take the nodes of about the least degree from a heap, which also holds outdated entries."""
    nodes: dict[int, None] = {}
    limit = np.inf
    while queue and queue[0][0] <= limit:
        degree, node = heapq.heappop(queue)
        if node in waiting and degree == len(graph[node]):
            nodes[node], limit = None, min(limit, degree + DEGREE_SLACK)
    return list(nodes)


def _remove(graph: list[set[int]], node: int) -> int:
    """Eliminate a node, which joins its neighbours to each other, and count the edges that this adds."""
    neighbours, graph[node] = graph[node], set()
    new_ends = 0
    for other in neighbours:
        adjacent = graph[other]
        before = len(adjacent) - 1
        adjacent |= neighbours
        adjacent -= {node, other}
        new_ends += len(adjacent) - before
    return new_ends // 2
