"""Imports run down the table in docs/architecture.md."""

import ast
import importlib
import re
from pathlib import Path

import pytest

from jaxipm import moved

ROOT = Path(__file__).parent.parent
CELLS = re.findall(r"^\| (`\w+/`[^|]*)\|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
ROWS = {folder: row for row, cell in enumerate(CELLS) for folder in re.findall(r"\w+", cell)}


def imported(file):
    """Full names, also from inside functions and for type checkers."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{each.name}" for each in node.names)


def row_of(name):
    """The package's own names count as the first row."""
    _, folder, *_ = *name.split("."), ""
    return ROWS.get(folder, 0)


@pytest.mark.parametrize("folder", sorted(file.parent.name for file in ROOT.glob("jaxipm/*/__init__.py")))
def test_no_import_runs_up_or_uses_an_old_name(folder):
    for file in (ROOT / "jaxipm" / folder).rglob("*.py"):
        for name in imported(file):
            if name.partition(".")[0] == "jaxipm":
                assert row_of(name) >= ROWS[folder], f"{file} imports {name}"
                assert not {name, name.rpartition(".")[0]} & moved.MOVED.keys(), f"{file} imports {name}"


@pytest.mark.parametrize(("old", "new"), moved.MOVED.items())
def test_an_old_name_gives_the_new_module(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)
