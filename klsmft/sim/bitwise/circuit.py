"""Rules as logic on machine words, so that one operation serves 64 lattices at once.

A site's state is written in binary over a few bit planes. A condition on some sites is then a
*cube*: bits that must be 0 or 1. A set of exclusive cubes, each with an outcome, becomes a decision
diagram, in which equal sub-decisions are made once. That is how the 256 rules of the 2D KLS model
come down to some thirty selections, without anything here knowing about neighbour sums.

On a crystal, the `Score` of a move's neighbours is first added up in binary, by `adder`. Its digits
are then read as those of one more site.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from klsmft.errors import TooLargeError
from klsmft.lattices.patterns import Site
from klsmft.models.dynamics import ROUND_OFF, Dynamics
from klsmft.models.rules import Rule
from klsmft.sim.bitwise.adder import Addends, count_digits
from klsmft.sim.bitwise.layers import count_planes
from klsmft.sim.moves import TrialMove, trial_moves

MAX_DECISIONS = 2000
"""The most nodes in the diagrams. Compiling many more would take longer than most simulations."""

Bit = tuple[int, int]
"""``(slot, plane)``: one bit of the site in a slot of the stencil."""

SCORE = 1000
"""The slot that stands for the score. It is above every real slot, so is decided on first."""

Cube = tuple[tuple[Bit, int], ...]
"""Some bits, each with the value that it must have."""
Case = tuple[int, Cube, Hashable]
"""``(move, cube, outcome)``."""


@dataclass(frozen=True, eq=False)
class Choice:
    """A node of a decision diagram: ``high`` where the bit is set, ``low`` elsewhere."""

    bit: Bit
    low: "Diagram"
    high: "Diagram"


Diagram = Choice | tuple[Hashable, ...]
"""A leaf holds an outcome for each move, None where no rule matches."""


Flip = tuple[tuple[Diagram, Diagram], ...]
"""For each plane of a site, two diagrams: whether a rule that flips it matches, and its rate."""


@dataclass(frozen=True, eq=False)
class Circuit:
    """All that the kernel needs to know of a model."""

    moves: tuple[TrialMove, ...]
    stencils: tuple[tuple[Site, ...], ...]
    """``[move][slot]``: the sites, with the changed ones first. All are padded to one length."""
    flips: tuple[Flip, ...]
    """Under random-sequential update all moves share these, so that the kernel never branches."""
    flip_of_slot: tuple[int, ...]
    """Which of `flips` applies to each changed slot; the two sites of an exchange share one."""
    flips_by_move: tuple[tuple[Flip, ...], ...]
    """``[move][changed slot]``: under parallel update each move has flips of its own instead."""
    leaves: tuple[tuple[Any, ...], ...]
    """The leaves of the diagrams of rates. Each holds for every move a rate's index, or None."""
    counted: tuple[tuple[int, ...], ...]
    """The rules in each tally. Only rules with a displacement or a name are counted.

    Those of one move share a tally if they have the same rate, displacement and name.
    """
    finders: tuple[tuple[tuple[Site, ...], Diagram], ...]
    """For each tally, a stencil and the diagram of its condition: first rules, then species."""
    addends: Addends
    """The weights that the last slots of every stencil add to the score, by their states."""


