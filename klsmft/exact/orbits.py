"""The configurations of a small periodic lattice, up to translation, and the moves between them.

A configuration is one 64-bit code, a few bits to a site. The translations of a configuration form
its *orbit*, named by the smallest code in it. Since the rules are the same everywhere, the orbits
follow a master equation of their own, which is smaller by about the number of sites. On a
chain with ends or uneven rates, each configuration is an orbit of its own.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from klsmft.errors import TooLargeError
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


def check_size(dynamics: Dynamics, shape: Size, totals: Totals) -> None:
    """Refuse a lattice that is too large, from a count of its configurations."""
    sites, most = math.prod(shape), 64 // (dynamics.states - 1).bit_length()
    if sites > most:
        raise TooLargeError(f"solve_exact takes at most {most} sites, got {sites}: {_REMEDY}")
    what = f"the exact solution on {sites} sites"
    count = min(
        _ways(dynamics, sites, totals)[-1][totals],
        count_words(sites, dynamics.states, dynamics.width),
    )
    if count > MAX_CONFIGURATIONS:
        raise TooLargeError(
            f"{what} has {count:.3g} configurations, and the limit is {MAX_CONFIGURATIONS:.0e}: "
            f"{_REMEDY}"
        )
    moves = {(rule.pattern, rule.changes, rule.displacement) for rule in dynamics.rules}
    in_a_cell = sum(dynamics.states ** -len(pattern) for pattern, *_ in moves)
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
        self._rules = dynamics if lattice.uniform else dynamics.rule_by_rule
        self._placements = placements(self._rules, tuple(np.ndindex(self.shape)), lattice)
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
        """For each orbit, the fraction of all cells, or of these, at which the pattern is."""
        cells = (
            list(np.ndindex(self.lattice.cells)) if starts is None else [(int(x),) for x in starts]
        )
        return np.divide(sum(self._showing(pattern, cell) for cell in cells), len(cells))

    def _showing(self, pattern: Pattern, shift: Sequence[int] = ()) -> np.ndarray:
        mask, bits = self._encode(translated(pattern, shift))
        found = self.codes & mask == bits
        if condition := condition_of(pattern):
            score = condition.score.placed(lambda site: self.lattice.site(moved(site, shift)))
            found &= condition.holds(self._scores(score))
        return np.asarray(found)

    def _score(self, score: Score) -> np.ndarray:
        """A bond's rules follow each other and share this, so the last few are kept."""
        return np.asarray(score.of(lambda site: self.states.T[site[::-1]]))

    def transitions(self, rates: np.ndarray) -> sparse.csr_array:
        """``[from, to]``: the rate, or the probability in one parallel step, of changing orbit.

        On an uneven chain the rates are ``[site, rule]``, flattened.
        """
        if self.dynamics.update == "parallel":
            source, target, weight = self._parallel_steps(rates)
        else:
            source, target, rate = self._moves
            weight = rates[rate]
        real = (source != target) & (weight > 0)
        return sparse.csr_array(
            (weight[real], (source[real], target[real])), shape=(len(self.codes),) * 2
        )

    @cached_property
    def _moves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The source, the target and the index of the rate of every possible move."""
        parts = []
        for placed in self._placements:
            *_, change, rate = self._in_bits(placed)
            source = np.flatnonzero(self._showing(placed.needs)).astype(np.int32)
            parts.append(
                (source, self.codes[source] ^ change, np.full(len(source), rate, np.int32))
            )
        source, reached, rates = map(np.concatenate, zip(*parts, strict=True))
        return source, self._orbit_of(reached), rates

    def _parallel_steps(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each match fires one of its alternatives or none, and the outcomes multiply."""
        groups = [list(map(self._in_bits, group)) for group in by_match(self._placements)]
        found = [self.codes & group[0][0] == group[0][1] for group in groups]
        outcomes = sum(x * np.log1p(len(group)) for x, group in zip(found, groups, strict=True))
        require_memory(80 * np.exp(outcomes).sum(), "the exact parallel update", _REMEDY)
        source = np.arange(len(self.codes), dtype=np.int32)
        reached, weight = self.codes, np.ones(len(source))
        for matches, group in zip(found, groups, strict=True):
            here, idle = matches[source], 1 - sum(rates[rate] for *_, rate in group)
            fired = [
                (source[here], reached[here] ^ x, weight[here] * rates[k]) for *_, x, k in group
            ]
            weight[here] *= idle if len(group) == 1 or idle > ROUND_OFF else 0
            kept = source[weight > 0], reached[weight > 0], weight[weight > 0]
            source, reached, weight = map(np.concatenate, zip(kept, *fired, strict=True))
        return source, self._orbit_of(reached), weight

    def _in_bits(self, placed: Placement) -> tuple[int, int, int, int]:
        """The bits that a move reads, the values it needs, the bits it flips, and its rate."""
        (mask, before), (_, after) = self._encode(placed.before), self._encode(placed.after)
        rate = self.lattice.factor(placed.rate, placed.origin, len(self._rules.rates))
        return mask, before, before ^ after, rate

    def _encode(self, pattern: Pattern) -> tuple[int, int]:
        """The bits of a code that a pattern covers, and their value."""
        mask = bits = 0
        for site, state in pattern:
            place = self._bits * _number(site, self.shape)
            mask |= (1 << self._bits) - 1 << place
            bits |= state << place
        return mask, bits

    def _orbit_of(self, codes: np.ndarray) -> np.ndarray:
        smallest = codes.copy()
        for by in self._symmetries:
            np.minimum(smallest, self._translated(codes, by), out=smallest)
        # A move that a width blocks has the rate 0, and may lead anywhere.
        return np.searchsorted(self.codes[:-1], smallest).astype(np.int32)

    def _translated(self, codes: np.ndarray, shift: Sequence[int]) -> np.ndarray:
        """For each axis, rotate the bits within each block of sites that spans it once."""
        total = self._bits * self.sites
        for axis, cells in enumerate(shift):
            width = self._bits * math.prod(self.shape[axis:])
            if by := width // self.shape[axis] * cells:
                low = sum((1 << by) - 1 << start for start in range(0, total, width))
                codes = codes << by & (1 << total) - 1 - low | codes >> width - by & low
        return codes

    def _configurations(self, totals: Totals) -> np.ndarray:
        """Grow the codes site by site, keeping those that the remaining sites can complete."""
        charges = self.dynamics.totals[1:].T.tolist()
        ways = _ways(self.dynamics, self.sites, totals)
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


def _ways(dynamics: Dynamics, sites: int, totals: Totals) -> list[Counter[Totals]]:
    """For 0 to ``sites`` sites, the number of configurations with each value of the totals."""
    charges = dynamics.totals[1:].T.tolist()  # what a site in each state adds to the totals
    # A quantity to which no site adds less than 0 cannot come back once it is above its total.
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
