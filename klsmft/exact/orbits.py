"""The configurations of a small lattice, up to translation, and the moves between them.

A configuration is one 64-bit code, with a few bits for each site. The translations of a
configuration form its *orbit*, which is named by the smallest code in it. Since the rules are the
same everywhere, the orbits follow a master equation of their own, which is smaller by about the
number of sites. With ends, lanes, roads or a `PerSite`, each configuration is an orbit by itself.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from klsmft.errors import TooLargeError
from klsmft.exact.jumps import Jumps
from klsmft.lattices.cluster import count_words
from klsmft.lattices.lattice import Lattice, Size, moved, translated
from klsmft.lattices.patterns import Pattern, Site
from klsmft.memory import require_memory
from klsmft.models.counts import Score, condition_of
from klsmft.models.dynamics import ROUND_OFF, Dynamics
from klsmft.models.moves import Placement, by_match, placements

MAX_CONFIGURATIONS = 2e8
_REMEDY = "use a smaller lattice, or simulate"

Totals = tuple[int, ...]
"""The value of each conserved quantity."""


def check_sites(dynamics: Dynamics, shape: Size) -> int:
    """The number of sites. Refuse a lattice whose configurations do not fit in 64 bits."""
    sites, most = math.prod(shape), 64 // (dynamics.states - 1).bit_length()
    if sites > most:
        raise TooLargeError(f"solve_exact takes at most {most} sites, got {sites}: {_REMEDY}")
    return sites


def check_size(dynamics: Dynamics, shape: Size, totals: Totals) -> None:
    """Refuse a lattice that is too large, from a count of its configurations."""
    sites = check_sites(dynamics, shape)
    what = f"the exact solution on {sites} sites"
    count = min(
        _count_configurations(dynamics, sites, totals)[-1][totals],
        count_words(sites, dynamics.states, dynamics.width),
    )
    if count > MAX_CONFIGURATIONS:
        raise TooLargeError(
            f"{what} has {count:.3g} configurations, and the limit is {MAX_CONFIGURATIONS:.0e}: "
            f"{_REMEDY}"
        )
    moves = {(rule.pattern, rule.changes, rule.displacement) for rule in dynamics.rules}
    in_a_cell = sum(dynamics.states ** -len(pattern) for pattern, *_ in moves)
    if dynamics.lattice.graph:
        in_a_cell *= dynamics.lattice.classes / sites
    require_memory(count * (40 + 120 * in_a_cell / len(dynamics.lattice.cell)), what, _REMEDY)


class Orbits:
    """All orbits on which the conserved quantities have the given totals."""

    def __init__(self, dynamics: Dynamics, lattice: Lattice, totals: Totals) -> None:
        self.dynamics, self.lattice, self.shape = dynamics, lattice, lattice.shape
        self.sites = math.prod(self.shape)
        self._symmetries = list(np.ndindex(lattice.cells)) if lattice.uniform else [(0, 0)]
        self._bits = (dynamics.states - 1).bit_length()
        codes = self._configurations(totals)
        for by in self._symmetries:
            codes = codes[codes <= self._translated(codes, by)]
        self.codes = np.sort(codes)
        self._placements = placements(dynamics.rule_by_rule, tuple(np.ndindex(self.shape)), lattice)
        self._rule = np.array([placed.rate for placed in self._placements])
        self._rate = np.take(dynamics.rate_index, self._rule)
        self._class = np.array([lattice.class_of(placed.origin) for placed in self._placements])
        self._scores = functools.lru_cache(maxsize=len(self._symmetries))(self._score)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of configurations in each orbit."""
        same = sum(self._translated(self.codes, by) == self.codes for by in self._symmetries)
        return np.floor_divide(len(self._symmetries), same)

    @cached_property
    def states(self) -> np.ndarray:
        """``[orbit, *site]``: one configuration of each orbit."""
        mask = (1 << self._bits) - 1
        sites = [(self.codes >> self._bits * i & mask).astype(np.int8) for i in range(self.sites)]
        return np.stack(sites, axis=-1).reshape(-1, *self.shape)

    def frequency(self, pattern: Pattern, starts: Iterable[int] | None = None) -> np.ndarray:
        """For each orbit, the fraction of all cells, or of ``starts``, where a pattern starts."""
        cells = (
            list(np.ndindex(self.lattice.cells)) if starts is None else [(int(x),) for x in starts]
        )
        return np.divide(sum(self._showing(pattern, cell) for cell in cells), len(cells))

    def _showing(self, pattern: Pattern, shift: Sequence[int] = ()) -> np.ndarray:
        """For each orbit, whether its named configuration has the pattern at this shift."""
        mask, bits = self._encode(translated(pattern, shift))
        found = self.codes & mask == bits
        if condition := condition_of(pattern):
            score = condition.score.placed(lambda site: self.lattice.site(moved(site, shift)))
            found &= condition.holds(self._scores(score))
        return np.asarray(found)

    def _score(self, score: Score) -> np.ndarray:
        """A score in each orbit. It is cached, as the consecutive rules of a bond share theirs."""
        return np.asarray(score.of(lambda site: self.states.T[site[::-1]]))

    def jumps(self, rates: np.ndarray, counts: np.ndarray | None = None) -> Jumps:
        """The Markov chain of the orbits.

        Args:
            rates: ``[site, rate]``, where one site may stand for all.
            counts: ``[class of site, rule]``, the weight of each frequency in the mean of Q / t.
                Without them, no jump adds to Q.
        """
        rates, parallel = self._of_placements(rates), self.dynamics.update == "parallel"
        if counts is not None:
            counts = counts[self._class, self._rule] / len(self._symmetries)
        if parallel:
            source, target, weight, count = self._parallel_steps(rates, counts)
        else:
            source, target, placed = self._moves
            weight, count = rates[placed], None if counts is None else counts[placed]
        count = np.broadcast_to(0.0, weight.shape) if count is None else count
        kept = slice(None) if weight.all() else weight > 0
        return Jumps(
            len(self.codes), source[kept], target[kept], weight[kept], count[kept], parallel
        )

    def change(self, chances: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The time derivative of the orbits' probabilities, under random-sequential update."""
        source, target, placed = self._moves
        flows = self._of_placements(rates)[placed] * chances[source]
        return np.bincount(target, flows, len(chances)) - np.bincount(source, flows, len(chances))

    def frequencies(self, chances: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """``[class of site, rule]``: how often each rule fires there."""
        source, _, placed = self._moves
        each = np.bincount(placed, chances[source], len(self._rule)) * self._of_placements(rates)
        found = np.zeros((self.lattice.classes, len(self.dynamics.rules)))
        np.add.at(found, (self._class, self._rule), each / len(self._symmetries))
        return found

    def _of_placements(self, rates: np.ndarray) -> np.ndarray:
        """``[placement]``: the rate of each placed rule, from the rates ``[site, rate]``."""
        return np.asarray(rates[self._class % len(rates), self._rate])

    @cached_property
    def _moves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The source, the target and the placement of every possible move."""
        parts = []
        for number, placed in enumerate(self._placements):
            source = np.flatnonzero(self._showing(placed.needs)).astype(np.int32)
            reached = self.codes[source] ^ self._flipped_by(placed)
            parts.append((source, reached, np.full(len(source), number, np.int32)))
        source, reached, numbers = map(np.concatenate, zip(*parts, strict=True))
        return source, self._orbit_of(reached), numbers

    def _parallel_steps(self, rates: np.ndarray, counts: np.ndarray | None) -> tuple[Any, ...]:
        """The source, the target, the probability and the count of every possible parallel step.

        Each match independently fires one of its alternatives or none, so the steps are built up
        match by match, and their probabilities multiply.
        """
        number = {placed: k for k, placed in enumerate(self._placements)}
        groups = by_match(self._placements)
        found = [self._showing(group[0].before) for group in groups]
        outcomes = sum(x * np.log1p(len(group)) for x, group in zip(found, groups, strict=True))
        require_memory(100 * np.exp(outcomes).sum(), "the exact parallel update", _REMEDY)
        counts = 0 * rates if counts is None else counts
        source = np.arange(len(self.codes), dtype=np.int32)
        reached, weight, count = self.codes, np.ones(len(source)), np.zeros(len(source))
        for matches, group in zip(found, groups, strict=True):
            here, own = matches[source], [number[placed] for placed in group]
            fired = [
                (source[here], reached[here] ^ x, weight[here] * rates[k], count[here] + counts[k])
                for x, k in zip(map(self._flipped_by, group), own, strict=True)
            ]
            idle = 1 - sum(rates[own])
            weight[here] *= max(idle, 0) if len(group) == 1 or idle > ROUND_OFF else 0
            kept = (part[weight > 0] for part in (source, reached, weight, count))
            source, reached, weight, count = map(np.concatenate, zip(kept, *fired, strict=True))
        return source, self._orbit_of(reached), weight, count

    def _flipped_by(self, placed: Placement) -> int:
        """The bits that a move changes."""
        return self._encode(placed.before)[1] ^ self._encode(placed.after)[1]

    def _encode(self, pattern: Pattern) -> tuple[int, int]:
        """The bits of a code that a pattern covers, and their value."""
        mask = bits = 0
        for site, state in pattern:
            place = self._bits * _number(site, self.shape)
            mask |= (1 << self._bits) - 1 << place
            bits |= state << place
        return mask, bits

    def _orbit_of(self, codes: np.ndarray) -> np.ndarray:
        """The index of the orbit that each code is in."""
        smallest = codes.copy()
        for by in self._symmetries:
            np.minimum(smallest, self._translated(codes, by), out=smallest)
        # A move that would make wide particles overlap leads to no orbit. Its rate is 0, so any
        # valid index will do.
        return np.searchsorted(self.codes[:-1], smallest).astype(np.int32)

    def _translated(self, codes: np.ndarray, shift: Sequence[int]) -> np.ndarray:
        """Translate codes: for each axis, rotate the bits in each block that spans it once."""
        total = self._bits * self.sites
        for axis, cells in enumerate(shift):
            width = self._bits * math.prod(self.shape[axis:])
            if by := width // self.shape[axis] * cells:
                low = sum((1 << by) - 1 << start for start in range(0, total, width))
                codes = codes << by & (1 << total) - 1 - low | codes >> width - by & low
        return codes

    def _configurations(self, totals: Totals) -> np.ndarray:
        """The codes of all configurations with these totals, in which no particles overlap.

        They are grown site by site. ``owing`` sorts them by what the remaining sites must still add
        to the totals, and a code is dropped as soon as that is impossible.
        """
        charges = self.dynamics.totals[1:].T.tolist()
        ways = _count_configurations(self.dynamics, self.sites, totals)
        owing = {totals: np.zeros(1, np.uint64)}
        behind = (1 << self._bits * (self.dynamics.width - 1)) - 1  # must be empty for a particle
        for left in reversed(range(self.sites)):
            grown = defaultdict(list)
            for owed, codes in owing.items():
                for state, charge in enumerate(charges):
                    rest = tuple(a - b for a, b in zip(owed, charge, strict=True))
                    if rest in ways[left]:
                        roomy = codes[codes & behind == 0] if state else codes
                        grown[rest].append(roomy << self._bits | state)
            owing = {owed: np.concatenate(parts) for owed, parts in grown.items()}
        (codes,) = owing.values()
        for last in () if self.lattice.ends else range(1, self.dynamics.width):  # round the ring
            first = codes & behind >> self._bits * (last - 1)
            codes = codes[(first == 0) | (codes >> self._bits * (self.sites - last) == 0)]
        return codes


@functools.lru_cache(maxsize=4096)
def _number(site: Site, shape: Size) -> int:
    return int(np.ravel_multi_index(site, shape, mode="wrap"))


def _count_configurations(dynamics: Dynamics, sites: int, totals: Totals) -> list[Counter[Totals]]:
    """For 0 to ``sites`` sites, the number of configurations with each value of the totals."""
    charges = dynamics.totals[1:].T.tolist()  # what a site in each state adds to the totals
    # A quantity to which no state adds less than 0 can only grow, so it may not pass its total.
    limits = [
        total if min(law) >= 0 else math.inf
        for total, law in zip(totals, dynamics.conserved, strict=True)
    ]
    ways = [Counter({(0,) * len(totals): 1})]
    for _ in range(sites):
        ways.append(Counter())
        for held, count in ways[-2].items():
            for charge in charges:
                more = tuple(a + b for a, b in zip(held, charge, strict=True))
                if all(value <= limit for value, limit in zip(more, limits, strict=True)):
                    ways[-1][more] += count
    return ways
