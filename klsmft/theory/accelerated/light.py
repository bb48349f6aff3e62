"""Forms with the least work in each evaluation, for the quick ways of following a table in time.

They list flows between the cluster's states, not events. Moves that cancel then do so only to
round-off, which is harmless unless the rates lie many decades apart.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.regions import Window, narrowed
from klsmft.lattices.patterns import sites_of
from klsmft.models.moves import transitions
from klsmft.solvers.logspace import log_sums, picked
from klsmft.theory.accelerated.blocks import long_flows
from klsmft.theory.accelerated.odds_form import ChainOdds
from klsmft.theory.dense.lowering import Terms
from klsmft.theory.dense.regions import Regions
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
        regions, places, source, target = self._terms
        factors = [regions.factors(log_table, followed=True)] if regions.windows else []
        logs = picked(jnp.concatenate([log_rates, log_table, *factors, jnp.zeros(1)]), places)
        sums = (np.flatnonzero(x == k) for x in (target, source) for k in range(self.table_size))
        return Terms(log_sums([dict.fromkeys(each.tolist(), 1) for each in sums])(logs))

    @functools.cached_property
    def _terms(self) -> tuple[Regions, np.ndarray, np.ndarray, np.ndarray]:
        """The logs that add up to each flow, as ``[:, flow]``; and its source and target."""
        found: list[tuple[Window, np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = []
        for window, bare, rules, _ in self.closure.moves:
            for cluster in window.clusters:
                start = self._start(cluster)
                if start is None or set(cluster).isdisjoint(sites_of(bare.after)):
                    continue
                part = narrowed(window, frozenset(cluster + sites_of(rules[0].before)))
                moves = transitions(rules, part.sites, self.states)
                old, new = moves.seen_on(cluster)
                found.append((part, moves.before, moves.rate, start + old, start + new))
        regions = Regions(self.cluster, self.states, list(dict.fromkeys(f[0] for f in found)))
        rates, (source, target, rate) = len(self.dynamics.rates), self._direct
        places = [np.stack([rate, rates + source])]
        for part, state, rate, old, new in found:
            places.append(np.vstack([rate, rates + self.size + regions.members(part)[:, state]]))
            source, target = np.append(source, old), np.append(target, new)
        most = max(map(len, places))
        padded = [np.pad(x, [(0, most - len(x)), (0, 0)], constant_values=-1) for x in places]
        return regions, np.hstack(padded), source, target
