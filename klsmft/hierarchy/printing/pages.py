"""Blocks laid out for a terminal, a LaTeX file or a notebook."""

import itertools
import textwrap
from collections.abc import Iterator, Sequence

from klsmft.hierarchy.printing.blocks import Block, Line
from klsmft.hierarchy.printing.boxes import Box, break_lines
from klsmft.hierarchy.printing.latex import LatexNotation
from klsmft.hierarchy.printing.letters import escape
from klsmft.hierarchy.printing.notation import Notation

# Line widths in em: LaTeX's default article, our own A4 page, and a notebook cell.
_FRAGMENT_WIDTH = 34
_PAGE_WIDTH = 48
_NOTEBOOK_WIDTH = 50

# TeX holds a whole alignment in memory, and MathJax takes seconds over a long one.
_LINES_PER_ALIGNMENT = 32
_NOTEBOOK_ROWS = 200

_PREAMBLE = r"""\documentclass[fleqn]{article}
\usepackage[a4paper,margin=2cm]{geometry}
\usepackage{amsmath}
\setlength{\mathindent}{0pt}
\allowdisplaybreaks
\begin{document}
\raggedright
"""


def text_page(blocks: Sequence[Block], notation: Notation, width: int) -> str:
    """Plain text, in lines of at most ``width`` characters."""
    paragraphs = []
    for caption, lines in blocks:
        rows = textwrap.wrap(caption, width)
        for line in lines:
            left, right = notation.box(line.left), notation.box(line.right)
            if left.width > width / 3:
                rows += [f"  {piece}" for piece in break_lines(left, width - 2)]
                left = Box("  ", 2)
            first, *rest = break_lines(right, width - left.width - 5)
            rows.append(f"  {left.source} = {first}")
            rows += [" " * (len(left.source) + 5) + piece for piece in rest]
        paragraphs.append("\n".join(rows))
    return "\n\n".join(paragraphs)


def latex_fragment(blocks: Sequence[Block], notation: LatexNotation) -> str:
    """Text and ``align*`` environments, to go into a document that loads amsmath."""
    body = _body(blocks, notation, _FRAGMENT_WIDTH)
    return f"\\begingroup\\allowdisplaybreaks\n{body}\\endgroup\n"


def latex_document(title: str, blocks: Sequence[Block], notation: LatexNotation) -> str:
    """A whole file for pdflatex."""
    heading = f"{{\\Large\\bfseries {escape(title)}\\par}}\\bigskip\n"
    return f"{_PREAMBLE}{heading}{_body(blocks, notation, _PAGE_WIDTH)}\\end{{document}}\n"


def notebook_math(blocks: Sequence[Block], notation: LatexNotation) -> str:
    """One formula for MathJax or KaTeX. Captions must be free of LaTeX's special characters."""
    parts = []
    for caption, lines in blocks:
        parts += [rf"\text{{{piece}}}" for piece in textwrap.wrap(caption, 100)]
        every = itertools.chain.from_iterable(_aligned(lines, notation, _NOTEBOOK_WIDTH))
        rows = list(itertools.islice(every, _NOTEBOOK_ROWS + 1))
        if len(rows) > _NOTEBOOK_ROWS:
            rows[-1] = r"&\quad\vdots\quad\text{(cut short here; latex() gives all of it)}"
        if rows:
            parts.append(_environment("aligned", rows))
    return "$\\displaystyle " + _environment("aligned", [f"&{part}" for part in parts]) + "$"


def _body(blocks: Sequence[Block], notation: LatexNotation, width: float) -> str:
    parts = []
    for caption, lines in blocks:
        parts.append(escape(caption))
        for start in range(0, len(lines), _LINES_PER_ALIGNMENT):
            rows: list[str] = []
            for line in _aligned(lines[start : start + _LINES_PER_ALIGNMENT], notation, width):
                if rows and len(rows) + len(line) > 4 * _LINES_PER_ALIGNMENT:
                    parts.append(_environment("align*", rows))
                    rows = []
                rows += line
            parts.append(_environment("align*", rows))
    return "".join(f"{part}\n" for part in parts if part)


def _environment(name: str, rows: Sequence[str]) -> str:
    return f"\\begin{{{name}}}\n" + " \\\\\n".join(rows) + f"\n\\end{{{name}}}"


def _aligned(lines: Sequence[Line], notation: LatexNotation, width: float) -> Iterator[list[str]]:
    """The rows of each line, aligned at the equals sign unless that would leave too little room."""
    lefts = [notation.box(line.left) for line in lines]
    indent = max((left.width for left in lefts), default=0)
    for left, line in zip(lefts, lines, strict=True):
        if indent <= width / 3:
            first, *rest = break_lines(notation.box(line.right), width - indent - 1.5)
            yield [f"{left.source} ={{}}& {first}", *(f"& {piece}" for piece in rest)]
        else:
            above = [f"& {piece}" for piece in break_lines(left, width)]
            first, *rest = break_lines(notation.box(line.right), width - 2.5)
            yield [*above, rf"&\quad = {first}", *(rf"&\qquad {piece}" for piece in rest)]
