"""jaxipm and CVXPY (the extra `cvxpy`): a differentiable layer, and a solver for `problem.solve`."""

from jaxipm.api.extras import require as _require

_require("cvxpy", "cvxpy")

from jaxipm.cvxpy.layer import Layer  # noqa: E402
from jaxipm.cvxpy.solver import JaxIPM  # noqa: E402

__all__ = ["JaxIPM", "Layer"]
