"""One rule: a pattern, what it turns into, and how fast."""

import itertools
import numbers
import re
import sys
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import sympy

from klsmft.errors import InputError, TooLargeError, unknown_name
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Pattern, Site, cells, format_pattern, read_grid
from klsmft.models.counts import Condition, with_condition
from klsmft.models.rates.expressions import Numbers, parse_expression

MAX_WIDTH = 12
MAX_SITES = 12
MAX_NAME = 80

RateSpec = str | float | Mapping[str, Any]
"""A rate, or ``{"rate": ..., "displacement": ..., "name": ...}``."""

ARROW = re.compile(r"(?<![-−–—=])[-−–—=]++\s*+>|[→⟶⇒⟹➔➝↦]")


class Hop(NamedTuple):
    """The bond that a rule acts on in a crystal, directed from its first site to its second."""

    geometry: Numbers
    """The bond's components dx, dy and dz; and ds, unless a parameter has that name."""
    carried: tuple[float, ...]
    """The net number of particles of each species that one move carries over the bond."""
    formula: sympy.Expr
    """The rate, with dx, dy, dz and ds still as symbols."""

    @property
    def motion(self) -> np.ndarray:
        """``[species, x / y / z]``: the Cartesian displacement in one move."""
        return np.outer(self.carried, [value for _, value in self.geometry[:3]]) + 0.0


@dataclass(frozen=True)
class Rule:
    """Wherever ``sites`` are in the states ``before``, they turn to ``after`` at ``rate``.

    The sites are sorted, and counted from the rule's *origin*, the first site that it changes. All
    rules that act on one bond therefore have the same origin.
    """

    sites: tuple[Site, ...]
    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: sympy.Expr
    displacement: tuple[Any, ...]
    """How far each species (state 1, 2, ...) moves along the field: in sites, or on a crystal in
    its unit of length."""
    text: str = field(compare=False)
    """The rule as the user wrote it. One text may stand for several rules."""
    at: int | None = None
    """For a rule at an end, the index of its origin on the chain (negative from the right end).

    None for a rule that acts at every position.
    """
    margin: tuple[Site, ...] = ()
    """The sites that must be empty only to leave room for a wide particle.

    They may lie beyond an end.
    """
    name: str | None = None
    direction: str = field(compare=False, default="")
    """The direction of `text` that this rule belongs to, in a standard spelling with ``->``."""
    condition: Condition | None = None
    """On a crystal, the counts of neighbours for which it has this rate."""
    hop: Hop | None = None
    only: tuple[int, ...] | None = None
    """The lanes in which its origin may lie, or the nodes of a network to which it is confined.

    None if it is not confined.
    """

    @property
    def label(self) -> str:
        """What results call the rule: its name, or else its text."""
        return self.name or self.text

    @property
    def pattern(self) -> Pattern:
        """The sites and states that the rule must find in order to fire."""
        return tuple(zip(self.sites, self.before, strict=True))

    @property
    def needs(self) -> Pattern:
        """`pattern`, together with the condition on its neighbours if there is one."""
        return with_condition(self.pattern, self.condition)

    @property
    def changes(self) -> Pattern:
        """The sites that the rule changes, with their new states."""
        return tuple((site, new) for site, _, new in self.old_and_new)

    @property
    def old_and_new(self) -> tuple[tuple[Site, int, int], ...]:
        """Each site that the rule changes, with its old state and its new one."""
        sites = zip(self.sites, self.before, self.after, strict=True)
        return tuple((site, old, new) for site, old, new in sites if old != new)

    @property
    def plain_text(self) -> str:
        """This one rule as ``before -> after``, without any shorthand."""
        return f"{self.shown(self.before)} -> {self.shown(self.after)}"

    def shown(self, states: Sequence[int]) -> str:
        """The text of one side of the rule, given ``before`` or ``after``."""
        first, last = self.span
        named = [
            cell for cell in zip(self.sites, states, strict=True) if cell[0] not in self.margin
        ]
        if self.at is None:
            return format_pattern(named)
        if self.at >= 0:
            return "|" + "*" * (self.at + first) + format_pattern(named)
        return format_pattern(named) + "*" * (-self.at - 1 - last) + "|"

    def fits(self, lattice: Lattice, positions: Any) -> Any:
        """Whether the rule can have its origin at each of these `positions`."""
        x, lane = np.divmod(positions, lattice.across)
        found = np.full(np.shape(x), True)
        if self.only is not None:
            found = np.isin(x if lattice.graph else lane, self.only)
        if lattice.graph:
            if self.at is not None:
                found &= lattice.graph.open_ends[-self.at].take(x, mode="clip")
            return found & (x < (lattice.length if len(self.sites) == 1 else lattice.bonds_along))
        if lattice.ends:
            found &= (x + self.span[0] >= 0) & (x + self.span[1] < lattice.length)
            found &= self.at is None or x == self.at + lattice.length * (self.at < 0)
        return found

    def gain(self, state: int) -> int:
        """The change in the number of sites in ``state``."""
        return self.after.count(state) - self.before.count(state)

    def is_undone_by(self, other: "Rule") -> bool:
        """Whether the other rule is this one backwards."""
        backwards = self.sites, self.after, self.before, self.at, self.condition
        return (other.sites, other.before, other.after, other.at, other.condition) == backwards

    def origin_of(self, alternative: "Rule") -> int:
        """The x of an alternative's origin, from this rule's, when both match the same sites."""
        return self.span[0] - alternative.span[0]

    @property
    def span(self) -> tuple[int, int]:
        """The first and the last x that must lie on the chain."""
        needed = [site[0] for site in self.sites if site not in self.margin]
        return needed[0], needed[-1]


