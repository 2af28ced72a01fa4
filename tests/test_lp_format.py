"""`read_lp` against the same problems in MPS format."""

import bz2
import gzip
import lzma
import re
import sys
from importlib import metadata

import numpy as np
import pytest
import scipy.optimize

import jaxipm
from jaxipm.mps import MPSError, MPSWarning
from tests.test_mps import assert_is_plant, zipped
from tests.test_mps_public import index

highspy = pytest.importorskip("highspy")
pytestmark = pytest.mark.filterwarnings("error::jaxipm.mps.MPSWarning")

PLANT = """\
\\ A plant with three products.
Maximize
 profit: 3.5 café + 2 tea + 7
Subject To
 hours: 2 café + tea <= 40
 hours: 2 café + tea >= 30
 demand: café + 4 cocoa >= 5
 blend: -1.5 tea
   + cocoa = 0.25
Bounds
 café <= 12
 tea free
 cocoa >= -1
End
"""
SPELLINGS = {
    "plain": PLANT,
    "gzip": gzip.compress(PLANT.encode()),
    "bzip2": bz2.compress(PLANT.encode()),
    "xz": lzma.compress(PLANT.encode()),
    "zip": zipped({"plant.lp": PLANT}),
    **{name: PLANT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be")},
    "crlf": PLANT.replace("\n", "\r\n"),
    "cr": PLANT.replace("\n", "\r"),
    "ctrl-z": PLANT + "\x1a",
    "no-break spaces": PLANT.replace(" ", "\xa0"),
    "typeset minus": PLANT.replace("-", "\N{MINUS SIGN}"),
    "long line": PLANT.replace("+ 7", "+ 7" + " + 0 tea" * 20_000),
}


def read(tmp_path, content, **keywords):
    path = tmp_path / "model.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxipm.read_lp(path, **keywords)


def small(rows=" r: x + y >= 4", rest="", objective="x"):
    """The objective is on line 2, and `rows` start on line 4."""
    return f"min\n {objective}\nst\n{rows}\n{rest}\nend\n"


@pytest.mark.filterwarnings("ignore:.*more than once")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_it_gives_what_the_mps_file_gives(tmp_path, spelling, capfd):
    lp = read(tmp_path, SPELLINGS[spelling])
    assert lp.names.problem == ""
    vars(lp)["names"] = lp.names._replace(problem="PLANT")
    assert_is_plant(lp)
    assert capfd.readouterr() == ("", "")


def test_names_with_indices(tmp_path):
    lp = read(tmp_path, small(" need[a-b]: 2 x[0,1] - inflow[2][3] >= 4", "bounds\n x[0,1] <= 3", "x[0,1]"))
    assert (lp.names.columns, lp.names.ub_rows) == (("x[0,1]", "inflow[2][3]"), ("need[a-b]",))
    assert (lp.A_ub.tolist(), lp.bounds.ub.tolist()) == ([[-2, 1]], [3, np.inf])


def test_extreme_numbers_are_kept(tmp_path):
    lp = read(tmp_path, small(" 1e-11 x + 1e16 y <= 1\n x <= 1e30", objective="1e25 x"))
    assert (lp.c.tolist(), lp.A_ub.tolist(), lp.b_ub.tolist()) == ([1e25, 0], [[1e-11, 1e16], [1, 0]], [1, np.inf])


def test_no_constraints_and_relaxed_integers(tmp_path):
    lp = read(tmp_path, small("", "general\n x\nbinary\n y", "x + y"), relax=True)
    assert (lp.A_ub, lp.A_eq, lp.bounds.ub.tolist()) == (None, None, [np.inf, 1])


@pytest.mark.parametrize(
    ("line", "lb", "ub"), [("-3 <= y[1] <= 5", 0, 1), ("y[1] free", 0, 1), ("y[1] <= 0.5", 0, 0.5), ("y[1] >= 2", 2, 1)]
)
def test_a_binary_variable_stays_within_0_and_1(tmp_path, line, lb, ub):
    bounds, lists = f"bounds\n x <= 7\n {line}\n", "binary \\ not x\n y[1]\ngeneral x\n"
    for rest in (bounds + lists, lists + bounds):
        lp = read(tmp_path, small(" x + y[1] >= 1", rest), relax=True)
        assert (lp.bounds.lb.tolist(), lp.bounds.ub.tolist()) == ([0, lb], [7, ub])


KEYWORDS = "st ST s.t. st. subject gen General integers bin binaries min Max maximise end bound Bounds semi sos free"
# Each has the variable @ at the start of some lines. The first is as PuLP writes it.
LAYOUTS = [
    "Minimize\nOBJ: 2 @ + x\nSubject To\n_C1: @ + x >= 1\nBounds\n @ <= 3\n x <= 4\nEND\n",
    "minimize\n @ + x\nsubject to\n @ - x >= 1\n x +\n @ <= 9\nBOUNDS\n @ free\nEND",
    "minimize\n x + 2\n @\nsubject to\n c:\n @\n >= 1\n 3\n @ \\ end\n - x <= 2\nBOUNDS\n -1 <=\n @\nEND",
    "minimize\n 2@ + 7\nsubject to\n -x + @ >= 1\n @: x <= 5\nBOUNDS\n -1 <= x\n @ = 2\nGENERALS\n x @\nEND",
]


def assert_read_as_any_other_name(tmp_path, layout, name):
    found, wanted = (read(tmp_path, layout.replace("@", each), relax=True) for each in (name, "other"))
    assert found.names.columns == tuple(name if each == "other" else each for each in wanted.names.columns)
    for field in ("c", "A_ub", "b_ub", "offset"):
        np.testing.assert_array_equal(getattr(found, field), getattr(wanted, field))
    np.testing.assert_array_equal([found.bounds.lb, found.bounds.ub], [wanted.bounds.lb, wanted.bounds.ub])


@pytest.mark.parametrize("name", KEYWORDS.split())
def test_a_variable_may_be_called_as_a_keyword_is(tmp_path, name):
    for layout in LAYOUTS:
        assert_read_as_any_other_name(tmp_path, layout, name)


@pytest.mark.parametrize("name", ["st", "bin", "min", "end", "bounds"])
def test_a_listed_variable_may_be_called_as_its_own_file_calls_a_section(tmp_path, name):
    layout = "min\n x + @ + 7\nst\n -x + @ >= 1\nbounds\n -1 <= x\nbin\n@\nx\nend\n"
    assert_read_as_any_other_name(tmp_path, layout, name)


@pytest.mark.parametrize(
    ("content", "message", "row"),
    [
        (small(" x + y + x <= 4\n y + y <= 1"), r"line 4: .*`x`.*summed.*1 more", [2, 1]),
        (small(" x + 1e-14 y <= 4"), "ignored", [1, 0]),
        (small(" x + é <= 4").encode("latin-1"), "line 4: .*Latin-1", [1, 1]),
    ],
)
def test_dropping_or_guessing_warns(tmp_path, content, message, row):
    with pytest.warns(MPSWarning, match=message) as caught:
        assert read(tmp_path, content).A_ub[0].tolist() == row
    assert [warning.filename for warning in caught] == [__file__]


BAD = [
    (small(" r: x >= y"), 4, "expected a number"),
    (small(" r: 1,5 x + y >= 4"), 4, "expected `+` or `-`"),
    (small(" r: x + y + 3 >= 4"), 4, "constant on its left-hand side"),
    (small(" x + x >= 1\n" * 200 + " r: x + y + 3 >= 4"), 0, "more warnings than it shows"),
    (small(" r: x + [ y^2 ] <= 4"), 4, "quadratic constraints"),
    (small(" r: x \x1b[2J >= 4"), 4, ""),
    (small(" r: 1e999 x >= 4"), None, ""),
    (small(objective="1e999 x"), None, ""),
    (small(objective="x + [ 1e999 x^2 ]/2"), 0, "inf"),
    (small(rest="general\n y"), 0, "'y' is an integer variable"),
    (small(rest="bounds\n 1 <= x <= 3\nsemi-continuous\n x"), 0, "semi-continuous"),
    (small(rest="sos\n s: S1:: x:1 y:2"), 5, "SOS"),
    (small(" x + gen >= 1", "binary\ngen\nx"), 6, "'gen' may be a variable here"),
    (small(" x + inf >= 1", "bounds\n inf <= 3"), 6, "'inf' may be a variable here"),
    (small(" - x >= 1", objective="st + x + 7"), 2, "'st' may be a variable here"),
    (small().removesuffix("end\n"), 4, "end of file"),
    ("NAME model\nROWS\n", 1, "section keyword"),
    ("", 0, "no variables"),
    (b"min\n\0", 2, "binary data"),
]


@pytest.mark.parametrize(("content", "line", "reason"), BAD, ids=[reason for *_, reason in BAD])
def test_error_names_file_line_and_cause(tmp_path, content, line, reason):
    with pytest.raises(MPSError, match=f"^{re.escape(str(tmp_path))}.*{re.escape(reason)}") as caught:
        read(tmp_path, content)
    assert line in (None, caught.value.line) and caught.value.reason.isprintable()


def test_a_missing_or_old_highspy_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda name: "1.15.1")
    with pytest.raises(ImportError, match=r"highspy 1\.16\.1 or newer, but 1\.15\.1 "):
        read(tmp_path, PLANT)
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ImportError, match=r"pip install highspy.*\[lp\]"):
        read(tmp_path, PLANT)


@pytest.mark.slow
def test_netlib_written_in_lp_format_keeps_its_optima(data_dir, tmp_path):
    for path, row in index(data_dir / "netlib"):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(path))
        stated = highs.getLp()
        stated.col_names_ = [f"x{j}" for j in range(stated.num_col_)]  # LP format has no names such as 1.5.
        stated.row_names_ = [f"r{i}" for i in range(stated.num_row_)]
        highs.passModel(stated)
        highs.writeModel(str(tmp_path / "model.lp"))
        lp = jaxipm.read_lp(tmp_path / "model.lp")
        found = scipy.optimize.linprog(lp.c, lp.A_ub, lp.b_ub, lp.A_eq, lp.b_eq, np.c_[lp.bounds.lb, lp.bounds.ub])
        assert found.fun + lp.offset == pytest.approx(float(row["optimum"]), rel=1e-7), path.name
