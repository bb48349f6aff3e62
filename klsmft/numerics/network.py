"""A closed system as a reaction network, solved to full relative precision however stiff it is.

The unknowns are the logarithms of the cluster's probabilities. They obey two sets of equations,
each linear in positive terms:

    (constraints) x (probabilities) = densities,        (changes) x (rates of events) = 0.

At low temperature the terms differ by hundreds of decades, and what decides the state is often a
combination of equations in which all the large terms cancel. Round-off would hide it. So before
each evaluation both matrices are row-reduced, exactly, with the largest terms as pivots. Every row
then balances terms that no other row is led by, and is solved as log(gain) = log(loss).
"""

import functools
from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.hierarchy.cluster import patterns_on
from klsmft.numerics.elimination import independent_rows, reduced_by_size
from klsmft.numerics.theory import Point, Theory


class Network(Theory):
    """The unknowns are log(table / table of the random filling)."""

    @property
    @abstractmethod
    def changes(self) -> np.ndarray:
        """``[independent probability, event]``: whole numbers, with independent rows."""

    @abstractmethod
    def log_events(self, log_table: Array, log_rates: Array) -> Array:
        """The log of how often each event happens."""

    @property
    def size(self) -> int:
        return len(self.cluster.shapes) * self.dynamics.states**self.cluster.sites

    def log_table(self, unknowns: Array, filling: Array) -> Array:
        return unknowns + self.log_random_table(filling)

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        return self.with_jacobian(unknowns, point)[:2]

    def with_jacobian(self, unknowns: Array, point: Point) -> tuple[Array, Array, Array]:
        log_table = self.log_table(unknowns, point.filling)
        residual, jacobian = log_balances(self._constraints, log_table, point.filling)
        if len(self.changes):
            events, pull_back = jax.vjp(lambda x: self.log_events(x, point.log_rates), log_table)
            balances, by_event = log_balances(self.changes, events)
            residual = jnp.concatenate([residual, balances])
            jacobian = jnp.concatenate([jacobian, *jax.vmap(pull_back)(by_event)])
        return residual, abs(residual).max(), jacobian

    @functools.cached_property
    def _constraints(self) -> np.ndarray:
        """Independent rows that map (table, filling) to zero."""
        states = self.dynamics.states
        first_site = np.zeros((states, self.size))
        for index, pattern in enumerate(patterns_on(self.cluster.shapes[0], states)):
            first_site[pattern[0][1], index] = 1
        agreement = np.pad(self.consistency(), ((0, 0), (0, states)))
        return independent_rows(np.vstack([np.hstack([first_site, -np.eye(states)]), agreement]))


def log_balances(
    matrix: np.ndarray, logs: Array, constants: Array | None = None
) -> tuple[Array, Array]:
    """Equations that hold where ``matrix @ [exp(logs), constants]`` is zero, and their Jacobian."""
    reduced, leading = reduced_by_size(matrix, jax.lax.stop_gradient(logs))
    coefficients = reduced[:, : len(logs)]
    # Terms that are larger than a row's leading one have been eliminated from it.
    terms = coefficients * jnp.exp(jnp.where(coefficients == 0, 0, logs - leading[:, None]))
    gain, loss = (jnp.where(sign * terms > 0, sign * terms, 0).sum(1) for sign in (+1, -1))
    if constants is not None:  # summed first: c - (1 - c) must vanish at half filling
        constant = (reduced[:, len(logs) :] * constants).sum(1)
        constant *= jnp.exp(jnp.minimum(-leading, 690))
        gain += jnp.where(constant > 0, constant, 0)
        loss -= jnp.where(constant > 0, 0, constant)
    return jnp.log(gain / loss), terms * jnp.where(terms > 0, 1 / gain[:, None], 1 / loss[:, None])