@functools.lru_cache(maxsize=64)
def compile_rules(dynamics: Dynamics, uneven: bool = False) -> Circuit:
    """Group the rules into moves, and build the diagrams that fire and count them.

    On an uneven lattice each rule is a move by itself, so that it can be attempted at each site in
    proportion to its own rate there.
    """
    planes = count_planes(dynamics.states)
    moves = trial_moves(dynamics, uneven)
    stencils, addends = _slots(moves)
    place_of = {id(rule): k for k, rule in enumerate(dynamics.rules)}
    flips: dict[Bit, list[Case]] = {}
    counted: dict[tuple[Any, ...], dict[int, list[Case]]] = {}
    for number, (stencil, rules, *_) in enumerate(moves):
        for rule in rules:
            before = _bits(stencil, rule.sites, rule.before, planes)
            after = _bits(stencil, rule.sites, rule.after, planes)
            cubes = [digits + before for digits in _digits(rule, stencils[number], addends)]
            rate = dynamics.rate_index[place := place_of[id(rule)]]
            for bit, _ in sorted(set(before) - set(after)):
                flips.setdefault(bit, []).extend((number, cube, rate) for cube in cubes)
            if any(rule.displacement) or rule.name:
                kind = (number, rate, rule.displacement, rule.name)
                counted.setdefault(kind, {})[place] = [(0, cube, True) for cube in cubes]
    which_rate, leaves = _diagram_builder(len(moves), only_matches=True)
    find, _ = _diagram_builder(1)

    def flip(cases: Sequence[Case]) -> tuple[Diagram, Diagram]:
        matches = find(frozenset((0, cube, True) for _, cube, _ in cases))
        return matches, which_rate(frozenset(cases))

    finders = [
        (stencils[kind[0]], find(frozenset(itertools.chain(*cases.values()))))
        for kind, cases in counted.items()
    ]
    origin = dynamics.lattice.cell[:1]
    for state in range(1, dynamics.states):
        finders.append(
            (origin, find(frozenset([(0, _bits(origin, origin, [state], planes), True)])))
        )

    def flips_of(numbers: Container[int]) -> tuple[Flip, ...]:
        own = {bit: [case for case in cases if case[0] in numbers] for bit, cases in flips.items()}
        changed = 1 + max((slot for (slot, _), cases in own.items() if cases), default=-1)
        return tuple(
            tuple(flip(own.get((slot, plane), ())) for plane in range(planes))
            for slot in range(changed)
        )

    numbers, parallel = range(len(moves)), dynamics.update == "parallel"
    by_slot = () if parallel else flips_of(numbers)
    by_move = tuple(flips_of([k]) for k in numbers) if parallel else ()
    distinct = tuple(dict.fromkeys(by_slot))
    return Circuit(
        moves=tuple(moves),
        stencils=stencils,
        flips=distinct,
        flip_of_slot=tuple(map(distinct.index, by_slot)),
        flips_by_move=by_move,
        leaves=tuple(leaves),
        counted=tuple(map(tuple, counted.values())),
        finders=tuple(finders),
        addends=addends,
    )


def evaluator(read: Callable[[Bit], Any], leaf: Callable[[Any], Any]) -> Callable[[Diagram], Any]:
    """Evaluate diagrams on words, given the word of each bit and of each leaf."""
    read = functools.cache(read)

    @functools.cache
    def evaluate(node: Diagram) -> Any:
        if not isinstance(node, Choice):
            return leaf(node)
        bit = read(node.bit)
        return (bit & evaluate(node.high)) | (~bit & evaluate(node.low))

    return evaluate


def _slots(moves: Sequence[TrialMove]) -> tuple[tuple[tuple[Site, ...], ...], Addends]:
    """The stencils, padded to one length and followed by the score's sites; and the addends.

    A move fills the slots that it does not need with its first site, whose state every one of its
    rules specifies.
    """
    own = [defaultdict[tuple[int, ...], list[Site]](list) for _ in moves]
    most = Counter[tuple[int, ...]]()
    for (*_, score), by_weights in zip(moves, own, strict=True):
        for site, weights in zip(score.sites, score.weights, strict=True) if score else ():
            by_weights[weights].append(site)
        most |= Counter(score.weights if score else ())
    stencils, slots = [], max(len(move.stencil) for move in moves)
    for (stencil, *_), by_weights in zip(moves, own, strict=True):
        parts = [(stencil, slots), *((tuple(by_weights[w]), n) for w, n in sorted(most.items()))]
        stencils.append(sum((part + stencil[:1] * (n - len(part)) for part, n in parts), ()))
    return tuple(stencils), tuple(sorted(most.elements()))


