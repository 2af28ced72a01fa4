"""LPs from power systems, biology, branch and bound, imaging and games, as keyword arguments of `linprog`.

But for E. coli, the data are synthetic, at the sizes of the usual test cases.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, spatial
from scipy.sparse import csgraph

from benchmarks.applications import Family, box, incidence, read_metabolism
from benchmarks.workloads import Arguments


class MissingData(FileNotFoundError):
    """A workload needs public data that is not at hand."""


class PowerGrid(NamedTuple):
    """A network in MW, $/MWh and radians."""

    incidence: np.ndarray  # lines by buses
    susceptance: np.ndarray  # of each line
    limit: np.ndarray  # on each line's flow
    ptdf: np.ndarray  # the flow on each line of a MW that goes from each bus to the first
    load: np.ndarray  # at each bus
    sites: np.ndarray  # buses by units, with 1 where a unit stands
    capacity: np.ndarray  # of each unit
    cost: np.ndarray  # of each unit


def _planar_graph(rng: np.random.Generator, nodes: int, edges: int) -> tuple[np.ndarray, np.ndarray]:
    """The ends and lengths of a connected graph's edges: a spanning tree, and then mostly short links."""
    places = rng.random((nodes, 2))
    corners = spatial.Delaunay(places).simplices
    ends = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)
    tails, heads = ends.T
    length = np.linalg.norm(places[tails] - places[heads], axis=1)
    distances = np.zeros((nodes, nodes))
    distances[tails, heads] = length
    in_tree = csgraph.minimum_spanning_tree(distances).toarray()[tails, heads] > 0
    chosen = np.argsort(np.where(in_tree, 0, length * rng.lognormal(0, 0.6, len(ends))))[:edges]
    return ends[chosen], length[chosen]


def power_grid(rng: np.random.Generator, buses: int = 118, lines: int = 186, units: int = 54) -> PowerGrid:
    """A network with the counts and totals of IEEE 118."""
    ends, length = _planar_graph(rng, buses, lines)
    links = incidence(buses, ends).T
    susceptance = 100 / np.clip(0.09 * length / length.mean() * rng.lognormal(0, 0.5, lines), 0.004, 0.41)
    load = rng.lognormal(0, 0.7, buses) * (rng.random(buses) < 0.84)
    load = 36 * buses * load / load.sum()
    capacity = rng.lognormal(0, 0.7, units)
    capacity = 84 * buses * capacity / capacity.sum()
    sites = np.eye(buses)[:, rng.choice(buses, units, replace=False)]
    laplacian = links.T * susceptance @ links
    ptdf = np.zeros((lines, buses))
    ptdf[:, 1:] = (susceptance[:, None] * links[:, 1:]) @ np.linalg.inv(laplacian[1:, 1:])
    ptdf[abs(ptdf) < 1e-10] = 0
    usual_flow = ptdf @ (sites @ capacity * load.sum() / capacity.sum() - load)
    limit = np.ceil(np.maximum(1.6 * abs(usual_flow), rng.choice([90, 140, 175], lines)))
    return PowerGrid(links, susceptance, limit, ptdf, load, sites, capacity, cost=rng.uniform(12, 60, units))


def _loads(batch: int, rng: np.random.Generator, grid: PowerGrid) -> np.ndarray:
    """As in the data sets for learning OPF: a common factor within 20%, and 5% of noise at each bus."""
    return grid.load * rng.uniform(0.8, 1.2, (batch, 1)) * rng.lognormal(0, 0.05, (batch, len(grid.load)))


def dcopf(batch: int, rng: np.random.Generator, **size: int) -> Arguments:
    """DC optimal power flow in outputs, angles and flows. `size` goes to `power_grid`."""
    grid = power_grid(rng, **size)
    lines, buses = grid.incidence.shape
    units = len(grid.cost)
    balance = [grid.sites, np.zeros((buses, buses)), -grid.incidence.T]
    flows = [np.zeros((lines, units)), -grid.susceptance[:, None] * grid.incidence, np.eye(lines)]
    angle = np.r_[0, np.full(buses - 1, np.inf)]
    return {
        "c": np.r_[grid.cost, np.zeros(buses + lines)],
        "A_eq": np.block([balance, flows]),
        "b_eq": np.hstack([_loads(batch, rng, grid), np.zeros((batch, lines))]),
        "bounds": box(np.r_[np.zeros(units), -angle, -grid.limit], np.r_[grid.capacity, angle, grid.limit]),
    }


