"""What the solvers need to know about a closed system, whatever its lattice or closure."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.hierarchy.cluster import Cluster
from klsmft.models.dynamics import Dynamics
from klsmft.models.patterns import Pattern
from klsmft.numerics.elimination import factorised


class Point(NamedTuple):
    """One set of parameters: the log of each of `factors`, and each state's share (above 0)."""

    log_rates: Array
    filling: Array


class Linearised(NamedTuple):
    """The equations at one value of the unknowns."""

    residual: Array
    imbalance: Array
    """The largest |log(gain / loss)| of any pattern."""
    solve: Callable[[Array], Array]
    """Applies the inverse of the Jacobian; linear and differentiable."""
    regular: Array
    """Whether the Jacobian is far enough from singular that the residual pins the root down."""


class Step(NamedTuple):
    """A step of Newton's method, and the state of the equations before it."""

    change: Array
    imbalance: Array
    regular: Array


class Theory(ABC):
    """A closure of one model's hierarchy at one cluster, in JAX. Every method sees a single point.

    A *table* lists the probabilities of the cluster's states, flat, in the order of `patterns_on`
    for each of the cluster's shapes in turn. The *unknowns* are unconstrained numbers that
    give a table at a given filling; zero is the random filling itself.
    """

    longest_step = 8.0
    """How far one Newton step may move an unknown."""
    patience, max_steps = 10, 400
    """Newton steps before turning to an easier problem on the way, and before giving up."""
    fallback: "Theory | None" = None
    """A slower form of the same equations, for the points at which this one fails."""

    def __init__(self, dynamics: Dynamics, cluster: Cluster) -> None:
        """Cheap: nothing of the cluster's size is built until it is used."""
        self.dynamics = dynamics
        self.cluster = cluster

    def log_random_table(self, filling: Array) -> Array:
        """The log table of independent sites."""
        logs = [jnp.log(filling)] * self.cluster.sites
        one_shape = functools.reduce(lambda left, right: (left[:, None] + right).ravel(), logs)
        return jnp.tile(one_shape, len(self.cluster.shapes))

    # The steady state, for rules that conserve every species.

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of unknowns."""

    @property
    @abstractmethod
    def working_bytes(self) -> float:
        """About how much memory solving one point takes, gradient included."""

    @abstractmethod
    def log_table(self, unknowns: Array, filling: Array) -> Array:
        """The logarithm of the table."""

    @abstractmethod
    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        """At least `size` equations, each of order one however rare, and the imbalance."""

    def first_guess(self, point: Point) -> Array:
        """Where Newton's method starts."""
        return jnp.zeros(self.size)

    def linearise(self, unknowns: Array, point: Point) -> Linearised:
        """By default with the full Jacobian."""
        residual, imbalance, jacobian = self.with_jacobian(unknowns, point)
        return Linearised(residual, imbalance, *factorised(jacobian))

    def newton_step(self, unknowns: Array, point: Point) -> Step:
        """It need not be exact, nor differentiable."""
        here = self.linearise(unknowns, point)
        return Step(-here.solve(here.residual), here.imbalance, here.regular)

    def with_jacobian(self, unknowns: Array, point: Point) -> tuple[Array, Array, Array]:
        """The residual, the imbalance and the Jacobian."""

        def equations(u: Array) -> tuple[Array, tuple[Array, Array]]:
            residual, imbalance = self.residual(u, point)
            return residual, (residual, imbalance)

        jacobian, (residual, imbalance) = jax.jacfwd(equations, has_aux=True)(unknowns)
        return residual, imbalance, jacobian

    # Time evolution, for any rules.

    @abstractmethod
    def change(self, log_table: Array, log_rates: Array) -> Array:
        """d(table)/dt, or its change in one parallel step."""

    @abstractmethod
    def consistency(self) -> np.ndarray:
        """A matrix that maps to zero exactly those tables whose overlapping parts agree."""

    # Observables.

    @abstractmethod
    def probabilities(self, log_table: Array, patterns: tuple[Pattern, ...]) -> Array:
        """The probability of each pattern, through the closure where it does not fit."""

    @abstractmethod
    def gap_distribution(self, log_table: Array, count: int) -> Array:
        """The chance that a particle has 0 to ``count - 1`` empty sites ahead of it."""

    @abstractmethod
    def pair_correlation(self, log_table: Array, count: int) -> Array:
        """<n_0 n_r> - c² along the field, for r = 0 to ``count - 1``."""

    @abstractmethod
    def structure_factor(self, log_table: Array, k: Array) -> Array:
        """Σ_r e^{ikr} (<n_0 n_r> - c²) over the lattice, at one k; NaN if it cannot be trusted."""
