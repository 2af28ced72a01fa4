"""Carry the caller's JAX settings to where they would be lost: another thread, or a trace that runs later.

JAX has no public call that copies them. Each one that a `with` block can change is an object of one class in the `jax`
namespace, so they are found by that class, and a setting that JAX adds is carried too. Tested on 0.7.2, 0.10 and 0.12.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax

from jaxipm.backend.tracing import enable_x64, has_x64


class _Setting(NamedTuple):
    read: Callable[[], object]
    change: Callable[[Any], AbstractContextManager[object]]


_STATES = [each for each in vars(jax).values() if isinstance(each, type(jax.numpy_rank_promotion))]
_SETTINGS = (
    _Setting(has_x64, enable_x64),  # A plain function before JAX 0.8.
    *(_Setting(functools.partial(getattr, state, "value"), state) for state in _STATES),
)


class Settings:
    """The settings in force in this thread, at the moment that the object is made."""

    def __init__(self) -> None:
        self._values = [setting.read() for setting in _SETTINGS]

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Put them in force in the present thread."""
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, self._values, strict=True):
                if setting.read() != value:
                    stack.enter_context(setting.change(value))
            yield
