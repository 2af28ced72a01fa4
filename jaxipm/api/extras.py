"""Import an optional package, or say how to get it."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """The module, which the named extra provides."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this part of jaxipm needs {package}, which could not be imported ({error}). "
            f'Install it with `pip install {package}`, or from a checkout with `pip install ".[{extra}]"`.'
        ) from error
