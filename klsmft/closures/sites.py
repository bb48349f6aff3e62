"""The Markov closure of a chain, site by site.

    P_a(s_a ... s_b) = Π P_i(s_i ... s_{i+n-1}) / Π P_i(s_i ... s_{i+n-2}),

as in `markov`, but with each cluster in its own place. The unknowns are the patterns of up to n
sites that begin and end with a particle: summing over an empty end site gives all others.
"""

import functools
from collections.abc import Callable, Sequence

import sympy

from klsmft.closures.regions import covering
from klsmft.errors import InputError, whole_number
from klsmft.hierarchy.printing.blocks import Line
from klsmft.hierarchy.sites import Naming, SiteEquations, located
from klsmft.hierarchy.symbols import PatternProbability, probability
from klsmft.lattices.cluster import Word, rectangle, row, words
from klsmft.lattices.lattice import translated
from klsmft.lattices.patterns import Pattern
from klsmft.models.chain import pattern_at


class ClosedSiteEquations(SiteEquations):
    """One equation for each unknown: a mapping from ``(pattern, first site)`` to `sympy.Eq`.

    What the rules conserve keeps the total that it starts with.
    """

    _kind = "Closed"

    def __init__(self, exact: SiteEquations) -> None:
        self._states, self._width = exact._dynamics.states, exact._dynamics.width
        every = (
            w for m in range(exact._cluster.sites) for w in words(m + 1, self._states, self._width)
        )
        super().__init__(
            exact.model, exact._cluster, [row(*w) for w in every if w[0] and w[-1]], exact._chain
        )

    @functools.cached_property
    def unknowns(self) -> tuple[sympy.Symbol, ...]:
        """The independent probabilities, in the order of the equations."""
        return tuple(probability(self._find(text), str(site)) for text, site in self)

    def probability(self, pattern: str, at: int) -> sympy.Expr:
        """The probability of any pattern that starts on site ``at``, in the unknowns."""
        cells, (start,) = pattern_at(
            self.model, self._chain, pattern, whole_number("at", at, -self.size)
        )
        return self._probability(translated(cells, [int(start)]))

    def python(self) -> str:
        """Not available site by site."""
        raise InputError("the equations of a chain have no Python form: use solve, or lambdify")

    def _written(self, pattern: Pattern, label: Naming) -> sympy.Expr:
        return self._product(pattern, lambda word, site: self._symbol(word, site, label))

    def _probability(self, pattern: Pattern) -> sympy.Expr:
        return self._product(pattern, lambda word, site: self._reduced(word, site, self._numbered))

    def _definitions(self, lines: Sequence[Line]) -> list[Line]:
        used = {symbol.text for line in lines for symbol in line.right.atoms(PatternProbability)}
        found = (tuple(map(int, text)) for text in sorted(used, key=lambda text: (len(text), text)))
        return [
            Line(probability(row(*word), self._index), self._reduced(word, 0, self._from_index(0)))
            for word in found
            if not (word[0] and word[-1])
        ]

    def _product(self, pattern: Pattern, inside: Callable[[Word, int], sympy.Expr]) -> sympy.Expr:
        """The closure, given how to write a word that fits in the cluster, at a site."""
        if not pattern:
            return sympy.S.One
        first = pattern[0][0][0]
        given = {x - first: state for (x, _), state in pattern}
        window = covering(self._cluster, rectangle(max(given) + 1))

        def symbol(region: Pattern) -> sympy.Expr:
            return inside(tuple(state for _, state in region), first + region[0][0][0])

        every = words(max(given) + 1, self._states, self._width, given)
        return sympy.Add(*(window.weight(row(*word), symbol) for word in every))

    def _symbol(self, word: Word, site: int, label: Naming) -> sympy.Expr:
        return located(translated(row(*word), [site]), label, self._width)

    def _reduced(self, word: Word, site: int, label: Naming) -> sympy.Expr:
        species = range(1, self._states)
        if not word or (word[0] and word[-1]) or self._symbol(word, site, label) == 0:
            return self._symbol(word, site, label)
        if word[0] == 0:
            shorter, others = (word[1:], site + 1), [(s, *word[1:]) for s in species]
        else:
            shorter, others = (word[:-1], site), [(*word[:-1], s) for s in species]
        return self._reduced(*shorter, label) - sum(self._reduced(w, site, label) for w in others)
