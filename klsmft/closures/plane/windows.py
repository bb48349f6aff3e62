"""What the 2D closures share: each weighs the sites around a move by a product of clusters.

On a chain the closure is one distribution for the whole lattice. In the plane no product of
cluster probabilities is, so each move gets a *window* of its own: the sites that it changes, all
clusters that hold one of them, and whatever else its rate depends on. A state s of the window has
the probability W(s) / Z, with Z = Σ W. Gain and loss of every cluster are read from that same
window, which is why the closed equations conserve whatever the rules do.

W / Z need not have the cluster's own probabilities, so it is not asked for what they already say. A
rule on one site has no window: it acts on each cluster directly. A larger one that fits in the
cluster is *anchored*: it fires as often as the cluster says, and the window gives only what
surrounds it, as P(pattern) W(s) / Σ W, with the sum over the states that show the pattern.
"""

import functools
import itertools
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy

from klsmft.closures.closure import Closure
from klsmft.errors import TooLargeError
from klsmft.hierarchy.balance import Balance
from klsmft.hierarchy.cluster import Cluster, Shape, patterns_on
from klsmft.hierarchy.placements import Placement, placements, starting_at
from klsmft.hierarchy.symbols import probability, unused_stem
from klsmft.models.dynamics import Dynamics
from klsmft.models.patterns import Pattern, Site, at_origin, sites_of

MAX_LISTED = 8192
"""The most states of one window that are written out one by one."""

Factor = tuple[tuple[Shape, int], ...]
"""Π P(region)^power. The first region has the power 1, and holds all the others."""


class Window(NamedTuple):
    """W(s), as a product of factors."""

    factors: tuple[Factor, ...]
    normalised: bool
    """Whether Z = 1 by construction."""

    @property
    def sites(self) -> Shape:
        return tuple(sorted({site for factor in self.factors for site in factor[0][0]}))


class Move(NamedTuple):
    """The rules that make one change, and look at the same sites to set its rate."""

    window: Window
    bare: Placement
    """The change itself, without the sites that only set its rate."""
    rules: tuple[Placement, ...]
    anchor: Pattern = ()
    """If the move is anchored, the pattern of its one rule."""


class WindowTerm(NamedTuple):
    """A rate, by its index, times the probability of a pattern at its place in a window."""

    rate: int
    window: Window
    pattern: Pattern
    anchor: Pattern = ()


