"""What the reader makes of bad files."""

import bz2
import gzip
import lzma
import pickle
import random
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest

import jaxipm
from jaxipm.files import archives, text
from jaxipm.mps import MPSError
from jaxipm.problem import limits
from tests.test_mps import PLANT, SPELLINGS, read, small, zipped

PACKED = gzip.compress(PLANT.encode())

BAD = [
    (small(" X r"), 3, "unknown row type 'X'"),
    (small(" L r\n G r"), 4, "already declared on line 3"),
    (small(" L"), 3, "expected a row type and a row name"),
    (small(columns=" x nowhere 1"), 5, "unknown row 'nowhere'"),
    (small(columns=" x cost 1 *r* 2"), 5, "unknown row '*r*'"),
    (small(columns=" x \x1b[2J 1"), 5, r"unknown row '\x1b[2J'"),
    (small(columns=" x cost"), 5, "expected a name, then"),
    (small(columns=" x cost 1 r"), 5, "but found 'x cost 1 r'"),
    (small(columns="              cost      1"), 5, "names no column"),
    (small(columns=" x r nan"), 5, "'nan' is not a number"),
    (small(columns=" x r 1_0"), 5, "'1_0' is not a number"),
    (small(columns=" x r 1,5"), 5, "decimal point"),
    (small(columns=" x r inf"), 5, "must be finite"),
    (small(columns=" x r 1e999"), 5, "'1e999' overflows"),
    (small(columns=" x r 1e308\n x r 1e308"), 6, "overflows"),
    (small(columns=" m 'MARKER' 'INTORG'\n x r 1"), 6, "relax=True (--relax"),
    (small(columns=" S1 s 'MARKER' 'SOSORG'"), 5, "special ordered sets"),
    (small(columns=" m 'MARKER' 'OTHER'"), 5, "unknown marker 'OTHER'"),
    (small(columns=""), 7, "no columns"),
    (small(rest="RHS\n b nowhere 1"), 7, "unknown row 'nowhere'"),
    (small(rest="RHS\n b r NaN"), 7, "'NaN' is not a number"),
    (small(rest="RHS\n b r 1e308 r 1e308"), 7, "not finite"),
    (small(rest="RHS\n b r -inf"), 7, "cannot reach"),
    (small(" E r", rest="RHS\n b r 1e30"), 7, "cannot reach"),
    (small(rest="RHS\n b cost inf"), 7, "constant is infinite"),
    (small(rest="BOUNDS\n UP b y one"), 7, "'one' is not a number"),
    (small(rest="BOUNDS\n UP b x"), 7, "expected a bound type"),
    (small(rest="BOUNDS\n XX b x 1"), 7, "unknown bound type 'XX'"),
    (small(rest="BOUNDS\n LO b x 1e30"), 7, "cannot reach"),
    (small(rest="BOUNDS\n SC b x 1"), 7, "semi-continuous"),
    *[(small(rest=f"BOUNDS\n {kind} b x 1"), 7, "relax=True") for kind in ("BV", "LI", "UI")],
    *[
        (small(rest=f"{header}\n x x 1"), 6, f"section {header.split()[0]} ")
        for header in ("QUADS", "HESSIAN", "QCMATRIX r", "QSECTION cost", "CSECTION k 0 QUAD", "SOS", "INDICATORS")
    ],
    (small() + "NAME again\nQCMATRIX r\n x x 1\nENDATA\n", 9, "QCMATRIX"),
    (small() + "QUADOBJ\n x x 1\n", 9, "truncated"),
    (small(rest="QUADOBJ\n x y 1"), 7, "unknown column 'y'"),
    (small(rest="QUADOBJ\n x x"), 7, "expected a column name"),
    (small(rest="QMATRIX\n x x inf"), 7, "must be finite"),
    (small(rest="QUADOBJ\n x x 1e308 x 1e308"), 7, "overflows"),
    (small(rest="QUADOBJ\n x x 1\nQMATRIX\n x x 1"), 9, "both QUADOBJ and QMATRIX"),
    (small(columns=" x r 1\n y r 1", rest="QUADOBJ\n x y 1\n y x 1"), 9, "in both orders"),
    (small(rest="EXTRAS"), 6, "unknown section 'EXTRAS'"),
    ("OBJSENSE\n UP\n" + small(), 2, "MIN or MAX"),
    ("OBJSENSE MAX\nOBJSENSE MIN\n" + small(), 2, "both"),
    ("OBJNAME r\n" + small(), 1, "not an N row"),
    ("Minimize\n obj: x\nEnd\n", 1, "only MPS"),
    ("", 1, "no ROWS"),
    (small().replace("ENDATA\n", ""), 5, "truncated"),
    (small(rest="*" * (text.MAX_LINE_LENGTH + 1)), 6, "longer than the limit"),
    (b"ROWS\n\x7fELF\x02\x00\x00", 2, "binary data"),
    (b"ROWS\n \xa0\n", 2, "truncated"),
    (b"\x28\xb5\x2f\xfd", 1, "Zstandard"),
    (bz2.compress(PACKED), 1, "packed twice"),
    (gzip.compress(tarfile.TarInfo("plant.mps").tobuf()), 1, "tar archive"),
    (zipped({"a.mps": PLANT, "b.mps": PLANT}), 1, "holds 2, such as 'a.mps'"),
    (zipped({}), 1, "holds 0"),
    (zipped({"a.mps": PLANT}, zipfile.ZIP_BZIP2), 1, "another method"),
    (SPELLINGS["zip"].replace(b"\x14\0\0\0\x08", b"\x14\0\x01\0\x08"), 1, "encrypted"),
    (PACKED[:5], 1, "truncated"),
    (PACKED[:-4], 26, "truncated"),
    (PACKED[:-8] + bytes(8), 26, "corrupt"),
]


