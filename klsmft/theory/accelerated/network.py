"""Small clusters on a chain, as a network of events."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.hierarchy.events import Events, count_events, events
from klsmft.solvers.logspace import picked
from klsmft.solvers.newton import Point
from klsmft.theory.accelerated.chain import Chain
from klsmft.theory.accelerated.flows import listed, look_ups
from klsmft.theory.accelerated.odds import levels_from_odds
from klsmft.theory.dense.lowering import Terms
from klsmft.theory.dense.network import ReactionNetwork
from klsmft.theory.dense.transfer import extended


class ChainNetwork(Chain, ReactionNetwork):
    """Accurate however stiff the rates, but the events number about the square of the states."""

    @property
    def working_bytes(self) -> float:
        return 40.0 * self.size * (self.size + count_events(self.dynamics, self.n))

    @property
    def changes(self) -> np.ndarray:
        return self._events.changes

    def events(self, log_table: Array, log_rates: Array) -> Terms:
        return Terms(picked(listed(self.levels(log_table), log_rates), self._look_ups))

    @functools.cached_property
    def motion(self) -> np.ndarray:
        return self.by_unknown @ self.changes

    def moves(self, log_table: Array, log_rates: Array) -> Terms:
        return self.events(log_table, log_rates)

    gain_and_loss = ReactionNetwork.gain_and_loss

    def first_guess(self, point: Point) -> Array:
        if self.n == 1:
            return super().first_guess(point)
        pairs = levels_from_odds(self.pair_odds(point), jnp.log(point.filling), 2)
        return extended(pairs, self.n)[-1] - self.log_random_table(point.filling)

    @functools.cached_property
    def _events(self) -> Events:
        return events(self.dynamics, self.closure.unknowns)

    @functools.cached_property
    def _look_ups(self) -> np.ndarray:
        terms = (
            ((rate,), np.unravel_index(word, (self.states,) * length))
            for rate, length, word in zip(*self._events[:3], strict=True)
        )
        return look_ups(self.dynamics, self.n, terms)
