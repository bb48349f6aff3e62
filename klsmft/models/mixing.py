"""Whether the rules can ever get stuck."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from klsmft.models.dynamics import Dynamics
from klsmft.models.patterns import Site


@functools.lru_cache(maxsize=64)
def mixes(dynamics: Dynamics) -> bool:
    """Whether every species is conserved and can always get past every other, and past holes.

    That is: along each axis, any two different neighbours can exchange places, in one of their two
    orders at least, whatever surrounds them. Such rules have no absorbing or frozen states, so the
    steady state does not depend on how it is approached. Other rules may be just as well behaved.
    """
    if len(dynamics.conserved) < dynamics.states - 1:
        return False
    return all(
        any(_always(dynamics, {(0, 0): a, step: b}, {(0, 0): b, step: a}) for a, b in (p, p[::-1]))
        for step in [(1, 0), (0, 1)][: dynamics.dim]
        for p in itertools.combinations(range(dynamics.states), 2)
    )


@functools.lru_cache(maxsize=64)
def renews(dynamics: Dynamics) -> bool:
    """Whether a site can get from any state to any other by itself, whatever surrounds it."""
    states = range(dynamics.states)
    steps = [
        [a == b or _always(dynamics, {(0, 0): a}, {(0, 0): b}) for b in states] for a in states
    ]
    return bool(np.linalg.matrix_power(np.array(steps), len(states)).all())


def with_only(dynamics: Dynamics, kept: np.ndarray, test: Callable[[Dynamics], bool]) -> np.ndarray:
    """At each point, whether the rules of the rates ``kept[..., rate]`` pass the test."""
    passed = np.zeros(kept.shape[:-1], bool)
    for some in np.unique(kept[kept.any(-1)], axis=0):
        rules = tuple(itertools.compress(dynamics.rules, some[list(dynamics.rate_index)]))
        if test(dataclasses.replace(dynamics, rules=rules)):
            passed |= (kept == some).all(-1)
    return passed


def _always(dynamics: Dynamics, before: dict[Site, int], after: dict[Site, int]) -> bool:
    """Whether some rule makes just this change, in every surrounding."""
    conditions = [
        {site: state for site, state in rule.pattern if site not in before}
        for rule in dynamics.rules
        if dict(rule.changes) == after and before.items() <= set(rule.pattern) and rule.rate != 0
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
