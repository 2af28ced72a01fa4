"""The eight families of LPs that the benchmarks and the tests share, as keyword arguments of `linprog`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxipm

Arguments = dict[str, Any]


def dense(m: int, batch: int, rng: np.random.Generator) -> Arguments:
    """m equalities in 2m non-negative variables, built around a strictly feasible primal-dual point."""
    A = rng.normal(size=(batch, m, 2 * m))
    x, s = rng.uniform(0.1, 1.1, (2, batch, 2 * m))
    y = rng.normal(size=(batch, m))
    return {"c": np.einsum("bij,bi->bj", A, y) + s, "A_eq": A, "b_eq": np.einsum("bij,bj->bi", A, x)}


def ball(batch: int, rng: np.random.Generator, faces: int = 60, dimensions: int = 5) -> Arguments:
    """The centre and radius of the largest ball inside random half-spaces."""
    normals = rng.normal(size=(batch, faces, dimensions))
    A = np.concatenate([normals, np.linalg.norm(normals, axis=-1, keepdims=True)], axis=-1)
    c = -np.eye(dimensions + 1)[-1]
    return {"c": c, "A_ub": A, "b_ub": rng.uniform(1, 2, (batch, faces)), "bounds": (None, None)}


def knapsack(batch: int, rng: np.random.Generator, limits: int = 10, items: int = 30) -> Arguments:
    """Fractions of items under several weight limits."""
    A = rng.uniform(size=(batch, limits, items))
    return {"c": -rng.uniform(size=(batch, items)), "A_ub": A, "b_ub": 0.3 * A.sum(-1), "bounds": (0, 1)}


def grid(batch: int, rng: np.random.Generator, side: int = 5) -> Arguments:
    """The shortest path between opposite corners, along arcs that point right or down. One row is redundant."""
    nodes = np.eye(side * side)
    right = [(v, v + 1) for v in range(side * side) if (v + 1) % side]
    down = [(v, v + side) for v in range(side * (side - 1))]
    A = np.stack([nodes[tail] - nodes[head] for tail, head in right + down], axis=1)
    return {"c": rng.uniform(0.1, 1.1, (batch, A.shape[1])), "A_eq": A, "b_eq": nodes[0] - nodes[-1]}


def assignment(batch: int, rng: np.random.Generator, side: int = 10) -> Arguments:
    """The cheapest matching of workers to jobs. One row is redundant."""
    A = np.concatenate([np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))])
    return {"c": rng.uniform(size=(batch, side * side)), "A_eq": A, "b_eq": np.ones(2 * side)}


WORKLOADS: dict[str, Callable[[int, np.random.Generator], Arguments]] = {
    **{f"dense{m}": partial(dense, m) for m in (5, 10, 20, 50)},
    "ball": ball,
    "knapsack": knapsack,
    "grid": grid,
    "assignment": assignment,
}
CORE_AXES = {"P": 2, "c": 1, "A_ub": 2, "b_ub": 1, "A_eq": 2, "b_eq": 1, "bounds": 2}


def make(name: str, batch: int, seed: int = 0) -> Arguments:
    """A batch of one workload. `dense` takes any number of rows, as in `dense30`."""
    build = partial(dense, int(name[5:])) if name.startswith("dense") else WORKLOADS[name]
    return build(batch, np.random.default_rng(seed))


def varying(arguments: Arguments) -> list[str]:
    """The names of the arrays that have a batch axis."""

    def has_batch(name: str) -> bool:
        value = arguments[name]
        return value.values.ndim > 1 if isinstance(value, jaxipm.Sparse) else np.ndim(value) > CORE_AXES[name]

    return [name for name in CORE_AXES if name in arguments and has_batch(name)]


def select(arguments: Arguments, index: Any) -> Arguments:
    """One problem of a batch, or a slice of it."""
    return arguments | {name: jax.tree.map(lambda array: array[index], arguments[name]) for name in varying(arguments)}


def size(arguments: Arguments) -> int:
    """The number of problems in a batch."""
    return len(jax.tree.leaves(arguments[varying(arguments)[0]])[0])
