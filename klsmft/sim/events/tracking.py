"""Following the particles, in Numba. All that is kept has a size that is fixed at the start."""

from typing import NamedTuple

import numpy as np
from numpy import uint32

from klsmft.sim.events.compiling import compiled, inlined
from klsmft.sim.events.particles import Fates
from klsmft.sim.events.tables import Tables, Torus
from klsmft.sim.events.timetable import Timetable


class Tracks(NamedTuple):
    """The arrays of one lattice: see `tracks.layout`. Without labels, nothing is followed."""

    labels: np.ndarray
    family: np.ndarray
    position: np.ndarray
    origins: np.ndarray
    arrival: np.ndarray
    hops: np.ndarray
    counts: np.ndarray
    moments: np.ndarray
    run_sums: np.ndarray
    runs: np.ndarray
    trail: np.ndarray
    """``[snapshot, label, 2 + axis]``: see `Record.trails`. Only a first replica has labels here.
    """
    places: np.ndarray
    """``[site, axis]``: where each site is."""
    held: np.ndarray
    """Work space for the labels that one rule moves."""
    sums: np.ndarray
    """``[family, axis]``: work space for the summed displacement."""


@inlined
def move_labels(
    tables: Tables,
    torus: Torus,
    fates: Fates,
    tracks: Tracks,
    cell: uint32,
    kind: int,
    time: float,
    measuring: bool,
) -> None:
    """Move the labels and positions of the particles that one event changes."""
    steps, first = torus.steps[torus.zone[cell]], tables.change_starts[kind]
    changed = range(first, tables.change_starts[kind + 1])
    for k in changed:
        change = tables.changes[k]
        site = uint32(uint32(cell + steps[change.offset]) * tables.places + change.place)
        tracks.held[uint32(k - first)] = label = tracks.labels[site]
        if fates.fates[k].leaves:
            _leave(fates, tracks, label, time, measuring)
    for k in changed:
        change, fate = tables.changes[k], fates.fates[k]
        site = uint32(uint32(cell + steps[change.offset]) * tables.places + change.place)
        tracks.labels[site] = label = tracks.held[fate.source]
        if fate.arrives:
            _arrive(fates, tracks, label, site, fates.family[fate.arrives], time)
        elif fate.hops:
            hops = tracks.hops[tracks.family[label]]
            hops[0] += measuring
            for axis in range(fates.steps.shape[1]):
                tracks.position[label, axis] += fates.steps[k, axis]
                hops[1 + axis] += measuring * fates.steps[k, axis] ** 2


@compiled
def _arrive(
    fates: Fates, tracks: Tracks, label: int, site: uint32, family: int, time: float
) -> None:
    """Start the run of a particle that enters the lattice.

    Its origins are set to NaN, so that displacements from before its arrival are left out.
    """
    for axis in range(len(fates.direction)):
        tracks.position[label, axis] = tracks.places[site, axis]
    tracks.family[label], tracks.origins[:, label] = family, np.nan
    tracks.arrival[label, 0], tracks.arrival[label, 1] = time, _along(fates, tracks, label)


@compiled
def _leave(fates: Fates, tracks: Tracks, label: int, time: float, measuring: bool) -> None:
    """Record the run of a particle that leaves, unless it has been there since the start."""
    family, tracks.family[label] = tracks.family[label], 0
    duration = time - tracks.arrival[label, 0]
    length = _along(fates, tracks, label) - tracks.arrival[label, 1]
    if measuring and not np.isnan(duration):
        run = tracks.runs[int(tracks.run_sums[0, 0]) % len(tracks.runs)]
        run[0], run[1], run[2] = family, length, duration
        for own in (uint32(0), uint32(family)):
            tracks.run_sums[own, 0] += 1
            tracks.run_sums[own, 1] += length
            tracks.run_sums[own, 2] += duration


@inlined
def _along(fates: Fates, tracks: Tracks, label: int) -> float:
    """A particle's position along the field."""
    found = 0.0
    for axis in range(len(fates.direction)):
        found += tracks.position[label, axis] * fates.direction[axis]
    return found


@compiled
def observe(timetable: Timetable, stop: int, tracks: Tracks) -> None:
    """Measure the displacements that are due at a stop, and move the origins."""
    for level in range(timetable.lags.shape[1]):
        origins, lag = tracks.origins[level], timetable.lags[stop, level]
        if lag >= 0:
            _add_displacements(tracks, origins, tracks.counts[lag], tracks.moments[lag])
        if timetable.renews[stop, level]:
            for label in range(len(origins)):
                for axis in range(origins.shape[1]):
                    origins[label, axis] = tracks.position[label, axis]
    snapshot = timetable.stops[stop].snapshot
    if snapshot >= 0:
        for label in range(tracks.trail.shape[1]):
            kept = tracks.trail[snapshot, label]
            kept[0], kept[1] = tracks.family[label], tracks.arrival[label, 0]
            for axis in range(len(kept) - 2):
                kept[2 + axis] = tracks.position[label, axis]


@inlined
def _add_displacements(
    tracks: Tracks, origins: np.ndarray, counts: np.ndarray, moments: np.ndarray
) -> None:
    """Add the displacements since these origins to the ``counts`` and ``moments`` of one lag."""
    tracks.sums[:] = 0
    for label in range(len(origins)):
        family = tracks.family[label]
        if family and not np.isnan(origins[label, 0]):
            counts[family, 0] += 1
            for axis in range(origins.shape[1]):
                moved = tracks.position[label, axis] - origins[label, axis]
                tracks.sums[family, axis] += moved
                moments[family, 1, axis] += moved**2
    for family in range(len(counts)):
        counts[family, 1] += 1
        for axis in range(origins.shape[1]):
            moments[family, 0, axis] += tracks.sums[family, axis]
            moments[family, 2, axis] += tracks.sums[family, axis] ** 2
