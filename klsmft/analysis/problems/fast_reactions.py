"""The warning that a closure has lost the particles which a fast reaction cannot reach.

A reaction such as 12 -> 00 needs a partner. A particle that is born without one lives until its
surroundings change. A cluster that does not hold all those surroundings draws them anew at every
moment, so in the theory each particle soon meets a partner, and their density falls as 1 / rate.
All such clusters fail alike, so comparing two does not show it.

The theory's density of each state is therefore compared with the rough estimate

    Σ over births of (their frequency) × ⟨1 / (r + Λ)⟩.

Here r is the rate of removal in the surroundings at birth, whose sites are taken to be independent,
and Λ is how often a site changes or the particle hops. It is used only as an alarm.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from klsmft.analysis.problems.problem import Solution
from klsmft.errors import PhysicsWarning, share_of_points
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.patterns import Site
from klsmft.models.chain import site_rates
from klsmft.models.dynamics import Dynamics
from klsmft.models.moves import Placement, placements
from klsmft.models.values import array_module

MAX_SURROUNDINGS = 20_000
"""A state is not checked if the sites that decide its removal have more arrangements than this."""

_FAST = 10.0
"""Nothing is checked unless the fastest rate is at least this many times the slowest."""
_ALARM = 1.4
"""The ratio of the estimate to the theory's density above which there is a warning. Where the
theory is sound, that ratio is below 1."""


class _Lifetime(NamedTuple):
    """What decides how long a site stays in one state."""

    state: int
    surroundings: np.ndarray
    """``[surrounding, site]``: each arrangement of the sites that decide the state's removal."""
    removals: np.ndarray
    """``[surrounding, rule]``: in how many ways the rule removes the state there."""
    births: list[tuple[int, np.ndarray, np.ndarray]]
    """For each way of creating the state: the rule, the surroundings that are possible just
    afterwards, and the sites whose state the rule does not name."""


def fast_reactions(solution: Solution) -> Iterator[PhysicsWarning]:
    """A warning for each state whose density is too low, at any point or time."""
    problem, times, frequencies, filling, *_ = solution
    lifetimes, rules = _lifetimes(problem.dynamics, problem.cluster), problem.dynamics.rules
    if not lifetimes or problem.is_exact or array_module(solution) is not np:
        return
    rates = site_rates(problem.model, problem.lattice)
    if not (rates.max(-1) >= _FAST * np.where(rates > 0, rates, np.inf).min(-1)).any():
        return
    if sites := problem.lattice.classes * problem.lattice.crystal:  # taken over the whole cell
        rates, filling = rates[..., :1, :], filling.mean(-2, keepdims=True)
        frequencies = frequencies.sum(-2, keepdims=True) / sites
    rates = np.broadcast_to(rates[..., None, :, :] if np.ndim(times) else rates, frequencies.shape)
    changes = frequencies @ np.array([len(rule.changes) for rule in rules])
    if times is not None:  # no particle is older than the trajectory, and most are much younger
        changes = changes + 20 / np.maximum(np.asarray(times)[..., None], 1e-300)
    for state, places in itertools.groupby(lifetimes, lambda each: each.state):
        hops = [not rule.gain(state) and state in dict(rule.changes).values() for rule in rules]
        renewal = changes + frequencies @ hops / np.maximum(filling[..., state], 1e-300)
        estimate, removing = np.zeros_like(renewal), np.zeros(len(rules), bool)
        for place, point in itertools.product(places, np.ndindex(renewal.shape[:-1])):
            _, surroundings, removals, births = place
            removing |= removals.any(0)
            lifetime = 1 / (rates[point] @ removals.T + renewal[point][:, None] + 1e-300)
            for rule, possible, free in births:
                chances = filling[point][:, surroundings[possible][:, free]].prod(-1)
                mean = (chances * lifetime[:, possible]).sum(-1)
                estimate[point] += frequencies[point][:, rule] * mean
        if (flags := estimate.sum(-1) > _ALARM * filling[..., state].sum(-1)).any():
            fastest = (frequencies[flags][0].sum(0) * removing).argmax()
            yield PhysicsWarning(
                f"rule {rules[fastest].text!r} is too fast for this cluster"
                f"{share_of_points(flags)}: the closure loses the sites in state {state} that have "
                "no partner for it, so their density may be far too low, and other results off. A "
                "larger cluster helps only if it holds a site with all its partners: simulate"
            )


@functools.lru_cache(maxsize=64)
def _lifetimes(dynamics: Dynamics, cluster: Cluster) -> list[_Lifetime]:
    """The `_Lifetime` of each state whose removal depends on more sites than the cluster holds."""
    if dynamics.update == "parallel" or dynamics.width > 1 or dynamics.lattice.has_lanes_or_roads:
        return []
    if len(dynamics.conserved) == dynamics.states - 1:
        return []
    rules, found = dynamics.rules, []
    bulk = {k for k, rule in enumerate(rules) if rule.at is None}
    for state, origin in itertools.product(range(dynamics.states), dynamics.lattice.cell):
        placed = [p for p in placements(dynamics.rule_by_rule, (origin,)) if p.rate in bulk]
        removing = [
            p for p in placed if (origin, state) in p.before and rules[p.rate].gain(state) < 0
        ]
        creating = [
            p for p in placed if (origin, state) in p.after and rules[p.rate].gain(state) > 0
        ]
        around = sorted({site for p in removing for site in p.reads} - {origin})
        if not around or not creating or dynamics.states ** len(around) > MAX_SURROUNDINGS:
            continue
        if not cluster.find((origin, *around)):
            found.append(_lifetime(dynamics, (origin, state), around, removing, creating))
    return found


def _lifetime(
    dynamics: Dynamics,
    own: tuple[Site, int],
    around: list[Site],
    removing: list[Placement],
    creating: list[Placement],
) -> _Lifetime:
    surroundings = np.array(list(np.ndindex((dynamics.states,) * len(around))))

    def matching(pattern: Any) -> tuple[np.ndarray, np.ndarray]:
        """The surroundings that agree with the pattern, and the sites that it does not name."""
        needed = np.array([dict(pattern).get(site, -1) for site in around])
        return ((surroundings == needed) | (needed < 0)).all(1), needed < 0

    removals = np.zeros((len(surroundings), len(dynamics.rules)))
    for placed in removing:
        condition = placed.condition
        met = condition.holds(condition.score.of_states(around, (own,))) if condition else True
        removals[:, placed.rate] += matching(placed.before)[0] & met
    births = [(placed.rate, *matching(placed.after)) for placed in creating]
    return _Lifetime(own[1], surroundings, removals, births)
