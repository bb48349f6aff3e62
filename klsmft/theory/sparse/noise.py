"""⟨rate × (count + the change in f)²⟩ for each move of a chain, in the Markov measure.

f(configuration) = Σ f[site, the word that ends there], so a move changes the terms of all words
that hold one of its sites.
"""

import functools
from typing import NamedTuple

import numpy as np

from klsmft.errors import TooLargeError
from klsmft.lattices.cluster import span
from klsmft.lattices.lattice import ENDLESS
from klsmft.lattices.patterns import Pattern, sites_of
from klsmft.models.moves import Placement, by_match, placements
from klsmft.theory.sparse.tables import Tables, Vocabulary, summed_over

MAX_OUTCOMES = 2_000_000
"""The most outcomes of the sites around one move that are listed, under parallel update."""


class _Chain(NamedTuple):
    """The arrays that the sums read. Beyond its ends a chain is empty, and f is 0."""

    layout: Tables
    tables: np.ndarray
    conditionals: np.ndarray
    f: np.ndarray

    def following(self, sites: np.ndarray) -> np.ndarray:
        """``[site, word]``: P(the last site | those before it)."""
        empty = self.layout.words.letters[:, -1] == 0
        return np.where(self._outside(sites), empty, self.conditionals[sites % len(self.f)])

    def f_at(self, sites: np.ndarray) -> np.ndarray:
        return np.where(self._outside(sites), 0, self.f[sites % len(self.f)])

    def _outside(self, sites: np.ndarray) -> np.ndarray:
        return np.asarray((sites % len(self.f) != sites)[..., None] & self.layout.chain.ends)


def chain_noise(
    layout: Tables, tables: np.ndarray, rates: np.ndarray, counts: np.ndarray, f: np.ndarray
) -> np.ndarray:
    """``[net or gross, site, rule]``, from the rates and counts ``[site, rule]``."""
    chain = _Chain(layout, tables, layout.conditionals(tables), f)
    found = np.zeros((2, *rates.shape))
    if layout.dynamics.update == "parallel":
        for site, rule in zip(*np.nonzero(rates), strict=True):
            found[0, site, rule] = _in_parallel(chain, rates, counts, site, rule)
        return found
    for number, rule in enumerate(layout.dynamics.rules):
        sites = np.flatnonzero(rates[:, number])
        squares = _mean_squares(chain, sites, rule.pattern, rule.changes, counts[sites, number])
        found[:, sites, number] = rates[sites, number] * squares
    return found


def _mean_squares(
    chain: _Chain, origins: np.ndarray, pattern: Pattern, changes: Pattern, counts: np.ndarray
) -> np.ndarray:
    """One pass along the move's sites carries ⟨G^k; the word that ends here⟩ for k = 0, 1, 2, where
    G is the count plus the changes of f so far."""
    layout, words, needed = chain.layout, chain.layout.words, {x: s for (x, _), s in pattern}
    first, last = min(needed), max(*needed, changes[-1][0][0] + layout.n - 1)
    start = np.stack([counts, abs(counts)])[..., None]
    moments = np.stack([layout.at(chain.tables, origins + first) * start**k for k in range(3)])
    for x in range(first, last + 1):
        if x > first:
            moments = summed_over(moments, words.earlier, np) * chain.following(origins + x)
        if x in needed:
            moments = moments * (words.letters[:, -1] == needed[x])
        old, other = chain.f_at(origins + x), _changed(words, changes, x)
        gain = np.stack([old[:, other] - old, abs(old[:, other]) + abs(old)])
        gain *= other != np.arange(len(other))
        m0, m1, m2 = moments
        moments = np.stack([m0, m1 + gain * m0, m2 + gain * (2 * m1 + gain * m0)])
    return np.asarray(moments[2].sum(-1))


@functools.lru_cache(maxsize=4096)
def _changed(words: Vocabulary, changes: Pattern, end: int) -> np.ndarray:
    """What each word that ends there turns into. One that blocks the move stays as it is."""
    letters = words.letters.copy()
    for (x, _), state in changes:
        if 0 <= end - x < letters.shape[1]:
            letters[:, x - end - 1] = state
    return np.array([words.place.get(tuple(word), k) for k, word in enumerate(letters.tolist())])


