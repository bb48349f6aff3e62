"""Patterns: the states of a few sites, written ``"01*0"`` in 1D and ``"01/10"`` in 2D."""

from collections.abc import Iterable, Sequence

from klsmft.errors import InputError

Site = tuple[int, ...]
"""Its cell, and its place in that: see `Lattice`. In a written pattern it is ``(x, y)``: x runs
along the field, left to right; y counts rows downwards, and is 0 in 1D."""

Shape = tuple[Site, ...]
"""A set of sites, sorted."""

Pattern = tuple[tuple[Site, int], ...]
"""``(site, state)`` pairs, sorted by site. A site that is not listed may be in any state."""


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
    """The pattern moved so that its bounding box starts at (0, 0)."""
    ordered = sorted(pattern)
    left, top = corner([site for site, _ in ordered])
    return tuple(((x - left, y - top), state) for (x, y), state in ordered)


def corner(sites: Sequence[Site]) -> Site:
    """Where the bounding box starts."""
    return min((x for x, _ in sites), default=0), min((y for _, y in sites), default=0)


def sites_of(pattern: Pattern) -> tuple[Site, ...]:
    """The sites that a pattern names."""
    return tuple(site for site, _ in pattern)


def extent(sites: Iterable[Site]) -> tuple[int, ...]:
    """The size of the bounding box, such as ``(along, across)``."""
    return tuple(max(each) - min(each) + 1 for each in zip(*sites, strict=True))


def format_pattern(pattern: Iterable[tuple[Site, int]]) -> str:
    """The written form.

    >>> format_pattern((((3, 1), 1), ((4, 2), 0)))
    '1*/*0'
    """
    states = dict(at_origin(pattern))
    along, across = extent(states or [(0, 0)])
    rows = ("".join(str(states.get((x, y), "*")) for x in range(along)) for y in range(across))
    return "/".join(rows)
