"""The `jaxipm` command."""

import argparse
import contextlib
import importlib.metadata
import json
import math
import os
import shutil
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, TextIO

import jax
import numpy as np

import jaxipm
from jaxipm.cli import demo

SOLVED, NOT_SOLVED, UNREADABLE = 0, 1, 2
INTERRUPTED, PIPE_CLOSED = 130, 141  # What a shell reports for SIGINT and SIGPIPE.

METHODS = {
    "predictor-corrector": "PredictorCorrector",
    "full-newton": "FullNewton",
    "kernel": "KernelMethod",
    "infeasible-full-newton": "InfeasibleFullNewton",
    "one-step-infeasible": "OneStepInfeasible",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in float64, and return its exit code."""
    try:
        with _prompt_interrupt():
            try:
                args = _parse(argv)
                jax.config.update("jax_enable_x64", True)
                if args.command == "demo":
                    return SOLVED if demo.run() else NOT_SOLVED
                return _solve_files(args)
            finally:
                print(end="", flush=True)  # A closed pipe must show here, not while Python shuts down.
    except KeyboardInterrupt:
        return INTERRUPTED
    except OSError as error:
        closed = isinstance(error, BrokenPipeError)
        if not closed:
            with contextlib.suppress(OSError):
                _write(f"jaxipm: error: cannot write the output: {error.strerror}", sys.stderr)
        for descriptor in (1, 2):  # What is still buffered would fail again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        return PIPE_CLOSED if closed else UNREADABLE


@contextlib.contextmanager
def _prompt_interrupt() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python's own handler waits until XLA has finished compiling or solving."""
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(_printable(message, sys.stderr))


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="jaxipm", description="Solve linear programs with interior-point methods in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxipm {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="solve and check a batch of thousands of LPs; needs no data")
    solve = commands.add_parser(
        "solve", help="solve MPS files", epilog="Exit code: 0 all solved, 1 some not solved, 2 some unreadable."
    )
    solve.add_argument("files", nargs="+", metavar="FILE", help="an MPS file, fixed or free format, plain or gzipped")
    solve.add_argument("--json", action="store_true", help="print JSON, with the solution by variable name")
    solve.add_argument("--relax", action="store_true", help="treat integer variables as continuous")
    solve.add_argument("--method", type=_method, metavar="NAME", help=f"{', '.join(METHODS)}; the first by default")
    solve.add_argument("--tol", type=_positive(float, "number"), help="relative tolerance of the residuals and the gap")
    solve.add_argument("--max-iter", type=_positive(int, "integer"), metavar="N", help="most iterations per file")
    args, rest = parser.parse_known_args(argv)
    if args.command == "solve" and not any(word.startswith("-") for word in rest):
        args.files += rest  # Files that follow an option.
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return args


def _version() -> str:
    try:
        return importlib.metadata.version("jaxipm-lp")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _method(text: str) -> Any:
    def plain(name: str) -> str:
        return name.lower().replace("-", "").replace("_", "")

    for name, class_name in METHODS.items():
        if plain(text) in (plain(name), plain(class_name)):
            return getattr(jaxipm, class_name)()
    raise argparse.ArgumentTypeError(f"unknown method {text!r}: choose from {', '.join(METHODS)}")


def _positive(convert: Callable[[str], float], kind: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        with contextlib.suppress(ValueError):
            if 0 < convert(text) < math.inf:
                return convert(text)
        raise argparse.ArgumentTypeError(f"must be a positive {kind}, got {text!r}")

    return parse


def _solve_files(args: argparse.Namespace) -> int:
    records, code = [], SOLVED
    for done, path in enumerate(args.files):
        with _progress(done, len(args.files), path), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxipm.mps.MPSWarning)
            record = _solve_file(path, args)
        record["warnings"] = [_unicode(str(warning.message)) for warning in caught]
        code = max(code, {"OPTIMAL": SOLVED, "UNREADABLE": UNREADABLE}.get(record["status"], NOT_SOLVED))
        for warning in record["warnings"]:
            _write(f"jaxipm: warning: {warning}", sys.stderr)
        if record["iterations"] is None:
            _write(f"jaxipm: error: {record['message']}", sys.stderr)
        if args.json:
            records.append(record | {"objective": _finite(record["objective"])})
        else:
            _print_record(record)
    if args.json:
        print(json.dumps(records, indent=2, allow_nan=False))
    return code


def _solve_file(path: str, args: argparse.Namespace) -> dict[str, Any]:
    record = {"file": _unicode(path)} | dict.fromkeys(("status", "message", "objective", "iterations", "time", "x"))
    failure = "UNREADABLE"
    try:
        lp = jaxipm.read_mps(path, relax=args.relax)
        failure, started = "ERROR", time.perf_counter()
        result = jax.block_until_ready(jaxipm.solve(lp, args.method, tol=args.tol, max_iter=args.max_iter))
    except Exception as error:  # One file's failure, even to find memory, must not cost the others their turn.
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        message = reason if isinstance(error, jaxipm.mps.MPSError) else f"{path}: {reason}"
        return record | {"status": failure, "message": _unicode(message)}
    assert lp.names is not None
    x = np.asarray(result.x)
    return record | {
        "time": time.perf_counter() - started,
        "status": jaxipm.Status(int(result.status)).name,
        "message": result.message,
        "objective": float(result.fun) + 0.0,
        "iterations": int(result.nit),
        "x": dict(zip(lp.names.columns, x.tolist(), strict=True)) if np.isfinite(x).all() else None,
    }


def _print_record(record: dict[str, Any]) -> None:
    figures = "  objective {objective:.10g}  iterations {iterations}  time {time:.2f} s"
    ran = record["iterations"] is not None
    _write(("{file}: {status}" + figures * ran).format(**record), sys.stdout)
    if ran and record["status"] != "OPTIMAL":
        _write(f"  {record['message']}", sys.stdout)


@contextlib.contextmanager
def _progress(done: int, total: int, path: str) -> Iterator[None]:
    """Show a bar on a terminal while one of many files is solved, and clear it before anything else is printed."""
    if total == 1 or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    bar = f"[{'#' * (20 * done // total):20}] {done + 1}/{total} {ascii(os.path.basename(path))[1:-1]}"
    bar = bar[: shutil.get_terminal_size().columns - 1]
    print(f"\r{bar}", end="", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print(f"\r{' ' * len(bar)}\r", end="", file=sys.stderr, flush=True)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _unicode(text: str, encoding: str = "utf-8") -> str:
    """Escape what the encoding cannot hold. For UTF-8 that is the stray bytes in a file's name."""
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _printable(text: str, stream: TextIO) -> str:
    escaped = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
    return _unicode(escaped, getattr(stream, "encoding", None) or "utf-8")


def _write(text: str, stream: TextIO | None) -> None:
    if stream is not None:
        print(_printable(text, stream), file=stream, flush=True)
