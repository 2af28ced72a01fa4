"""The symmetric matrix P of a quadratic objective, for one problem or a tile."""

from typing import NamedTuple

from jax import Array

from jaxipm.linalg.system import Symmetric


class Hessian(NamedTuple):
    """The diagonal adds to the Newton system's own. The coupling is all the rest, and `Matrix.factor` includes it."""

    diagonal: Array
    coupling: Symmetric | None

    def times(self, x: Array) -> Array:
        """P x."""
        return self.diagonal * x if self.coupling is None else self.diagonal * x + self.coupling.times(x)

    def magnitudes(self) -> "Hessian":
        """For products with the entries' absolute values."""
        return Hessian(abs(self.diagonal), None if self.coupling is None else self.coupling.magnitudes())