def read_sides(sides: Sequence[str]) -> tuple[list[str], list[str]]:
    """The rows of the patterns before and after the arrow, without the | that marks an end."""
    ends = set(map(_ends, sides))
    if len(ends) > 1 or (True, True) in ends:
        raise InputError("| marks one end of the chain, the same on both sides, as in '|0 -> |1'")
    before, after = (
        read_grid(
            "/".join(row.strip().removeprefix("|").removesuffix("|") for row in side.split("/"))
        )
        for side in sides
    )
    if (len(before), len(before[0])) != (len(after), len(after[0])):
        raise InputError("the two patterns differ in length")
    if max(len(before), len(before[0])) > MAX_WIDTH or len(cells(before)) > MAX_SITES:
        raise TooLargeError(f"a rule may be {MAX_WIDTH} sites wide, and name {MAX_SITES} sites")
    return before, after


def _ends(side: str) -> tuple[bool, bool]:
    """Whether any row has a | on its left, and whether any has one on its right."""
    rows = [row.strip() for row in side.split("/")]
    return any(row.startswith("|") for row in rows), any(row.endswith("|") for row in rows)


def parse_rule(text: str, spec: RateSpec, states: int) -> Rule:
    """Read a plain rule: one that has a single arrow, and none of the shorthand.

    >>> parse_rule("1*0 -> 0*1", "q", states=2).displacement
    (2,)
    """
    grids, text = read_sides(ARROW.split(text)), text.strip()
    before, after = (dict(cells(rows)) for rows in grids)
    if before.keys() != after.keys():
        raise InputError("a * stands for a site that stays as it is, so it must be on both sides")
    changed = [site for site in before if before[site] != after[site]]
    if not changed:
        raise InputError("it changes nothing")
    (rate, stated), (left, right) = rate_and_displacement(spec), _ends(ARROW.split(text)[0])
    (x0, y0), moves = changed[0], [(site[0], before[site], after[site]) for site in changed]
    return Rule(
        sites=tuple((x - x0, y - y0) for x, y in before),
        before=tuple(before.values()),
        after=tuple(after.values()),
        rate=parse_expression(rate),
        displacement=(
            _inferred_displacement(moves, states)
            if stated is None
            else _stated_displacement(stated, moves, states)
        ),
        text=text,
        at=x0 if left else x0 - len(grids[0][0]) if right else None,
    )


def with_width(rule: Rule, width: int) -> Rule:
    """The rule for particles that stay ``width`` apart: a site that it fills needs room around it.

    >>> with_width(parse_rule("10 -> 01", "q", states=2), 9).margin
    ((9, 0),)
    """
    before, after = (
        [x for (x, _), state in zip(rule.sites, side, strict=True) if state]
        for side in (rule.before, rule.after)
    )
    if any(b - a < width for side in (before, after) for a, b in itertools.pairwise(side)):
        return replace(rule, rate=sympy.S.Zero)

    def near(particles: list[int]) -> set[Site]:
        return {(x + step, 0) for x in particles for step in range(1 - width, width)}

    margin = near(after) - near(before) - set(rule.sites)
    if rule.at is not None:
        margin = {site for site in margin if (rule.at + site[0] >= 0) == (rule.at >= 0)}
    named = [*zip(rule.sites, rule.before, rule.after, strict=True), *((s, 0, 0) for s in margin)]
    sites, old, new = zip(*sorted(named), strict=True)
    return replace(rule, sites=sites, before=old, after=new, margin=tuple(sorted(margin)))


