"""Batched, differentiable interior-point methods in pure JAX."""

from types import ModuleType as _ModuleType

from jaxipm import kernels
from jaxipm import moved as _moved
from jaxipm.api.many import solve_many
from jaxipm.api.path import follow_path
from jaxipm.api.sharded import solve_sharded
from jaxipm.api.solve import linprog, quadprog, solve
from jaxipm.methods.default.predictor_corrector import PredictorCorrector
from jaxipm.methods.papers.full_newton import FullNewton
from jaxipm.methods.papers.infeasible_full_newton import InfeasibleFullNewton
from jaxipm.methods.papers.kernel import KernelMethod
from jaxipm.methods.papers.one_step_infeasible import OneStepInfeasible
from jaxipm.mps import read_lp, read_mps
from jaxipm.problem.bounds import Bounds
from jaxipm.problem.lp import LP
from jaxipm.problem.qp import QP
from jaxipm.problem.result import Result
from jaxipm.problem.sparse import Sparse
from jaxipm.problem.status import Status
from jaxipm.semidefinite import operators
from jaxipm.semidefinite.api import solve_sdlcp
from jaxipm.semidefinite.damped import DampedNesterovTodd

__all__ = [
    "LP",
    "QP",
    "Bounds",
    "DampedNesterovTodd",
    "FullNewton",
    "InfeasibleFullNewton",
    "KernelMethod",
    "OneStepInfeasible",
    "PredictorCorrector",
    "Result",
    "Sparse",
    "Status",
    "follow_path",
    "kernels",
    "linprog",
    "operators",
    "quadprog",
    "read_lp",
    "read_mps",
    "solve",
    "solve_many",
    "solve_sdlcp",
    "solve_sharded",
]
__version__ = "0.1.0"

_moved.install()


def __getattr__(name: str) -> _ModuleType:
    """Load `plot` and `cvxpy` on first use, because they need optional packages."""
    if name in ("cvxpy", "plot"):
        import importlib

        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
