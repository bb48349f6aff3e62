"""Clusters of middling size on a chain, as array operations in log odds ratios."""

import functools

import jax.numpy as jnp
from jax import Array

from klsmft.numerics.chain.flows import Flows
from klsmft.numerics.chain.level_groups import padded
from klsmft.numerics.chain.odds import count_odds, levels_from_odds, odds_residual
from klsmft.numerics.chain.theory import Chain
from klsmft.numerics.core.theory import Point


class ChainOdds(Chain):
    """The unknowns are the log odds ratios of every level up to n: see `odds`."""

    longest_step = 2.0

    @property
    def size(self) -> int:
        return count_odds(self.states, self.n)

    @property
    def working_bytes(self) -> float:
        longer = self.states ** (self.dynamics.reach[0] - 1)
        return 8.0 * self.states**self.n * (10 * longer + 6 * self.n) * (self.size + 8)

    def first_guess(self, point: Point) -> Array:
        return padded(self.pair_odds(point), self.size)

    def log_table(self, unknowns: Array, filling: Array) -> Array:
        return levels_from_odds(unknowns, jnp.log(filling), self.n)[-1]

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        levels = levels_from_odds(unknowns, jnp.log(point.filling), self.n)
        flows = [pair for part in self._every_level for pair in part(levels, point.log_rates)]
        residual = jnp.concatenate([odds_residual(*pair, self.states) for pair in flows])
        return residual, abs(jnp.concatenate([gain - loss for gain, loss in flows])).max()

    @functools.cached_property
    def _every_level(self) -> list[Flows]:
        return self._lowered(2)
