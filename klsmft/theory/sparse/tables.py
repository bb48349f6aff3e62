"""A table for each site, and the Markov measure that they define.

The table of site i holds the probability of each word of n sites that ends there. A longer pattern
is one table's entry, times a conditional from each later table:

    P(s_a ... s_b) = P_{a+n-1}(s_a ... s_{a+n-1}) Π_i P_i(s_i | the n - 1 sites before).

Beyond the ends of an open chain every site counts as empty, so the ends need no special tables.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.lax import stop_gradient

from klsmft.lattices.cluster import Cluster, Word, rungs, words
from klsmft.lattices.lattice import CHAIN, Lattice, translated
from klsmft.lattices.patterns import Pattern
from klsmft.models.dynamics import Dynamics
from klsmft.models.finite import particle_counts, separate_parts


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
class Layout(ABC):
    """The n-cluster on a chain, its lanes or a network. Tables are ``[..., site, word]``."""

    dynamics: Dynamics
    n: int
    chain: Lattice

    @property
    @abstractmethod
    def present(self) -> np.ndarray:
        """``[site, word]``: whether that entry is an unknown."""

    @property
    @abstractmethod
    def is_whole_chain(self) -> bool:
        """Whether the cluster is the whole lattice, so that nothing is neglected."""

    @property
    def holds_closed_chain(self) -> bool:
        """Whether it is all of a chain between walls, and so sees the number of particles."""
        return self.is_whole_chain and bool(self.dynamics.conserved)

    @abstractmethod
    def smaller(self) -> "Layout | None":
        """The cluster of about half as many particles, if there is one."""

    @abstractmethod
    def site_states(self, tables: Any) -> Any:
        """``[..., site, state]``."""

    @abstractmethod
    def state_weights(self, weights: Any, xp: Any) -> Any:
        """The transpose of `site_states`: the weight of each entry, from those of the states."""

    @abstractmethod
    def chance(self, tables: Any, pattern: Pattern, positions: np.ndarray, xp: Any) -> Any:
        """``[..., position]``: the probability of the pattern there."""

    @abstractmethod
    def extended(self, smaller: Any, tables: Any, xp: Any = np) -> Any:
        """The tables of this cluster, in the closure of a smaller one."""

    @abstractmethod
    def within(self, larger: Any, tables: Any) -> Any:
        """The tables of this cluster, summed from those of a larger one."""

    def random(self, filling: Any, xp: Any = np) -> Any:
        """The tables of particles strewn at random, from the share ``[..., state]`` of each."""
        return self.strewn(filling[..., None, :], xp)

    @abstractmethod
    def strewn(self, filling: Any, xp: Any = np) -> Any:
        """As `random`, from shares ``[..., site, state]``. A single site stands for all."""

    @abstractmethod
    def certain(self, states: np.ndarray) -> np.ndarray:
        """The tables of one configuration."""

    @abstractmethod
    def number_variance(self, tables: np.ndarray, charge: np.ndarray) -> np.ndarray:
        """The variance of Q = Σ_i charge[s_i] over the lattice, or over one period of a ring."""

    @property
    @abstractmethod
    def configurations(self) -> np.ndarray:
        """Where the cluster is the whole lattice, ``[word, site]``: the states of its words."""

    @abstractmethod
    def of_configurations(self, chances: np.ndarray) -> np.ndarray:
        """All tables, from the probabilities ``[..., word]`` of a cluster that is the lattice."""

    def shuffled(self, filling: np.ndarray) -> np.ndarray:
        """As `random`, for a whole number of particles, with all arrangements equally likely."""
        fits = np.array(True)
        for part in separate_parts(self.dynamics, self.chain.site_classes):
            held = np.eye(self.dynamics.states)[self.configurations[:, part]].sum(1)
            counts = particle_counts(filling, len(part), self.dynamics.width)
            fits = fits & (held == counts[..., None, :]).all(-1)
        return self.of_configurations(fits / fits.sum(-1, keepdims=True))


@dataclass(frozen=True)
class Tables(Layout):
    """The tables of a chain. On lanes, a whole rung takes the place of a site."""

    @property
    def rungs(self) -> np.ndarray:
        """``[letter, lane]``: the state of that lane."""
        return rungs(self.dynamics.states, self.chain.across)

    @property
    def words(self) -> Vocabulary:
        return vocabulary(self.n, len(self.rungs), self.dynamics.width)

    @functools.cached_property
    def present(self) -> np.ndarray:
        """``[site, word]``: whether the word has no particle beyond the left end."""
        first = np.where(self.words.letters.any(1), (self.words.letters > 0).argmax(1), self.n)
        return (np.arange(self.chain.length)[:, None] + first >= self.n - 1) | (not self.chain.ends)

    @property
    def is_whole_chain(self) -> bool:
        return self.chain.ends and self.n == self.chain.length

    @functools.cached_property
    def beginnings(self) -> np.ndarray:
        """``[site, word]``: the word that ends at the site, if the whole chain shows this word."""
        earlier = np.array([self.words.place[0, *word[:-1]] for word in self.words.place])
        found = [np.arange(len(earlier))]
        for _ in range(self.n - 1):
            found.append(earlier[found[-1]])
        return np.array(found[::-1])

    def smaller(self) -> "Tables | None":
        half = Cluster(CHAIN, self.n).smaller(self.dynamics.width)
        return Tables(self.dynamics, half.sites, self.chain) if half else None

    def site_states(self, tables: Any) -> Any:
        found = tables @ self._last_states
        return found.reshape(*found.shape[:-2], self.chain.classes, self.dynamics.states)

    def state_weights(self, weights: Any, xp: Any) -> Any:
        by_rung = weights.reshape(
            *weights.shape[:-2], self.chain.length, self._last_states.shape[1]
        )
        return by_rung @ self._last_states.T

    @functools.cached_property
    def _last_states(self) -> np.ndarray:
        """``[word, lane × state]``: 1 if its last rung shows that."""
        last = self.rungs[self.words.letters[:, -1]]
        return np.eye(self.dynamics.states)[last].reshape(len(last), -1)

    def at(self, tables: Any, sites: np.ndarray, xp: Any = np) -> Any:
        """The tables of these sites, which may be round the ring or before the left end."""
        found = tables[..., sites % self.chain.length, :]
        before = (sites < 0)[:, None] & self.chain.ends
        return xp.where(before, ~self.words.letters.any(1), found)

    def conditionals(self, tables: Any, xp: Any = np) -> Any:
        """P(the last site | those before it), which is 0 if the condition never occurs."""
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

    def chance(self, tables: Any, pattern: Pattern, positions: np.ndarray, xp: Any) -> Any:
        starts, lanes = np.divmod(positions, self.chain.across)
        found = self.site_states(tables)[..., 0 * starts, 0] * 0
        for lane in np.unique(lanes):
            allowed = allowed_by(translated(pattern, (0, lane)), self.rungs)
            found = found + (lanes == lane) * self.probability(tables, allowed, starts, xp)
        return found

    def extended(self, smaller: "Tables", tables: Any, xp: Any = np) -> Any:
        found, ends = 1.0, np.arange(self.chain.length) - self.n + smaller.n
        conditionals = smaller.conditionals(tables, xp)
        for k in range(self.n - smaller.n + 1):
            parts = [smaller.words.place[word[k : k + smaller.n]] for word in self.words.place]
            found = (
                found
                * smaller.at(conditionals if k else tables, ends + k, xp)[..., np.array(parts)]
            )
        return found

    def strewn(self, filling: Any, xp: Any = np) -> Any:
        if (across := self.chain.across) > 1:
            sites = np.arange(max(filling.shape[-2], across)).reshape(-1, 1, across)
            filling = filling[..., sites % filling.shape[-2], self.rungs].prod(-1)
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
        ends = [self.words.place[word[-self.n :]] for word in larger.words.place]
        return tables @ np.eye(len(self.words.place))[ends]

    @property
    def configurations(self) -> np.ndarray:
        return self.rungs[self.words.letters].reshape(len(self.words.letters), -1)

    def of_configurations(self, chances: np.ndarray) -> np.ndarray:
        tables = np.zeros((*chances.shape[:-1], *self.beginnings.shape))
        for site, shown in enumerate(self.beginnings):
            np.add.at(tables[..., site, :].T, shown, chances.T)
        return tables

    def number_variance(self, tables: np.ndarray, charge: np.ndarray) -> np.ndarray:
        """One pass along the Markov chain carries ⟨Q^k; the word that ends here⟩, k = 0, 1, 2."""
        steps, q = self.conditionals(tables), charge[self.rungs].sum(1)[self.words.letters[:, -1]]
        moments = np.stack([tables[..., 0, :] * q**k for k in range(3)])
        for site in range(1, self.chain.length):
            m0, m1, m2 = summed_over(moments, self.words.earlier, np) * steps[..., site, :]
            moments = np.stack([m0, m1 + q * m0, m2 + 2 * q * m1 + q**2 * m0])
        return np.asarray(np.maximum(moments[2].sum(-1) - moments[1].sum(-1) ** 2, 0))

    def certain(self, states: np.ndarray) -> np.ndarray:
        letters = (
            states.reshape(self.chain.shape)
            @ self.dynamics.states ** np.arange(self.chain.across)[::-1]
        )
        padded = np.pad(letters, (self.n - 1, 0), "constant" if self.chain.ends else "wrap")
        windows = np.lib.stride_tricks.sliding_window_view(padded, self.n)
        return np.eye(len(self.words.place))[[self.words.place[tuple(w)] for w in windows.tolist()]]


def allowed_by(pattern: Pattern, letters: np.ndarray) -> np.ndarray:
    """``[site, letter]``, from site 0 on: whether the pattern admits each of the `Tables.rungs`."""
    allowed = np.ones((1 + max([0, *(x for (x, _), _ in pattern)]), len(letters)))
    for (x, lane), state in pattern:
        allowed[x] *= letters[:, lane] == state
    return allowed


def summed_over(tables: Any, places: np.ndarray, xp: Any) -> Any:
    """``[..., word]``: the sum over the relatives that a `Vocabulary` lists for each word."""
    return xp.concatenate([tables, 0 * tables[..., :1]], axis=-1)[..., places].sum(-1)
