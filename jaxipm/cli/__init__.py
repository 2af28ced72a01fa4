"""The `jaxipm` command."""

from jaxipm.cli.command import METHODS, main

__all__ = ["METHODS", "main"]
