"""A model without its parameter values: all that a derivation or a compilation depends on."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import sympy

from klsmft.errors import InputError, PhysicsWarning, TooLargeError, unknown_name, whole_number
from klsmft.models.patterns import cells, extent
from klsmft.models.rules import RateSpec, Rule, parse_rule, split_rule, with_width

MAX_RULES = 1024
MAX_PARTICLE_WIDTH = 64

Update = Literal["random-sequential", "parallel"]


@dataclass(frozen=True)
class Dynamics:
    """Rules on a lattice whose sites are in state 0 (empty), or 1 to ``states - 1`` (a species).

    Under random-sequential update each rule fires at each position at its rate, in continuous
    time; rules that match the same sites add up. Under parallel update every match fires at once
    and independently, with its rate as the probability.
    """

    rules: tuple[Rule, ...]
    states: int
    dim: int
    update: Update
    width: int = 1
    """The least distance between two particles."""

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, object]:
        # The hash of a string differs from one process to the next.
        return {key: value for key, value in vars(self).items() if key != "_hash"}

    @cached_property
    def _hash(self) -> int:
        return hash((self.rules, self.states, self.dim, self.update, self.width))

    @cached_property
    def fingerprint(self) -> str:
        """Text that tells these rules from all others, and is the same in every process."""
        moves = [(r.sites, r.before, r.after, r.displacement, r.at, r.margin) for r in self.rules]
        rates = list(map(sympy.srepr, self.rates))
        return repr((moves, self.rate_index, rates, self.states, self.dim, self.update, self.width))

    @cached_property
    def rates(self) -> tuple[sympy.Expr, ...]:
        """The distinct rates, in order of first use."""
        return tuple(dict.fromkeys(rule.rate for rule in self.rules))

    @cached_property
    def rate_index(self) -> tuple[int, ...]:
        """For each rule, the place of its rate in `rates`."""
        return tuple(self.rates.index(rule.rate) for rule in self.rules)

    @cached_property
    def open(self) -> bool:
        """Whether the lattice is a chain with two ends."""
        return any(rule.at is not None for rule in self.rules)

    @cached_property
    def rule_by_rule(self) -> "Dynamics":
        """The same with a rate for each rule, so that a table ``[site, rule]`` can give them."""
        rules = (replace(rule, rate=sympy.Symbol(f"w{k}")) for k, rule in enumerate(self.rules))
        return replace(self, rules=tuple(rules))

    @cached_property
    def reach(self) -> tuple[int, int]:
        """The largest ``(along, across)`` extent of a rule: no lattice may be smaller."""
        along, across = zip(*(extent(rule.sites) for rule in self.rules), strict=True)
        return max(along), max(across)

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
        """``[total, state]``: what a site adds to the number of sites, and to each of those."""
        return np.array([(1,) * self.states, *((0, *law) for law in self.conserved)])


@contextmanager
def blame(rule: object) -> Iterator[None]:
    """Name the rule in any complaint about it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"rule {rule!r:.80}: {error}") from None


