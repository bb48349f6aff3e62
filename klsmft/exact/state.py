"""`solve_exact`, and the results that it reads off the probabilities of all configurations."""

import functools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from klsmft.errors import InputError, PhysicsWarning, warn, whole_number
from klsmft.estimate import float_if_single, stacked
from klsmft.exact.fluctuations.results import Fluctuations, PointSolution
from klsmft.exact.orbits import Orbits, check_sites, check_size
from klsmft.exact.periodic import mean_over_period
from klsmft.exact.stationary import long_time_limit
from klsmft.lattices.cluster import rectangle
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Pattern
from klsmft.lattices.positions import laid_pattern
from klsmft.memory import require_memory
from klsmft.models.chain import distinct_rates, finite_lattice, pattern_at, require_ring, site_rates
from klsmft.models.dynamics import Dynamics
from klsmft.models.filling import points_shape, random_filling
from klsmft.models.finite import (
    marked_states,
    nearest_modes,
    particle_counts,
    patterns_in,
    separate_parts,
)
from klsmft.models.model import Model, dynamics_of, schedules_of, values_of
from klsmft.models.moves import placements, starting_at
from klsmft.models.parameters import frozen_at, period_of_driving
from klsmft.models.timeline import Timeline
from klsmft.models.values import require_untraced
from klsmft.progress import counted, shows_progress
from klsmft.results.differences import Repeatable, by_differences
from klsmft.results.result import Calculated
from klsmft.results.sensitivity import Quantity, Sensitivity


