"""Which particle goes where when a rule fires.

A rule says how sites change, but a tracer needs to know how particles move. The particles before
and after are matched in the same way as the flux counts them:

1. A site that does not change keeps its particle.
2. A species that keeps its number makes the shortest steps that add up to its displacement.
3. As many of the other particles as possible change their species, on the spot or with the
   displacement that remains. The rest enter or leave the lattice.

Species that turn into each other, such as the states of a motor, form one *family*.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from klsmft.errors import InputError
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import Site
from klsmft.models.dynamics import Dynamics, blame
from klsmft.models.rules import Rule
from klsmft.sim.events.tables import tabulate

_MOST_TRIED = 6
"""In step 3, every matching is tried if at most so many particles remain on each side of a rule."""

Pairs = list[tuple[int, int]]
"""For each particle, its site before and after, as indices into the rule's changed sites."""

_FATE = np.dtype([("source", "u4"), ("leaves", "?"), ("hops", "?"), ("arrives", "u2")])
"""What happens to one of the sites that a rule changes.

``source`` is the changed site from which it gets its label, and ``leaves`` whether its old particle
leaves the lattice. ``hops`` is whether its new particle comes from another site, and ``arrives`` is
the state of a new particle that has just entered the lattice, or else 0.
"""


class Fates(NamedTuple):
    """What each kind of rule does to the labels by which the tracers are known.

    Holes have labels too, so a rule only permutes the labels of the sites that it changes.
    """

    fates: np.ndarray
    """``[change]``, like `Tables.changes`."""
    steps: np.ndarray
    """``[change, axis]``: the Cartesian step of the particle that ends there."""
    direction: np.ndarray
    """``[axis]``: the direction of the field."""
    family: np.ndarray
    """``[state]``, at one point: see `Particles.families`."""


NO_FATES = Fates(np.zeros(0, _FATE), np.zeros((0, 1)), np.zeros(1), np.zeros(1, np.uint8))


@dataclass(frozen=True, eq=False)
class Particles:
    """What a model's rules do to its particles. Row 0 of each array is for kind 1."""

    fates: Fates
    turns: np.ndarray
    """``[kind, state, state]``: whether a particle turns from the one into the other."""
    exchanged: np.ndarray
    """``[kind, state]``: whether a particle in that state enters or leaves the lattice."""

    def families(self, acting: np.ndarray) -> np.ndarray:
        """``[..., state]``: the lowest state in its family, if the ``acting[..., kind]`` act."""
        states = self.turns.shape[-1]
        turns = np.tensordot(acting, self.turns | self.turns.swapaxes(1, 2), 1)
        reached = np.linalg.matrix_power(turns | np.eye(states, dtype=bool), states)
        return np.asarray(reached.argmax(-1), np.uint8)


@functools.lru_cache(maxsize=64)
def match_particles(dynamics: Dynamics, uneven: bool = False) -> Particles:
    """Match the particles of each kind of rule."""
    lattice, states = dynamics.lattice, dynamics.states
    rules = [dynamics.rules[kind[0]] for kind in tabulate(dynamics, uneven).kinds]
    turns = np.zeros((len(rules), states, states), bool)
    exchanged, fates, steps = np.zeros((len(rules), states), bool), [], []
    for kind, rule in enumerate(rules):
        changes, source = rule.old_and_new, {to: start for start, to in _pairs(rule, lattice)}
        spare = (k for k in range(len(changes)) if k not in source.values())
        for k, (site, old, new) in enumerate(changes):
            leaves, arrives = old * (k not in source.values()), new * (k not in source)
            exchanged[kind, [state for state in (leaves, arrives) if state]] = rule.rate != 0
            came_from = source[k] if k in source else next(spare)
            turns[kind, changes[came_from][1], new] |= k in source
            fates.append((came_from, leaves > 0, source.get(k, k) != k, arrives))
            steps.append(lattice.vector(changes[came_from][0], site))
    direction = np.array(dynamics.direction or np.eye(lattice.dim)[0], float)
    arrays = Fates(np.array(fates, _FATE), np.array(steps), direction, NO_FATES.family)
    return Particles(arrays, turns, exchanged)


