"""The examples in the README and the manual run, and their links lead somewhere.

The blocks of a page share a namespace and a folder. `<!-- not run -->` exempts the next block.
"""

import ast
import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import pytest

import klsmft as km
from klsmft.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\n)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)

pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(p, marks=pytest.mark.slow) for p in PAGES[1:])],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for exempt, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python" and not exempt:
            exec(compile(code, page.name, "exec"), namespace)
        if language == "sh" and not exempt:
            for line in re.findall(r"^klsmft .*", code.replace("\\\n", " "), re.MULTILINE):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pages
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_public_name_exists_and_is_documented():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in km.__all__:
        source = ast.parse(inspect.getsource(getattr(km, name)))
        assert ast.get_docstring(source.body[0]), name  # __doc__ may be generated, or inherited
        assert re.search(rf"`{name}\b", reference), name