@pytest.mark.parametrize(("content", "line", "reason"), BAD, ids=[reason for *_, reason in BAD])
def test_error_names_file_line_and_cause(tmp_path, content, line, reason):
    with pytest.raises(ValueError) as caught:
        read(tmp_path, content)
    assert isinstance(caught.value, MPSError)
    assert str(caught.value).startswith(f"{tmp_path / 'model.mps'}, line {line}: ")
    assert reason in caught.value.reason
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_path_must_name_a_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        jaxipm.read_mps(tmp_path / "absent.mps")
    with pytest.raises(TypeError, match="path"):
        jaxipm.read_mps(0)


@pytest.mark.parametrize("whole", ["plain", "gzip", "bzip2", "xz", "zip"])
def test_every_truncation_is_an_error(tmp_path, whole):
    whole = PLANT.rstrip().encode() if whole == "plain" else SPELLINGS[whole]
    for size in range(len(whole)):
        with pytest.raises(MPSError):
            read(tmp_path, whole[:size])


def write_long_file(path):
    with path.open("wb") as file:
        file.truncate(archives.MAX_FILE_BYTES + 1)


def write_gzip(path, mebibytes, filler):
    path.write_bytes(gzip.compress(filler * 2**20) * mebibytes)


def write_square(path, size=20_000):
    rows, columns = (("\n".join(line.format(i) for i in range(size))) for line in (" L r{0}", " x{0} r{0} 1"))
    path.write_text(small(rows, columns))


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (write_long_file, "unpacked size"),
        (lambda path: write_gzip(path, archives.MAX_FILE_BYTES // 2**20 + 1, b"\n"), "unpacked size"),
        (lambda path: write_gzip(path, 64, b"x"), "line is longer"),
    ],
    ids=["long file", "gzip bomb", "giant line"],
)
def test_limits_refuse_before_the_memory_is_taken(tmp_path, write, reason):
    write(path := tmp_path / "large.mps")
    tracemalloc.start()
    try:
        with pytest.raises(MPSError, match=reason):
            jaxipm.read_mps(path)
        assert tracemalloc.get_traced_memory()[1] < 16 * 2**20
    finally:
        tracemalloc.stop()


