"""The examples in the README and the manual run, and their links lead somewhere.

The blocks of a page share a namespace and a folder. `<!-- not run -->` exempts the next block.
A comment that starts with decimal numbers gives the value of its line.
"""

import ast
import inspect
import re
import shlex
from decimal import Decimal
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import klsmft as km
from klsmft.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\n)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)

NUMBER = r"(-?\d+\.\d+(?:e-\d+)?)(?:\((\d+)\)|\.\.\.)?"

pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_and_check(code, namespace):
    for statement in ast.parse(code).body:
        line = code.splitlines()[statement.end_lineno - 1]
        if not (comment := re.search(rf"  # ((?:{NUMBER}(?: and | )?)+)", line)):
            exec(ast.unparse(statement), namespace)
            continue
        shown = eval(re.sub(r"^print", "", ast.unparse(statement)), namespace)
        parts = shown if isinstance(shown, tuple) else [shown]
        values = np.hstack([getattr(part, "value", part) for part in parts])
        for value, (text, error) in zip(values, re.findall(NUMBER, comment[1]), strict=True):
            digit = 10.0 ** Decimal(text).as_tuple().exponent
            assert abs(value - float(text)) <= digit * (3 * int(error) if error else 1), line


def test_a_wrong_number_in_a_comment_is_noticed():
    run_and_check("print(2 / 3, 1e-5 / 3)  # 0.667 and 3.33e-6", {})
    with pytest.raises(AssertionError):
        run_and_check("2 / 3  # 0.669", {})


def test_the_citation_has_this_version():
    assert f"version: {km.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(p, marks=pytest.mark.slow) for p in PAGES[1:])],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch, request):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for exempt, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python" and not exempt:
            run_and_check(code, namespace)
        if language == "sh" and not exempt:
            for line in re.findall(r"^klsmft .*", code.replace("\\\n", " "), re.MULTILINE):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
            for name in re.findall(r"^pdflatex (.*)", code, re.MULTILINE):
                request.getfixturevalue("compiles")(Path(name).read_text())
        if language == "toml":
            Path("example.toml").write_text(code, encoding="utf-8")
            assert km.load_model("example.toml").rules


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


@pytest.mark.parametrize("name", [x for x in km.__all__ if inspect.isfunction(getattr(km, x))])
def test_a_public_function_gives_its_arguments_its_result_and_an_example(name):
    text, signature = inspect.getdoc(getattr(km, name)), inspect.signature(getattr(km, name))
    described = " ".join(re.findall(r"^    ([\w*, ]+):", text.partition("Args:")[2], re.MULTILINE))
    assert set(signature.parameters) <= set(re.findall(r"\w+", described))
    assert "Returns:" in text or signature.return_annotation is None
    assert ">>> " in text.partition("Example:")[2]
