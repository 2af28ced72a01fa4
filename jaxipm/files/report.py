"""Errors and warnings that say where in the file they arose."""

import os
import warnings
from collections import Counter
from typing import Self

_QUOTED_LENGTH = 80


class MPSError(ValueError):
    """A file cannot be read as an LP. `path`, `line` and `reason` say where and why; `line` is 0 if it is unknown."""

    def __init__(self, path: str, line: int, reason: str) -> None:
        super().__init__(path, line, reason)
        self.path, self.line, self.reason = path, line, reason

    def __str__(self) -> str:
        return f"{_place(self.path, self.line)}: {self.reason}"


class MPSWarning(UserWarning):
    """Part of a file was dropped, or was read by a convention on which readers disagree."""


class Report:
    """The place reached in a file, and its warnings: one of each kind, however often the kind occurs."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.line = 1
        self._first: dict[str, tuple[int, str]] = {}
        self._counts: Counter[str] = Counter()

    @classmethod
    def on(cls, path: str | os.PathLike[str]) -> Self:
        """The report on a file that a caller has named."""
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"path must be the name of a file, got {type(path).__name__}")
        return cls(os.fsdecode(path))

    def error(self, reason: str, line: int | None = None) -> MPSError:
        return MPSError(self.path, line or self.line, reason)

    def integer_error(self, column: str) -> MPSError:
        return self.error(
            f"column {quote(column)} is an integer variable, and jaxipm solves continuous problems only; "
            "pass relax=True (--relax on the command line) to solve the LP relaxation"
        )

    def warn(self, template: str, *names: str, line: int | None = None, count: int = 1) -> None:
        """Note a warning. Its kind is the `template`, whose `{}` are filled with the quoted `names`."""
        self.note(template, template.format(*map(quote, names)), line, count)

    def note(self, kind: str, text: str, line: int | None = None, count: int = 1) -> None:
        """Note a warning whose text is ready."""
        self._first.setdefault(kind, (line or self.line, text))
        self._counts[kind] += count

    def issue_warnings(self) -> None:
        """Warn the caller of the function that calls this."""
        for kind, (line, text) in sorted(self._first.items(), key=lambda item: item[1]):
            others = self._counts[kind] - 1
            more = f" (and {others:,} more like it)" if others else ""
            warnings.warn(MPSWarning(f"{_place(self.path, line)}: {text}{more}"), stacklevel=3)


def _place(path: str, line: int) -> str:
    return f"{path}, line {line}" if line else path


def quote(text: str) -> str:
    """Text from a file, shortened and with control characters escaped."""
    return repr(text[:_QUOTED_LENGTH]) + ("..." if len(text) > _QUOTED_LENGTH else "")
