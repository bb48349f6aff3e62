"""Rules laid on sites. The theory and the exact solution take their gain and loss from here.

`placements` finds where the rules can act. What one of them does is then read in either of two
ways: `Placement.effects` for a single pattern, as equations are written by hand, or `transitions`
for all states of some sites at once, as arrays.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from klsmft.lattices.cluster import numbering
from klsmft.lattices.lattice import Lattice, moved
from klsmft.lattices.patterns import Pattern, Shape, Site, sites_of
from klsmft.lattices.positions import laid, origins
from klsmft.models.counts import Condition, by_value, with_condition
from klsmft.models.dynamics import Dynamics


class Placement(NamedTuple):
    """A rule at one position: where the lattice shows ``before``, it turns to ``after``."""

    before: Pattern
    after: Pattern
    rate: int
    """The index of its rate in `Dynamics.rates`."""
    origin: Site
    """The first site that the rule changes; on a network, its place among the `positions`."""
    displacement: tuple[float, ...]
    """How far each species moves along the field."""
    match: tuple[int, Site | None]
    """A key that it shares with its alternatives on the same sites, and with nothing else."""
    condition: Condition | None = None

    @property
    def needs(self) -> Pattern:
        """``before``, with its condition if it has one."""
        return with_condition(self.before, self.condition)

    @property
    def reads(self) -> Shape:
        """Its own sites, and any neighbours that it counts."""
        return sites_of(self.before) + (self.condition.score.sites if self.condition else ())

    @property
    def changes(self) -> Pattern:
        """The sites that change, with their new states."""
        return tuple(cell for cell in self.after if cell not in self.before)

    def effects(self, pattern: Mapping[Site, int]) -> Iterator[tuple[int, Pattern]]:
        """The terms that this move adds to dP(pattern)/dt, as ``(sign, source)``.

        The sign is +1 if the pattern is there after the move, and -1 if it is there before. The
        source is the state that the move starts from, on the pattern's sites and the rule's.
        """
        for sign, side in ((+1, self.after), (-1, self.before)):
            if all(pattern.get(site, state) == state for site, state in side):
                source = tuple(sorted({**pattern, **dict(self.before)}.items()))
                yield from ((sign, each) for each in by_value(source, self.condition))


@functools.lru_cache(maxsize=256)
def placements(
    dynamics: Dynamics, sites: Shape, lattice: Lattice | None = None
) -> tuple[Placement, ...]:
    """Every way of laying a rule so that it changes one of the sites.

    The ``lattice`` is by default the model's own infinite one.
    """
    lattice, found = lattice or dynamics.lattice, []
    numbered = zip(dynamics.rules, dynamics.rate_index, dynamics.alternatives, strict=True)
    for rule, rate, group in numbered:
        changed = sites_of(rule.changes)
        shifts = {x for site in sites for own in changed for x in origins(lattice, own, site)}
        for shift in sorted(shifts):
            if not (lattice.ends or lattice.lanes) or rule.fits(lattice, lattice.class_of(shift)):
                move = functools.partial(laid, lattice, shift)
                own = list(map(move, rule.sites))
                before, after = (
                    tuple(sorted((site, s) for site, s in zip(own, side, strict=True) if site))
                    for side in (rule.before, rule.after)
                )
                origin = shift if lattice.graph else moved(changed[0], shift)
                match = group[0], own[0]
                counted = rule.condition and rule.condition.placed(move)
                found.append(
                    Placement(before, after, rate, origin, rule.displacement, match, counted)
                )
    return tuple(found)


def by_match(placed: Iterable[Placement]) -> list[list[Placement]]:
    """Group the placements, so that alternatives on the same sites are together."""
    groups: dict[object, list[Placement]] = {}
    for each in placed:
        groups.setdefault(each.match, []).append(each)
    return list(groups.values())


def starting_at(
    dynamics: Dynamics, site: Site | None = None, lattice: Lattice | None = None
) -> list[Placement]:
    """The placements whose origin is on this site; by default, in the cell at the origin."""
    sites = dynamics.lattice.cell if site is None else (site,)
    return [placed for placed in placements(dynamics, sites, lattice) if placed.origin in sites]


class Transitions(NamedTuple):
    """Moves between the states of some sites, with an entry for each in three arrays.

    A state is numbered by reading its sites as the digits of a number in base ``states``.
    """

    sites: Shape
    states: int
    before: np.ndarray
    after: np.ndarray
    rate: np.ndarray

    def seen_on(self, part: Shape) -> tuple[np.ndarray, np.ndarray]:
        """The state of a part of the sites, before each move and after it."""
        shown = numbering(part, self.sites, self.states)
        return shown[self.before], shown[self.after]

    def count_changes(self, parts: Mapping[Shape, int], size: int) -> np.ndarray:
        """``[move, entry]``: how each move changes the count of each pattern, out of ``size``.

        ``parts`` maps each part of the sites to the entry at which the patterns on that part begin.
        """
        moves, changes = np.arange(len(self.rate)), np.zeros((len(self.rate), size), np.int8)
        for part, start in parts.items():
            before, after = self.seen_on(part)
            changes[moves, start + after] += 1
            changes[moves, start + before] -= 1
        return changes


def transitions(placed: Iterable[Placement], sites: Shape, states: int) -> Transitions:
    """Each of the placed rules, in every state of the sites that it agrees with."""
    moves = [np.zeros((3, 0), int)]
    for each in placed:
        free = sorted(set(sites) - dict(each.before).keys())
        before, after = (numbering(sites, free, states, side) for side in (each.before, each.after))
        moves.append(np.stack([before, after, np.full(len(before), each.rate)]))
        if each.condition:
            moves[-1] = moves[-1][:, each.condition.holds(each.condition.score.of_states(free))]
    return Transitions(sites, states, *np.hstack(moves))
