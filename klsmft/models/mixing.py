"""Whether the rules can ever get stuck."""

import functools
import itertools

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
        _always_exchange(dynamics, step, a, b) or _always_exchange(dynamics, step, b, a)
        for step in [(1, 0), (0, 1)][: dynamics.dim]
        for a, b in itertools.combinations(range(dynamics.states), 2)
    )


def _always_exchange(dynamics: Dynamics, step: Site, a: int, b: int) -> bool:
    bond = {(0, 0): a, step: b}
    conditions = [
        {site: state for site, state in rule.pattern if site not in bond}
        for rule in dynamics.rules
        if rule.changes == (((0, 0), b), (step, a))
        and bond.items() <= set(rule.pattern)
        and rule.rate != 0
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