def test_a_large_sparse_matrix_is_never_made_dense(tmp_path):
    write_square(path := tmp_path / "large.mps")
    tracemalloc.start()
    try:
        lp = jaxipm.read_mps(path)
        assert tracemalloc.get_traced_memory()[1] < 16 * 2**20
    finally:
        tracemalloc.stop()
    assert lp.A_ub.shape == (20_000, 20_000) and (lp.A_ub.rows == lp.A_ub.columns).all()


@pytest.mark.parametrize(("most", "line"), [(14, 19), (25, 25)], ids=["while reading", "at the end"])
def test_the_size_limit_names_the_file_and_line(tmp_path, monkeypatch, most, line):
    write_square(path := tmp_path / "large.mps", 10)
    monkeypatch.setattr(limits, "MAX_MATRIX_ENTRIES", 50)
    monkeypatch.setattr(limits, "MAX_NONZEROS", most)
    with pytest.raises(MPSError, match="matrix is too large") as caught:
        jaxipm.read_mps(path)
    assert caught.value.line == line


@pytest.mark.parametrize(
    "pack", [bz2.compress, lzma.compress, lambda data: zipped({"a": data})], ids=["bz2", "xz", "zip"]
)
def test_every_packing_has_the_same_size_limit(tmp_path, monkeypatch, pack):
    content = PLANT.encode() + b"\n" * 200_000
    monkeypatch.setattr(archives, "MAX_FILE_BYTES", len(content))
    assert read(tmp_path, pack(content)).names.problem == "PLANT"
    with pytest.raises(MPSError, match="unpacked size"):
        read(tmp_path, pack(content + b"\n"))


def test_lines_are_counted_through_a_long_file(tmp_path):
    with pytest.raises(MPSError, match="line 100003: unknown row type"):
        read(tmp_path, ("* é\n\n" * 50_000 + small(" X r")).replace("\n", "\r\n"))


WORDS = b"nan inf -1e30 1e999 1e308 0 -1 $ * {} {0} \t \xff \0 'MARKER' 'INTORG' N E FX BV RHS ROWS OBJNAME".split(b" ")


def mutate(data, rng):
    """Delete, repeat, replace or insert one line, word or byte."""
    separator = rng.choice([b"\n", b" ", b""])
    parts = data.split(separator) if separator else [bytes([byte]) for byte in data]
    i = rng.choice([i for i, part in enumerate(parts) if part] or [0])
    new = rng.choice([rng.choice(parts), rng.choice(WORDS), rng.randbytes(1)])
    parts[i : i + 1] = rng.choice([[], [parts[i]] * 2, [new], [new, parts[i]]])
    return separator.join(parts) or b" "


@pytest.mark.filterwarnings("ignore::jaxipm.mps.MPSWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("spelling", ["plain", "free", "blank names", "dollar comments", "utf-16", "gzip", "xz", "zip"])
def test_mutated_file_gives_an_lp_or_an_error_with_a_line(tmp_path, spelling):
    original, rng, errors = SPELLINGS[spelling], random.Random(spelling), 0
    for _ in range(500):
        data = original if isinstance(original, bytes) else original.encode()
        for _ in range(rng.randint(1, 3)):
            data = mutate(data, rng)
        try:
            lp = read(tmp_path, data, relax=True)
        except MPSError as error:
            assert error.line >= 1 and error.reason.isprintable(), data
            errors += 1
        else:
            finite = [part for part in (lp.c, lp.A_ub, lp.A_eq, lp.b_eq, lp.offset) if part is not None]
            assert all(np.isfinite(part).all() for part in finite), data
            assert lp.b_ub is None or (lp.b_ub > -np.inf).all(), data
            assert (lp.bounds.lb < np.inf).all() and (lp.bounds.ub > -np.inf).all(), data
            assert len(lp.names.columns) == len(lp.c), data
    assert errors > 0
