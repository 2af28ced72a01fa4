"""Whether a function is a kernel, and whether the complexity analysis covers it.

The conditions are tested on a grid, so a report is evidence and not proof.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxipm.kernels.parameters import Scalar, table
from jaxipm.kernels.published import log_power, trigonometric

# `tests/test_kernels.py` would show a change in these.
# Forty points a decade from 0.01 to 100. The two in front show how the function behaves towards 0.
GRID = np.concatenate([[1e-6, 1e-4], 10 ** (np.arange(-80, 81) / 40)])
# psi(1) and psi'(1) may miss 0 by this many roundings of psi''(1).
ROUNDINGS = 1000


class Report(NamedTuple):
    """Which conditions hold. The first three make a kernel, and the next four make it eligible."""

    zero_at_one: bool  # psi(1) = psi'(1) = 0
    strictly_convex: bool  # psi'' > 0
    barrier: bool  # psi grows without limit as t falls to 0
    exponentially_convex: bool  # t psi'' + psi' > 0 for t < 1
    sublinear_slope: bool  # t psi'' - psi' > 0 for t > 1
    falling_curvature: bool  # psi''' < 0
    monotone_decrease: bool  # 2 psi''**2 - psi' psi''' > 0 for t < 1
    quadratic_growth: bool  # psi'' >= 1 and psi' <= t: for large t it grows like t**2 / 2

    @property
    def kernel(self) -> bool:
        """Whether the function is a kernel, which `KernelMethod` can run."""
        return self.zero_at_one and self.strictly_convex and self.barrier

    @property
    def eligible(self) -> bool:
        """Whether it is a kernel for which the default step is proved to lower the barrier function."""
        growth = self.sublinear_slope and self.falling_curvature
        return self.kernel and growth and self.exponentially_convex and self.monotone_decrease


def _at_one(values: np.ndarray) -> np.ndarray:
    return values[:, GRID == 1].ravel()


def _report(values: np.ndarray) -> Report:
    info = np.finfo(jax.dtypes.canonicalize_dtype(np.float64))
    value, slope, curvature, _ = _at_one(values)
    zero_at_one = max(abs(value), abs(slope)) <= ROUNDINGS * info.eps * max(abs(curvature), 1)
    # A barrier's slope is at least of order 1/t. Where it has overflowed, and further left, nothing can be tested.
    _, slopes, _, _ = values
    overflowed = (GRID < 1) & (slopes < -np.sqrt(info.max))
    nearest, next_nearest, *_ = GRID * slopes
    barrier = overflowed.any() or nearest <= next_nearest / 2 < 0
    usable = np.arange(len(GRID)) > max([1, *np.flatnonzero(overflowed)])
    t = GRID[usable]
    psi, first, second, third = values[:, usable]

    def positive(*terms: np.ndarray, where: np.ndarray | bool = True) -> bool:
        """A sum that is zero to within rounding passes, since its sign cannot be told."""
        return bool(np.all(sum(terms) >= -ROUNDINGS * info.eps * sum(map(abs, terms)), where=where))

    with np.errstate(all="ignore"):
        return Report(
            zero_at_one=bool(zero_at_one),
            strictly_convex=bool(np.all((second > 0) & ~np.isnan(psi))),
            barrier=bool(barrier),
            exponentially_convex=positive(t * second, first, where=t < 1),
            sublinear_slope=positive(t * second, -first, where=t > 1),
            falling_curvature=positive(-third) and bool(np.any(third < 0)),
            monotone_decrease=positive(2 * second, -first / second * third, where=t < 1),
            quadratic_growth=positive(second, -np.ones_like(t)) and positive(t, -first),
        )


def _table(psi: Scalar, name: str) -> np.ndarray | None:
    if psi is log_power or psi is trigonometric:
        raise TypeError(f"{name} is a function that makes a kernel: call it first, as in {psi.__name__}(2)")
    return table(psi, GRID, 4, name)


def check(psi: Scalar) -> Report:
    """Report which of the conditions on a kernel hold for `psi`, on a grid from 0.01 to 100.

    The fields are `zero_at_one`, `strictly_convex` and `barrier`, which together are `.kernel`; then the conditions of
    the analysis, which with those are `.eligible`:

        exponentially_convex   t psi'' + psi' > 0              for t < 1
        sublinear_slope        t psi'' - psi' > 0              for t > 1
        falling_curvature      psi''' < 0
        monotone_decrease      2 psi''**2 - psi' psi''' > 0    for t < 1

    and `quadratic_growth`, that `psi'' >= 1` and `psi' <= t`, which the paper's own kernel has. Every eligible kernel
    is a multiple of one that has it.

    >>> check(lambda t: (t - 1 / t) ** 2 / 2).eligible, check(lambda t: (t - 1) ** 2).barrier
    (True, False)
    """
    values = _table(psi, "psi")
    if values is None:
        raise TypeError("psi depends on a traced value: call check outside jit, vmap and grad")
    return _report(values)


def require_kernel(psi: Scalar) -> None:
    """Raise unless `psi` is a kernel, or depends on a traced value."""
    values = _table(psi, "kernel")
    if values is None:
        return
    report = _report(values)
    value, slope, *_ = _at_one(values)
    faults = {
        f"psi(1) and psi'(1) must be 0, but are {value:.3g} and {slope:.3g}": report.zero_at_one,
        "psi'' must be positive for all t > 0": report.strictly_convex,
        "psi(t) must grow without limit as t falls to 0": report.barrier,
    }
    if not report.kernel:
        raise ValueError("kernel is not a kernel function: " + "; ".join(text for text in faults if not faults[text]))
