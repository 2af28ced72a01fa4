"""Read linear and quadratic programs from files, in MPS format or in CPLEX's LP format."""

from jaxipm.files.lp.reader import read_lp
from jaxipm.files.mps.reader import read_mps
from jaxipm.files.report import MPSError, MPSWarning

__all__ = ["MPSError", "MPSWarning", "read_lp", "read_mps"]