def parse_dynamics(
    rules: Mapping[str, RateSpec], dim: int | None, update: Update, width: int = 1
) -> Dynamics:
    """Read the rules. The lattice is two-dimensional if any has several rows, or if told so."""
    if not isinstance(rules, Mapping):
        raise InputError(
            "rules must be a dict from each rule to its rate, such as {'10 -> 01': 'q'}, "
            f"got a {type(rules).__name__}"
        )
    if not rules:
        raise InputError("a model needs at least one rule, such as {'10 -> 01': 'q'}")
    if len(rules) > MAX_RULES:
        raise TooLargeError(f"the model has {len(rules)} rules, and the limit is {MAX_RULES}")
    if update not in ("random-sequential", "parallel"):
        raise unknown_name("update", update, ["random-sequential", "parallel"])
    grids: list[list[str]] = []
    for text in rules:
        with blame(text):
            grids += split_rule(text)
    used = {0, 1} | {state for rows in grids for _, state in cells(rows)}
    if missing := set(range(max(used))) - used:
        raise InputError(
            f"the rules use state {max(used)} but not {min(missing)}: number the species 1, 2, ..."
        )
    least_dim = 2 if any(len(rows) > 1 for rows in grids) else 1
    dim = least_dim if dim is None else whole_number("dim", dim, 1)
    if not least_dim <= dim <= 2:
        raise InputError(f"dim must be {'2' if least_dim == 2 else '1 or 2'} here, got {dim}")
    if (width := whole_number("width", width, 1)) > MAX_PARTICLE_WIDTH:
        raise TooLargeError(f"width is {width}, and the limit is {MAX_PARTICLE_WIDTH}")
    if width > 1 and (dim == 2 or update == "parallel"):
        raise InputError("particles with a width need one dimension and random-sequential update")
    parsed: dict[object, Rule] = {}
    for text, spec in rules.items():
        with blame(text):
            rule = parse_rule(text, spec, len(used))
            twin = parsed.setdefault((rule.pattern, rule.changes, rule.displacement, rule.at), rule)
            if twin is not rule:
                raise InputError(f"it repeats {twin.text!r}; give one rule with the summed rate")
    widened = (with_width(rule, width) if width > 1 else rule for rule in parsed.values())
    dynamics = Dynamics(tuple(widened), len(used), dim, update, width)
    if dynamics.open and dim == 2:
        raise InputError("a rule with an end, |, needs a one-dimensional model")
    if update == "parallel":
        _check_parallel(dynamics)
    for rule, spec in zip(dynamics.rules, rules.values(), strict=True):
        stated = isinstance(spec, Mapping) and spec.get("displacement") is not None
        if not stated and (step := _possible_hop(rule, dynamics)):
            message = (
                f"rule {rule.text!r} is read as a particle that vanishes, with no flux. If it hops "
                f'onto its neighbour, write {{"rate": ..., "displacement": {step}}}; if not, 0'
            )
            warnings.warn(message, PhysicsWarning, stacklevel=3)
    return dynamics


def _possible_hop(rule: Rule, dynamics: Dynamics) -> int:
    """How far along the field a vanishing particle would hop, if it merged with the only other.

    A death whose birth is a rule too is taken for just that, unless particles do make such hops.
    """
    particles = [site for site, state in rule.pattern if state]
    if rule.changes != (((0, 0), 0),) or len(particles) != 2 or rule.at is not None:
        return 0
    step = sum(x for x, _ in particles)
    hops = any(step in other.displacement for other in dynamics.rules)
    return step if hops or not any(map(rule.is_undone_by, dynamics.rules)) else 0


def _check_parallel(dynamics: Dynamics) -> None:
    """Parallel update is defined only if no two matches can ever change the same site."""
    if dynamics.dim != 1:
        raise InputError("parallel update is available in one dimension only")
    for first, second in itertools.combinations_with_replacement(dynamics.rules, 2):
        needs = dict(first.pattern)
        shifts = {a - b for (a, _), _ in first.changes for (b, _), _ in second.changes}
        for shift in shifts - ({0} if first is second else set()):
            fits = _fits_beside(first, second, shift) and _fits_beside(second, first, -shift)
            if fits and all(needs.get((x + shift, y), s) == s for (x, y), s in second.pattern):
                raise InputError(
                    f"under parallel update, rules {first.text!r} and {second.text!r} could "
                    "change the same site at once: widen their patterns so that they cannot"
                )


def _fits_beside(rule: Rule, other: Rule, shift: int) -> bool:
    """Whether the other rule can have its origin that far from this one's, if this is at an end."""
    if rule.at is None:
        return True
    at, left = rule.at + shift, rule.at >= 0
    if other.at is not None and (other.at >= 0) == left:
        return other.at == at
    return at + other.span[0] >= 0 if left else at + other.span[1] < 0
