"""`read_lp`: CPLEX's LP format, which HiGHS parses (the extra `lp`)."""

import os
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxipm.api.extras import require
from jaxipm.files.lp import keywords
from jaxipm.files.matrices import Entries, Objective, Side, Sides, assemble, from_triangle, within_unit_interval
from jaxipm.files.report import Report, quote
from jaxipm.files.text import read_text
from jaxipm.problem.bounds import Bounds
from jaxipm.problem.lp import LP
from jaxipm.problem.qp import QP

if TYPE_CHECKING:
    from highspy import HighsHessian, HighsLp, HighsModel

# HiGHS otherwise drops entries below 1e-9, refuses those above 1e15, and makes costs of 1e20 infinite.
_KEEP_THE_NUMBERS = {"small_matrix_value": 1e-12, "large_matrix_value": np.inf, "infinite_cost": np.inf}

# HiGHS takes all that is not ASCII for letters, and so would make a name of a typeset space or minus sign.
_OTHER_SPACE = re.compile(r"[^\S\n ]|\u200b")

# Gurobi writes names such as x[1,2], whose brackets HiGHS takes for a quadratic term. For HiGHS, the characters of
# such an index are moved to a private area of Unicode, where all count as letters. So are those of a variable that
# looks like a keyword.
_INDEX = re.compile(r"(?<=[\w)\]])\[[^\s\[\]^*]*\]")
_HIDE = {code: 0xF0000 + code for code in range(128)}
_SHOW = {hidden: code for code, hidden in _HIDE.items()}

# A message in HiGHS's log, with the line of the file and the advice that may follow it.
_MESSAGE = re.compile(
    r"^(?P<kind>ERROR|WARNING): +(?P<text>.*)"
    r"(?:\n *--> .*:(?P<line>\d+):\d+(?:\n[ \d]*\|.*)*(?:\n *= help: (?P<help>.*))?)?",
    re.MULTILINE,
)
_LONGEST_MESSAGE = 300


def read_lp(path: str | os.PathLike[str], *, relax: bool = False) -> LP | QP:
    """Read an LP or a QP in CPLEX's LP format, plain or packed with gzip, bzip2, xz or zip. It needs `highspy`.

    The result, `relax`, the errors and the warnings are as for `read_mps`. A `>=` row is negated into `A_ub`, and the
    variables are in the order in which the file first names them.
    """
    report = Report.on(path)
    text = _OTHER_SPACE.sub(" ", read_text(report)).replace("\N{MINUS SIGN}", "-")
    text = _INDEX.sub(lambda index: index[0].translate(_HIDE), text)
    words = keywords.classify(text, report)
    report.line = 0  # HiGHS keeps no lines in the model that it makes.
    model = _parse(_hidden(text, words.names), report)
    problem = _to_problem(model, {name.translate(_SHOW) for name in words.binaries}, report, relax)
    report.issue_warnings()
    return problem


def _hidden(text: str, names: list[tuple[int, int]]) -> str:
    """The text with these names in letters that HiGHS knows no keyword in."""
    pieces, done = [], 0
    for start, end in names:
        pieces += [text[done:start], " ", text[start:end].translate(_HIDE)]
        done = end
    return "".join([*pieces, text[done:]])


def _parse(text: str, report: Report) -> "HighsModel":
    highspy = require("highspy", "lp")
    highs = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        source, log = Path(folder, "model.lp"), Path(folder, "log")
        source.write_text(text, encoding="utf-8", newline="\n")
        for option, value in {"log_to_console": False, "log_file": str(log), **_KEEP_THE_NUMBERS}.items():
            highs.setOptionValue(option, value)
        status = highs.readModel(str(source))
        highs.setOptionValue("log_file", "")  # This closes the log.
        _pass_on(log.read_text(encoding="utf-8", errors="replace").replace(str(source), source.name), report)
    if status == highspy.HighsStatus.kError:
        raise report.error("the file is not in CPLEX's LP format")
    return highs.getModel()


def _pass_on(log: str, report: Report) -> None:
    """Raise HiGHS's first error, and note its warnings."""
    for message in _MESSAGE.finditer(log.translate(_SHOW)):
        line = int(message["line"] or 0)
        text = message["text"] + (f" ({message['help']})" if message["help"] else "")
        text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:_LONGEST_MESSAGE])
        if message["kind"] == "ERROR":
            raise report.error(text, line)
        if "constant on the left-hand side" in text:  # HiGHS drops it, which makes another problem.
            raise report.error("a constraint has a constant on its left-hand side: move it to the right", line)
        if re.search("more warnings? .* not shown", text):
            raise report.error(
                "HiGHS has more warnings than it shows, and a hidden one may mean another problem. "
                "Name each variable only once in a row, and keep constants on the right-hand side"
            )
        report.note(re.sub(r"`.*`|\d+", "", text), text, line)


def _to_problem(model: "HighsModel", binaries: set[str], report: Report, relax: bool) -> LP | QP:
    stated = model.lp_
    columns = tuple(name.translate(_SHOW) for name in stated.col_names_)
    if not columns:
        raise report.error("the file has no variables: an LP needs at least one")
    for name, kind in zip(columns, stated.integrality_, strict=False):  # It is empty if all are continuous.
        if kind.name in ("kSemiContinuous", "kSemiInteger"):
            raise report.error(f"column {quote(name)} is semi-continuous, which is not supported")
        if kind.name != "kContinuous" and not relax:
            raise report.integer_error(name)
    matrix = stated.a_matrix_  # By columns.
    entries = Entries(
        rows=np.array(matrix.index_, np.int64),
        columns=np.repeat(np.arange(len(columns)), np.diff(matrix.start_)),
        values=np.array(matrix.value_, np.float64),
        shape=(stated.num_row_, len(columns)),
    )
    c = np.array(stated.col_cost_, np.float64)
    if not np.isfinite(np.r_[c, entries.values, stated.offset_]).all():
        raise report.error("a coefficient is not finite")
    objective = Objective(c, stated.offset_, stated.sense_.name == "kMaximize", _quadratic(model.hessian_))
    bounds = Bounds(np.array(stated.col_lower_, np.float64), np.array(stated.col_upper_, np.float64))
    is_binary = np.array([name in binaries for name in columns])  # HiGHS lets other bounds replace 0 and 1.
    bounds = within_unit_interval(bounds, is_binary)
    return assemble("", columns, objective, entries, _sides(stated), bounds, report)


def _quadratic(hessian: "HighsHessian") -> Entries | None:
    """HiGHS keeps one triangle by columns, with zeros to fill the diagonal."""
    n, values = hessian.dim_, np.array(hessian.value_, np.float64)
    used = np.flatnonzero(values)
    if not len(used):
        return None
    rows, columns = np.array(hessian.index_, np.int64), np.repeat(np.arange(n), np.diff(hessian.start_))
    return from_triangle(Entries(rows[used], columns[used], values[used], (n, n)))


def _sides(stated: "HighsLp") -> Sides:
    ub, eq = [], []
    given = [name.translate(_SHOW) for name in stated.row_names_]
    names = given or [f"HiGHS_R{position}" for position in range(stated.num_row_)]
    for position, (name, low, high) in enumerate(zip(names, stated.row_lower_, stated.row_upper_, strict=True)):
        if low == high:
            eq.append(Side(name, position, 1.0, high))
            continue
        if high < np.inf or low == -np.inf:  # A row without limits stays, switched off.
            ub.append(Side(name, position, 1.0, high))
        if low > -np.inf:
            ub.append(Side(name, position, -1.0, 0.0 - low))
    return Sides(ub, eq)
