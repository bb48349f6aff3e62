"""Tests on the rules that rule out frozen states, and so a dependence on the initial state.

Each test is sufficient but not necessary: rules that fail it may be just as well behaved.
"""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Container
from typing import Any

import numpy as np

from klsmft.lattices.lattice import moved
from klsmft.lattices.patterns import Site
from klsmft.models.dynamics import Dynamics
from klsmft.models.rules import Rule


@functools.lru_cache(maxsize=64)
def mixes(dynamics: Dynamics) -> bool:
    """Whether every species is conserved and can always get past every other, and past holes.

    That is: on each bond, any two different neighbours can exchange places, in one of their two
    orders at least, whatever surrounds them. Such rules have no absorbing or frozen states, so the
    steady state does not depend on how it is approached.

    On a crystal not every bond is needed. But such exchanges must lead across the cell, and between
    any two sites of each of `Dynamics.components`.
    """
    if len(dynamics.conserved) < dynamics.states - 1 or dynamics.lattice.has_lanes_or_roads:
        return False
    if dynamics.lattice.crystal:
        pairs = itertools.combinations(range(dynamics.states), 2)
        return all(_percolates(dynamics, *pair) for pair in pairs)
    return all(
        any(_always_possible(dynamics, {i: a, j: b}, {i: b, j: a}) for a, b in (p, p[::-1]))
        for i, j in dynamics.lattice.bonds
        for p in itertools.combinations(range(dynamics.states), 2)
    )


def _percolates(dynamics: Dynamics, a: int, b: int) -> bool:
    """Whether state b can move through state a across the cell, and throughout its component."""
    lattice, by_change = dynamics.lattice, defaultdict(list)
    for rule in dynamics.rules:
        by_change[rule.changes].append(rule)
    steps, bonds = np.eye(len(lattice.cell), dtype=bool), []
    for bond, sign in itertools.product(lattice.bonds, (1, -1)):
        start, end = bond[::sign]
        rules = [r for r in by_change[tuple(sorted([(start, a), (end, b)]))] if r.rate != 0]
        if covered(rules, {start: b, end: a}, dynamics):
            steps[lattice.place(start), lattice.place(end)] = True
            bonds.append(bond)
    reached, parts = np.linalg.matrix_power(steps, len(steps)), lattice.components(bonds)
    same = [each.sites for each in parts] == [each.sites for each in dynamics.components]
    return same and all(each.paths for each in parts) and bool((reached == reached.T).all())


@functools.lru_cache(maxsize=64)
def keeps_moving(dynamics: Dynamics) -> bool:
    """Whether a particle in any internal state can hop into a hole ahead, in any surroundings."""
    if (
        not dynamics.internal_states
        or len(dynamics.conserved) != 1
        or any(r.only for r in dynamics.rules)
    ):
        return False
    hops = [r for r in dynamics.rules if r.rate != 0 and sum(r.displacement) > 0 and r.at is None]
    return all(
        covered([r for r in hops if ((0, 0), 0) in r.changes], {(0, 0): s, (1, 0): 0}, dynamics)
        for s in range(1, dynamics.states)
    )


@functools.lru_cache(maxsize=64)
def renews(dynamics: Dynamics) -> bool:
    """Whether a site can get from any state to any other by itself, whatever surrounds it."""
    if dynamics.width > 1 or any(rule.only for rule in dynamics.rules):
        return False
    states = range(dynamics.states)
    steps = [
        [
            [a == b or _always_possible(dynamics, {site: a}, {site: b}) for b in states]
            for a in states
        ]
        for site in dynamics.lattice.cell
    ]
    return bool(np.linalg.matrix_power(np.array(steps), len(states)).all())


@functools.lru_cache(maxsize=64)
def settles(dynamics: Dynamics) -> bool:
    """Whether a chain has a single steady state for each value of what it conserves.

    With one species, the hops must pass `mixes`, and particles may be added or removed only at the
    ends, or by a rule of a single site. If any rule adds particles, one must be able to on an empty
    chain; and if any removes them, one must on a full chain. Several species must pass
    `_is_simple_motor`. On any other lattice the test is `mixes`.
    """
    if dynamics.lattice.crystal or dynamics.lattice.has_lanes_or_roads:
        return mixes(dynamics)
    if dynamics.states > 2:
        return _is_simple_motor(dynamics)
    hops = tuple(rule for rule in dynamics.rules if rule.at is None and not rule.gain(1))
    if not hops or not mixes(dataclasses.replace(dynamics, rules=hops)):
        return False
    for state in (0, 1):
        needs = [(r, set(r.before)) for r in dynamics.rules if r.gain(state) < 0]
        if any(rule.at is None and rule.span != (0, 0) for rule, _ in needs):
            return False
        crowded = state == 1 and dynamics.width > 1  # a full chain shows holes too
        if needs and not crowded and all(seen != {state} for _, seen in needs):
            return False
    return True


