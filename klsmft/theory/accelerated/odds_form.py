"""Clusters of middling size on a chain, as array operations in log odds ratios."""

import jax.numpy as jnp
from jax import Array

from klsmft.hierarchy.derive import count_surroundings
from klsmft.models.mixing import mixes
from klsmft.solvers.newton import Point
from klsmft.theory.accelerated.chain import Chain
from klsmft.theory.accelerated.flows import pattern_flows
from klsmft.theory.accelerated.odds import count_odds, levels_from_odds, odds_residual, padded


class ChainOdds(Chain):
    """The unknowns are the log odds ratios of every level up to n: see `odds`."""

    longest_step = 2.0

    @property
    def size(self) -> int:
        return count_odds(self.states, self.n)

    @property
    def working_bytes(self) -> float:
        if self.dynamics.update == "parallel" and not mixes(self.dynamics):  # then it is iterated
            return 3e4 * count_surroundings(self.dynamics, self.n)
        longer = self.states ** (self.dynamics.reach[0] - 1)
        return 8.0 * self.states**self.n * (10 * longer + 6 * self.n) * (self.size + 8)

    def first_guess(self, point: Point) -> Array:
        return padded(self.pair_odds(point), self.size)

    def log_table(self, unknowns: Array, filling: Array) -> Array:
        return levels_from_odds(unknowns, jnp.log(filling), self.n)[-1]

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        flows = self.flows(unknowns, point)
        return odds_residual(flows, self.states, self.n), abs(flows[0] - flows[1]).max()

    def flows(self, unknowns: Array, point: Point) -> Array:
        """``[log gain or log loss, pattern]``, for the patterns of 2 to n sites."""
        levels = levels_from_odds(unknowns, jnp.log(point.filling), self.n)
        return pattern_flows(self.dynamics, self.n, range(2, self.n + 1))(levels, point.log_rates)
