"""The master equations of a chain, with one for each pattern at each site."""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import sympy

from klsmft.errors import InputError
from klsmft.hierarchy.balance import Balance, Term, balance
from klsmft.hierarchy.equations import Equation, Equations, NoSuchEquation
from klsmft.hierarchy.printing.blocks import Block, Line
from klsmft.hierarchy.symbols import (
    AtSite,
    change,
    expression,
    probability,
    unused_stem,
    with_values,
)
from klsmft.lattices.cluster import Cluster, span
from klsmft.lattices.lattice import Lattice, translated
from klsmft.lattices.patterns import Pattern, format_pattern
from klsmft.lattices.positions import laid_pattern
from klsmft.models.chain import displacements
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model
from klsmft.models.moves import placements, starting_at
from klsmft.models.rules import crossings
from klsmft.models.values import PerSite

Naming = Callable[[int], str]
"""How a site is written: by its number, or counted from i."""


class SiteEquations(Equations):
    """The exact equations of a chain, lanes or a network, as `derive` returns them site by site.

    It maps ``(pattern, first site)``, such as ``("10", 3)``, to a `sympy.Eq` in the symbols
    P_i(pattern). On lanes a pattern has a row for each lane. On a network the key is ``(pattern,
    sites)``. The fluxes are means over the bonds.

    In print the bulk of a chain is given once, with an index i, and a `PerSite` stays a symbol.

    Attributes:
        model: the model whose equations these are.
    """

    def __init__(
        self, model: Model, cluster: Cluster, words: Sequence[Pattern], chain: Lattice
    ) -> None:
        self._per_site = {
            k: np.asarray(v) for k, v in model.parameters.items() if isinstance(v, PerSite)
        }
        if any(values.ndim > 1 for values in self._per_site.values()):
            raise InputError("to derive equations, give each PerSite one value for each site")
        super().__init__(model.replace(dict.fromkeys(self._per_site)), cluster, words)
        self.model, self._chain = model, chain
        # A ring is derived as an endless chain, whose sites are then numbered modulo L.
        self._lattice = chain if chain.ends else chain.endless

    @property
    def size(self) -> int:
        """The number of sites; on lanes, that of each lane."""
        return self._chain.length

    def __getitem__(self, key: Any) -> sympy.Eq:
        text, site = key if isinstance(key, tuple) and len(key) == 2 else (key, -1)
        if site not in self._sites(word := self._find(text)):
            raise NoSuchEquation(
                f"give a pattern and its first site, from 0 to {self._sites(word)[-1]}, "
                f"as in [{text!r}, 0]"
            )
        terms = balance(self._dynamics, translated(word, [site]), self._lattice)
        equation = Equation(
            change(word, self._dynamics.update, str(site)), self._expression(terms), evaluate=False
        )
        equation._source = self
        return equation

    def __iter__(self) -> Iterator[Any]:
        every = itertools.product(range(self.size), self._patterns)
        return ((format_pattern(word), site) for site, word in every if site in self._sites(word))

    def __len__(self) -> int:
        return sum(len(self._sites(word)) for word in self._patterns)

    def _sites(self, word: Pattern) -> range:
        """The sites on which the word can start."""
        return range(self.size - (len(word) // self._chain.across - 1) * self._chain.ends)

    def _numbered(self, site: int) -> str:
        return str(site % self.size)

    @functools.cached_property
    def _index(self) -> str:
        """The letter for a site in the bulk: i, unless that is a parameter or its subscript."""
        return unused_stem("imx", (p for name in self.model.parameters for p in name.split("_")))

    def _from_index(self, origin: int) -> Naming:
        """Labels such as i-1, i and i+1, where i is the site ``origin``."""
        return lambda site: f"{self._index}{site - origin:+d}".removesuffix("+0")

    def _written(self, pattern: Pattern, label: Naming) -> sympy.Expr:
        """What stands for P(pattern) in print."""
        return located(pattern, label, self._dynamics)

    def _probability(self, pattern: Pattern) -> sympy.Expr:
        return self._written(pattern, self._numbered)

    def _expression(self, terms: Balance) -> sympy.Expr:
        def factor(number: int) -> sympy.Expr:
            position, which = divmod(number, len(self._factors))
            site = position // self._chain.across
            values = {name: float(each[site % self.size]) for name, each in self._per_site.items()}
            return with_values(self._factors[which], values)

        return expression(
            terms, {k: factor(k) for term in terms for k in term.weight}, self._probability
        )

    def _flux(self, direction: int) -> list[sympy.Expr]:
        steps = np.rint(
            direction * self._chain.bonds_along * displacements(self._dynamics, self._chain)
        )
        sums = [Counter[Term]() for _ in range(self.model.species)]
        for site, origin in enumerate(span(0, self.size, self._chain.across)):
            for placed in starting_at(self._dynamics.rule_by_rule, origin, self._lattice):
                term = Term((self._factor(placed.rate, site),), placed.before)
                for total, count in zip(sums, steps[site, placed.rate], strict=True):
                    total[term] += int(max(count, 0))
        return [self._expression(+total) / max(self._chain.bonds_along, 1) for total in sums]

    def _factor(self, rule: int, position: int) -> int:
        """The index, in a `Term`, of that rule's rate at that position."""
        return self._dynamics.rate_index[rule] + position * len(self._factors)

    def _blocks(
        self, patterns: Sequence[Pattern], flux: bool, weights: Sequence[sympy.Expr]
    ) -> list[Block]:
        def written(terms: Balance, label: Naming) -> sympy.Expr:
            def factor(number: int) -> sympy.Expr:
                position, which = divmod(number, len(weights))
                site = position // self._chain.across
                here = {sympy.Symbol(k): AtSite(f"{k}[{label(site)}]") for k in self._per_site}
                return weights[which].xreplace(here)

            rates = {k: factor(k) for term in terms for k in term.weight}
            return expression(terms, rates, lambda pattern: self._written(pattern, label))

        def line(word: Pattern, site: int, label: Naming) -> Line:
            terms = balance(self._dynamics, translated(word, [site]), self._lattice)
            return Line(change(word, self._dynamics.update, label(site)), written(terms, label))

        blocks = []
        for caption, sites, label in self._sections():
            lines = [line(w, x, label) for x in sites for w in patterns if x in self._sites(w)]
            blocks.append(Block(caption, lines))
        if flux:
            i, stem, fluxes = self._index, unused_stem("Fj", self.model.parameters), []
            lanes, every = self._chain.lanes, range(1, self._dynamics.states)
            for species, lane in itertools.product(every, range(lanes or 1)):
                name = stem if self._dynamics.states == 2 else f"{stem}_{species}"
                net = written(self._flux_over_bond(species, lane), self._from_index(0))
                fluxes.append(Line(AtSite(f"{name}[{i}{f',{lane}' * bool(lanes)}]"), net))
            where = f"from site {i} to the next" + ", lane by lane," * bool(lanes)
            blocks.append(Block(f"In the bulk, the net flux {where} is", fluxes))
        shown = [line for block in blocks for line in block.lines]
        return [*blocks, Block("where", self._definitions(shown))]

    def _sections(self) -> Iterator[tuple[str, range, Naming]]:
        """The caption of each part of the chain, the sites to print, and their `Naming`."""
        if not (bulk := self._bulk):
            yield "For a pattern that starts at each site:", range(self.size), self._numbered
            return
        which = f"from {bulk[0]} to {bulk[-1]}" if self._chain.ends else "round the ring"
        yield (
            f"For a pattern that starts at site {self._index}, for every {self._index} {which}:",
            bulk[:1],
            self._from_index(bulk[0]),
        )
        yield "At the left end:", range(bulk[0]), self._numbered
        yield "At the right end:", range(bulk[-1] + 1, self.size), self._numbered

    def _flux_over_bond(self, species: int, lane: int) -> Balance:
        """The net flux of a species from site 0 to site 1 of a lane, far from any end."""
        terms, endless = Counter[Term](), self._chain.endless
        for number, rule in enumerate(self._dynamics.rules):
            for moving, bond, sign in crossings(rule, endless.across):
                if rule.at is None and rule.fits(endless, origin := lane - bond):
                    pattern = laid_pattern(endless, origin, rule.pattern)
                    term = Term((self._factor(number, origin),), pattern)
                    terms[term] += sign * (moving == species)
        return terms

    @functools.cached_property
    def _bulk(self) -> range:
        """The first sites of the clusters whose equations are those of a chain without ends."""
        if not self._chain.ends:
            return range(self.size)
        n, rules = self._cluster.sites, self._dynamics.rule_by_rule
        inner = dataclasses.replace(rules, rules=tuple(r for r in rules.rules if r.at is None))

        def in_bulk(site: int) -> bool:
            sites = span(site, site + n, self._chain.across)
            found = (
                placements(rules, sites, self._chain),
                placements(inner, sites, self._chain.endless),
            )
            real, endless = ({(p.before, p.after) for p in each} for each in found)
            return real == endless and len(found[0]) == len(found[1]) and site + n <= self.size

        middle = (self.size - n) // 2
        if not in_bulk(middle):
            return range(0)
        reach = n + rules.reach[0] + max(abs(rule.at or 0) for rule in rules.rules)
        near = [x for x in range(self.size) if min(x, self.size - x) <= reach and not in_bulk(x)]
        before = max([-1, *(x for x in near if x < middle)])
        return range(before + 1, min([self.size, *(x for x in near if x > middle)]))

    def _preview(self) -> list[Block]:
        """The bulk alone, if the ends would fill the screen."""
        blocks = self._page(list(self._patterns)[:16], True, False)
        note = Block("This is a part of the equations; text() and latex() give all.", [])
        if len(self._patterns) <= 16 and sum(len(block.lines) for block in blocks) <= 30:
            return blocks
        return [Block(blocks[0].caption, blocks[0].lines[:8]), note]

    def _worth_naming(self, rate: sympy.Expr) -> bool:
        return not rate.is_Atom and self._per_site.keys().isdisjoint(map(str, rate.free_symbols))


def located(pattern: Pattern, label: Naming, dynamics: Dynamics) -> sympy.Expr:
    """The symbol of a pattern at its place; or 0 if its particles are closer than their width.

    Sites at either end are dropped if a particle's width keeps them empty anyway.
    """
    if dynamics.lattice.lanes and pattern:
        return probability(pattern, label(pattern[0][0][0]), dynamics.lattice.lanes)
    particles, width = [x for (x, _), state in pattern if state], dynamics.width
    if any(b - a < width for a, b in itertools.pairwise(particles)):
        return sympy.S.Zero
    needed = [
        k
        for k, ((x, _), s) in enumerate(pattern)
        if s or all(abs(x - p) >= width for p in particles)
    ]
    kept = pattern[min(needed, default=0) : max(needed, default=-1) + 1]
    return probability(kept, label(kept[0][0][0])) if kept else sympy.S.One
