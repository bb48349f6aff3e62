"""What a rate counts among its neighbours, without a rule for each of their patterns.

The counts are packed into one whole number, the *score*, to which each neighbour adds a weight:

    score = Σ weights[site][the state of that site].

A rule then holds for some scores. The rate of KLS depends only on neighbours(0) - neighbours(1),
so the 2^18 surroundings of a hop on the fcc lattice come down to 15 scores.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from klsmft.errors import TooLargeError
from klsmft.lattices.lattice import Lattice, moved
from klsmft.lattices.patterns import Pattern, Shape, Site, corner, site_name, sites_of

MAX_COMBINATIONS = 2048
"""The most combinations of values that the counts in one rate may have."""


class Count(NamedTuple):
    """The number of neighbours of ``site`` that are in ``state``, without the rule's own sites."""

    site: Site
    state: int
    """`ANY` for a particle of any species."""


ANY = -1

SignedSum = tuple[tuple[int, Count], ...]
"""A sum or difference of counts, as pairs ``(±1, count)``."""


class Score(NamedTuple):
    """A whole number that packs several signed sums of counts, each in its own binary digits."""

    sites: Shape
    """The neighbours that add to the score."""
    weights: tuple[tuple[int, ...], ...]
    """``[site, state]``: what each neighbour adds. No weight is negative."""
    own: Shape
    """The rule's sites."""
    sums: tuple[SignedSum, ...]
    digits: tuple[tuple[int, int], ...]
    """For each sum: its number of binary digits, from the lowest up, and its least value."""

    @property
    def possible(self) -> tuple[int, ...]:
        """The values that it can take, in order."""
        return _totals(tuple(sorted(self.weights)))

    def possible_with(self, known: Mapping[Site, int]) -> tuple[int, ...]:
        """The values that it can take, given the states of some sites."""
        pairs = zip(self.sites, self.weights, strict=True)
        return _totals(tuple(sorted((w[known[x]],) if x in known else w for x, w in pairs)))

    def of_states(self, among: Sequence[Site], given: Pattern = ()) -> np.ndarray:
        """Its value for each state of ``among``, in counting order.

        Other sites have the states ``given``, or else add nothing.
        """
        added = {site: np.zeros(len(self.weights[0]), int) for site in among}
        known, total = dict(given), 0
        for site, weights in zip(self.sites, self.weights, strict=True):
            if site in added:
                added[site] += weights
            elif site in known:
                total += weights[known[site]]
        return np.ravel(functools.reduce(np.add.outer, added.values(), np.array(total)))

    def of(self, state_at: Callable[[Site], Any]) -> Any:
        """Its value, given the state of each site, which may be an array."""
        pairs = zip(self.sites, self.weights, strict=True)
        return sum(np.array(weights, np.int32)[state_at(site)] for site, weights in pairs)

    def placed(self, move: Callable[[Site], Any]) -> "Score":
        """The same score, with ``move`` applied to each site."""
        sums = tuple(tuple((n, Count(move(c.site), c.state)) for n, c in s) for s in self.sums)
        sites, own = (tuple(map(move, each)) for each in (self.sites, self.own))
        return self._replace(sites=sites, own=own, sums=sums)

    def in_words(self, value: int) -> str:
        """A value as text, such as ``n(a00|b00)-n(b00|a00)=2``.

        There n(a|b) counts the occupied neighbours of a, apart from b.
        """

        def term(sign: int, count: Count) -> str:
            sites = [count.site, *(site for site in self.own if site != count.site)]
            state = "" if count.state == ANY else count.state
            return f"{'+' if sign > 0 else '-'}n{state}({'|'.join(map(site_name, sites))})"

        words = []
        for terms, (length, least) in zip(self.sums, self.digits, strict=True):
            value, own = divmod(value, 2**length)
            words.append(f"{''.join(itertools.starmap(term, terms))[1:]}={own + least}")
        return " ".join(words)


class Condition(NamedTuple):
    """The score must have one of these values."""

    score: Score
    values: tuple[int, ...]

    def holds(self, scores: Any) -> np.ndarray:
        return np.isin(scores, self.values)

    def placed(self, move: Callable[[Site], Any]) -> "Condition":
        return self._replace(score=self.score.placed(move))

    def in_words(self, sites: Shape) -> str:
        """The condition as text, shifted as `format_pattern` shifts a pattern on these sites."""
        back = [-cells for cells in corner(sites)]
        score = self.score.placed(functools.partial(moved, shift=back))
        return " or ".join(map(score.in_words, self.values))


class Counted(tuple[tuple[Site, int], ...]):
    """A `Pattern` that is found only where its surroundings meet a condition."""

    condition: Condition

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.condition == getattr(other, "condition", None)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((tuple(self), self.condition))


def with_condition(pattern: Pattern, condition: Condition | None) -> Pattern:
    """The pattern, `Counted` if there is a condition."""
    if condition is None:
        return tuple(pattern)
    counted = Counted(pattern)
    counted.condition = condition
    return counted


