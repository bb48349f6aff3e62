"""The one interface to the closed equations, whichever form they are kept in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, Self

import numpy as np

from klsmft.closures.choice import for_comparison
from klsmft.errors import PhysicsWarning
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.lattice import Lattice
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of
from klsmft.results.counting import counted_by
from klsmft.solvers.failure import OnFailure

if TYPE_CHECKING:
    from klsmft.models.timeline import Timeline
    from klsmft.solvers.driven import Motion

STATIC = {"static": True}
"""Marks a field that is no array, for JAX."""

Index = tuple[int, ...]
"""The index of one point, in the shape to which the parameters and the start broadcast."""
ByDistance = Literal["gap_distribution", "pair_correlation"]


class Solution(NamedTuple):
    """A solved `Problem`. Arrays have the axes of the points, of any times, and then their own."""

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
    """A steady result R = Σ weight × array, with its derivatives: see `Sensitivity`."""

    solution: Solution
    value: Any
    by_parameter: Mapping[str, Any]
    by_species: Any
    """``[..., species]``: ∂R/∂(the density of that species)."""
    by_place: Mapping[str, Any] = MappingProxyType({})
    """Site by site, ∂R/∂ ln(the rates at each place), under the names that `Sensitivity` uses."""


class LinearEquations(NamedTuple):
    """The equations about one steady state, M d(δx)/dt + K δx = B δp, and a result there.

    Here x are the unknowns, and p is a parameter. The result changes by c δx + D δp. The matrices
    may be sparse.
    """

    K: Any
    M: Any
    c: np.ndarray
    B: Any
    D: np.ndarray
    """B and D have a last axis for p, with one entry, or one for each site of a `PerSite`."""
    slowest: float
    """A mode that decays more slowly than this counts as conserved."""


class Noise(NamedTuple):
    """``[class of site, rule]``: what each kind of move adds to the variance of a current."""

    variance: np.ndarray
    gross: np.ndarray
    """The same sum with every term taken as positive, which sets the scale of the round-off."""


class PlainEquations(Protocol):
    """The equations of one point, for rates that change in time.

    The unknowns y are plain probabilities, not logarithms. The rates ``[site, rate]`` are
    arguments.
    """

    motion: "Motion"
    start: np.ndarray
    is_unique: bool
    """Whether every start with the same conserved densities leads to the same state."""

    def read(self, y: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and the filling, as in a `Solution`."""

    def as_tables(self, y: np.ndarray) -> np.ndarray:
        """The tables of a `Solution`, from y as ``[..., unknown]``."""

    def from_tables(self, tables: np.ndarray) -> np.ndarray:
        """y, from the tables of a `Solution`."""

    def random(self, filling: np.ndarray) -> np.ndarray:
        """y of independent sites, with these shares of each state."""

    def guess(self) -> np.ndarray:
        """Where to begin the search for the periodic state, if that `is_unique`."""

    def holds_shock(self, y: np.ndarray) -> bool:
        """Whether y holds a shock, which stands still in the theory but would truly wander."""


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """One model at one cluster, with its parameters and its start at any number of points."""

    model: Model
    start_given: bool = field(metadata=STATIC)
    """Whether the user has chosen the start, and not just what is conserved."""
    solvable: bool = field(metadata=STATIC, default=True, kw_only=True)
    """False if the problem cannot be solved again, and only serves to read a solution. Its numbers
    have then been dropped, or the solution is being varied independently of them."""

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
        """The lattice, which defines the classes of site."""

    @property
    @abstractmethod
    def filling(self) -> Any:
        """``[..., state]``, if the start is a random filling; else None."""

    @property
    @abstractmethod
    def points(self) -> tuple[int, ...]:
        """The shape to which the parameters and the start broadcast."""

    @property
    def is_exact(self) -> bool:
        """Whether the cluster is the whole lattice, so that nothing is neglected."""
        return False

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
        """The steady state, with the derivatives of the net flux."""
        return self.slopes(self.weights("flux"), on_failure, first_only)

    def weights(self, of: str) -> Weights:
        """The weights that give ``"flux"``, ``"density"``, or a rule's frequency."""
        if of == "density":
            return Weights(
                np.zeros(1), (np.arange(self.dynamics.states) > 0) / self.lattice.site_classes
            )
        return Weights(counted_by(self.dynamics, self.lattice, of), np.zeros(1))

    @abstractmethod
    def caveats(self, solution: Solution, check_stability: bool) -> Iterator[PhysicsWarning]:
        """Why a solution that is correct may not be the one that the user has in mind."""

    # At one point, in NumPy.

    @abstractmethod
    def linearised(
        self, solution: Solution, at: Index, weights: Weights, parameter: str | None, rate: float
    ) -> LinearEquations:
        """The equations about the steady state, scaled for perturbations of about this rate."""

    @abstractmethod
    def noise(self, solution: Solution, at: Index, counts: np.ndarray, f: np.ndarray) -> Noise:
        """⟨rate × (count + Δf)²⟩ for each kind of move: see `analysis.fluctuations`.

        f has a value for each unknown of `linearised`, and Δf is its change in the move.
        """

    @abstractmethod
    def plain_equations(self, at: Index, timeline: "Timeline") -> PlainEquations:
        """The equations for rates that follow the timeline, in place of the problem's own."""

    # Related problems.

    @abstractmethod
    def with_cluster(self, cluster: Cluster) -> Self:
        """The same start, in the built-in closure of another cluster."""

    @abstractmethod
    def with_filling(self, filling: Any) -> Self:
        """The same equations, from another random filling ``[..., state]``."""

    def for_comparison(self) -> Self:
        """The same problem at the cluster that the closure's error is estimated from."""
        return self.with_cluster(for_comparison(self.dynamics, self.cluster))

    def with_whole_particles(self, solution: Solution) -> Self | None:
        """The same problem at several numbers of particles, for `ClusterState.closure_error`.

        It is None unless the lattice is finite and its number of particles is fixed.
        """
        return None

    # Reading a solution, through the closure where a pattern does not fit in the cluster.

    @abstractmethod
    def plain_tables(self, solution: Solution) -> np.ndarray:
        """``[..., class, entry]``: the probabilities of the cluster's states."""

    @abstractmethod
    def probability(self, solution: Solution, pattern: str, at: Any) -> Any:
        """``[..., *at.shape]``: the probability of a pattern that starts at the sites ``at``."""

    @abstractmethod
    def by_distance(self, solution: Solution, quantity: ByDistance, count: int) -> Any:
        """``[..., distance]``: the gap distribution or the pair correlation."""

    @abstractmethod
    def structure_factor(self, solution: Solution, k: Any, marked: tuple[bool, ...]) -> Any:
        """``[..., *k.shape]``: S(k) of the marked states; NaN where correlations reach too far."""
