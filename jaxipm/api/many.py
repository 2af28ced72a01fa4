"""`solve_many`: problems of mixed sizes, padded into a few shapes."""

import itertools
from collections.abc import Iterable, Iterator, Sized
from typing import NamedTuple, Unpack

import jax
import numpy as np

from jaxipm.api.padding import Size, size_of, stack_problems, stack_results, unstack_result
from jaxipm.api.progress import bar
from jaxipm.api.solve import solve
from jaxipm.backend.host import owned
from jaxipm.backend.tracing import is_traced
from jaxipm.driver.options import SharedOptions, flag
from jaxipm.methods.base import Method
from jaxipm.problem.limits import MAX_MATRIX_ENTRIES
from jaxipm.problem.lp import LP
from jaxipm.problem.program import batch_shape
from jaxipm.problem.qp import QP
from jaxipm.problem.result import Result
from jaxipm.problem.sparse import Sparse

# Problems are read from the iterable until there are this many, or their matrices hold this many entries.
CHUNK_PROBLEMS, CHUNK_ENTRIES = 1024, 8_000_000
# Compiling takes seconds, so padding may multiply a problem's work by this much. Work below the floor, in
# multiplications per step, is hidden by the Python that handles the problem.
MOST_WASTE, WORK_FLOOR = 16, 16**3
# One call takes at most this many problems, and about this much work per step.
CALL_PROBLEMS, CALL_WORK = 64, 256**3
# A sparse problem is padded, and so made dense, up to this much work: a tenth of a second, against seconds to compile.
PADDED_WORK = 400**3


class Kind(NamedTuple):
    """What the problems of one call have in common."""

    shape: Size
    maximize: bool
    bytes_per_float: int


class Item(NamedTuple):
    lp: LP | QP
    start: Result | None


def solve_many(
    lps: Iterable[LP | QP],
    method: Method | str | None = None,
    *,
    progress: bool = False,
    start: Iterable[Result] | None = None,
    **options: Unpack[SharedOptions],
) -> list[Result]:
    """Solve LPs and QPs of any sizes, and return their results in order, each at its own size.

    The iterable is read in bounded chunks. Problems are padded into a few shapes, so that there is little to compile,
    and the results hold NumPy arrays. `progress=True` shows a bar, and needs tqdm. `start` has one result per problem.
    The other keywords are those of `solve`.

    >>> results = solve_many([LP([1], bounds=(2, 3)), LP([-1, -2], A_ub=[[1, 1]], b_ub=[4])])
    >>> print([result.x.round(6).tolist() for result in results])
    [[2.0], [0.0, 4.0]]
    """
    if not isinstance(lps, Iterable):
        raise TypeError(f"lps must be an iterable of jaxipm.LP or QP, got {type(lps).__name__}")
    if np.ndim(options.get("smoothing", 0)):
        raise ValueError("smoothing must be one number in solve_many")
    results: list[Result] = []
    shapes: list[Size] = []
    total = len(lps) if isinstance(lps, Sized) else None
    with bar(flag(progress, "progress"), total) as report:
        for chunk in _chunks(_items(lps, start)):
            done: dict[int, Result] = {}
            for part in _solve_chunk(chunk, shapes, method, options):
                done |= part
                report(len(part))
            results += [done[k] for k in range(len(chunk))]
    return results


def _items(lps: Iterable[LP | QP], starts: Iterable[Result] | None) -> Iterator[Item]:
    following = None if starts is None else iter(starts)
    for k, lp in enumerate(lps):
        if not isinstance(lp, LP | QP):
            raise TypeError(f"lps must hold jaxipm.LP or QP objects, but item {k} is a {type(lp).__name__}")
        start = None if following is None else next(following, None)
        if following is not None and not (isinstance(start, Result) and start.x.shape[-1:] == lp.c.shape[-1:]):
            raise ValueError(f"start must hold a result of the same size for each problem, but has none for item {k}")
        # An iterator may refill the same arrays for its next item.
        kept = lp if isinstance(lps, list | tuple) else type(lp)(**owned(lp._arguments))
        yield Item(kept, start if isinstance(starts, list | tuple) else owned(start))


