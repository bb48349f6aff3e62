"""Time headways, from the hops that pass detectors.

The run is continued from the last snapshot of each of its blocks. Every hop in a first stretch of
time opens a headway. The detectors then go on watching until all those have ended, or for as long
as the longest time that was asked for. So a long headway is as sure to be counted as a short one.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from klsmft.compiled.executables import executable
from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.estimate import Estimate
from klsmft.memory import count_cores, require_memory
from klsmft.models.chain import detector_on, headway_times
from klsmft.models.model import require_constant
from klsmft.models.values import as_values
from klsmft.progress import shows_progress
from klsmft.sim.bitwise.detectors import logged_run
from klsmft.sim.bitwise.layers import WORD, states_in, unpack
from klsmft.sim.drivers.layers import attempts_of, table_of
from klsmft.sim.measure import statistics
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record
from klsmft.sim.threads import thread_pool

MAX_DETECTORS = 4096
MAX_WATCHED = 1e11
"""The most attempts on one lattice: about a day's work."""

Hops = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]
"""The time, the detector and the layer of each hop, in order, some thousands at a time."""


class Watch(NamedTuple):
    """Where and for how long hops are recorded, and the lengths that headways are sorted by."""

    bonds: range
    """The bonds that have a detector."""
    opening: float
    """The time up to which a hop opens a headway."""
    edges: np.ndarray
    """The edges of the bins, in increasing order."""

    @property
    def end(self) -> float:
        """The time by which every headway has ended, or is longer than the last edge."""
        return float(self.opening + self.edges.max(initial=0))


@shows_progress("measuring headways")
def measured_headways(
    plan: Plan, record: Record, times: Any, survival: bool, bin_width: Any, at: Any, sweeps: Any
) -> Estimate:
    """``[point, *times.shape]``: see `Simulation.time_headways`."""
    require_constant(plan.model)
    times = headway_times(plan.model, times)
    if plan.times is not None:
        raise InputError("time headways are those of the steady state: simulate without times")
    low, high = (times, times + np.inf) if survival else _bins(plan, times, bin_width)
    edges = np.unique([times] if survival else [low, high])
    opening = np.clip(edges.max(initial=0), 1, max(plan.duration(record.doublings), 1))
    if sweeps is not None:
        opening = whole_number("sweeps", sweeps, plan.blocks) // plan.blocks
    first = detector_on(plan.lattice, at)
    bonds = range(first, first + 1) if plan.lattice.uneven else range(plan.sites)[:MAX_DETECTORS]
    watch = Watch(bonds, opening, edges)
    _check_size(plan, record, watch)

    count_headways = _by_events if plan.engine == "events" else _by_layers
    with thread_pool(count_cores()) as pool:
        longer = count_headways(plan, record, watch, pool)
    longer = np.pad(longer, [(0, 0)] * 3 + [(0, 1)])
    hops = longer[..., :1]
    inside = np.subtract(*(longer[..., 1 + np.searchsorted(edges, x.ravel())] for x in (low, high)))
    with np.errstate(all="ignore"):  # without a hop, or in a bin without width, there is no answer
        unit = 1 / (hops.mean((0, 1)) * (1 if survival else (high - low).ravel()))
        share = inside.mean((0, 1)) / hops.mean((0, 1))
        # A ratio of two means, linearised so that its error is that of a single mean.
        error = statistics.average(inside - share * hops, plan.layout.ensembles).error
        error = np.maximum(error, 1 / (plan.blocks * plan.layout.replicas))
        parts = inside.mean((0, 1)) * unit, np.where(np.isinf(unit), np.nan, error * unit)
    return Estimate(*(part.reshape(-1, *times.shape) for part in parts))


