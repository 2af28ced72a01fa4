"""`linprog` and `solve`."""

from typing import Any

from jaxipm.api.options import from_scipy
from jaxipm.api.prepare import prepare
from jaxipm.api.run import run
from jaxipm.problem.lp import LP
from jaxipm.problem.result import Result


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: Any = None,
    *,
    tol: Any = None,
    max_iter: int | None = None,
    smoothing: Any = 0.0,
    straight_through: bool = False,
    start: Result | None = None,
    history: bool = False,
    options: dict[str, Any] | None = None,
    integrality: Any = None,
) -> Result:
    """Minimise `c @ x` subject to `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and the bounds, as SciPy's `linprog` does.

    Leading axes broadcast to a batch: `c (..., n)`, `A (..., m, n)`, `b (..., m)`. `bounds` is a `(lower, upper)` pair,
    one pair per variable, an array `(..., n, 2)` or a `Bounds`. A bound or `b_ub` entry that is infinite, or 1e20 and
    beyond, is switched off. `options` takes SciPy's `maxiter` and `tol`, and ignores `disp` and `presolve`;
    `integrality` must be zero. The other arguments are those of `solve`.

    >>> result = linprog([[-1, -2], [-3, -1]], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
    >>> print(result.fun.round(6))
    [ -7. -10.]
    """
    tol, max_iter = from_scipy(options, integrality, tol, max_iter)
    return solve(
        LP(c, A_ub, b_ub, A_eq, b_eq, bounds),
        method,
        tol=tol,
        max_iter=max_iter,
        smoothing=smoothing,
        straight_through=straight_through,
        start=start,
        history=history,
    )


def solve(
    lp: LP,
    method: Any = None,
    *,
    tol: Any = None,
    max_iter: int | None = None,
    smoothing: Any = 0.0,
    straight_through: bool = False,
    start: Result | None = None,
    history: bool = False,
) -> Result:
    """Solve an LP or a batch of them. It works under `jit`, `vmap` and both modes of differentiation.

    Args:
        lp: The problem.
        method: A method object. None and SciPy's names select `PredictorCorrector()`.
        tol: The relative tolerance on both residuals and the gap: by default 1e-8 in float64 and 1e-5 in float32.
        max_iter: The most Newton steps for one problem. The default suits the method.
        smoothing: With mu > 0, return the minimiser of `c @ x - mu * sum(log(slack))` over the finite inequalities and
            bounds, and its derivatives. It may be traced, and may differ across the batch.
        straight_through: Return the exact solution's values with the smoothed point's derivatives.
        start: The result of a similar problem, as a warm start for the default method.
        history: Record every Newton step in `result.history`.

    >>> print(solve(LP([1, 2], A_ub=[[1, 1]], b_ub=[4], offset=1, maximize=True)).fun.round(6))
    9.0
    """
    return run(
        *prepare(
            lp,
            method,
            tol=tol,
            max_iter=max_iter,
            smoothing=smoothing,
            straight_through=straight_through,
            start=start,
            history=history,
        )
    )
