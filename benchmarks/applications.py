"""LPs as people write them, as keyword arguments of `linprog`.

`SPEED` is the benchmark of applications. `AWKWARD` holds ordinary problems that are hard on an interior-point method:
they are degenerate, have no interior, or spread their data over many decades.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxipm
from benchmarks.workloads import Arguments

Family = Callable[[int, np.random.Generator], Arguments]


def box(low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Lower and upper bounds as the pairs that `bounds` takes."""
    return np.stack(np.broadcast_arrays(low, high), -1).astype(float)


def incidence(nodes: int, arcs: np.ndarray) -> np.ndarray:
    """A row for each node, with 1 for the arcs that leave it and -1 for those that enter."""
    A, each = np.zeros((nodes, len(arcs))), np.arange(len(arcs))
    A[arcs[:, 0], each], A[arcs[:, 1], each] = 1, -1
    return A


def terrain(batch: int, rng: np.random.Generator, side: int = 12) -> Arguments:
    """The shortest path over a map whose cells have eight neighbours. An arc costs what the cell it enters does."""
    cells = np.stack(np.divmod(np.arange(side * side), side), -1)
    arcs = np.argwhere(abs(cells[:, None] - cells[None]).max(-1) == 1)
    b = np.zeros(len(cells))
    b[0], b[-1] = 1, -1
    costs = rng.uniform(0.8, 9.2, (batch, len(cells)))
    return {"c": costs[:, arcs[:, 1]], "A_eq": incidence(len(cells), arcs), "b_eq": b}


def transport(batch: int, rng: np.random.Generator, points: int = 30) -> Arguments:
    """Optimal transport between two clouds of points in the plane."""
    A = np.vstack([np.kron(np.eye(points), np.ones(points)), np.kron(np.ones(points), np.eye(points))])
    sources, targets = rng.normal(size=(2, batch, points, 2))
    c = ((sources[:, :, None] - targets[:, None]) ** 2).sum(-1).reshape(batch, -1)
    return {"c": c, "A_eq": A, "b_eq": rng.dirichlet(np.full(points, 2.0), (batch, 2)).reshape(batch, -1)}


def battery(batch: int, rng: np.random.Generator, steps: int = 96) -> Arguments:
    """A day's arbitrage: the charge, the discharge and the level for each quarter of an hour."""
    eye = np.eye(steps)
    A = np.hstack([-0.95 / 4 * eye, eye / (0.95 * 4), eye - np.eye(steps, k=-1)])
    phase = np.arange(steps) * 4 * np.pi / steps + rng.uniform(0, 6.3, (batch, 1))
    price = 50 + 20 * np.sin(phase) + 8 * rng.normal(size=(batch, steps))
    b = np.zeros((batch, steps))
    b[:, 0] = rng.uniform(0.5, 3.5, batch)
    bounds = box(np.zeros(1), np.repeat([1.0, 1.0, 4.0], steps))
    return {"c": np.hstack([price, -price, 0 * price]) / 4, "A_eq": A, "b_eq": b, "bounds": bounds}


