"""The feasible region of an LP in two variables, with its central path and a method's iterates."""

from typing import TYPE_CHECKING

import numpy as np

from jaxipm.api.solve import solve
from jaxipm.plot.inputs import Outcome, Several, axes, legend, outcomes, recorded
from jaxipm.problem.arrays import AnyArray, as_real
from jaxipm.problem.form import INFINITY
from jaxipm.problem.lp import LP
from jaxipm.problem.program import batch_shape
from jaxipm.problem.sparse import dense

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The values of mu, as multiples of the objective's range over the view: from the analytic centre to the optimum.
MU = np.geomspace(1e2, 1e-8, 192)
# The room around the corners and iterates, as a share of their extent.
MARGIN = 0.08
# A point may miss a constraint by this share of its terms and still lie on it.
ROUNDING = 1e-9
MOST_MARKERS = 60


def central_path(lp: LP, results: Several[Outcome] | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the feasible region, the objective's level lines and the central path of one LP in two variables.

    The path comes from one batched solve with `smoothing`. An LP that has none is a ValueError. The view holds every
    corner and iterate, and an unbounded region runs out of it.

    Args:
        lp: The problem.
        results: A result for it with `history=True`, or a list or dict of them, whose iterates are drawn too.
        ax: Where to draw.
    """
    if not isinstance(lp, LP):
        raise TypeError(f"lp must be a jaxipm.LP, got {type(lp).__name__}")
    if lp.c.shape[-1] != 2:
        raise ValueError(f"lp must have two variables to be drawn, but has {lp.c.shape[-1]}")
    if batch_shape(lp):
        raise ValueError(f"lp must be one problem, but is a batch of shape {batch_shape(lp)}")
    runs = [] if results is None else [(label, recorded(each, "x", label)) for label, each in outcomes(results)]
    if any(x.shape[1:] != (2,) or x.ndim != 2 for _, x in runs):
        raise ValueError("each result must be that of one problem in two variables")

    c = np.asarray(lp.c, float)
    G, h = _half_planes(lp)
    low, high = _view(np.concatenate([_corners(G, h), *(x for _, x in runs)]))
    centres = solve(lp, smoothing=MU * (np.nan_to_num(abs(c) @ (high - low), posinf=0) or 1))
    path = np.asarray(centres.x)[np.asarray(centres.success)]
    if not len(path):
        raise ValueError(f"lp has no central path. Solving for its points gave {centres.message}")
    if np.any((path[-1] < low) | (path[-1] > high)):  # A region without corners says nothing of where to look.
        low, high = _view(np.array([low, high, path[-1]]))

    ax = axes(ax)
    box = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
    beyond = 2 * box - box.mean(axis=0)  # So that the view's own sides are not drawn as edges.
    (region,) = ax.fill(*_clipped(beyond, G, h).T, facecolor="#edf2f8", edgecolor="#44546a", linewidth=1.2)
    if c.any():
        x, y = np.meshgrid(*np.transpose([low, high]))
        levels = ax.contour(x, y, c[0] * x + c[1] * y, 16, colors="#c3cedd", linewidths=0.7, linestyles="solid")
        levels.set(clip_path=region, zorder=1.5)
    ax.plot(*path.T, color="0.15", linestyle="--", linewidth=1.3, label="central path", zorder=3)
    for label, x in runs:
        ax.plot(*x.T, marker="o" if len(x) <= MOST_MARKERS else "", markersize=4, label=label or "iterates")
    ax.plot(*path[-1], "*", color="gold", markeredgecolor="0.15", markersize=14, label="optimum", zorder=4)
    names = ("$x_1$", "$x_2$") if lp.names is None else lp.names.columns
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=names[0], ylabel=names[1])
    legend(ax)
    return ax


def _half_planes(lp: LP) -> tuple[np.ndarray, np.ndarray]:
    """Every constraint that is switched on, as `G @ x <= h` with rows of length 1."""
    blocks: list[tuple[AnyArray, AnyArray]] = [(np.zeros((0, 2)), np.zeros(0))]
    sides = [(1, dense(lp.A_ub), lp.b_ub), (1, dense(lp.A_eq), lp.b_eq), (-1, dense(lp.A_eq), lp.b_eq)]
    for sign, A, b in [*sides, (-1, np.eye(2), lp.bounds.lb), (1, np.eye(2), lp.bounds.ub)]:
        if b is not None:
            blocks.append(
                (sign * as_real(A, "A", np.dtype(float)), sign * np.broadcast_to(np.asarray(b, float), len(A)))
            )
    G, h = (np.concatenate(each) for each in zip(*blocks, strict=True))
    length = np.linalg.norm(G, axis=1)
    on = (abs(h) < INFINITY) & (length > 0) & np.isfinite(length)
    return G[on] / length[on, None], h[on] / length[on]


def _excess(points: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """How far each point is outside each half-plane, with rounding set to zero."""
    excess = points @ G.T - h
    return np.where(abs(excess) <= ROUNDING * (abs(points).max(axis=1, keepdims=True) + abs(h)), 0, excess)


def _corners(G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The ends of the piece of each boundary line that the other half-planes leave."""
    ends = []
    for normal, offset in zip(G, h, strict=True):
        foot, along = offset * normal, np.array([-normal[1], normal[0]])
        rate, room = G @ along, h - G @ foot
        for sign in (1, -1):
            if (ahead := sign * rate > ROUNDING).any():
                ends.append(foot + sign * along * np.min(room[ahead] / abs(rate[ahead])))
    points = np.reshape(ends, (-1, 2))
    return points[np.all(_excess(points, G, h) <= 0, axis=1)]


def _view(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points = points[np.isfinite(points).all(axis=1)]
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 2))
    room = np.where(high - low > ROUNDING * abs(high), MARGIN * (high - low), np.maximum(MARGIN * abs(high), 1))
    return low - room, high + room


def _clipped(polygon: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """What is left of a convex polygon after cutting it with each half-plane in turn."""
    for k in range(len(h)):
        excess, kept = _excess(polygon, G[k : k + 1], h[k : k + 1])[:, 0], []
        for p, q, at_p, at_q in zip(polygon, np.roll(polygon, -1, axis=0), excess, np.roll(excess, -1), strict=True):
            if at_p <= 0:
                kept.append(p)
            if at_p * at_q < 0:
                kept.append(p + (q - p) * at_p / (at_p - at_q))
        polygon = np.reshape(kept, (-1, 2))
    return polygon
