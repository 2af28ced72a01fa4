"""The command line. Every file here has the same shape, so that the solver compiles once."""

import gzip
import io
import json
import os
import re
import signal
import subprocess
import sys
from collections import namedtuple
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

import jaxipm
from jaxipm import cli
from jaxipm.cli import cache, demo

MODEL = """\
OBJSENSE MAX
ROWS
 N profit
 L hours
COLUMNS
 thé profit 1 hours 3
 tea profit 1 hours 6
RHS
 rhs hours {hours} profit -100
ENDATA
"""
COMMAND = [sys.executable, "-m", "jaxipm"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(jaxipm.__file__).parents[1])}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {
        "good": MODEL.format(hours=1),
        "infeasible": MODEL.format(hours=-1),
        "broken": MODEL.format(hours="\x1b[2J"),
        "integer": MODEL.format(hours=1).replace("ENDATA", "BOUNDS\n BV b tea\n UP other tea 1\nENDATA"),
    }
    for name, text in texts.items():
        Path(name).write_text(text, encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "code"),
    [("good", 0), ("infeasible good", 1), ("broken infeasible good", 2), ("absent good", 2), (". good", 2)],
)
def test_exit_code_and_going_on(capsys, arguments, code):
    assert cli.main(["solve", *arguments.split()]) == code
    last = capsys.readouterr().out.splitlines()[-1]
    assert re.fullmatch(r"good: OPTIMAL  objective 100\.333333\d  iterations \d+  time [\d.]+ s", last)


def test_json_is_strict_and_names_the_variables(capsys):
    assert cli.main(["solve", "good", "--json", "infeasible", "broken"]) == 2
    output = capsys.readouterr()
    good, infeasible, broken = json.loads(output.out, parse_constant=pytest.fail)
    assert good["objective"] == pytest.approx(100 + 1 / 3)
    assert good["x"] == pytest.approx({"thé": 1 / 3, "tea": 0}, abs=1e-6)
    assert (infeasible["status"], infeasible["objective"], infeasible["x"]) == ("INFEASIBLE", None, None)
    assert broken["status"] == "UNREADABLE" and broken.keys() == good.keys()
    assert output.err == "jaxipm: error: broken, line 9: '\\x1b[2J' is not a number\n"


def test_the_ending_selects_lp_format(capsys, monkeypatch):
    pytest.importorskip("highspy")
    text = "Maximize\n thé + tea + 100\nSubject To\n hours: 3 thé + 6 tea <= 1\nEnd\n".encode()
    Path("a.lp").write_bytes(text)
    Path("B.LP.gz").write_bytes(gzip.compress(text))
    assert cli.main(["solve", "a.lp", "B.LP.gz", "good"]) == 0
    assert capsys.readouterr().out.count("OPTIMAL  objective 100.33333") == 3
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert cli.main(["solve", "a.lp", "good"]) == 2
    assert "pip install highspy" in capsys.readouterr().err


@pytest.fixture
def cache_settings(monkeypatch, tmp_path):
    """What the command sets in JAX for a user whose cache folder is `cache`, and who has set nothing."""
    settings = {}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    config = SimpleNamespace(
        values=jax.config.values | {"jax_compilation_cache_dir": None}, update=settings.__setitem__
    )
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    return settings


