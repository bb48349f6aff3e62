"""A table for each site, and the Markov measure that they define.

The table of site i holds the probability of each word of n sites that ends there. A longer pattern
is one table's entry, times a conditional from each later table:

    P(s_a ... s_b) = P_{a+n-1}(s_a ... s_{a+n-1}) Π_i P_i(s_i | the n - 1 sites before).

Beyond the ends of an open chain every site counts as empty, so the ends need no special tables.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.lax import stop_gradient

from klsmft.lattices.cluster import Cluster, Word, words
from klsmft.lattices.lattice import CHAIN, Lattice
from klsmft.lattices.patterns import Pattern
from klsmft.models.dynamics import Dynamics


class Vocabulary:
    """The words that can occur, in counting order: those that share a prefix are neighbours."""

    def __init__(self, n: int, states: int, width: int) -> None:
        listed = words(n, states, width)
        overlaps = {word: k for k, word in enumerate(words(n - 1, states, width))}
        self.place: Mapping[Word, int] = {word: k for k, word in enumerate(listed)}
        self.letters = np.array(listed)
        self.prefix = np.array([overlaps[word[:-1]] for word in listed])
        self.suffix = np.array([overlaps[word[1:]] for word in listed])
        self.overlaps = len(overlaps)
        # Close behind a particle the last site must be empty, and has no equation of its own.
        self.branching = np.bincount(self.prefix)[self.prefix] > 1
        # `[word, first or last state]`, padded with the place after the last word.
        nothing = len(listed)
        self.earlier, self.siblings, self.later = (
            np.array(
                [[self.place.get(make(word, s), nothing) for s in range(states)] for word in listed]
            )
            for make in (
                lambda word, s: (s, *word[:-1]),
                lambda word, s: (*word[:-1], s),
                lambda word, s: (*word[1:], s),
            )
        )


vocabulary = functools.lru_cache(maxsize=32)(Vocabulary)


@dataclass(frozen=True)
class Tables:
    """The n-cluster on one chain. Its methods take arrays ``[..., site, word]``."""

    dynamics: Dynamics
    n: int
    chain: Lattice

    @property
    def words(self) -> Vocabulary:
        return vocabulary(self.n, self.dynamics.states, self.dynamics.width)

    @functools.cached_property
    def present(self) -> np.ndarray:
        """``[site, word]``: whether the word has no particle beyond the left end."""
        first = np.where(self.words.letters.any(1), (self.words.letters > 0).argmax(1), self.n)
        return (np.arange(self.chain.length)[:, None] + first >= self.n - 1) | (not self.chain.ends)

    @property
    def is_whole_chain(self) -> bool:
        """Whether the cluster is all of an open chain, so that nothing is neglected."""
        return self.chain.ends and self.n == self.chain.length

    @property
    def holds_closed_chain(self) -> bool:
        """Whether it is all of a chain between walls, and so sees the number of particles."""
        return self.is_whole_chain and bool(self.dynamics.conserved)

    @functools.cached_property
    def beginnings(self) -> np.ndarray:
        """``[site, word]``: if the whole chain shows that word, the one that ends at the site."""
        earlier = np.array([self.words.place[0, *word[:-1]] for word in self.words.place])
        found = [np.arange(len(earlier))]
        for _ in range(self.n - 1):
            found.append(earlier[found[-1]])
        return np.array(found[::-1])

    def smaller(self) -> "Tables | None":
        """The cluster of about half as many particles, if there is one."""
        half = Cluster(CHAIN, self.n).smaller(self.dynamics.width)
        return Tables(self.dynamics, half.sites, self.chain) if half else None

    def site_states(self, tables: Any) -> Any:
        """``[..., site, state]``."""
        return tables @ np.eye(self.dynamics.states)[self.words.letters[:, -1]]

    def at(self, tables: Any, sites: np.ndarray, xp: Any = np) -> Any:
        """The tables of these sites, which may be round the ring or before the left end."""
        found = tables[..., sites % self.chain.length, :]
        before = (sites < 0)[:, None] & self.chain.ends
        return xp.where(before, ~self.words.letters.any(1), found)

    def conditionals(self, tables: Any, xp: Any = np) -> Any:
        """P(the last site | those before it); 0 after what never happens."""
        total = summed_over(tables, self.words.siblings, xp)
        return tables / xp.where(total > 0, total, 1)

    def probability(self, tables: Any, allowed: np.ndarray, starts: np.ndarray, xp: Any) -> Any:
        """``[..., start]``: the chance that the sites from there are as ``allowed`` has them."""
        conditionals, last = self.conditionals(tables, xp), self.words.letters[:, -1]
        weights = self.at(tables, starts, xp) * allowed[0, last]
        for step, states in enumerate(allowed[1:], 1):
            following = self.at(conditionals, starts + step, xp) * states[last]
            weights = summed_over(weights, self.words.earlier, xp) * following
        return weights.sum(-1)

    def extended(self, smaller: "Tables", tables: Any, xp: Any = np) -> Any:
        """The tables of this cluster, in the Markov measure of a smaller one."""
        found, ends = 1.0, np.arange(self.chain.length) - self.n + smaller.n
        conditionals = smaller.conditionals(tables, xp)
        for k in range(self.n - smaller.n + 1):
            parts = [smaller.words.place[word[k : k + smaller.n]] for word in self.words.place]
            found = (
                found
                * smaller.at(conditionals if k else tables, ends + k, xp)[..., np.array(parts)]
            )
        return found

    def random(self, filling: Any, xp: Any = np) -> Any:
        """The tables of particles strewn at random, from the share ``[..., state]`` of each."""
        return self.strewn(filling[..., None, :], xp)

    def strewn(self, filling: Any, xp: Any = np) -> Any:
        """The same from shares ``[..., site, state]``, with one site standing for all."""
        least = Tables(self.dynamics, self.dynamics.width, self.chain)
        species, place = least.words.letters.max(1), least.words.letters.argmax(1)
        sites = (np.arange(self.chain.length)[:, None] + place + 1 - least.n) % filling.shape[-2]
        single = filling[..., sites, species] * (least.present & (species > 0))
        empty = 1 - single.sum(-1)[..., None]
        # The round-off of a full ring is taken away, but not its derivative in the density.
        below = xp.where((empty.real < 0) & (empty.real > -1e-9), empty.real, 0.0)
        empty = empty - (below if xp is np else stop_gradient(below))
        return self.extended(least, single + (species == 0) * empty, xp)

    def within(self, larger: "Tables", tables: Any) -> Any:
        """The tables of this cluster, summed from those of a larger one."""
        ends = [self.words.place[word[-self.n :]] for word in larger.words.place]
        return tables @ np.eye(len(self.words.place))[ends]

    def of_configurations(self, chances: np.ndarray) -> np.ndarray:
        """Where the cluster is the whole chain, all tables from ``[..., word]`` of the last."""
        tables = np.zeros((*chances.shape[:-1], *self.beginnings.shape))
        for site, shown in enumerate(self.beginnings):
            np.add.at(tables[..., site, :].T, shown, chances.T)
        return tables

    def shuffled(self, counts: np.ndarray) -> np.ndarray:
        """The same for all orders of ``counts[..., state]`` sites in each state, equally likely."""
        held = np.eye(self.dynamics.states)[self.words.letters].sum(1)
        fits = (held == counts[..., None, :]).all(-1)
        return self.of_configurations(fits / fits.sum(-1, keepdims=True))

    def number_variance(self, tables: np.ndarray, charge: np.ndarray) -> np.ndarray:
        """The variance of Q = Σ_i charge[s_i] over the chain, or over one period of a ring.

        One pass along the Markov chain carries ⟨Q^k; the word that ends here⟩ for k = 0, 1, 2.
        """
        steps, q = self.conditionals(tables), charge[self.words.letters[:, -1]]
        moments = np.stack([tables[..., 0, :] * q**k for k in range(3)])
        for site in range(1, self.chain.length):
            m0, m1, m2 = summed_over(moments, self.words.earlier, np) * steps[..., site, :]
            moments = np.stack([m0, m1 + q * m0, m2 + 2 * q * m1 + q**2 * m0])
        return np.asarray(np.maximum(moments[2].sum(-1) - moments[1].sum(-1) ** 2, 0))

    def certain(self, states: np.ndarray) -> np.ndarray:
        """The tables of one configuration."""
        padded = np.pad(states, (self.n - 1, 0), "constant" if self.chain.ends else "wrap")
        windows = np.lib.stride_tricks.sliding_window_view(padded, self.n)
        return np.eye(len(self.words.place))[[self.words.place[tuple(w)] for w in windows.tolist()]]


def allowed_by(pattern: Pattern, states: int) -> np.ndarray:
    """``[site, state]``, from site 0 on: whether the pattern admits it."""
    allowed = np.ones((1 + max([0, *(x for (x, _), _ in pattern)]), states))
    for (x, _), state in pattern:
        allowed[x] = np.arange(states) == state
    return allowed


def summed_over(tables: Any, places: np.ndarray, xp: Any) -> Any:
    """``[..., word]``: the sum over the relatives that a `Vocabulary` lists for each word."""
    return xp.concatenate([tables, 0 * tables[..., :1]], axis=-1)[..., places].sum(-1)
