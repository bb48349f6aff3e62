"""A closed system as a reaction network, solved to full relative precision however stiff it is.

The unknowns are the logarithms of the cluster's probabilities. They obey two sets of equations,
each linear in positive terms:

    (constraints) x (probabilities) = densities,        (changes) x (rates of events) = 0.

At low temperature the terms differ by hundreds of decades, and what decides the state is often a
combination of equations in which all the large terms cancel. Round-off would hide it. So before
each evaluation both matrices are row-reduced, exactly, with the largest terms as pivots. Every row
then has a leading term that is in no other row, and is solved as log(gain) = log(loss).
"""

import functools
from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.models.rates.evaluation import VANISHING
from klsmft.solvers.elimination import (
    factorised,
    independent_rows,
    log_spectral_radius,
    reduced_by_size,
)
from klsmft.solvers.newton import Point
from klsmft.theory.dense.form import Form
from klsmft.theory.dense.lowering import Terms


class ReactionNetwork(Form):
    """The unknowns are log(table / table of the random filling)."""

    @property
    @abstractmethod
    def changes(self) -> np.ndarray:
        """``[independent probability, event]``: whole numbers, with independent rows."""

    @property
    def identities(self) -> np.ndarray:
        """Rows like `changes` that always give zero. Adding them can eliminate large terms."""
        return self.changes[:0]

    @abstractmethod
    def events(self, log_table: Array, log_rates: Array) -> Terms:
        """How often each event happens."""

    @property
    def size(self) -> int:
        return self.table_size

    def log_table(self, unknowns: Array, filling: Array) -> Array:
        return unknowns + self.log_random_table(filling)

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        return self.with_jacobian(unknowns, point)[:2]

    def with_jacobian(self, unknowns: Array, point: Point) -> tuple[Array, Array, Array]:
        log_table = self.log_table(unknowns, point.filling)
        residual, (jacobian, _) = log_balances(self._constraints, Terms(log_table), point.filling)
        if len(self.changes):
            events, pull_back = jax.vjp(lambda x: self.events(x, point.log_rates), log_table)
            both = log_balances(np.vstack([self.identities, self.changes]), events)
            balances, by_event = jax.tree.map(lambda rows: rows[len(self.identities) :], both)
            residual = jnp.concatenate([residual, balances])
            jacobian = jnp.concatenate([jacobian, *jax.vmap(pull_back)(by_event)])
        return residual, abs(residual).max(), jacobian

    def fastest_growth(self, jacobian: Array) -> Array:
        """`growth`, from the Jacobian J of the equations in time.

        One step of the trapezoidal rule multiplies a mode by (1 + λ/2) / (1 - λ/2), which is
        larger than 1 just where Re λ > 0. A parallel step multiplies it by 1 + λ.
        """
        unit = jnp.eye(len(jacobian))
        if not len(jacobian):
            return jnp.array(-jnp.inf)
        if self.dynamics.update == "parallel":
            return log_spectral_radius(unit + jacobian)
        solve, _ = factorised(unit - jacobian / 2)
        return log_spectral_radius(jax.vmap(solve, 1, 1)(unit + jacobian / 2))

    @functools.cached_property
    def _constraints(self) -> np.ndarray:
        """Independent rows that map (table, filling) to zero."""
        fillings = [
            np.hstack([self.total_filling(sites), -len(sites) * np.eye(self.states)])
            for sites, _ in self.dynamics.components
        ]
        starts = list(self.cluster.starts(self.states).values())
        totals = np.diff(np.add.reduceat(np.eye(self.size), starts), axis=0)
        agreement = np.pad(np.vstack([self.consistency(), totals]), ((0, 0), (0, self.states)))
        return independent_rows(np.vstack([*fillings, agreement]))


def log_balances(
    matrix: np.ndarray, terms: Terms, constants: Array | None = None, linear: bool = False
) -> tuple[Array, Terms]:
    """Equations that hold where ``matrix @ [terms, constants]`` is zero, and their Jacobian.

    They are log(gain / loss), or if ``linear`` the relative difference. Newton's steps then do not
    depend on the pivots, and so keep any symmetry that the equations have.
    """
    logs, factors = terms
    sizes = logs if factors is None else logs + jnp.log(abs(factors) + VANISHING)
    reduced, leading = reduced_by_size(matrix, jax.lax.stop_gradient(sizes))
    coefficients = reduced[:, : len(logs)]
    # Terms that are larger than a row's leading one have been eliminated from it.
    scaled = coefficients * jnp.exp(jnp.where(coefficients == 0, 0, logs - leading[:, None]))
    signed = scaled if factors is None else scaled * factors
    gain, loss = jnp.where(signed >= 0, signed, 0).sum(1), jnp.where(signed < 0, -signed, 0).sum(1)
    if constants is not None:  # summed first: c - (1 - c) must vanish at half filling
        constant = (reduced[:, len(logs) :] * constants).sum(1)
        constant *= jnp.exp(jnp.minimum(-leading, 690))
        gain += jnp.where(constant > 0, constant, 0)
        loss -= jnp.where(constant > 0, 0, constant)
    if linear:
        scale = jax.lax.stop_gradient(gain + loss) / 2
        return (gain - loss) / scale, Terms(scaled / scale[:, None])
    shares = scaled * jnp.where(signed >= 0, 1 / gain[:, None], 1 / loss[:, None])
    slopes = Terms(shares) if factors is None else Terms(shares * factors, shares)
    return jnp.log(gain / loss), slopes
