"""Patterns: the states of a few sites, written ``"01*0"`` in 1D and ``"01/10"`` in 2D.

On a crystal they are written site by site, as ``"a00=1 b10=0"``: a letter for the site of the cell,
and then the cell's coordinates.
"""

import operator
import re
from collections.abc import Iterable, Sequence

from klsmft.errors import InputError

Site = tuple[int, ...]
"""In a grid it is ``(x, y)``: x runs along the field, left to right; y counts rows downwards, and
is 0 in 1D. On a crystal it is two or three coordinates of its cell, and then its number there."""

Shape = tuple[Site, ...]
"""A set of sites, sorted."""

Pattern = tuple[tuple[Site, int], ...]
"""``(site, state)`` pairs, sorted by site. A site that is not listed may be in any state."""

_NAMED_SITE = re.compile(r"([a-z]{1,2})(?:([0-9]{0,3})|\[([-0-9, ]{1,20})\])\s*=\s*([0-9])[\s,]*")


def read_grid(text: str) -> list[str]:
    """The rows of a written pattern, without spaces."""
    if not isinstance(text, str):
        raise InputError(f"a pattern is a string such as '0110', got {text!r}")
    rows = "".join(text.split()).split("/")
    stray = sorted(set("".join(rows)) - set("0123456789*"))
    if stray or not all(rows):
        found = f"contains {stray[0]!r}" if stray else "has an empty row"
        raise InputError(
            f"pattern {text.strip()!r} {found}: use digits for states, * for any state "
            "and / between rows"
        )
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"the rows of pattern {text.strip()!r} differ in length")
    return rows


def parse_pattern(text: str, states: int, dim: int) -> Pattern:
    """Read a pattern that a user asks about, for a model with these states and dimension.

    >>> parse_pattern("*1*0", states=2, dim=1)
    (((0, 0), 1), ((2, 0), 0))
    """
    rows = read_grid(text)
    if len(rows) > 1 and dim == 1:
        raise InputError(f"pattern {text!r} has several rows, but the model is one-dimensional")
    pattern = cells(rows)
    for _, state in pattern:
        if state >= states:
            raise InputError(
                f"pattern {text!r} contains state {state}, but the model has 0 to {states - 1}"
            )
    return at_origin(pattern)


def cells(rows: list[str]) -> Pattern:
    """The sites of a grid that are not wildcards."""
    found = (((x, y), mark) for y, row in enumerate(rows) for x, mark in enumerate(row))
    return tuple(sorted((site, int(mark)) for site, mark in found if mark != "*"))


def at_origin(pattern: Iterable[tuple[Site, int]]) -> Pattern:
    """The pattern moved so that its bounding box starts in the cell at the origin."""
    ordered = sorted(pattern)
    start = (*corner([site for site, _ in ordered]), 0)
    return tuple((tuple(map(operator.sub, site, start)), state) for site, state in ordered)


def corner(sites: Sequence[Site]) -> Site:
    """The cell in which the bounding box starts."""
    least = tuple(map(min, zip(*sites, strict=True))) or (0, 0)
    return least[:-1] if len(least) > 2 else least


def sites_of(pattern: Pattern) -> tuple[Site, ...]:
    """The sites that a pattern names."""
    return tuple(site for site, _ in pattern)


def extent(sites: Iterable[Site]) -> tuple[int, ...]:
    """The size of the bounding box, such as ``(along, across)``."""
    return tuple(max(each) - min(each) + 1 for each in zip(*sites, strict=True))


def format_pattern(pattern: Iterable[tuple[Site, int]], lanes: int = 0) -> str:
    """The written form; with ``lanes``, it has a row for each of them.

    >>> format_pattern((((3, 1), 1), ((4, 2), 0)))
    '1*/*0'
    >>> format_pattern((((3, 1, 1), 1), ((4, 1, 0), 0)))
    'b00=1 a10=0'
    """
    states = dict(at_origin(pattern := tuple(pattern)))
    if any(len(site) > 2 for site in states):
        return " ".join(f"{site_name(site)}={state}" for site, state in states.items())
    along, across = extent(states or [(0, 0)])
    above = min(y for (_, y), _ in pattern) if lanes else 0
    shown = range(-above, (lanes or across) - above)
    rows = ("".join(str(states.get((x, y), "*")) for x in range(along)) for y in shown)
    return "/".join(rows)


def site_letter(k: int) -> str:
    """a, b, ..., z, aa, ab, ... for the sites of a cell."""
    return (site_letter(k // 26 - 1) if k >= 26 else "") + chr(ord("a") + k % 26)


def site_name(site: Site) -> str:
    """The name of a crystal's site: b10, or b[-1,0] where a coordinate is not one digit."""
    digits = list(map(str, site[:-1]))
    cell = "".join(digits) if max(map(len, digits)) == 1 else f"[{','.join(digits)}]"
    return site_letter(site[-1]) + cell


def read_sites(text: str, axes: int = 0) -> Pattern:
    """A crystal's pattern. A cell's coordinates that are left out, up to ``axes``, are 0.

    >>> read_sites("a=1 b1=0", axes=2)
    (((0, 0, 0), 1), ((1, 0, 1), 0))
    """
    found: dict[Site, int] = {}
    try:
        for letters, digits, listed, state in (named := _NAMED_SITE.findall(text)):
            cell = list(map(int, listed.split(",") if listed else digits))
            k = sum((ord(x) - ord("a") + 1) * 26**i for i, x in enumerate(letters[::-1])) - 1
            found[(*cell, *[0] * (axes - len(cell)), k)] = int(state)
    except ValueError:
        found = {}
    if not found or len(found) < len(named) or _NAMED_SITE.sub("", text).strip():
        raise InputError(f"pattern {text!r:.60} must name each site once, as in 'a00=1 b10=0'")
    return tuple(sorted(found.items()))
