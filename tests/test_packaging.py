"""The project's metadata, and what an installation outside the checkout can do."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import pytest

from jaxipm.api import extras

ROOT = Path(__file__).parent.parent

INSTALLED = """
import pathlib, sys
import cvxpy as cp
import jaxipm
from importlib import metadata

assert pathlib.Path(jaxipm.__file__).is_relative_to(sys.argv[1])
assert metadata.version("jaxipm-lp") == jaxipm.__version__
assert pathlib.Path(jaxipm.__file__).with_name("py.typed").exists()
x, cap = cp.Variable(2, nonneg=True), cp.Parameter()
layer = jaxipm.cvxpy.Layer(cp.Problem(cp.Maximize(2 * x[0] + x[1]), [cp.sum(x) <= 4, x[0] <= cap]), [cap], [x])
print("{:.3f} {:.3f}".format(*layer(3.0)[0]))
"""


def test_every_requirement_has_a_lower_bound_and_the_checks_agree():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    listed = [each for extra in project["optional-dependencies"].values() for each in extra] + project["dependencies"]
    assert not [each for each in listed if ">=" not in each and not each.startswith(("jaxipm-lp[", "jax["))]
    for package, version in extras.OLDEST.items():
        assert any(each.startswith(f"{package}>={'.'.join(map(str, version))}") for each in listed)


@pytest.mark.parametrize("module", ["jaxipm", "jaxipm.backend.fusion", "jax._src.core"])
def test_a_deprecation_that_we_cause_fails_the_tests(module):
    with pytest.raises(DeprecationWarning):
        warnings.warn_explicit("deprecated", DeprecationWarning, "file.py", 1, module)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_works_outside_the_checkout(source, tmp_path):
    pytest.importorskip("cvxpy")
    pytest.importorskip("highspy")
    copy, target = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT / "jaxipm", copy / "jaxipm", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    environment["PYTHONPATH"] = str(target)

    def run(*command, cwd=tmp_path):
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", copy)
        (url,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
        for arguments in (["init"], ["add", "."], ["commit", "-m", "All"]):
            run(*git, *arguments, cwd=copy)
        url = f"git+{copy.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, url)
    shutil.rmtree(copy)
    assert run(sys.executable, "-c", INSTALLED, target) == "3.000 1.000\n"
    (tmp_path / "small.lp").write_text("max\n x + 2 y\nst\n x + y <= 4\nend\n")
    assert re.search(r"OPTIMAL  objective (8|7\.9999)", run(target / "bin" / "jaxipm", "solve", "small.lp"))
