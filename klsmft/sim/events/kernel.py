"""The events themselves, in Numba, on one lattice ``states[site]``.

A run is made in *legs* of a fixed number of draws. Each leg sorts the moves afresh, so that nothing
but the lattice and the time has to be kept between legs. Waiting times are exponential and have no
memory, so neither the end of a leg nor a stop for a measurement changes the dynamics.

Under parallel update all matches decide at each whole time, and those that fire do so one by one.

On an uneven lattice each cell has tallies and rates of its own, ``stride`` apart. On a uniform one
the stride is 0. Indices are unsigned, or Numba would test each for being negative.
"""

import numpy as np
from numpy import uint32

from klsmft.sim.events.compiling import compiled, inlined
from klsmft.sim.events.driving import Driving
from klsmft.sim.events.lists import Lists
from klsmft.sim.events.parallel import decide
from klsmft.sim.events.particles import Fates
from klsmft.sim.events.rates import Rates
from klsmft.sim.events.shares import moment_of, share_at
from klsmft.sim.events.tables import Tables, Torus
from klsmft.sim.events.tallies import add_to_tallies, count_kinds, rescale_times
from klsmft.sim.events.timetable import Timetable
from klsmft.sim.events.tracking import Tracks, move_labels, observe

EVENT = np.dtype([("time", "f8"), ("cell", "u4"), ("kind", "u4")])
"""An entry in the log of events."""
_SLACK = 1e-4
"""A stop that is less than this before a whole time, through round-off, counts as being at it."""


