"""`Simulation`: the results of a run, as the user asks for them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from klsmft.errors import InputError, whole_number
from klsmft.estimate import Estimate, float_if_single, stacked
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Pattern
from klsmft.lattices.period import Period, stated_period
from klsmft.models.chain import require_ring
from klsmft.models.dynamics import Dynamics
from klsmft.models.filling import points_shape
from klsmft.models.finite import marked_states, nearest_modes, patterns_in
from klsmft.models.model import Model, require_constant
from klsmft.models.values import as_values
from klsmft.progress import shows_progress
from klsmft.results.differences import Repeatable, by_differences
from klsmft.results.result import Result
from klsmft.results.sensitivity import Quantity, Sensitivity
from klsmft.sim.bitwise.layers import in_state
from klsmft.sim.measure import statistics
from klsmft.sim.measure.correlations import (
    measured_gaps,
    measured_pair_correlation,
    measured_structure_factor,
)
from klsmft.sim.measure.fluctuations import measured_cumulants
from klsmft.sim.measure.headways import measured_headways
from klsmft.sim.measure.order import in_levels, period_seen, sublattice_densities
from klsmft.sim.measure.replicas import Replicas
from klsmft.sim.measure.snapshots import Snapshots
from klsmft.sim.measure.tracers import Tracers
from klsmft.sim.measure.weights import by_position, rule_rates, tally_weights
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record


class Simulation(Result[Estimate], Tracers):
    """The result of `simulate`. Each average is an `Estimate`, with one standard error.

    The leading axes of every result, written ``...``, are the broadcast shape of the parameters and
    the density. After a run with ``times``, an average such as `flux` is the mean over those times:
    use `flux_series` for each one.

    The bitwise engine measures fluxes, densities and rules with a name every few sweeps; the
    event-driven one integrates those and all other rules over time. Everything else is worked out
    when it is asked for, from the `snapshots` of every replica, of which a steady-state run keeps
    32 to 256. No statistical error is reported smaller than the effect of one more occurrence at
    one site.

    Diffusion coefficients, trajectories and run lengths need ``tracers=True``, and are in the
    lattice's unit of length. With several species, all but the trajectories get a last axis for the
    species. Species that turn into each other are states of one particle, and share its value.

    Attributes:
        model: the model that was simulated.
        size: the size of the lattice.
        warmup: the time before the measurement began.
        sweeps: the time measured, which a target error or a schedule may have lengthened.
        replicas: the number of lattices that were asked for at each point.
        seed: the seed of the random numbers.
        engine: the engine that was used, "bitwise" or "events".
    """

    def __init__(self, plan: Plan, record: Record, run: Callable[[Plan], "Simulation"]) -> None:
        self._plan, self._record, self._run = plan, record, run
        self._snapshots = Snapshots(plan, record)
        self._spectra: dict[tuple[bool, ...], Estimate] = {}
        self._cumulants: dict[str, Estimate] = {}
        self.model, self.replicas, self.seed = plan.model, plan.replicas, plan.seed
        self.size, self.warmup, self.engine = plan.size, plan.warmup, plan.engine
        self.sweeps = plan.duration(record.doublings) - plan.warmup

    def __repr__(self) -> str:
        settings = f"size={self.size}, engine={self.engine!r}"
        return f"Simulation({self.model!r}, {settings}, flux={self.flux!r})"

    @cached_property
    def drift(self) -> Estimate:
        """The flux over the last three quarters of the run, less that over the first quarter.

        In a steady state it is 0, within its error.
        """
        return self._from_tallies(statistics.drift, self._flux_weights)

    @property
    def times(self) -> np.ndarray:
        """The times of `flux_series` and `density_series`, counted from the end of the warm-up.

        They are the ``times`` that were asked for, or else the middles of the run's 32 blocks.
        """
        plan = self._plan
        middles = (np.arange(plan.blocks) + 0.5) * self.sweeps / plan.blocks
        return middles if plan.times is None else plan.times

    @cached_property
    def flux_series(self) -> Estimate:
        """The flux at each of `times`, or its mean over each block, as ``[..., time]``."""
        return self._from_tallies(statistics.series, self._flux_weights)

    @cached_property
    def density_series(self) -> Estimate:
        """The density at each of `times`, or its mean over each block, as ``[..., time]``."""
        return self._density(statistics.series, np.ones(self.model.species))

    def probability(self, pattern: str) -> Estimate:
        """The chance of finding a pattern at any one position, from the snapshots.

        Args:
            pattern: the states of some sites, such as ``"1100"`` or in 2D ``"1*/01"``, with ``*``
                for any state. It must fit on the lattice.

        Returns:
            An `Estimate` for each point.
        """
        patterns = patterns_in(self._plan.shape, self._dynamics, pattern)
        found = sum(map(self._snapshots.chance, patterns))
        return self._from_snapshots(np.divide(found, len(patterns)))

    @cached_property
    def site_densities(self) -> Estimate:
        """The chance of a particle on each site of the cell, as ``[..., site]``.

        If `simulate` was given a ``period``, these are the densities of its sublattices, with the
        fullest first. Each replica may have its fullest sublattice in a different place.
        """
        if self._plan.period is not None:
            return stacked(map(self._from_snapshots, np.moveaxis(self._levels, -1, 0)))
        occupied = (~self._snapshots.showing(((site, 0),)) for site in self._lattice.cell)
        return stacked(self._from_snapshots(self._snapshots.fraction(mask)) for mask in occupied)

    @cached_property
    def order_parameter(self) -> Estimate:
        """The density of the fullest sublattice less that of the emptiest, averaged over lattices.

        The sublattices are those of `period`. Without order it is not 0, but falls as 1 / √sites.
        """
        return self._from_snapshots(self._levels[..., 0] - self._levels[..., -1])

    @property
    def period(self) -> Any:
        """The period of the sublattices, as given to `simulate` or seen in the last snapshot."""
        return stated_period(self._period)

    @cached_property
    def _period(self) -> Period:
        plan = self._plan
        if plan.lattice.uneven:
            raise InputError("with ends or a PerSite there are no sublattices: use density_profile")
        if isinstance(plan.period, tuple):
            return plan.period
        last = self._snapshots.states(np.arange(min(plan.replicas, 8)), -1)
        return period_seen(plan.lattice, last > 0)

    @cached_property
    def _levels(self) -> np.ndarray:
        """``[block, replica, point, rank]``: the sublattices' densities, as `order` ranks them."""
        period, occupied = self._period, ~in_state(self._record.snapshots, 0)
        levels = in_levels(sublattice_densities(self._plan, occupied, period))
        return np.asarray(levels.reshape(self._plan.blocks, -1, *levels.shape[1:]).mean(1))

    def gap_distribution(self, count: int) -> Estimate:
        """The chance that a particle has exactly g empty sites ahead of it, on a ring or torus.

        Args:
            count: the number of gaps, g = 0 to count - 1.

        Returns:
            An `Estimate` of the shape ``[..., g]``.
        """
        return self._by_point(measured_gaps(self._snapshots, count))

    def pair_correlation(self, count: int) -> Estimate:
        """The correlation ⟨n_0 n_r⟩ - c² along the field, on a ring or torus.

        n is 1 on a site with a particle of any species, and c is the density.

        Args:
            count: the number of distances, r = 0 to count - 1.

        Returns:
            An `Estimate` of the shape ``[..., r]``.
        """
        return self._by_point(measured_pair_correlation(self._snapshots, count))

    def structure_factor(
        self, k: Any = None, k_across: Any = None, *, species: int | None = None
    ) -> Estimate:
        """The structure factor ``S(k) = ⟨|Σ_x (n_x - c) exp(ikx)|²⟩ / sites`` of a ring or torus.

        Each wavenumber is rounded to the nearest that the lattice has, 2π m / size.

        Args:
            k: the wavenumber along the field, or an array of them.
            k_across: in 2D, the wavenumber across the field. If only one of the two is given, the
                other is 0.
            species: the species that n counts; by default any particle.

        Returns:
            An `Estimate`, whose last axes are the broadcast shape of ``k`` and ``k_across``. If
            neither is given, they run over every m.
        """
        require_ring(self._lattice)
        modes = nearest_modes(self._plan.shape, self.model.dim, k, k_across)
        if (marked := marked_states(self._dynamics, species)) not in self._spectra:
            densities = np.ravel(self._sum_of_densities(np.array(marked[1:], float)).value)
            found = measured_structure_factor(self._snapshots, np.array(marked), densities)
            self._spectra[marked] = self._by_point(found)
        found = self._spectra[marked][(..., *modes)]
        return Estimate(float_if_single(found.value), float_if_single(found.error))

    def time_headways(
        self,
        times: Any,
        *,
        survival: bool = False,
        bin_width: float | None = None,
        at: int | None = None,
        sweeps: int | None = None,
    ) -> Estimate:
        """The distribution of the time between two hops along the field over one bond of a chain.

        This measures what `klsmft.time_headways` calculates. The run is continued for it, and real
        hops are timed. On a uniform ring every bond is a detector, up to 4,096 of them.

        Args:
            times: the headways at which to give the distribution.
            survival: give the share of headways that are longer than each time instead.
            bin_width: the width of the bins round the times. By default they are too narrow to bias
                the density, and the value at t = 0 is NaN. Under parallel update each step is a
                bin.
            at: on a chain with ends or a `PerSite`, the bond from that site to the next; by default
                the middle one, which a warning names.
            sweeps: the total time in which headways may begin, at least 32. By default it is 32
                times the longest time, or 32 times the run's length if that is less.

        Returns:
            An `Estimate` of the shape ``[..., *times.shape]``. It is a probability density, or
            under parallel update the probability of just so many steps, and is NaN if there was no
            hop.

        Raises:
            InputError: if the run had ``times`` or a `Schedule`, or the model is not on a chain.
        """
        asked = times, survival, bin_width, at, sweeps
        return self._by_point(measured_headways(self._plan, self._record, *asked))

    def cumulants(self, order: int, of: str = "flux") -> Estimate:
        """The mean and the variance of the time-integrated current Q(t), each over t.

        Q is defined as in `ExactState.cumulants`. To count it, the run is continued for as long
        again with the event-driven engine. The result is kept, so asking again costs nothing.

        Args:
            order: 1 for the mean alone, or 2 for the variance too.
            of: "flux", or a rule by its name or its text, whose firings are then counted.

        Returns:
            An `Estimate` of the shape ``[..., order]``.

        Raises:
            InputError: if the run had ``times``, or the order is above 2.

        Warns:
            PhysicsWarning: if the run is too short for the correlations of the current to decay.
        """
        if whole_number("order", order, 1) > 2:
            raise InputError(f"a simulation gives the first two cumulants, got order={order}")
        if not isinstance(of, str) or of not in self._cumulants:
            self._cumulants[of] = self._by_point(measured_cumulants(self._plan, self._record, of))
        return self._cumulants[of][..., : int(order)]

    @property
    def current_variance(self) -> Estimate:
        """The limit of Var Q(t) / t for the flux, which is the second of the `cumulants`."""
        found = self.cumulants(2)[..., 1]
        return Estimate(float_if_single(found.value), float_if_single(found.error))

    @shows_progress("simulating")
    def sensitivity(self, of: Quantity = "flux", *, step: float = 0.15) -> Sensitivity:
        """The derivatives of a result in the parameters and the rates, by finite differences.

        This measures what `klsmft.sensitivity` calculates. The run is repeated four times for each
        derivative, so its relative error is about 1 / ``step`` times that of the result. A
        parameter that is a `PerSite` is left out, since a single site would drown in the noise.

        Args:
            of: "flux", "density", a rule by its name or its text for its frequency, or a function
                from a `Simulation` to an `Estimate` for each point.
            step: above 0 and at most 0.3. The rates are changed by up to twice this share.

        Returns:
            A `Sensitivity`, in which the value and each derivative is an `Estimate`.

        Warns:
            PhysicsWarning: if the result bends too sharply for this step. The derivative is then
                NaN.
        """
        if np.ndim(step := as_values("step", step)) or not 0 < step <= 0.3:
            raise InputError(f"step must be one number above 0 and at most 0.3, got {step!s:.60}")
        require_constant(self.model)
        source = Repeatable(self, self._plan.points, self._again, step)
        return by_differences(source, of, "simulation")

    @cached_property
    def by_replica(self) -> Replicas:
        """The fluxes, frequencies, densities and profiles of each replica by itself.

        They have the same names as here, as in ``run.by_replica.flux``, but are plain arrays
        ``[..., replica]`` without errors, with any further axes after that. Each is a mean over the
        snapshots of one lattice. They show a broken symmetry that the mean would hide.
        """
        return Replicas(self.model, self._lattice, self._in_each_replica)

    @property
    def configurations(self) -> np.ndarray:
        """The states of the sites at the end of the run, as ``[..., replica, along(, across)]``.

        On a crystal there is an axis for each vector, and a last one for the sites of a cell. They
        can be given to `simulate` as ``initial``.
        """
        return self._as_lattices(self._snapshots.states(np.arange(self.replicas), -1))

    @property
    def snapshot_times(self) -> np.ndarray:
        """The times of the `snapshots`, counted from the end of the warm-up."""
        times = self._plan.snapshot_times(self._record.doublings)
        return np.floor(times + 0.25) if self.model.update == "parallel" else times

    def snapshots(self, replica: int = 0) -> np.ndarray:
        """The history of one replica, as for a space-time diagram.

        Args:
            replica: which one, counted from 0.

        Returns:
            The states of its sites at the `snapshot_times`, as ``[..., time, along(, across)]``. On
            a crystal the last axes are those of `configurations`.
        """
        if whole_number("replica", replica, 0) >= self.replicas:
            raise InputError(f"replica must be less than {self.replicas}, got {replica}")
        one = np.array([int(replica)])
        history = [self._snapshots.states(one, k) for k in range(self._plan.snapshots)]
        return self._as_lattices(np.concatenate(history))

    @property
    def _dynamics(self) -> Dynamics:
        return self._plan.dynamics

    @property
    def _lattice(self) -> Lattice:
        return self._plan.lattice

    @property
    def _flux_weights(self) -> np.ndarray:
        """The weights with which the tallies add up to the flux."""
        return tally_weights(self._plan, self._steps.sum(-1))[0]

    def _sum_of_frequencies(self, weights: np.ndarray) -> Estimate:
        """From the tallies if they cover every rule that has a weight, and else from snapshots."""
        if weights.ndim > 2:
            return stacked(map(self._sum_of_frequencies, np.moveaxis(weights, -1, 0)))
        in_tallies, complete = tally_weights(self._plan, weights)
        if complete:
            return self._from_tallies(statistics.average, in_tallies)
        if self._plan.timelines:
            raise InputError(
                "under a Schedule, the simulator does not tell this rule from others that make the "
                "same change at the same rate: give it a name"
            )
        weights = by_position(self._plan, weights)
        rates, rules = rule_rates(self._plan) * weights, self._dynamics.rules
        unit = abs(rates).max((1, 2))
        rates /= np.where(unit > 0, unit, 1)[:, None, None]
        used = np.flatnonzero(weights.any(0))
        found = self._in_snapshots([(rules[k].needs, rates[..., k]) for k in used])
        return self._by_point(Estimate(np.ravel(found.value) * unit, np.ravel(found.error) * unit))

    def _in_snapshots(self, terms: list[tuple[Pattern, np.ndarray]]) -> Estimate:
        """Σ weights[point, class] × (the chance of the pattern there), summed over the terms."""
        each = (self._snapshots.chance(pattern) * x[:, 0] for pattern, x in terms)
        return self._from_snapshots(np.asarray(sum(each)))

    def _in_each_replica(self, pattern: Pattern) -> np.ndarray:
        """``[..., replica, class]``: the chance of the pattern."""
        found = self._snapshots.chance(pattern).mean(0).T
        return found.reshape(*self._plan.points, -1, 1)

    def _again(self, model: Model, number: int) -> "Simulation":
        """An independent run as long as this one, of a model with an extra first axis of rates."""
        plan = self._plan
        seed = np.random.SeedSequence(plan.seed, spawn_key=(2**31, number)).generate_state(2)
        other = replace(
            plan,
            model=model,
            points=points_shape(model, np.zeros((*plan.points, 1))),
            sweeps=plan.sweeps << self._record.doublings,
            seed=int(seed.view(np.uint64)[0]),
            target_error=None,
            checkpoint=None,
            ensembles=None,
            engine_undecided=False,
        )
        return self._run(other)

    def _sum_of_densities(self, weights: np.ndarray) -> Estimate:
        if weights.ndim > 1:
            return stacked(map(self._sum_of_densities, weights.T))
        return self._density(statistics.average, weights)

    def _density(self, reduce: Callable[..., Estimate], species: np.ndarray) -> Estimate:
        """The statistic ``reduce`` of the summed density of the species whose weight is 1."""
        plan = self._plan
        weights = np.pad(np.tile(species, (len(plan.rates), 1)), [(0, 0), (len(plan.counted), 0)])
        states = [int(s) + 1 for s in np.flatnonzero(species)]
        acting = (rule for rule in plan.dynamics.rules if rule.rate != 0)
        conserved = not any(sum(rule.gain(s) for s in states) for rule in acting)
        found = self._from_tallies(reduce, weights)
        if not conserved:
            return found
        # A conserved density is a whole number of particles over all sites, and has no error.
        whole = math.prod(plan.lattice.shape) * plan.layout.replicas
        value = np.round(found.value * whole) / whole
        return Estimate(float_if_single(value), float_if_single(np.zeros_like(value)))

    def _from_tallies(self, reduce: Callable[..., Estimate], weights: np.ndarray) -> Estimate:
        """The statistic ``reduce`` of Σ weights[point, kind] × tally, per site and measurement."""
        plan = self._plan
        samples = plan.samples(self._record.doublings)
        # In units of the largest weight, the squares of very slow rates cannot underflow.
        unit = np.abs(weights).reshape(len(weights), -1).max(axis=-1)
        counts = self._weighted((weights.T / np.where(unit > 0, unit, 1)).T)
        sites = math.prod(plan.lattice.shape)
        found = reduce(counts / (samples * sites), plan.layout.ensembles)
        blocks = plan.blocks if found.value.ndim == 1 else 1
        one_count = plan.replicas_in_lockstep / (blocks * samples * sites * plan.layout.replicas)
        error = np.maximum(found.error, one_count)
        return self._by_point(Estimate((found.value.T * unit).T, (error.T * unit).T))

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        """``[block, replica, point]``: Σ weight × tally."""
        group, layer = self._plan.layout.positions
        weights = weights.reshape(weights.shape[:2])
        return np.einsum("rpbk,pk->brp", self._record.tallies[group, :, :, layer], weights)

    def _from_snapshots(self, blocks: np.ndarray) -> Estimate:
        """The mean of ``blocks[block, replica, point]`` that were read from the snapshots."""
        return self._by_point(self._snapshots.average(blocks))

    def _by_point(self, found: Estimate) -> Estimate:
        """Give the first axis, which runs over all points, the shape that the user gave them."""
        parts = (x.reshape(self._plan.points + x.shape[1:]) for x in (found.value, found.error))
        return Estimate(*map(float_if_single, parts))

    def _as_lattices(self, states: np.ndarray) -> np.ndarray:
        """From ``[replica or time, point, site]`` to the shape that the user is given."""
        size = self._lattice.stated_shape
        lattices = states.swapaxes(0, 1).reshape(*self._plan.points, len(states), *size)
        return lattices.astype(np.int8)
