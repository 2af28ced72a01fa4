"""Write text from files and their names so that it stays text."""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from typing import TextIO


@contextlib.contextmanager
def progress(done: int, total: int, path: str) -> Iterator[None]:
    """Show a bar on a terminal while one of many files is solved, and clear it before anything else is printed."""
    if total == 1 or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    bar = f"[{'#' * (20 * done // total):20}] {done + 1}/{total} {ascii(os.path.basename(path))[1:-1]}"
    bar = bar[: shutil.get_terminal_size().columns - 1]
    print(f"\r{bar}", end="", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print(f"\r{' ' * len(bar)}\r", end="", file=sys.stderr, flush=True)


def encodable(text: str, encoding: str = "utf-8") -> str:
    """Escape what the encoding cannot hold. For UTF-8 that is the stray bytes in a file's name."""
    return text.encode(encoding, "backslashreplace").decode(encoding)


def printable(text: str, stream: TextIO) -> str:
    """The text with escapes for control characters, and for what the stream cannot encode."""
    escaped = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
    return encodable(escaped, getattr(stream, "encoding", None) or "utf-8")


def write(text: str, stream: TextIO | None) -> None:
    """Print one line, if the stream is open."""
    if stream is not None:
        print(printable(text, stream), file=stream, flush=True)
