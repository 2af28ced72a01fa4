"""Tell the keywords that open an LP file's sections from variables that are called the same.

HiGHS takes `st`, `gen` or `end` at the start of a line for a keyword, and writers such as PuLP put variables there. A
word is a variable where its neighbours allow no keyword. Where both readings are possible, the file is refused.
"""

import itertools
import re
from typing import NamedTuple

from jaxipm.files.report import Report, quote

_SPELLINGS = {
    "objective": "min minimize minimise minimum max maximize maximise maximum",
    "constraints": "st st. s.t. subject such",
    "bounds": "bound bounds",
    "general": "gen general generals integer integers",
    "binary": "bin binary binaries",
    "semi-continuous": "semi semis",
    "sos": "sos",
    "end": "end",
    "infinity": "inf infinity",
}
_KINDS = {word: kind for kind, words in _SPELLINGS.items() for word in words.split()}
_LISTS = ("general", "binary", "semi-continuous")

_LETTER = r"[^\s+\-*^:<>=\[\]]"
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_WORD = re.compile(
    rf"(?<!{_LETTER})(?:{_NUMBER})?(?P<word>{'|'.join(map(re.escape, _KINDS))})(?!{_LETTER})(?! *:)", re.IGNORECASE
)
_REST_OF_KEYWORD = re.compile(
    rf"(?:(?<=subject)\s+to|(?<=such)\s+that|(?<=semi)-continuous)(?!{_LETTER})", re.IGNORECASE
)
_COMMENT = re.compile(r"\\.*")

# What may come before a word, and after it.
_OPERATOR = re.compile(r"[+\-*\[]\Z")
_COEFFICIENT = re.compile(rf"(?<!{_LETTER}){_NUMBER}\Z", re.IGNORECASE)
_RIGHT_SIDE = re.compile(rf"[<>=]\s*[+-]?\s*{_NUMBER}\Z", re.IGNORECASE)
_COMPARED = re.compile(r"\s*[<>=^*]")
_COMPARED_WITH_NUMBER = re.compile(r"\s*[<>=]+\s*[+-]?\s*[\d.]")
_FREE = re.compile(rf"\s+free(?!{_LETTER})(?!\s*[<>=])", re.IGNORECASE)
_SIGN = re.compile(r"\s*[+-]")
_NEGATIVE_BOUND = re.compile(rf"\s*[+-]\s*(?:{_NUMBER}|inf|infinity)\s*[<>=]", re.IGNORECASE)
_TERM = rf"\s*[+-]\s*(?:{_NUMBER})?\s*{_LETTER}*"
_REST_OF_ROW = re.compile(rf"(?>{_TERM})++\s*[<>=]", re.IGNORECASE)
_LATER_KEYWORD = re.compile(r"\d *\n\s*(?:st\.?|s\.t\.)\s", re.IGNORECASE)
_BLANK = re.compile(r"\s*")
_LONGEST_NUMBER = 100


class Words(NamedTuple):
    names: list[tuple[int, int]]  # Where each variable that looks like a keyword starts and ends.
    binaries: set[str]  # The names in the sections of binary variables.


class _Word(NamedTuple):
    text: str
    kind: str
    start: int
    end: int
    before: str  # The end of what comes before it, without the space between.
    first_on_line: bool


def classify(text: str, report: Report) -> Words:
    """Walk through the sections of the text."""
    text = _COMMENT.sub(lambda comment: " " * len(comment[0]), text)
    words = [word for match in _WORD.finditer(text) if (word := _word(match))]
    walk = _Walk(text, {word.text for word in words if not word.first_on_line})
    names = []
    for word, following in itertools.zip_longest(words, words[1:]):
        is_name = walk.is_name(word, following)
        if is_name is None:
            reason = f"{quote(word.text)} may be a variable here, or a keyword: give the variable another name"
            raise report.error(reason, text.count("\n", 0, word.start) + 1)
        if is_name:
            names.append((word.start, word.end))
            walk.variables.add(word.text)
        elif word.kind != "infinity":
            walk.headers.append(word)
    return Words(names, walk.binaries())


