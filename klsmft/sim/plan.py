"""What a simulation is to do: the layout of its lattices, and its timetable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

import numpy as np

from klsmft.lattices.lattice import Lattice, Size
from klsmft.lattices.patterns import Site
from klsmft.lattices.period import Period
from klsmft.lattices.positions import site_numbers
from klsmft.models.chain import by_rule, distinct_rates
from klsmft.models.dynamics import Dynamics
from klsmft.models.mixing import keeps_moving, mixes, renews, with_only
from klsmft.models.model import Model, dynamics_of, schedules_of
from klsmft.models.schedule import common_period
from klsmft.models.timeline import Timeline
from klsmft.sim.bitwise.circuit import Circuit, compile_rules, conditional_chances
from klsmft.sim.bitwise.layers import WORD, Independent, LayerLayout, OneWordEach, count_planes
from klsmft.sim.bitwise.random_numbers import STRATA, stratum_offsets
from klsmft.sim.bitwise.uneven import AliasTable, alias_table, attempt_rates
from klsmft.sim.events import tracks
from klsmft.sim.events.particles import Particles, match_particles
from klsmft.sim.events.tables import Tabulated, Torus, network, tabulate, torus
from klsmft.sim.events.timetable import Timetable, at_times, steady
from klsmft.sim.start import Start

BLOCKS = 32
"""A steady-state run is averaged in this many blocks of time."""
ENSEMBLES = 16
"""Where blocks cannot measure the noise of a shared order, this many independent ones are run."""
INTERVAL = 4
"""The time between measurements, in units of the inverse of the fastest rate."""
SNAPSHOT_BYTES = 64e6
"""A run keeps more than one snapshot in each block only if they all fit in this much memory."""


Engine = Literal["bitwise", "events"]


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that decides the result of a simulation. Most fields are arguments of `simulate`.

    A run with a target error may be doubled in length several times, so the methods that depend on
    its length take the number of ``doublings``. Arrays have one axis for all the points.
    """

    model: Model
    lattice: Lattice
    points: tuple[int, ...]
    """The broadcast shape of the parameters and the density."""
    start: Start
    warmup: float
    sweeps: int
    times: np.ndarray | None
    replicas: int
    seed: int
    target_error: np.ndarray | None
    max_sweeps: int
    checkpoint: Path | None
    ensembles: int | None = None
    """The number of independent update orders, if a checkpoint has fixed it."""
    period: Period | Literal["auto"] | None = None
    """The period of the sublattices that are measured. The run itself does not depend on it."""
    engine: Engine = "bitwise"
    engine_undecided: bool = False
    """Whether the user left the engine to be chosen, by a trial or by a checkpoint."""
    tracers: bool = False

    @property
    def dynamics(self) -> Dynamics:
        """The model's rules, laid on its lattice."""
        return dynamics_of(self.model)

    @cached_property
    def circuit(self) -> Circuit:
        """The rules as logic on bits, for the bitwise engine."""
        return compile_rules(self.dynamics, self.lattice.uneven)

    @cached_property
    def tabulated(self) -> Tabulated:
        """The rules as look-up tables, for the event-driven engine."""
        return tabulate(self.dynamics, self.lattice.uneven)

    @property
    def particles(self) -> Particles:
        """What the rules do to tracers."""
        return match_particles(self.dynamics, self.lattice.uneven)

    @cached_property
    def acting(self) -> np.ndarray:
        """``[point, kind]``: whether that kind of rule has a rate above 0 on any site."""
        return np.array([self.kind_rates(point).any(0) for point in range(len(self.rates))])

    @cached_property
    def families(self) -> np.ndarray:
        """``[point, state]``: the lowest of the states that can turn into each other."""
        return self.particles.families(self.acting)

    @property
    def counted(self) -> tuple[tuple[int, ...], ...]:
        """The numbers of the rules in each tally. The tallies of the species follow these."""
        return self.tabulated.kinds if self.engine == "events" else self.circuit.counted

    @property
    def planes(self) -> int:
        """The number of bits that hold the state of a site."""
        return count_planes(self.dynamics.states)

    def generator(self, *purpose: int) -> np.random.Generator:
        """An independent stream of random numbers for each tuple of whole numbers.

        Changing one of these tuples changes the run that a seed gives::

            (group,)                           the starting configurations
            (group, 0)                         the thinning table of an uneven lattice
            (group, doublings, segment)        the bitwise run
            (group, block, 0, 0)               its headways
            (replica, point, leg, 0, 0)        the event-driven run
            (replica, point, block, 0, 1)      its headways
            (replica, point, 0, 0, 2)          the cumulants of either
        """
        seeds = np.random.SeedSequence(self.seed, spawn_key=purpose)
        return np.random.Generator(np.random.PCG64(seeds))

    @property
    def shape(self) -> Size:
        """The shape of one lattice in the arrays. An uneven one is a list of its `positions`.

        An open chain is stored as a ring, padded with empty sites between its ends.
        """
        if (lattice := self.lattice).uniform:
            return lattice.shape
        return lattice.classes + self.dynamics.reach[0] * lattice.across * lattice.ends, 1

    def site_numbers(self, sites: Sequence[Site]) -> np.ndarray:
        """``[position, site]``: the index of each of a rule's sites, with the rule placed there."""
        return site_numbers(self.lattice, sites, self.sites)

    @cached_property
    def torus(self) -> Torus:
        """The neighbours of each cell, for the event-driven engine."""
        offsets = self.tabulated.offsets
        if self.lattice.graph:
            return network(self.tabulated.tables, self.site_numbers(offsets))
        if self.lattice.lanes:
            offsets = tuple((self.lattice.class_of(offset), 0) for offset in offsets)
        return torus(self.cells, offsets)

    @property
    def cells(self) -> Size:
        """The `shape` without its axis for the sites within a crystal's cell."""
        return self.shape[: self.lattice.axes]

    @property
    def size(self) -> int | Size:
        """The size of the lattice, as the user gives it."""
        return self.lattice.stated_size

    @property
    def sites(self) -> int:
        """The number of sites in the array of one lattice."""
        return math.prod(self.shape)

    @cached_property
    def rates(self) -> np.ndarray:
        """``[point, rate]``: each distinct rate; if it differs between sites, its lowest value."""
        return np.asarray(self._distinct_rates.min(1))

    @cached_property
    def _distinct_rates(self) -> np.ndarray:
        """``[point, site, rate]``. A rate that follows a schedule is taken at its highest."""
        if self.timelines:
            return np.array([timeline.highest for timeline in self.timelines])
        rates = distinct_rates(self.model)
        return np.broadcast_to(rates, self.points + rates.shape[-2:]).reshape(-1, *rates.shape[-2:])

    @cached_property
    def timelines(self) -> list[Timeline]:
        """The rates in time at each point, if there is a `Schedule`. Time 0 ends the warm-up."""
        span = -self.warmup, 0 if self.times is None else self.times[-1]
        points = np.ndindex(self.points) if schedules_of(self.model) else ()
        return [Timeline(self.model, self.points, at, *span) for at in points]

    @cached_property
    def driving_period(self) -> float | None:
        """The common period of the schedules, if there are any and they repeat."""
        schedules = schedules_of(self.model).values()
        return common_period(schedules) if schedules else None

    def head_start(self, replica: int) -> float:
        """The extra warm-up of a replica under periodic driving. Its clock starts at minus this.

        Equally spaced snapshots fall on only a few phases of the period, which would bias their
        average. So each replica is a little further on in phase than the one before, and together
        they fill the gaps between those phases.
        """
        if self.times is not None or not (period := self.driving_period):
            return 0.0
        most_doublings = (self.max_sweeps // self.sweeps).bit_length() - 1
        periods = round(self.measured_time(0) / period) << most_doublings
        gap = period * math.gcd(periods, self.snapshots) / self.snapshots
        ahead = gap * replica / self.layout.replicas
        return float(math.floor(ahead) if self.model.update == "parallel" else ahead)

    @cached_property
    def site_rates(self) -> np.ndarray:
        """``[point, site, rule]``: the rates on an uneven lattice; 0 on its padding."""
        rates = by_rule(self.dynamics, self.lattice, self._distinct_rates)
        return np.pad(rates, [(0, 0), (0, self.sites - self.lattice.classes), (0, 0)])

    def kind_rates(self, point: int) -> np.ndarray:
        """``[site, kind]``: the rates of the kinds 1, 2, ... On a uniform lattice, a single row."""
        rules = [kind[0] for kind in self.tabulated.kinds]
        if self.lattice.uneven:
            return self.site_rates[point][:, rules]
        return self.rates[point, None][:, np.take(self.dynamics.rate_index, rules)]

    @cached_property
    def attempt_tables(self) -> list[tuple[float, AliasTable]]:
        """For each point of an uneven lattice: the attempts per sweep, and where they are made."""
        stencils = [site for stencil in self.circuit.stencils for site in stencil]
        table = partial(alias_table, self.site_numbers(stencils))
        if self.model.update == "parallel":
            chances = conditional_chances(self.dynamics.rule_by_rule, self.site_rates)
            return [(x.size, table(0 * x, STRATA * x)) for x in chances]
        tried = (attempt_rates(self.dynamics, rates) for rates in self.site_rates)
        return [(often.sum(), table(often, levels)) for often, levels in tried]

    @cached_property
    def clock(self) -> float:
        """The fastest rate, at which the bitwise engine attempts each move at each site.

        On an uneven lattice that engine attempts each move at a rate of its own. The clock is then
        a quarter of a site's mean total rate, and only sets the time between measurements. The
        event-driven engine integrates its tallies over time in units of 1 / clock.
        """
        if self.model.update == "parallel":
            return 1.0
        rates = self.rates if self.lattice.uniform else self.site_rates
        if self.lattice.uneven and self.engine == "bitwise":
            rates = rates.sum(-1).mean(-1) / 4
        return float(rates.max()) or 1.0

    @property
    def attempts_per_sweep(self) -> float:
        """The bitwise engine's attempts on one lattice; if points differ, the most at any."""
        if self.lattice.uneven:
            return max(attempts for attempts, _ in self.attempt_tables)
        return self.clock * len(self.circuit.stencils) * math.prod(self.cells)

    @property
    def attempts(self) -> float:
        """The bitwise engine's attempts on all lattices in the whole run, before any doubling."""
        layers = self.layout.replicas * math.prod(self.points)
        return self.attempts_per_sweep * self.duration(0) * layers

    @cached_property
    def layout(self) -> LayerLayout:
        """The place of each lattice in the kernel's arrays."""
        points, events = math.prod(self.points), self.engine == "events"
        if self.lattice.uneven:
            ensembles = max(ENSEMBLES, math.ceil(self.replicas / WORD))
            each = math.ceil(self.replicas / ensembles) if events else WORD
            ensembles = math.ceil(self.replicas / each) if events else ensembles
            return OneWordEach(points, each * ensembles, ensembles)
        if events:
            return Independent(points, self.replicas, self.replicas)
        needed = 1 if self.has_blocks and self.forgets_order else min(self.replicas, ENSEMBLES)
        return LayerLayout(points, self.replicas, self.ensembles or needed)

    @cached_property
    def replicas_in_lockstep(self) -> int:
        """The most replicas that accept the same attempts, and so meet a rare event together."""
        if self.engine == "events" or self.lattice.uneven:
            return 1
        offsets = stratum_offsets(np.arange(self.replicas), 0)[:, None]
        return int(np.bincount(np.ravel(self.layout.positions[0][:, :1] * STRATA + offsets)).max())

    @property
    def has_blocks(self) -> bool:
        """Whether the run is an average that is long enough to be cut into blocks of time."""
        return self.times is None and self.sweeps * self.clock >= 8 * BLOCKS

    @cached_property
    def forgets_order(self) -> bool:
        """Whether the rules are sure to wash out the noise from a shared update order.

        They are if they can never get stuck, or if each site can reach every state by itself within
        a block of time.
        """
        mixing = with_only(self.dynamics, self.rates > 0, lambda x: mixes(x) or keeps_moving(x))
        renewed = with_only(self.dynamics, self.rates * self.sweeps >= BLOCKS, renews)
        return bool((mixing | renewed).all())

    @property
    def lattice_bytes(self) -> int:
        """The size of one snapshot of all lattices."""
        return 8 * self.layout.groups * self.sites * self.planes * self.layout.words

    @property
    def counters(self) -> int:
        """The length of a tally: a counter for each layer, or on an uneven lattice each site."""
        return self.sites if self.lattice.uneven else WORD * self.layout.words

    @property
    def blocks(self) -> int:
        """The number of blocks of time, or of given times, that have tallies of their own."""
        return BLOCKS if self.times is None else len(self.times)

    @cached_property
    def snapshots(self) -> int:
        """How many times the lattices are kept; the same number in each block."""
        if self.times is not None:
            return self.blocks
        if self.lattice.uneven:  # the bitwise engine runs at least 1,024 lattices, not 64
            return BLOCKS
        most = min(SNAPSHOT_BYTES / self.lattice_bytes, self.sweeps * self.clock / INTERVAL)
        return max(k * BLOCKS for k in (1, 2, 4, 8) if k == 1 or k * BLOCKS <= most)

    def measured_time(self, doublings: int) -> float:
        """The time that is averaged over. Under a schedule each quarter of it is whole periods."""
        if not (period := self.driving_period):
            return self.sweeps << doublings
        return 4 * period * math.ceil(self.sweeps / (4 * period) - 1e-9) * 2.0**doublings

    def duration(self, doublings: int) -> float:
        """The time at which the run ends, once its length has been doubled that often."""
        return self.warmup + (
            self.measured_time(doublings) if self.times is None else self.times[-1]
        )

    def snapshot_times(self, doublings: int) -> np.ndarray:
        """The times of the snapshots, counted from the end of the warm-up."""
        if self.times is not None:
            return self.times
        return np.linspace(0, self.measured_time(doublings), self.snapshots + 1)[1:]

    def measurements(self, doublings: int) -> int:
        """How often the bitwise engine measures between one snapshot and the next."""
        if self.times is not None:
            return 1
        return self.intervals(self.sweeps / self.snapshots) << doublings

    def samples(self, doublings: int) -> float:
        """The divisor that turns one lattice's tally of one block into a mean.

        It is the number of measurements, or for an integral the block's length times the `clock`.
        """
        if self.engine == "events" and self.times is None:
            return self.measured_time(doublings) * self.clock / self.blocks
        return self.measurements(doublings) * self.snapshots // self.blocks

    def timetable(self, doublings: int) -> Timetable:
        """The times at which the event-driven engine stops to measure."""
        if self.times is not None:
            return at_times(self.warmup, self.times)
        sweeps = float(self.measured_time(doublings))
        return steady(float(self.warmup), sweeps, self.blocks, self.snapshots, self.tracers)

    @cached_property
    def track_fields(self) -> list[tuple[str, str, tuple[int, ...]]]:
        """The fields of the structured array that holds the tracers of one lattice."""
        particles, lags = self.particles, self.timetable(0).lags
        lasting = self.model.conserved and not particles.exchanged.any()
        return tracks.layout(
            sites=self.sites,
            labels=max(self.start.most_particles(self.sites), 1) if lasting else self.sites,
            families=self.dynamics.states,
            axes=len(particles.fates.direction),
            levels=lags.shape[1],
            lags=1 + int(lags.max()),
            runs=math.ceil(tracks.RUNS / self.replicas) if particles.exchanged.any() else 1,
        )

    def intervals(self, time: float) -> int:
        """The number of intervals into which the bitwise engine cuts a stretch of time."""
        # Measuring every parallel step keeps the flux from locking on to a periodic motion.
        return math.ceil(time if self.model.update == "parallel" else time * self.clock / INTERVAL)
