"""Which engine is faster: the bitwise one pays for every attempt, and the other for every event.

How often events happen is not known beforehand, since a cold gas is lively until it has settled. So
the bitwise run is begun, and its lattices are looked at a few times in its first seconds. If events
are rare there, a few lattices are begun with the other engine, which sees much further ahead. The
run that promises to be quicker goes on.

Nothing is timed, so that the same arguments choose the same engine on any machine. The costs were
fitted on two cores, and `benchmarks/events.py` checks the choices that they lead to.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np

from klsmft.errors import TooLargeError
from klsmft.sim.arguments import MAX_ATTEMPTS, check_size
from klsmft.sim.bitwise.layers import states_in
from klsmft.sim.drivers import layers
from klsmft.sim.drivers.segments import segments_of
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record

if TYPE_CHECKING:
    from klsmft.sim.drivers.legs import Legs

Rounds = Callable[[Record, Executor, float], Iterator[tuple[Record, float]]]

SHORT = 0.5
"""Seconds. A bitwise run that takes less is over before Numba could be loaded."""
_LOOKS = (0, 0.1, 0.4, 1.6)
"""After so many seconds of the bitwise run, but within its first quarter."""
_CORES = 2
_LESS_NOISE = 1.8
"""The variance of a sampled flux over that of an integrated one. It lies between 1, where slow
changes make the noise, and about 3.5."""
_POINTS = 16
"""So many points stand for all."""
_TRIAL_LEGS = 16


def rounds_of(plan: Plan) -> Rounds:
    """The plan's engine, ready to run."""
    if plan.engine == "bitwise":
        return functools.partial(layers.rounds, plan)
    return _legs_of(plan).rounds


def begin(plan: Plan, pool: Executor) -> tuple[Plan, Record, Rounds]:
    """Start a run, and choose its engine if that is still undecided.

    Returns the plan with that engine, the record of what any trial has run, and the engine.
    """
    record = layers.first_record(plan, pool)
    if not plan.engine_undecided:
        return plan, record, rounds_of(plan)
    if plan.engine == "events":  # the run is beyond the bitwise engine's limits
        legs = _legs_of(plan)
        if (events := _events_in_trial(legs, record, pool, 0, 0).max()) > MAX_ATTEMPTS:
            raise TooLargeError(
                f"this run has about {events:.1g} events for each lattice, which is beyond the "
                f"limit of {MAX_ATTEMPTS:g}: use fewer sweeps, or smaller rates"
            )
        return plan, record, legs.rounds
    if (seconds := bitwise_seconds(plan)) < SHORT:
        return plan, record, rounds_of(plan)
    other, duration = dataclasses.replace(plan, engine="events"), plan.duration(0)
    for now in (duration * look / seconds for look in _LOOKS if 4 * look <= seconds):
        due = next(k for k, segment in enumerate(segments_of(plan, 0)) if segment.end > now)
        for newest, _ in layers.rounds(plan, record, pool, SHORT, due):
            record = newest
        events = _rates_of_events(plan, record) * duration
        if event_seconds(other, events.mean()) < seconds:
            with contextlib.suppress(TooLargeError):
                check_size(other)
                begun, legs = layers.first_record(other, pool), _legs_of(other)
                events = _events_in_trial(legs, begun, pool, now, events)
                if event_seconds(other, events.mean()) < seconds:
                    return other, begun, legs.rounds
            break
    return plan, record, rounds_of(plan)


def _legs_of(plan: Plan) -> "Legs":
    from klsmft.sim.drivers.legs import Legs  # Numba is slow to import

    return Legs(plan)


def bitwise_seconds(plan: Plan) -> float:
    """For the error that the replicas asked for would give; an uneven chain runs many more."""
    circuit, layout = plan.circuit, plan.layout
    slots = len(circuit.stencils[0]) * plan.planes
    if plan.lattice.uneven:
        each = 10 + 2.0 * slots
    else:
        each = (1 + slots * (1 + len(circuit.leaves) / 10)) * min(layout.words, 2.5)
    nanoseconds = each * plan.attempts_per_sweep * plan.duration(0) + 3e5 * plan.snapshots
    share = plan.replicas / layout.replicas
    return 1e-9 * nanoseconds * share * layout.groups / min(layout.groups, _CORES)


def event_seconds(plan: Plan, events: float) -> float:
    """For the same error, with so many events on each lattice."""
    lattices = math.prod(plan.points) * plan.replicas
    tallies = 8 * len(plan.counted) if plan.lattice.uneven else plan.tabulated.moves
    measuring = 4e5 + plan.sites * (3 * plan.snapshots + 2 * plan.blocks * tallies)
    nanoseconds = events * (45 + 6 * plan.tabulated.updates) + measuring
    return 1e-9 * nanoseconds * lattices / min(lattices, _CORES) / _LESS_NOISE


def _some_points(plan: Plan) -> list[int]:
    return np.unique(np.linspace(0, plan.layout.points - 1, _POINTS).round().astype(int)).tolist()


def _rates_of_events(plan: Plan, record: Record) -> np.ndarray:
    """For some points: the sum of the rates of all that can happen on the first replica now."""
    found, (group, layer) = [], plan.layout.positions
    for point in _some_points(plan):
        states = states_in(record.lattices, group[0, point], layer[0, point])
        kinds, rates = plan.tabulated.kinds_in(states, plan.torus), plan.kind_rates(point)
        found.append(np.take_along_axis(np.pad(rates, [(0, 0), (1, 0)]), kinds, 1).sum())
    return np.array(found)


def _events_in_trial(
    legs: "Legs", record: Record, pool: Executor, known_until: float, known: np.ndarray | float
) -> np.ndarray:
    """Begin the first replica of some points, and foretell its events from its last leg.

    Where that does not get beyond the time ``known_until``, the ``known`` number stands.
    """
    plan = legs.plan
    stops, points = plan.timetable(0), _some_points(plan)

    def predicted(point: int) -> float:
        clock, events, expected = record.clocks[0, point], 0, 0.0
        for _ in range(max(_TRIAL_LEGS // len(points), 2)):
            if clock["stop"] < len(stops.stops):
                before, made = float(clock["time"]), legs.advance(record, stops, 0, point)
                left = (plan.duration(0) - clock["time"]) / max(clock["time"] - before, 1e-100)
                expected = (events := events + made) + made * left
        return expected

    found = list(pool.map(predicted, points))
    return np.where(record.clocks["time"][0, points] >= known_until, found, known)
