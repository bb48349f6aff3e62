"""The geometry of a crystal's cell: its checks, the search for its bonds, and their kinds."""

import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from klsmft.errors import InputError, TooLargeError
from klsmft.lattices.patterns import site_letter

MAX_CELL = 512
MAX_NEIGHBOURS = 48
SAME_LENGTH = 1e-3
"""Lengths that differ by less than this share are equal, as a file gives only a few digits."""

_MOST_PAIRS = 5e6


class Link(NamedTuple):
    """From site ``start`` of the cell at the origin to site ``end`` of another cell."""

    start: int
    end: int
    cell: tuple[int, ...]

    def forwards(self) -> "Link":
        """The one of its two directions that leads to a later site."""
        if (*self.cell, self.end) > (*[0] * len(self.cell), self.start):
            return self
        return Link(self.end, self.start, tuple(-n for n in self.cell))


def checked_cell(vectors: Any, positions: Any) -> tuple[np.ndarray, np.ndarray]:
    """The vectors ``[vector, axis]`` and positions ``[site, axis]``, if they describe a crystal."""
    vectors = _rows("vectors", vectors)
    dim, axes = vectors.shape
    if not dim <= axes <= 3:
        raise InputError(
            "vectors must be one to three vectors, each with at least as many components and at "
            f"most three; got {dim} with {axes}"
        )
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.svd(vectors / lengths)[1].min() < 1e-6:
        raise InputError("the vectors are not independent, so the cell has no volume")
    positions = np.zeros((1, axes)) if positions is None else _rows("positions", positions, axes)
    if positions.shape[1] != axes:
        raise InputError(
            f"each position needs {axes} Cartesian components, as the vectors have; got "
            f"{positions.shape[1]}"
        )
    if len(positions) > MAX_CELL:
        raise TooLargeError(f"the cell has {len(positions)} sites, and the limit is {MAX_CELL}")
    for i, j, _ in links_within(vectors, positions, SAME_LENGTH * _spacing(vectors, positions)):
        raise InputError(
            f"sites {min(i, j)} and {max(i, j)} lie on top of each other, at "
            f"{in_brackets(positions[i])} or whole cells from it: list each site once"
        )
    return vectors, positions


def links_within(vectors: np.ndarray, positions: np.ndarray, cutoff: float) -> dict[Link, float]:
    """Each pair of sites that are at most ``cutoff`` apart, once, with that distance."""
    to_cells = np.linalg.pinv(vectors)
    apart = positions[None] - positions[:, None]
    nearest = -np.rint(apart @ to_cells)
    # In units of the cell, no bond is longer than this along any vector.
    reach = np.floor(cutoff * np.linalg.norm(to_cells, axis=0) + 0.5 + 1e-6)
    if np.prod(2 * reach + 1) * max(len(positions) ** 2, 100) > 4 * _MOST_PAIRS:
        raise _too_many(cutoff)
    found: dict[Link, float] = {}
    for shift in itertools.product(*(range(-cells, cells + 1) for cells in map(int, reach))):
        lengths = np.linalg.norm(apart + (nearest + shift) @ vectors, axis=-1)
        for i, j in np.argwhere(lengths <= cutoff * (1 + 1e-9)).tolist():
            cell = tuple((nearest[i, j] + shift).astype(int).tolist())
            if i != j or any(cell):
                found[Link(i, j, cell).forwards()] = float(lengths[i, j])
        if len(found) > 10 * MAX_NEIGHBOURS * len(positions):
            raise _too_many(cutoff)
    return found


def bonds_within(vectors: np.ndarray, positions: np.ndarray, cutoff: Any) -> dict[Link, str]:
    """The bonds of a user's cutoff, whose kinds are not named yet."""
    if isinstance(cutoff, bool) or not isinstance(cutoff, int | float | np.number):
        raise InputError(f"cutoff must be one number, got {cutoff!r:.60}")
    if not 0 < cutoff < np.inf:
        raise InputError(f"cutoff must be positive and finite, got {cutoff}")
    links = links_within(vectors, positions, float(cutoff))
    if _most_neighbours(links) > MAX_NEIGHBOURS:
        raise _too_many(float(cutoff))
    return dict.fromkeys(links, "")


def listed_bonds(bonds: Any, sites: int, dim: int) -> dict[Link, str]:
    """Read a user's ``(i, j, cell)`` or ``(i, j, cell, kind)``. A bond may be listed both ways."""
    form = f"(i, j, cell) or (i, j, cell, kind), such as (0, 0, {(1,) + (0,) * (dim - 1)})"
    if not isinstance(bonds, Sequence) or isinstance(bonds, str):
        raise InputError(f"bonds must be a list of {form}; got {bonds!r:.60}")
    found: dict[Link, str] = {}
    for bond in bonds:
        try:
            i, j, cell, *named = bond
            numbers = np.array([i, j, *np.atleast_1d(cell)])
        except (TypeError, ValueError):
            numbers, named = np.zeros(0), []
        if numbers.dtype.kind not in "iu" or numbers.shape != (2 + dim,) or len(named) > 1:
            raise InputError(f"a bond is {form}; got {bond!r:.60}")
        i, j, *cell = numbers.tolist()
        if not (0 <= i < sites and 0 <= j < sites):
            raise InputError(f"bond {bond!r:.60}: the cell has the sites 0 to {sites - 1}")
        if i == j and not any(cell):
            raise InputError(f"bond {bond!r:.60} joins a site to itself")
        if max(map(abs, cell)) > 100:
            raise TooLargeError(f"bond {bond!r:.60} crosses more than 100 cells")
        kind = checked_kind(*named) if named else ""
        if found.setdefault(Link(i, j, tuple(cell)).forwards(), kind) != kind:
            raise InputError(f"bond {bond!r:.60} is listed twice, with different kinds")
    if _most_neighbours(found) > MAX_NEIGHBOURS:
        raise TooLargeError(f"a site may have {MAX_NEIGHBOURS} neighbours at most")
    return found


