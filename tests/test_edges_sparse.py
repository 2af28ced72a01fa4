"""A problem far too large to store densely is solved from a file, through CVXPY, and as a layer."""

import numpy as np
import pytest

import jaxipm
from jaxipm.problem import limits

pytestmark = pytest.mark.slow

# Cover each edge of a path by its two ends at the least cost. With equal costs, that takes every second node.
NODES = 8000
assert not limits.fits_densely(NODES - 1, NODES)


def test_from_either_kind_of_file(tmp_path):
    highspy = pytest.importorskip("highspy")
    rows = "".join(f" x{i} + x{i + 1} >= 1\n" for i in range(NODES - 1))
    (tmp_path / "path.lp").write_text(f"min\n {' + '.join(f'x{i}' for i in range(NODES))}\nst\n{rows}end\n")
    highs = highspy.Highs()
    highs.readModel(str(tmp_path / "path.lp"))
    highs.writeModel(str(tmp_path / "path.mps"))
    for lp in (jaxipm.read_lp(tmp_path / "path.lp"), jaxipm.read_mps(tmp_path / "path.mps")):
        result = jaxipm.solve(lp)
        assert result.success and result.fun == pytest.approx(NODES / 2, rel=1e-7)


def test_from_cvxpy():
    cp = pytest.importorskip("cvxpy")
    x, cost = cp.Variable(NODES, nonneg=True), cp.Parameter(NODES, value=np.ones(NODES))
    problem = cp.Problem(cp.Minimize(cost @ x), [x[:-1] + x[1:] >= 1])
    assert problem.solve(solver=jaxipm.cvxpy.JaxIPM()) == pytest.approx(NODES / 2, rel=1e-7)
    _, result = jaxipm.cvxpy.Layer(problem, [cost], [x]).solve(np.full(NODES, 3.0))
    assert result.success and result.fun == pytest.approx(3 * NODES / 2, rel=1e-7)