class PlaneClosure(Closure):
    """A subclass says which window goes with a move, and which with a pattern."""

    def __init__(self, dynamics: Dynamics, cluster: Cluster, taken: frozenset[str] = frozenset()):
        super().__init__(dynamics, cluster, taken)
        self._norms: dict[tuple[Window, Pattern], sympy.Symbol] = {}
        self._stem = unused_stem("ZN", taken)

    @abstractmethod
    def around(self, changed: Shape, needed: Shape) -> Window:
        """The window of a move that changes some sites, and looks at others."""

    @abstractmethod
    def covering(self, sites: Shape) -> Window:
        """The window of a pattern that belongs to no move, and does not fit in the cluster."""

    def narrowed(self, window: Window, sites: Iterable[Site]) -> Window:
        """The window without the parts that sum to 1 if only these sites are given."""
        return window

    @functools.cached_property
    def moves(self) -> tuple[Move, ...]:
        """Moves that change the same sites share a window, or detailed balance would be lost."""
        wide = [placed for placed in starting_at(self.dynamics) if len(placed.before) > 1]
        needed: dict[Shape, set[Site]] = defaultdict(set)
        for placed in wide:
            needed[sites_of(placed.changes)].update(sites_of(placed.before))
        windows = {key: self.around(key, tuple(sorted(sites))) for key, sites in needed.items()}
        kinds = defaultdict(list)
        for placed in wide:
            changed = sites_of(placed.changes)
            before = tuple(cell for cell in placed.before if cell[0] in changed)
            anchored = self.fits(at_origin(placed.before)) and not windows[changed].normalised
            anchor = placed.before if anchored else ()
            kinds[before, placed.changes, sites_of(placed.before), anchor].append(placed)
        return tuple(
            Move(
                windows[sites_of(new)],
                rules[0]._replace(before=old, after=new),
                tuple(rules),
                anchor,
            )
            for (old, new, _, anchor), rules in kinds.items()
        )

    def on_one_site(self, sites: Shape) -> list[Placement]:
        """The rules that name a single site, on each of these."""
        return [placed for placed in placements(self.dynamics, sites) if len(placed.before) == 1]

    def direct_terms(self, pattern: Pattern) -> Counter[WindowTerm]:
        """What those rules add to dP(pattern)/dt."""
        terms: Counter[WindowTerm] = Counter()
        for placed in self.on_one_site(sites_of(pattern)):
            for sign, source in placed.effects(dict(pattern)):
                terms[WindowTerm(placed.rate, *self.locate(source))] += sign
        return terms

    def fits(self, pattern: Pattern) -> bool:
        """Whether a pattern at the origin lies inside the cluster."""
        return any(set(sites_of(pattern)) <= set(shape) for shape in self.cluster.shapes)

    def locate(self, pattern: Pattern) -> tuple[Window, Pattern]:
        """The window in which a pattern's probability is found, and the pattern at its place."""
        sites = sites_of(pattern)
        if self.fits(pattern):
            return Window((((sites, 1),),), normalised=True), pattern
        return self._of_rules.get(pattern) or (self.covering(sites), pattern)

    @functools.cached_property
    def _of_rules(self) -> dict[Pattern, tuple[Window, Pattern]]:
        placed = [(move.window, rule.before) for move in self.moves for rule in move.rules]
        return {at_origin(pattern): (window, pattern) for window, pattern in reversed(placed)}

    def change(self, pattern: Pattern, weights: Sequence[sympy.Expr]) -> sympy.Expr:
        """The terms are those of `balance`, but each is closed in the window of its own move."""
        terms = self.direct_terms(pattern)
        for window, bare, rules, anchor in self.moves:
            for moved, placed in itertools.product(touching(pattern, bare), rules):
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
            own = probability(at_origin(anchor))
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
        """The symbol that stands for Z, or for its part that shows the anchor; or 1."""
        if window.normalised:
            return sympy.S.One
        return self._norms.setdefault(
            (window, anchor), sympy.Symbol(f"{self._stem}_{len(self._norms) + 1}")
        )

    def _products(self, window: Window, pattern: Pattern) -> list[sympy.Expr]:
        """W(s) for each state s of the window that shows the pattern."""
        given, states = dict(pattern), self.dynamics.states
        window = self.narrowed(window, given)
        free = tuple(site for site in window.sites if site not in given)
        counted = len(free) if window.normalised else len(window.sites)
        if states**counted > MAX_LISTED:
            raise TooLargeError(
                f"written out, a sum of the {self.cluster}-cluster closure would have "
                f"{states}^{counted} terms here, and the limit is {MAX_LISTED}: use solve"
            )
        return [_weight(window, tuple(sorted(pattern + p))) for p in patterns_on(free, states)]


@functools.lru_cache(maxsize=1 << 16)
def _weight(window: Window, pattern: Pattern) -> sympy.Expr:
    """W(s), for a state of all the window's sites."""
    state, powers = dict(pattern), Counter[sympy.Expr]()
    for region, power in itertools.chain(*window.factors):
        powers[_symbol(region, tuple(state[site] for site in region))] += power
    return sympy.Mul(*(symbol**power for symbol, power in powers.items()))


@functools.lru_cache(maxsize=1 << 14)
def _symbol(region: Shape, states: tuple[int, ...]) -> sympy.Expr:
    return probability(at_origin(zip(region, states, strict=True)))


def _linear(counts: Mapping[sympy.Expr, int]) -> sympy.Expr:
    return sympy.Add(*(count * term for term, count in counts.items() if count))


def touching(pattern: Pattern, placed: Placement) -> Iterator[dict[Site, int]]:
    """The pattern at each place where it names a site that the rule changes."""
    shifts = {(x - u, y - v) for (x, y), _ in placed.changes for (u, v), _ in pattern}
    for dx, dy in sorted(shifts):
        yield {(u + dx, v + dy): state for (u, v), state in pattern}


def box(sites: Iterable[Site]) -> Shape:
    """The smallest rectangle that holds the sites."""
    xs, ys = zip(*sites, strict=True)
    return tuple(itertools.product(range(min(xs), max(xs) + 1), range(min(ys), max(ys) + 1)))
