"""The one loop that every method runs in. It owns the limit, the failure check and the history."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.backend.lanes import select
from jaxipm.methods.base import Hooks
from jaxipm.problem.status import RUNNING, Status

# A tile in a hurry takes WAIT more steps once it has FEW problems left.
FEW, WAIT = 3, 3


class Run(NamedTuple):
    """Where an iteration stands. A status that is still RUNNING at the end means that the limit was reached."""

    state: Any
    nit: Array
    history: Any


def empty_history(row: Any, length: int) -> Any:
    """Room for `length` records shaped like `row`."""
    return jax.tree.map(lambda leaf: jnp.full((length, *leaf.shape), jnp.nan, leaf.dtype), row)


def iterate(
    hooks: Hooks, max_iter: Array | int, history: Any = None, nit: Array | None = None, hurried: Array | None = None
) -> Run:
    """Step each problem until it stops or has taken `max_iter` steps, counting from `nit`.

    With a `history` from `empty_history`, step number k is recorded in its row k. A tile does not wait long for a few
    problems if they are all `hurried`; it leaves them RUNNING.
    """

    def running(run: Run) -> Array:
        return (run.state.status == RUNNING) & (run.nit < max_iter)

    def advance(run: Run) -> Run:
        active = running(run)
        new = hooks.step(
            run.state._replace(status=jnp.where(active, RUNNING, int(Status.ITERATION_LIMIT)).astype(np.int32))
        )
        accepted = active & jnp.isfinite(new.mu)
        passing = {name: getattr(new, name) for name in hooks.passing}
        state = select(accepted, new, run.state._replace(**passing))
        state = state._replace(status=jnp.where(active & ~accepted, int(Status.NUMERICAL_ERROR), state.status))
        rows = run.history
        if rows is not None:
            rows = jax.tree.map(lambda old, row: _write(old, row, run.nit, accepted), rows, hooks.record(state))
        return Run(state, jnp.where(accepted, run.nit + 1, run.nit), rows)

    start = Run(hooks.state, jnp.zeros(hooks.state.status.shape, np.int32) if nit is None else nit, history)
    if hurried is None:
        return lax.while_loop(lambda run: jnp.any(running(run)), advance, start)

    def wait(state: tuple[Array, Run]) -> tuple[Array, Run]:
        run = advance(state[1])
        left = jnp.where(running(run), jnp.where(hurried, np.int32(1), FEW + 1), 0).sum(dtype=np.int32)
        return jnp.where(left > FEW, WAIT + 1, jnp.where(left > 0, state[0] - 1, 0)), run

    return lax.while_loop(lambda state: state[0] > 0, wait, (jnp.full((), WAIT + 1, np.int32), start))[1]


def _write(rows: Array, row: Array, index: Array, wanted: Array) -> Array:
    if len(rows) == 0:
        return rows
    if index.ndim == 0:
        return lax.dynamic_update_index_in_dim(rows, jnp.where(wanted, row, jnp.nan), index, 0)
    # The problems of a tile can be at different steps.
    return jnp.where(wanted & (lax.broadcasted_iota(np.int32, rows.shape, 0) == index), row, rows)
