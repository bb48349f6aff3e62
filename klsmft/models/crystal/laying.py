"""A rule of one site or two, laid on a crystal.

It becomes one `Rule` for each site of the cell, or for each bond in each direction; and if its
rate counts neighbours, one for each different rate that it has there.
"""

import functools
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from klsmft.errors import InputError
from klsmft.lattices.cell import distances_in_words
from klsmft.lattices.lattice import Lattice, Vector, moved
from klsmft.lattices.patterns import Site, sites_of
from klsmft.models.counts import ANY, Condition, Count, Surroundings
from klsmft.models.crystal.field import COMPONENTS, STEP, geometry_of
from klsmft.models.crystal.kinds import Place, parameter_of, places
from klsmft.models.rates.expressions import FUNCTIONS, NAME, parse_expression, with_values_in
from klsmft.models.rules import Hop, Rule

_NEIGHBOURS = re.compile(r"\bneighbou?rs\s*\(\s*([0-9]{1,9})\s*(?:,\s*([0-9]{1,9})\s*)?\)")
_BY_KIND = re.compile(rf"\b({NAME.pattern})\s*\(\s*([0-9])\s*(?:,\s*([0-9])\s*)?\)")
_COMPARISON = re.compile("[<>=≤≥≠]")


@dataclass(frozen=True)
class Crystal:
    """The lattice on which rules are laid, with what else is needed to read their rates."""

    lattice: Lattice
    direction: Vector
    states: int
    parameters: Collection[str]
    """The names of the parameters that the user gave."""

    def __post_init__(self) -> None:
        for name in {*COMPONENTS, "neighbours"}.intersection(self.parameters):
            raise InputError(
                f"on a lattice, {name} has a meaning of its own: rename that parameter"
            )

    def laid(self, plain: Rule, rate: str, clause: str) -> Iterator[Rule]:
        """The rules that one written rule becomes on the sites or bonds of the cell.

        ``plain`` is the rule as it would be on a chain, ``rate`` the text of its rate, and
        ``clause`` any words that confine it to some kinds.
        """
        rate, found = unicodedata.normalize("NFC", rate), False
        if len(plain.sites) == 1 and any(plain.displacement):
            raise InputError("on a lattice, a rule of one site has no displacement")
        for ways in places(self.lattice, len(plain.sites), clause):
            yield from self._at(plain, rate, ways)
            found = True
        if not found:
            cell = np.array(self.lattice.vectors), np.array(self.lattice.positions)
            hint = "" if self.lattice.bonds else f": {distances_in_words(*cell)}"
            raise InputError(f"the lattice has no bond for it to act on{hint}")

    def _at(self, plain: Rule, rate: str, ways: Sequence[Place]) -> Iterator[Rule]:
        """The rules on one site, or on one bond in the directions ``ways``.

        Both directions share a score, so that one attempt of the simulator can try them both.
        """
        asked = [[self._count(found, way) for found in _NEIGHBOURS.findall(rate)] for way in ways]
        counts = sorted({count for each in asked for count in each})
        around = Surroundings(self.lattice, tuple(sorted(ways[0].sites)), counts, self.states)
        texts = [self._with_kinds(rate, way) for way in ways]
        geometries = list(map(self._geometry, ways))
        formulas = {
            values: tuple(
                _formula(text, tuple(values[counts.index(count)] for count in own), geometry)
                for text, own, geometry in zip(texts, asked, geometries, strict=True)
            )
            for values in around.combinations()
        }
        score, scores = around.score(formulas)
        for k, (way, geometry) in enumerate(zip(ways, geometries, strict=True)):
            where = defaultdict(set)
            for value, each in zip(scores, formulas.values(), strict=True):
                where[each[k]].add(value)
            for formula, values in where.items():
                condition = score and Condition(score, tuple(sorted(values)))
                rule = self._rule(plain, way, Hop(geometry, plain.displacement, formula))
                yield _from_origin(replace(rule, condition=condition), self.lattice)

    def _rule(self, plain: Rule, way: Place, hop: Hop) -> Rule:
        sites, before, after = zip(
            *sorted(zip(way.sites, plain.before, plain.after, strict=True)), strict=True
        )
        step = geometry_of(self.lattice, (way.sites[0], way.sites[-1]), self.direction)[-1]
        moves = (n * step for n in plain.displacement)
        return replace(
            plain,
            sites=sites,
            before=before,
            after=after,
            rate=with_values_in(hop.formula, hop.geometry),
            displacement=tuple(x if x % 1 else int(x) for x in moves),
            hop=hop if len(sites) == 2 else None,
        )

    def _geometry(self, way: Place) -> tuple[tuple[str, float], ...]:
        """dx, dy, dz and ds of a bond, by name. A parameter called ds takes the place of that."""
        if len(way.sites) == 1:
            return ()
        values = geometry_of(self.lattice, (way.sites[0], way.sites[1]), self.direction)
        named = zip([*COMPONENTS, STEP], values, strict=True)
        return tuple((name, value) for name, value in named if name not in self.parameters)

    def _count(self, found: tuple[str, str], way: Place) -> Count:
        """The `Count` that ``neighbours(site, state)`` stands for, given its two arguments."""
        state = int(found[1] or ANY)
        if state >= self.states:
            raise InputError(f"it counts state {state}, but the rules have 0 to {self.states - 1}")
        # With one species, both spellings are the same count.
        return Count(_site(way, found[0]), ANY if state == self.states - 1 == 1 else state)

    def _with_kinds(self, rate: str, way: Place) -> str:
        """The rate with ``name(0)``, ``name(1)`` and ``name(0, 1)`` as this place's parameters."""

        def one(found: re.Match[str]) -> str:
            name, first, second = found.groups()
            given = any(each.startswith(f"{name}_") for each in self.parameters)
            is_function = name in FUNCTIONS or (hasattr(math, name) and not given)
            if is_function or _NEIGHBOURS.match(found[0]):
                return found[0]
            if second is None:
                return parameter_of(name, self.lattice.kinds[self.lattice.place(_site(way, first))])
            if _site(way, first) == _site(way, second):
                raise InputError(f"the value on a bond is {name}(0, 1), got {found[0]}")
            return parameter_of(name, way.kind)

        text = _BY_KIND.sub(one, rate)
        for name in set(NAME.findall(_NEIGHBOURS.sub(" ", text))):
            if name in ("neighbours", "neighbors"):
                raise InputError("write neighbours(site) or neighbours(site, state), with numbers")
            if len(way.sites) == 1 and name in (*COMPONENTS, STEP) and name not in self.parameters:
                raise InputError(f"{name} belongs to a bond, and this rule has one site")
        return text


