"""Forms with the least work in each evaluation, for the quick ways of following a table in time.

They list flows between the cluster's states, not events. Moves that cancel then do so only to
round-off, which is harmless unless the rates lie many decades apart.
"""

import functools
import itertools
from collections import Counter

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.regions import narrowed
from klsmft.lattices.patterns import sites_of
from klsmft.models.moves import transitions
from klsmft.solvers.logspace import log_sums
from klsmft.theory.accelerated.blocks import long_flows
from klsmft.theory.accelerated.odds_form import ChainOdds
from klsmft.theory.dense.lowering import Terms
from klsmft.theory.dense.windows import WindowNetwork

_LISTED_STATES = 32


class ChainFlows(ChainOdds):
    """The gain and the loss of each state of a cluster on a chain."""

    cancels_exactly = False

    @property
    def working_bytes(self) -> float:
        return 8.0 * self.table_size * (40 + 6 * self.states ** self.dynamics.reach[0])

    def gain_and_loss(self, log_table: Array, log_rates: Array) -> Array:
        if self.table_size <= _LISTED_STATES or self.n < self.dynamics.reach[0]:
            return super().gain_and_loss(log_table, log_rates)
        return long_flows(self.dynamics, self.n)(self.levels(log_table), log_rates)


class TreeFlows(WindowNetwork):
    """For windows that are trees, as those of pairs are.

    What a rule does to one cluster then depends only on the sites of those two, as all other
    branches sum to 1. For a reaction on a bond that leaves three sites of the window's eight.
    """

    cancels_exactly = False

    @property
    def motion(self) -> np.ndarray:
        return np.kron([1.0, -1.0], np.eye(self.table_size))

    def moves(self, log_table: Array, log_rates: Array) -> Terms:
        """Each state's gain, and then its loss."""
        powers, sums = self._terms
        regions = [self._regions.logs(log_table)] if self.windows else []
        return Terms(log_sums(sums)(powers @ jnp.concatenate([log_rates, log_table, *regions])))

    @functools.cached_property
    def _terms(self) -> tuple[np.ndarray, list[Counter[int]]]:
        """The power of each rate, entry and region in each term; and the terms of each sum."""
        rates, (source, target, rate) = len(self.dynamics.rates), self._direct
        unit = np.eye(rates + self.size + self._regions.size)
        terms = [unit[rate] + unit[rates + source]]
        for window, bare, rules, _ in self.closure.moves:
            for cluster in window.clusters:
                start = self.offset_of(cluster)
                if start is None or set(cluster).isdisjoint(sites_of(bare.after)):
                    continue
                part = narrowed(window, frozenset(cluster + rules[0].reads))
                moves = transitions(rules, part.sites, self.states)
                terms.append(unit[moves.rate])
                for region, power in itertools.chain(*part.factors):
                    places = self._regions.places(region, part.sites)[moves.before]
                    terms[-1] += power * unit[rates + self.size + places]
                old, new = moves.seen_on(cluster)
                source, target = np.append(source, start + old), np.append(target, start + new)
        powers, term = np.unique(np.vstack(terms), axis=0, return_inverse=True)
        entries = itertools.product((target, source), range(self.size))
        return powers, [Counter(term.ravel()[ends == k].tolist()) for ends, k in entries]