class ExactState(Calculated[Any], Fluctuations):
    """The result of `solve_exact`: plain numbers or arrays, with the names that `Simulation` uses.

    The leading axes of every result, written ``...``, are the broadcast shape of the parameters and
    the density. With a `Schedule`, every result is a mean over one period.

    Attributes:
        model: the model that was solved.
        size: the size of the lattice.
    """

    def __init__(
        self, model: Model, lattice: Lattice, start: np.ndarray, solutions: list[PointSolution]
    ) -> None:
        self.model, self.size = model, lattice.stated_size
        self._finite, self._shape = lattice, lattice.shape
        self._start, self._points, self._solutions = start, start.shape[:-1], solutions
        self._chances: dict[Pattern, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"ExactState({self.model!r}, size={self.size}, flux={self.flux})"

    def probability(self, pattern: str) -> Any:
        """The chance of finding a pattern at any one position.

        Args:
            pattern: the states of some sites, such as ``"1100"`` or in 2D ``"1*/01"``, with ``*``
                for any state. If it fills the lattice, the result is the chance of that
                configuration.

        Returns:
            The probability at each point.

        Example:
            >>> from klsmft import TASEP
            >>> round(solve_exact(TASEP(q=1), 4, density=0.5).probability("1100"), 4)  # 1 of 6
            0.1667
        """
        patterns = patterns_in(self._shape, self._dynamics, pattern)
        return float_if_single(np.mean(list(map(self._chance, patterns)), axis=0))

    def gap_distribution(self, count: int) -> np.ndarray:
        """The chance that a particle has exactly g empty sites ahead of it, on a ring or torus.

        Args:
            count: the number of gaps, g = 0 to count - 1.

        Returns:
            An array ``[..., g]``.

        Example:
            >>> from klsmft import TASEP
            >>> solve_exact(TASEP(q=1), 5, density=0.6).gap_distribution(4).round(3).tolist()
            [0.5, 0.333, 0.167, 0.0]
        """
        count, along = self._checked_count(count), self._shape[0]

        def gaps(orbits: Orbits) -> np.ndarray:
            waiting = occupied = orbits.states > 0
            found = []
            for gap in range(min(count, along)):
                ahead = np.roll(occupied, -gap - 1, axis=1)
                found.append((waiting & ahead).mean(axis=(1, 2)))
                waiting = waiting & ~ahead
            return np.stack(found, axis=-1)

        density = np.where(self.density > 0, self.density, 1)[..., None]
        beyond = [(0, 0)] * len(self._points) + [(0, max(count - along, 0))]
        return np.pad(self._mean(gaps) / density, beyond)

    def pair_correlation(self, count: int) -> np.ndarray:
        """The correlation ⟨n_0 n_r⟩ - c² along the field, on a ring or torus.

        n is 1 on a site with a particle of any species, and c is the density.

        Args:
            count: the number of distances, r = 0 to count - 1.

        Returns:
            An array ``[..., r]``.
        """
        distances = np.arange(self._checked_count(count)) % self._shape[0]
        return self._correlation(None)[..., distances, 0]

    def structure_factor(
        self, k: Any = None, k_across: Any = None, *, species: int | None = None
    ) -> Any:
        """The structure factor ``S(k) = ⟨|Σ_x (n_x - c) exp(ikx)|²⟩ / sites`` of a ring or torus.

        Each wavenumber is rounded to the nearest that the lattice has, 2π m / size.

        Args:
            k: the wavenumber along the field, or an array of them.
            k_across: in 2D, the wavenumber across the field. If only one of the two is given, the
                other is 0.
            species: the species that n counts; by default any particle.

        Returns:
            S, whose last axes are the broadcast shape of ``k`` and ``k_across``. If neither is
            given, they run over every m.

        Example:
            >>> from klsmft import TASEP
            >>> solve_exact(TASEP(q=1), 4, density=0.5).structure_factor().round(3).tolist()
            [0.0, 0.333, 0.333, 0.333]
        """
        require_ring(self._lattice)
        modes = nearest_modes(self._shape, self.model.dim, k, k_across)
        return float_if_single(np.fft.fft2(self._correlation(species)).real.clip(0)[(..., *modes)])

    @shows_progress("differentiating")
    def sensitivity(self, of: Quantity = "flux") -> Sensitivity:
        """The derivatives of a result in the parameters and the rates, by finite differences.

        This is what `klsmft.sensitivity` calculates, for this lattice and to about 1e-7 of the
        result. Each derivative takes four more solutions. The derivative in a rate that is 0 is
        NaN.

        Args:
            of: "flux", "density", a rule by its name or its text for its frequency, or a function
                from an `ExactState` to one number for each point.

        Returns:
            A `Sensitivity`.

        Example:
            >>> from klsmft import TASEP
            >>> found = solve_exact(TASEP(q=1), 4, density=0.5).sensitivity()
            >>> round(found.parameters["q"], 4)
            0.3333
        """
        return by_differences(Repeatable(self, self._points, self._again, 1e-4), of, "exact")

    def _again(self, model: Model, _: int) -> "ExactState":
        """The solution on the same lattice at other rates, for `sensitivity`."""
        return _solve_points(model, self._lattice, self._start)[0]

    @property
    def _dynamics(self) -> Dynamics:
        return dynamics_of(self.model)

    @property
    def _lattice(self) -> Lattice:
        return self._finite

    def _frequencies(self, needed: np.ndarray) -> np.ndarray:
        lattice, rules = self._lattice, self._dynamics.rule_by_rule
        if schedules_of(self.model):
            means = np.array([each.frequencies for each in self._solutions])
            return means.reshape(self._points + means.shape[1:])
        found = np.zeros((*self._points, lattice.classes, len(needed)))
        whole = () if lattice.uniform else rectangle(*lattice.shape)
        for placed in starting_at(rules) if lattice.uniform else placements(rules, whole, lattice):
            if needed[placed.rate]:
                site = lattice.class_of(placed.origin)
                found[..., site, placed.rate] = self._chance(placed.needs)
        return found * site_rates(self.model, lattice)

    @cached_property
    def _filling(self) -> np.ndarray:
        lattice, states = self._lattice, range(self._dynamics.states)
        sites = lattice.cell if lattice.uniform else rectangle(*lattice.shape)
        found = [stacked(self._chance(((site, state),)) for state in states) for site in sites]
        return np.stack(found, axis=-2)

    def _as_value(self, array: Any) -> Any:
        return float_if_single(np.array(array))

    def _chance(self, pattern: Pattern) -> np.ndarray:
        """The probability of a pattern at its own sites; on a uniform lattice, at any position."""
        if pattern not in self._chances:
            shifts = () if self._lattice.uniform else ((0,),)
            self._chances[pattern] = self._mean(lambda orbits: orbits.frequency(pattern, *shifts))
        return self._chances[pattern]

    def _correlation(self, species: int | None) -> np.ndarray:
        """``[..., x, y]``: ⟨n_0 n_r⟩ - c² at every separation."""
        marked = np.array(marked_states(self._dynamics, species))

        def pairs(orbits: Orbits) -> np.ndarray:
            occupied = marked[orbits.states]
            moved = (np.roll(occupied, by, axis=(1, 2)) for by in np.ndindex(self._shape))
            found = np.stack([(occupied & other).mean(axis=(1, 2)) for other in moved], axis=-1)
            return found.reshape(-1, *self._shape)

        density = self._sum_of_densities(marked[1:] * 1.0)
        return self._mean(pairs) - np.square(density)[..., None, None]

    def _mean(self, observable: Callable[[Orbits], np.ndarray]) -> np.ndarray:
        """The average at each point of an observable ``[orbit, ...]``."""
        observable = functools.cache(observable)
        means = np.array([np.tensordot(p, observable(x), 1) for x, p, *_ in self._solutions])
        return means.reshape(self._points + means.shape[1:])

    def _checked_count(self, count: int) -> int:
        require_ring(self._lattice)
        count = whole_number("count", count, 1)
        require_memory(24 * count * len(self._solutions), f"count={count}", "ask for fewer")
        return count


class ExactProfile(ExactState):
    """The result of `solve_exact` for a model with ends, lanes, roads or a `PerSite`.

    It is an `ExactState` that also has a `density_profile` and a `flux_profile`. Its `flux` is the
    mean over the bonds, and its `density` the mean over the sites.

    Attributes:
        model, size: as in `ExactState`.
    """

    def probability(self, pattern: str, at: Any = None) -> Any:
        """The chance of a pattern that starts at a given site.

        Args:
            pattern: the states of consecutive sites, such as ``"10"``, with ``*`` for any state.
            at: the site of its first mark, or an array of sites. They count from 0, and negative
                ones from the far end. On a network, a pattern of two sites takes the number of a
                bond. By default the result is the mean over all places where the pattern fits.

        Returns:
            The probabilities, of the shape ``[..., *at.shape]``.

        Example:
            >>> from klsmft import TASEP
            >>> chain = solve_exact(TASEP(q=1, alpha=1, beta=1), size=2)
            >>> chain.probability("1", at=[0, -1]).round(3).tolist()
            [0.6, 0.4]
        """
        parsed, starts = pattern_at(self.model, self._lattice, pattern, at)
        found = np.zeros(self._points + starts.shape[:-1])
        for place in np.ndindex(starts.shape[:-1]):
            laid = (laid_pattern(self._lattice, x, parsed) for x in starts[place].tolist())
            found[(..., *place)] = np.mean(list(map(self._chance, laid)), axis=0)
        return float_if_single(found)


@shows_progress("solving exactly")
def solve_exact(model: Model, size: Any = None, density: Any = None) -> ExactState:
    """The exact stationary state of a small lattice: no closure, and no statistical error.

    It solves the master equation for the probability of every configuration C,

        0 = Σ_C' [W(C' → C) P(C') - W(C → C') P(C)].

    Arrays of densities and parameters broadcast. Where the dynamics has several stationary states,
    the result is the mixture that a random filling ends in, as in `simulate`. With a periodic
    `Schedule` it is the mean over one period of the state that repeats.

    Args:
        model: the rules, with a value for every parameter.
        size: the length of the chain, unless a `PerSite` or a network implies it; in 2D the side,
            or ``(along, across)``; on a crystal the number of cells along each vector, or one
            number for all.
        density: the density of the random filling, or one for each species. If the rules conserve
            particles, it is rounded to a whole number of them: see `ExactState.density`. Leave it
            out for an open chain.

    Returns:
        An `ExactState`, or with ends, lanes, roads or a `PerSite` an `ExactProfile`. The leading
        axes of its results are the broadcast shape of the parameters and the density.

    Raises:
        TooLargeError: beyond 2·10⁸ configurations, such as a half-filled ring of more than 30
            sites; beyond 64 sites, or fewer with several species; or beyond the machine's memory.
        ConvergenceError: if the rates are too extreme for the equations to be solved.

    Warns:
        PhysicsWarning: if the stationary state is not unique, or is an absorbing state.

    Example:
        For the TASEP with N particles on a ring of L sites, the flux is N(L - N) / [L(L - 1)].

        >>> from klsmft import TASEP
        >>> round(solve_exact(TASEP(q=1), size=10, density=0.5).flux * 90, 9)
        25.0
    """
    lattice = finite_lattice(model, size)
    require_untraced("solve_exact", density, values_of(frozen_at(model)))
    if schedules_of(model):
        period_of_driving(model, "solve_exact", "use evolve or simulate with times")
    state, caveats = _solve_points(model, lattice, random_filling(model, density))
    if caveats:
        at, caveat = next(iter(caveats.items()))
        where = f" (at {len(caveats)} of {len(state._solutions)} points, first at index {list(at)})"
        start = "an empty chain" if lattice.ends and not model.conserved else "a random filling"
        warn(f"{caveat}{where if at else ''}: this is what {start} reaches", PhysicsWarning)
    return state


def _solve_points(
    model: Model, lattice: Lattice, filling: np.ndarray
) -> tuple[ExactState, dict[tuple[int, ...], str]]:
    """The state at all points, and a caveat for each point whose state is not unique or absorbs."""
    dynamics, shape, first = dynamics_of(model), lattice.shape, frozen_at(model)
    points = points_shape(first, filling)
    if 0 in points:
        raise InputError("there is nothing to solve: the density or a parameter is empty")
    filling = np.broadcast_to(filling, (*points, dynamics.states))
    rates = np.broadcast_to(rates := distinct_rates(first), points + rates.shape[-2:])
    check_sites(dynamics, shape)
    parts = separate_parts(dynamics, math.prod(shape))
    counts = np.sum([particle_counts(filling, len(part), model.width) for part in parts], axis=0)
    laws = np.reshape(dynamics.conserved, (-1, model.species)).astype(int)
    totals = {at: tuple((laws @ counts[at][1:]).tolist()) for at in np.ndindex(points)}
    for each in set(totals.values()):
        check_size(dynamics, shape, each)
    sectors = {each: Orbits(dynamics, lattice, each) for each in set(totals.values())}
    solutions, caveats = [], {}
    for at in counted("point by point", list(np.ndindex(points))):
        orbits, frequencies = sectors[totals[at]], None
        start = functools.partial(_random_start, orbits, filling[at])
        if schedules_of(model):
            timeline = Timeline(model, points, at, 0, 0)
            limit, frequencies, classes = mean_over_period(orbits, timeline, start())
        else:
            limit, classes = long_time_limit(orbits.jumps(rates[at]).transitions, start())
        solutions.append(PointSolution(orbits, limit, rates[at], start, frequencies))
        if classes > 1:
            alike = ", up to translation" * lattice.uniform
            caveats[at] = f"there are {classes} stationary states{alike}"
        elif len(limit) > 1 and orbits.sizes[limit > 0].sum() == 1:
            article = "a uniform" if lattice.uniform else "an"
            caveats[at] = f"the lattice ends in {article} absorbing state"
    kind = ExactState if lattice.uniform else ExactProfile
    return kind(model, lattice, filling, solutions), caveats


def _random_start(orbits: Orbits, filling: np.ndarray) -> np.ndarray:
    """The probability of each orbit in a random filling.

    The numbers of particles are fixed if the rules conserve anything, or the particles are wide.
    Otherwise the sites are independent.
    """
    dynamics, weights = orbits.dynamics, orbits.sizes * 1.0
    for part in separate_parts(dynamics, orbits.sites):
        states = orbits.states.reshape(len(orbits.codes), -1)[:, part]
        held = np.stack([(states == s).sum(1) for s in range(dynamics.states)], axis=-1)
        if dynamics.conserved or dynamics.width > 1:
            weights *= (held == particle_counts(filling, len(part), dynamics.width)).all(axis=1)
        else:
            weights *= (filling**held).prod(axis=1)
    return np.asarray(weights / weights.sum())
