"""jaxipm on a workload, run exactly as the peers in JAX are: one problem's solve under jit and vmap."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxipm
from benchmarks.peers.forms import INFEASIBLE
from benchmarks.peers.with_jax import mapped
from benchmarks.workloads import Arguments
from jaxipm.methods.base import Stage


class Outcome(NamedTuple):
    """The fields of a `Result` that the benchmarks read."""

    fun: jax.Array
    status: jax.Array
    nit: jax.Array

    @property
    def objectives(self) -> np.ndarray:
        """As the peers give them."""
        status = np.asarray(self.status)
        solved, infeasible = status == jaxipm.Status.OPTIMAL, status == jaxipm.Status.INFEASIBLE
        return np.select([solved, infeasible], [np.asarray(self.fun), INFEASIBLE], np.nan)


def solve(arguments: Arguments, **options: Any) -> jaxipm.Result:
    return (jaxipm.quadprog if "P" in arguments else jaxipm.linprog)(**arguments, **options)


def prepare(arguments: Arguments) -> Callable[[], Outcome]:
    def outcome(one: Arguments) -> Outcome:
        result = solve(one)
        return Outcome(result.fun, result.status, result.nit)

    return mapped(arguments, outcome)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _LeanOnly(jaxipm.PredictorCorrector):
    def stages(self) -> tuple[Stage, ...]:
        return super().stages()[:1]


def share_leaving_lean(arguments: Arguments) -> float:
    """The share of the problems that the default method's first stage does not decide."""
    return float(np.mean(solve(arguments, method=_LeanOnly()).status == jaxipm.Status.NUMERICAL_ERROR))
