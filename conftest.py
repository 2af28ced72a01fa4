"""Tests and doctests run in float64 with strict rank promotion, unless they say otherwise."""

import os
import tempfile

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """Settings that a run's workers and child processes inherit, unless the caller has chosen others."""
    if config.getoption("numprocesses", None):
        # OpenBLAS threads that wait for a busy core make a large factorisation several times slower.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxipm-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        jax.config.update("jax_compilation_cache_dir", folder.name)


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Each holds memory and mappings, of which a long run would otherwise use up the process's share."""
    yield
    jax.clear_caches()
