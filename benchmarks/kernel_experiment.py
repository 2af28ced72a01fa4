"""The experiment of Fathi-Hafshejani and Peyghami, run again: `python -m benchmarks.kernel_experiment`.

The paper is "An interior point algorithm for solving linear optimization problems using a new trigonometric kernel
function". Its problem is m copies of one LP in two variables, so Psi and the gap are m times one copy's. So a copy with
tau/m and eps/m takes the same steps as the whole, if the paper's default step is given the whole's delta. That gives
the counts for all of the paper's sizes; those in `--sizes` are also solved whole, and compared.
"""

import argparse
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import timing
from jaxipm import kernels
from jaxipm.methods.papers.step_rules import Ray, theory
from jaxipm.problem.pytrees import pytree

SIZES, THETAS, TAU, EPS = (375, 750, 1500, 3000, 7500), (0.95, 0.99), 3.0, 1e-8
RULES = ("search", "boundary")
MOST_STEPS = 10**8
KERNELS = {
    "exponential_integral": kernels.exponential_integral,
    "logarithmic": kernels.logarithmic,
    "tangent_integral": kernels.tangent_integral,
    "cotangent": kernels.cotangent,
    "tangent": kernels.tangent,
    "log_power(2)": kernels.log_power(2),
    **{f"trigonometric({p})": kernels.trigonometric(p) for p in (1, 2, 3, 4, 4.5)},
}
# The inner iterations in the paper's Tables 2 and 3, for each theta and size.
PUBLISHED = {
    "exponential_integral": ((200, 266, 315, 339, 423), (182, 237, 263, 282, 359)),
    "logarithmic": ((189, 257, 304, 326, 436), (173, 245, 281, 302, 381)),
    "tangent_integral": ((235, 298, 312, 324, 418), (221, 251, 288, 307, 373)),
    "cotangent": ((176, 223, 283, 319, 397), (151, 209, 246, 271, 325)),
    "tangent": ((194, 261, 308, 345, 461), (171, 231, 266, 315, 383)),
    "log_power(2)": ((189, 272, 319, 342, 439), (156, 191, 250, 292, 347)),
    "trigonometric(1)": ((155, 189, 221, 287, 347), (137, 173, 201, 243, 281)),
    "trigonometric(2)": ((159, 194, 224, 297, 349), (141, 173, 212, 239, 279)),
    "trigonometric(3)": ((167, 198, 254, 303, 352), (142, 183, 228, 251, 281)),
    "trigonometric(4)": ((168, 206, 248, 301, 351), (142, 182, 231, 262, 282)),
    "trigonometric(4.5)": ((171, 216, 254, 312, 349), (144, 189, 241, 261, 284)),
}


@pytree
@dataclasses.dataclass(frozen=True)
class OneOfCopies(jaxipm.KernelMethod):
    """The paper's default step on one of several equal blocks: their delta is sqrt(copies) times its own."""

    step: str = "theory"
    copies: float = 1.0

    def _length(self, ray: Ray) -> jax.Array:
        return theory(ray._replace(gradient=jnp.sqrt(self.copies) * ray.gradient))


def block(m: int) -> dict[str, object]:
    """The paper's problem with m rows, and its start, as arguments of `follow_path`."""
    e = np.ones(m)
    start = np.concatenate([e, e]), -2 * e, np.concatenate([e, 2 * e])
    return {"A": np.hstack([np.eye(m), np.eye(m)]), "b": 2 * e, "c": np.concatenate([-e, 0 * e]), "start": start}


def steps(name: str, theta: float, rule: str, m: int, whole: bool) -> int | str:
    """The Newton steps of one run, or its status if it failed."""
    copies = 1 if whole else m
    if rule == "theory" and not whole:
        method = OneOfCopies(KERNELS[name], theta, TAU / copies, copies=float(copies))
    else:
        method = jaxipm.KernelMethod(KERNELS[name], theta, TAU / copies, rule)
    path = jaxipm.follow_path(method, **block(m // copies), eps=EPS / copies, max_iter=MOST_STEPS)
    return int(path.nit) if path.status == jaxipm.Status.OPTIMAL else jaxipm.Status(int(path.status)).name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[375, 750], help="the m to solve whole")
    parser.add_argument("--theory", type=int, default=375, help="the m for the paper's default step")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(timing.machine())

    for k, theta in enumerate(THETAS):
        print(f"\ntheta = {theta}: published / search / boundary\n")
        timing.header(["Kernel", *(f"m = {m}" for m in SIZES), f"theory, m = {arguments.theory}"])
        for name, published in PUBLISHED.items():
            ours = [[steps(name, theta, rule, m, whole=False) for rule in RULES] for m in SIZES]
            cells = [" / ".join(map(str, [theirs, *our])) for theirs, our in zip(published[k], ours, strict=True)]
            timing.row([f"`{name}`", *cells, steps(name, theta, "theory", arguments.theory, whole=False)])

    print()
    runs = [(name, theta, rule) for name in KERNELS for theta in THETAS for rule in RULES]
    for m in arguments.sizes:
        counts = {run: (steps(*run, m, whole=True), steps(*run, m, whole=False)) for run in runs}
        different = {run: pair for run, pair in counts.items() if pair[0] != pair[1]}
        print(f"m = {m}, solved whole: {len(runs) - len(different)} of {len(runs)} counts are the same", flush=True)
        for run, (whole, one) in different.items():
            print(f"  {run}: {whole} whole, {one} from one copy")


if __name__ == "__main__":
    main()