def condition_of(pattern: Pattern) -> Condition | None:
    """The pattern's condition if it is `Counted`, and otherwise None."""
    return pattern.condition if isinstance(pattern, Counted) else None


def by_value(pattern: Pattern, condition: Condition | None) -> list[Pattern]:
    """Split the condition: a copy of the pattern for each score that both of them allow."""
    if condition is None:
        return [pattern]
    score, possible = condition.score, condition.score.possible_with(dict(pattern))
    values = (value for value in condition.values if value in possible)
    return [with_condition(pattern, Condition(score, (value,))) for value in values]


def in_standard_place(pattern: Pattern, lattice: Lattice) -> Pattern:
    """`Lattice.standard`, with any condition moved along."""
    if (condition := condition_of(pattern)) is None:
        return lattice.standard(pattern)
    move = functools.partial(moved, shift=[-cells for cells in corner(sites_of(pattern))])
    return with_condition(lattice.standard(pattern), condition.placed(move))


class Surroundings:
    """The neighbours of a rule's sites, and some counts of them."""

    def __init__(self, lattice: Lattice, own: Shape, counts: Sequence[Count], states: int) -> None:
        near = {site: set(lattice.neighbours(site)) - set(own) for site in own}
        self._own, self._counts = own, counts
        self._sites = sorted(set().union(*(near[count.site] for count in counts)))
        self._adds = np.zeros((len(self._sites), states, len(counts)), int)
        for k, (site, state) in enumerate(counts):
            counted = np.arange(states) > 0 if state == ANY else np.arange(states) == state
            self._adds[..., k] = np.outer([x in near[site] for x in self._sites], counted)

    def combinations(self) -> list[tuple[int, ...]]:
        """The values that the counts can have together."""
        found = np.zeros((1, len(self._counts)), int)
        for adds in self._adds:
            found = np.unique(np.concatenate(found[:, None] + adds), axis=0)
            if len(found) > MAX_COMBINATIONS:
                raise TooLargeError(
                    f"its counts of neighbours have more than the limit of {MAX_COMBINATIONS} "
                    "combinations of values: count fewer kinds, or take a shorter cutoff"
                )
        return list(map(tuple, found.tolist()))

    def score(self, outcomes: Mapping[tuple[int, ...], Hashable]) -> tuple[Score | None, list[int]]:
        """A small score that determines the outcome, and its value at each combination of counts.

        ``outcomes`` maps each of the `combinations` to its rates. If they are all the same, no
        score is needed, and it is None.
        """
        values, numbers = np.array(list(outcomes)), dict[Hashable, int]()
        wanted = np.array([numbers.setdefault(each, len(numbers)) for each in outcomes.values()])
        if len(numbers) == 1:
            return None, [0] * len(values)
        signs = _fewest_sums(values, wanted)
        adds = self._adds @ signs.T
        least = adds.min(1, keepdims=True)
        lengths = [int(most).bit_length() for most in (adds - least).max(1).sum(0)]
        worth, offsets = 2 ** np.cumsum([0, *lengths[:-1]]), least.sum((0, 1))
        weights = (adds - least) @ worth
        score = Score(
            sites=tuple(itertools.compress(self._sites, weights.any(1))),
            weights=tuple(map(tuple, weights[weights.any(1)].tolist())),
            own=self._own,
            sums=tuple(
                tuple((n, count) for n, count in zip(row, self._counts, strict=True) if n)
                for row in signs.tolist()
            ),
            digits=tuple(zip(lengths, offsets.tolist(), strict=True)),
        )
        return score, ((values @ signs.T - offsets) @ worth).tolist()


def _fewest_sums(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """``[sum, count]``: the signs of a few sums of counts that still determine ``wanted``.

    It starts with one sum for each count, and greedily drops a sum, or merges two by adding or
    subtracting them.
    """

    def decide(signs: np.ndarray) -> bool:
        keys = list(map(tuple, (values @ signs.T).tolist()))
        return len(set(keys)) == len(set(zip(keys, wanted.tolist(), strict=True)))

    def fewer(signs: np.ndarray) -> Iterable[np.ndarray]:
        yield from (np.delete(signs, i, 0) for i in range(len(signs)))
        for (i, j), sign in itertools.product(
            itertools.combinations(range(len(signs)), 2), (-1, 1)
        ):
            merged = signs.copy()
            merged[i] += sign * signs[j]
            yield np.delete(merged, j, 0)

    signs = np.eye(values.shape[1], dtype=int)
    while (better := next(filter(decide, fewer(signs)), None)) is not None:
        signs = better
    return signs


@functools.lru_cache(maxsize=1024)
def _totals(weights: tuple[tuple[int, ...], ...]) -> tuple[int, ...]:
    """Every total that one weight from each site can add up to, in order."""
    found = {0}
    for each in weights:
        found = {total + weight for total in found for weight in each}
    return tuple(sorted(found))
