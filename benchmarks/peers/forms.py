"""A workload in the forms that other solvers take."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.workloads import CORE_AXES, Arguments

TOL = 1e-8
# A call that solves a batch and gives every objective: `INFEASIBLE` where the solver says so, and NaN where it fails.
Run = Callable[[], Any]
INFEASIBLE = np.inf


class Full(NamedTuple):
    """One problem or a batch, with nothing left out but an LP's `P`. It has `b_lb <= A_ub @ x <= b_ub`."""

    P: Any
    c: Any
    A_ub: Any
    b_lb: Any
    b_ub: Any
    A_eq: Any
    b_eq: Any
    lb: Any
    ub: Any


def full(arguments: Arguments) -> Full:
    n = arguments["c"].shape[-1]
    bounds = arguments.get("bounds", (None, None) if "P" in arguments else (0, None))
    if isinstance(bounds, tuple):
        lower, upper = bounds
        bounds = np.tile([-np.inf if lower is None else lower, np.inf if upper is None else upper], (n, 1)) * 1.0
    absent = {"P": None, "A_ub": np.zeros((0, n)), "b_ub": np.zeros(0), "A_eq": np.zeros((0, n)), "b_eq": np.zeros(0)}
    given = {name: arguments.get(name, default) for name, default in absent.items()}
    no_limit = np.full(given["b_ub"].shape[-1], -np.inf)
    return Full(**given, c=arguments["c"], b_lb=no_limit, lb=bounds[..., 0], ub=bounds[..., 1])


def batched(arguments: Arguments) -> Full:
    """A batch in which every array has a leading axis, of length 1 where all problems share the array."""

    def with_axis(name: str, array: np.ndarray | None) -> np.ndarray | None:
        if array is None:
            return None
        return np.ascontiguousarray(array if array.ndim > CORE_AXES.get(name, 1) else array[None], float)

    return Full(**{name: with_axis(name, array) for name, array in full(arguments)._asdict().items()})


def ranged(arguments: Arguments) -> Full:
    """The same, where a row of `A_ub` and its negative have become one row with two limits."""
    p = batched(arguments)
    unpaired: dict[bytes, list[int]] = defaultdict(list)
    negative_of: dict[int, int] = {}
    for index in range(p.A_ub.shape[1]):
        row = p.A_ub[:, index]
        # Both sums turn -0.0, whose bytes differ, into 0.0.
        if opposites := unpaired[(0.0 - row).tobytes()]:
            negative_of[opposites.pop()] = index
        else:
            unpaired[(0.0 + row).tobytes()].append(index)
    if not negative_of:
        return p
    b_lb = np.full(p.b_ub.shape, -np.inf)
    b_lb[:, list(negative_of)] = -p.b_ub[:, list(negative_of.values())]
    remaining = np.setdiff1d(np.arange(p.A_ub.shape[1]), list(negative_of.values()))
    return p._replace(A_ub=p.A_ub.take(remaining, 1), b_lb=b_lb.take(remaining, 1), b_ub=p.b_ub.take(remaining, 1))


def varies(*arrays: Any) -> bool:
    """Whether any of a batch's arrays differs between problems."""
    return any(array is not None and len(array) > 1 for array in arrays)


def own(array: Any, problem: int) -> Any:
    """One problem's part of a batch's array."""
    return None if array is None else array[problem if varies(array) else 0]


def stacked(*blocks: np.ndarray) -> np.ndarray:
    """A batch's matrices or vectors, one above another."""
    count = max(len(block) for block in blocks)
    return np.concatenate([np.broadcast_to(block, (count, *block.shape[1:])) for block in blocks], axis=1)


def by_columns(matrices: np.ndarray) -> list[sparse.csc_matrix]:
    """A batch's matrices as sparse ones that share a pattern."""
    pattern = sparse.csc_matrix(matrices.any(axis=0))
    entries = pattern.tocoo()
    values = np.ascontiguousarray(matrices[:, entries.row, entries.col])
    return [sparse.csc_matrix((each, pattern.indices, pattern.indptr), pattern.shape) for each in values]
