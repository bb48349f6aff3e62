"""Taking the event-driven engine through a plan: each lattice by itself, leg by leg.

A *leg* is one call of the kernel. Its random numbers follow from the seed, the lattice and the
number of the leg. So it cannot matter which thread runs it, or after which leg the run was stopped.
"""

import collections
import functools
import math
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from klsmft.memory import count_cores
from klsmft.models.chain import forward_bonds
from klsmft.models.rules import MAX_SITES
from klsmft.sim.bitwise.layers import put_in_layer, states_in
from klsmft.sim.events import kernel, timetable, tracks
from klsmft.sim.events.compiling import machine_code
from klsmft.sim.events.driving import CONSTANT, Driving, driving_of
from klsmft.sim.events.lists import empty_lists
from klsmft.sim.events.particles import NO_FATES
from klsmft.sim.events.rates import Rates, in_groups
from klsmft.sim.events.timetable import Timetable
from klsmft.sim.events.tracking import Tracks
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record

LEG = 2**23
"""About so many keys are updated in a leg, which takes a twentieth of a second."""
_LOGGED = 2**14
"""The fewest draws in a leg whose events are logged."""


class Legs:
    """The compiled kernel, with the arrays that it needs for one plan."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self._cells = plan, math.prod(plan.cells)
        self._rates = functools.cache(self._rates_at)
        self._driving = functools.cache(self._driving_at)
        self._writing = threading.Lock()
        self._places = tracks.places_of(plan.lattice, plan.cells if plan.tracers else (1,) * 3)
        # A leg begins by sorting all moves, which must not take longer than its events.
        entries = self._cells * plan.tabulated.moves
        self._draws = max(LEG // (plan.tabulated.updates + 8), entries // 4)
        # Numba compiles for the types of its arguments, so empty arrays will do here.
        nothing = np.zeros(0, np.uint8), np.zeros((0, 0)), np.zeros((0, 0), np.uint8)
        arguments = self._arguments(0, 0, timetable.unmeasured(0), _UNTRACKED)
        rest = np.zeros(0, kernel.EVENT), plan.generator(), 0, 0.0, 0
        self._kernel = machine_code(kernel.run_leg, (*arguments, *nothing, *rest))

    def rounds(
        self, record: Record, pool: Executor, seconds: float
    ) -> Iterator[tuple[Record, float]]:
        """Run in rounds of about ``seconds``, and after each yield the record and its mean time.

        The record is changed in place. Only the pool's threads write to it, because an interrupt
        never stops those half-way. Lattices that share their tallies take turns in a fixed order,
        so that the sums are rounded in the same way in every run.
        """
        plan, stops = self.plan, self.plan.timetable(record.doublings)
        ensembles, clocks = plan.layout.ensembles, record.clocks
        waiting = collections.deque(np.ndindex(ensembles, clocks.shape[1]))

        def take_turns(deadline: float) -> None:
            while True:
                try:
                    ensemble, point = waiting.popleft()
                except IndexError:
                    return
                own = clocks[ensemble::ensembles, point]
                if (left := np.flatnonzero(own["stop"] < len(stops.stops))).size:
                    turn = int(left[own["legs"][left].argmin()])
                    self.advance(record, stops, ensemble + ensembles * turn, point)
                    waiting.append((ensemble, point))
                    if time.monotonic() >= deadline:
                        return

        while (clocks["stop"] < len(stops.stops)).any():
            list(pool.map(take_turns, [time.monotonic() + seconds] * count_cores()))
            yield record, clocks["time"].mean()

    def advance(self, record: Record, stops: Timetable, replica: int, point: int) -> int:
        """Make one leg of a lattice, enter it in the record, and return its number of events."""
        plan, clock = self.plan, record.clocks[replica, point]
        group, layer = (index[replica, point] for index in plan.layout.positions)
        states = np.array(states_in(record.lattices, group, layer))
        rng = plan.generator(replica, point, int(clock["legs"]), 0, 0)
        if plan.tracers and not clock["legs"]:
            own = record.tracks[replica, point]
            tracks.begin(own, plan.families[point], states, self._places, rng)
        tallies = np.zeros((plan.blocks, len(self._rates(point).group)))
        snapshots = np.empty((plan.snapshots, plan.sites), np.uint8)
        arguments = self._arguments(replica, point, stops, self._tracks(record, replica, point))
        now = clock["time"] if clock["legs"] else 0.0 - plan.head_start(replica)
        first, log = int(clock["stop"]), np.zeros(0, kernel.EVENT)
        stop, now, rate, events = self._kernel(
            *arguments, states, tallies, snapshots, log, rng, first, now, self._draws
        )

        blocks = _slice_over(stops.stops["block"][first : stop + 1])
        taken = _slice_over(stops.stops["snapshot"][first:stop])
        found = self._as_recorded(tallies[blocks]) * (plan.clock if stops.integrates else 1)
        counters = slice(None) if plan.lattice.uneven else slice(layer, layer + 1)
        record.tallies[group, blocks, :, counters] += found
        with self._writing:  # other lattices lie in the same bytes
            put_in_layer(record.lattices[group], layer, states)
            put_in_layer(record.snapshots[group, taken], layer, snapshots[taken])
        record.clocks[replica, point] = clock["legs"] + 1, stop, now, rate
        return int(events)

    def events(
        self,
        states: np.ndarray,
        replica: int,
        point: int,
        now: float,
        stops: Timetable,
        rng: np.random.Generator,
        snapshots: np.ndarray,
    ) -> Iterator[np.ndarray]:
        """Continue a lattice through these stops, and yield its events, thousands at a time.

        ``states`` and ``snapshots`` are changed in place, and each log is overwritten by the next.
        """
        stop, draws, untallied = 0, max(_LOGGED, 4 * len(states)), np.zeros((len(snapshots), 0))
        log = np.empty(draws + len(states), kernel.EVENT)
        arguments = self._arguments(replica, point, stops, _UNTRACKED)
        while stop < len(stops.stops):
            stop, now, _, events = self._kernel(
                *arguments, states, untallied, snapshots, log, rng, stop, now, draws
            )
            yield log[:events]

    def hops(
        self, states: np.ndarray, point: int, end: float, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Continue a chain until ``end``, and yield the times and bonds of its forward hops."""
        bonds, crosses = self._crossed
        stops, none = timetable.unmeasured(end), np.zeros((0, 0), np.uint8)
        for log in self.events(states, 0, point, 0.0, stops, rng, none):
            event, bond = np.nonzero(crosses[log["kind"]])
            yield log["time"][event], (log["cell"][event] + bonds[bond]) % len(states)

    @functools.cached_property
    def _crossed(self) -> tuple[np.ndarray, np.ndarray]:
        """Bonds counted from a rule's origin, and ``[kind, bond]``: whether it hops over each."""
        rules = self.plan.dynamics.rules
        own = [set(), *(forward_bonds(rules[kind[0]]) for kind in self.plan.counted)]
        bonds = sorted(set[int]().union(*own))
        return np.array(bonds), np.array([[bond in each for bond in bonds] for each in own])

    def _arguments(
        self, replica: int, point: int, stops: Timetable, followed: Tracks
    ) -> tuple[Any, ...]:
        """The leading arguments of `kernel.run_leg`, with fresh lists."""
        plan, fates = self.plan, NO_FATES
        tables, rates = plan.tabulated.tables, self._rates(point)
        lists = empty_lists(tables, rates, plan.torus)
        if plan.tracers:
            fates = plan.particles.fates._replace(family=plan.families[point])
        driving = self._driving(point)._replace(delay=plan.warmup - plan.head_start(replica))
        return tables, plan.torus, rates, driving, lists, stops, fates, followed

    def _driving_at(self, point: int) -> Driving:
        plan, dynamics = self.plan, self.plan.dynamics
        if not plan.timelines:
            return CONSTANT
        timeline, sites = plan.timelines[point], np.arange(plan.sites if plan.lattice.uneven else 1)
        own = np.take(dynamics.rate_index, [kind[0] for kind in plan.counted])
        rates = sites[:, None] % len(timeline.varying) * len(dynamics.rates) + own
        return driving_of(timeline, rates, dynamics.states, dynamics.update == "parallel")

    def _rates_at(self, point: int) -> Rates:
        plan = self.plan
        return in_groups(plan.tabulated, plan.kind_rates(point), self._cells, plan.dynamics.states)

    def _tracks(self, record: Record, replica: int, point: int) -> Tracks:
        """One lattice's tracers as views of the record; without tracers, empty arrays."""
        if record.tracks is None:
            return _UNTRACKED
        own, trail = record.tracks[replica, point], record.trails[point]
        return _view_as_tracks(own, trail[:, :0].copy() if replica else trail, self._places)

    def _as_recorded(self, tallies: np.ndarray) -> np.ndarray:
        """The kernel's tallies as ``[block, kind, class of site]``, without kind 0 and holes."""
        plan, kinds = self.plan, len(self.plan.counted)
        classes = plan.sites if plan.lattice.uneven else 1
        tallies = tallies.reshape(len(tallies), classes, 1 + kinds + plan.dynamics.states)
        return np.delete(tallies, [0, 1 + kinds], axis=2).swapaxes(1, 2)


def _slice_over(numbers: np.ndarray) -> slice:
    """The slice from the first of these increasing numbers to the last. Any -1 is ignored."""
    numbers = numbers[numbers >= 0]
    return slice(numbers[0], numbers[-1] + 1) if numbers.size else slice(0)


def _view_as_tracks(own: Any, trail: np.ndarray, places: np.ndarray) -> Tracks:
    """One element of `Record.tracks` as the kernel takes it, with fresh work space."""
    held, sums = np.zeros(MAX_SITES, np.uint32), np.zeros((len(own["hops"]), places.shape[1]))
    fields = {name: own[name] for name in own.dtype.names if name in Tracks._fields}
    return Tracks(**fields, trail=trail, places=places, held=held, sums=sums)


_UNTRACKED = _view_as_tracks(
    np.zeros(1, tracks.layout(0, 1, 1, 1, 1, 1, 1))[0],
    np.zeros((0, 0, 0)),
    np.zeros((0, 1)),
)