def _is_simple_motor(dynamics: Dynamics) -> bool:
    """Whether the species are states of one particle that cycles and steps, as a motor does.

    From any state, changes on its own site must lead to a state from which it can always step if
    there is room. Those changes and the steps must lead from any state to any other. On an open
    chain it must be able to enter and to leave.

    Two things are ruled out, as they can give the closed equations several roots: a rate that
    depends on a neighbour; and steps in both directions, other than one step and its reverse.
    """
    acting = [rule for rule in dynamics.rules if rule.rate != 0]
    hops = [rule for rule in acting if len(rule.changes) > 1]
    if dynamics.update == "parallel" or not hops or any(r.at is not None for r in hops):
        return False
    if any(len(rule.sites) - len(rule.margin) > len(rule.changes) for rule in acting):
        return False
    way, kinds = int(np.sign(sum(hops[0].displacement))) or 1, set()
    for rule in hops:
        _, old, new = zip(*rule.old_and_new, strict=True)
        if len(old) > 2 or old.count(0) != 1 or new.count(0) != 1:
            return False
        kinds.add((old, new))
    if len({old[0] > 0 for old, _ in kinds}) > 1 and len(set(map(frozenset, kinds))) > 1:
        return False
    states = range(1, dynamics.states)

    def reached(steps: Any) -> np.ndarray:
        return np.linalg.matrix_power(np.eye(len(steps), dtype=bool) | steps, len(steps))

    here, ahead = ((0, 0), (1, 0))[::way]
    turns = [[_always_possible(dynamics, {(0, 0): a}, {(0, 0): b}) for b in states] for a in states]
    steps = [
        [_always_possible(dynamics, {here: a, ahead: 0}, {here: 0, ahead: b}) for b in states]
        for a in states
    ]
    if not (reached(turns) @ steps).any(1).all() or not reached(np.logical_or(turns, steps)).all():
        return False
    if dynamics.conserved:
        return not dynamics.open
    entry, exit = (0, -1) if way > 0 else (-1, 0)  # the first and last site, as in `Rule.at`
    leaving = [
        any(r.gain(a) < 0 < r.gain(0) and r.at in (None, exit) for r in acting) for a in states
    ]
    entering = any(rule.gain(0) < 0 and rule.at in (None, entry) for rule in acting)
    return entering and bool((reached(turns) @ leaving).all())


def settles_with(dynamics: Dynamics, kept: np.ndarray, laws: object) -> np.ndarray:
    """At each point, whether the rules that are kept pass `settles` and conserve just ``laws``.

    ``kept`` is as for `with_only`.
    """
    return with_only(dynamics, kept, lambda few: settles(few) and few.conserved == laws)


def with_only(dynamics: Dynamics, kept: np.ndarray, test: Callable[[Dynamics], bool]) -> np.ndarray:
    """At each point, whether ``test`` holds if only the rules with ``kept[..., rate]`` act."""
    passed = np.zeros(kept.shape[:-1], bool)
    for some in np.unique(kept[kept.any(-1)], axis=0):
        rules = tuple(itertools.compress(dynamics.rules, some[list(dynamics.rate_index)]))
        if test(dataclasses.replace(dynamics, rules=rules)):
            passed |= (kept == some).all(-1)
    return passed


def _always_possible(dynamics: Dynamics, before: dict[Site, int], after: dict[Site, int]) -> bool:
    """Whether some rule makes just this change, in every surrounding."""
    acting = (rule for rule in dynamics.rules if rule.rate != 0 and rule.at is None)
    steps = range(1 - dynamics.width, dynamics.width)
    room = {moved(site, [step]) for site, state in after.items() if state for step in steps}
    return covered([r for r in acting if dict(r.changes) == after], before, dynamics, room)


def covered(
    rules: list[Rule], given: dict[Site, int], dynamics: Dynamics, empty: Container[Site] = ()
) -> bool:
    """Whether one of the rules matches in every surrounding of the given sites.

    The sites in ``empty`` are known to be empty, and are not tested.
    """
    allowed: dict[Any, set[int]] = defaultdict(set)
    for rule in (rule for rule in rules if given.items() <= set(rule.pattern)):
        score, values = rule.condition or (None, ())
        allowed[rule.pattern, score].update(values)
    conditions = [
        {site: state for site, state in pattern if site not in given and site not in empty}
        for (pattern, score), values in allowed.items()
        if score is None or len(values) == len(score.possible)
    ]
    return _cover_everything(conditions, dynamics.states)


def _cover_everything(conditions: list[dict[Site, int]], states: int) -> bool:
    """Whether every possible surrounding meets one of the conditions."""
    if not conditions or not all(conditions):
        return bool(conditions)
    site = next(iter(conditions[0]))
    return all(
        _cover_everything(
            [
                {other: s for other, s in condition.items() if other != site}
                for condition in conditions
                if condition.get(site, state) == state
            ],
            states,
        )
        for state in range(states)
    )
