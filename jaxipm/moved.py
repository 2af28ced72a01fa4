"""Modules that have moved. Pickles and programs name them, so each old name stays an alias of the new module."""

import importlib
import sys

MOVED = {
    "jaxipm.api.options": "jaxipm.driver.options",
    "jaxipm.many": "jaxipm.api.many",
    "jaxipm.methods.any_lp": "jaxipm.methods.papers.any_lp",
    "jaxipm.methods.full_newton": "jaxipm.methods.papers.full_newton",
    "jaxipm.methods.infeasible_full_newton": "jaxipm.methods.papers.infeasible_full_newton",
    "jaxipm.methods.kernel": "jaxipm.methods.papers.kernel",
    "jaxipm.methods.one_step_infeasible": "jaxipm.methods.papers.one_step_infeasible",
    "jaxipm.methods.predictor_corrector": "jaxipm.methods.default.predictor_corrector",
    "jaxipm.mps.lp_format": "jaxipm.files.lp.reader",
    "jaxipm.mps.reader": "jaxipm.files.mps.reader",
    "jaxipm.mps.report": "jaxipm.files.report",
    "jaxipm.operators": "jaxipm.semidefinite.operators",
    "jaxipm.path": "jaxipm.api.path",
    "jaxipm.problem.parameters": "jaxipm.kernels.parameters",
    "jaxipm.sharded": "jaxipm.api.sharded",
}


def install() -> None:
    """Make the old names importable."""
    for old, new in MOVED.items():
        sys.modules[old] = module = importlib.import_module(new)
        package, _, name = old.rpartition(".")
        setattr(sys.modules[package], name, module)
