"""The timetable of the bitwise engine."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from klsmft.sim.plan import Plan

MAX_INTERVALS = 256


class Segment(NamedTuple):
    """One call of the bitwise kernel: a stretch of time, cut into equal intervals."""

    start: float
    end: float
    intervals: int
    measured: int
    """How many of the last intervals end in a measurement, for the tallies of ``block``."""
    block: int
    snapshot: int | None
    """The number of the snapshot that is taken at its end, if any."""


def segments_of(plan: Plan, doublings: int) -> Iterator[Segment]:
    """The segments of the run as first planned, or of the half that the last doubling added."""
    if doublings == 0:
        yield from _split(plan, Segment(0, plan.warmup, plan.intervals(plan.warmup), 0, 0, None))
    edges = plan.warmup + np.append(0, plan.snapshot_times(doublings))
    measured = plan.measurements(doublings)
    for i in range(plan.snapshots // 2 if doublings else 0, plan.snapshots):
        start, end = edges[i : i + 2]
        intervals = measured if plan.times is None else max(1, plan.intervals(end - start))
        block = i * plan.blocks // plan.snapshots
        yield from _split(plan, Segment(start, end, intervals, measured, block, i))


def _split(plan: Plan, whole: Segment) -> Iterator[Segment]:
    """Cut a stretch into calls of well under a second, so that it can be interrupted."""
    moves = math.prod(plan.cells) * len(plan.circuit.stencils)
    most = min(max(2**20 // moves, 1), MAX_INTERVALS)
    step = (whole.end - whole.start) / max(whole.intervals, 1)
    for done in range(0, whole.intervals, most):
        left = max(whole.intervals - done - most, 0)
        count = whole.intervals - done - left
        yield Segment(
            start=whole.start + done * step,
            end=whole.start + (done + count) * step if left else whole.end,
            intervals=count,
            measured=min(max(whole.measured - left, 0), count),
            block=whole.block,
            snapshot=None if left else whole.snapshot,
        )
