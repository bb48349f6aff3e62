"""Rules and parameters that are confined to kinds of site or bond.

"0 -> 1 on A"            only on those sites
"10 -> 01 on A-B"        only on those bonds, in both directions
"10 -> 01 from A to B"   only where the first site is an A, and the second a B
eps(0)                   in a rate: the parameter eps_A, if the rule's site 0 is an A
barrier(0, 1)            the parameter barrier_A_B, if its bond is an A-B
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from klsmft.errors import InputError, unknown_name
from klsmft.lattices.lattice import Lattice, moved
from klsmft.lattices.patterns import Pattern, Shape, parse_pattern, read_sites
from klsmft.lattices.supercell import Supercell
from klsmft.models.text.shorthand import CLAUSE, split_clause


class Place(NamedTuple):
    """A site or a bond, with its sites in the order of the rule's."""

    sites: Shape
    kind: str


def places(lattice: Lattice, sites: int, clause: str) -> Iterator[list[Place]]:
    """Where a rule of one site or two can act, given its ``on`` or ``from`` clause.

    It yields a list for each site of the cell, or for each bond with the directions that are
    allowed.
    """
    found = CLAUSE.search(clause)
    listed, first, second = found.groups() if found else (None, None, None)
    if sites == 1 and first:
        raise InputError("from ... to is for two sites: for one, write on and its kind")
    called = sites_called if sites == 1 else bonds_called
    names = (name.strip() for name in listed.split(",")) if listed else ()
    allowed = {kind for name in names for kind in called(lattice, name)}
    ends = first and second and [*sites_called(lattice, first), *sites_called(lattice, second)]
    every: Any = zip(lattice.bonds, lattice.bond_kinds, strict=True)
    if sites == 1:
        every = (((site,), kind) for site, kind in zip(lattice.cell, lattice.kinds, strict=True))
    for shape, kind in every:
        ways = [Place(way, kind) for way in dict.fromkeys([shape, shape[::-1]])]
        if ends:
            ways = [w for w in ways if [lattice.kinds[lattice.place(x)] for x in w.sites] == ends]
        if ways and (not listed or kind in allowed):
            yield ways


def sites_called(lattice: Lattice, name: str) -> list[str]:
    """Check that the lattice has that kind of site, and return it as `bonds_called` would."""
    if name not in lattice.kinds:
        raise unknown_name("kind of site", name, dict.fromkeys(lattice.kinds))
    return [name]


def bonds_called(lattice: Lattice, name: str) -> list[str]:
    """The kinds of bond that a name stands for. A-B is also B-A, and covers A-B-1, A-B-2, ..."""
    found: dict[str, None] = {}
    for bond, kind in zip(lattice.bonds, lattice.bond_kinds, strict=True):
        ends = sorted(lattice.kinds[lattice.place(site)] for site in bond)
        stems = "-".join(ends), "-".join(ends[::-1])
        automatic = re.fullmatch(rf"{re.escape(stems[0])}(-\d+)?", kind)
        if name == kind or (automatic and name in (*stems, stems[1] + (automatic[1] or ""))):
            found[kind] = None
    if not found:
        raise unknown_name("kind of bond", name, dict.fromkeys(lattice.bond_kinds))
    return list(found)


def parameter_of(name: str, kind: str) -> str:
    """The name of a parameter's value on one kind of site or bond."""
    return f"{name}_{kind.replace('-', '_')}"


def spread_over_kinds(values: Mapping[Any, Any], lattice: Lattice) -> dict[Any, Any]:
    """Turn ``eps={"A": 0, "B": 1}`` into ``eps_A=0, eps_B=1``, and likewise for lanes."""
    found: dict[Any, Any] = {}
    for name, value in values.items():
        entries = [(name, value)]
        if isinstance(value, Mapping) and (lattice.crystal or lattice.lanes):
            entries = [
                (parameter_of(name, kind), each)
                for key, each in value.items()
                for kind in _called(lattice, unicodedata.normalize("NFC", str(key)))
            ]
        for key, each in entries:
            if key in found:
                raise InputError(f"parameter {key} is given twice")
            found[key] = each
    return found


def _called(lattice: Lattice, name: str) -> list[str]:
    """The lane, the kind of site or the kinds of bond that a key of such a dict stands for."""
    if lattice.lanes:
        if name not in (lanes := list(map(str, range(lattice.lanes)))):
            raise unknown_name("lane", name, lanes)
        return [name]
    try:
        return [name] if name in lattice.kinds else bonds_called(lattice, name)
    except InputError:
        known = dict.fromkeys(lattice.kinds + lattice.bond_kinds)
        raise unknown_name("kind of site or bond", name, known) from None


def patterns_called(text: Any, states: int, lattice: Lattice) -> list[Pattern]:
    """The patterns whose mean probability a user asks for.

    On a crystal ``"1"`` stands for every site and ``"10"`` for every bond in both directions, and
    either may be confined as a rule is. Any other pattern names its sites. In a larger cell, a
    pattern that does not name its sites stands for all its positions.
    """
    if isinstance(lattice, Supercell) and not (isinstance(text, str) and "=" in text):
        own = patterns_called(text, states, lattice.primitive)
        return [copy for pattern in own for copy in lattice.pattern_copies(pattern)]
    if not lattice.crystal:
        return [parse_pattern(text, states, 2 if lattice.lanes else lattice.dim)]
    if isinstance(text, str) and "=" in text:
        found = [read_sites(text, lattice.axes)]
        for site, _ in found[0]:
            if moved(site, [-n for n in site[: lattice.dim]]) not in lattice.cell:
                raise InputError(f"pattern {text!r:.60} names a site that {lattice} does not have")
    else:
        word, clause = split_clause(text)
        if not isinstance(word, str) or not re.fullmatch(
            "[0-9]{1,2}", word := "".join(word.split())
        ):
            raise InputError(
                "on a crystal a pattern is one site or one bond, as '1' or '10 on A-B', or else "
                f"names its sites, as 'a00=1 b10=0'; got {text!r:.60}"
            )
        ways = (way for each in places(lattice, len(word), clause) for way in each)
        found = [tuple(zip(way.sites, map(int, word), strict=True)) for way in ways]
    if not found:
        raise InputError(f"the lattice has no bond for pattern {text!r:.60}")
    if (highest := max(state for _, state in found[0])) >= states:
        raise InputError(
            f"pattern {text!r:.60} contains state {highest}, but the model has 0 to {states - 1}"
        )
    return list(map(lattice.standard, found))


def states_of_cell(text: str, states: int, lattice: Lattice) -> list[int]:
    """The state of each site of the cell, from a pattern that repeats from cell to cell."""
    digits = "".join(text.split())
    if len(digits) != len(lattice.cell) or not set(digits) <= set(map(str, range(states))):
        raise InputError(
            f"on a crystal a repeating pattern has a state from 0 to {states - 1} for each of the "
            f"cell's {len(lattice.cell)} sites, got {text!r:.60}"
        )
    return list(map(int, digits))
