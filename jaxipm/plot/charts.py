"""Charts of histories, iteration counts and kernels."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxipm.kernels.parameters import Function, table
from jaxipm.plot.inputs import Outcome, Several, axes, labelled, legend, outcomes, pyplot, recorded
from jaxipm.problem.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

Kernel = Callable[[Array], Array]

# Beyond this many steps the markers would run together.
MOST_MARKERS = 40
MOST_BINS = 60
# The name and the line of a kernel's derivative of each order.
NAMES = (r"$\psi$", r"$\psi'$", r"$\psi''$", r"$\psi'''$")
LINES = ("-", "--", ":", "-.")
# A barrier can pass 1e30 in the range shown, which would flatten everything else.
HIGHEST = 1e3


def convergence(results: Several[Outcome], field: str = "gap", *, ax: "Axes | None" = None) -> "Axes":
    """Draw one field of each history against the Newton step, on a logarithmic scale that leaves out zeros.

    Args:
        results: A result of `linprog`, `solve`, `follow_path` or `solve_sdlcp` with `history=True`, or a list or dict
            of them. A batch gets a thin line for each problem, all in one colour.
        field: Any field of the history with one number a step, such as "gap", "mu" or "primal_residual".
        ax: Where to draw.
    """
    curves = []
    for label, result in outcomes(results):
        values = recorded(result, field, label)
        if values.ndim != np.ndim(result.nit) + 1:
            raise ValueError(f"field must have one number for each step, which {field!r} has not")
        curves.append((label, values.reshape(np.size(result.nit), values.shape[-1])))
    ax = axes(ax)
    for label, rows in curves:
        steps = np.arange(1, rows.shape[1] + 1)
        rows = np.where(rows > 0, rows, np.nan)
        single = {"marker": "." if len(steps) <= MOST_MARKERS else ""}
        style: dict[str, Any] = single if len(rows) == 1 else {"linewidth": 0.7, "alpha": 0.6}
        for line in ax.plot(steps, rows[:1].T, label=label, **style):
            ax.plot(steps, rows[1:].T, color=line.get_color(), **style)
    ax.set(xlabel="Newton step", ylabel=field.replace("_", " "), yscale="log")
    _whole_ticks(ax.xaxis)
    ax.grid(alpha=0.3)
    legend(ax)
    return ax


def iterations(results: Several[Outcome], *, ax: "Axes | None" = None) -> "Axes":
    """Draw a histogram of the Newton steps that the problems of a batch took.

    Args:
        results: One batched result, which is split by status, or a list or dict of them, drawn side by side.
        ax: Where to draw.
    """
    pairs = outcomes(results)
    counts = {label: np.ravel(result.nit) for label, result in pairs}
    everything = np.concatenate(list(counts.values()))
    if not everything.size:
        raise ValueError("the batch is empty")
    width = np.ptp(everything) // MOST_BINS + 1
    edges = (np.arange(everything.min(), everything.max() + width + 1, width) - 0.5).tolist()
    ax = axes(ax)
    if None in counts:
        status = np.ravel(pairs[0][1].status)
        groups = {each.name: everything[status == each] for each in Status if np.any(status == each)}
        labels = [f"{name} ({len(nit):,})" for name, nit in groups.items()]
        ax.hist(list(groups.values()), edges, stacked=True, rwidth=0.9, label=labels)
    else:
        ax.hist(list(counts.values()), edges, rwidth=0.8, label=list(map(str, counts)))
    ax.set(xlabel="Newton steps", ylabel="problems")
    _whole_ticks(ax.xaxis, ax.yaxis)
    legend(ax)
    return ax


def kernels(
    functions: Several[Kernel],
    orders: Sequence[int] = (0, 1, 2),
    *,
    t: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw kernels and their derivatives: a colour for each kernel, and a kind of line for each order.

    The scale is linear near 0 and logarithmic far from it, and the view ends at 1,000.

    Args:
        functions: A scalar JAX function, or a list or dict of them. Without a dict they go by their own names.
        orders: Which derivatives to draw, from 0, the kernel itself, to 3.
        t: Where to evaluate them: by default from 0.1 to 4.
        ax: Where to draw.
    """
    if np.ndim(orders) != 1 or not len(orders) or any(order not in range(len(NAMES)) for order in orders):
        raise ValueError(f"orders must be a sequence of integers from 0 to 3, got {orders!r}")
    t = np.geomspace(0.1, 4, 300) if t is None else np.asarray(t, float)
    if t.ndim != 1 or not np.all(t > 0):
        raise ValueError("t must be a vector of positive numbers")
    curves = []
    named: list[tuple[str | None, Kernel]] = labelled(functions, "kernel")
    for label, psi in named:
        values = table(psi, t, max(orders) + 1, "kernel")
        if values is None:
            raise TypeError("the kernel depends on a traced value: draw it outside jit, vmap and grad")
        curves.append((label if isinstance(functions, Mapping) else _name(psi) or label, values))
    ax = axes(ax)
    for label, values in curves:
        style: dict[str, Any] = {"label": label}
        for order in orders:
            (line,) = ax.plot(t, values[order], linestyle=LINES[order] if len(orders) > 1 else "-", **style)
            style = {"color": line.get_color()}
    if len(orders) > 1:
        for order in orders:
            ax.plot([], [], color="0.3", linestyle=LINES[order], label=NAMES[order])
    ax.set_yscale("asinh")
    ax.set(xlabel="$t$", ylabel=", ".join(NAMES[order] for order in orders))
    ax.set_ylim(*np.clip(np.add(ax.dataLim.intervaly, (-0.1, 0.1)), -HIGHEST, HIGHEST))
    ax.grid(alpha=0.3)
    legend(ax)
    return ax


def _name(psi: Kernel) -> str | None:
    name = repr(psi) if isinstance(psi, Function) else getattr(psi, "__name__", None)
    return None if name == "<lambda>" else name


def _whole_ticks(*counting: "Axis") -> None:
    for axis in counting:
        if axis.get_scale() == "linear":
            axis.set_major_locator(pyplot.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
