"""Other solvers, each with those of its settings that are the fastest on some workload, or close to it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.peers import with_daqp, with_highs, with_jax, with_moreau, with_piqp
from benchmarks.peers.forms import TOL, Run, full
from benchmarks.workloads import Arguments, varying

# With more variables than this, a dense factor is far behind, and takes long even to try.
DENSE_VARIABLES = 500
# An objective is right within this of the reference's, relative to 1 + its size.
RIGHT = 1e-6


class Entrant(NamedTuple):
    """A peer with one of its settings."""

    peer: str
    setting: str
    prepare: Callable[[Arguments], Run]
    quadratic: bool = True  # Whether it is tried on QPs.
    most_variables: float = np.inf  # Beyond these sizes it is too far behind to try.
    most_rows: float = np.inf
    compiles: bool = False  # Whether each batch size is compiled anew, so that a trial on a few problems saves nothing.

    @property
    def name(self) -> str:
        return f"{self.peer} {self.setting}".strip()

    def takes(self, arguments: Arguments) -> bool:
        # The solvers that compile hold the bounds as constants.
        if self.compiles and "bounds" in varying(arguments):
            return False
        return self.quadratic or "P" not in arguments

    def is_near(self, arguments: Arguments) -> bool:
        """Whether the problems are of a size at which it is worth trying."""
        p = full(arguments)
        return p.c.shape[-1] <= self.most_variables and p.b_ub.shape[-1] + p.b_eq.shape[-1] <= self.most_rows


def _highs(setting: str, **options: int) -> Entrant:
    return Entrant("HiGHS", setting, partial(with_highs.prepare, **options), quadratic=False)


def _piqp(setting: str, kkt_solver: str, most_variables: float = np.inf) -> Entrant:
    prepare = partial(with_piqp.prepare, kkt_solver=kkt_solver, preconditioner_reuse_on_update=True)
    return Entrant("PIQP", setting, prepare, most_variables=most_variables)


def _daqp(setting: str, prepare: Callable[..., Run], **settings: int) -> Entrant:
    return Entrant("DAQP", setting, partial(prepare, **settings), most_variables=DENSE_VARIABLES)


ENTRANTS = (
    _highs("dual"),
    _highs("dual, Devex", simplex_dual_edge_weight_strategy=with_highs.DEVEX),
    _highs("dual, unscaled", simplex_scale_strategy=with_highs.UNSCALED),
    _highs("primal", simplex_strategy=with_highs.PRIMAL),
    _highs("primal, unscaled", simplex_strategy=with_highs.PRIMAL, simplex_scale_strategy=with_highs.UNSCALED),
    _piqp("sparse", "sparse_ldlt"),
    _piqp("dense", with_piqp.DENSE, DENSE_VARIABLES),
    _piqp("multistage", "sparse_multistage", DENSE_VARIABLES),
    _daqp("afresh", with_daqp.afresh),
    _daqp("warm", with_daqp.warm),
    _daqp("warm, reduced", with_daqp.warm, eq_reduction=with_daqp.ELIMINATE_EQUALITIES),
    Entrant("Moreau", "", with_moreau.prepare),
    Entrant("qpax", "", with_jax.qpax, most_variables=8, compiles=True),
    Entrant("linrax", "", with_jax.linrax, quadratic=False, most_variables=20, most_rows=20, compiles=True),
)
# The module that each peer is imported as.
MODULES = {"HiGHS": "highspy", "PIQP": "piqp", "DAQP": "daqp", "Moreau": "moreau", "qpax": "qpax", "linrax": "linrax"}


def reference(arguments: Arguments) -> np.ndarray:
    """The objectives that count as right: HiGHS's for LPs, and for QPs PIQP's at a hundredth of the tolerance."""
    if "P" in arguments:
        return with_piqp.prepare(arguments, "sparse_ldlt", tol=TOL / 100)()
    return with_highs.prepare(arguments)()


def share_right(found: np.ndarray, wanted: np.ndarray, tolerance: float = RIGHT) -> float:
    """A problem that both call infeasible is right, and one that either fails on is not."""
    return float(np.isclose(found, wanted, rtol=tolerance, atol=tolerance).mean())