def test_the_cache_loses_its_oldest_programs(cache_settings, monkeypatch):
    cache.enable()
    folder = Path(cache_settings["jax_compilation_cache_dir"])
    assert folder == Path("cache/jaxipm").resolve()
    for age, name in enumerate(["b-cache", "c-cache", "a-cache", "notes"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 25)
    cache.enable()
    assert sorted(os.listdir(folder)) == ["b-cache", "c-cache", "notes"]


@pytest.mark.parametrize("obstacle", ["a file", "open to all", "the user's own", "switched off"])
def test_the_cache_may_be_left_alone(cache_settings, obstacle, capsys):
    if obstacle == "a file":
        Path("cache").touch()
    elif obstacle == "open to all":
        Path("cache/jaxipm").mkdir(parents=True)
        Path("cache/jaxipm").chmod(0o777)
    elif obstacle == "the user's own":
        cache.jax.config.values["jax_compilation_cache_dir"] = "elsewhere"
    else:
        cache.jax.config.values["jax_enable_compilation_cache"] = False
    assert cli.main(["solve", "good"]) == 0
    assert not cache_settings and not capsys.readouterr().err


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_a_damaged_cache_is_no_error(tmp_path):
    environment = {name: value for name, value in ENVIRONMENT.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def run(name, **settings):
        done = subprocess.run([*COMMAND, "solve", name], env=environment | settings, capture_output=True, text=True)
        assert "OPTIMAL" in done.stdout
        return done.stderr

    assert run("good", PYTHONHASHSEED="1") == ""
    programs = set((tmp_path / "jaxipm").iterdir())
    Path("other").write_text(MODEL.format(hours=2), encoding="utf-8")
    assert "cache hit" in run("other", JAX_LOG_COMPILES="1", PYTHONHASHSEED="2")
    assert run("other", PYTHONHASHSEED="3") == ""  # A program must not depend on the order of a set.
    assert programs and programs == set((tmp_path / "jaxipm").iterdir())
    for program in programs:
        program.write_bytes(b"damaged")
    assert run("good") == ""


def test_relax_and_warnings(capsys):
    assert cli.main(["solve", "integer"]) == 2
    assert "--relax" in capsys.readouterr().err
    assert cli.main(["solve", "--relax", "integer", "integer"]) == 0
    assert capsys.readouterr().err.count("jaxipm: warning: integer, line 12:") == 2


@pytest.mark.parametrize(
    ("name", "class_name"),
    [*cli.METHODS.items(), ("KernelMethod", "KernelMethod"), ("FULL_newton", "FullNewton")],
)
def test_options_reach_the_solver_and_its_failure_is_reported(monkeypatch, capsys, name, class_name):
    def solve(lp, method, tol, max_iter):
        assert method == getattr(jaxipm, class_name)()
        raise MemoryError(f"{type(method).__name__} {tol} {max_iter}")

    monkeypatch.setattr(jaxipm, "solve", solve)
    assert cli.main(["solve", "good", "--method", name, "--tol", "1e-3", "--max-iter", "7"]) == 1
    assert capsys.readouterr() == ("good: ERROR\n", f"jaxipm: error: good: {class_name} 0.001 7\n")


@pytest.mark.parametrize("option", ["--method=simplex", "--tol=nan", "--tol=0", "--max-iter=1.5", "--\x1b[2J"])
def test_bad_option_is_named(capsys, option):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["solve", "good", option])
    assert option.split("=")[0].replace("\x1b", "\\x1b") in capsys.readouterr().err.splitlines()[-1]


def test_names_are_escaped_for_an_ascii_terminal_that_shows_progress(monkeypatch):
    class Terminal(io.TextIOWrapper):
        def isatty(self):
            return True

    terminal = Terminal(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", terminal)
    monkeypatch.setattr(sys, "stderr", terminal)
    assert cli.main(["solve", "é\x1b\udcff", "broken"]) == 2
    shown = terminal.buffer.getvalue()
    assert rb"\xe9\x1b\udcff: UNREADABLE" in shown and b"2/2 broken" in shown and b"\x1b" not in shown


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"jaxipm {jaxipm.__version__}\n"


def test_a_new_process_solves_afiro_in_float64(data_dir):
    command = [*COMMAND, "solve", data_dir / "netlib" / "afiro.mps.gz", "--tol", "1e-11"]
    assert b" -464.7531429 " in subprocess.check_output(command, env=ENVIRONMENT, timeout=300)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")
def test_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run([*COMMAND, "demo"], env=ENVIRONMENT, stdout=writer, stderr=subprocess.PIPE, timeout=300)
    os.close(writer)
    assert run.returncode == 141 and b"Error" not in run.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")
def test_ctrl_c_is_quiet():
    # A process started in the background inherits a SIGINT that is ignored.
    script = "import signal, jaxipm.cli; signal.signal(2, signal.default_int_handler); jaxipm.cli.main()"
    command = [sys.executable, "-c", script, "solve", "absent", "/dev/stdin"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, env=ENVIRONMENT, **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate(timeout=300)[1]
    assert process.returncode == -signal.SIGINT


def test_demo_checks_its_answers(monkeypatch, capsys):
    assert demo.run(mornings=64)
    output = capsys.readouterr().out
    assert "64 of 64 agree" in output and "Compile time" in output and "LPs per second" in output

    wrong = namedtuple("Result", "x fun success")
    monkeypatch.setattr(jaxipm, "linprog", lambda c, A_eq, b_eq: wrong(c, c.sum(axis=1), True))
    assert cli.main(["demo"]) == 1
    assert " 0 of 10,000 agree" in capsys.readouterr().out
