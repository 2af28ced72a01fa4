"""What the reader makes of good files."""

import bz2
import gzip
import io
import lzma
import os
import re
import threading
import warnings
import zipfile

import jax
import numpy as np
import pytest

import jaxipm
from jaxipm.backend.tracing import enable_x64
from jaxipm.mps import MPSWarning

pytestmark = pytest.mark.filterwarnings("error::jaxipm.mps.MPSWarning")
inf = np.inf

PLANT = """\
* A plant with three products.
NAME          PLANT
OBJSENSE
    MAX
ROWS
 N  profit
 L  hours
 G  demand
 E  blend
COLUMNS
    café      profit    3.5            hours     2
    café      demand    1
    tea       profit    2              hours     1
    tea       blend     -1.5
    cocoa     demand    4              blend     1
RHS
    rhs       hours     40             demand    5
    rhs       blend     0.25           profit    -7
RANGES
    rng       hours     10
BOUNDS
 UP bnd       café      12
 MI bnd       tea
 LO bnd       cocoa     -1
ENDATA
"""


def read(tmp_path, content, **keywords):
    path = tmp_path / "model.mps"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxipm.read_mps(path, **keywords)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, method)
    return content.getvalue()


def small(rows=" L r", columns=" x cost 1 r 2", rest=""):
    """A file with `rows` from line 3; with one row and one column line, `rest` starts on line 6."""
    return f"ROWS\n N cost\n{rows}\nCOLUMNS\n{columns}\n{rest}\nENDATA\n"


def assert_is_plant(lp):
    np.testing.assert_array_equal(lp.c, [3.5, 2, 0])
    np.testing.assert_array_equal(lp.A_ub, [[2, 1, 0], [-2, -1, 0], [-1, 0, -4]])
    np.testing.assert_array_equal(lp.b_ub, [40, -30, -5])
    np.testing.assert_array_equal(lp.A_eq, [[0, -1.5, 1]])
    np.testing.assert_array_equal(lp.b_eq, [0.25])
    np.testing.assert_array_equal([lp.bounds.lb, lp.bounds.ub], [[0, -inf, -1], [12, inf, inf]])
    assert (lp.offset, lp.maximize) == (7, True)
    assert lp.names == ("PLANT", ("café", "tea", "cocoa"), ("hours", "hours", "demand"), ("blend",))


def test_data_is_numpy_float64_with_x64_off(tmp_path):
    with enable_x64(False):
        leaves = jax.tree.leaves(read(tmp_path, PLANT))
    assert [(type(leaf), leaf.dtype) for leaf in leaves] == [(np.ndarray, np.float64)] * 8


