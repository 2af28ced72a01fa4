"""The progress bar."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from jaxipm.api.extras import require


def unseen(count: int) -> None:
    """Report to nobody."""


@contextlib.contextmanager
def bar(shown: bool, total: int | None) -> Iterator[Callable[[int], None]]:
    """A function that any thread may tell how many more problems are solved."""
    if not shown:
        yield unseen
        return
    lock = threading.Lock()
    with require("tqdm.auto", "progress").tqdm(total=total, unit="LP") as display:

        def report(count: int) -> None:
            with lock:
                display.update(count)

        yield report
