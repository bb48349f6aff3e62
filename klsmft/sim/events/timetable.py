"""When the event-driven engine stops to measure, and what it measures then."""

from typing import NamedTuple

import numpy as np

TICKS = 1024
"""A steady-state run is cut into so many *ticks*, and looks at its tracers after each."""
LEVELS = 5
"""Each tracer remembers so many earlier positions, or *origins*. Level l renews every 4^l ticks."""
LAGS = 2 ** np.arange(2 * LEVELS - 1)
"""The ticks over which displacements are measured: the whole span of each level, and half of it."""

_STOP = np.dtype([("time", "f8"), ("block", "i4"), ("snapshot", "i4"), ("ends_block", "i8")])
"""A time to measure at, the block that leads up to it, and the snapshot to take; -1 for none."""


class Timetable(NamedTuple):
    """The stops of a run. The first one ends the warm-up."""

    stops: np.ndarray
    integrates: bool
    """Whether a block's tally is the integral over its time, or the count at its end."""
    lags: np.ndarray
    """``[stop, level]``: which lag has passed since that level's origin, as an index; or -1."""
    renews: np.ndarray
    """``[stop, level]``: whether the origin then moves to the present."""


def steady(warmup: float, sweeps: float, blocks: int, snapshots: int, tracers: bool) -> Timetable:
    """The timetable of a steady-state average, with stops at equal steps of time."""
    ticks = TICKS if tracers else snapshots
    tick, stops = np.arange(ticks + 1), np.zeros(ticks + 1, _STOP)
    stops["time"] = warmup + tick * (sweeps / ticks)
    stops["block"] = (tick - 1) * blocks // ticks
    stops["ends_block"] = tick * blocks % ticks == 0
    stops["snapshot"] = np.where(tick * snapshots % ticks, 0, tick * snapshots // ticks) - 1
    spans, level = 4 ** np.arange(LEVELS), np.arange(LEVELS)
    since = tick[:, None] % spans
    lags = np.select([since == 0, 2 * since == spans], [2 * level, 2 * level - 1], -1)
    return Timetable(stops, True, np.where(tick[:, None] > 0, lags, -1), since == 0)


def at_times(warmup: float, times: np.ndarray) -> Timetable:
    """A stop at each of the times. The only origin is the end of the warm-up."""
    stops, number = np.zeros(len(times) + 1, _STOP), np.arange(-1, len(times))
    stops["time"], stops["ends_block"] = warmup + np.append(0, times), True
    stops["block"] = stops["snapshot"] = number
    return Timetable(stops, False, number.reshape(-1, 1), number.reshape(-1, 1) < 0)


def unmeasured(end: float) -> Timetable:
    """A timetable that runs until ``end`` and measures nothing."""
    return at_times(end, np.zeros(0))
