"""Rules on lanes: in which of them each acts, and at which lane's rate.

The *lane of a rule* is that of the first particle which it moves or changes, or else that of the
first site which it fills. That is the lane which ``on lane 1`` names, and whose q_1 stands for q.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import sympy

from klsmft.errors import InputError
from klsmft.models.rules import ARROW, Rule, read_sides
from klsmft.models.text.shorthand import Image, is_one_way

_CLAUSE = re.compile(r"\s*on\s+(?:lanes?\s*)?([0-9]{1,9}(?:\s*(?:,|and)\s*[0-9]{1,9})*)\s*")


def on_lanes(
    lanes: int, parameters: Collection[str], rule: Rule, plain: str, clause: str, image: Image
) -> Iterator[Rule]:
    """Lay a plain rule on the lanes: one copy for each different rate that it has in them.

    ``plain`` is its text. It is the ``image`` of a written rule, and the lanes in ``clause`` refer
    to that written rule.
    """
    before, _ = read_sides(ARROW.split(plain))
    if len(before) > lanes:
        have = "is only one lane" if lanes == 1 else f"are only {lanes} lanes"
        raise InputError(f"it has {len(before)} rows, and there {have}")
    if clause and not is_one_way(rule.text) and len({y for (_, y), _ in rule.changes}) > 1:
        raise InputError("its two directions start in different lanes: write each by itself")
    first_row = next(y for y, row in enumerate(before) if row.strip("*"))
    origin = first_row - min(y for _, y in rule.sites)
    own = lane_of(rule)
    possible = range(origin, origin + lanes - len(before) + 1)
    named = lane_of(rule, image)

    def as_written(start: int) -> int:
        return start + named if image[1] > 0 else lanes - 1 - start - named

    chosen = _named(clause, sorted(map(as_written, possible)))
    by_lane = [
        symbol
        for symbol in rule.rate.free_symbols
        if symbol.name not in parameters
        and any(f"{symbol}_{k}" in parameters for k in range(lanes))
    ]
    where: dict[sympy.Expr, list[int]] = {}
    for start in (start for start in possible if as_written(start) in chosen):
        rate = rule.rate.xreplace({x: sympy.Symbol(f"{x}_{start + own}") for x in by_lane})
        where.setdefault(rate, []).append(start)
    yield from (replace(rule, rate=rate, only=tuple(each)) for rate, each in where.items())


def lane_of(rule: Rule, image: Image = (1, 1, False)) -> int:
    """The lane of the rule, counted from that of its origin.

    Which particle is the first is decided in the rule's ``image``.
    """
    before = dict(rule.pattern)
    changed = (site for site, _ in rule.changes)
    return min(changed, key=lambda x: (not before[x], image[0] * x[0], image[1] * x[1]))[1]


def _named(clause: str, possible: list[int]) -> list[int]:
    """The lanes that the clause names, which must be ``possible``; all those without a clause."""
    if not clause:
        return list(possible)
    if not (found := _CLAUSE.fullmatch(clause)):
        raise InputError("to confine a rule, write 'on lane 0' or 'on lanes 1, 2'")
    named = sorted(set(map(int, re.findall("[0-9]+", found[1]))))
    for lane in (lane for lane in named if lane not in possible):
        listed = f"lanes {possible[0]} to {possible[-1]}" if possible[1:] else f"lane {possible[0]}"
        raise InputError(f"its particle can be on the {listed}, but not on lane {lane}")
    return named
