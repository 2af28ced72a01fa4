"""SciPy's own tests of `linprog`, imported from the installed SciPy and run against ours."""

from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import jaxipm

# SciPy's own markers are not registered here, so each stands for ours while the module is read.
MARKERS = ("fail_slow", "xslow", "xfail_on_32bit", "thread_unsafe")
with mock.patch.dict(vars(pytest.mark), dict.fromkeys(MARKERS, pytest.mark.slow)):
    theirs = pytest.importorskip("scipy.optimize.tests.test_linprog", reason="this SciPy has no tests installed")

# docs/scipy.md gives the reasons.
SKIPPED = ("test_bounds_infeasible_2", "test_bug_8973_2", "test_callback", "test_integrality_without_highs")


def linprog(*arguments, **keywords):
    """Ours, with NumPy's arrays and scalars in the result: `assert_equal` takes no JAX array for a number."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], jaxipm.linprog(*arguments, **keywords))


@pytest.mark.slow
class TestAsHighsWithoutPresolve(theirs.LinprogCommonTests):
    method = "highs"
    options = {"presolve": False}  # noqa: RUF012

    @pytest.fixture(autouse=True)
    def ours(self, request, monkeypatch):
        if request.node.name in SKIPPED:
            pytest.skip("a difference from SciPy that docs/scipy.md lists")
        monkeypatch.setattr(theirs, "linprog", linprog)


def test_the_docs_list_what_is_skipped():
    page = (Path(__file__).parent.parent / "docs" / "scipy.md").read_text()
    assert {name for name in vars(theirs.LinprogCommonTests) if f"`{name}`" in page} == set(SKIPPED)
