"""The six applications as CVXPY layers: beside their hand-built matrices, and with a gradient beside cvxpylayers."""

import argparse
import functools
import importlib.util
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

import jaxipm
from benchmarks import applications, timing, workloads
from benchmarks.workloads import Arguments

# An objective is right within this of HiGHS's, relative to 1 + its size.
RIGHT = 1e-6
SMOOTHING = 1e-3
# cvxpylayers' two back ends for a CPU. Its default, diffcp, is given Clarabel, since with SCS its answers are coarse.
PEERS = {
    "diffcp": {"solver_args": {"solve_method": "Clarabel", "n_jobs_forward": 1, "n_jobs_backward": 1}},
    "moreau": {"solver": "MOREAU"},
}


class Model(NamedTuple):
    """A problem, and a batch of values for each of its parameters."""

    problem: cp.Problem
    values: dict[cp.Parameter, np.ndarray]


def terrain(data: Arguments) -> Model:
    flow, lengths = cp.Variable(data["c"].shape[1], nonneg=True), cp.Parameter(data["c"].shape[1])
    return Model(cp.Problem(cp.Minimize(lengths @ flow), [data["A_eq"] @ flow == data["b_eq"]]), {lengths: data["c"]})


def transport(data: Arguments) -> Model:
    n = data["b_eq"].shape[1] // 2
    plan, cost = cp.Variable((n, n), nonneg=True), cp.Parameter((n, n))
    supply, demand = cp.Parameter(n), cp.Parameter(n)
    masses = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    values = {cost: data["c"].reshape(-1, n, n), supply: data["b_eq"][:, :n], demand: data["b_eq"][:, n:]}
    return Model(cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), masses), values)


def battery(data: Arguments) -> Model:
    steps = data["b_eq"].shape[1]
    charge, discharge, level = (cp.Variable(steps, bounds=[0, most]) for most in (1, 1, 4))
    price, start = cp.Parameter(steps), cp.Parameter(1)
    balance = level == cp.hstack([start, level[:-1]]) + (0.95 * charge - discharge / 0.95) / 4
    problem = cp.Problem(cp.Minimize(price @ (charge - discharge) / 4), [balance])
    return Model(problem, {price: 4 * data["c"][:, :steps], start: data["b_eq"][:, :1]})


def control(data: Arguments) -> Model:
    horizon = data["b_eq"].shape[1] // 6
    F, G = -data["A_eq"][6:12, :6], -data["A_eq"][:6, 6 * horizon :][:, :3]
    x, u, start = cp.Variable((6, horizon)), cp.Variable((3, horizon)), cp.Parameter(6)
    dynamics = [x[:, 0] == F @ start + G @ u[:, 0], x[:, 1:] == F @ x[:, :-1] + G @ u[:, 1:]]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(x)) + 0.1 * cp.sum(cp.abs(u))), [*dynamics, u >= -1, u <= 1])
    return Model(problem, {start: np.linalg.solve(F, data["b_eq"][:, :6].T).T})


def quantile(data: Arguments) -> Model:
    samples = data["b_eq"].shape[1]
    features = data["A_eq"][:, :, : -2 * samples]
    w, X, y = cp.Variable(features.shape[2]), cp.Parameter(features.shape[1:]), cp.Parameter(samples)
    above, below = cp.Variable(samples, nonneg=True), cp.Variable(samples, nonneg=True)
    problem = cp.Problem(cp.Minimize(0.8 * cp.sum(above) + 0.2 * cp.sum(below)), [X @ w + above - below == y])
    return Model(problem, {X: features, y: data["b_eq"]})


def cvar(data: Arguments) -> Model:
    scenarios = len(data["b_ub"])
    history = -data["A_ub"][:, :, : -scenarios - 1]
    weights, threshold = cp.Variable(history.shape[2], nonneg=True), cp.Variable()
    returns = cp.Parameter(history.shape[1:])
    loss = threshold + cp.sum(cp.pos(-returns @ weights - threshold)) / (0.05 * scenarios)
    return Model(cp.Problem(cp.Minimize(loss), [cp.sum(weights) == 1]), {returns: history})


MODELS = {each.__name__: each for each in (terrain, transport, battery, control, quantile, cvar)}


def optima(model: Model) -> np.ndarray:
    """HiGHS's optimum for each problem."""
    found = []
    for values in zip(*model.values.values(), strict=True):
        for parameter, value in zip(model.values, values, strict=True):
            parameter.value = value
        found.append(model.problem.solve(solver=cp.HIGHS))
    return np.array(found)


def objectives(model: Model, solution: Sequence[jax.Array]) -> np.ndarray:
    """CVXPY's value of the objective at each of these solutions, which may be those of the first few problems only."""
    arrays = model.values | dict(zip(model.problem.variables(), map(np.asarray, solution), strict=True))
    found = []
    for i in range(len(solution[0])):
        for leaf, array in arrays.items():
            leaf.save_value(array[i])
        found.append(model.problem.objective.value)
    return np.array(found)


def share_right(found: np.ndarray, wanted: np.ndarray) -> float:
    wanted = wanted[: len(found)]
    return float(np.mean(abs(found - wanted) <= RIGHT * (1 + abs(wanted))))


