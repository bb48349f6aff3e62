"""The n-cluster theory of a one-dimensional lattice."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.hierarchy.cluster import Cluster
from klsmft.models.dynamics import Dynamics
from klsmft.models.patterns import Pattern
from klsmft.numerics import chain_statistics
from klsmft.numerics.chain_flows import Flows, array_flows, symbolic_flows
from klsmft.numerics.odds import odds_residual
from klsmft.numerics.theory import Point, Theory

SYMBOLIC_LENGTH = 4
"""Patterns up to this long go through SymPy, where fast moves cancel exactly; longer by arrays."""


class Chain(Theory):
    """Observables and time evolution. The two subclasses are two ways to the steady state."""

    def __init__(self, dynamics: Dynamics, cluster: Cluster, symbolic: int = SYMBOLIC_LENGTH):
        super().__init__(dynamics, cluster)
        self.n, self.states = cluster.sites, dynamics.states
        shortest_array = max(symbolic + 1, dynamics.reach[0] - 1)
        self.symbolic = self.n if dynamics.update == "parallel" else shortest_array - 1

    def pair_odds(self, point: Point) -> Array:
        """A guess at the pairs' log odds ratios: their gain over loss in the random filling.

        For KLS that is the pair theory's solution, and from it any cluster takes about four steps.
        """
        levels = [jnp.zeros(1), jnp.log(point.filling)]
        (flows,) = self._random_pairs(levels, point.log_rates)
        return odds_residual(*flows, self.states) / 4

    def change(self, log_table: Array, log_rates: Array) -> Array:
        ((gain, loss),) = self._top_level(self.levels(log_table), log_rates)
        return jnp.exp(gain) - jnp.exp(loss)

    def consistency(self) -> np.ndarray:
        shorter, site = np.eye(self.states ** (self.n - 1)), np.ones(self.states)
        return np.kron(shorter, site) - np.kron(site, shorter)

    def probabilities(self, log_table: Array, patterns: tuple[Pattern, ...]) -> Array:
        return chain_statistics.probabilities(self.levels(log_table), patterns)

    def gap_distribution(self, log_table: Array, count: int) -> Array:
        return chain_statistics.gap_distribution(self.levels(log_table), count)

    def pair_correlation(self, log_table: Array, count: int) -> Array:
        return chain_statistics.pair_correlation(self.levels(log_table), count)

    def structure_factor(self, log_table: Array, k: Array) -> Array:
        return chain_statistics.structure_factor(self.levels(log_table), k)

    def levels(self, log_table: Array) -> list[Array]:
        return chain_statistics.marginals(log_table, self.states, self.n)

    @functools.cached_property
    def _random_pairs(self) -> Flows:
        return symbolic_flows(self.dynamics, 1, range(2, 3))

    @functools.cached_property
    def _top_level(self) -> Flows:
        return self._lowered(self.n)[0]

    def _lowered(self, shortest: int) -> list[Flows]:
        short = range(shortest, min(self.symbolic, self.n) + 1)
        long = range(max(shortest, self.symbolic + 1), self.n + 1)
        parts = [symbolic_flows(self.dynamics, self.n, short)] if short else []
        return parts + ([array_flows(self.dynamics, long)] if long else [])
