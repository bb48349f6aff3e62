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
    """How much the answer differs at the cluster ``n``: an estimate of its error, not a bound."""

    n: ClusterSpec
    flux: Array
    density_profile: Array
    """``[..., site]``, or ``[..., site, lane]``; a uniform lattice has one site."""

    @property
    def density(self) -> Array:
        """The mean of `density_profile` over the sites."""
        return self.density_profile.mean(tuple(range(self.flux.ndim, self.density_profile.ndim)))


@dataclass(frozen=True, eq=False, repr=False)
class ClusterState(Calculated[Array]):
    """What `solve` and `evolve` return: a `SteadyState`, an `Evolution` or a `Profile`.

    Arrays have the broadcast shape of the parameters and the density, then an axis for any times,
    and then any axis that is named. Fluxes count sites moved along the field, per site and unit of
    time. A state is a JAX pytree, so a function under ``jit`` or ``vmap`` may return it.

    Attributes:
        converged: false at each point that failed, with ``on_failure="mark"``. All other results
            are NaN there.
    """

    # The first six are observables of `Result`. They are fields too, for `dataclasses.asdict`.
    flux: Array = field(init=False)
    forward_flux: Array = field(init=False)
    reverse_flux: Array = field(init=False)
    density: Array = field(init=False)
    species_flux: Array = field(init=False)
    species_density: Array = field(init=False)
    converged: Array
    _solution: Solution
    _on_failure: OnFailure = "raise"

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, lambda how, parts: cls(*parts, how))

    def _flatten(self) -> tuple[tuple[Array, Solution], OnFailure]:
        return (self.converged, self._solution), self._on_failure

    @property
    def n(self) -> ClusterSpec:
        """The cluster, as `solve` takes it."""
        return self._problem.cluster.spec

    @observable
    def times(self) -> Array | None:
        """The times that were given to `evolve`; None for a steady state."""
        return None if self._solution.times is None else self._as_value(self._solution.times)

    @property
    def period(self) -> Any:
        """The cell in which the state repeats, as `solve` takes it for ``period``."""
        return stated_period(period_of(self._lattice))

    @property
    def site_positions(self) -> np.ndarray:
        """``[site, axis]``: where the sites of `site_densities` are.

        On a chain or a network these are the numbers of the sites. On lanes they are the numbers of
        site and lane, as ``[site, lane, axis]``.
        """
        if self._lattice.uneven:
            return np.moveaxis(np.indices(self._lattice.stated_shape, float), 0, -1)
        return np.array(self._lattice.positions)

    @observable
    def order_parameter(self) -> Array:
        """The largest of the `site_densities`, minus the smallest."""
        densities = self._filling[..., 1:].sum(-1)
        return self._as_value(densities.max(-1) - densities.min(-1))

    def probability(self, pattern: str, at: Any = None) -> Array:
        """The probability of a pattern of any size, through the closure if it exceeds the cluster.

        Args:
            pattern: the states of its sites, as in ``"1100"``. A ``*`` stands for any state, and
                ``/`` joins rows. On a crystal, ``"1"`` is the mean over the sites and ``"10"`` the
                mean over the bonds.
            at: on a chain or lanes, the site where the pattern starts, counted from 0, or from the
                far end if negative; or an array of such sites. On a network, the site, or the bond
                for a pattern of two. By default the mean over all places is taken.

        Returns:
            The probability at each point, followed by the axes of ``at``.

        Example:
            >>> from klsmft import TASEP, solve
            >>> chain = solve(TASEP(q=1, alpha=0.3, beta=0.7), 2, size=5)
            >>> print(chain.probability("1*1", at=[0, 2]).round(4))
            [0.09 0.09]
        """
        return self._as_value(self._problem.probability(self._solution, pattern, at))

    def gap_distribution(self, count: int) -> Array:
        """The distribution of the number of empty sites between a particle and the next one ahead.

        Args:
            count: how many gaps to list.

        Returns:
            An array ``[..., gap]`` with the probability of each gap from 0 to ``count - 1``.

        Raises:
            InputError: on an open chain, lanes, a network or a crystal, and in a larger cell.

        Example:
            >>> from klsmft import TASEP, solve
            >>> print(solve(TASEP(q=1), 1, density=0.5).gap_distribution(3).round(4))
            [0.5   0.25  0.125]
        """
        return self._by_distance("gap_distribution", count)

    def pair_correlation(self, count: int) -> Array:
        """The density correlation ⟨n(0) n(r)⟩ - c² along the field, where n counts any particle.

        Beyond the cluster it follows from the closure, and so always decays exponentially.

        Args:
            count: how many distances to list.

        Returns:
            An array ``[..., r]``, for r = 0 to ``count - 1``.

        Raises:
            InputError: on an open chain, lanes, a network or a crystal, and in a larger cell.
        """
        return self._by_distance("pair_correlation", count)

    def structure_factor(self, k: Any, *, species: int | None = None) -> Array:
        """The structure factor of a uniform chain, S(k) = Σ_r exp(ikr) (⟨n(0) n(r)⟩ - c²).

        Args:
            k: wavenumbers, in radians per site.
            species: the one species that n counts. By default it counts any particle.

        Returns:
            S(k) at each point, followed by the axes of ``k``.

        Raises:
            InputError: on any lattice but a uniform chain, and with a closure of your own.
            ConvergenceError: if the correlations reach too far to be summed.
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

        Here χ is the `compressibility`. The density of L sites of the infinite line fluctuates with
        the variance χ / L, but that of a ring is fixed. The formula holds where L is far beyond the
        correlation length.

        Args:
            size: L.

        Returns:
            The flux at each point.

        Raises:
            InputError: unless this is the steady state of a uniform chain, with one conserved
                density that was given to `solve`.

        Example:
            >>> from klsmft import TASEP, solve
            >>> rods = solve(TASEP(q=1, width=2), 2, density=0.25)
            >>> print(f"{rods.flux:.4f} {rods.ring_flux(100):.4f}")  # the exact ring has 25/148
            0.1667 0.1689
        """
        size, problem, model = whole_number("size", size, 2), self._solvable, self._problem.model
        if not self._dynamics.on_chain or not self._has_one_density:
            raise InputError("a ring's flux needs one conserved species in 1D, at a given density")
        require_untraced("ring_flux", problem)
        density, variance = np.asarray(self.density), np.asarray(self.compressibility)
        # The flux bends over a range of densities that is no narrower than the variance.
        room = density * (1 - model.width * density) / model.width
        step = np.nan_to_num(1e-3 * np.minimum(variance, room))
        # Internal states keep their proportions, so that one which starts at 0 stays there.
        particles = np.asarray(problem.filling)[..., 1:]
        total = particles.sum(-1, keepdims=True)
        filling_up = np.insert(particles / np.where(total > 0, total, 1), 0, -1, axis=-1)
        above, below = (
            self._velocity(problem.with_filling(problem.filling + shift))
            for shift in np.multiply.outer([1, -1], step[..., None] * filling_up)
        )
        return self.flux - variance * (above - below) / np.where(step > 0, 2 * step, 1) / (2 * size)

    @observable
    def closure_error(self) -> ClosureError:
        """How much the flux and the density change at a cluster of about half the size.

        It has that cluster as ``n``, and the changes as ``flux``, ``density`` and
        ``density_profile``. The smallest cluster is compared with the next larger one. This is an
        estimate of the error, not a bound, and it is calculated on first use.

        On a chain whose rules conserve particles, it includes the effect of their fixed number N.
        The theory only fixes ⟨N⟩, so its value of a result A exceeds A(N) by about Var(N) A''(N) /
        2. That is estimated from a second difference, and doubled, since the theory's own A(N) is
        too smooth. The change from rounding ⟨N⟩ to a whole number is added.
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
        """The cluster to compare with, and the closure error of each of ``compared(state)``."""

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
        """Whether this is a steady state that is a function of one conserved density."""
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
    """The steady state of a uniform or ordered infinite lattice, which `solve` returns.

    Attributes:
        converged: false at each point that failed, with ``on_failure="mark"``.
    """

    def __repr__(self) -> str:
        model, found = self._problem.model, f"flux={shown(self.flux)}"
        if not model.conserved:
            found += f", density={shown(self.density)}"
        return f"SteadyState({model!r}, n={self.n}, {found})"


class Evolution(ClusterState):
    """An infinite lattice at several `times`, which `evolve` returns.

    In each array, the axis of the times follows those of the parameters and the density.

    Attributes:
        converged: true at each point and time, since `evolve` raises an error where it fails.
    """

    def __repr__(self) -> str:
        return f"Evolution(n={self.n}, {np.size(self._solution.times)} times)"

    def _flatten(self) -> tuple[tuple[Array, Solution], OnFailure]:
        """Without the parameters and the start, so that every leaf has the axis of the times."""
        bare = jax.tree.map(lambda _: None, replace(self._problem, solvable=False))
        return (self.converged, self._solution._replace(problem=bare)), self._on_failure


@dataclass(frozen=True, eq=False, repr=False)
class Profile(ClusterState):
    """A lattice taken site by site, which `solve` and `evolve` return.

    That is a chain with ends, a `PerSite`, a width or a size; or lanes; or a network. Fluxes are
    means over the bonds, and densities are means over the sites. `density_profile` and
    `flux_profile` have the value at each.

    Attributes:
        converged: false at each point that failed, with ``on_failure="mark"``.
    """

    density_profile: Array = field(init=False)
    flux_profile: Array = field(init=False)

    @property
    def size(self) -> int:
        """The number of sites; on lanes, the number in each lane."""
        return self._lattice.length

    def __repr__(self) -> str:
        model = self._problem.model
        return f"Profile({model!r}, n={self.n}, size={self.size}, flux={shown(self.flux)})"


def state_of(solution: Solution, on_failure: OnFailure = "raise") -> ClusterState:
    """The solution as a `SteadyState`, an `Evolution` or a `Profile`."""
    uniform = SteadyState if solution.times is None else Evolution
    kind = uniform if solution.problem.lattice.uniform else Profile
    return kind(jax.device_put(solution.converged), solution, on_failure)
