"""Run a page's examples in a process of their own, and hold them to their comments.

A comment beside a `print` promises the values in it: numbers, True, False, None and names of statuses. They must be
printed in that order, a decimal to the digits shown. A comment of values alone promises all that is printed; one with
words or "..." may leave some out. "zeros" promises nothing but zeros.
"""

import ast
import io
import json
import os
import re
import subprocess
import sys
import tokenize
from pathlib import Path

import jaxipm

WORDS = "|".join(["True", "False", "None", "nan", "-?inf", *jaxipm.Status.__members__])
VALUE = re.compile(rf"(?<![\w.])(?:-?\d+\.?\d*(?:e[+-]?\d+)?|{WORDS})(?!\w)")
# An answer in float32 is this close to the whole number that a comment gives for it.
WHOLE = 1e-4

RECORDER = """
import builtins, collections, json, runpy, sys

printed = collections.defaultdict(str)

def record(*values, **keywords):
    printed[sys._getframe(1).f_lineno] += " ".join(map(str, values)) + "\\n"
    builtins.print(*values, **keywords)

runpy.run_path("page.py", {"print": record}, "__main__")
with open("printed.json", "w") as file:
    json.dump(printed, file)
"""


def run(code, folder):
    """What each `print` printed, by its first line."""
    (folder / "page.py").write_text(code, encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(Path(jaxipm.__file__).parents[1]), "MPLBACKEND": "Agg"}
    done = subprocess.run([sys.executable, "-c", RECORDER], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {int(line): text for line, text in json.loads((folder / "printed.json").read_text()).items()}


def broken_promises(code, printed):
    """Each commented line whose promise is not kept, with what it printed."""
    prints = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call) and _is_print(node)]
    starts = {line: node.lineno for node in prints for line in range(node.lineno, node.end_lineno + 1)}
    broken = []
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        if token.type != tokenize.COMMENT:
            continue
        comment, start = token.string[1:].strip(), starts.get(token.start[0])
        output = printed.get(start, "")
        if (start or _only_values(comment)) and not _kept(comment, output):
            broken.append(f"{token.line.strip()} printed {output!r}")
    return broken


def _is_print(call):
    return isinstance(call.func, ast.Name) and call.func.id == "print"


def _only_values(comment):
    return not VALUE.sub("", comment).strip("[](), ")


def _kept(comment, output):
    promised, found = VALUE.findall(comment), VALUE.findall(output)
    if comment == "zeros":
        return bool(found) and all(_agree("0", value) for value in found)
    if _only_values(comment) and len(promised) != len(found):
        return False
    rest = iter(found)
    return all(any(_agree(promise, value) for value in rest) for promise in promised)


def _agree(promise, value):
    if not (re.search(r"\d", promise) and re.search(r"\d", value)):
        return promise == value
    digits, _, exponent = promise.partition("e")
    decimals = len(digits.partition(".")[2])
    if decimals or exponent:
        return abs(float(promise) - float(value)) <= 0.501 * 10 ** (int(exponent or 0) - decimals)
    return abs(float(promise) - float(value)) <= min(WHOLE * (1 + abs(float(promise))), 0.5)
