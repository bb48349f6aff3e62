"""Rules as look-up tables, so that an event costs the same on a lattice of any size.

Each move in each cell has a *key*, to which every site that it reads adds a weight:

    key = first + Σ weights[site][the state of that site].

The key decides which rule can fire there, if any. A change of some sites adds known amounts to the
keys nearby, so no neighbourhood is ever read again.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from klsmft.lattices.lattice import Lattice, Size
from klsmft.lattices.patterns import Site
from klsmft.models.dynamics import Dynamics
from klsmft.models.rules import Rule
from klsmft.sim.moves import TrialMove, trial_moves

_MOST_PATTERNS = 2**12
"""Rules share a move only if the sites that they read have at most this many patterns."""

_SITE = [("offset", "u4"), ("place", "u4")]
"""A site, by the number of its cell's offset and its place in that cell."""
_READ = np.dtype(_SITE)
_CHANGE = np.dtype([*_SITE, ("old", "u4"), ("new", "u4")])
_UPDATE = np.dtype([("offset", "u4"), ("move", "u4"), ("gain", "u4")])
"""What an event adds to the key of a move in a cell nearby, modulo 2³²."""
_READER = np.dtype([("cell", "u4"), ("move", "u4"), ("read", "u4")])
"""On a network, a move that reads a site, and the row of `Tables.weights` by which it does."""


class Tables(NamedTuple):
    """The arrays that the kernel reads. Row r of a list is ``list[starts[r]:starts[r + 1]]``.

    A *kind* is a set of rules that make the same change at the same rate. Kind 0 is no rule.
    """

    places: int
    """The number of sites in a cell."""
    first_key: np.ndarray
    """``[move]``: the lowest of its keys."""
    read_starts: np.ndarray
    reads: np.ndarray
    """For each move, the sites that it reads."""
    weights: np.ndarray
    """``[read, state]``: what that site adds to the move's key."""
    kind_of: np.ndarray
    """``[key]``: the kind of rule that can fire."""
    change_starts: np.ndarray
    changes: np.ndarray
    """For each kind, the sites that it changes."""
    effect_of: np.ndarray
    """``[kind]``: kinds that differ only in their rate have the same *effect*."""
    update_starts: np.ndarray
    updates: np.ndarray
    """For each effect, the keys that it changes."""
    parallel: bool
    match_offset: np.ndarray
    """``[kind]``: under parallel update, the offset to the origin of its first alternative."""


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A model's tables, and what their numbers stand for."""

    tables: Tables
    kinds: tuple[tuple[int, ...], ...]
    """The rules of the kinds 1, 2, ..."""
    move_of: tuple[int, ...]
    """The move of each of those kinds."""
    offsets: tuple[Site, ...]
    """The displacements from one cell to another, which the tables refer to by number."""

    @property
    def moves(self) -> int:
        """The number of moves in each cell."""
        return len(self.tables.first_key)

    @property
    def updates(self) -> int:
        """The most keys that one event changes."""
        return int(np.diff(self.tables.update_starts).max())

    def kinds_in(self, states: np.ndarray, torus: "Torus") -> np.ndarray:
        """``[cell, move]``: the kind of rule that can fire, on the lattice ``states[site]``."""
        tables, cells = self.tables, np.arange(len(torus.zone), dtype=np.uint32)
        keys, grid = np.tile(tables.first_key[:, None], len(cells)), states.reshape(len(cells), -1)
        readers = np.repeat(range(self.moves), np.diff(tables.read_starts))
        for move, (offset, place), weights in zip(
            readers, tables.reads, tables.weights, strict=True
        ):
            keys[move] += weights[grid[cells + torus.steps[torus.zone, offset], place]]
        return np.asarray(tables.kind_of[keys.T])


class Torus(NamedTuple):
    """How cells neighbour each other, on a periodic lattice or on a network.

    The cell at an offset is ``cell + steps[zone[cell], offset]``, modulo 2³². All cells that lie
    far from the edges form one zone, so the table is small on any lattice. On a network each cell
    is a zone by itself.
    """

    zone: np.ndarray
    steps: np.ndarray
    reader_starts: np.ndarray = np.zeros(0, np.uint32)
    readers: np.ndarray = np.zeros(0, _READER)
    """On a network, the moves that read each site. They are used instead of `Tables.updates`."""


