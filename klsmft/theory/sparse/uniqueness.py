"""Whether the closed equations have a single steady state, which can then be sought as a root."""

import dataclasses
import itertools
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from klsmft.lattices.lattice import CHAIN, Lattice
from klsmft.lattices.positions import HERE, site_numbers
from klsmft.models.chain import fitting
from klsmft.models.dynamics import Dynamics
from klsmft.models.mixing import covered, settles, settles_with
from klsmft.models.rules import Rule
from klsmft.theory.sparse.tables import Layout


def has_one_root(tables: Layout, rates: np.ndarray) -> bool:
    """Whether it is so at these rates, with and without the rules that act at only some sites."""
    dynamics, chain = tables.dynamics, tables.chain
    if tables.holds_closed_chain:  # each number of particles has a root of its own
        return False
    acts = rates.reshape(chain.classes, -1)[:, : len(dynamics.rules)] > 0
    if chain.has_lanes_or_roads:
        return _is_simple(dynamics, acts.any(0)) and _leads_everywhere(dynamics, chain, acts)
    kept = np.stack([(acts | ~fitting(dynamics, chain)).all(0), acts.any(0)])
    return bool(settles_with(dynamics.rule_by_rule, kept, dynamics.conserved).all())


def _is_simple(dynamics: Dynamics, acts: Any) -> bool:
    """Whether the rules along a lane or a road are those of a chain that `settles`.

    None of them may look at another lane, since that can break the symmetry between the lanes. A
    lane change may, if all traffic goes one way.
    """
    rules = list(itertools.compress(dynamics.rule_by_rule.rules, acts))
    ways = {np.sign(step) for rule in rules for step in rule.displacement} - {0}
    by_lane: dict[int, list[Rule]] = defaultdict(list)
    for rule in rules:
        if len({y for _, y in rule.sites}) == 1:
            for lane in rule.only or () if dynamics.lattice.lanes else [0]:
                by_lane[lane].append(_on_chain(rule))
        elif not _is_hop(rule) or len({y for (_, y), _ in rule.changes}) == 1:
            return False
    looking = any(len({y for _, y in rule.sites}) > 1 and len(rule.sites) > 2 for rule in rules)
    if looking and (len(ways) > 1 or dynamics.states > 2):
        return False
    chains = (
        Dynamics(tuple(own), dynamics.states, CHAIN, dynamics.update) for own in by_lane.values()
    )
    return len(by_lane) == dynamics.lattice.across and all(map(settles, chains))


def _on_chain(rule: Rule) -> Rule:
    first = rule.changes[0][0][0]
    return dataclasses.replace(rule, sites=tuple((x - first, 0) for x, _ in rule.sites), only=None)


def _is_hop(rule: Rule) -> bool:
    """Whether one particle moves into a hole, and nothing else happens."""
    return (
        len(rule.changes) == 2 and [s for _, s in rule.changes].count(0) == 1 and not rule.gain(0)
    )


def _leads_everywhere(dynamics: Dynamics, chain: Lattice, acts: np.ndarray) -> bool:
    """Whether moves that need only room lead from each site to each other one.

    Unless particles are conserved, the outside counts as one more site.
    """
    alike, outside = defaultdict(list), chain.site_classes
    for number, rule in enumerate(dynamics.rules):
        if _is_hop(rule) or (len(rule.changes) == 1 and rule.gain(0)):
            alike[rule.changes, tuple(dict(rule.pattern)[x] for x, _ in rule.changes)].append(
                number
            )
    steps = [np.zeros((0, 2), int)]
    for (changes, old), numbers in alike.items():
        given = {site: state for (site, _), state in zip(changes, old, strict=True)}
        choices, choice = np.unique(acts[:, numbers], axis=0, return_inverse=True)
        rules = [dynamics.rules[k] for k in numbers]
        sure = np.array(
            [covered(list(itertools.compress(rules, x)), given, dynamics) for x in choices]
        )
        ends = site_numbers(chain, [*given, HERE][:2], chain.classes)[sure[choice]]
        ends[:, len(given) :] = outside
        steps.append(ends if old[0] else ends[:, ::-1])
    start, end = np.vstack(steps).T
    sites = outside + (not dynamics.conserved)
    if max(start.max(initial=0), end.max(initial=0)) >= sites:  # one species comes and goes
        return False
    joined = sparse.coo_array((np.ones(len(start)), (start, end)), (sites, sites))
    return bool(sparse.csgraph.connected_components(joined, connection="strong")[0] == 1)
