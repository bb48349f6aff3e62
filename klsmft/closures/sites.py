"""The Markov closure of a chain, site by site.

    P_a(s_a ... s_b) = Π P_i(s_i ... s_{i+n-1}) / Π P_i(s_i ... s_{i+n-2}),

as in `markov`, but with each cluster in its own place. The unknowns are the patterns of up to n
sites that begin and end with a particle: summing over an empty end site gives all others. On
lanes, whole rungs take the place of the sites.
"""

import functools
from collections.abc import Callable, Sequence

import sympy

from klsmft.closures.regions import covering
from klsmft.errors import InputError, whole_number
from klsmft.hierarchy.printing.blocks import Line
from klsmft.hierarchy.sites import Naming, SiteEquations, located
from klsmft.hierarchy.symbols import PatternProbability, probability
from klsmft.lattices.cluster import Word, pattern_of, rectangle, row, words, words_with
from klsmft.lattices.patterns import Pattern
from klsmft.lattices.positions import laid_pattern
from klsmft.models.chain import pattern_at


class ClosedSiteEquations(SiteEquations):
    """The closed equations of a chain or of lanes, as `close` returns them site by site.

    It maps ``(pattern, first site)`` of each unknown to the `sympy.Eq` for its dP/dt. The unknowns
    are the patterns of up to n sites that begin and end with a particle. A conserved total is not
    eliminated from them, and keeps the value that it starts with.

    Attributes:
        model: the model whose equations these are.
    """

    _kind = "Closed"

    def __init__(self, exact: SiteEquations) -> None:
        states, width, across = exact._dynamics.states, exact._dynamics.width, exact._chain.across
        self._letters = states**across
        self._words_with = functools.partial(words_with, states=states, width=width, across=across)
        self._pattern_of = functools.partial(pattern_of, states=states, across=across)
        every = (w for m in range(exact._cluster.sites) for w in words(m + 1, self._letters, width))
        unknowns = [self._pattern_of(word) for word in every if word[0] and word[-1]]
        super().__init__(exact.model, exact._cluster, unknowns, exact._chain)

    @functools.cached_property
    def unknowns(self) -> tuple[sympy.Symbol, ...]:
        """The independent probabilities, in the order of the equations."""
        return tuple(probability(self._find(text), str(site)) for text, site in self)

    def probability(self, pattern: str, at: int) -> sympy.Expr:
        """The probability of any pattern at a site, under the closure.

        Args:
            pattern: such as ``"110"`` or ``"1*0"``. It may be longer than the cluster. On lanes,
                one with fewer rows than there are lanes is averaged over those in which it fits.
            at: the site on which it starts, counted from 0, or from the far end if negative.

        Returns:
            A SymPy expression in the unknowns.

        Example:
            >>> from klsmft import TASEP, close, derive
            >>> close(derive(TASEP(alpha=0.5), 2, size=3)).probability("10", at=0)
            P_0(1) - P_0(11)
        """
        cells, starts = pattern_at(
            self.model, self._chain, pattern, whole_number("at", at, -self.size)
        )
        laid = (laid_pattern(self._chain.endless, start, cells) for start in starts.tolist())
        return sympy.Add(*map(self._probability, laid)) / len(starts)

    def python(self) -> str:
        """Raise `InputError`, as equations site by site have no Python form.

        Use `solve` for their numbers, or SymPy's ``lambdify`` for a function.
        """
        raise InputError("the equations of a chain have no Python form: use solve, or lambdify")

    def _written(self, pattern: Pattern, label: Naming) -> sympy.Expr:
        return self._product(pattern, lambda word, site: self._symbol(word, site, label))

    def _probability(self, pattern: Pattern) -> sympy.Expr:
        return self._product(pattern, lambda word, site: self._reduced(word, site, self._numbered))

    def _definitions(self, lines: Sequence[Line]) -> list[Line]:
        used = {x.pattern for line in lines for x in line.right.atoms(PatternProbability)}
        found = (self._words_with(pattern, range(pattern[-1][0][0] + 1))[0] for pattern in used)
        label = self._from_index(0)
        return [
            Line(probability(self._pattern_of(word), self._index), self._reduced(word, 0, label))
            for word in sorted(found, key=lambda word: (len(word), word))
            if not (word[0] and word[-1])
        ]

    def _product(self, pattern: Pattern, inside: Callable[[Word, int], sympy.Expr]) -> sympy.Expr:
        """P(pattern) as a Markov product. ``inside(word, site)`` writes each of its factors."""
        if not pattern:
            return sympy.S.One
        sites = range(first := pattern[0][0][0], pattern[-1][0][0] + 1)
        window = covering(self._cluster, rectangle(len(sites)))

        def symbol(region: Pattern) -> sympy.Expr:
            return inside(tuple(state for _, state in region), first + region[0][0][0])

        every = self._words_with(pattern, sites)
        return sympy.Add(*(window.weight(row(*word), symbol) for word in every))

    def _symbol(self, word: Word, site: int, label: Naming) -> sympy.Expr:
        return located(self._pattern_of(word, first=site), label, self._dynamics)

    def _reduced(self, word: Word, site: int, label: Naming) -> sympy.Expr:
        """P(word) at a site in the unknowns, by P(0 w) = P(w) - Σ P(particle w) at either end."""
        species = range(1, self._letters)
        if not word or (word[0] and word[-1]) or self._symbol(word, site, label) == 0:
            return self._symbol(word, site, label)
        if word[0] == 0:
            shorter, others = (word[1:], site + 1), [(s, *word[1:]) for s in species]
        else:
            shorter, others = (word[:-1], site), [(*word[:-1], s) for s in species]
        return self._reduced(*shorter, label) - sum(self._reduced(w, site, label) for w in others)
