"""From a file's plain bytes to its text and its numbered lines."""

import codecs
import contextlib
import io
import itertools
from collections.abc import Generator

from jaxipm.files.archives import CHUNK, head, unpacked
from jaxipm.files.report import Report

# A line of an MPS file holds at most three names and two numbers; the rest is room for comments.
MAX_LINE_LENGTH = 2**16

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Bytes that are not UTF-8 decode to surrogates. They are read as Windows-1252, which extends Latin-1.
_REPAIRS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}


def read_lines(report: Report) -> Generator[str, None, None]:
    """The lines of the file that are not empty. `report.line` is the number of the line last given."""
    with contextlib.closing(_chunks(report)) as chunks:
        number, rest = 1, ""
        for chunk in chunks:
            *lines, rest = (rest + chunk).split("\n")
            if len(lines[0] if lines else rest) > MAX_LINE_LENGTH:  # Any other line lies within one chunk.
                raise report.error(f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters", number)
            for report.line, content in itertools.compress(enumerate(lines, number), lines):
                yield content
            number += len(lines)
        if rest:
            report.line = number
            yield rest


def read_text(report: Report) -> str:
    """The whole text, with lines of any length."""
    lines = "".join(_chunks(report)).removesuffix("\x1a").split("\n")  # Ctrl-Z ends a file from DOS.
    for report.line, line in enumerate(lines, 1):
        lines[report.line - 1] = repair(line, report)
    return "\n".join(lines)


def repair(line: str, report: Report) -> str:
    """The line, with a guess in place of each byte that is not UTF-8."""
    repaired = line if line.isascii() else line.translate(_REPAIRS)
    if repaired != line:
        report.warn("the line is not UTF-8, so its names are read as Latin-1 (Windows-1252)")
    return repaired


def _chunks(report: Report) -> Generator[str, None, None]:
    with unpacked(report) as stream:
        encoding = _encoding(head(stream))
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        with io.TextIOWrapper(stream, encoding, errors) as text:
            line = 1
            while chunk := text.read(CHUNK):
                if "\0" in chunk:
                    line += chunk.count("\n", 0, chunk.index("\0"))
                    raise report.error("this is binary data, not the text of a model", line)
                line += chunk.count("\n")
                yield chunk.replace("\ufeff", "")  # The byte-order mark.


def _encoding(first: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if first.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero bytes of the first two characters, which are ASCII.
    zeros = "".join("x" if byte else "0" for byte in first[:4])
    return {"0x0x": "utf-16-be", "x0x0": "utf-16-le"}.get(zeros, "utf-8")
