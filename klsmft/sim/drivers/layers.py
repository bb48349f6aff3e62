"""Taking the bitwise engine through a plan. Each group of layers runs independently.

Every random choice follows from the seed, the group and the number of the segment. So it cannot
matter which thread or device runs a group, or after which segment the run was stopped.
"""

import functools
import itertools
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import jax
import numpy as np

from klsmft.compiled.executables import executable
from klsmft.sim.bitwise import kernel
from klsmft.sim.bitwise.circuit import conditional_chances
from klsmft.sim.bitwise.kernel import Intervals
from klsmft.sim.bitwise.layers import for_kernel, unpack
from klsmft.sim.bitwise.random_numbers import acceptance_table, stratum_offsets
from klsmft.sim.bitwise.uneven import AliasTable, thinning_table
from klsmft.sim.drivers.segments import MAX_INTERVALS, Segment, segments_of
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record, blank_record

PASSES = 4
"""Translations in each interval. Two layers stay aligned through all with the chance 2^-PASSES."""


def rounds(
    plan: Plan, record: Record, pool: Executor, seconds: float, until: int | None = None
) -> Iterator[tuple[Record, float]]:
    """Run in rounds of about ``seconds``, and after each yield the new record and its time.

    With ``until``, stop once that many segments are done.
    """
    timetable = itertools.islice(segments_of(plan, record.doublings), record.segments, until)
    batch = 1
    while segments := list(itertools.islice(timetable, batch)):
        began, advance = time.monotonic(), functools.partial(run_segments, plan, record, segments)
        ends = pool.map(advance, range(plan.layout.groups))
        lattices, shifts, tallies = map(np.stack, zip(*ends, strict=True))
        record = record._replace(
            segments=record.segments + len(segments),
            lattices=lattices,
            shifts=shifts,
            tallies=tallies,
        )
        batch = int(np.clip(batch * seconds / (time.monotonic() - began + 1e-6), 1, 8 * batch))
        yield record, segments[-1].end


def first_record(plan: Plan, pool: Executor) -> Record:
    """A record with the starting configurations, for either engine."""
    lattices = pool.map(functools.partial(first_lattice, plan), range(plan.layout.groups))
    return blank_record(plan)._replace(lattices=np.stack(list(lattices)))


def first_lattice(plan: Plan, group: int) -> np.ndarray:
    """The starting configurations, packed as ``[site, plane, word]``."""
    rng, planes = plan.generator(group), plan.planes
    members = list(zip(*plan.layout.members(group), strict=True))
    octets = np.zeros((planes, 8 * plan.layout.words, plan.sites), np.uint8)
    for layer, (replica, point) in enumerate(members):
        states = plan.start.states(plan.points, point, replica, rng)
        for plane in range(planes):
            octets[plane, layer // 8, : len(states)] |= (states >> plane & 1) << layer % 8
    return np.ascontiguousarray(octets.transpose(2, 0, 1)).view(np.uint64)


def table_of(plan: Plan, group: int) -> np.ndarray:
    """The group's acceptance table."""
    if plan.lattice.uneven:
        return thinning_table(plan.circuit, plan.generator(group, 0))
    replica, point = plan.layout.members(group)
    offsets = stratum_offsets(replica, point)
    probabilities = conditional_chances(plan.dynamics, plan.rates[point, None])[:, 0] / plan.clock
    return acceptance_table(plan.circuit, probabilities, offsets, plan.layout.words)


def attempts_of(plan: Plan, group: int) -> tuple[float, AliasTable | None]:
    """The group's attempts per sweep, and on an uneven lattice the table that places them."""
    if plan.lattice.uneven:
        return plan.attempt_tables[group // plan.layout.ensembles]
    return plan.attempts_per_sweep, None


def draw_intervals(
    plan: Plan, segment: Segment, rng: np.random.Generator, per_sweep: float
) -> Intervals:
    """A segment's random choices. A Poisson number of attempts makes time exactly continuous."""
    count = segment.intervals
    if plan.model.update == "parallel":
        steps = np.diff(np.floor(np.linspace(segment.start, segment.end, count + 1) + 0.25))
    else:
        steps = rng.poisson(per_sweep * (segment.end - segment.start) / count, count)
    passes = PASSES * plan.lattice.uniform
    return Intervals(
        steps=steps.astype(np.uint64),
        keys=rng.bit_generator.random_raw(count),
        movers=rng.bit_generator.random_raw((count, passes, plan.layout.words)),
        shifts=rng.integers(plan.cells, size=(count, passes, len(plan.cells)), dtype=np.uint32),
    )


def run_segments(
    plan: Plan, record: Record, segments: Sequence[Segment], group: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The group's lattice, shifts and tallies after the next segments of the record.

    Only snapshots are written into the record itself, which does no harm if segments are repeated.
    """
    devices = jax.local_devices()
    device = devices[group % len(devices)]
    statics = plan.dynamics, plan.shape, device.platform in kernel.SERIAL_PLATFORMS
    per_sweep, aliases = attempts_of(plan, group)
    arrays = aliases, for_kernel(record.lattices[group]), for_kernel(table_of(plan, group))
    aliases, lattice, table = jax.device_put(arrays, device)
    shifts, tallies = record.shifts[group], record.tallies[group].copy()
    # Every segment is started before any is read, so that the kernel never waits for Python.
    started, advance = [], None
    for number, segment in enumerate(segments, record.segments):
        drawn = draw_intervals(
            plan, segment, plan.generator(group, record.doublings, number), per_sweep
        )
        padded = Intervals(*map(_padded, drawn._replace(movers=for_kernel(drawn.movers))))
        counts = np.array([segment.intervals, segment.intervals - segment.measured])
        arguments = aliases, lattice, table, padded, *counts
        advance = advance or executable(kernel.run, statics, arguments, kernel.CPU_OPTIONS, device)
        lattice, tally = advance(*arguments)
        moved = np.einsum("ipl,ipd->ld", unpack(drawn.movers), drawn.shifts, dtype=np.int64)
        shifts = (shifts + moved) % plan.cells
        started.append((segment, tally, None if segment.snapshot is None else lattice, shifts))
    for segment, tally, kept, shifts in started:
        tallies[segment.block] += np.asarray(tally)
        if kept is not None:
            record.snapshots[group, segment.snapshot] = np.asarray(kept).view(np.uint64)
            record.snapshot_shifts[group, segment.snapshot] = shifts
    return np.asarray(lattice).view(np.uint64), shifts, tallies


def _padded(values: np.ndarray) -> np.ndarray:
    """Pad to `MAX_INTERVALS`, so that one compiled kernel takes a segment of any length."""
    padded = np.zeros((MAX_INTERVALS, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded
