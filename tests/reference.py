"""Write docs/reference.md from the public names' signatures and docstrings: `python -m tests.reference`."""

import dataclasses
import enum
import inspect
import re
import textwrap
from pathlib import Path

import jaxipm

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
MODULES = {"jaxipm": jaxipm} | {
    f"jaxipm.{name}": getattr(jaxipm, name) for name in ("cvxpy", "mps", "plot", "kernels", "operators")
}
# The classes whose members users call. Those of the others are hooks, for the solver or for CVXPY.
WITH_MEMBERS = (jaxipm.Result, jaxipm.Sparse, jaxipm.cvxpy.Layer)
WIDTH = 120

HEAD = """\
# Reference

Every public name, with its signature and docstring. `python -m tests.reference` writes this page from the code, and a
test checks that the two agree.
"""


def render():
    sections, contents = [], ["| Module | Names |", "|---|---|"]
    for path, module in MODULES.items():
        named = {f"{path}.{name}": getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        own = {name: thing for name, thing in named.items() if _belongs(name, thing, module)}
        links = [f"[{name.rpartition('.')[2]}](#{name.replace('.', '').lower()})" for name in own]
        contents.append(f"| `{path}` | {', '.join(links)} |")
        sections += [f"## The module {path}", _markdown(inspect.getdoc(module))]
        for name, thing in own.items():
            sections += _entry(name, thing)
    return "\n\n".join([HEAD.strip(), "\n".join(contents), *sections]) + "\n"


def _belongs(name, thing, module):
    """A name that `jaxipm` itself exports is given only there."""
    at_top = getattr(jaxipm, name.rpartition(".")[2], None) is thing
    return not inspect.ismodule(thing) and (module is jaxipm or not at_top)


def _entry(name, thing):
    short = name.rpartition(".")[2]
    parts = [f"### {name}"]
    if isinstance(thing, enum.EnumType):
        parts.append(", ".join(f"`{member.name} = {member.value}`" for member in thing))
    elif thing is jaxipm.Result:
        parts.append(", ".join(f"`{each.name}`" for each in dataclasses.fields(thing) if each.name[0] != "_"))
    elif inspect.isfunction(thing.__init__ if inspect.isclass(thing) else thing):
        parts.append(_signature(short, thing))
    parts.append(_markdown(_docstring(name, thing)))
    members = vars(thing) if any(thing is each for each in WITH_MEMBERS) else {}
    for key, member in members.items():
        if (key[0] != "_" or key in ("__call__", "__getitem__")) and (callable(member) or isinstance(member, property)):
            parts.append(f"#### {short}.{key}".replace("__", r"\_\_"))
            if callable(member):
                parts.append(_signature(key, member))
            parts.append(_markdown(_docstring(f"{name}.{key}", member)))
    return parts


def _docstring(name, thing):
    assert inspect.getdoc(thing), f"{name} has no docstring"
    return inspect.getdoc(thing)


def _signature(name, function):
    """Without the types, whose spelling depends on the versions of Python and JAX."""
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    text = name + str(signature.replace(parameters=bare, return_annotation=signature.empty))
    text = re.sub(r"<function (\w+) at \w+>", r"\1", text)
    return f"```text\n{textwrap.fill(text, WIDTH, subsequent_indent='    ')}\n```"


def _markdown(docstring):
    return "\n\n".join(_paragraph(paragraph) for paragraph in docstring.split("\n\n"))


def _paragraph(text):
    title, _, body = text.partition("\n")
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if text.startswith(" "):
        return f"```text\n{textwrap.dedent(text)}\n```"
    if title in ("Args:", "Attributes:"):
        return re.sub(r"(?m)^([\w*, ]+?):", r"- `\1`:", textwrap.dedent(body))
    if re.fullmatch(r"\w+:", title):
        return f"{title}\n{textwrap.dedent(body)}"
    return text


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
