"""`read_mps`: walk through a file's sections."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Iterator

from jaxipm.files.mps.fields import header_words
from jaxipm.files.mps.model import Model, to_problem
from jaxipm.files.mps.records import Records
from jaxipm.files.report import Report, quote
from jaxipm.files.text import read_lines, repair
from jaxipm.problem.lp import LP
from jaxipm.problem.qp import QP

_QUADRATIC = ("QUADOBJ", "QMATRIX")
_DATA: dict[str, Callable[[Records, str], None]] = {
    "ROWS": Records.row,
    "COLUMNS": Records.column,
    "RHS": Records.rhs,
    "RANGES": Records.range,
    "BOUNDS": Records.bound,
    **{section: functools.partial(Records.quadratic, section=section) for section in _QUADRATIC},
}
# Sections of one value, which is on the header's line or on the next.
_SETTINGS = ("OBJSENSE", "OBJSENS", "OBJNAME")
_UNSUPPORTED = {
    "QUADS": "another name for QUADOBJ",
    "HESSIAN": "another name for QUADOBJ",
    "QSECTION": "the quadratic terms of a row",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "conic constraints",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise-linear objective",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_SECTIONS = {"NAME", "ENDATA", *_DATA, *_SETTINGS, *_UNSUPPORTED}
_MAXIMIZE = {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True, "MIN": False, "MINIMIZE": False, "MINIMISE": False}
# A punched card's sequence number fills columns 73 to 80.
_CARD = re.compile(r"(.{71} )\w{8}")


def read_mps(path: str | os.PathLike[str], *, relax: bool = False) -> LP | QP:
    """Read an LP from an MPS file in fixed or free format, plain or packed with gzip, bzip2, xz or zip.

    A file with a quadratic objective, in a section QUADOBJ or QMATRIX, gives a `QP`.

    The data are float64 NumPy arrays, and `names` holds the file's names. The matrices are kept sparse, and made dense
    only if `A_ub` or `A_eq` is read. A G row is negated into `A_ub`. A ranged row is two rows of `A_ub`, the upper
    limit first, or one row of `A_eq` if its range is zero.

    Integer variables are refused unless `relax=True`, which keeps their bounds and drops their integrality.
    A file that cannot be understood raises `jaxipm.mps.MPSError`, a `ValueError` that names the line; one that cannot
    be opened raises `OSError`. Whatever is dropped or guessed gives a `jaxipm.mps.MPSWarning`.

    >>> import pathlib, tempfile
    >>> text = "ROWS\\n N cost\\n G need\\nCOLUMNS\\n x cost 2 need 1\\nRHS\\n rhs need 3\\nENDATA\\n"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "small.mps")
    ...     _ = path.write_text(text)
    ...     lp = read_mps(path)
    >>> lp.A_ub, lp.b_ub, lp.names.ub_rows
    (array([[-1.]]), array([-3.]), ('need',))
    """
    report, model = Report.on(path), Model()
    with contextlib.closing(read_lines(report)) as lines:
        _read_sections(_without_comments(lines, report, model), model, report, relax)
    problem = to_problem(model, report)
    report.issue_warnings()
    return problem


def _without_comments(lines: Iterator[str], report: Report, model: Model) -> Iterator[str]:
    claimed, numbered = 0, None
    for line in lines:
        if line[0] in "*$":
            claimed = report.line if line[:10].upper() == "*SENSE:MAX" else claimed  # As PuLP writes it.
            continue
        if numbered is not False and line.strip():  # The first line says whether the file is a deck of cards.
            card = _CARD.fullmatch(line)
            numbered = numbered or bool(card)
            line = card[1] if card else line
        line = repair(line, report)
        words = line.split(None, 1)
        # An indented name may start with a star, but is never all stars. Ctrl-Z ends a file from DOS.
        if words and words[0].strip("*$\x1a"):
            yield line
    if claimed and model.maximize is None:
        report.warn("only a comment says to maximise, so the objective is minimised: add OBJSENSE MAX", line=claimed)


def _read_sections(lines: Iterator[str], model: Model, report: Report, relax: bool) -> None:
    records, section = Records(model, report, relax), ""
    for line in lines:
        header = _header(line, section)
        if header in _UNSUPPORTED:
            raise report.error(f"section {header} ({_UNSUPPORTED[header]}) is not supported")
        if section == "ENDATA" and header not in _QUADRATIC:  # Some writers put the quadratic part after ENDATA.
            report.warn("text after ENDATA is dropped")
        elif section in _SETTINGS:
            _setting(section, line.strip(), model, report)
            section = ""
        elif header:
            section, value = header, line.strip()[len(header) :].strip()
            if header == "NAME":
                model.name = " ".join(header_words(line)[1:])
            elif header in _SETTINGS and len(header_words(line)) > 1:
                _setting(header, value, model, report)
                section = ""
        elif not line[0].isspace() and len(line.split()) == 1:
            raise report.error(f"unknown section {quote(line.strip())}{_hint(model)}")
        elif section in _DATA:
            _DATA[section](records, line)
        else:
            raise report.error(f"expected a section such as ROWS, but found {quote(line.strip())}{_hint(model)}")
    if section != "ENDATA":
        raise report.error("the file ends without ENDATA: it is truncated" if section else "the file has no ROWS")


def _header(line: str, section: str) -> str:
    """The section that the line opens, if any. Indentation does not decide it, and a column may be called RHS."""
    word = line.split(None, 1)[0].upper()
    if word not in _SECTIONS:
        return ""
    indented = line[0].isspace()
    if section not in _DATA:
        return word
    if word == "CSECTION" and not indented:  # The one header that has as many words as a data line.
        return word
    if indented:
        return word if len(line.split()) == 1 else ""
    return word if len(header_words(line)) <= 2 else ""


def _setting(section: str, value: str, model: Model, report: Report) -> None:
    value = " ".join(header_words(value))
    if section == "OBJNAME":
        if model.objective and model.objective[0] != value:
            raise report.error(f"OBJNAME contradicts line {model.objective[1]}")
        model.objective = (value, report.line)
    elif value.upper() not in _MAXIMIZE:
        raise report.error(f"OBJSENSE must be MIN or MAX, but is {quote(value)}")
    elif model.maximize not in (None, _MAXIMIZE[value.upper()]):
        raise report.error("OBJSENSE is given as both MIN and MAX")
    else:
        model.maximize = _MAXIMIZE[value.upper()]


def _hint(model: Model) -> str:
    if model.rows:
        return ""
    return " (this reads only MPS: use read_lp or the ending .lp for LP format, and emps for Netlib's packed files)"