def _bins(plan: Plan, times: np.ndarray, width: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper edge of the bin round each time.

    By default a bin is a fifth of min(t, √(t / fastest rate)) wide. A sum of exponential waits with
    the mean t spreads at least as that root, so the density hardly curves within a bin.
    """
    if plan.model.update == "parallel":
        if width is not None:
            raise InputError("under parallel update each step is a bin: leave out bin_width")
        return times - 0.5, times + 0.5
    if width is None:
        fastest = (plan.site_rates if plan.lattice.uneven else plan.rates).max() or 1.0
        width = 0.2 * np.minimum(times, np.sqrt(times / fastest))
    elif np.ndim(width := as_values("bin_width", width)) or not 0 < width < np.inf:
        raise InputError(f"bin_width must be one positive number, got {width!s:.60}")
    return np.maximum(times - width / 2, 0), times + width / 2


def _check_size(plan: Plan, record: Record, watch: Watch) -> None:
    per_sweep = plan.attempts_per_sweep if record.clocks is None else record.clocks["rate"].mean()
    time = plan.blocks * watch.end
    if time * per_sweep > MAX_WATCHED:
        raise TooLargeError(
            f"these headways take {time:.3g} sweeps, which is beyond the limit of {MAX_WATCHED:g} "
            "attempts for each lattice: ask for shorter times, or fewer sweeps"
        )
    counters = plan.blocks * plan.layout.groups * plan.layout.words * WORD * len(watch.edges)
    require_memory(48.0 * counters, "these headways", "ask for fewer")


def _by_layers(plan: Plan, record: Record, watch: Watch, pool: Executor) -> np.ndarray:
    """`_count_longer` as ``[block, replica, point, 1 + edge]``, from the bitwise engine."""

    def stretch(which: tuple[int, ...]) -> np.ndarray:
        return _count_longer(
            _hops_in_group(plan, record, watch, *which), watch, WORD * plan.layout.words
        )

    counted = np.array(list(pool.map(stretch, np.ndindex(plan.blocks, plan.layout.groups))))
    group, layer = plan.layout.positions
    return counted.reshape(plan.blocks, plan.layout.groups, *counted.shape[1:])[:, group, layer]


def _by_events(plan: Plan, record: Record, watch: Watch, pool: Executor) -> np.ndarray:
    """`_count_longer` as ``[block, replica, point, 1 + edge]``, from the event-driven engine."""
    from klsmft.sim.drivers.legs import Legs

    legs, (group, layer) = Legs(plan), plan.layout.positions

    def hops(block: int, replica: int, point: int) -> Hops:
        snapshot = _snapshot_after(block, plan, record)
        states = np.array(states_in(snapshot, group[replica, point], layer[replica, point]))
        rng = plan.generator(replica, point, block, 0, 1)
        for time, bond in legs.hops(states, point, watch.end, rng):
            watched = (bond >= watch.bonds.start) & (bond < watch.bonds.stop)
            yield time[watched], bond[watched] - watch.bonds.start, 0 * bond[watched]

    def stretch(which: tuple[int, ...]) -> np.ndarray:
        return _count_longer(hops(*which), watch, 1)

    counted = np.array(list(pool.map(stretch, np.ndindex(plan.blocks, *group.shape))))
    return counted.reshape(plan.blocks, *group.shape, -1)


def _snapshot_after(block: int, plan: Plan, record: Record) -> np.ndarray:
    """``[group, site, plane, word]``: the lattices at the end of a block."""
    return record.snapshots[:, (block + 1) * plan.snapshots // plan.blocks - 1]


def _count_longer(hops: Hops, watch: Watch, layers: int) -> np.ndarray:
    """``[layer, 1 + edge]``: how many headways were opened, and how many exceed each edge."""
    opened_at = np.full(len(watch.bonds) * layers, np.inf)
    counts = np.zeros((layers, 1 + len(watch.edges)), int)
    for time, bond, layer in hops:
        order = np.argsort(detector := bond * layers + layer, kind="stable")
        time, layer, detector = time[order], layer[order], detector[order]
        first = np.diff(detector, prepend=-1) > 0
        before, last = np.where(first, opened_at[detector], np.roll(time, 1)), np.roll(first, -1)
        opened_at[detector[last]] = time[last]
        counts[:, 0] += np.bincount(layer[time <= watch.opening], minlength=layers)
        ended = before <= watch.opening
        place = 1 + np.searchsorted(watch.edges, (time - before)[ended])
        within = place < counts.shape[1]
        np.subtract.at(counts, (layer[ended][within], place[within]), 1)
        if len(time) and time.max() > watch.opening and (opened_at > watch.opening).all():
            break  # every headway has ended
    return counts.cumsum(1)


def _hops_in_group(plan: Plan, record: Record, watch: Watch, block: int, group: int) -> Hops:
    """The hops past the detectors in one group of layers, continued from the end of a block."""
    rng, (per_sweep, aliases) = plan.generator(group, block, 0, 0), attempts_of(plan, group)
    snapshot = _snapshot_after(block, plan, record)[group]
    aliases, lattice, table = jax.device_put((aliases, snapshot, table_of(plan, group)))
    now, end = 0.0, watch.end
    while per_sweep and now < end:
        arguments = aliases, lattice, table, np.uint64(rng.bit_generator.random_raw())
        lattice, log = executable(logged_run, (plan.dynamics, plan.shape), arguments)(*arguments)
        bonds, made = np.asarray(log.bonds) - watch.bonds.start, np.asarray(log.made)
        parallel = plan.model.update == "parallel"
        waits = np.ones(len(made)) if parallel else rng.exponential(1 / per_sweep, len(made))
        times = now + waits.cumsum()
        watched = (bonds >= 0) & (bonds < len(watch.bonds)) & (times <= end)[:, None]
        attempt, hop = np.nonzero(watched & made.any(-1))
        which, layer = np.nonzero(unpack(made[attempt, hop]))
        yield times[attempt][which], bonds[attempt, hop][which], layer
        now = times[-1]
