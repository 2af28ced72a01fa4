"""The `jaxipm` command."""

from jaxipm.cli.arguments import METHODS
from jaxipm.cli.command import main

__all__ = ["METHODS", "main"]
