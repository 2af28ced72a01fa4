"""From a data line to its fields.

Nothing in a file says whether it is in fixed or in free format, and many files are a little of both. So a line is
split in each way that gives the right number of fields, and the first reading with good names and numbers is taken.
"""

import math
import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from jaxipm.files.report import Report, quote

_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_INFINITY = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE | re.ASCII)
# The fields start in columns 2, 5, 15, 25, 40 and 50. A number may run on into the gap after it.
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{14}) (.{8})  (.{23})")
_FIXED_WIDTH = 72
_COMMENT_COLUMNS = (14, 39)


class Layout(NamedTuple):
    """The fields of one kind of line."""

    typed: bool  # Whether a row type or a bound type comes before the first name.
    lengths: tuple[int, ...]  # How many fields there may be.
    optional_name: bool  # Whether the first name may be left out.
    expected: str


ROW = Layout(True, (2,), False, "a row type and a row name")
ENTRIES = Layout(False, (3, 5), True, "a name, then one or two pairs of a row name and a number")
PRODUCTS = Layout(False, (3, 5), False, "a column name, then one or two pairs of a column name and a number")
BOUND = Layout(True, (4,), True, "a bound type, a set name, a column name and a number")
BARE_BOUND = Layout(True, (3, 4), True, "a bound type, a set name and a column name")


def readings(line: str, layout: Layout, known: Container[str], fixed_first: bool) -> Iterator[list[str]]:
    """Each way to split the line, the likeliest first. A name that is left out is an empty field.

    `known` holds the declared names that the line may refer to: they never start a comment.
    """
    words = line.split()
    free = _before_comment(words, layout, known) if "$" in line or "*" in line else words
    fixed_first = fixed_first or line[4:12].isspace()
    if fixed_first:
        yield from _fixed(line, layout, known)
    if _complete(free, layout, commented=len(free) < len(words)):
        yield free
    if not fixed_first:
        yield from _fixed(line, layout, known)
    if "\t" in line.strip():  # Tabs between the fields leave room for spaces in the names.
        cells = [cell.strip() for cell in line.split("\t") if cell.strip()]
        if _complete(cells, layout):
            yield cells
    unnamed = [*free[: layout.typed], "", *free[layout.typed :]]
    if _complete(unnamed, layout) and (layout is BARE_BOUND or _is_number(unnamed[-1])):
        yield unnamed


def number(text: str, report: Report, *, infinite: bool = False) -> float:
    """The value of a field. `float` alone would take NaN, underscores and overflow, but no Fortran exponent."""
    if _NUMBER.fullmatch(text):
        value = float(text.replace("D", "e").replace("d", "e"))
        if math.isinf(value):
            raise report.error(f"the number {quote(text)} overflows double precision")
        return value
    if not _INFINITY.fullmatch(text):
        hint = " (write a decimal point, and no separator of thousands)" if "," in text else ""
        raise report.error(f"{quote(text)} is not a number{hint}")
    if not infinite:
        raise report.error(f"a coefficient must be finite, but is {quote(text)}")
    return float(text)


def header_words(line: str) -> list[str]:
    """The words of a line that may open a section, without a comment."""
    words = line.split()
    comments = (i for i, word in enumerate(words) if i and word[0] in "$*")
    return words[: next(comments, None)]


def _is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _INFINITY.fullmatch(text))


def _complete(fields: list[str], layout: Layout, commented: bool = False) -> bool:
    if len(fields) not in layout.lengths:
        return commented and layout is ENTRIES and len(fields) == 1  # A comment may stand in for both pairs.
    return all(fields) or (layout.optional_name and fields.count("") == 1 and not fields[layout.typed])


def _before_comment(words: list[str], layout: Layout, known: Container[str]) -> list[str]:
    for i in range(1 + layout.typed, len(words)):
        word = words[i]
        # Some writers start names with a star, so one that is followed by just a number is a misspelt name.
        star = word[0] == "*" and i >= 2 and not (word != "*" and i + 2 == len(words) and _is_number(words[-1]))
        if (star or word[0] == "$") and word not in known:
            return words[:i]
    return words


def _fixed(line: str, layout: Layout, known: Container[str]) -> Iterator[list[str]]:
    line = line.expandtabs()
    comments = [i for i in _COMMENT_COLUMNS if line[i - 1 : i + 1] == " $" and line[i : i + 8].rstrip() not in known]
    match = _FIXED.fullmatch(line[: min(comments, default=None)].rstrip().ljust(_FIXED_WIDTH))
    if not match or (not layout.typed and match[1].strip()):
        return
    fields = [field.strip() for field in match.groups()[not layout.typed :]]
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    if _complete(fields, layout, bool(comments)):
        yield fields
