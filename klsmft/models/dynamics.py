"""A model without its parameter values: all that a derivation or a compilation depends on."""

from collections import defaultdict
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import sympy

from klsmft.errors import naming
from klsmft.lattices.components import Component
from klsmft.lattices.lattice import CHAIN, Lattice, Vector
from klsmft.lattices.patterns import extent
from klsmft.models.rules import Rule

MAX_RULES = 1024
MAX_LAID = 8192
"""The most rules on all the sites and bonds of a crystal's cell.

Their distinct rates are still limited to `MAX_RULES`.
"""
MAX_PARTICLE_WIDTH = 64
ROUND_OFF = 1e-15
"""By how much the sum of the probabilities of alternatives may exceed 1."""

Update = Literal["random-sequential", "parallel"]


@dataclass(frozen=True)
class Dynamics:
    """Rules on a lattice whose sites are in state 0 (empty), or 1 to ``states - 1`` (a species).

    Under random-sequential update each rule fires at each position at its rate, in continuous
    time; rules that match the same sites add up. Under parallel update every match fires at once
    with its rate as the probability, and independently of all but its `alternatives`.
    """

    rules: tuple[Rule, ...]
    states: int
    lattice: Lattice
    update: Update
    width: int = 1
    """The least distance between two particles."""
    internal_states: bool = False
    """Whether the species are states of one kind of particle. No equation depends on it."""
    direction: Vector = ()
    """On a crystal: the unit vector along the field."""
    components: tuple[Component, ...] = (*CHAIN.components(),)
    """The sets of sites of the cell between which no particle moves.

    Each has conserved densities of its own. A chain or a square grid counts as one set.
    """
    primitive: "Dynamics | None" = field(default=None, compare=False)
    """On a `Supercell`, the dynamics of the small cell. `rules` repeats its rules for each cell."""

    @property
    def on_chain(self) -> bool:
        """Whether the lattice is the chain of ``dim=1``: no crystal, no lanes and no network."""
        return self.dim == 1 and not (self.lattice.crystal or self.lattice.has_lanes_or_roads)

    @property
    def dim(self) -> int:
        """The dimension of the lattice."""
        return self.lattice.dim

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, object]:
        # The hash of a string differs from one process to the next.
        return {key: value for key, value in vars(self).items() if key != "_hash"}

    @cached_property
    def _hash(self) -> int:
        return hash((self.rules, self.states, self.lattice, self.update, self.width))

    @cached_property
    def fingerprint(self) -> str:
        """Text that tells these rules from all others, and is the same in every process."""
        moves = [
            (
                r.sites,
                r.before,
                r.after,
                r.displacement,
                r.at,
                r.margin,
                r.name,
                r.condition,
                r.only,
            )
            for r in self.rules
        ]
        rates = list(map(sympy.srepr, self.rates))
        others = self.states, self.lattice.fingerprint, self.update, self.width, self.components
        return repr((moves, self.rate_index, rates, others))

    @cached_property
    def alternatives(self) -> tuple[tuple[int, ...], ...]:
        """For each rule, the indices of a group of rules of which at most one fires on a match.

        Under parallel update the group is all rules with the same left side, provided that two of
        them change the same site. Otherwise it is the rule alone.
        """
        found: list[tuple[int, ...]] = [(k,) for k in range(len(self.rules))]
        alike = defaultdict(list)
        for k, rule in enumerate(self.rules if self.update == "parallel" else ()):
            alike[rule.shown(rule.before)].append(k)
        for group in alike.values():
            rules = [self.rules[k] for k in group]
            changed = [x - rule.span[0] for rule in rules for (x, _), _ in rule.changes]
            for k in group if len(set(changed)) < len(changed) else ():
                found[k] = tuple(group)
        return tuple(found)

    @cached_property
    def rates(self) -> tuple[sympy.Expr, ...]:
        """The distinct rates, in order of first use.

        Two equal rates count as distinct if their rules have different alternatives.
        """
        return tuple(rates[own] for rates, own in self.rate_groups)

    @cached_property
    def rate_index(self) -> tuple[int, ...]:
        """For each rule, the index of its rate in `rates`."""
        places = {group: place for place, group in enumerate(self.rate_groups)}
        return tuple(places[self._rate_group_of(k)] for k in range(len(self.rules)))

    @cached_property
    def idle(self) -> tuple[sympy.Expr, ...]:
        """Under parallel update, for each of `rates`: the probability that no alternative fires.

        It is empty under random-sequential update.
        """
        left = (1 - sympy.Add(*rates) for rates, _ in self.rate_groups if self.update == "parallel")
        return tuple(sympy.S.Zero if x.is_Float and abs(x) < ROUND_OFF else x for x in left)

    @cached_property
    def rate_groups(self) -> tuple[tuple[tuple[sympy.Expr, ...], int], ...]:
        """For each of `rates`: the rates of its group of `alternatives`, and its index in that."""
        return tuple(dict.fromkeys(map(self._rate_group_of, range(len(self.rules)))))

    def _rate_group_of(self, rule: int) -> tuple[tuple[sympy.Expr, ...], int]:
        group = self.alternatives[rule]
        return tuple(self.rules[k].rate for k in group), group.index(rule)

    @property
    def names(self) -> list[str]:
        """The names that the user gave to rules, each once."""
        return list(dict.fromkeys(rule.name for rule in self.rules if rule.name))

    @cached_property
    def open(self) -> bool:
        """Whether the lattice has ends, at which rules act."""
        return any(rule.at is not None for rule in self.rules)

    @cached_property
    def lane_groups(self) -> np.ndarray:
        """``[lane]``: the lowest lane with which it exchanges particles, directly or not."""
        groups = np.arange(self.lattice.across)
        for rule in self.rules if self.lattice.lanes else ():
            before, after = (
                sorted((y, state) for (_, y), state in zip(rule.sites, side, strict=True))
                for side in (rule.before, rule.after)
            )
            if rule.rate == 0 or before == after:  # each lane keeps what it holds
                continue
            rows = np.array([y for (_, y), _ in rule.changes])
            for lane in rule.only or ():
                groups[np.isin(groups, groups[lane + rows])] = groups[lane + rows].min()
        return groups

    @cached_property
    def rule_by_rule(self) -> "Dynamics":
        """The same rules, with a separate symbol as the rate of each.

        A table ``[site, rule]`` can then supply the rates.
        """
        rules = (replace(rule, rate=sympy.Symbol(f"w{k}")) for k, rule in enumerate(self.rules))
        return replace(self, rules=tuple(rules))

    @cached_property
    def reach(self) -> tuple[int, ...]:
        """The largest ``(along, across)`` extent of a rule: no lattice may be smaller."""
        return tuple(map(max, zip(*(extent(rule.sites) for rule in self.rules), strict=True)))

    @cached_property
    def conserved(self) -> tuple[tuple[int, ...], ...]:
        """A basis of the conserved densities, each as integer weights of the species 1, 2, ..."""
        # An end rule that never acts only marks a wall.
        acting = (rule for rule in self.rules if rule.at is None or rule.rate != 0)
        gains = {tuple(rule.gain(s) for s in range(1, self.states)) for rule in acting}
        gains.add((0,) * (self.states - 1))
        laws = sympy.Matrix(sorted(gains)).nullspace()
        whole = (law * sympy.lcm([weight.q for weight in law]) for law in laws)
        return tuple(tuple(int(weight) for weight in law) for law in whole)

    @property
    def totals(self) -> np.ndarray:
        """``[total, state]``: what a site adds to the number of sites and to each `conserved`."""
        return np.array([(1,) * self.states, *((0, *law) for law in self.conserved)])


def blame(rule: object) -> AbstractContextManager[None]:
    """Name the rule in any complaint about it."""
    return naming(f"rule {rule!r:.80}")