def dcopf_ptdf(batch: int, rng: np.random.Generator, **size: int) -> Arguments:
    """The same problems with distribution factors: dense rows, each limited on both sides."""
    grid = power_grid(rng, **size)
    loads = _loads(batch, rng, grid)
    flows, shift = grid.ptdf @ grid.sites, loads @ grid.ptdf.T
    return {
        "c": grid.cost,
        "A_ub": np.vstack([flows, -flows]),
        "b_ub": np.hstack([grid.limit + shift, grid.limit - shift]),
        "A_eq": np.ones((1, len(grid.cost))),
        "b_eq": loads.sum(1, keepdims=True),
        "bounds": box(0, grid.capacity),
    }


def dispatch(batch: int, rng: np.random.Generator, hours: int = 24, units: int = 10) -> Arguments:
    """A day of economic dispatch with ramps and a store.

    Each hour has the units' outputs, a charge, a discharge, a level, lost load at 10,000 $/MWh, and spilled wind.
    """
    capacity = np.sort(rng.uniform(55, 455, units))[::-1]
    cost = np.sort(rng.uniform(16, 90, units))
    eye, zero, hour = np.eye(hours), np.zeros((hours, hours)), np.arange(hours)
    ramps = np.pad(np.kron(np.eye(units), np.diff(eye, axis=0)), [(0, 0), (0, 5 * hours)])
    balance = np.hstack([np.tile(eye, units), -eye, eye, zero, eye, -eye])
    store = np.hstack([np.tile(zero, units), -0.9 * eye, eye / 0.9, eye - np.eye(hours, k=-1), zero, zero])
    profile = 0.6 - 0.2 * np.cos(2 * np.pi * (hour - 4) / 24) + 0.1 * np.exp(-((hour % 24 - 19) ** 2) / 4)
    b = np.zeros((batch, 2 * hours))
    b[:, :hours] = capacity.sum() * (profile + 0.012 * rng.normal(size=(batch, hours)).cumsum(1))
    b[:, hours] = 200
    limits = box(np.r_[0.2 * capacity, np.zeros(5)], np.r_[capacity, 100, 100, 400, np.inf, np.inf])
    return {
        "c": np.repeat(np.r_[cost, 0, 0, 0, 1e4, 0], hours),
        "A_ub": np.vstack([ramps, -ramps]),
        "b_ub": np.tile(np.repeat(0.15 * capacity, hours - 1), 2),
        "A_eq": np.vstack([balance, store]),
        "b_eq": b,
        "bounds": np.repeat(limits, hours, 0),
    }


def knockouts(batch: int, rng: np.random.Generator) -> Arguments:
    """The greatest growth of Orth, Fleming and Palsson's E. coli without two reactions. Some pairs are infeasible."""
    model_file = Path(os.environ.get("JAXIPM_TEST_DATA", "")) / "e_coli_core.json"
    if not model_file.is_file():
        raise MissingData(f"JAXIPM_TEST_DATA does not name a folder with {model_file.name}")
    model = read_metabolism(model_file)
    metabolites, reactions = model.stoichiometry.shape
    pairs = np.stack(np.triu_indices(reactions, 1), -1)
    removed = pairs[np.sort(rng.choice(len(pairs), batch, replace=batch > len(pairs)))]
    bounds = np.tile(model.bounds, (batch, 1, 1))
    bounds[np.arange(batch)[:, None], removed] = 0
    return {
        "c": -np.eye(reactions)[model.growth],
        "A_eq": model.stoichiometry,
        "b_eq": np.zeros(metabolites),
        "bounds": bounds,
    }


