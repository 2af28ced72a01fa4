"""What every picture starts from: axes, labelled arguments and recorded steps."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar, cast

import numpy as np
from jax import Array

from jaxipm.api.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

pyplot = require("matplotlib.pyplot", "plot")

T = TypeVar("T")
Several: TypeAlias = T | Sequence[T] | Mapping[Any, T]


class Outcome(Protocol):
    """What `solve`, `follow_path` and `solve_sdlcp` all return."""

    @property
    def nit(self) -> Array: ...

    @property
    def status(self) -> Array: ...

    @property
    def history(self) -> Any: ...  # A named tuple, whose fields depend on the method, or None.


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def labelled(things: Several[T], name: str) -> list[tuple[str | None, T]]:
    """A dict, a list or one thing, as pairs of a label and a thing. One thing alone has no label."""
    if isinstance(things, Mapping):
        pairs: list[tuple[str | None, T]] = [(str(label), thing) for label, thing in things.items()]
    elif type(things) in (list, tuple):  # What `follow_path` returns is a named tuple, and is one thing.
        pairs = [(f"{name} {k}", thing) for k, thing in enumerate(cast(Sequence[T], things))]
    else:
        pairs = [(None, cast(T, things))]
    if not pairs:
        raise ValueError(f"there is no {name} to draw")
    return pairs


def outcomes(results: Several[Outcome]) -> list[tuple[str | None, Outcome]]:
    """`labelled`, for what the solvers return."""
    pairs: list[tuple[str | None, Outcome]] = labelled(results, "result")
    for _, result in pairs:
        if not all(hasattr(result, field) for field in ("nit", "status", "history")):
            raise TypeError(f"results must be what a solve returns, or a list or dict of those, got {type(result)}")
    return pairs


def recorded(result: Outcome, field: str, label: str | None) -> np.ndarray:
    """One field of a result's history, without the rows that no problem reached."""
    if result.history is None:
        raise ValueError(f"{'the result' if label is None else repr(label)} has no history: solve with history=True")
    if field not in result.history._fields:
        raise ValueError(f"field must be one of the history's ({', '.join(result.history._fields)}), got {field!r}")
    nit = np.asarray(result.nit)
    whole_batch = (slice(None),) * nit.ndim
    return np.asarray(getattr(result.history, field))[(*whole_batch, slice(nit.max(initial=0)))]


def legend(ax: "Axes") -> None:
    """Add a legend if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