def crossings(rule: Rule, across: int = 1) -> Iterator[tuple[int, int, int]]:
    """For each bond that a particle crosses in one move: the species, the bond, and ±1.

    Bonds are counted from the rule's origin, and numbered as `positions` are on ``across`` lanes. A
    particle counts in the lane that it starts from.
    """
    for species, distance in enumerate(rule.displacement, 1):
        old, new = (
            {(y, x) for (x, y), state in zip(rule.sites, side, strict=True) if state == species}
            for side in (rule.before, rule.after)
        )
        left, arrived = sorted(old - new), sorted(new - old)
        moved = sum(x for _, x in arrived) - sum(x for _, x in left)
        if len(left) != len(arrived) or moved != distance:
            # The displacement was stated by the user: one particle is taken to move that far.
            left = [(left or [(y, x - distance) for y, x in arrived] or [(0, 0)])[0]]
            arrived = [(left[0][0], left[0][1] + distance)]
        for (lane, start), (_, end) in zip(left, arrived, strict=True):
            for bond in range(min(start, end), max(start, end)):
                yield species, bond * across + lane * (across > 1), 1 if end > start else -1


def rate_and_displacement(spec: RateSpec) -> tuple[str, Any]:
    """The text of the rate, and the displacement if one is stated."""
    table = spec if isinstance(spec, Mapping) else {"rate": spec}
    for key in table:
        if key not in ("rate", "displacement", "name"):
            raise unknown_name("key", key, ["rate", "displacement", "name"])
    rate = table.get("rate")
    if isinstance(rate, bool) or not isinstance(rate, str | numbers.Real):
        hint = ": two rates go with <->" * isinstance(rate, list | tuple)
        raise InputError(f"the rate must be a number or a formula in quotes, got {rate!r}{hint}")
    if not isinstance(rate, str) and not abs(cast(float, rate)) <= sys.float_info.max:
        beyond = "a number beyond 1e308" if isinstance(rate, numbers.Rational) else rate
        raise InputError(f"the rate must be finite, got {beyond}")
    return str(rate), table.get("displacement")


def rates_in(spec: Any) -> str:
    """The text of a rule's rate, or of both its rates."""
    if isinstance(spec, list | tuple):
        return " ".join(map(rates_in, spec))
    return str(spec.get("rate") if isinstance(spec, Mapping) else spec)


def name_in(spec: RateSpec) -> str | None:
    """The name that the user gave a rule, checked; or None."""
    if not isinstance(spec, Mapping) or (name := spec.get("name")) is None:
        return None
    if not isinstance(name, str) or not 0 < len(name := cleaned(name)) <= MAX_NAME:
        raise InputError(f"a name is a text of 1 to {MAX_NAME} characters, got {name!r:.60}")
    if name in ("flux", "density") or ARROW.search(name) or not name.isprintable():
        raise InputError(f"{name!r} cannot name a rule: not flux or density, and without an arrow")
    return name


def cleaned(name: str) -> str:
    """With accents composed and single spaces, so that names which look equal are equal."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def _inferred_displacement(moves: list[tuple[int, int, int]], states: int) -> tuple[int, ...]:
    """The displacement of each species, from the ``(x, old, new)`` of the sites that change.

    A species that keeps its number moves by the shift of its summed positions. One that only
    appears or only disappears does not move. Anything else is refused: it could be a hop, or a
    death and a birth, and the two give different fluxes.
    """
    shifts = []
    vacates = fills = mixed = False
    for species in range(1, states):
        left = [(x, new) for x, old, new in moves if old == species]
        arrived = [(x, old) for x, old, new in moves if new == species]
        if len(left) == len(arrived):
            shifts.append(sum(x for x, _ in arrived) - sum(x for x, _ in left))
            continue
        shifts.append(0)
        mixed |= bool(left and arrived)
        vacates |= any(new == 0 for _, new in left)
        fills |= any(old == 0 for _, old in arrived)
    if mixed or (vacates and fills):
        example = "1" if states == 2 else str([1] + [0] * (states - 2))
        raise InputError(
            "it is not clear which particle moves; state how far each species goes, as in "
            f'{{rate = "...", displacement = {example}}}'
        )
    return tuple(shifts)


def _stated_displacement(
    stated: Any, moves: list[tuple[int, int, int]], states: int
) -> tuple[int, ...]:
    """Check the displacement that the user stated, and give it for each species.

    A single number applies to the one species that leaves a site or, if none does, that arrives.
    """
    steps = list(stated) if isinstance(stated, Sequence) else [stated]
    movers = {old for _, old, _ in moves if old} or {new for _, _, new in moves}
    if type(stated) is int and (len(movers) == 1 or stated == 0):
        steps = [stated * (species in movers) for species in range(1, states)]
    if len(steps) != states - 1 or not all(
        type(step) is int and abs(step) <= MAX_WIDTH * MAX_SITES for step in steps
    ):
        raise InputError(
            f"displacement must be one whole number of sites for each of the {states - 1} "
            f"species, got {stated!r}"
        )
    return tuple(steps)