def _nodes(batch: int, root: Arguments, integers: int) -> Arguments:
    """One level of a branch-and-bound tree, from left to right, over the most fractional of the first variables."""
    x = optimize.linprog(**root, bounds=(0, 1)).x
    depth = max(1, (batch - 1).bit_length())
    branched = np.argsort(abs(x[:integers] - 0.5), kind="stable")[:depth]
    choices = np.arange(batch)[:, None] >> np.arange(depth)[::-1] & 1
    bounds = np.tile([0.0, 1.0], (batch, len(x), 1))
    bounds[:, branched] = choices[..., None]
    return root | {"bounds": bounds}


def facility(batch: int, rng: np.random.Generator, sites: int = 16, customers: int = 50) -> Arguments:
    """Nodes of capacitated facility location, in the strong form, at the size of OR-Library's cap41."""
    demand = rng.uniform(5, 35, customers)
    capacity = rng.uniform(10, 160, sites)
    opening = rng.uniform(100, 110, sites) * np.sqrt(capacity) + rng.uniform(0, 90, sites)
    serving = 10 * np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((customers, 2)), axis=-1) * demand
    capacity *= 3 * demand.sum() / capacity.sum()
    within_capacity = [-np.diag(capacity), np.kron(np.eye(sites), demand)]
    only_if_open = [-np.repeat(np.eye(sites), customers, 0), np.eye(sites * customers)]
    root = {
        "c": np.r_[opening, serving.ravel()],
        "A_ub": np.block([within_capacity, only_if_open]),
        "b_ub": np.zeros(sites + sites * customers),
        "A_eq": np.hstack([np.zeros((customers, sites)), np.tile(np.eye(customers), sites)]),
        "b_eq": np.ones(customers),
    }
    return _nodes(batch, root, integers=sites)


def set_cover(
    batch: int, rng: np.random.Generator, rows: int = 200, columns: int = 1000, density: float = 0.05
) -> Arguments:
    """Nodes of a set cover like OR-Library's scp6."""
    covers = rng.random((rows, columns)) < density
    root = {"c": rng.integers(1, 101, columns) * 1.0, "A_ub": -1.0 * covers, "b_ub": -np.ones(rows)}
    return _nodes(batch, root, integers=columns)


def denoising(batch: int, rng: np.random.Generator, side: int = 16) -> Arguments:
    """TV-L1 on patches with an edge, and salt and pepper."""
    pixels, step = side * side, np.diff(np.eye(side), axis=0)
    D = np.vstack([np.eye(pixels), np.kron(np.eye(side), step), np.kron(step, np.eye(side))])
    terms = len(D)
    places = np.stack(np.divmod(np.arange(pixels), side)) - side / 2
    beyond_edge = rng.normal(size=(batch, 2)) @ places > rng.normal(size=(batch, 1))
    image = np.where(beyond_edge, *rng.random((2, batch, 1))) + 0.03 * rng.normal(size=(batch, pixels))
    image = np.where(rng.random((batch, pixels)) < 0.1, rng.integers(0, 2, (batch, pixels)), image)
    weight = np.r_[np.ones(pixels), np.full(terms - pixels, 0.6)]
    return {
        "c": np.r_[np.zeros(pixels), weight, weight],
        "A_eq": np.hstack([D, np.eye(terms), -np.eye(terms)]),
        "b_eq": np.hstack([image, np.zeros((batch, terms - pixels))]),
        "bounds": box(np.r_[np.full(pixels, -np.inf), np.zeros(2 * terms)], np.inf),
    }


def matrix_game(batch: int, rng: np.random.Generator, moves: int = 30) -> Arguments:
    """One player's mix in a zero-sum game, and the game's value."""
    value = np.eye(moves + 1)[-1]
    return {
        "c": value,
        "A_ub": np.concatenate([rng.normal(size=(batch, moves, moves)), -np.ones((batch, moves, 1))], -1),
        "b_ub": np.zeros(moves),
        "A_eq": 1 - value[None],
        "b_eq": np.ones(1),
        "bounds": box(np.where(value, -np.inf, 0), np.inf),
    }


SPEED: dict[str, Family] = {
    each.__name__: each
    for each in (dcopf, dcopf_ptdf, dispatch, knockouts, facility, set_cover, denoising, matrix_game)
}
