"""What can be read off a solution of the closed equations, whether steady or evolving."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from klsmft.analysis.problems.problem import ByDistance, Problem, Solution
from klsmft.errors import InputError, whole_number
from klsmft.lattices.cluster import ClusterSpec
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.period import stated_period
from klsmft.lattices.supercell import period_of
from klsmft.memory import require_memory
from klsmft.models.dynamics import Dynamics
from klsmft.models.filling import by_density, densities_of
from klsmft.models.finite import marked_states
from klsmft.models.values import array_module, as_values, is_traced, require_untraced
from klsmft.progress import shows_progress
from klsmft.results.result import Calculated, observable
from klsmft.solvers.failure import OnFailure, Outcome, shown, unless_failed


class ClosureError(NamedTuple):
    """How much the answer changes from the cluster ``n``: an estimate of its error, not a bound."""

    n: ClusterSpec
    flux: Array
    density_profile: Array
    """``[..., site]``, or ``[..., site, lane]``; a uniform lattice has one site."""

    @property
    def density(self) -> Array:
        """The mean of that over the sites."""
        return self.density_profile.mean(tuple(range(self.flux.ndim, self.density_profile.ndim)))


@dataclass(frozen=True, eq=False, repr=False)
class ClusterState(Calculated[Array]):
    """What `solve` and `evolve` give: a `SteadyState`, an `Evolution` or a `Profile`.

    Arrays have the broadcast shape of the parameters and the density, then any times, then any axis
    named. Fluxes count sites moved along the field, per site and unit of time.
    """

    flux: Array = field(init=False)
    forward_flux: Array = field(init=False)
    reverse_flux: Array = field(init=False)
    density: Array = field(init=False)
    species_flux: Array = field(init=False)
    species_density: Array = field(init=False)
    """These are the observables of `Result`, as fields for ``dataclasses.asdict``."""
    converged: Array
    """False at each point that failed, with ``on_failure="mark"``."""
    _solution: Solution
    _on_failure: OnFailure = "raise"

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, lambda how, parts: cls(*parts, how))

    def _flatten(self) -> tuple[tuple[Array, Solution], OnFailure]:
        return (self.converged, self._solution), self._on_failure

    @property
    def n(self) -> ClusterSpec:
        """The cluster."""
        return self._problem.cluster.spec

    @observable
    def times(self) -> Array | None:
        """None for a steady state."""
        return None if self._solution.times is None else self._as_value(self._solution.times)

    @property
    def period(self) -> Any:
        """The cells after which the state repeats, as `solve` takes them."""
        return stated_period(period_of(self._lattice))

    @property
    def site_positions(self) -> np.ndarray:
        """``[site, axis]``: where the sites of `site_densities` are."""
        if self._lattice.uneven:
            return np.moveaxis(np.indices(self._lattice.stated_shape, float), 0, -1)
        return np.array(self._lattice.positions)

    @observable
    def order_parameter(self) -> Array:
        """The largest of the `site_densities`, less the smallest."""
        densities = self._filling[..., 1:].sum(-1)
        return self._as_value(densities.max(-1) - densities.min(-1))

    def probability(self, pattern: str, at: Any = None) -> Array:
        """The probability of a pattern of any size, such as ``"1100"`` or ``"1**1"``.

        On a chain it starts on site ``at``, from 0; by default this is the mean over the sites.
        An array of sites gives ``[..., *at.shape]``.
        """
        return self._as_value(self._problem.probability(self._solution, pattern, at))

    def gap_distribution(self, count: int) -> Array:
        """``[..., gap]``: the chance that a particle has 0 to ``count - 1`` empty sites ahead."""
        return self._by_distance("gap_distribution", count)

    def pair_correlation(self, count: int) -> Array:
        """``[..., r]``: <n_0 n_r> - c² along the field, for r = 0 to ``count - 1``."""
        return self._by_distance("pair_correlation", count)

    def structure_factor(self, k: Any, *, species: int | None = None) -> Array:
        """``[..., *k.shape]``: S(k) = Σ_r e^{ikr} (<n_0 n_r> - c²), with k in radians per site.

        n counts one ``species``, or by default any particle.
        """
        k, marked = as_values("k", k), marked_states(self._dynamics, species)
        if not is_traced(k) and not np.isfinite(k).all():
            raise InputError("k must be finite")
        values = self._problem.structure_factor(self._solution, k, marked)
        xp, converged = array_module(values), self._solution.converged
        finite = xp.isfinite(values).all(tuple(range(converged.ndim, values.ndim)))
        outcome = xp.where(finite | ~xp.asarray(converged), Outcome.FOUND, Outcome.LONG_RANGE)
        return self._as_value(unless_failed(values, outcome, "raise", lambda _: "S(k) is unknown"))

    @property
    def compressibility(self) -> Array:
        """S(0), the variance of the particle number per site; c(1 - c) without correlations."""
        return self.structure_factor(0.0)

    @property
    def collective_velocity(self) -> Array:
        """dF/dc, the speed of a density wave in the steady state, in sites per unit of time."""
        if not self._has_one_density:
            raise InputError(
                "the collective velocity is defined for one conserved species at a given density, "
                "in the steady state; flux_gradient gives the derivative in each density"
            )
        return self._as_value(self._velocity(self._solvable))

    def ring_flux(self, size: int) -> Array:
        """The steady flux of a ring of L sites, to first order in 1/L: F - χ F''(c) / 2L.

        A ring's density cannot fluctuate, as that of L sites of the infinite line does with the
        variance χ / L. It holds where L is far beyond the correlation length.
        """
        size, problem, model = whole_number("size", size, 2), self._solvable, self._problem.model
        if not self._dynamics.on_chain or not self._has_one_density:
            raise InputError("a ring's flux needs one conserved species in 1D, at a given density")
        require_untraced("ring_flux", problem)
        density, variance = np.asarray(self.density), np.asarray(self.compressibility)
        # The flux bends over a range of densities that is no narrower than the variance.
        room = density * (1 - model.width * density) / model.width
        step = np.nan_to_num(1e-3 * np.minimum(variance, room))
        filling_up = np.append(-1, np.full(model.species, 1 / model.species))
        above, below = (
            self._velocity(problem.with_filling(problem.filling + shift))
            for shift in np.multiply.outer([1, -1], step[..., None] * filling_up)
        )
        return self.flux - variance * (above - below) / np.where(step > 0, 2 * step, 1) / (2 * size)

    @observable
    def closure_error(self) -> ClosureError:
        """The change from the cluster of about half the size; for the smallest, to the next.

        On a chain whose rules conserve particles, it includes the effect of their fixed number N.
        The theory only fixes ⟨N⟩, so its value of A exceeds A(N) by about Var(N) A''(N) / 2. That
        is estimated from a second difference, and doubled, since the theory's own A(N) is too
        smooth. The change from rounding ⟨N⟩ is added.
        """
        n, changes = self._changes(
            lambda state: (state.flux, state.site_densities), self._solved_again
        )
        return ClosureError(n, *changes)

    def _changes(
        self,
        compared: Callable[["ClusterState"], Sequence[Any]],
        solved: Callable[[Problem], "ClusterState"],
    ) -> tuple[ClusterSpec, list[Array]]:
        """The cluster of the `closure_error`, and that of each of the arrays that are compared."""

        def arrays(state: "ClusterState") -> list[Any]:
            return [array_module(x).asarray(x) for x in compared(state)]

        problem, other = self._solvable, self._problem.for_comparison()
        theirs = self if problem.is_exact else solved(other)
        changes = [abs(a - b) for a, b in zip(arrays(self), arrays(theirs), strict=True)]
        if not problem.is_exact and (whole := problem.with_whole_particles(self._solution)):
            for k, found in enumerate(arrays(self._solved_again(whole))):
                given, rounded, more, fewer = found[0], found[1], found[2::2], found[3::2]
                changes[k] += abs(rounded - given) + abs(more + fewer - 2 * rounded).sum(0)
        return other.cluster.spec, list(map(self._as_value, changes))

    @shows_progress("solving another cluster")
    def _solved_again(self, problem: Problem) -> "ClusterState":
        problem, times = replace(problem, start_given=True), self._solution.times
        return state_of(problem.steady("mark") if times is None else problem.evolve(times, "mark"))

    def _by_distance(self, quantity: ByDistance, count: int) -> Array:
        count = whole_number("count", count, 1)
        require_memory(24.0 * count * self.converged.size, "this table", "ask for fewer distances")
        return self._as_value(self._problem.by_distance(self._solution, quantity, count))

    def _velocity(self, problem: Problem) -> Any:
        return by_density(problem.model, problem.flux_slopes(self._on_failure).by_species)

    @property
    def _has_one_density(self) -> bool:
        model, steady = self._problem.model, self._solution.times is None
        conserved = bool(model.conserved) and densities_of(model) == 1
        return conserved and steady and self._problem.filling is not None

    @property
    def _problem(self) -> Problem:
        return self._solution.problem

    @property
    def _solvable(self) -> Problem:
        if not self._problem.solvable:
            raise InputError(
                "this needs the equations solved again, which is not possible in a function that "
                "is passed as of=, or once an Evolution has passed through jit or vmap"
            )
        return self._problem

    @property
    def _dynamics(self) -> Dynamics:
        return self._problem.dynamics

    @property
    def _lattice(self) -> Lattice:
        return self._problem.lattice

    def _frequencies(self, needed: np.ndarray) -> Any:
        return array_module(found := self._solution.frequencies).asarray(found)

    @property
    def _filling(self) -> Any:
        return array_module(found := self._solution.filling).asarray(found)

    def _as_value(self, array: Any) -> Array:
        """A JAX array, unless the user has turned the whole state into NumPy."""
        in_jax = isinstance(self.converged, jax.Array) or is_traced(array)
        return jax.device_put(array) if in_jax else array


Initial: TypeAlias = ClusterState | Mapping[str, float] | str


class SteadyState(ClusterState):
    """The steady state of a uniform lattice: see `solve`."""

    def __repr__(self) -> str:
        model, found = self._problem.model, f"flux={shown(self.flux)}"
        if not model.conserved:
            found += f", density={shown(self.density)}"
        return f"SteadyState({model!r}, n={self.n}, {found})"


class Evolution(ClusterState):
    """A uniform lattice at several `times`: see `evolve`."""

    def __repr__(self) -> str:
        return f"Evolution(n={self.n}, {np.size(self._solution.times)} times)"

    def _flatten(self) -> tuple[tuple[Array, Solution], OnFailure]:
        """Without the parameters and the start, so that every leaf has the axis of the times."""
        bare = jax.tree.map(lambda _: None, replace(self._problem, solvable=False))
        return (self.converged, self._solution._replace(problem=bare)), self._on_failure


@dataclass(frozen=True, eq=False, repr=False)
class Profile(ClusterState):
    """A chain with ends, a `PerSite`, a width or a size, or lanes, or a network; steady or in time.

    Fluxes are means over the bonds, and densities over the sites.
    """

    density_profile: Array = field(init=False)
    flux_profile: Array = field(init=False)

    @property
    def size(self) -> int:
        """The number of sites; on lanes, those of each."""
        return self._lattice.length

    def __repr__(self) -> str:
        model = self._problem.model
        return f"Profile({model!r}, n={self.n}, size={self.size}, flux={shown(self.flux)})"


def state_of(solution: Solution, on_failure: OnFailure = "raise") -> ClusterState:
    """The solution, in the class that names it."""
    uniform = SteadyState if solution.times is None else Evolution
    kind = uniform if solution.problem.lattice.uniform else Profile
    return kind(jax.device_put(solution.converged), solution, on_failure)