def with_gradient(layer: Callable[..., Sequence[jax.Array]], **keywords: float) -> Callable[..., tuple]:
    """The gradient, in all the parameters, of the solution's sum of squares; and the solution."""

    def loss(values: list[jax.Array]) -> tuple[jax.Array, Sequence[jax.Array]]:
        solution = layer(*values, **keywords)
        return sum((each**2).sum() for each in solution), solution

    return jax.grad(loss, has_aux=True)


def beside_matrices(name: str, batch: int) -> float:
    """Print an application's row of the first table, and return the layer's time over that of the matrices."""
    data = applications.SPEED[name](batch, np.random.default_rng(0))
    model = MODELS[name](data)
    layer = jaxipm.cvxpy.Layer(model.problem, list(model.values), model.problem.variables())
    given = applications.with_sparse(data)
    varying = jax.device_put({key: given[key] for key in workloads.varying(data)})
    by_matrices = jax.jit(lambda varying: jaxipm.linprog(**given | varying).x)
    by_layer, values = jax.jit(layer), jax.device_put(list(model.values.values()))
    runs = {"matrices": lambda: by_matrices(varying), "layer": lambda: by_layer(*values)}
    found = {
        "matrices": (data["c"] * np.asarray(runs["matrices"]())).sum(-1),
        "layer": objectives(model, runs["layer"]()),
    }
    wanted, times = optima(model), timing.race(runs)
    ratio = times["layer"] / times["matrices"]
    cells = [f"{times[way] / batch * 1e6:.0f} ({share_right(found[way], wanted):.0%})" for way in runs]
    timing.row([name, *cells, f"{ratio:.2f}"], 14)
    return ratio


def beside_cvxpylayers(name: str, batch: int, peer_batch: int) -> float:
    """Print a row of the second table, and return the fastest peer's time over ours, right or not."""
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
    from cvxpylayers.jax import CvxpyLayer

    # CVXPY 1.9.4 hands Moreau the bounds apart from the rows. cvxpylayers 1.2 loses those, and solves another problem.
    MOREAU.DIR_CONE_KINDS = frozenset()
    model = MODELS[name](applications.SPEED[name](batch, np.random.default_rng(0)))
    leaves = (model.problem, list(model.values), model.problem.variables())
    layer, values = jaxipm.cvxpy.Layer(*leaves), jax.device_put(list(model.values.values()))
    few = [value[:peer_batch] for value in values]
    calls = {
        "exact": functools.partial(jax.jit(with_gradient(layer)), values),
        "smoothed": functools.partial(jax.jit(with_gradient(layer, smoothing=SMOOTHING)), values),
        "diffcp": functools.partial(with_gradient(CvxpyLayer(*leaves, **PEERS["diffcp"])), few),  # It has no jit.
        "moreau": functools.partial(jax.jit(with_gradient(CvxpyLayer(*leaves, **PEERS["moreau"]))), few),
    }
    found = {way: objectives(model, call()[1]) for way, call in calls.items()}
    wanted = optima(model)
    shares = {way: share_right(found[way], wanted) for way in calls} | {
        "smoothed": np.isfinite(found["smoothed"]).mean()
    }
    each = {way: seconds / len(found[way]) for way, seconds in timing.race(calls, rounds=3).items()}
    ratio = min(each[peer] for peer in PEERS) / each["exact"]
    timing.row([name, *(f"{each[way] * 1e6:.0f} ({shares[way]:.0%})" for way in calls), f"{ratio:.1f}"], 14)
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("applications", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--batch", type=int, default=256, help="problems per application")
    parser.add_argument("--peer-batch", type=int, default=32, help="how many of them cvxpylayers solves")
    parser.add_argument("--only", choices=["matrices", "cvxpylayers"], help="print only this table")
    options = parser.parse_args()
    if unknown := [name for name in options.applications if name not in MODELS]:
        parser.error(f"unknown application {unknown[0]!r}")
    modules = ["highspy"] if options.only == "matrices" else ["highspy", "cvxpylayers", "moreau"]
    if missing := [module for module in modules if importlib.util.find_spec(module) is None]:
        parser.error(f'{", ".join(missing)} not found: run pip install ".[bench]" in the checkout')
    timing.pin()
    jax.config.update("jax_enable_x64", True)
    print(f"{timing.machine()}. Microseconds per LP (share right; for the smoothed layer, share solved).")
    if options.only != "cvxpylayers":
        print("\nThe solution.\n")
        timing.header(["application", "matrices", "layer", "layer/matrices"], 14)
        ratios = [beside_matrices(name, options.batch) for name in options.applications]
        print(f"\nThe layer takes at most {max(ratios):.2f} times as long.")
    if options.only != "matrices":
        print("\nThe solution and a gradient: our layer, and cvxpylayers with two back ends.\n")
        timing.header(["application", "exact", "smoothed", *PEERS, "fastest/exact"], 14)
        ratios = [beside_cvxpylayers(name, options.batch, options.peer_batch) for name in options.applications]
        print(f"\nLeast ratio {min(ratios):.1f}, geometric mean {np.exp(np.log(ratios).mean()):.1f}.")


if __name__ == "__main__":
    main()