@functools.lru_cache(maxsize=64)
def tabulate(dynamics: Dynamics, uneven: bool = False) -> Tabulated:
    """Build the tables of a model.

    On an uneven lattice each rule is a kind by itself, since it has its own rate on each site.
    """
    lattice, rules = dynamics.lattice, dynamics.rules
    moves = trial_moves(dynamics, False, int(math.log(_MOST_PATTERNS + 1, dynamics.states)))
    number_of = {id(rule): k for k, rule in enumerate(rules)}
    kinds: dict[tuple[Any, ...], list[int]] = {}
    weights, kind_of = [], []

    def to_match(k: int) -> int:
        first = dynamics.alternatives[k][0]
        return 0 if first == k else rules[k].origin_of(rules[first])

    for number, move in enumerate(moves):
        own, keys_of, size = _keys(move, dynamics.states)
        weights.append(own)
        kind_of.append(np.zeros(size, np.uint16))
        for rule in move.rules:
            k = number_of[id(rule)]
            alike = dynamics.rate_index[k], rule.displacement, rule.name, rule.hop and rule.hop[:2]
            kind = number, rule.old_and_new, k if uneven else alike, to_match(k)
            members = kinds.setdefault(kind, [])
            members.append(k)
            kind_of[-1][keys_of(rule)] = 1 + members[0]
    renumbered = np.zeros(1 + len(rules), np.uint16)
    renumbered[[1 + members[0] for members in kinds.values()]] = range(1, 1 + len(kinds))

    offset_number, offsets = _numbering()
    effect_number, effects = _numbering()

    def located(site: Site) -> tuple[int, int]:
        return offset_number(site[: lattice.axes]), lattice.place(site)

    made = [(), *(changes for _, changes, *_ in kinds)]
    effect_of = np.array(list(map(effect_number, made)), np.uint32)
    reads = [list(map(located, own)) for own in weights]
    changes = [[(*located(site), old, new) for site, old, new in each] for each in made]
    updates = [
        [
            (offset_number(cell), move, gain % 2**32)
            for cell, move, gain in _gains(x, weights, lattice)
        ]
        for x in effects
    ]
    matches = [offset_number((x, *[0] * (lattice.axes - 1))) for x in (0, *(x for *_, x in kinds))]
    tables = Tables(
        len(lattice.cell),
        np.cumsum([0, *map(len, kind_of[:-1])]).astype(np.uint32),
        *_rows(reads, _READ),
        np.array([row for own in weights for row in own.values()], np.uint32),
        renumbered[np.concatenate(kind_of)],
        *_rows(changes, _CHANGE),
        effect_of,
        *_rows(updates, _UPDATE),
        dynamics.update == "parallel",
        np.array(matches, np.uint32),
    )
    move_of = tuple(move for move, *_ in kinds)
    return Tabulated(tables, tuple(map(tuple, kinds.values())), move_of, tuple(offsets))


def torus(cells: Size, offsets: Sequence[Site]) -> Torus:
    """The neighbours on a periodic lattice whose cells are numbered in row-major order."""
    zone, steps = np.zeros(1, np.uint32), np.zeros((1, len(offsets)), int)
    for side, shifts in zip(cells, np.transpose(offsets), strict=True):
        x, reach = np.arange(side), np.abs(shifts).max()
        typical, own = np.unique(
            np.where(x < side - reach, x.clip(0, reach), x), return_inverse=True
        )
        along = (typical[:, None] + shifts) % side - typical[:, None]
        zone = np.add.outer(zone * len(typical), own.astype(np.uint32)).ravel()
        steps = (steps[:, None] * side + along).reshape(-1, len(offsets))
    return Torus(zone, steps.astype(np.uint32))


def network(tables: Tables, sites: np.ndarray) -> Torus:
    """The neighbours on any graph, from the number of the site at each ``[cell, offset]``."""
    cells, reads = np.arange(len(sites), dtype=np.uint32), np.arange(len(tables.reads))
    readers = np.zeros((len(cells), len(reads)), _READER)
    readers["cell"], readers["read"] = cells[:, None], reads
    readers["move"] = np.repeat(range(len(tables.first_key)), np.diff(tables.read_starts))
    read = sites[:, tables.reads["offset"]].ravel()
    order = np.argsort(read, kind="stable")
    starts = np.searchsorted(read[order], np.arange(len(cells) + 1)).astype(np.uint32)
    return Torus(cells, (sites - cells[:, None]).astype(np.uint32), starts, readers.ravel()[order])


def _keys(
    move: TrialMove, states: int
) -> tuple[dict[Site, np.ndarray], Callable[[Rule], np.ndarray], int]:
    """The weights of a move's sites, a function for the keys of each rule, and the number of keys.

    A key is a number in a mixed radix, whose lowest digit is the `Score`. Next comes a digit for
    each site on which the rules differ. All the rules need the same states on the remaining sites,
    and the highest digit counts how many of those are in another state.
    """
    needs = [dict(rule.pattern) for rule in move.rules]
    shared = dict(set.intersection(*(set(each.items()) for each in needs)))
    score, weights = move.score, {site: np.zeros(states, int) for site in move.stencil}
    for site, adds in zip(score.sites, score.weights, strict=True) if score else ():
        weights[site] = np.array(adds)
    worth = scores = 1 + max(score.possible) if score else 1
    differing = [site for site in move.stencil if site not in shared]
    for site in differing:
        weights[site], worth = worth * np.arange(states), worth * states
    for site, state in shared.items():
        weights[site] = worth * (np.arange(states) != state)

    def keys_of(rule: Rule) -> np.ndarray:
        own = dict(rule.pattern)
        digits = (weights[x][own[x]] if x in own else weights[x] for x in differing)
        values = np.array(rule.condition.values if rule.condition else range(scores))
        return np.ravel(functools.reduce(np.add.outer, digits, values))

    return weights, keys_of, worth * (1 + len(shared))


def _gains(
    changes: Sequence[tuple[Site, int, int]],
    weights: Sequence[dict[Site, np.ndarray]],
    lattice: Lattice,
) -> Iterator[tuple[Site, int, int]]:
    """The cell and the move of each key that the changes alter, and by how much."""
    gains = Counter[tuple[Site, int]]()
    for site, old, new in changes:
        for move, own in enumerate(weights):
            for read, adds in own.items():
                if lattice.place(read) == lattice.place(site):
                    cell = tuple(a - b for a, b in zip(site[: lattice.axes], read, strict=False))
                    gains[cell, move] += int(adds[new] - adds[old])
    yield from ((cell, move, gain) for (cell, move), gain in sorted(gains.items()) if gain)


def _numbering() -> tuple[Callable[[Hashable], int], dict[Any, int]]:
    """A function that numbers things in the order it first meets them, and the dict of those."""
    met: dict[Any, int] = {}
    return lambda thing: met.setdefault(thing, len(met)), met


def _rows(rows: Sequence[Sequence[Any]], dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Rows of different lengths, as the index at which each starts and one array of all items."""
    starts = np.cumsum([0, *map(len, rows)]).astype(np.uint32)
    return starts, np.array([item for row in rows for item in row], dtype)
