"""`WindowSums` on a crystal, where a window cannot be drawn and its sites go by their names."""

import functools
from collections.abc import Sequence

import sympy

from klsmft.closures.regions import Window
from klsmft.closures.window_sums import WindowSums
from klsmft.closures.windows import Move
from klsmft.hierarchy.printing.blocks import Label, Line
from klsmft.hierarchy.symbols import sites_in_latex
from klsmft.lattices.lattice import moved
from klsmft.lattices.patterns import Pattern, Shape, Site, corner, site_name
from klsmft.models.counts import Condition, condition_of


class CrystalSums(WindowSums):
    """A site's name stands for its state. Each window starts in the cell at the origin."""

    _caption = (
        "Each sum runs over all states of the sites in a window's weight, where a site's name "
        "stands for its state. A square bracket is 1 if what it says is true, and 0 otherwise. The "
        "weights are"
    )

    def _layout(self, window: Window) -> list[Line]:
        return []

    def _name(self, window: Window, site: Site) -> tuple[str, str]:
        return (text := site_name(_within(window, site))), sites_in_latex(text)

    def _listed(self, function: str, window: Window, sites: Shape) -> Label:
        text = " ".join(self._name(window, site)[0] for site in sites)
        return Label(f"{function}({text})", f"{function}({sites_in_latex(text)})")

    def _shows(self, window: Window, pattern: Pattern) -> sympy.Expr:
        shown = _bracket(" ".join(f"{self._name(window, x)[0]}={state}" for x, state in pattern))
        return shown * _meets(window, condition_of(pattern))

    def _written_rate(self, move: Move, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        by_pattern = dict.fromkeys((rule.before for rule in move.rules), sympy.S.Zero)
        for rule in move.rules:
            by_pattern[rule.before] += weights[rule.rate] * _meets(move.window, rule.condition)
        return sympy.Add(*(self._shows(move.window, p) * rate for p, rate in by_pattern.items()))


def _meets(window: Window, condition: Condition | None) -> sympy.Expr:
    """1 where the neighbours meet the condition and 0 elsewhere, as a sum of square brackets."""
    if condition is None:
        return sympy.S.One
    score = condition.score.placed(functools.partial(_within, window))
    return sympy.Add(*(_bracket(score.in_words(value)) for value in condition.values))


def _bracket(text: str) -> Label:
    return Label(f"[{text}]", f"[{sites_in_latex(text)}]")


def _within(window: Window, site: Site) -> Site:
    """The site, shifted so that the window starts in the cell at the origin."""
    return moved(site, [-cells for cells in corner(window.sites)])
