"""Small clusters on a chain, as a network of events."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.hierarchy.events import Events, count_events, events
from klsmft.numerics.chain.markov import extended
from klsmft.numerics.chain.odds import levels_from_odds
from klsmft.numerics.chain.theory import Chain
from klsmft.numerics.core.lowering import Terms
from klsmft.numerics.core.network import Network
from klsmft.numerics.core.theory import Point


class ChainNetwork(Chain, Network):
    """Never defeated by stiffness, but the number of events grows as the square of the states."""

    @property
    def working_bytes(self) -> float:
        return 40.0 * self.size * (self.size + count_events(self.dynamics, self.n))

    @property
    def changes(self) -> np.ndarray:
        return self._events.changes

    def events(self, log_table: Array, log_rates: Array) -> Terms:
        rate, length, word, _ = self._events
        levels = extended(self.levels(log_table), length.max(initial=0))
        lengths, level = np.unique(length, return_inverse=True)
        starts = np.cumsum([0, *self.states**lengths])
        words = jnp.concatenate([jnp.zeros(0), *(levels[m] for m in lengths)])
        return Terms(words[starts[level] + word] + log_rates[rate])

    @functools.cached_property
    def motion(self) -> np.ndarray:
        return self.by_unknown @ self.changes

    def moves(self, log_table: Array, log_rates: Array) -> Terms:
        return self.events(log_table, log_rates)

    def first_guess(self, point: Point) -> Array:
        if self.n == 1:
            return super().first_guess(point)
        pairs = levels_from_odds(self.pair_odds(point), jnp.log(point.filling), 2)
        return extended(pairs, self.n)[-1] - self.log_random_table(point.filling)

    @functools.cached_property
    def _events(self) -> Events:
        return events(self.dynamics, self.closure.unknowns)
