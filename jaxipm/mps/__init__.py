"""Read linear programs from files, in MPS format or in CPLEX's LP format."""

from jaxipm.mps.lp_format import read_lp
from jaxipm.mps.reader import read_mps
from jaxipm.mps.report import MPSError, MPSWarning

__all__ = ["MPSError", "MPSWarning", "read_lp", "read_mps"]
