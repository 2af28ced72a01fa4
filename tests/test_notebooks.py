"""The notebooks run, their stored outputs are clean, and their first cell installs only what it is given."""

import json
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
NAMES = [
    "1_first_steps",
    "2_learning",
    "3_kernel_laboratory",
    "4_semidefinite",
    "5_benchmark",
    "6_portfolio",
    "7_control",
]


def code_cells(name):
    cells = json.loads((FOLDER / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def complaints(outputs):
    return [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_it_runs(name, tmp_path, monkeypatch):
    nbclient, nbformat, _ = map(pytest.importorskip, ("nbclient", "nbformat", "ipykernel"))
    kernel = tmp_path / "kernels" / "current"  # The kernel named python3 may belong to another interpreter.
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": argv, "display_name": "current", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(FOLDER), kernel_name="current", timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in complaints(outputs) if re.search(r"\wWarning:", output["text"])]


@pytest.mark.parametrize("name", NAMES)
def test_what_is_stored(name):
    cells = code_cells(name)
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert cells[0]["source"] == code_cells(NAMES[0])[0]["source"]
    assert bool(outputs) == (name != "5_benchmark")
    assert not complaints(outputs)
    assert (FOLDER / f"{name}.ipynb").stat().st_size < 200_000


@pytest.fixture
def first_cell(monkeypatch, tmp_path):
    """Run the first cell in an empty folder with a given SOURCE, and return the commands that it would run."""
    commands = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(metadata, "distributions", lambda name: [])
    monkeypatch.setattr(subprocess, "run", lambda a, **_: commands.append(a) or subprocess.CompletedProcess(a, 0))

    def run(source):
        exec("".join(code_cells(NAMES[0])[0]["source"]).replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        return commands

    return run


def test_the_first_cell_installs_from_an_address_without_dependencies(first_cell, tmp_path):
    wheel = tmp_path.resolve() / "jaxipm_lp-0.1.0-py3-none-any.whl"
    wheel.touch()
    git = "https://example.org/jaxipm.git"
    for source, url in [(wheel.name, wheel.as_uri()), (git, f"git+{git}"), (f"git+{git}", f"git+{git}")]:
        assert first_cell(source)[-1] == [sys.executable, "-m", "pip", "install", "--no-deps", url]


@pytest.fixture
def uploads(monkeypatch):
    """Stand in for Colab, whose dialogue returns the names and contents of the files that were chosen."""
    chosen = {}
    monkeypatch.setitem(sys.modules, "google.colab", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "google.colab.files", SimpleNamespace(upload=lambda: chosen))
    return chosen


@pytest.mark.parametrize("copy", ["", " (1)"])
def test_the_first_cell_asks_for_the_wheel_in_colab(first_cell, uploads, tmp_path, copy):
    uploads[f"jaxipm_lp-0.1.0-py3-none-any{copy}.whl"] = b"wheel"
    wheel = tmp_path.resolve() / "jaxipm_lp-0.1.0-py3-none-any.whl"
    assert first_cell("") == [[sys.executable, "-m", "pip", "install", "--no-deps", wheel.as_uri()]]
    assert wheel.read_bytes() == b"wheel"


def test_the_first_cell_installs_no_other_upload(first_cell, uploads, monkeypatch):
    uploads["jaxipm-1.0-py3-none-any.whl"] = b"another project"
    with pytest.raises(RuntimeError, match="set SOURCE"):
        first_cell("")
    monkeypatch.setattr(metadata, "distributions", lambda name: [name])
    assert first_cell("") == []


def test_the_first_cell_installs_nothing_by_name(first_cell, monkeypatch):
    with pytest.raises(FileNotFoundError):
        first_cell("jaxipm")
    with pytest.raises(RuntimeError, match="set SOURCE"):
        first_cell("")
    monkeypatch.chdir(FOLDER)
    assert first_cell("") == []
    assert sys.path[0] == str(FOLDER.parent)
