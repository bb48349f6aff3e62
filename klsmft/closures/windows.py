"""The closed equations on any lattice, with each move averaged over a window of its own.

On a chain the closure is one distribution for the whole lattice. Elsewhere no product of cluster
probabilities is, so each move gets a *window* of `regions`: the sites that it changes, all clusters
that hold one of them, and whatever else its rate depends on. A state s of the window has the
probability W(s) / Z, with Z = Σ W. Gain and loss of every cluster are read from that same window,
which is why the closed equations conserve whatever the rules do.

The marginals of W / Z need not equal the cluster's own probabilities, so the latter are used
wherever they suffice. A rule on one site has no window: it acts on each cluster directly. A larger
one that fits in the cluster is *anchored*: it fires at rate × P(pattern), and the window gives only
the distribution of its surroundings. A state then has the probability P(pattern) W(s) / Σ W, with
the sum over the states that show the pattern.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy

from klsmft.closures.closure import Closure
from klsmft.closures.markov import reduced_word
from klsmft.closures.regions import Window, around, covering, narrowed, region_product
from klsmft.errors import TooLargeError
from klsmft.hierarchy.balance import Balance
from klsmft.hierarchy.symbols import (
    PatternProbability,
    cached_probability,
    probability,
    unused_stem,
)
from klsmft.lattices.cluster import Cluster, patterns_on
from klsmft.lattices.lattice import translated
from klsmft.lattices.patterns import Pattern, Shape, Site, extent, sites_of
from klsmft.models.counts import Score, condition_of, in_standard_place, with_condition
from klsmft.models.dynamics import Dynamics
from klsmft.models.moves import Placement, placements, starting_at

MAX_LISTED = 8192
"""The most states of one window that are written out one by one."""


class Move(NamedTuple):
    """The rules that make one change, and look at the same sites to set its rate."""

    window: Window
    bare: Placement
    """The change itself, without the sites that only set its rate."""
    rules: tuple[Placement, ...]
    anchor: Pattern = ()
    """If the move is anchored, the pattern of its one rule."""

    @property
    def score(self) -> Score | None:
        """What its rules count among their neighbours, if anything."""
        return self.rules[0].condition.score if self.rules[0].condition else None


class WindowTerm(NamedTuple):
    """A rate, by its index, times the probability of a pattern at its place in a window."""

    rate: int
    window: Window
    pattern: Pattern
    anchor: Pattern = ()


class WindowClosure(Closure):
    """The unknowns are the moments: patterns that name particles only, up to translation.

    For one conserved species there are 9 in the 2 × 2 cluster, 43 in 3 × 2 and 399 in 3 × 3.
    """

    def __init__(self, dynamics: Dynamics, cluster: Cluster, taken: frozenset[str] = frozenset()):
        super().__init__(dynamics, cluster, taken)
        self._norms: dict[tuple[Window, Pattern], sympy.Symbol] = {}
        self._stem = unused_stem("ZN", taken)
        self.lattice = dynamics.lattice

    @functools.cached_property
    def unknowns(self) -> tuple[Pattern, ...]:
        fillings = self.cluster.patterns(self.dynamics.states)
        moments = {self.lattice.standard(cell for cell in each if cell[1]) for each in fillings}
        several = (moment for moment in moments if len(moment) > 1)
        order = sorted(several, key=lambda p: (len(p), extent(sites_of(p))[::-1], p))
        return self.free_species + tuple(order)

    def reduce(self, pattern: Pattern) -> sympy.Expr:
        """Each empty site is eliminated by P(0, rest) = P(rest) - Σ P(particle, rest)."""
        empty = next((index for index, (_, state) in enumerate(pattern) if state == 0), None)
        if empty is None and len(pattern) == 1:
            ((site, state),) = self.lattice.standard(pattern)
            return self.single_sites[site][state]
        if empty is None:
            return probability(pattern)
        site, rest = pattern[empty][0], pattern[:empty] + pattern[empty + 1 :]
        species = range(1, self.dynamics.states)
        return self.reduce(rest) - sum(self.reduce((*rest, (site, s))) for s in species)

    @functools.cached_property
    def moves(self) -> tuple[Move, ...]:
        """The rules that read more than one site, grouped into moves.

        Moves that change the same sites share a window, or detailed balance would be lost.
        """
        wide = [placed for placed in starting_at(self.dynamics) if len(placed.reads) > 1]
        needed: dict[Shape, set[Site]] = defaultdict(set)
        for placed in wide:
            needed[sites_of(placed.changes)].update(placed.reads)
        windows = {
            key: around(self.cluster, key, tuple(sorted(sites))) for key, sites in needed.items()
        }
        kinds = defaultdict(list)
        for placed in wide:
            changed = sites_of(placed.changes)
            before = tuple(cell for cell in placed.before if cell[0] in changed)
            anchored = self.fits(placed.needs) and not windows[changed].normalised
            anchor = placed.before if anchored else ()
            looks_at = sites_of(placed.before), placed.condition and placed.condition.score
            kinds[before, placed.changes, looks_at, anchor].append(placed)
        return tuple(
            Move(
                windows[sites_of(new)],
                rules[0]._replace(before=old, after=new, condition=None),
                tuple(rules),
                anchor,
            )
            for (old, new, _, anchor), rules in kinds.items()
        )

    def on_one_site(self, sites: Shape) -> list[Placement]:
        """The placements, on each of these sites, of the rules that read a single site."""
        return [placed for placed in placements(self.dynamics, sites) if len(placed.reads) == 1]

    def direct_terms(self, pattern: Pattern) -> Counter[WindowTerm]:
        """What the rules that read a single site add to dP(pattern)/dt."""
        terms: Counter[WindowTerm] = Counter()
        for placed in self.on_one_site(sites_of(pattern)):
            for sign, source in placed.effects(dict(pattern)):
                terms[WindowTerm(placed.rate, *self.locate(source))] += sign
        return terms

    def fits(self, pattern: Pattern) -> bool:
        """Whether the pattern can be translated into the cluster."""
        return not pattern or (
            not condition_of(pattern) and bool(self.cluster.find(sites_of(pattern)))
        )

    def locate(self, pattern: Pattern) -> tuple[Window, Pattern]:
        """The window in which a pattern's probability is found, and the pattern at its place."""
        sites = sites_of(pattern)
        if self.fits(pattern):
            return region_product([sites]), pattern
        if condition := condition_of(pattern):
            window, placed = self._of_rules[_for_any_value(pattern)]
            own = condition_of(placed)
            return window, with_condition(placed, own and own._replace(values=condition.values))
        return self._of_rules.get(pattern) or (covering(self.cluster, sites), pattern)

    @functools.cached_property
    def _of_rules(self) -> dict[Pattern, tuple[Window, Pattern]]:
        """For each rule's pattern, the window of its move and the pattern at its place there."""
        placed = [(move.window, rule.needs) for move in self.moves for rule in move.rules]
        return {
            _for_any_value(in_standard_place(pattern, self.lattice)): (window, pattern)
            for window, pattern in reversed(placed)
        }

    def change(self, pattern: Pattern, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """The terms are those of `balance`, but each is closed in the window of its own move."""
        terms = self.direct_terms(pattern)
        for window, bare, rules, anchor in self.moves:
            for moved, placed in itertools.product(self.touching(pattern, bare), rules):
                for sign, source in placed.effects(moved):
                    terms[WindowTerm(placed.rate, window, source, anchor)] += sign
        return self._summed(terms, weights)

    def written(self, terms: Balance, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        return self._summed(self.located(terms), weights)

    def located(self, terms: Balance) -> dict[WindowTerm, int]:
        """Terms of the exact hierarchy, such as those of the flux, each in its window."""
        return {WindowTerm(w[0], *self.locate(p)): count for (w, p), count in terms.items()}

    def _summed(self, terms: Mapping[WindowTerm, int], weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """The sum of the terms, with each Z and each rate written once."""
        sums: dict[sympy.Expr, dict[int, Counter[sympy.Expr]]] = defaultdict(dict)
        for (rate, window, pattern, anchor), count in terms.items():
            own = probability(anchor)
            products = sums[self._norm(window, anchor) / own].setdefault(rate, Counter())
            for product in self._products(window, pattern) if count else ():
                products[product] += count
        return sympy.Add(
            *(
                sympy.Add(*(weights[k] * _linear(products) for k, products in by_rate.items())) / z
                for z, by_rate in sums.items()
            )
        )

    def approximate(self, pattern: Pattern) -> sympy.Expr:
        window, placed = self.locate(pattern)
        return sympy.Add(*self._products(window, placed)) / self._norm(window)

    def norms(self, expressions: Sequence[sympy.Expr]) -> dict[sympy.Symbol, sympy.Expr]:
        used = set().union(*(e.atoms(sympy.Symbol) for e in expressions if self._norms))
        return {z: sympy.Add(*self._products(*key)) for key, z in self._norms.items() if z in used}

    def _norm(self, window: Window, anchor: Pattern = ()) -> sympy.Expr:
        """The symbol for Z, or for its sum over the states that show the anchor; 1 if Z = 1."""
        if window.normalised:
            return sympy.S.One
        return self._norms.setdefault(
            (window, anchor), sympy.Symbol(f"{self._stem}_{len(self._norms) + 1}")
        )

    def _products(self, window: Window, pattern: Pattern) -> list[sympy.Expr]:
        """W(s) for each state s of the window that shows the pattern."""
        given, states, condition = dict(pattern), self.dynamics.states, condition_of(pattern)
        if self.cluster.spec in (1, 2):
            window = narrowed(
                window, frozenset(given).union(condition.score.sites if condition else ())
            )
        free = tuple(site for site in window.sites if site not in given)
        counted = len(free) if window.normalised else len(window.sites)
        if states**counted > MAX_LISTED:
            raise TooLargeError(
                f"written out, a sum of the {self.cluster}-cluster closure would have "
                f"{states}^{counted} terms here, and the limit is {MAX_LISTED}: use solve"
            )
        others: Iterable[Pattern] = patterns_on(free, states)
        if condition:
            met = condition.holds(condition.score.of_states(free, pattern))
            others = itertools.compress(others, met)
        return [_weight(window, tuple(sorted(pattern + each))) for each in others]

    def touching(self, pattern: Pattern, placed: Placement) -> Iterator[dict[Site, int]]:
        """The pattern at each place where it names a site that the rule changes."""
        pairs = itertools.product(sites_of(pattern), sites_of(placed.changes))
        for shift in sorted(filter(None, set(itertools.starmap(self.lattice.shift, pairs)))):
            yield dict(translated(pattern, shift))


class PairClosure(WindowClosure):
    """The closure for the bonds of the square lattice, in the paper's unknowns.

    In each direction they are the unknowns of the 2-cluster of a chain.
    """

    @functools.cached_property
    def unknowns(self) -> tuple[Pattern, ...]:
        states = itertools.product(range(1, self.dynamics.states), range(self.dynamics.states))
        pairs = itertools.product(self.cluster.shapes, [(a, b) for a, b in states if b != 1])
        return self.free_species + tuple(tuple(zip(*each, strict=True)) for each in pairs)

    def reduce(self, pattern: Pattern) -> sympy.Expr:
        along = reduced_word(tuple(state for _, state in pattern), self.single_site)
        pairs = (p for p in along.atoms(PatternProbability) if len(p.text) == 2)
        placed = {p: tuple(zip(sites_of(pattern), map(int, p.text), strict=True)) for p in pairs}
        return along.xreplace({p: probability(each) for p, each in placed.items()})


def _for_any_value(pattern: Pattern) -> Pattern:
    """The pattern without the values of its condition, as a key that all of them share."""
    condition = condition_of(pattern)
    return with_condition(pattern, condition and condition._replace(values=()))


@functools.lru_cache(maxsize=1 << 16)
def _weight(window: Window, pattern: Pattern) -> sympy.Expr:
    return window.weight(pattern, cached_probability)


def _linear(counts: Mapping[sympy.Expr, int]) -> sympy.Expr:
    return sympy.Add(*(count * term for term, count in counts.items() if count))
