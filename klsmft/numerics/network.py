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
from klsmft.numerics.theory import Point, Theory


class Network(Theory):
    """The unknowns are log(table / table of the random filling)."""

    jacobian = staticmethod(jax.jacrev)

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
        log_table = self.log_table(unknowns, point.filling)
        rows = [log_balances(self._constraints, log_table, point.filling)]
        if len(self.changes):
            rows.append(log_balances(self.changes, self.log_events(log_table, point.log_rates)))
        residual = jnp.concatenate(rows)
        return residual, abs(residual).max()

    @functools.cached_property
    def _constraints(self) -> np.ndarray:
        """Independent rows that map (table, filling) to zero."""
        states = self.dynamics.states
        first_site = np.zeros((states, self.size))
        for index, pattern in enumerate(patterns_on(self.cluster.shapes[0], states)):
            first_site[pattern[0][1], index] = 1
        agreement = np.pad(self.consistency(), ((0, 0), (0, states)))
        return independent_rows(np.vstack([np.hstack([first_site, -np.eye(states)]), agreement]))


def log_balances(matrix: np.ndarray, logs: Array, constants: Array | None = None) -> Array:
    """Equations that hold where ``matrix @ [exp(logs), constants]`` is zero; see above."""
    count = len(logs)
    reduced, leading = _row_reduced(matrix, jax.lax.stop_gradient(logs))
    # Terms that are larger than a row's leading one have been eliminated from it.
    excess = jnp.where(reduced[:, :count] == 0, 0, logs - leading[:, None])
    terms = reduced[:, :count] * jnp.exp(excess)
    gain, loss = (jnp.where(s * reduced[:, :count] > 0, s * terms, 0).sum(1) for s in (1, -1))
    if constants is not None:  # summed first: c - (1 - c) must vanish at half filling
        constant = (reduced[:, count:] * constants).sum(1) * jnp.exp(jnp.minimum(-leading, 690))
        gain += jnp.where(constant > 0, constant, 0)
        loss -= jnp.where(constant > 0, 0, constant)
    return jnp.log(gain) - jnp.log(loss)


def _row_reduced(matrix: np.ndarray, sizes: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination, largest term first; also the size of each row's pivot."""
    rows, count = np.arange(len(matrix)), len(sizes)

    def eliminate(step: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Any nonzero entry of the row will do, as long as it is the row's largest term: a multiple
        # of this row then brings nothing into another that is larger than what it removes.
        reduced, leading = state
        line = reduced[step]
        candidates = jnp.where(line[:count] != 0, sizes, -jnp.inf)
        pivot = candidates.argmax()
        multiples = jnp.where(rows == step, 0, reduced[:, pivot] / line[pivot])
        reduced = reduced - multiples[:, None] * line
        reduced = jnp.where(abs(reduced) < 1e-9, 0, reduced)  # the entries are small fractions
        return reduced, jnp.where(rows == step, sizes[pivot], leading)

    return jax.lax.fori_loop(0, len(rows), eliminate, (jnp.asarray(matrix), jnp.zeros(len(rows))))


def independent_rows(matrix: np.ndarray) -> np.ndarray:
    """The rows that are no combination of those before them."""
    basis, kept = np.zeros((0, matrix.shape[1])), []
    for line in matrix:
        new = line - (basis @ line) @ basis
        if (norm := np.linalg.norm(new)) > 1e-6:
            basis = np.vstack([basis, new / norm])
            kept.append(line)
    return np.array(kept).reshape(-1, matrix.shape[1])