def _chunks(items: Iterator[Item]) -> Iterator[list[Item]]:
    chunk, entries = [], 0
    for item in items:
        chunk.append(item)
        entries += size_of(item.lp).entries
        if len(chunk) == CHUNK_PROBLEMS or entries >= CHUNK_ENTRIES:
            yield chunk
            chunk, entries = [], 0
    if chunk:
        yield chunk


def _work(size: Size) -> int:
    m = size.m_ub + size.m_eq + size.m_P + 1
    return m * size.n * min(m, size.n)


def _suits(shape: Size, size: Size) -> bool:
    fits = all(have >= need for have, need in zip(shape, size, strict=True)) and shape.entries <= MAX_MATRIX_ENTRIES
    return fits and bool(shape.m_P) == bool(size.m_P) and _work(shape) <= MOST_WASTE * (_work(size) + WORK_FLOOR)


def _rounded(size: Size) -> Size:
    """Each side rounded up to 8 or to two significant bits, so that later problems are likely to fit too."""
    steps = [max(8, 1 << max(side.bit_length() - 2, 0)) for side in size]
    rounded = Size(*(side + -side % step for side, step in zip(size, steps, strict=True)))
    return rounded if _suits(rounded, size) else size


def _assign(sizes: set[Size], shapes: list[Size]) -> dict[Size, Size]:
    """A shape for each size. `shapes` holds those already compiled, and gains as few as it can."""
    waiting = sorted((s for s in sizes if not any(_suits(shape, s) for shape in shapes)), key=_work, reverse=True)
    while waiting:
        shape = _rounded(waiting[0])
        for size in waiting[1:]:
            grown = _rounded(Size(*map(max, shape, size)))
            shape = grown if _suits(grown, size) and _suits(grown, waiting[0]) else shape
        shapes.append(shape)
        waiting = [size for size in waiting if not _suits(shape, size)]
    return {size: min((shape for shape in shapes if _suits(shape, size)), key=_work) for size in sizes}


def _is_large_and_sparse(lp: LP | QP) -> bool:
    return any(isinstance(A, Sparse) for A in lp._matrices.values()) and _work(size_of(lp)) > PADDED_WORK


def _solve_chunk(
    chunk: list[Item], shapes: list[Size], method: Method | str | None, options: SharedOptions
) -> Iterator[dict[int, Result]]:
    """The results of each call, by position in the chunk."""
    plain = {}
    for k, (lp, start) in enumerate(chunk):
        if _is_large_and_sparse(lp):
            result = solve(lp, method, start=start, **options)
            yield {k: result if is_traced(result) else jax.device_get(result)}
        elif batch_shape(lp) or is_traced((lp._arguments, start, options)):
            yield {k: solve(lp, method, start=start, **options)}
        else:
            plain[k] = size_of(lp)
    assigned = _assign(set(plain.values()), shapes)

    def kind(k: int) -> Kind:
        return Kind(assigned[plain[k]], chunk[k].lp.maximize, chunk[k].lp.c.dtype.itemsize)

    for common, group in itertools.groupby(sorted(plain, key=kind), kind):
        shape, members = common.shape, list(group)
        count = int(np.clip(CALL_WORK // _work(shape), 1, CALL_PROBLEMS))
        for first in range(0, len(members), count):
            wanted = members[first : first + count]
            repeats = [wanted[-1]] * (count - len(wanted))  # Calls of one size share a program on any platform.
            items = [chunk[k] for k in wanted + repeats]
            starts = [item.start for item in items if item.start is not None]
            start = stack_results(starts, shape) if starts else None
            batch = solve(stack_problems([item.lp for item in items], shape), method, start=start, **options)
            batch = jax.tree.map(np.asarray, batch)
            yield {k: unstack_result(batch, row, plain[k]) for row, k in enumerate(wanted)}
