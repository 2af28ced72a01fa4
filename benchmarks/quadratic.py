"""Convex QPs as people write them, as keyword arguments of `quadprog`: minimise x'Px / 2 + c'x.

Variables are free unless `bounds` says otherwise.
"""

import numpy as np

from benchmarks.applications import Family, box, integrators
from benchmarks.workloads import Arguments, assignment


def safety_filter(batch: int, rng: np.random.Generator, joints: int = 7, barriers: int = 24) -> Arguments:
    """The command nearest to the wanted one that keeps every barrier condition."""
    return {
        "P": np.eye(joints),
        "c": -rng.normal(size=(batch, joints)),
        "A_ub": rng.normal(size=(batch, barriers, joints)),
        "b_ub": rng.exponential(1.5, (batch, barriers)),
        "bounds": box(np.full(joints, -1), 1),
    }


def layer(batch: int, rng: np.random.Generator, n: int = 30, inequalities: int = 30, equalities: int = 10) -> Arguments:
    """A layer of a network in which every datum is learned."""
    root = rng.normal(size=(batch, n, n)) / np.sqrt(n)
    feasible = rng.normal(size=(batch, n, 1))
    A_ub = rng.normal(size=(batch, inequalities, n))
    A_eq = rng.normal(size=(batch, equalities, n))
    slack = rng.uniform(0, 1, (batch, inequalities))
    return {
        "P": root @ root.mT + 1e-3 * np.eye(n),
        "c": rng.normal(size=(batch, n)),
        "A_ub": A_ub,
        "b_ub": (A_ub @ feasible)[..., 0] + slack,
        "A_eq": A_eq,
        "b_eq": (A_eq @ feasible)[..., 0],
    }


def markowitz(batch: int, rng: np.random.Generator, assets: int = 50, days: int = 40) -> Arguments:
    """A long-only portfolio from fewer days than assets, so that the covariance is singular, and tiny in its units."""
    market = rng.normal(size=(batch, days, 1)) * rng.uniform(0.5, 1.5, (batch, 1, assets))
    returns = 0.01 * (market + rng.normal(size=(batch, days, assets)))
    mean = returns.mean(1)
    centred = returns - mean[:, None]
    return {
        "P": 20 * centred.mT @ centred / days,
        "c": -mean,
        "A_eq": np.ones((1, assets)),
        "b_eq": np.ones(1),
        "bounds": box(np.zeros(assets), 0.1),
    }


def matching(batch: int, rng: np.random.Generator, side: int = 20) -> Arguments:
    """An assignment with a small square term, which makes its solution move with the costs and keeps it sparse."""
    return assignment(batch, rng, side) | {"P": 0.2 * np.eye(side * side), "bounds": box(np.zeros(side * side), np.inf)}


def tracking(batch: int, rng: np.random.Generator, horizon: int = 30) -> Arguments:
    """Predictive control of three coupled double integrators, with limits on speeds and inputs."""
    F, dynamics = integrators(horizon)
    states, inputs = 6 * horizon, 3 * horizon
    b = np.zeros((batch, states))
    b[:, :6] = (rng.uniform(-1, 1, (batch, 6)) * [3, 0.5, 3, 0.5, 3, 0.5]) @ F.T
    reach = np.r_[np.tile([np.inf, 1], 3 * horizon), np.ones(inputs)]
    return {
        "P": np.diag(np.r_[np.tile([10, 1], 3 * horizon), np.full(inputs, 0.1)]),
        "c": np.zeros(states + inputs),
        "A_eq": dynamics,
        "b_eq": b,
        "bounds": box(-reach, reach),
    }


def smooth_fit(batch: int, rng: np.random.Generator, n: int = 200) -> Arguments:
    """The rising curve nearest to noisy data, with a penalty on its bending, so that P is banded."""
    slope, bend = np.diff(np.eye(n), axis=0), np.diff(np.eye(n), 2, axis=0)
    jumps = rng.exponential(1, (batch, n)) * (rng.random((batch, n)) < 0.05)
    data = jumps.cumsum(1) + 0.5 * rng.normal(size=(batch, n))
    return {"P": np.eye(n) + 5 * bend.T @ bend, "c": -data, "A_ub": -slope, "b_ub": np.zeros(n - 1)}


SPEED: dict[str, Family] = {
    each.__name__: each for each in (safety_filter, layer, markowitz, matching, tracking, smooth_fit)
}
