"""What things cost on the larger workloads beside a plain solve, and how the cost grows with a problem's size."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import applications, operations, timing, workloads
from benchmarks.workloads import Arguments

BATCH, STRAGGLERS = 256, 0.01
FAMILIES = applications.SPEED | applications.TIED | operations.SPEED


def _plain(problems: Arguments, **options: Any) -> Callable[[], jaxipm.Result]:
    """A plain call on an `LP`, compiled."""
    lp = jaxipm.LP(**applications.with_sparse(problems))
    jaxipm.solve(lp, **options)
    return lambda: jaxipm.solve(lp, **options)


def _partly_infeasible(problems: Arguments) -> Arguments | None:
    """With the first right-hand side at -1,000 in some problems. A regression has no infeasible data."""
    if "A_eq" not in problems or "A_eq" in workloads.varying(problems):
        return None
    b = np.array(np.broadcast_to(problems["b_eq"], (BATCH, problems["b_eq"].shape[-1])))
    bad = np.random.default_rng(1).choice(BATCH, round(STRAGGLERS * BATCH), replace=False)
    b[bad, 0] = -1000
    spoilt = problems | {"b_eq": b}
    return spoilt if np.all(_plain(spoilt)().status[bad] == jaxipm.Status.INFEASIBLE) else None


def costs(names: list[str]) -> None:
    """Multiples of a plain solve in float64."""
    timing.header(["workload", "1% infeasible", "vertex", "its share OPTIMAL"], 10)
    for name in names:
        problems = FAMILIES[name](BATCH, np.random.default_rng(0))
        runs: dict[str, Callable[[], Any]] = {"plain": _plain(problems), "vertex": _plain(problems, vertex=True)}
        if name not in applications.TIED and (spoilt := _partly_infeasible(problems)) is not None:
            runs["infeasible"] = _plain(spoilt)
        times = timing.race(runs, rounds=3)
        columns = ("infeasible", "vertex")
        cells = [f"{times[each] / times['plain']:.2f}" if each in times else "" for each in columns]
        timing.row([name, *cells, f"{runs['vertex']().success.mean():.1%}"], 10)
        jax.clear_caches()


def growth(_: list[str]) -> None:
    """Time and working memory under jit, for a longer battery and a larger terrain."""
    timing.header(["workload", "us per LP", "MB", "OPTIMAL"], 12)
    rng = np.random.default_rng(0)
    sizes = [("battery", 96), ("battery", 960), ("terrain", 30)]
    for name, size in sizes:
        build: Callable[..., Arguments] = FAMILIES[name]
        problems = build(BATCH, rng, size)
        inputs = {key: jnp.asarray(problems[key]) for key in workloads.varying(problems)}
        run = jax.jit(lambda own, rest=problems: jaxipm.linprog(**rest | own).success).lower(inputs).compile()
        share = run(inputs).mean()
        seconds = timing.race({name: lambda run=run, inputs=inputs: run(inputs)}, rounds=3)[name]
        memory = run.memory_analysis().temp_size_in_bytes
        timing.row([f"{name} {size}", f"{seconds / BATCH * 1e6:.0f}", f"{memory / 1e6:.0f}", f"{share:.0%}"], 12)


def receding(_: list[str]) -> None:
    """A battery's steps a quarter of an hour later, from the last result as it is and moved along by one step."""
    day = applications.battery(BATCH, np.random.default_rng(0))
    last = jaxipm.linprog(**day)

    def moved(v: jax.Array, new_end: int = 0) -> np.ndarray:
        is_daily = v.ndim == 2 and v.size and v.shape[1] % 96 == 0
        order = np.r_[1:96, new_end]
        return np.reshape(v, (BATCH, -1, 96))[..., order].reshape(v.shape) if is_daily else np.asarray(v)

    b = np.zeros_like(day["b_eq"])
    b[:, 0] = last.x[:, 2 * 96]
    later = day | {"c": moved(day["c"]), "b_eq": b}
    rolled, held = jax.tree.map(moved, last), jax.tree.map(lambda v: moved(v, 95), last)
    for title, start in {"cold": None, "as it is": last, "rolled": rolled, "last period repeated": held}.items():
        print(f"{title}: {jaxipm.linprog(**later, start=start).nit.mean():.1f} steps")


def main() -> None:
    modes = {each.__name__: each for each in (costs, growth, receding)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=list(modes))
    parser.add_argument("workloads", nargs="*", default=[*applications.SPEED, "tied_assignments"])
    options = parser.parse_args()
    timing.pin()
    jax.config.update("jax_enable_x64", True)
    print(f"{timing.machine()}.\n")
    modes[options.what](options.workloads)


if __name__ == "__main__":
    main()
