"""The command's arguments."""

import argparse
import contextlib
import math
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

import jaxipm
from jaxipm.cli.terminal import printable
from jaxipm.methods.base import Method

METHODS = {
    "predictor-corrector": "PredictorCorrector",
    "full-newton": "FullNewton",
    "kernel": "KernelMethod",
    "infeasible-full-newton": "InfeasibleFullNewton",
    "one-step-infeasible": "OneStepInfeasible",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message, sys.stderr))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The checked arguments. A wrong one ends the process with code 2."""
    parser = _Parser(prog="jaxipm", description="Solve LPs and convex QPs with interior-point methods in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxipm {jaxipm.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="solve and check a batch of thousands of LPs; needs no data")
    benchmark = commands.add_parser("benchmark", help="measure and check the throughput on JAX's default device")
    benchmark.add_argument("--batch", type=_positive(int, "integer"), metavar="N", help="problems in each call")
    solve = commands.add_parser(
        "solve",
        help="solve MPS, QPS and LP files",
        epilog="Exit code: 0 all solved, 1 some not solved, 2 some unreadable.",
    )
    solve.add_argument(
        "files", nargs="+", metavar="FILE", help="in LP format if it ends in .lp, else MPS; it may be packed"
    )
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


def _method(text: str) -> Method:
    def plain(name: str) -> str:
        return name.lower().replace("-", "").replace("_", "")

    for name, class_name in METHODS.items():
        if plain(text) in (plain(name), plain(class_name)):
            return getattr(jaxipm, class_name)()
    raise argparse.ArgumentTypeError(f"unknown method {text!r}: choose from {', '.join(METHODS)}")


def _positive(convert: Callable[[str], float], kind: str) -> Callable[[str], float]:
    def checked(text: str) -> float:
        with contextlib.suppress(ValueError):
            if 0 < convert(text) < math.inf:
                return convert(text)
        raise argparse.ArgumentTypeError(f"must be a positive {kind}, got {text!r}")

    return checked
