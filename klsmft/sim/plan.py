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


Engine = Literal["bitwise", "events"]


@dataclass(frozen=True, eq=False)
class Plan:
    """All that decides the result of a simulation; `simulate` describes the fields."""

    model: Model
    lattice: Lattice
    points: tuple[int, ...]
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
    """Of the sublattices that are measured. The run itself does not depend on it."""
    engine: Engine = "bitwise"
    engine_undecided: bool = False
    """Whether a trial may still show that the other engine is faster."""
    tracers: bool = False

    @property
    def dynamics(self) -> Dynamics:
        """The rules."""
        return dynamics_of(self.model)

    @cached_property
    def circuit(self) -> Circuit:
        """The rules as bit logic."""
        return compile_rules(self.dynamics, self.lattice.uneven)

    @cached_property
    def tabulated(self) -> Tabulated:
        """The rules as look-up tables."""
        return tabulate(self.dynamics, self.lattice.uneven)

    @property
    def particles(self) -> Particles:
        """What the rules do to tracers."""
        return match_particles(self.dynamics, self.lattice.uneven)

    @cached_property
    def acting(self) -> np.ndarray:
        """``[point, kind]``: whether its rate is above 0 anywhere."""
        return np.array([self.kind_rates(point).any(0) for point in range(len(self.rates))])

    @cached_property
    def families(self) -> np.ndarray:
        """``[point, state]``: states that turn into each other have the number of the lowest."""
        return self.particles.families(self.acting)

    @property
    def counted(self) -> tuple[tuple[int, ...], ...]:
        """The rules in each tally. After those come the tallies of the species."""
        return self.tabulated.kinds if self.engine == "events" else self.circuit.counted

    @property
    def planes(self) -> int:
        """The binary digits of a state."""
        return count_planes(self.dynamics.states)

    def generator(self, *purpose: int) -> np.random.Generator:
        """An independent stream of random numbers for each purpose."""
        seeds = np.random.SeedSequence(self.seed, spawn_key=purpose)
        return np.random.Generator(np.random.PCG64(seeds))

    @property
    def shape(self) -> Size:
        """Of the arrays. Where the sites differ, they have an element for each of the `positions`.

        An open chain is kept as a ring, with empty sites between its ends.
        """
        if (lattice := self.lattice).uniform:
            return lattice.shape
        return lattice.classes + self.dynamics.reach[0] * lattice.across * lattice.ends, 1

    def site_numbers(self, sites: Sequence[Site]) -> np.ndarray:
        """``[position, site]``: there, where a rule has each of these sites."""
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
        """The same without the sites within a crystal's cell."""
        return self.shape[: self.lattice.axes]

    @property
    def size(self) -> int | Size:
        """As the user gives it."""
        return self.lattice.stated_size

    @property
    def sites(self) -> int:
        """The number of sites in the array of one lattice."""
        return math.prod(self.shape)

    @cached_property
    def rates(self) -> np.ndarray:
        """``[point, rate]``; where they differ from site to site, the least."""
        return np.asarray(self._distinct_rates.min(1))

    @cached_property
    def _distinct_rates(self) -> np.ndarray:
        """``[point, site, rate]``. One that changes in time counts with its highest value."""
        if self.timelines:
            return np.array([timeline.highest for timeline in self.timelines])
        rates = distinct_rates(self.model)
        return np.broadcast_to(rates, self.points + rates.shape[-2:]).reshape(-1, *rates.shape[-2:])

    @cached_property
    def timelines(self) -> list[Timeline]:
        """One for each point, if there is a `Schedule`. Its time 0 is the end of the warm-up."""
        span = -self.warmup, 0 if self.times is None else self.times[-1]
        points = np.ndindex(self.points) if schedules_of(self.model) else ()
        return [Timeline(self.model, self.points, at, *span) for at in points]

    @cached_property
    def driving_period(self) -> float | None:
        """That of the schedules, if there are any and they repeat."""
        schedules = schedules_of(self.model).values()
        return common_period(schedules) if schedules else None

    def head_start(self, replica: int) -> float:
        """How much longer that replica's warm-up is. Its clock then starts below 0.

        The snapshots of an average fall on just a few phases of a period. So each replica is a
        little further on than the last, until together they fill the gaps between those phases.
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
        """``[point, site, rule]``, of an uneven chain."""
        rates = by_rule(self.dynamics, self.lattice, self._distinct_rates)
        return np.pad(rates, [(0, 0), (0, self.sites - self.lattice.classes), (0, 0)])

    def kind_rates(self, point: int) -> np.ndarray:
        """``[site, kind]`` of an uneven chain, and else one row for all cells; from kind 1."""
        rules = [kind[0] for kind in self.tabulated.kinds]
        if self.lattice.uneven:
            return self.site_rates[point][:, rules]
        return self.rates[point, None][:, np.take(self.dynamics.rate_index, rules)]

    @cached_property
    def attempt_tables(self) -> list[tuple[float, AliasTable]]:
        """For each point of an uneven chain, the attempts in a sweep and where they are made."""
        stencils = [site for stencil in self.circuit.stencils for site in stencil]
        table = partial(alias_table, self.site_numbers(stencils))
        if self.model.update == "parallel":
            chances = conditional_chances(self.dynamics.rule_by_rule, self.site_rates)
            return [(x.size, table(0 * x, STRATA * x)) for x in chances]
        tried = (attempt_rates(self.dynamics, rates) for rates in self.site_rates)
        return [(often.sum(), table(often, levels)) for often, levels in tried]

    @cached_property
    def clock(self) -> float:
        """How often each move is attempted at each site, per unit of time: the fastest rate.

        On an uneven chain it only sets the time between measurements. For the event-driven engine
        it is the unit of the tallies.
        """
        if self.model.update == "parallel":
            return 1.0
        rates = self.rates if self.lattice.uniform else self.site_rates
        if self.lattice.uneven and self.engine == "bitwise":
            rates = rates.sum(-1).mean(-1) / 4
        return float(rates.max()) or 1.0

    @property
    def attempts_per_sweep(self) -> float:
        """For one lattice; on an uneven chain, at the point with the most."""
        if self.lattice.uneven:
            return max(attempts for attempts, _ in self.attempt_tables)
        return self.clock * len(self.circuit.stencils) * math.prod(self.cells)

    @property
    def attempts(self) -> float:
        """Of the bitwise engine on all lattices, without any extension to meet a target error."""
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
        """How many replicas accept just the same attempts. A rare event happens in all at once."""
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
        """Whether the rules are sure to wash out the noise that layers share with their order."""
        mixing = with_only(self.dynamics, self.rates > 0, lambda x: mixes(x) or keeps_moving(x))
        renewed = with_only(self.dynamics, self.rates * self.sweeps >= BLOCKS, renews)
        return bool((mixing | renewed).all())

    @property
    def lattice_bytes(self) -> int:
        """The size of one snapshot of all lattices."""
        return 8 * self.layout.groups * self.sites * self.planes * self.layout.words

    @property
    def counters(self) -> int:
        """The length of a tally: one for each layer, or on an uneven chain for each site."""
        return self.sites if self.lattice.uneven else WORD * self.layout.words

    @property
    def blocks(self) -> int:
        """The number of separate tallies."""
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
        """Counted from the end of the warm-up."""
        if self.times is not None:
            return self.times
        return np.linspace(0, self.measured_time(doublings), self.snapshots + 1)[1:]

    def measurements(self, doublings: int) -> int:
        """The number of tallies between one snapshot and the next."""
        if self.times is not None:
            return 1
        return self.intervals(self.sweeps / self.snapshots) << doublings

    def samples(self, doublings: int) -> float:
        """What a block's tally is the sum of, for one lattice: measurements, or units of time."""
        if self.engine == "events" and self.times is None:
            return self.measured_time(doublings) * self.clock / self.blocks
        return self.measurements(doublings) * self.snapshots // self.blocks

    def timetable(self, doublings: int) -> Timetable:
        """That of the event-driven engine."""
        if self.times is not None:
            return at_times(self.warmup, self.times)
        sweeps = float(self.measured_time(doublings))
        return steady(float(self.warmup), sweeps, self.blocks, self.snapshots, self.tracers)

    @cached_property
    def track_fields(self) -> list[tuple[str, str, tuple[int, ...]]]:
        """What is kept of the tracers of each lattice."""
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
        """Into how many the bitwise engine cuts a time, with a measurement after each."""
        # Measuring every parallel step keeps the flux from locking on to a periodic motion.
        return math.ceil(time if self.model.update == "parallel" else time * self.clock / INTERVAL)
