"""jaxipm and CVXPY (the extra `cvxpy`)."""

from jaxipm.cvxpy.solver import JaxIPM

__all__ = ["JaxIPM"]
