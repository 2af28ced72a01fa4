"""What JAX knows about a value, and its settings. Tested on JAX 0.7.2, 0.10 and 0.12."""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import numpy as np

# Before JAX 0.8 this context manager was experimental.
enable_x64: Callable[[bool], contextlib.AbstractContextManager[None]] = importlib.import_module(
    "jax" if hasattr(jax, "enable_x64") else "jax.experimental"
).enable_x64

_config: Any = jax.config  # It gains its attributes at run time.
# It moved from `jax.core` after JAX 0.7.
_core = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
_trace_state = _core.get_opaque_trace_state
with jax.core.eval_context():
    _NO_TRACE = _trace_state()


def in_transformation() -> bool:
    """Whether `jit`, `vmap` or the like is in progress. Under `jit`, even a call on concrete arrays is traced."""
    return _trace_state() != _NO_TRACE


def is_traced(tree: object) -> bool:
    """Whether any leaf's value is unknown while tracing. JAX has no public test but that of the class."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_concrete(value: object) -> bool:
    """Whether `value` is an array whose entries can be read in this process."""
    if isinstance(value, jax.Array) and not is_traced(value):
        return value.is_fully_addressable or value.is_fully_replicated
    return isinstance(value, np.ndarray | np.generic)


def staying_concrete(tree: object) -> contextlib.AbstractContextManager[None]:
    """A context in which what is computed from `tree` alone is not traced, even under `jit`, unless `tree` is."""
    return jax.ensure_compile_time_eval() if in_transformation() and not is_traced(tree) else contextlib.nullcontext()


def is_debugging() -> bool:
    """Whether JAX is to step through programs or search their outputs, where a solver's own state would mislead."""
    return _config.jax_disable_jit or _config.jax_debug_nans or _config.jax_debug_infs


def has_x64() -> bool:
    """Whether float64 is switched on, for this thread."""
    return _config.jax_enable_x64
