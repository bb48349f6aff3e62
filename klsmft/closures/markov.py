"""The 1D closure: each site depends on the n - 1 before it, and on no others.

    P(s_1 ... s_m) = Π P(s_i ... s_{i+n-1}) / Π P(s_i ... s_{i+n-2}).

That is the product of `regions` on a chain. It is one distribution for the whole lattice, the
one of greatest entropy that has the given n-cluster probabilities.
"""

import functools
import itertools

import sympy

from klsmft.closures.closure import Closure
from klsmft.closures.regions import covering
from klsmft.hierarchy.symbols import cached_probability, probability
from klsmft.lattices.cluster import Cluster, rectangle, row
from klsmft.lattices.patterns import Pattern


class MarkovClosure(Closure):
    """The unknowns are the patterns of 2 to n sites that neither start with 0 nor end with 1.

    For one species they are P(10), P(100), P(110), P(1000), ...: 2^(n-1) - 1 in all.
    """

    @functools.cached_property
    def unknowns(self) -> tuple[Pattern, ...]:
        words = (
            word
            for length in range(2, self.cluster.sites + 1)
            for word in itertools.product(range(self.dynamics.states), repeat=length)
        )
        return self.free_species + tuple(row(*w) for w in words if w[0] != 0 and w[-1] != 1)

    def approximate(self, pattern: Pattern) -> sympy.Expr:
        given = {x: state for (x, _), state in pattern}
        anything = range(self.dynamics.states)
        span = range(min(given, default=0), max(given, default=-1) + 1)
        words = itertools.product(*([given[x]] if x in given else anything for x in span))
        return sympy.Add(*map(self.of_word, words))

    def of_word(self, word: tuple[int, ...]) -> sympy.Expr:
        """`approximate`, for a pattern without wildcards."""
        return _markov_product(word, self.cluster)

    def reduce(self, pattern: Pattern) -> sympy.Expr:
        return reduced_word(tuple(state for _, state in pattern), self.single_site)


@functools.lru_cache(maxsize=1 << 14)
def _markov_product(word: tuple[int, ...], cluster: Cluster) -> sympy.Expr:
    return covering(cluster, rectangle(len(word))).weight(row(*word), cached_probability)


@functools.lru_cache(maxsize=1 << 14)
def reduced_word(word: tuple[int, ...], single_site: tuple[sympy.Expr, ...]) -> sympy.Expr:
    """P(word) in the unknowns.

    A leading 0 is removed by P(0 w) = P(w) - Σ P(s w) over s ≠ 0, and a trailing 1 likewise.
    """
    states = range(len(single_site))
    if len(word) == 1:
        return single_site[word[0]]
    if word[0] == 0:
        shorter, others = word[1:], [(s, *word[1:]) for s in states if s != 0]
    elif word[-1] == 1:
        shorter, others = word[:-1], [(*word[:-1], s) for s in states if s != 1]
    else:
        return probability(row(*word))
    return reduced_word(shorter, single_site) - sum(reduced_word(w, single_site) for w in others)
