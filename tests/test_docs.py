"""Every Python example in the README and the docs runs, a page at a time, and prints what its comments promise."""

import re
from pathlib import Path

import pytest

import jaxipm
from tests import examples

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_examples_run_and_keep_their_promises(page, tmp_path):
    printed = examples.run(code(page), tmp_path)
    assert not examples.broken_promises(code(page), printed)


@pytest.mark.parametrize(
    ("comment", "output", "kept"),
    [
        ("[3, 1], -11, and a remark", "[2.99999999 1.] -11.00000001 [-1. -2.]", True),
        ("[3, 1], -11, and a remark", "[1. 3.] -11.0", False),
        ("0.33", "0.3333", True),
        ("0.33", "0.336", False),
        ("2467", "2468", False),
        ("[0 2]", "[0 2 5]", False),
        ("[-2, ..., -4]", "[-2, -3, -4]", True),
        ("True INFEASIBLE", "True INFEASIBLE", True),
        ("True", "False", False),
        ("zeros", "[0. -0.]", True),
        ("zeros", "[0. 0.1]", False),
        ("a summary in float32", "anything", True),
        ("1", None, False),
    ],
)
def test_what_counts_as_a_broken_promise(comment, output, kept):
    printed = {} if output is None else {2: output}
    assert bool(examples.broken_promises(f"x = 1\nprint(\n  x\n)  # {comment}\n", printed)) != kept


def test_a_value_beside_no_print_is_a_promise_that_nothing_checks():
    assert examples.broken_promises("x = 1  # [1, 2]\n", {})
    assert not examples.broken_promises("x = 1  # 2 apples\n", {})


def test_the_reference_is_that_of_the_code():
    reference = pytest.importorskip("tests.reference", exc_type=ImportError)
    stale = "docs/reference.md is out of date: run `python -m tests.reference`"
    assert reference.PAGE.read_text(encoding="utf-8") == reference.render(), stale


def test_every_public_name_is_explained():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES if page.name != "reference.md")
    names = [*jaxipm.__all__, *jaxipm.kernels.__all__, *jaxipm.operators.__all__]
    assert not [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([\w./-]+)", page.read_text(encoding="utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_find_their_headings(page):
    links = re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text(encoding="utf-8"))
    assert not [(path, name) for path, name in links if name not in anchors(page.parent / (path or page.name))]
