"""What a simulation found."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from klsmft.compiled.executables import executable
from klsmft.errors import InputError, whole_number
from klsmft.estimate import Estimate, float_if_single, stacked
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Pattern, Site
from klsmft.lattices.period import Period, stated_period
from klsmft.lattices.positions import by_lane
from klsmft.memory import require_memory
from klsmft.models.chain import require_ring
from klsmft.models.counts import condition_of
from klsmft.models.dynamics import Dynamics
from klsmft.models.filling import points_shape
from klsmft.models.finite import marked_states, nearest_modes, patterns_in
from klsmft.models.model import Model, require_constant
from klsmft.models.values import as_values
from klsmft.progress import shows_progress
from klsmft.results.differences import Repeatable, by_differences
from klsmft.results.result import Result
from klsmft.results.sensitivity import Quantity, Sensitivity
from klsmft.sim.bitwise.adder import has_value, score_digits
from klsmft.sim.bitwise.kernel import CPU_OPTIONS
from klsmft.sim.bitwise.layers import for_kernel, in_state, states_in
from klsmft.sim.bitwise.tally import count_in_layers
from klsmft.sim.measure import statistics
from klsmft.sim.measure.fluctuations import measured_cumulants
from klsmft.sim.measure.headways import measured_headways
from klsmft.sim.measure.order import in_levels, period_seen, sublattice_densities
from klsmft.sim.measure.replicas import Replicas
from klsmft.sim.measure.tracers import Tracers
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record


class Simulation(Result[Estimate], Tracers):
    """The result of `simulate`. Each average is an `Estimate`, with one standard error.

    Leading axes are the broadcast shape of the parameters and the density. The bitwise engine
    measures fluxes, densities and rules with a name every few sweeps; the event-driven one
    integrates those and all other rules over time. All else is worked out when asked for, from up
    to 256 snapshots of every replica. No error is smaller than the effect of one more occurrence
    at one site.

    Attributes:
        model, size, warmup, replicas, seed, engine: as used in the run.
        sweeps: the time measured, which a target error or a schedule may have lengthened.
    """

    def __init__(self, plan: Plan, record: Record, run: Callable[[Plan], "Simulation"]) -> None:
        self._plan, self._record, self._run = plan, record, run
        self._spectra: dict[tuple[bool, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._cumulants: dict[str, Estimate] = {}
        self.model, self.replicas, self.seed = plan.model, plan.replicas, plan.seed
        self.size, self.warmup, self.engine = plan.size, plan.warmup, plan.engine
        self.sweeps = plan.duration(record.doublings) - plan.warmup

    def __repr__(self) -> str:
        settings = f"size={self.size}, engine={self.engine!r}"
        return f"Simulation({self.model!r}, {settings}, flux={self.flux!r})"

    @cached_property
    def drift(self) -> Estimate:
        """The flux over the last three quarters of the run, less that over the first quarter."""
        return self._from_tallies(statistics.drift, self._tally_weights(self._steps.sum(-1))[0])

    @property
    def times(self) -> np.ndarray:
        """The times asked for, or else the middles of 32 blocks; from the end of the warm-up."""
        plan = self._plan
        middles = (np.arange(plan.blocks) + 0.5) * self.sweeps / plan.blocks
        return middles if plan.times is None else plan.times

    @cached_property
    def flux_series(self) -> Estimate:
        """The flux at each of `times`, or its average over each block: ``[..., time]``."""
        return self._from_tallies(statistics.series, self._tally_weights(self._steps.sum(-1))[0])

    @cached_property
    def density_series(self) -> Estimate:
        """The density likewise."""
        return self._density(statistics.series, np.ones(self.model.species))

    def probability(self, pattern: str) -> Estimate:
        """The chance of finding a pattern, such as ``"1100"`` or ``"1*/01"``, at a position."""
        patterns = patterns_in(self._plan.shape, self._dynamics, pattern)
        found = sum(self._frequency(self._showing(each)) for each in patterns)
        return self._from_snapshots(np.divide(found, len(patterns)))

    @cached_property
    def site_densities(self) -> Estimate:
        """``[..., site]``: the chance of a particle on each site of the cell.

        With a ``period`` those of its sublattices, the fullest first, wherever each replica has it.
        """
        if self._plan.period is not None:
            return stacked(map(self._from_snapshots, np.moveaxis(self._levels, -1, 0)))
        occupied = (~self._showing(((site, 0),)) for site in self._lattice.cell)
        return stacked(self._from_snapshots(self._frequency(mask)) for mask in occupied)

    @cached_property
    def order_parameter(self) -> Estimate:
        """The density of the fullest sublattice, less that of the emptiest, in each lattice.

        Without order it is not 0, but falls as 1 / √sites.
        """
        return self._from_snapshots(self._levels[..., 0] - self._levels[..., -1])

    @property
    def period(self) -> Any:
        """That of the sublattices: as it was given, or else as the last snapshot shows it."""
        return stated_period(self._period)

    @cached_property
    def _period(self) -> Period:
        plan = self._plan
        if plan.lattice.uneven:
            raise InputError("with ends or a PerSite there are no sublattices: use density_profile")
        if isinstance(plan.period, tuple):
            return plan.period
        return period_seen(plan.lattice, self._states(np.arange(min(plan.replicas, 8)), -1) > 0)

    @cached_property
    def _levels(self) -> np.ndarray:
        """``[block, replica, point, rank]``: see `order`."""
        period, occupied = self._period, ~in_state(self._record.snapshots, 0)
        levels = in_levels(sublattice_densities(self._plan, occupied, period))
        return np.asarray(levels.reshape(self._plan.blocks, -1, *levels.shape[1:]).mean(1))

    def gap_distribution(self, count: int) -> Estimate:
        """The chance that a particle has just g empty sites ahead, for g < count: ``[..., g]``."""
        count, occupied = self._checked_count(count), ~in_state(self._grids, 0)
        particles = self._frequency(occupied)
        density = particles.mean(axis=(0, 1))
        scale = 1 / np.where(density > 0, density, 1)

        def gaps() -> Iterator[Estimate]:
            waiting = occupied
            for gap in range(count):
                ahead = np.roll(occupied, -gap - 1, axis=2)
                ended, waiting = self._frequency(waiting & ahead), waiting & ~ahead
                ratio = ended.mean(axis=(0, 1)) * scale
                # A ratio of two means, linearised so that its error is that of a single mean.
                yield self._from_snapshots(ratio + (ended - ratio * particles) * scale, scale)

        return stacked(gaps())

    def pair_correlation(self, count: int) -> Estimate:
        """⟨n_0 n_r⟩ - c² along the field, for r < count: ``[..., r]``."""
        count, occupied = self._checked_count(count), ~in_state(self._grids, 0)
        particles = self._frequency(occupied)
        density = particles.mean(axis=(0, 1))
        square = density * (2 * particles - density)  # c², linearised
        pairs = (self._frequency(occupied & np.roll(occupied, -r, axis=2)) for r in range(count))
        return stacked(self._from_snapshots(pair - square) for pair in pairs)

    def structure_factor(
        self, k: Any = None, k_across: Any = None, *, species: int | None = None
    ) -> Estimate:
        """``S(k) = ⟨|Σ_x (n_x - c) exp(ikx)|²⟩ / sites``, at the lattice's nearest wavenumbers.

        ``k`` lies along the field and, in 2D, ``k_across`` (default 0) across it; their broadcast
        shape comes last. With neither, the last axes hold every wavenumber ``2π m / size``.
        n counts one ``species``, or by default any particle.
        """
        require_ring(self._lattice)
        modes = nearest_modes(self._plan.shape, self.model.dim, k, k_across)
        if (marked := marked_states(self._dynamics, species)) not in self._spectra:
            self._spectra[marked] = self._spectrum(np.array(marked))
        value, error = (part[(..., *modes)] for part in self._spectra[marked])
        return Estimate(float_if_single(value), float_if_single(error))

    def time_headways(
        self,
        times: Any,
        *,
        survival: bool = False,
        bin_width: float | None = None,
        at: int | None = None,
        sweeps: int | None = None,
    ) -> Estimate:
        """``[..., *times.shape]``: what `klsmft.time_headways` calculates, from real hops.

        The run is continued for this. On a ring every bond is a detector, up to 4,096 of them.

        Args:
            bin_width: of the bins round the times. By default they are too narrow to bias the
                density, and that at t = 0 is NaN.
            sweeps: the time in which headways may begin; by default 32 times the longest time, or
                32 times the run's length if that is less.
        """
        asked = times, survival, bin_width, at, sweeps
        found = measured_headways(self._plan, self._record, *asked)
        return self._by_point(found.value, found.error)

    def cumulants(self, order: int, of: str = "flux") -> Estimate:
        """``[..., k]``: the mean of Q(t) over t, and for ``order=2`` its variance over t too.

        Q is counted as in `ExactState.cumulants`. The run is continued for this, for as long again.
        """
        if whole_number("order", order, 1) > 2:
            raise InputError(f"a simulation gives the first two cumulants, got order={order}")
        if not isinstance(of, str) or of not in self._cumulants:
            found = measured_cumulants(self._plan, self._record, of)
            self._cumulants[of] = self._by_point(found.value, found.error)
        return self._cumulants[of][..., : int(order)]

    @property
    def current_variance(self) -> Estimate:
        """The limit of Var Q(t) / t, from counted hops: the second of the `cumulants`."""
        found = self.cumulants(2)[..., 1]
        return Estimate(float_if_single(found.value), float_if_single(found.error))

    @shows_progress("simulating")
    def sensitivity(self, of: Quantity = "flux", *, step: float = 0.15) -> Sensitivity:
        """A result with its derivatives, as from `klsmft.sensitivity`, and with their errors.

        The run is repeated four times for each derivative, with rates that differ by up to twice
        the share ``step``. A relative error is then about 1 / ``step`` times that of the result.
        """
        if np.ndim(step := as_values("step", step)) or not 0 < step <= 0.3:
            raise InputError(f"step must be one number above 0 and at most 0.3, got {step!s:.60}")
        require_constant(self.model)
        source = Repeatable(self, self._plan.points, self._again, step)
        return by_differences(source, of, "simulation")

    @cached_property
    def by_replica(self) -> Replicas:
        """The fluxes, frequencies, densities and profiles of each replica by itself."""
        return Replicas(self.model, self._lattice, self._in_each_replica)

    @property
    def configurations(self) -> np.ndarray:
        """The states of the sites at the end, ``[..., replica, along(, across)]``.

        On a crystal there is an axis for each vector, and a last one for the sites of a cell.
        """
        return self._as_lattices(self._states(np.arange(self.replicas), -1))

    @property
    def snapshot_times(self) -> np.ndarray:
        """The times of `snapshots`, from the end of the warm-up."""
        times = self._plan.snapshot_times(self._record.doublings)
        return np.floor(times + 0.25) if self.model.update == "parallel" else times

    def snapshots(self, replica: int = 0) -> np.ndarray:
        """The history of one replica, ``[..., time, along(, across)]``: a space-time diagram."""
        if whole_number("replica", replica, 0) >= self.replicas:
            raise InputError(f"replica must be less than {self.replicas}, got {replica}")
        one = np.array([int(replica)])
        history = [self._states(one, snapshot) for snapshot in range(self._plan.snapshots)]
        return self._as_lattices(np.concatenate(history))

    @property
    def _dynamics(self) -> Dynamics:
        return self._plan.dynamics

    @property
    def _lattice(self) -> Lattice:
        return self._plan.lattice

    def _sum_of_frequencies(self, weights: np.ndarray) -> Estimate:
        if weights.ndim > 2:
            return stacked(map(self._sum_of_frequencies, np.moveaxis(weights, -1, 0)))
        in_tallies, complete = self._tally_weights(weights)
        if complete:
            return self._from_tallies(statistics.average, in_tallies)
        if self._plan.timelines:
            raise InputError(
                "under a Schedule, the simulator does not tell this rule from others that make the "
                "same change at the same rate: give it a name"
            )
        weights = self._by_position(weights)
        rates, rules = self._rates * weights, self._dynamics.rules
        unit = abs(rates).max((1, 2))
        rates /= np.where(unit > 0, unit, 1)[:, None, None]
        used = np.flatnonzero(weights.any(0))
        found = self._in_snapshots([(rules[k].needs, rates[..., k]) for k in used])
        return self._by_point(np.ravel(found.value) * unit, np.ravel(found.error) * unit)

    def _in_snapshots(self, terms: list[tuple[Pattern, np.ndarray]]) -> Estimate:
        """Σ weights[point, class] × (the chance of the pattern there), over some patterns."""
        each = (self._frequency(self._showing(pattern)) * x[:, 0] for pattern, x in terms)
        return self._from_snapshots(np.asarray(sum(each)))

    def _in_each_replica(self, pattern: Pattern) -> np.ndarray:
        """``[..., replica, class]``: the chance of the pattern."""
        found = self._frequency(self._showing(pattern)).mean(0).T
        return found.reshape(*self._plan.points, -1, 1)

    def _again(self, model: Model, number: int) -> "Simulation":
        """An independent run, as long as this one, with a first axis of other rates."""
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

    @property
    def _rates(self) -> np.ndarray:
        """``[point, class, rule]``."""
        plan = self._plan
        if plan.lattice.uneven:
            return plan.site_rates[:, : plan.lattice.classes]
        return plan.rates[:, None, list(self._dynamics.rate_index)]

    def _by_position(self, weights: np.ndarray) -> np.ndarray:
        """On a crystal one row will do, as each rule acts on a single class of site."""
        if self._lattice.uneven:
            return weights
        own = [self._lattice.place(rule.changes[0][0]) for rule in self._dynamics.rules]
        return weights[own, np.arange(len(own))][None]

    def _tally_weights(self, weights: np.ndarray) -> tuple[np.ndarray, bool]:
        """``[point, tally, class]``: what one count stands for, from ``weights[class, rule]``.

        Also whether that covers every rule. Those in one tally must have the same weight. A rule
        that needs nothing but a particle on its site is covered by the tally of that species.
        """
        counted, rules = self._plan.counted, self._dynamics.rules
        weights = self._by_position(weights)
        each, left = self._rates * weights * self._lattice.site_classes, np.array(weights.any(0))
        found = np.zeros((len(each), len(counted) + self.model.species, len(weights)))
        for tally, members in enumerate(map(list, counted)):
            if not np.ptp(weights[:, members], axis=1).any():
                found[:, tally], left[members] = each[..., members[0]], False
        for k in () if self._plan.timelines else np.flatnonzero(left):
            alone = len(rules[k].sites) == len(self._lattice.cell) == 1 and not rules[k].condition
            if alone and (species := rules[k].before[0]):
                found[:, len(counted) + species - 1] += each[..., k]
                left[k] = False
        return found, not left.any()

    def _density(self, reduce: Callable[..., Estimate], species: np.ndarray) -> Estimate:
        plan = self._plan
        weights = np.pad(np.tile(species, (len(plan.rates), 1)), [(0, 0), (len(plan.counted), 0)])
        states = [int(s) + 1 for s in np.flatnonzero(species)]
        acting = (rule for rule in plan.dynamics.rules if rule.rate != 0)
        conserved = not any(sum(rule.gain(s) for s in states) for rule in acting)
        found = self._from_tallies(reduce, weights)
        if not conserved:
            return found
        whole = math.prod(plan.lattice.shape) * plan.layout.replicas  # without round-off
        value = np.round(found.value * whole) / whole
        return Estimate(float_if_single(value), float_if_single(np.zeros_like(value)))

    def _from_tallies(self, reduce: Callable[..., Estimate], weights: np.ndarray) -> Estimate:
        """The statistic of a sum of the tallies with ``weights[point, kind]``."""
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
        return self._by_point((found.value.T * unit).T, (error.T * unit).T)

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        """``[block, replica, point]``."""
        group, layer = self._plan.layout.positions
        weights = weights.reshape(weights.shape[:2])
        return np.einsum("rpbk,pk->brp", self._record.tallies[group, :, :, layer], weights)

    def _from_snapshots(self, blocks: np.ndarray, weight: Any = 1) -> Estimate:
        plan = self._plan
        found = statistics.average(blocks, plan.layout.ensembles)
        one_count = (
            weight
            * plan.replicas_in_lockstep
            / (plan.snapshots * plan.sites * plan.layout.replicas)
        )
        return self._by_point(found.value, np.maximum(found.error, one_count))

    def _by_point(self, *parts: np.ndarray) -> Estimate:
        return Estimate(
            *(float_if_single(p.reshape(self._plan.points + p.shape[1:])) for p in parts)
        )

    @property
    def _grids(self) -> np.ndarray:
        """The snapshots as ``[group, snapshot, *site, plane, word]``."""
        snapshots = self._record.snapshots
        return snapshots.reshape(*snapshots.shape[:2], *self._plan.shape, *snapshots.shape[3:])

    def _showing(self, pattern: Pattern) -> np.ndarray:
        """The mask ``[group, snapshot, *cell, word]`` that is set where the pattern starts."""
        axes = tuple(range(2, 2 + self._lattice.axes))

        def at(site: Site) -> np.ndarray:
            if self._lattice.uneven:
                return self._grids[:, :, self._plan.site_numbers([site])[:, 0]]
            own = self._grids[..., site[-1], :, :] if self._lattice.crystal else self._grids
            return np.roll(own, np.negative(site[: len(axes)]), axes)

        found = np.full_like(at(self._lattice.cell[0])[..., 0, :], ~np.uint64(0))
        for site, state in pattern:
            found &= in_state(at(site), state)
        if condition := condition_of(pattern):
            neighbours = list(map(at, condition.score.sites))
            found &= has_value(score_digits(condition.score.weights, neighbours), condition.values)
        return found

    def _frequency(self, mask: np.ndarray) -> np.ndarray:
        """``[block, replica, point]``: the fraction of cells in which a mask is set."""
        group, layer = self._plan.layout.positions
        by_block = mask.reshape(len(mask) * self._plan.blocks, -1, mask.shape[-1])
        masks = for_kernel(by_block)
        counts = np.asarray(executable(count_in_layers, (), (masks,), CPU_OPTIONS)(masks))
        counts = counts.reshape(len(mask), self._plan.blocks, -1)
        return np.moveaxis(counts[group, :, layer], -1, 0) / by_block.shape[1]

    def _checked_count(self, count: int) -> int:
        require_ring(self._plan.lattice)
        count = whole_number("count", count, 1)
        require_memory(400 * count * self._plan.layout.points, f"count={count}", "ask for fewer")
        return count

    def _spectrum(self, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The structure factor and its error, ``[..., along, across]``."""
        plan = self._plan
        require_ring(plan.lattice)
        needed = 16 * plan.sites * (4 * plan.layout.replicas + plan.blocks + plan.layout.points)
        require_memory(needed, "the structure factor", "use fewer replicas or points")

        def blocks(point: int) -> Iterator[np.ndarray]:
            group, layer = (index[:, point] for index in plan.layout.positions)
            density = np.ravel(self._sum_of_densities(marked[1:] * 1.0).value)[point]
            for block in np.split(self._grids, plan.blocks, axis=1):
                power = 0
                for snapshot in block.swapaxes(0, 1):
                    waves = scipy.fft.rfftn(
                        marked[states_in(snapshot, group, layer)] - density, axes=(2, 1)
                    )
                    power = power + waves.real**2 + waves.imag**2
                yield np.divide(power, block.shape[1] * plan.sites)

        halves = stacked(
            statistics.average(blocks(point), plan.layout.ensembles)
            for point in range(len(plan.rates))
        )
        # A real field has S(-k) = S(k), which gives the half that was left out.
        x, y = np.indices(plan.shape)
        sign = np.where(2 * x > plan.shape[0], -1, 1)
        index = (sign * x % plan.shape[0], sign * y % plan.shape[1])
        value, error = (np.moveaxis(part[index], -1, 0) for part in (halves.value, halves.error))
        return value.reshape(plan.points + plan.shape), error.reshape(plan.points + plan.shape)

    def _states(self, replicas: np.ndarray, snapshot: int) -> np.ndarray:
        """``[replica, point, site]``, with the kernel's translations undone."""
        group, layer = (index[replicas] for index in self._plan.layout.positions)
        states = states_in(self._grids[:, snapshot], group, layer)
        shifts = self._record.snapshot_shifts[group, snapshot, layer]
        for axis, side in enumerate(self._plan.cells):
            for step in 2 ** np.arange((side - 1).bit_length()):  # one binary digit at a time
                moved = shifts[..., axis] & step > 0
                states[moved] = np.roll(states[moved], step, axis=axis + 1)
        return states.reshape(*layer.shape, -1)[..., : math.prod(self._lattice.shape)]

    def _densities_of_lattices(self) -> Iterator[np.ndarray]:
        """For each species and lane ``[sample, point]``: its density in some lattices."""
        plan = self._plan
        group, layer = (index[: 1 + 20_000 // plan.sites + 8] for index in plan.layout.positions)
        snapshots = np.linspace(0, plan.snapshots - 1, 5)[1:].astype(int)
        states = np.vstack([states_in(self._grids[:, k], group, layer) for k in snapshots])
        for species in range(1, plan.dynamics.states):
            flat = states.reshape(*states.shape[:2], -1)[..., : math.prod(plan.lattice.shape)]
            for lane in np.moveaxis(by_lane(plan.lattice, flat), -1, 0):
                yield (lane == species).mean(-1)

    def _as_lattices(self, states: np.ndarray) -> np.ndarray:
        size = self._lattice.stated_shape
        lattices = states.swapaxes(0, 1).reshape(*self._plan.points, len(states), *size)
        return lattices.astype(np.int8)
