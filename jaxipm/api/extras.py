"""Import an optional package, or say how to get it."""

import importlib
import importlib.metadata
import re
from types import ModuleType

# Older releases of these import, and then fail obscurely, print or answer wrongly. A test compares pyproject.toml.
OLDEST = {"cvxpy": (1, 5), "highspy": (1, 16, 1)}


def require(module: str, extra: str) -> ModuleType:
    """The module, which the named extra provides."""
    package = module.partition(".")[0]
    try:
        imported = importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this part of jaxipm needs {package}, which could not be imported ({error}). "
            f'Install it with `pip install {package}`, or from a checkout with `pip install ".[{extra}]"`.'
        ) from error
    if package in OLDEST and (found := _version(package)) and found < OLDEST[package]:
        raise ImportError(
            f"this part of jaxipm needs {package} {_dotted(OLDEST[package])} or newer, but {_dotted(found)} is "
            f"installed. Upgrade it with `pip install --upgrade {package}`."
        )
    return imported


def _version(package: str) -> tuple[int, ...]:
    """The first three numbers of the installed version, or none if the package was not installed as a distribution."""
    try:
        return tuple(map(int, re.findall(r"\d+", importlib.metadata.version(package))[:3]))
    except importlib.metadata.PackageNotFoundError:
        return ()


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))