SPELLINGS = {
    "plain": PLANT,
    "gzip": gzip.compress(PLANT.encode()),
    "bzip2": bz2.compress(PLANT.encode()),
    "xz": lzma.compress(PLANT.encode()),
    "zip": zipped({"plant.mps": PLANT}),
    "zip from macOS": zipped({"a/": "", "a/plant": PLANT, "a/.DS_Store": "", "__MACOSX/a/._plant": ""}, 0),
    "gzip in two members": gzip.compress(PLANT[:99].encode()) + gzip.compress(PLANT[99:].encode()),
    "gzip of utf-16": gzip.compress(PLANT.encode("utf-16")),
    **{name: PLANT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "latin-1 comment": "* déjà vu\n".encode("latin-1") + PLANT.encode(),
    "crlf": PLANT.replace("\n", "\r\n"),
    "cr": PLANT.replace("\n", "\r"),
    "tabs": re.sub(" +", "\t", PLANT),
    "free": re.sub(" +", " ", PLANT),
    "not indented": re.sub("(?m)^ +", "", PLANT.replace("rhs", "RHS")),
    "all indented": re.sub("(?m)^", "  ", PLANT),
    "lower case": re.sub(r"\b(?!PLANT)[A-Z]+\b", lambda match: match[0].lower(), PLANT),
    "blank lines": PLANT.replace("\n", "\n\n \t\n"),
    "no final newline": PLANT.rstrip(),
    "ctrl-z": PLANT + "\x1a",
    "dollar comments": PLANT.replace("\n", " $ a note\n"),
    "star comments": PLANT.replace("\n", " * a note\n"),
    "sequence numbers": "".join(f"{line:72}{i:08}\n" for i, line in enumerate(PLANT.splitlines())),
    "no set names": re.sub("(rhs|rng|bnd) +", "", PLANT),
    "blank names": PLANT.replace("café      demand", "          demand").replace("rhs       blend", 10 * " " + "blend"),
    "fortran numbers": PLANT.replace("3.5   ", ".35D+1").replace("0.25  ", "25.d-2"),
    "sense on one line": PLANT.replace("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_changes_nothing(tmp_path, spelling):
    assert_is_plant(read(tmp_path, SPELLINGS[spelling]))


def test_latin_1_names_are_a_guess(tmp_path):
    with pytest.warns(MPSWarning, match="line 11: .* Latin-1"):
        assert_is_plant(read(tmp_path, PLANT.encode("latin-1")))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_reads_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(SPELLINGS["gzip"],), daemon=True).start()
    assert_is_plant(jaxipm.read_mps(pipe))


@pytest.mark.parametrize(
    ("kind", "span", "low", "high"),
    [("L", 3, 7, 10), ("L", -3, 7, 10), ("G", 3, 10, 13), ("G", -3, 10, 13), ("E", 3, 10, 13), ("E", -3, 7, 10)],
)
def test_range_gives_two_inequalities(tmp_path, kind, span, low, high):
    lp = read(tmp_path, small(f" {kind} r", rest=f"RHS\n b r 10\nRANGES\n s r {span}"))
    assert (lp.A_ub.tolist(), lp.b_ub.tolist(), lp.A_eq) == ([[2], [-2]], [high, -low], None)


@pytest.mark.parametrize("kind", "LGE")
def test_zero_range_gives_an_equality(tmp_path, kind):
    lp = read(tmp_path, small(f" {kind} r", rest="RHS\n b r 10\nRANGES\n s r 0"))
    assert (lp.A_eq.tolist(), lp.b_eq.tolist(), lp.A_ub) == ([[2]], [10], None)


def test_infinite_range_leaves_one_side(tmp_path):
    lp = read(tmp_path, small(" E r", rest="RHS\n b r 10\nRANGES\n s r 1e30"))
    assert (lp.A_ub.tolist(), lp.b_ub.tolist(), lp.A_eq) == ([[-2]], [-10], None)


@pytest.mark.parametrize(
    ("lines", "lb", "ub"),
    [
        ("UP b x 0", 0, 0),
        ("FX b x -2", -2, -2),
        ("FR b x", -inf, inf),
        ("FR b x\n UP b x 3", -inf, 3),
        ("MI x", -inf, inf),
        ("PL b x 0", 0, inf),
        ("UP b x -1\n LO b x -4", -4, -1),
        ("LO b x 5\n UP b x 1", 5, 1),
        ("LO b x -1e30\n UP b x +Infinity", -inf, inf),
        ("BV b x", 0, 1),
        ("LI b x 2\n UI b x 6", 2, 6),
    ],
)
def test_bounds(tmp_path, lines, lb, ub):
    bounds = read(tmp_path, small(rest=f"BOUNDS\n {lines}"), relax=True).bounds
    assert (bounds.lb[0], bounds.ub[0]) == (lb, ub)


@pytest.mark.parametrize(
    ("lines", "lb", "ub"),
    [
        ("UP b y 4\n LO b y 1", 1, 4),
        ("FR b y\n UP b x 1", -inf, inf),
        ("FX y 2", 2, 2),
        ("UP x 1\n MI y 0", -inf, inf),
        ("BV b y", 0, 1),
    ],
)
def test_a_column_may_first_appear_in_bounds(tmp_path, lines, lb, ub):
    with pytest.warns(MPSWarning, match="column 'y' first appears in BOUNDS"):
        lp = read(tmp_path, small(rest=f"BOUNDS\n {lines}"), relax=True)
    assert (lp.names.columns, lp.c.tolist(), lp.A_ub.tolist()) == (("x", "y"), [1, 0], [[2, 0]])
    assert (lp.bounds.lb[1], lp.bounds.ub[1]) == (lb, ub)


@pytest.mark.parametrize(("line", "ub"), [("UP b x 5", 1), ("LO b x -3", 1), ("FR b x", 1), ("UP b x 0.5", 0.5)])
def test_a_binary_variable_stays_within_0_and_1(tmp_path, line, ub):
    with pytest.warns(MPSWarning, match="replaces an earlier one"):
        bounds = read(tmp_path, small(rest=f"BOUNDS\n BV b x\n {line}"), relax=True).bounds
    assert (bounds.lb[0], bounds.ub[0]) == (0, ub)


def test_only_a_marker_integer_without_bounds_is_binary(tmp_path):
    columns = " m 'MARKER' 'INTORG'\n x r 1\n y r 1\n z r 1\n m 'MARKER' 'INTEND'\n w r 1"
    bounds = read(tmp_path, small(columns=columns, rest="BOUNDS\n LO b y 2\n UP b z 9"), relax=True).bounds
    assert (bounds.lb.tolist(), bounds.ub.tolist()) == ([0, 2, 0, 0], [1, inf, 9, inf])


def test_fixed_names_hold_spaces_and_look_like_numbers(tmp_path):
    columns = "    X 1 2     A 1       3              1         4\n              A 1  B    5\n    2         1         6"
    rest = "RHS\n              A 1       7\nBOUNDS\n UP           X 1 2     8\n FR           2         0"
    lp = read(tmp_path, small(" L  1\n L  A 1\n L  A 1  B", columns, rest))
    assert lp.names.columns == ("X 1 2", "2")
    assert (lp.A_ub.tolist(), lp.b_ub.tolist()) == ([[4, 6], [3, 0], [5, 0]], [0, 7, 0])
    assert (lp.bounds.lb.tolist(), lp.bounds.ub.tolist()) == ([0, -inf], [8, inf])


@pytest.mark.parametrize("name", ["$r", "*r*", "'EGROUP'", "RHS", "ENDATA", "MARKER", "SOS", "1e5", "r" * 300])
def test_odd_names(tmp_path, name):
    columns = f"    {name:8}  cost      1              {name:8}  2"
    lp = read(tmp_path, small(f" L {name}", columns, f"RHS\n b {name} 3\nBOUNDS\n UP b {name} 4"))
    assert (lp.names.columns, lp.A_ub.tolist(), lp.b_ub[0], lp.bounds.ub[0]) == ((name,), [[2]], 3, 4)


@pytest.mark.parametrize(
    ("text", "message", "check"),
    [
        (small(" N r"), "line 3: N row 'r' is dropped", lambda lp: lp.c[0] == 1 and lp.A_ub is None),
        ("OBJNAME\n r\n" + small(" N r"), "line 4: N row 'cost' is dropped", lambda lp: lp.c[0] == 2),
        (small().replace(" N ", " L "), "no N row", lambda lp: lp.c[0] == 0),
        (small(columns=" x r 1\n x r 2"), "line 6: duplicate entries", lambda lp: lp.A_ub[0, 0] == 3),
        (small(columns=" x r 2\n cost 5"), "line 6: .* continues column 'x'", lambda lp: lp.c[0] == 5),
        (small(rest="RHS\n b r 1 r 2"), "line 7: duplicate RHS", lambda lp: lp.b_ub[0] == 3),
        (small(rest="RHS\n a r 1\n b r 2"), "line 8: .* RHS set 'b'", lambda lp: lp.b_ub[0] == 1),
        (small(rest="RANGES\n a r 1\n b r 2"), "line 8: .* RANGES set 'b'", lambda lp: lp.b_ub[1] == 1),
        (small(rest="RANGES\n a cost 1"), "line 7: the range on N row", lambda lp: len(lp.b_ub) == 1),
        (small(rest="BOUNDS\n UP a x 1\n UP b x 2"), "line 8: .* set 'b'", lambda lp: lp.bounds.ub[0] == 1),
        (small(rest="BOUNDS\n UP a x 1\n UP a x 2"), "line 8: .* replaces", lambda lp: lp.bounds.ub[0] == 2),
        (small(rest="BOUNDS\n UP a x 1\n UP b y 2"), "line 8: .* set 'b'", lambda lp: len(lp.c) == 1),
        (small(rest="BOUNDS\n UP a x -1"), "line 7: .* negative upper", lambda lp: lp.bounds.lb[0] == -inf),
        (small() + " y cost 1\n", "line 8: text after ENDATA", lambda lp: len(lp.c) == 1),
        ("*SENSE:Maximize\n" + small(), "line 1: only a comment", lambda lp: not lp.maximize),
    ],
)
def test_dropping_or_guessing_warns(tmp_path, text, message, check):
    with pytest.warns(MPSWarning, match=message) as caught:
        lp = read(tmp_path, text)
    assert [warning.filename for warning in caught] == [__file__]
    assert check(lp)


def test_warnings_are_bounded(tmp_path):
    rows = "\n".join(f" N r{i}" for i in range(5000))
    sets = "\n".join(f" b{i} r0 1" for i in range(5000))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(tmp_path, small(rows, " x cost 1\n" * 5000, f"RHS\n{sets}"))
    assert [re.findall(r"and (\S+) more", str(w.message)) for w in caught] == [["4,999"], ["4,998"], ["4,998"]]
