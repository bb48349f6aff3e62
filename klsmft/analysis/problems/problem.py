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


class Slopes(NamedTuple):
    """The derivatives of the steady flux: see `FluxGradient`."""

    solution: Solution
    flux: Any
    by_parameter: Mapping[str, Any]
    by_species: Any
    """``[..., species]``: in the density of each."""
    control: Any = None
    end_control: Any = None


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """One model at one cluster, with its parameters and its start at any number of points."""

    model: Model
    start_given: bool = field(metadata=STATIC)
    """Whether the user has chosen the start, and not just what is conserved."""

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
    def slopes(self, on_failure: OnFailure, first_only: bool = False) -> Slopes:
        """The steady state, with the derivatives of its flux.

        With ``first_only``, nothing slower is tried where the first attempt fails.
        """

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
    def probability(self, solution: Solution, pattern: str, at: int | None) -> Any:
        """Of a pattern that starts on that site; by default the mean over the sites."""

    @abstractmethod
    def by_distance(self, solution: Solution, quantity: ByDistance, count: int) -> Any:
        """``[..., distance]``."""

    @abstractmethod
    def structure_factor(self, solution: Solution, k: Any) -> Any:
        """``[..., *k.shape]``; NaN where the correlations reach too far."""