def _in_parallel(
    chain: _Chain, rates: np.ndarray, counts: np.ndarray, site: int, rule: int
) -> float:
    """One match's part of the variance under parallel update, where simultaneous moves do not add.

    Let G be the count plus the change of f, and let the matches decide one after the other. The
    variance of G is the sum of what each decision adds to that of ⟨G | the decisions so far⟩.
    The part is given under the first of the match's alternatives that can fire.
    """
    layout, length = chain.layout, len(rates)
    groups, own, ends = _matches_near(layout, rule)

    def chances(group: list[Placement]) -> list[tuple[Placement, float]]:
        at = ((each, site + each.origin[0]) for each in group)
        inside = ((each, x % length) for each, x in at if 0 <= x < length or not layout.chain.ends)
        return [(each, rates[x, each.rate]) for each, x in inside if rates[x, each.rate]]

    if chances(groups[own])[0][0].rate != rule:
        return 0.0
    read = [x for group in groups for each, _ in chances(group) for x, _ in sites_of(each.before)]
    first = min(*read, ends[0] - layout.n + 1)
    old, weight = _configurations(chain, site, first, max(*read, ends[-1]), groups[own][0].before)
    source: np.ndarray = np.arange(len(old))
    total: np.ndarray = np.zeros(len(old))
    new, before, after = old, source, source
    for number, group in enumerate(groups):
        before = np.arange(len(weight)) if number == own else before
        if not (options := chances(group)):
            continue
        needs = (old[source, x - first] == state for (x, _), state in group[0].before)
        here = np.flatnonzero(np.all(list(needs), axis=0))
        rows = np.append(np.arange(len(weight)), np.tile(here, len(options)))
        _require_room(len(rows))
        starts = len(weight) + len(here) * np.arange(len(options))
        source, new, total, before, after, weight = (
            x[rows] for x in (source, new, total, before, after, weight)
        )
        weight[here] *= max(1 - sum(chance for _, chance in options), 0)
        for start, (placed, chance) in zip(starts, options, strict=True):
            fired = slice(start, start + len(here))
            weight[fired] *= chance
            total[fired] += counts[(site + placed.origin[0]) % length, placed.rate] * (
                number == own
            )
            for (x, _), state in placed.changes:
                new[fired, x - first] = state
        after = np.arange(len(weight)) if number == own else after
    for end in ends:
        shown, word = np.unique(
            new[:, end - first - layout.n + 1 : end - first + 1], axis=0, return_inverse=True
        )
        places = [layout.words.place.get(tuple(each), 0) for each in shown.tolist()]
        total += chain.f_at(np.array(site + end))[places][word]

    def mean_given(label: np.ndarray) -> np.ndarray:
        return np.asarray(
            (np.bincount(label, weight * total) / (np.bincount(label, weight) + 1e-300))[label]
        )

    return float(weight @ (mean_given(after) - mean_given(before)) ** 2)


@functools.lru_cache(maxsize=256)
def _matches_near(layout: Tables, rule: int) -> tuple[list[list[Placement]], int, range]:
    """For a rule at the origin: all matches that change a word which its own match changes, in an
    order that is the same everywhere; the place of its own; and where those words end."""
    rules = layout.dynamics.rule_by_rule
    nearby = placements(rules, span(-rules.reach[0], rules.reach[0]), ENDLESS)
    match = next(each.match for each in nearby if (each.rate, each.origin[0]) == (rule, 0))
    changed = [x for each in nearby if each.match == match for (x, _), _ in each.changes]
    ends = range(min(changed), max(changed) + layout.n)
    touching = {
        x.match for x in placements(rules, span(ends[0] - layout.n + 1, ends.stop), ENDLESS)
    }
    far = layout.n + 2 * rules.reach[0]
    whole = (x for x in placements(rules, span(-far, far), ENDLESS) if x.match in touching)
    groups = sorted(by_match(whole), key=lambda group: group[0].match[::-1])
    return groups, [group[0].match for group in groups].index(match), ends


def _configurations(
    chain: _Chain, site: int, first: int, last: int, pattern: Pattern
) -> tuple[np.ndarray, np.ndarray]:
    """``[configuration, x]``: those of the sites ``first`` to ``last`` from ``site`` that show the
    pattern, and their probabilities."""
    words, needed = chain.layout.words, {x: state for (x, _), state in pattern}
    by_last = chain.layout.at(chain.tables, np.array([site + first - 1]))[0]
    word = np.flatnonzero(by_last)
    weight, letters = by_last[word], np.zeros((len(word), 0), np.int8)
    for x in range(first, last + 1):
        options = words.later[word]
        chances = np.append(chain.following(np.array(site + x)), 0)[options]
        chances *= np.arange(options.shape[1]) == needed[x] if x in needed else 1
        row, state = np.nonzero(chances)
        word, weight = options[row, state], weight[row] * chances[row, state]
        letters = np.column_stack([letters[row], state.astype(np.int8)])
        if x == first + chain.layout.n - 1:  # the sites before the first no longer matter
            letters, one, same = np.unique(letters, True, True, axis=0)
            word, weight = word[one], np.bincount(same, weight)
        _require_room(len(word))
    return letters, weight


def _require_room(outcomes: int) -> None:
    if outcomes > MAX_OUTCOMES:
        raise TooLargeError(
            f"under parallel update the variance lists the outcomes around each move, and the "
            f"limit is {MAX_OUTCOMES:,}: take a smaller cluster, or simulate"
        )
