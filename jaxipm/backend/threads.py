"""Share pieces of compiled work among Python threads. XLA runs one small program on one core, but outside the GIL."""

import collections
import os
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

from jaxipm.backend.settings import Settings

Piece = TypeVar("Piece")


def cores() -> int:
    """How many this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_out(launch: Callable[[Piece], Callable[[], None]], pieces: Iterable[Piece], threads: int) -> None:
    """For each piece, call `launch(piece)` and then the function that it returns, which waits for the work.

    The caller launches the first piece before any other thread starts, so that the program is compiled once. Threads
    belong to one call and hold no lock, so calls cannot wait for each other. After an error or Ctrl-C, no further
    piece is begun.
    """
    waiting = collections.deque(pieces)
    settings = Settings()
    errors: list[BaseException] = []

    def work() -> None:
        while True:
            try:
                piece = waiting.popleft()
            except IndexError:
                return
            launch(piece)()

    def assist() -> None:
        try:
            with settings.restored():
                work()
        except BaseException as error:
            waiting.clear()
            errors.append(error)

    try:
        finish_first = launch(waiting.popleft())
        assistants = _started(assist, min(threads - 1, len(waiting)))
        finish_first()
        work()
        for thread in assistants:
            thread.join()
    finally:
        waiting.clear()
    if errors:
        raise errors[0]


def _started(target: Callable[[], None], count: int) -> list[threading.Thread]:
    """That many running threads, or as many as the system allows."""
    threads = []
    for _ in range(count):
        thread = threading.Thread(target=target, name="jaxipm")
        try:
            thread.start()
        except RuntimeError:
            break
        threads.append(thread)
    return threads
