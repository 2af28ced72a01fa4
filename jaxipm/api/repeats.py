"""Check a small call once. In a Python loop over small LPs, the checks would take longer than the solves.

What `LP` and `prepare` make of arrays that are tiny, or have no zeros, depends on their shapes and dtypes alone. So
they run on stand-ins, their answer is remembered, and each call only puts its own arrays in.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxipm.api.prepare import Call, prepare
from jaxipm.backend.tracing import has_x64, in_transformation, is_concrete
from jaxipm.driver import options
from jaxipm.driver.stages import Inputs
from jaxipm.problem.lp import LP

# Beyond this many entries in an array, the checks are little beside the solve: `benchmarks.costs --only alone`.
LARGEST = 2500
# Up to this many entries in the matrices, `structure.choose` does not look for zeros.
NEVER_SPARSE = 300
# The most kinds of call that are remembered.
REMEMBERED = 256
# Values that are the same whenever they compare equal.
_SIMPLE = frozenset({type(None), bool, int, float, str})


class Arrays(NamedTuple):
    """The first arguments of `linprog`, which are fields of `Data` too."""

    c: Any
    A_ub: Any
    b_ub: Any
    A_eq: Any
    b_eq: Any


def prepared(arrays: Arrays, bounds: object, maximize: bool, keywords: dict[str, Any]) -> tuple[Call, Inputs] | None:
    """`prepare(LP(*arrays, bounds, maximize=maximize), **keywords)`, or None unless that is one small, simple LP."""
    if type(bounds) is not tuple or len(bounds) != 2 or in_transformation():
        return None
    if not _SIMPLE.issuperset(map(type, (*bounds, maximize, *keywords.values()))):
        return None
    forms = []
    for array in arrays:
        if array is not None and not (_is_typed(array) and array.size <= LARGEST):
            return None
        forms.append(None if array is None else (array.shape, array.dtype))
    matrices = [A for A in (arrays.A_ub, arrays.A_eq) if A is not None]
    may_be_sparse = sum(A.size for A in matrices) > NEVER_SPARSE
    if may_be_sparse and not all(is_concrete(A) and np.asarray(A).all() for A in matrices):
        return None
    known = _on_stand_ins(tuple(forms), has_x64(), *bounds, maximize, **keywords)
    if known is None:
        return None
    call, inputs = known
    dtype = call.setup.shape.dtype
    own = {name: _cast(array, dtype) for name, array in zip(Arrays._fields, arrays, strict=True) if array is not None}
    return call, inputs._replace(data=inputs.data._replace(**own))


def _is_typed(array: object) -> bool:
    """Whether it is an array of floats that has a precision of its own."""
    if type(array) is np.ndarray:
        return array.dtype.kind == "f"
    return isinstance(array, jax.Array) and array.dtype.kind == "f" and not array.weak_type


def _cast(array: Any, dtype: np.dtype) -> Any:
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


@functools.lru_cache(REMEMBERED, typed=True)
def _on_stand_ins(
    forms: tuple[tuple[tuple[int, ...], np.dtype] | None, ...],
    x64: bool,
    lower: float | None,
    upper: float | None,
    maximize: bool,
    **keywords: Any,
) -> tuple[Call, Inputs] | None:
    """None for a batch, for arrays that need more than a cast, and for a `tol` that is to be warned of each time."""
    arrays = Arrays(*(None if form is None else np.ones(*form) for form in forms))
    lp = LP(*arrays, (lower, upper), maximize=maximize)
    tol = keywords["tol"]
    if isinstance(tol, int | float) and options.is_out_of_reach(tol, jax.dtypes.canonicalize_dtype(lp.c.dtype)):
        return None
    call, inputs = prepare(lp, **keywords)
    same = all(np.shape(getattr(inputs.data, name)) == np.shape(array) for name, array in arrays._asdict().items())
    return (call, inputs) if same and not call.batch else None
