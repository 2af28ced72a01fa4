"""The `jaxipm` command."""

import argparse
import contextlib
import dataclasses
import json
import math
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import jaxipm
from jaxipm.cli import arguments, benchmark, cache, demo
from jaxipm.cli.terminal import encodable, progress, write

SOLVED, NOT_SOLVED, UNREADABLE = 0, 1, 2
INTERRUPTED, PIPE_CLOSED = 130, 141  # What a shell reports for SIGINT and SIGPIPE.

_EXIT_CODES = {"OPTIMAL": SOLVED, "UNREADABLE": UNREADABLE}
_LP_FORMAT = re.compile(r"\.lp(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)


@dataclasses.dataclass
class _Record:
    """What became of one file. The fields are the keys of `--json`."""

    file: str
    status: str
    message: str
    objective: float | None = None
    iterations: int | None = None  # None if the solver did not run to its end.
    time: float | None = None
    x: dict[str, float] | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in float64, and return its exit code."""
    try:
        with _prompt_interrupt():
            try:
                args = arguments.parse(argv)
                jax.config.update("jax_enable_x64", True)
                if args.command == "demo":
                    return SOLVED if demo.run() else NOT_SOLVED
                if args.command == "benchmark":
                    return SOLVED if benchmark.run(args.batch) else NOT_SOLVED
                cache.enable()
                return _solve_files(args)
            finally:
                print(end="", flush=True)  # A closed pipe must show here, not while Python shuts down.
    except KeyboardInterrupt:
        return INTERRUPTED
    except OSError as error:
        closed = isinstance(error, BrokenPipeError)
        if not closed:
            with contextlib.suppress(OSError):
                write(f"jaxipm: error: cannot write the output: {error.strerror}", sys.stderr)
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


def _solve_files(args: argparse.Namespace) -> int:
    objects, code = [], SOLVED
    for done, path in enumerate(args.files):
        with progress(done, len(args.files), path), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxipm.mps.MPSWarning)
            warnings.filterwarnings("ignore", cache.TROUBLE)
            record = _solve_file(path, args)
        record.warnings = [encodable(str(warning.message)) for warning in caught]
        code = max(code, _EXIT_CODES.get(record.status, NOT_SOLVED))
        for warning in record.warnings:
            write(f"jaxipm: warning: {warning}", sys.stderr)
        if record.iterations is None:
            write(f"jaxipm: error: {record.message}", sys.stderr)
        if args.json:
            objects.append(vars(record) | {"objective": _finite(record.objective)})
        else:
            _print_record(record)
    if args.json:
        print(json.dumps(objects, indent=2, allow_nan=False))
    return code


def _solve_file(path: str, args: argparse.Namespace) -> _Record:
    # One file's failure, even to find memory, must not cost the others their turn.
    read = jaxipm.read_lp if _LP_FORMAT.search(path) else jaxipm.read_mps
    try:
        problem = read(path, relax=args.relax)
    except Exception as error:
        return _failure(path, "UNREADABLE", error)
    started = time.perf_counter()
    try:
        result = jax.block_until_ready(jaxipm.solve(problem, args.method, tol=args.tol, max_iter=args.max_iter))
    except Exception as error:
        return _failure(path, "ERROR", error)
    assert problem.names is not None
    x = np.asarray(result.x)
    return _Record(
        file=encodable(path),
        time=time.perf_counter() - started,
        status=jaxipm.Status(int(result.status)).name,
        message=result.message,
        objective=float(result.fun) + 0.0,
        iterations=int(result.nit),
        x=dict(zip(problem.names.columns, x.tolist(), strict=True)) if np.isfinite(x).all() else None,
    )


def _failure(path: str, status: str, error: Exception) -> _Record:
    reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
    message = reason if isinstance(error, jaxipm.mps.MPSError) else f"{path}: {reason}"
    return _Record(encodable(path), status, encodable(message))


def _print_record(record: _Record) -> None:
    if record.iterations is None:
        write(f"{record.file}: {record.status}", sys.stdout)
        return
    figures = f"objective {record.objective:.10g}  iterations {record.iterations}  time {record.time:.2f} s"
    write(f"{record.file}: {record.status}  {figures}", sys.stdout)
    if record.status != "OPTIMAL":
        write(f"  {record.message}", sys.stdout)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
