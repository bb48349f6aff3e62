"""The rules, grouped into the moves that both engines attempt."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from klsmft.lattices.patterns import Site, sites_of
from klsmft.models.counts import Score
from klsmft.models.dynamics import Dynamics
from klsmft.models.rules import MAX_SITES, Rule


class TrialMove(NamedTuple):
    """Rules that change the same sites and exclude each other, so one attempt can try them all.

    The *stencil* lists the sites that the rules read. A site's index in it is its *slot*.
    """

    stencil: tuple[Site, ...]
    rules: tuple[Rule, ...]
    rivals: tuple[int, ...]
    """Under parallel update, the sites that earlier alternatives to these rules change.

    If one of those sites has already changed in this step, this move does not fire.
    """
    score: Score | None = None
    """On a crystal, the weighted count of neighbours on which the rates depend."""


def trial_moves(dynamics: Dynamics, one_each: bool, most_sites: int = MAX_SITES) -> list[TrialMove]:
    """Group the rules into moves whose stencils have at most ``most_sites`` sites.

    Rules that can match at the same time go to different moves, so that their rates add. Under
    parallel update alternatives are tried in the order of the rules, so each joins a later move
    than the one before it. With ``one_each``, every rule is a move by itself.
    """
    groups: list[tuple[Any, set[Site], list[Rule]]] = []
    placed: list[int] = []
    for number, rule in enumerate(dynamics.rules):
        earlier = [k for k in dynamics.alternatives[number] if k < number]
        rivals = {
            x + rule.origin_of(other)
            for other in map(dynamics.rules.__getitem__, earlier)
            for (x, _), _ in other.changes
        }
        kind, needs = (sites_of(rule.changes), tuple(sorted(rivals))), dict(rule.pattern)
        first = len(groups) if one_each else 1 + max((placed[k] for k in earlier), default=-1)
        for place, (their_kind, seen, members) in enumerate(groups[first:], first):
            if (
                their_kind == kind
                and len(seen | needs.keys()) <= most_sites
                and all(_exclusive(rule, other) for other in members)
            ):
                seen.update(needs)
                members.append(rule)
                placed.append(place)
                break
        else:
            placed.append(len(groups))
            groups.append((kind, set(needs), [rule]))
    return [
        TrialMove(_stencil(changed, seen), tuple(rules), rivals, _score_of(rules))
        for (changed, rivals), seen, rules in groups
    ]


def _score_of(rules: Sequence[Rule]) -> Score | None:
    return next((rule.condition.score for rule in rules if rule.condition), None)


def _exclusive(one: Rule, other: Rule) -> bool:
    """Whether two rules can share a move: they never match at once, and read no two scores."""
    if one.condition and other.condition:
        if one.condition.score != other.condition.score:
            return False
        if set(one.condition.values).isdisjoint(other.condition.values):
            return True
    needs = dict(one.pattern)
    return any(needs.get(site, state) != state for site, state in other.pattern)


def _stencil(changed: tuple[Site, ...], seen: set[Site]) -> tuple[Site, ...]:
    """The changed sites first, and then the others, grouped by the changed site nearest to them.

    In this order, moves that are rotations of each other have the same decision diagram.
    """

    def nearest(site: Site) -> int:
        distances = [int(np.abs(np.subtract(site, each)).sum()) for each in changed]
        return distances.index(min(distances))

    return changed + tuple(sorted(sorted(seen - set(changed)), key=nearest))
