import gc
import os
from pathlib import Path

import pytest

# Tracing makes millions of objects, which the collector would otherwise keep searching.
gc.set_threshold(100_000)


def pytest_configure(config):
    """Nearly all of a test's time is compiling, and half of that is LLVM's optimiser. XLA's own passes still run."""
    flags = os.environ.get("XLA_FLAGS", "")
    if config.option.markexpr != "optimised" and "xla_backend_optimization_level" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0".strip()


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public test problems. Tests that need it are skipped without it."""
    folder = os.environ.get("JAXIPM_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXIPM_TEST_DATA does not name the folder of public test problems")
    return Path(folder)