def integrators(horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Three coupled double integrators: the matrix of one free step, and the dynamics in all states and then inputs."""
    F, G = np.kron(np.eye(3), [[1, 0.2], [0, 1]]), np.kron(np.eye(3), [[0.02], [0.2]])
    F[1, 2] = F[3, 4] = 0.05
    return F, np.hstack([np.eye(6 * horizon) - np.kron(np.eye(horizon, k=-1), F), -np.kron(np.eye(horizon), G)])


def control(batch: int, rng: np.random.Generator, horizon: int = 20) -> Arguments:
    """Three double integrators steered to rest with a 1-norm cost: free states, inputs in [-1, 1], and their sizes."""
    F, dynamics = integrators(horizon)
    states, inputs = 6 * horizon, 3 * horizon
    n = states + inputs
    b = np.zeros((batch, states))
    b[:, :6] = rng.uniform(-1, 1, (batch, 6)) @ F.T
    reach = np.r_[np.full(states, np.inf), np.ones(inputs), np.full(n, np.inf)]
    return {
        "c": np.r_[np.zeros(n), np.ones(states), np.full(inputs, 0.1)],
        "A_ub": np.block([[np.eye(n), -np.eye(n)], [-np.eye(n), -np.eye(n)]]),
        "b_ub": np.zeros(2 * n),
        "A_eq": np.hstack([dynamics, np.zeros((states, n))]),
        "b_eq": b,
        "bounds": box(-reach, reach),
    }


def quantile(batch: int, rng: np.random.Generator, samples: int = 200, features: int = 5) -> Arguments:
    """The 0.8 quantile's regression, as textbooks write it: X w + u - v = y."""
    X = np.concatenate([np.ones((batch, samples, 1)), rng.normal(size=(batch, samples, features - 1))], -1)
    y = np.einsum("bij,bj->bi", X, rng.normal(size=(batch, features))) + rng.standard_t(3, (batch, samples))
    eye = np.broadcast_to(np.eye(samples), (batch, samples, samples))
    return {
        "c": np.r_[np.zeros(features), np.full(samples, 0.8), np.full(samples, 0.2)],
        "A_eq": np.concatenate([X, eye, -eye], -1),
        "b_eq": y,
        "bounds": box(np.r_[np.full(features, -np.inf), np.zeros(2 * samples)], np.array(np.inf)),
    }


def cvar(batch: int, rng: np.random.Generator, scenarios: int = 250, assets: int = 20) -> Arguments:
    """The long-only portfolio with the least expected loss in its worst 5% of scenarios."""
    market = rng.standard_t(4, (batch, scenarios, 1)) * rng.uniform(0.5, 1.5, (batch, 1, assets))
    returns = 0.01 * (0.05 + market + rng.normal(size=(batch, scenarios, assets)))
    rest = np.broadcast_to(np.hstack([np.ones((scenarios, 1)), np.eye(scenarios)]), (batch, scenarios, scenarios + 1))
    index = np.arange(assets + 1 + scenarios)
    return {
        "c": np.r_[np.zeros(assets), 1, np.full(scenarios, 1 / (0.05 * scenarios))],
        "A_ub": -np.concatenate([returns, rest], -1),
        "b_ub": np.zeros(scenarios),
        "A_eq": (index < assets)[None] * 1.0,
        "b_eq": np.ones(1),
        "bounds": box(np.where(index == assets, -np.inf, 0), np.array(np.inf)),
    }


SPEED: dict[str, Family] = {each.__name__: each for each in (terrain, transport, battery, control, quantile, cvar)}


def with_sparse(arguments: Arguments) -> Arguments:
    """The same problems, with each matrix that varies given as a `jaxipm.Sparse`."""

    def sparse(A: np.ndarray) -> jaxipm.Sparse:
        rows, columns = np.nonzero((A != 0).any(0))
        return jaxipm.Sparse(A[:, rows, columns], rows, columns, (A.shape[1], A.shape[2]))

    return arguments | {name: sparse(A) for name, A in arguments.items() if name[0] == "A" and A.ndim == 3}


def nearly_empty_battery(batch: int, rng: np.random.Generator) -> Arguments:
    """The next step of a closed loop: the level is the last solve's "zero", beside a capacity of 200."""
    problems = battery(batch, rng, 24)
    problems["b_eq"][:, 0] = 10.0 ** (np.arange(batch) % 12 - 14)
    return problems | {"bounds": 50 * problems["bounds"]}


def _with_masses(problems: Arguments, masses: np.ndarray) -> Arguments:
    return problems | {"b_eq": (masses / masses.sum(-1, keepdims=True)).reshape(len(masses), -1)}


def empty_bins(batch: int, rng: np.random.Generator, points: int = 9) -> Arguments:
    """Transport in which about a fifth of the masses are zero."""
    problems = transport(batch, rng, points)
    used = rng.random((batch, 2, points)) > np.r_[0, np.full(points - 1, 0.2)][None, None]
    return _with_masses(problems, problems["b_eq"].reshape(batch, 2, points) * used)


def sharp_softmax(batch: int, rng: np.random.Generator, points: int = 9) -> Arguments:
    """Transport between masses that a confident model predicts: positive, but spread over 40 decades."""
    problems = transport(batch, rng, points)
    return _with_masses(problems, np.exp(rng.uniform(-100, 0, (batch, 2, points))))


def dead_arcs(batch: int, rng: np.random.Generator, side: int = 5) -> Arguments:
    """A path on a directed grid to a goal that varies, so that the arcs beyond it can carry nothing."""
    size = side * side
    right = [(v, v + 1) for v in range(size) if v % side < side - 1]
    arcs, nodes = np.array(right + [(v, v + side) for v in range(size - side)]), np.eye(size)
    b = nodes[0] - nodes[rng.integers(side + 1, size, batch)]
    return {"c": rng.uniform(0.5, 2, (batch, len(arcs))), "A_eq": incidence(size, arcs), "b_eq": b}


def efficiency(batch: int, rng: np.random.Generator, units: int = 100) -> Arguments:
    """Data envelopment analysis: six rows, whose entries run from 1 to 1e6."""
    data = np.array([1, 30, 1000, 5, 500.0])[:, None] * 10 ** rng.uniform(0, 3, units)
    data = np.clip((data * rng.lognormal(0, 0.4, (5, units))).round(), 1, 1e6)
    inputs, outputs, unit = data[:3], data[3:], np.arange(batch) % units
    A = np.zeros((batch, 5, units + 1))
    A[:, :3, 0], A[:, :3, 1:], A[:, 3:, 1:] = -inputs.T[unit], inputs, -outputs
    first = np.eye(units + 1)[0]
    return {
        "c": first,
        "A_ub": A,
        "b_ub": np.hstack([np.zeros((batch, 3)), -outputs.T[unit]]),
        "A_eq": 1 - first[None],
        "b_eq": np.ones(1),
        "bounds": box(np.where(first, -np.inf, 0), np.array(np.inf)),
    }


class Metabolism(NamedTuple):
    """A metabolic model: a row for each metabolite, and a column for each reaction, one of which is growth."""

    stoichiometry: np.ndarray
    bounds: np.ndarray
    growth: int
    greatest_growth: float


def read_metabolism(model_file: Path) -> Metabolism:
    model = json.loads(model_file.read_text())
    A = np.zeros(model["shape"])
    A[model["rows"], model["columns"]] = model["values"]
    return Metabolism(A, np.array(model["bounds"], float), model["growth"], model["greatest_growth"])


def flux_variability(batch: int, rng: np.random.Generator, model_file: Path) -> Arguments:
    """The range of each flux of a metabolic model, such as Orth, Fleming and Palsson's E. coli, at greatest growth."""
    model = read_metabolism(model_file)
    A, bounds = model.stoichiometry, model.bounds
    bounds[model.growth, 0] = model.greatest_growth
    costs = np.vstack([np.eye(len(bounds)), -np.eye(len(bounds))])
    c = costs[rng.permutation(len(costs))[np.arange(batch) % len(costs)]]
    return {"c": c, "A_eq": A, "b_eq": np.zeros(len(A)), "bounds": bounds}


def diet(batch: int, rng: np.random.Generator, nutrients: int = 8, foods: int = 24) -> Arguments:
    """The cheapest diet, with nutrients in units from micrograms to calories and portions from grams to sacks."""
    unit, portion = 10 ** rng.uniform(-3, 3, (batch, nutrients, 1)), 10 ** rng.uniform(-2, 2, (batch, 1, foods))
    contents = rng.lognormal(0, 1, (batch, nutrients, foods)) * (rng.random((batch, nutrients, foods)) < 0.7)
    needs = unit[..., 0] * rng.uniform(1, 10, (batch, nutrients))
    return {
        "c": portion[:, 0] * rng.lognormal(0, 1, (batch, foods)),
        "A_ub": -unit * contents * portion,
        "b_ub": -needs,
    }


def dispatch(batch: int, rng: np.random.Generator, plants: int = 5, hours: int = 6) -> Arguments:
    """Plants from 10 kW to 1 GW with ramp limits meet a load, part of which may be shed at a penalty of 10,000."""
    capacity = 10 ** rng.uniform(-2, 3, (batch, plants))
    change = np.kron(np.eye(plants), np.diff(np.eye(hours), axis=0))
    ramps = np.pad(np.vstack([change, -change]), [(0, 0), (0, hours)])
    prices = np.c_[10 ** rng.uniform(-1, 2.5, (batch, plants)), np.full(batch, 1e4)]
    return {
        "c": np.repeat(prices, hours, -1),
        "A_ub": ramps,
        "b_ub": np.tile(np.repeat(0.3 * capacity, hours - 1, -1), 2),
        "A_eq": np.tile(np.eye(hours), plants + 1),
        "b_eq": capacity.sum(-1, keepdims=True) * rng.uniform(0.2, 1.05, (batch, hours)),
        "bounds": box(np.zeros(1), np.repeat(np.c_[capacity, np.full(batch, np.inf)], hours, -1)),
    }


def spent_stock(batch: int, rng: np.random.Generator, weeks: int = 10) -> Arguments:
    """Buying and selling, where no week sells more than is in stock, and the first stock is a rounding error."""
    so_far = np.tril(np.ones((weeks, weeks)))
    price = rng.lognormal(3, 0.3, (batch, weeks))
    stock = 10 ** rng.uniform(-14, -3, (batch, 1)) * np.ones((1, weeks))
    limits = 10 ** rng.uniform(0, 4, (batch, 1)) * rng.uniform(0.5, 1, (batch, 2 * weeks))
    A = np.hstack([-so_far, so_far])
    return {"c": np.c_[price, -0.9 * price], "A_ub": A, "b_ub": stock, "bounds": box(np.zeros(1), limits)}


def uneven_flow(batch: int, rng: np.random.Generator, side: int = 4) -> Arguments:
    """The most that a map's roads carry from corner to corner, with capacities over six decades."""
    A = terrain(1, rng, side)["A_eq"]
    capacity = 10 ** rng.uniform(-3, 3, (batch, A.shape[1]))
    return {"c": -A[0], "A_eq": A[1:-1], "b_eq": np.zeros(len(A) - 2), "bounds": box(np.zeros(1), capacity)}


AWKWARD: dict[str, Family] = {
    each.__name__: each
    for each in (
        *(nearly_empty_battery, empty_bins, sharp_softmax, dead_arcs, efficiency),
        *(diet, dispatch, spent_stock, uneven_flow),
    )
}


def tied_paths(batch: int, rng: np.random.Generator) -> Arguments:
    """A terrain whose cells cost 1, 2 or 3, so that many paths are equally short."""
    problems = terrain(batch, rng, 6)
    return problems | {"c": np.ceil(problems["c"] / 3.1)}


def tied_assignments(batch: int, rng: np.random.Generator, side: int = 10) -> Arguments:
    """Assignments whose costs are 0, 1 or 2."""
    problems = transport(batch, rng, side)
    return problems | {"c": rng.integers(0, 3, problems["c"].shape) * 1.0, "b_eq": np.ones(2 * side)}


def tied_transports(batch: int, rng: np.random.Generator, side: int = 10) -> Arguments:
    """The same with whole numbers of goods, which may be zero."""
    goods = rng.integers(0, 4, (batch, side, side)) * (rng.random((batch, side, side)) < 0.2)
    return tied_assignments(batch, rng, side) | {"b_eq": np.c_[goods.sum(2), goods.sum(1)] * 1.0}


TIED: dict[str, Family] = {each.__name__: each for each in (tied_paths, tied_assignments, tied_transports)}
