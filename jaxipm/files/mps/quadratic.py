"""The matrix P of `x @ P @ x / 2`, from a section QUADOBJ, which gives one triangle, or QMATRIX, which gives both."""

import math
from typing import NamedTuple

import numpy as np

from jaxipm.files.matrices import Entries, from_triangle
from jaxipm.files.report import Report, quote


class Quadratic(NamedTuple):
    """The section's name, and its entries by the names of their two columns."""

    section: str
    entries: dict[tuple[str, str], float]

    def add(self, first: str, second: str, value: float, report: Report) -> None:
        if self.section == "QUADOBJ" and first != second and (second, first) in self.entries:
            raise report.error(
                f"QUADOBJ gives the entry of columns {quote(first)} and {quote(second)} in both orders: "
                "list one triangle of the matrix, or call the section QMATRIX"
            )
        if (first, second) in self.entries:
            report.warn(f"duplicate {self.section} entries of columns {{}} and {{}} are summed", first, second)
        total = self.entries[first, second] = self.entries.get((first, second), 0.0) + value
        if math.isinf(total):
            raise report.error(f"the sum of the entries of columns {quote(first)} and {quote(second)} overflows")

    def matrix(self, columns: dict[str, int], report: Report) -> Entries:
        """P, which is symmetric."""
        triangle = self.entries if self.section == "QUADOBJ" else self._symmetric_part(report)
        rows, others = np.array([(columns[first], columns[second]) for first, second in triangle], np.int64).T
        return from_triangle(Entries(rows, others, np.array(list(triangle.values())), (len(columns), len(columns))))

    def _symmetric_part(self, report: Report) -> dict[tuple[str, str], float]:
        triangle = {}
        for (first, second), value in self.entries.items():
            if (second, first) in triangle:
                continue
            mirrored = self.entries.get((second, first), 0.0)
            if mirrored != value:
                report.warn("QMATRIX is not symmetric in columns {} and {}, so their mean counts", first, second)
            triangle[first, second] = value / 2 + mirrored / 2
        return triangle
