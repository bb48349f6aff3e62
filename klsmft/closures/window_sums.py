"""The Kikuchi closure as people read it, with the sums over each window left unexpanded.

    dP(pattern)/dt = Σ_moves mean(rate × what the move adds to the pattern's count),

where the mean is over the states s of the move's window, with the weights W(s) / Z.

The sites of a window are s_1, s_2, ..., row by row. [s_3 = 1] is 1 if that holds and 0 otherwise;
with one species it is just s_3.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import sympy

from klsmft.closures.regions import Window
from klsmft.closures.windows import Move, WindowClosure, WindowTerm
from klsmft.hierarchy.balance import Balance
from klsmft.hierarchy.printing.blocks import Block, Label, Line, Over
from klsmft.hierarchy.symbols import probability, unused_stem
from klsmft.lattices.patterns import Pattern, Shape, Site, at_origin, format_pattern, sites_of
from klsmft.models.counts import by_value


class WindowSums:
    """Writes a closure's equations with a symbol for each window and for each move's rate."""

    _caption = (
        "Each sum runs over all states of a window's sites. A square bracket is 1 if the sites in "
        "it, given by two opposite corners, show the pattern, and 0 otherwise. The windows and "
        "their weights are"
    )

    def __init__(self, closure: WindowClosure, taken: Iterable[str]) -> None:
        self._closure, self._dynamics = closure, closure.dynamics
        self._windows = list(dict.fromkeys(move.window for move in closure.moves))
        self._site, self._weight, self._rate, self._norm = (
            unused_stem(stems, taken) for stems in ("sn", "WQ", "uv", "ZN")
        )

    def change(self, pattern: Pattern, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """dP(pattern)/dt, for a pattern that names only particles."""
        rates: dict[tuple[Window, sympy.Expr], sympy.Expr] = defaultdict(int)
        for move in self._closure.moves:
            gained: Counter[sympy.Expr] = Counter()
            changed = sites_of(move.bare.after)
            for moved in self._closure.touching(pattern, move.bare):
                for sign, source in move.bare.effects(moved):
                    rest = (self._is(move.window, *c) for c in source if c[0] not in changed)
                    gained[sympy.Mul(*rest)] += sign
            count = sympy.Add(*(number * term for term, number in gained.items()))
            sign = -1 if (move.window, -count) in rates else 1  # a move and its reverse
            rates[move.window, sign * count] += sign * self._rate_of(move)
        sums: dict[Window, sympy.Expr] = defaultdict(int)
        for (window, count), rate in rates.items():
            sums[window] += rate * count
        direct = self._closure.direct_terms(pattern).items()
        inside = (n * weights[t.rate] * self._closure.reduce(t.pattern) for t, n in direct)
        return self._averaged(sums) + sympy.Add(*inside)

    def flux(self, terms: Balance, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """A flux as sums over windows. If all rules of a move count alike, its symbol is used."""
        left = {term: n for term, n in self._closure.located(terms).items() if n}
        sums: dict[Window, sympy.Expr] = defaultdict(int)
        for move in self._closure.moves:
            own = {
                WindowTerm(rule.rate, move.window, pattern)
                for rule in move.rules
                for pattern in by_value(rule.before, rule.condition)
            }
            if len(steps := {left.get(term, 0) for term in own}) == 1:
                sums[move.window] += steps.pop() * self._rate_of(move)
                left = {term: n for term, n in left.items() if term not in own}
        inside = []
        for (rate, window, pattern, _), count in left.items():
            if window in self._windows:
                sums[window] += count * weights[rate] * self._shows(window, pattern)
            else:  # it fits in the cluster
                inside.append(count * weights[rate] * self._closure.reduce(pattern))
        return self._averaged(sums) + sympy.Add(*inside)

    def definitions(self, weights: Sequence[sympy.Expr]) -> list[Block]:
        """What the symbols stand for."""
        windows, rates = [], []
        for window in self._windows:
            weight = self._indexed(self._weight, window)
            factors = (
                self._listed("P", window, region) ** power
                for region, power in itertools.chain(*window.factors)
            )
            norm, total = self._indexed(self._norm, window), self._sum_over(window)
            anything = Label("(...)", r"(\ldots)")
            windows += [
                *self._layout(window),
                Line(weight, sympy.Mul(*factors)),
                Line(norm, Over(total, weight)),
                Line(Over(self._mean(window), anything), Over(total, weight * anything / norm)),
            ]
        for move in self._closure.moves:
            rate = self._written_rate(move, weights)
            if move.anchor:
                shown = Over(self._mean(move.window), self._shows(move.window, move.anchor))
                rate *= probability(at_origin(move.anchor)) / shown
            rates.append(Block(self._described(move), [Line(self._rate_of(move), rate)]))
        return [Block(self._caption, windows), *rates]

    def _written_rate(self, move: Move, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """The move's rate as a function of the state of its window."""
        by_rate = defaultdict(list)
        for rule in move.rules:
            by_rate[rule.rate].append(self._shows(move.window, rule.before))
        return sympy.Add(*(weights[k] * sympy.Add(*shown) for k, shown in by_rate.items()))

    def _layout(self, window: Window) -> list[Line]:
        return [Line(self._indexed(self._site, window), self._listed("", window, window.sites))]

    def _name(self, window: Window, site: Site) -> tuple[str, str]:
        """The symbol for the site's state, as text and in LaTeX."""
        number = self._names(window)[site]
        return f"{self._site}{number}", f"{self._site}_{{{number}}}"

    def _described(self, move: Move) -> str:
        sites = ", ".join(self._name(move.window, site)[0] for site in sites_of(move.bare.after))
        old, new = (", ".join(str(s) for _, s in p) for p in (move.bare.before, move.bare.after))
        window = self._letter(move.window)
        return f"In window {window}, ({sites}) goes from ({old}) to ({new}) at the rate"

    def _averaged(self, sums: Mapping[Window, sympy.Expr]) -> sympy.Expr:
        return sympy.Add(*(Over(self._mean(w), term) for w, term in sums.items() if term != 0))

    def _mean(self, window: Window) -> Label:
        letter = self._letter(window)
        return Label(f"mean_{letter}", rf"\operatorname{{mean}}_{{{letter}}}")

    def _letter(self, window: Window) -> str:
        index = self._windows.index(window)
        return chr(ord("A") + index % 26) * (index // 26 + 1)

    def _indexed(self, stem: str, window: Window) -> Label:
        return Label(f"{stem}_{self._letter(window)}", f"{stem}_{{{self._letter(window)}}}")

    def _sum_over(self, window: Window) -> Label:
        sites = self._indexed(self._site, window)
        return Label(f"sum_{{{sites.name}}}", rf"\sum_{{{sites.latex}}}")

    def _rate_of(self, move: Move) -> Label:
        number = self._closure.moves.index(move) + 1
        return Label(f"{self._rate}_{number}", f"{self._rate}_{{{number}}}")

    def _names(self, window: Window) -> dict[Site, int]:
        in_rows = sorted(window.sites, key=lambda site: site[::-1])
        return {site: number for number, site in enumerate(in_rows, 1)}

    def _is(self, window: Window, site: Site, state: int) -> Label:
        """The factor that is 1 if the site is in that state, and 0 otherwise."""
        text, latex = self._name(window, site)
        if self._dynamics.states == 2:
            return Label(text, latex)
        return Label(f"[{text} = {state}]", f"[{latex} = {state}]")

    def _shows(self, window: Window, pattern: Pattern) -> sympy.Expr:
        """The factor that is 1 if the window shows the pattern, and 0 otherwise.

        The pattern's place is given by the first and last sites of its bounding box.
        """
        names, corners = self._names(window), self._closure.lattice.between(sites_of(pattern))
        span = "..".join(dict.fromkeys(str(names[corners[end]]) for end in (0, -1)))
        rows = format_pattern(pattern).split("/")
        grid = _matrix([[r"\cdot" if mark == "*" else mark for mark in row] for row in rows])
        return Label(
            f"[{self._site}{span} = {'/'.join(rows)}]",
            rf"\left[{self._site}_{{{span}}} = {grid}\right]",
        )

    def _listed(self, function: str, window: Window, sites: Shape) -> Label:
        """Sites of a window in their places, as the argument of ``function``."""
        names = {site: number for site, number in self._names(window).items() if site in sites}
        rows = [
            [names[site] for site in row]
            for _, row in itertools.groupby(sorted(names, key=names.__getitem__), lambda s: s[1])
        ]
        text = " / ".join(" ".join(f"{self._site}{n}" for n in row) for row in rows)
        grid = _matrix([[f"{self._site}_{{{n}}}" for n in row] for row in rows])
        return Label(f"{function}({text})", rf"{function}{{\left({grid}\right)}}")


def _matrix(rows: Sequence[Sequence[str]]) -> str:
    body = r"\\".join("&".join(row) for row in rows)
    return rf"\begin{{smallmatrix}}{body}\end{{smallmatrix}}"
