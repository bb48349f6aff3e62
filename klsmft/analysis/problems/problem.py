"""The one interface to the closed equations, whichever form they are kept in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from klsmft.closures.choice import for_comparison
from klsmft.errors import PhysicsWarning
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.lattice import Lattice
from klsmft.models.chain import displacements
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of
from klsmft.solvers.failure import OnFailure

STATIC = {"static": True}
"""Marks a field that is no array, for JAX."""

ByDistance = Literal["gap_distribution", "pair_correlation"]


class Solution(NamedTuple):
    """Arrays have the shape of the points, then any times, then the axes named."""

    problem: "Problem"
    times: Any
    """None for the steady state."""
    frequencies: Any
    """``[..., class, rule]``: how often the rule fires on a site of that class."""
    filling: Any
    """``[..., class, state]``: the probability of each state of a site."""
    tables: Any
    """The probabilities of the cluster's states, as the problem keeps them."""
    zero: Any
    """A probability below this stands for an exact zero."""
    converged: Any
    caveat: Any = None
    """What the solver noticed at each point, for `Problem.caveats` to put into words."""


class Weights(NamedTuple):
    """A result R = Σ weight × array, over these arrays of a `Solution`. They broadcast."""

    frequencies: Any
    filling: Any
    tables: Any = None


class Slopes(NamedTuple):
    """The derivatives of such a sum in the steady state: see `Sensitivity`."""

    solution: Solution
    value: Any
    by_parameter: Mapping[str, Any]
    by_species: Any
    """``[..., species]``: in the density of each."""
    by_site: Any = None
    by_end: Any = None
    """On a chain: in the log of the bulk rates at each site, and of the rates at each end."""


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """One model at one cluster, with its parameters and its start at any number of points."""

    model: Model
    start_given: bool = field(metadata=STATIC)
    """Whether the user has chosen the start, and not just what is conserved."""
    solvable: bool = field(metadata=STATIC, default=True, kw_only=True)
    """False if it only serves to read a solution, which no longer follows from its numbers."""

    @property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.model)

    @property
    @abstractmethod
    def cluster(self) -> Cluster:
        """The sites that are treated exactly."""

    @property
    @abstractmethod
    def lattice(self) -> Lattice:
        """It says what the classes of site are."""

    @property
    @abstractmethod
    def filling(self) -> Any:
        """``[..., state]``, if the start is a random filling; else None."""

    @property
    def is_exact(self) -> bool:
        """Whether the cluster is the whole lattice, so that nothing is neglected."""
        return self.lattice.ends and self.cluster.sites == self.lattice.length

    # Solving.

    @abstractmethod
    def steady(self, on_failure: OnFailure) -> Solution:
        """The steady state."""

    @abstractmethod
    def evolve(self, times: Any, on_failure: OnFailure) -> Solution:
        """The state at one time, or at each of a list of them."""

    @abstractmethod
    def slopes(self, weights: Weights, on_failure: OnFailure, first_only: bool = False) -> Slopes:
        """The steady state, with the derivatives of a result.

        With ``first_only``, nothing slower is tried where the first attempt fails.
        """

    def flux_slopes(self, on_failure: OnFailure, first_only: bool = False) -> Slopes:
        """Those of the net flux."""
        steps = displacements(self.dynamics, self.lattice).sum(-1)
        return self.slopes(Weights(steps, np.zeros(1)), on_failure, first_only)

    @abstractmethod
    def caveats(self, solution: Solution, check_stability: bool) -> Iterator[PhysicsWarning]:
        """Why a solution that is correct may not be the one that the user has in mind."""

    # Related problems.

    @abstractmethod
    def with_cluster(self, cluster: Cluster) -> Self:
        """The same start, in the built-in closure of another cluster."""

    @abstractmethod
    def with_filling(self, filling: Any) -> Self:
        """The same equations, from another random filling ``[..., state]``."""

    def for_comparison(self) -> Self:
        """The same at the cluster that the closure's error is estimated from."""
        return self.with_cluster(for_comparison(self.dynamics, self.cluster))

    def with_whole_particles(self, solution: Solution) -> Self | None:
        """On a finite lattice with a fixed number of particles: see `closure_error`."""
        return None

    # Reading a solution, through the closure where a pattern does not fit in the cluster.

    @abstractmethod
    def plain_tables(self, solution: Solution) -> np.ndarray:
        """``[..., class, entry]``: the probabilities of the cluster's states."""

    @abstractmethod
    def probability(self, solution: Solution, pattern: str, at: Any) -> Any:
        """``[..., *at.shape]``, for a pattern that starts there."""

    @abstractmethod
    def by_distance(self, solution: Solution, quantity: ByDistance, count: int) -> Any:
        """``[..., distance]``."""

    @abstractmethod
    def structure_factor(self, solution: Solution, k: Any, marked: tuple[bool, ...]) -> Any:
        """``[..., *k.shape]``, of the ``marked`` states; NaN where correlations reach too far."""