def single_file_families(
    dynamics: Dynamics, rules: Sequence[Rule], family: np.ndarray
) -> np.ndarray:
    """``[2, family]``: whether its particles hop by these rules, yet keep their order.

    Row 0 is for the order within the family, and row 1 for that among all particles. The order is
    kept if the family's steps join each site to at most two others, and no rule swaps particles.
    """
    lattice = dynamics.lattice
    joined: dict[tuple[int, int], set[tuple[float, ...]]] = defaultdict(set)
    hops, passes = np.zeros(len(family), bool), np.zeros((2, len(family)), bool)
    for rule in rules:
        changes, pairs = rule.old_and_new, _pairs(rule, lattice)
        for before, after in (pair for pair in pairs if pair[0] != pair[1]):
            (start, state, _), (end, other, _) = changes[before], changes[after]
            hops[own := family[state]] = True
            if (after, before) in pairs:
                passes[:, own] |= [family[other] == own, True]
            step = _shortest_step(rule, start, end, dynamics)
            joined[own, lattice.place(start)].add(tuple(step.round(9) + 0))
            joined[own, lattice.place(end)].add(tuple(0 - step.round(9)))
    for (own, _), steps in joined.items():
        passes[:, own] |= len(steps) > 2
    return np.asarray(hops & ~passes)


def _shortest_step(rule: Rule, start: Site, end: Site, dynamics: Dynamics) -> np.ndarray:
    """A hop's vector. A long hop over empty sites passes nobody, so counts as unit steps."""
    step, width = dynamics.lattice.vector(start, end), dynamics.width
    if dynamics.lattice.crystal:
        return step
    unit = np.subtract(end, start) // (count := np.gcd.reduce(np.subtract(end, start)))
    between = (tuple((start + k * unit).tolist()) for k in range(width, count - width + 1))
    return step / count if all((site, 0) in rule.pattern for site in between) else step


def _pairs(rule: Rule, lattice: Lattice) -> Pairs:
    """Match the particles before and after a rule, by the three steps in the module's docstring."""
    from scipy.optimize import linear_sum_assignment

    sites, old, new = map(np.array, zip(*rule.old_and_new, strict=True))
    places = np.array([lattice.position(tuple(site)) for site in sites])
    steps = places - places[:, None]
    lengths = np.square(steps).sum(-1)
    # A crystal's rule knows the vector that each species moves, and any other only its x.
    motion = rule.hop.motion[:, : places.shape[1]] if rule.hop else np.c_[list(rule.displacement)]

    def adds_up(pairs: Pairs, wanted: np.ndarray) -> bool:
        total = sum((steps[pair] for pair in pairs), 0 * places[0])
        return np.allclose(total[: len(wanted)], wanted, 0, 1e-9 * lengths.max() ** 0.5)

    found, left = [], np.zeros(motion.shape[1])
    for species, wanted in enumerate(motion, 1):
        before, after = np.flatnonzero(old == species), np.flatnonzero(new == species)
        rows, columns = linear_sum_assignment(lengths[np.ix_(before, after)])
        pairs = list(zip(before[rows].tolist(), after[columns].tolist(), strict=True))
        if len(before) == len(after) and adds_up(pairs, wanted):
            found += pairs
            old[before] = new[after] = 0
        else:
            left += wanted

    leaving, coming = np.flatnonzero(old).tolist(), np.flatnonzero(new).tolist()
    if not leaving or not coming:
        return found
    matchings = [[(k, k) for k in leaving if k in coming]]
    if max(len(leaving), len(coming)) <= _MOST_TRIED:
        matchings += [
            list(zip(some, others, strict=True))
            for count in range(1, 1 + len(leaving))
            for some in itertools.combinations(leaving, count)
            for others in itertools.permutations(coming, count)
        ]
    possible = [pairs for pairs in matchings if adds_up(pairs, left)]
    if not possible:
        with blame(rule.text):
            raise InputError("tracers cannot follow it: no steps add up to its displacement")
    return found + min(possible, key=lambda pairs: (-len(pairs), sum(lengths[x] for x in pairs)))
