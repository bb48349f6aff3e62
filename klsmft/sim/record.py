"""All that a run has produced so far. Its size is fixed at the start."""

import math
from typing import Any, NamedTuple

import numpy as np

from klsmft.sim.bitwise.layers import WORD
from klsmft.sim.events.tracks import TRAILS, with_longer_ticks
from klsmft.sim.plan import Plan

CLOCK = np.dtype([("legs", "i8"), ("stop", "i8"), ("time", "f8"), ("rate", "f8")])
"""How far the event-driven engine has taken a lattice.

The fields are the number of legs made, the next stop, the time, and the total rate of draws then.
"""


class Record(NamedTuple):
    """The state of a run between two rounds. Both engines keep their lattices as layers."""

    doublings: int
    """How often the run has been made twice as long, to meet a target error."""
    segments: int
    """How many segments the bitwise engine has run since the last doubling, or since the start."""
    lattices: np.ndarray
    """``[group, site, plane, word]``."""
    shifts: np.ndarray
    """``[group, layer, axis]``: the sum of a layer's random translations.

    The layer holds at position p the site that is really at p + shift.
    """
    tallies: np.ndarray
    """``[group, block, kind, layer or site]``, summed over the `Plan.samples` of each block."""
    snapshots: np.ndarray
    """``[group, snapshot, site, plane, word]``."""
    snapshot_shifts: np.ndarray
    """``[group, snapshot, layer, axis]``."""
    clocks: Any = None
    """``[replica, point]``: a `CLOCK` for each lattice, with the event-driven engine only."""
    tracks: Any = None
    """``[replica, point]``, with tracers: see `tracks.layout`."""
    trails: Any = None
    """``[point, snapshot, label, 2 + axis]``: the trajectories of the first replica's tracers.

    The last axis holds a particle's family, the time at which it arrived, and its position.
    """


def blank_record(plan: Plan) -> Record:
    """The record before the first round, with empty lattices."""
    groups, words, events = plan.layout.groups, plan.layout.words, plan.engine == "events"
    lattice, layers = (plan.sites, plan.planes, words), WORD * words
    tallies = groups, plan.blocks, len(plan.counted) + plan.model.species, plan.counters
    each = plan.layout.replicas, math.prod(plan.points)
    record = Record(
        doublings=0,
        segments=0,
        lattices=np.zeros((groups, *lattice), np.uint64),
        shifts=np.zeros((groups, layers, len(plan.cells)), np.int64),
        tallies=np.zeros(tallies, np.float64 if events else np.int64),
        snapshots=np.zeros((groups, plan.snapshots, *lattice), np.uint64),
        snapshot_shifts=np.zeros((groups, plan.snapshots, layers, len(plan.cells)), np.int64),
        clocks=np.zeros(each, CLOCK) if events else None,
    )
    if not plan.tracers:
        return record
    tracks = np.zeros(each, plan.track_fields)
    labels, axes = tracks["position"].shape[2:]
    trails = np.zeros((each[1], plan.snapshots, min(labels, TRAILS), 2 + axes))
    return record._replace(tracks=tracks, trails=trails)


def doubled(record: Record) -> Record:
    """The same record as the first half of a run that is twice as long.

    Blocks are merged in pairs, and every other snapshot is kept.
    """

    def first_half(kept: np.ndarray) -> np.ndarray:
        return np.pad(kept, [(0, 0), (0, kept.shape[1])] + [(0, 0)] * (kept.ndim - 2))

    record = record._replace(
        doublings=record.doublings + 1,
        segments=0,
        tallies=first_half(record.tallies[:, ::2] + record.tallies[:, 1::2]),
        snapshots=first_half(record.snapshots[:, 1::2]),
        snapshot_shifts=first_half(record.snapshot_shifts[:, 1::2]),
    )
    if record.clocks is not None:
        record = record._replace(clocks=record.clocks.copy())
        record.clocks["stop"] = 1 + record.clocks["stop"] // 2
    if record.tracks is not None:
        trails = first_half(record.trails[:, 1::2])
        record = record._replace(tracks=with_longer_ticks(record.tracks), trails=trails)
    return record
