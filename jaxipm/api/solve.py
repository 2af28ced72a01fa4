"""`linprog`, `quadprog` and `solve`."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from jax.typing import ArrayLike

from jaxipm.api import from_scipy, repeats
from jaxipm.api.plain import carry_out
from jaxipm.api.prepare import prepare
from jaxipm.driver.options import SolveOptions
from jaxipm.methods.base import Method
from jaxipm.problem.arrays import MatrixLike, VectorLike
from jaxipm.problem.bounds import BoundsLike
from jaxipm.problem.lp import LP
from jaxipm.problem.qp import QP
from jaxipm.problem.result import Result


def linprog(
    c: VectorLike,
    A_ub: MatrixLike | None = None,
    b_ub: VectorLike | None = None,
    A_eq: MatrixLike | None = None,
    b_eq: VectorLike | None = None,
    bounds: BoundsLike = (0, None),
    method: Method | str | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
    x0: VectorLike | None = None,
    integrality: VectorLike | None = None,
    *,
    maximize: bool = False,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    smoothing: ArrayLike = 0.0,
    straight_through: bool = False,
    vertex: bool = False,
    start: Result | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Minimise `c @ x` subject to `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and the bounds, as SciPy's `linprog` does.

    Leading axes broadcast to a batch: `c (..., n)`, `A (..., m, n)`, `b (..., m)`. `bounds` is a `(lower, upper)` pair,
    one pair per variable, an array `(..., n, 2)` or a `Bounds`. A bound or `b_ub` entry that is infinite, or 1e20 and
    beyond, is switched off. `maximize=True` maximises instead. The other keywords are those of `solve`.

    For a call pasted from SciPy, `options` may give `maxiter` and tolerances, and `integrality` must be zero. An
    option that cannot be honoured, a `callback` and an `x0` are ignored with a warning.

    >>> result = linprog([[-1, -2], [-3, -1]], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
    >>> print(result.fun.round(6))
    [ -7. -10.]
    """
    from_scipy.check_unused(callback, x0, integrality)
    arrays = repeats.Arrays(c, A_ub, b_ub, A_eq, b_eq)
    keywords: dict[str, Any] = {
        "method": method,
        "tol": tol,
        "max_iter": max_iter,
        "smoothing": smoothing,
        "straight_through": straight_through,
        "vertex": vertex,
        "start": start,
        "history": history,
    }
    if options is None and (known := repeats.prepared(arrays, bounds, maximize, keywords)):
        return carry_out(*known, progress)
    lp = LP(*arrays, bounds, maximize=maximize)
    if options is not None:
        keywords |= from_scipy.limits(options, tol, max_iter, lp.c.dtype)._asdict()
    return carry_out(*prepare(lp, **keywords), progress)


def quadprog(
    P: MatrixLike,
    c: VectorLike,
    A_ub: MatrixLike | None = None,
    b_ub: VectorLike | None = None,
    A_eq: MatrixLike | None = None,
    b_eq: VectorLike | None = None,
    bounds: BoundsLike = (None, None),
    *,
    maximize: bool = False,
    **keywords: Unpack[SolveOptions],
) -> Result:
    """Minimise `x @ P @ x / 2 + c @ x` subject to `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and the bounds.

    **Variables are free by default**, and with `bounds=None`, whereas those of `linprog` are non-negative.

    `P (..., n, n)` may have any form that a constraint matrix may. Its symmetric part counts, and must be positive
    semidefinite up to rounding, or negative semidefinite with `maximize=True`. Otherwise that problem is INVALID_INPUT.
    The other arguments are those of `linprog`, and the keywords those of `solve`.

    >>> nearest = quadprog([[1, 0], [0, 1]], [-2, -3], A_ub=[[1, 1]], b_ub=[3])
    >>> print(nearest.x.round(6), nearest.ineqlin.marginals.round(6))
    [1. 2.] [-1.]
    """
    return solve(QP(P, c, A_ub, b_ub, A_eq, b_eq, bounds, maximize=maximize), **keywords)


def solve(
    lp: LP | QP,
    method: Method | str | None = None,
    *,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    smoothing: ArrayLike = 0.0,
    straight_through: bool = False,
    vertex: bool = False,
    start: Result | None = None,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Solve an LP, a QP or a batch of them. It works under `jit`, `vmap` and both modes of differentiation.

    Args:
        lp: The problem.
        method: A method object. None and SciPy's names select `PredictorCorrector()`.
        tol: The relative tolerance on both residuals and the gap: by default 1e-8 in float64 and 1e-5 in float32.
        max_iter: The most Newton steps for one problem. The default suits the method.
        smoothing: With mu > 0, return the minimiser of the objective less `mu * sum(log(slack))` over the finite
            inequalities and bounds, and its derivatives. It may be traced, and may differ across the batch.
        straight_through: Return the exact solution's values with the smoothed point's derivatives.
        vertex: Return an LP's optimal vertex: an entry at its bound equals it exactly, and an inactive constraint's
            multiplier is exactly zero. With `smoothing` it needs `straight_through`.
        start: The result of a similar problem, as a warm start for the default method.
        history: Record every Newton step in `result.history`.
        progress: Show a bar, which needs tqdm. There is none under `jit`, `vmap` or `grad`.

    >>> print(solve(LP([1, 2], A_ub=[[1, 1]], b_ub=[4], offset=1, maximize=True)).fun.round(6))
    9.0
    """
    call, inputs = prepare(
        lp,
        method,
        tol=tol,
        max_iter=max_iter,
        smoothing=smoothing,
        straight_through=straight_through,
        vertex=vertex,
        start=start,
        history=history,
    )
    return carry_out(call, inputs, progress)
