"""The n-cluster theory of a uniform, infinite chain."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.closure import Closure
from klsmft.closures.markov import MarkovClosure
from klsmft.hierarchy.balance import after_one_step
from klsmft.lattices.cluster import parse_cluster
from klsmft.lattices.lattice import CHAIN
from klsmft.lattices.patterns import Pattern
from klsmft.models.dynamics import Dynamics
from klsmft.solvers.newton import Point
from klsmft.theory.accelerated.flows import pattern_flows
from klsmft.theory.accelerated.odds import odds_residual
from klsmft.theory.dense import transfer
from klsmft.theory.dense.form import Form
from klsmft.theory.dense.lowering import Terms


def markov_closure(dynamics: Dynamics, n: int) -> MarkovClosure:
    """The closure of the n-cluster."""
    return MarkovClosure(dynamics, parse_cluster(n, CHAIN))


class Chain(Form):
    """The observables and the time evolution of a chain.

    Each subclass has its own unknowns for the steady state.
    """

    def __init__(self, closure: Closure) -> None:
        super().__init__(closure)
        self.n = self.cluster.sites

    def pair_odds(self, point: Point) -> Array:
        """A guess at the pairs' log odds ratios: their gain over loss in the random filling.

        For KLS that is the pair theory's solution, and from it any cluster takes about four steps.
        """
        levels = [jnp.zeros(1), jnp.log(point.filling)]
        flows = pattern_flows(self.dynamics, 1, range(2, 3))(levels, point.log_rates)
        return odds_residual(flows, self.states, 2) / 4

    @functools.cached_property
    def motion(self) -> np.ndarray:
        """The moves are each pattern's gain, and then its loss."""
        return np.kron([1.0, -1.0], np.eye(self.table_size))

    def moves(self, log_table: Array, log_rates: Array) -> Terms:
        flows = pattern_flows(self.dynamics, self.n, range(self.n, self.n + 1))
        return Terms(flows(self.levels(log_table), log_rates).ravel())

    def gain_and_loss(self, log_table: Array, log_rates: Array) -> Array:
        return self.moves(log_table, log_rates).values.reshape(2, -1)

    def updated(self, log_table: Array, log_rates: Array) -> Array:
        later = pattern_flows(self.dynamics, self.n, range(self.n, self.n + 1), after_one_step)
        return later(self.levels(log_table), log_rates)[0]

    def growth(self, unknowns: Array, point: Point) -> Array:
        """Always stable: rules that mix on a chain have a single root, which attracts."""
        return jnp.array(-jnp.inf)

    def probabilities(
        self, log_table: Array, patterns: tuple[Pattern, ...], followed: bool
    ) -> Array:
        return transfer.probabilities(self.levels(log_table), patterns)
