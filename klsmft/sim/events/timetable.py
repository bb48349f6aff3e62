"""When the event-driven engine stops to measure, and what it measures then."""

from typing import NamedTuple

import numpy as np

TICKS = 1024
"""A steady-state run looks at its tracers so often."""
LEVELS = 5
"""Each tracer remembers so many earlier positions. That of level l is renewed every 4^l ticks."""
LAGS = 2 ** np.arange(2 * LEVELS - 1)
"""The ticks over which displacements are measured: the whole span of each level, and half of it."""

_STOP = np.dtype([("time", "f8"), ("block", "i4"), ("snapshot", "i4"), ("ends_block", "i8")])
"""The block is that of the time before the stop. Where there is no block or snapshot, it is -1."""


class Timetable(NamedTuple):
    """The first stop ends the warm-up."""

    stops: np.ndarray
    integrates: bool
    """Whether a block's tally is the integral over its time, or the count at its end."""
    lags: np.ndarray
    """``[stop, level]``: the number of the lag that has passed since that level's origin, or -1."""
    renews: np.ndarray
    """``[stop, level]``: whether the origin then moves to the present."""


def steady(warmup: float, sweeps: float, blocks: int, snapshots: int, tracers: bool) -> Timetable:
    """Stops at equal steps of time."""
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
    """Just a warm-up."""
    return at_times(end, np.zeros(0))