def _digits(rule: Rule, stencil: tuple[Site, ...], addends: Addends) -> list[Cube]:
    """A cube for each score that the rule allows, raised by what the padding slots add to it."""
    if rule.condition is None:
        return [()]
    state, counted = dict(rule.pattern)[stencil[0]], stencil[len(stencil) - len(addends) :]
    unused = sum(w[state] for w, site in zip(addends, counted, strict=True) if site == stencil[0])
    places = range(count_digits(addends))[::-1]
    return [tuple(((SCORE, p), v + unused >> p & 1) for p in places) for v in rule.condition.values]


def _bits(
    stencil: tuple[Site, ...], sites: Sequence[Site], states: Sequence[int], planes: int
) -> Cube:
    """The cube in which these sites have these states.

    The changed sites come last, so that mirror images share most of their decisions.
    """
    slots = sorted(zip(map(stencil.index, sites), states, strict=True), reverse=True)
    return tuple(((slot, p), state >> p & 1) for slot, state in slots for p in range(planes)[::-1])


def _diagram_builder(
    moves: int, only_matches: bool = False
) -> tuple[Callable[[frozenset[Case]], Diagram], list[Any]]:
    """A function that builds diagrams with shared nodes, and the list of the leaves that it makes.

    With ``only_matches`` a diagram may give any outcome where no case holds, which saves nodes.
    """
    leaves: list[Any] = []
    choice = functools.cache(Choice)

    @functools.cache
    def build(cases: frozenset[Case]) -> Diagram:
        if choice.cache_info().currsize > MAX_DECISIONS:
            raise TooLargeError(
                f"simulating these rules takes more than {MAX_DECISIONS} decisions for each "
                "attempt: use narrower rules, or fewer different rates"
            )
        bit = max((cube[0][0] for _, cube, _ in cases if cube), default=None)
        if bit is None:
            outcomes = {move: outcome for move, _, outcome in cases}
            leaf = tuple(outcomes.get(move) for move in range(moves))
            if outcomes:
                leaves.append(leaf)
            return leaf
        branches = [_given(cases, bit, value) for value in (0, 1)]
        if only_matches and not all(branches):
            return build(branches[0] | branches[1])
        low, high = map(build, branches)
        return low if low == high else choice(bit, low, high)

    return build, leaves


def _given(cases: frozenset[Case], bit: Bit, value: int) -> frozenset[Case]:
    """The cases that remain possible if the bit has this value, with the bit taken off them."""
    return frozenset(
        (move, cube[1:] if cube[:1] == ((bit, value),) else cube, outcome)
        for move, cube, outcome in cases
        if cube[:1] != ((bit, 1 - value),)
    )


def conditional_chances(dynamics: Dynamics, rates: np.ndarray) -> np.ndarray:
    """``[..., site, rate]``: the chance that a rule fires, if no earlier alternative has.

    Under parallel update the alternatives of one match are tried in turn. For the k-th to fire with
    the probability p_k in all, it needs the chance p_k / (1 - p_1 - ... - p_(k-1)). Other rates are
    returned as they are.
    """
    chances = rates.copy()
    for own, group in enumerate(dynamics.alternatives):
        if own == group[0]:
            continue
        left = np.ones(rates.shape[:-1])
        for other in group[: group.index(own)]:
            shift = dynamics.rules[other].origin_of(dynamics.rules[own])
            left -= np.roll(rates[..., dynamics.rate_index[other]], shift, axis=-1)
        rate = rates[..., dynamics.rate_index[own]]
        certain = (rate > 0) & (rate > left - ROUND_OFF)
        chance = rate / np.maximum(left, 1e-300)
        chances[..., dynamics.rate_index[own]] = np.where(certain, 1, chance)
    return chances
