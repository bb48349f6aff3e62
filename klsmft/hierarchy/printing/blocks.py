"""What is shown of a set of equations, before any notation is chosen."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import sympy


class Line(NamedTuple):
    """One equation, left = right."""

    left: sympy.Expr
    right: sympy.Expr


class Block(NamedTuple):
    """A sentence of plain text, and the lines that follow it."""

    caption: str
    lines: Sequence[Line]


class Label(sympy.Symbol):
    r"""A symbol with its own LaTeX, which must be no wider than its name: ``Label("Z", "Z")``.

    The LaTeX is used as it stands, so it never holds a user's text.
    """

    latex: str

    def __new__(cls, name: str, latex: str) -> Self:
        label = sympy.Symbol.__xnew__(cls, name)
        label.latex = latex
        return label

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, bool]]:
        return (self.name, self.latex), {}

    def _hashable_content(self) -> tuple[object, ...]:
        return (*super()._hashable_content(), self.latex)

    def _latex(self, printer: object) -> str:
        return self.latex


class Over(sympy.Expr):
    r"""A sum or product left unexpanded: ``Over(Label("sum_s", r"\sum_{s}"), term)``."""

    is_commutative = True