def require_site_or_bond(before: Sequence[Sequence[str]]) -> None:
    """Refuse a rule unless its left side, given as rows of marks, is one site or two."""
    if len(before) > 1 or len(before[0]) > 2 or {"*", "|"}.intersection(before[0]):
        raise InputError(
            "on a lattice a rule names one site, or the two of a bond: count any others in the "
            "rate, with neighbours(0) and neighbours(1)"
        )


def _site(way: Place, number: str) -> Site:
    if int(number) >= len(way.sites):
        sites = "only site 0" if len(way.sites) == 1 else "the sites 0 and 1"
        raise InputError(f"the rate names site {number}, but the rule has {sites}")
    return way.sites[int(number)]


def _formula(
    text: str, counted: tuple[int, ...], geometry: tuple[tuple[str, float], ...]
) -> sympy.Expr:
    """The rate with numbers for its counts. dx, dy, dz and ds stay symbols, but in comparisons."""
    return parse_expression(_with_counts(text, counted), geometry * bool(_COMPARISON.search(text)))


@functools.lru_cache(maxsize=1 << 14)
def _with_counts(text: str, counted: tuple[int, ...]) -> str:
    numbers = iter(counted)
    return _NEIGHBOURS.sub(lambda _: f" {next(numbers)} ", text)


def _from_origin(rule: Rule, lattice: Lattice) -> Rule:
    """The rule, shifted so that the first site which it changes is in the cell at the origin."""
    back = [-cells for cells in sites_of(rule.changes)[0][: lattice.dim]]
    if not any(back):
        return rule
    move = functools.partial(moved, shift=back)
    condition = rule.condition and rule.condition.placed(move)
    return replace(rule, sites=tuple(map(move, rule.sites)), condition=condition)