def _word(match: re.Match[str]) -> _Word | None:
    """None for `subject` or `such` alone, which are no keywords."""
    text, (start, end) = match.string, match.span("word")
    if rest := _REST_OF_KEYWORD.match(text, end):
        end = rest.end()
    elif match["word"].lower() in ("subject", "such"):
        return None
    last = start
    while last and text[last - 1].isspace():
        last -= 1
    before = text[max(last - _LONGEST_NUMBER, 0) : last]
    first_on_line = not last or "\n" in text[last:start]
    return _Word(text[start:end], _KINDS[match["word"].lower()], start, end, before, first_on_line)


class _Walk:
    """What is known so far. Each test says whether a word is a variable, or gives None if that cannot be told."""

    def __init__(self, text: str, variables: set[str]) -> None:
        self.text, self.variables = text, variables
        self.headers: list[_Word] = []
        self._last_comparison = max(map(text.rfind, "<>="))

    def binaries(self) -> set[str]:
        ends = [*(header.start for header in self.headers[1:]), len(self.text)]
        sections = zip(self.headers, ends, strict=False)
        return {name for at, end in sections if at.kind == "binary" for name in self.text[at.end : end].split()}

    def is_name(self, word: _Word, following: _Word | None) -> bool | None:
        if not self.headers:
            return False
        section = self.headers[-1].kind
        if word.kind == "infinity":
            is_bounded = self._precedes(word, _COMPARED_WITH_NUMBER) or self._precedes(word, _FREE)
            return None if section == "bounds" and is_bounded else False
        if not word.first_on_line or _OPERATOR.search(word.before) or self._precedes(word, _COMPARED):
            return True
        if section == "objective":
            return self._in_objective(word, following)
        if section == "constraints":
            return self._in_constraints(word)
        if section == "bounds":
            return self._in_bounds(word)
        return section in _LISTS and word.text in self.variables and self._in_list(word, section)

    def _in_objective(self, word: _Word, following: _Word | None) -> bool | None:
        """The objective may be empty or end in a constant, and the first row or bound may start with a sign."""
        if not (_within_row(word) or self._is_blank(self.headers[-1].end, word.start)):
            return False
        has_sign = self._precedes(word, _SIGN)
        if has_sign and word.kind not in ("constraints", "bounds"):
            return True
        if following and following.kind == "constraints" and self._is_blank(word.end, following.start):
            starts_row = self._precedes(following, _SIGN) or self._precedes(following, _COMPARED)
            return None if starts_row else True
        # A row or a bound compares something, which the rest of an objective does not.
        if row := _REST_OF_ROW.match(self.text, word.end):
            return None if _LATER_KEYWORD.search(row[0]) else False
        return has_sign

    def _in_constraints(self, word: _Word) -> bool | None:
        if _within_row(word):
            return True
        if word.kind == "bounds" and self._precedes(word, _NEGATIVE_BOUND):
            return False
        return self._precedes(word, _SIGN)

    def _in_bounds(self, word: _Word) -> bool | None:
        if word.before.endswith(("<", ">", "=")):
            return True
        free = _FREE.match(self.text, word.end)
        if free and "\n" in free[0] and word.kind in _LISTS:  # Or the list starts with a variable called `free`.
            return None if word.text in self.variables else False
        return bool(free)

    def _in_list(self, word: _Word, section: str) -> bool | None:
        if word.kind == "end":
            return not self._is_blank(word.end, len(self.text))
        if word.kind in (section, "objective"):
            return True
        return None if word.kind in _LISTS or word.end <= self._last_comparison else True

    def _precedes(self, word: _Word, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.match(self.text, word.end))

    def _is_blank(self, start: int, end: int) -> bool:
        return bool(_BLANK.fullmatch(self.text, start, end))


def _within_row(word: _Word) -> bool:
    """Whether the word follows a row's name or a number that is no right side."""
    has_coefficient = _COEFFICIENT.search(word.before) and not _RIGHT_SIDE.search(word.before)
    return bool(has_coefficient) or word.before.endswith(":")