@compiled
def run_leg(
    tables: Tables,
    torus: Torus,
    rates: Rates,
    driving: Driving,
    lists: Lists,
    timetable: Timetable,
    fates: Fates,
    tracks: Tracks,
    states: np.ndarray,
    tallies: np.ndarray,
    snapshots: np.ndarray,
    log: np.ndarray,
    rng: np.random.Generator,
    stop: int,
    now: float,
    draws: int,
) -> tuple[int, float, float, int]:
    """Advance from the time ``now`` towards ``stop`` and those after it, for at most ``draws``.

    It adds to ``tallies[block, class of site × tally]`` and fills ``snapshots[snapshot, site]``. If
    there is a ``log``, each event is written in it. The last parallel step may exceed the draws.

    Returns:
        The next stop, the time reached, the total rate of draws then, and the number of events.
    """
    width = len(tables.effect_of) + tables.weights.shape[1]
    stride = uint32(width if len(rates.group) > width else 0)
    moves = uint32(len(tables.first_key))
    _sort(tables, torus, rates, lists, states, stride)
    total, began, elapsed, events = _add_up(rates, lists), now, 0.0, 0
    driven, due = len(driving.edges) > 0, 0
    while stop < len(timetable.stops):
        next_stop = timetable.stops[stop]
        until = next_stop.time - began
        while draws > 0 or due:
            if not tables.parallel:
                wait = rng.standard_exponential()
                if wait >= total * (until - elapsed):
                    break
                elapsed += wait / total
                draws -= 1
                entry, variate = _draw(rates, lists, total, rng)
                cell, kind = uint32(entry // moves), tables.kind_of[lists.keys[entry]]
                tally = uint32(cell * stride + kind)
                chance = rates.chance[tally]
                if driven:
                    moment = moment_of(driving, began + elapsed)
                    chance *= share_at(driving, moment, driving.column_of[tally])
                if variate >= chance:
                    continue
            elif due:
                due -= 1
                cell, kind = lists.due[due, 0], lists.due[due, 1]
            else:
                step = np.floor(began + elapsed + _SLACK)
                if step + 1 > next_stop.time + _SLACK:
                    break
                due = decide(tables, torus, rates, driving, lists, stride, step, rng)
                elapsed, draws = step + 1 - began, draws - 1 - due - len(lists.keys) // 8
                continue
            changed = _fire(tables, torus, rates, lists, states, stride, cell, kind, elapsed)
            if driven:
                rescale_times(driving, lists, changed, began, elapsed)
            if len(tracks.labels):
                move_labels(tables, torus, fates, tracks, cell, kind, began + elapsed, stop > 0)
            if len(log):
                log[events].time, log[events].cell, log[events].kind = began + elapsed, cell, kind
            total, events = _add_up(rates, lists), events + 1
        if draws <= 0:
            if next_stop.block >= 0 and timetable.integrates:
                count_kinds(tables, lists, states, stride)
                add_to_tallies(driving, lists, tallies[next_stop.block], True, began, elapsed)
            return stop, began + elapsed, total, events

        elapsed = until
        if next_stop.ends_block:
            if next_stop.block >= 0:
                count_kinds(tables, lists, states, stride)
                add_to_tallies(
                    driving, lists, tallies[next_stop.block], timetable.integrates, began, until
                )
            lists.times[:], began, elapsed = 0, next_stop.time, 0.0
        if next_stop.snapshot >= 0:
            for site in range(len(states)):
                snapshots[next_stop.snapshot, site] = states[site]
        if len(tracks.labels):
            observe(timetable, stop, tracks)
        stop, draws = stop + 1, draws - 1 - len(states) // 32
    return stop, began + elapsed, total, events


@inlined
def _draw(
    rates: Rates, lists: Lists, total: float, rng: np.random.Generator
) -> tuple[uint32, float]:
    """Draw a group and then an entry in it. Also give a uniform variate to accept it by."""
    target, group = rng.random() * total, uint32(1)
    for slower in range(1, len(lists.sums) - 1):
        group = uint32(group + (lists.sums[slower] <= target))
    first = uint32(rates.starts[group])
    place = rng.random() * uint32(lists.ends[group] - first)
    return lists.members[uint32(first + uint32(place))], place - uint32(place)


@inlined
def _add_up(rates: Rates, lists: Lists) -> float:
    """The total rate of draws. It also fills `Lists.sums`.

    It is summed anew after each event, since a running total would lose slow rates to round-off.
    """
    total = 0.0
    for group in range(1, len(lists.sums)):
        total += rates.fastest[group] * uint32(lists.ends[group] - rates.starts[group])
        lists.sums[group] = total
    return total


@inlined
def _fire(
    tables: Tables,
    torus: Torus,
    rates: Rates,
    lists: Lists,
    states: np.ndarray,
    stride: uint32,
    cell: uint32,
    kind: int,
    time: float,
) -> uint32:
    """Make one event: change the sites, update the keys nearby, and move entries between lists.

    It returns the number of entries in `Lists.changed`. Neither loop over the keys branches, since
    a mispredicted branch costs more than the work that it would save.
    """
    steps, kinds = torus.steps[torus.zone[cell]], uint32(len(tables.effect_of))
    places = uint32(tables.places)
    for k in range(tables.change_starts[kind], tables.change_starts[kind + 1]):
        change = tables.changes[k]
        there = uint32(cell + steps[change.offset])
        states[uint32(there * places + change.place)] = change.new
        lists.times[uint32(there * stride + kinds + change.old)] += time
        lists.times[uint32(there * stride + kinds + change.new)] -= time

    effect, count = tables.effect_of[kind], uint32(0)
    if len(torus.readers):
        for k in range(tables.change_starts[kind], tables.change_starts[kind + 1]):
            change = tables.changes[k]
            site = uint32(cell + steps[change.offset])
            for j in range(torus.reader_starts[site], torus.reader_starts[site + 1]):
                reader = torus.readers[j]
                weights = tables.weights[reader.read]
                gain = uint32(weights[change.new] - weights[change.old])
                count = _add_to_key(tables, lists, stride, reader.cell, reader.move, gain, count)
    else:
        for k in range(tables.update_starts[effect], tables.update_starts[effect + 1]):
            update = tables.updates[k]
            there = uint32(cell + steps[update.offset])
            count = _add_to_key(tables, lists, stride, there, update.move, update.gain, count)

    for k in range(count):
        entry, old, new = lists.changed[k, 0], lists.changed[k, 1], lists.changed[k, 2]
        lists.times[old] += time
        lists.times[new] -= time
        _take_out(lists, rates.group[old], entry)
        _put_in(lists, rates.group[new], entry)
    return count


@inlined
def _add_to_key(
    tables: Tables,
    lists: Lists,
    stride: uint32,
    cell: uint32,
    move: uint32,
    gain: uint32,
    count: uint32,
) -> uint32:
    """Add to a key. If its kind changes, append it to `Lists.changed`. Return the new count."""
    entry = uint32(cell * uint32(len(tables.first_key)) + move)
    key = lists.keys[entry]
    lists.keys[entry] = new_key = uint32(key + gain)
    old, new = tables.kind_of[key], tables.kind_of[new_key]
    lists.changed[count, 0] = entry
    lists.changed[count, 1] = cell * stride + old
    lists.changed[count, 2] = cell * stride + new
    return uint32(count + (old != new))


@inlined
def _take_out(lists: Lists, group: int, entry: uint32) -> None:
    """Remove an entry from its group's list, whose last member takes its place."""
    lists.ends[group] = end = uint32(lists.ends[group] - 1)
    last, place = lists.members[end], lists.places[entry]
    lists.members[place], lists.places[last] = last, place


@inlined
def _put_in(lists: Lists, group: int, entry: uint32) -> None:
    """Append an entry to a group's list."""
    end = lists.ends[group]
    lists.members[end], lists.places[entry], lists.ends[group] = entry, end, end + 1


@inlined
def _sort(
    tables: Tables, torus: Torus, rates: Rates, lists: Lists, states: np.ndarray, stride: uint32
) -> None:
    """Work out every key, and put each entry in its group."""
    for group in range(len(lists.ends)):
        lists.ends[group] = rates.starts[group]
    moves = len(tables.first_key)
    for cell in range(len(torus.zone)):
        steps = torus.steps[torus.zone[cell]]
        for move in range(moves):
            key = tables.first_key[move]
            for k in range(tables.read_starts[move], tables.read_starts[move + 1]):
                read = tables.reads[k]
                site = uint32(uint32(cell + steps[read.offset]) * tables.places + read.place)
                key = uint32(key + tables.weights[k, states[site]])
            entry = uint32(cell * moves + move)
            lists.keys[entry] = key
            _put_in(lists, rates.group[uint32(cell * stride + tables.kind_of[key])], entry)
