"""Which engine is faster: the bitwise one pays for every attempt, and the other for every event.

How often events happen is not known beforehand, since a cold gas has many until it has settled. So
the bitwise run is begun, and the rate of events on its lattices is found a few times in its first
seconds. If events are rare there, a few lattices are also begun with the event-driven engine, which
gets much further in the same time. The run that is predicted to be quicker goes on.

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
"""An engine: from a record, threads and the seconds per round, to each new record and its time."""

SHORT = 0.5
"""Seconds. A bitwise run that takes less is over before Numba could be loaded."""
_LOOKS = (0, 0.1, 0.4, 1.6)
"""The predicted seconds of the bitwise run at which events are counted, in its first quarter."""
_CORES = 2
"""The number of cores that the predictions assume, on any machine."""
_LESS_NOISE = 1.8
"""The variance of the bitwise engine's sampled flux, over that of the other's integrated flux.

It lies between 1, where slow changes make the noise, and about 3.5.
"""
_POINTS = 16
"""The trial looks at no more points than this."""
_TRIAL_LEGS = 16
"""The legs of the trial, shared among its points. Each point gets at least two."""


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
    """The predicted time in which the bitwise engine reaches the error of ``plan.replicas``.

    On an uneven lattice it runs many more replicas than that, so only their share counts.
    """
    circuit, layout = plan.circuit, plan.layout
    slots = len(circuit.stencils[0]) * plan.planes
    if plan.lattice.uneven:
        each = 10 + 2.0 * slots
    else:
        each = (1 + slots * (1 + len(circuit.leaves) / 10)) * min(layout.words, 2.5)
    attempting = each * plan.attempts_per_sweep * plan.duration(0)
    # On a few dozen sites, translating the layers after each interval costs more than the attempts.
    translating = 4e3 * layout.words * plan.intervals(plan.duration(0)) * plan.lattice.uniform
    nanoseconds = max(attempting, translating) + 3e5 * plan.snapshots
    share = plan.replicas / layout.replicas
    return 1e-9 * nanoseconds * share * layout.groups / min(layout.groups, _CORES)


def event_seconds(plan: Plan, events: float) -> float:
    """The predicted time in which the other engine reaches that error, with ``events`` on each."""
    lattices = math.prod(plan.points) * plan.replicas
    tallies = 8 * len(plan.counted) if plan.lattice.uneven else plan.tabulated.moves
    measuring = 4e5 + plan.sites * (3 * plan.snapshots + 2 * plan.blocks * tallies)
    nanoseconds = events * (45 + 6 * plan.tabulated.updates) + measuring
    return 1e-9 * nanoseconds * lattices / min(lattices, _CORES) / _LESS_NOISE


def _some_points(plan: Plan) -> list[int]:
    return np.unique(np.linspace(0, plan.layout.points - 1, _POINTS).round().astype(int)).tolist()


def _rates_of_events(plan: Plan, record: Record) -> np.ndarray:
    """For `_some_points`: the total rate of all moves that are possible on the first replica."""
    found, (group, layer) = [], plan.layout.positions
    for point in _some_points(plan):
        states = states_in(record.lattices, group[0, point], layer[0, point])
        kinds, rates = plan.tabulated.kinds_in(states, plan.torus), plan.kind_rates(point)
        found.append(np.take_along_axis(np.pad(rates, [(0, 0), (1, 0)]), kinds, 1).sum())
    return np.array(found)


def _events_in_trial(
    legs: "Legs", record: Record, pool: Executor, known_until: float, known: np.ndarray | float
) -> np.ndarray:
    """For `_some_points`: the predicted number of events on one lattice in the whole run.

    The first replica makes a few legs, and the rate of events in its last leg is extrapolated. If
    it does not reach the time ``known_until``, the earlier prediction ``known`` is kept.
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