def site_kinds(kinds: Any, sites: int) -> tuple[str, ...]:
    """The kind of each site. By default each is a kind of its own: A, B, C, ..."""
    if kinds is None:
        return tuple(site_letter(k).upper() for k in range(sites))
    if isinstance(kinds, str) or not hasattr(kinds, "__len__") or len(kinds) != sites:
        raise InputError(f"kinds must list a name for each of the {sites} sites, got {kinds!r:.60}")
    return tuple(map(checked_kind, kinds))


def bond_kinds(named: dict[Link, str], kinds: Sequence[str], lengths: Sequence[float]) -> list[str]:
    """Unless it has a name, a bond is A-B after its sites; or by length A-B-1, A-B-2, ..."""
    stems = ["-".join(sorted((kinds[link.start], kinds[link.end]))) for link in named]
    among: dict[str, list[float]] = defaultdict(list)
    for stem, own, length in zip(stems, named.values(), lengths, strict=True):
        among[stem] += [] if own else [length]
    starts = {stem: shells(found) for stem, found in among.items()}
    return [
        own or stem + f"-{np.searchsorted(starts[stem], length, 'right')}" * (len(starts[stem]) > 1)
        for stem, own, length in zip(stems, named.values(), lengths, strict=True)
    ]


def checked_kind(kind: Any) -> str:
    """The name of a kind of site or bond."""
    name = unicodedata.normalize("NFC", kind.strip()) if isinstance(kind, str) else ""
    if not re.fullmatch(r"\w[\w-]{0,79}", name):
        raise InputError(f"{kind!r:.60} cannot name a kind: use letters, digits, _ and -")
    return str(name)


def shells(lengths: Sequence[float]) -> list[float]:
    """The shortest of each group of equal lengths."""
    ordered = np.sort(lengths)
    return list(ordered[np.diff(ordered, prepend=-np.inf) > SAME_LENGTH * ordered])


def distances_in_words(vectors: np.ndarray, positions: np.ndarray) -> str:
    """The shortest distances between sites, for a message about a cutoff."""
    reach, found = _spacing(vectors, positions), list[float]()
    while len(found) < 5:
        try:
            found = shells(list(links_within(vectors, positions, reach).values()))
        except TooLargeError:
            break
        reach *= 1.3
    return "the shortest distances are " + ", ".join(f"{length:.5g}" for length in found[:5])


def in_pi(phases: Iterable[float]) -> str:
    """A wave's phases from cell to cell.

    >>> in_pi([np.pi, -np.pi / 2, 0]), in_pi([np.pi])
    ('(π, -0.5π, 0)', 'π')
    """
    parts = (f"{x / np.pi:z.2f}".rstrip("0").rstrip(".") for x in phases)
    shown = [{"0": "0", "1": "π", "-1": "π"}.get(x, x + "π") for x in parts]
    return shown[0] if len(shown) == 1 else f"({', '.join(shown)})"


def in_brackets(vector: Any) -> str:
    """A vector, for a message."""
    scale = np.abs(vector).max()
    return "(" + ", ".join(f"{x * (abs(x) > 1e-9 * scale):z.4g}" for x in vector) + ")"


def _rows(name: str, given: Any, axes: int = 1) -> np.ndarray:
    """A user's list of vectors, as an array. On a line, each may be a plain number."""
    try:
        if np.asarray(given).dtype.kind not in "iuf":
            raise TypeError
        rows = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be rows of numbers, all of one length, got {given!r:.60}"
        ) from None
    rows = rows.reshape(-1, 1) if rows.ndim < 2 and axes == 1 else rows
    if rows.ndim != 2 or not rows.size or not (abs(rows) < 1e30).all():
        raise InputError(f"{name} must be a list of finite Cartesian vectors, got {given!r:.60}")
    return rows + 0.0


def _spacing(vectors: np.ndarray, positions: np.ndarray) -> float:
    """The side of the cube that holds one site; or the shortest vector, if that is less."""
    volume = np.prod(np.linalg.svd(vectors)[1]) / len(positions)
    return float(min(volume ** (1 / len(vectors)), np.linalg.norm(vectors, axis=1).min()))


def _most_neighbours(links: Any) -> int:
    return max(Counter(site for link in links for site in link[:2]).values(), default=0)


def _too_many(cutoff: float) -> TooLargeError:
    return TooLargeError(
        f"a cutoff of {cutoff:g} gives a site more than the limit of {MAX_NEIGHBOURS} neighbours: "
        "is it in the units of the vectors?"
    )
