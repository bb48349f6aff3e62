"""An open chain between two reservoirs, for any rules that conserve their particles.

A rule that sticks out over an end is averaged over the sites outside. They are drawn from the
uniform steady state at the reservoir's density, given the sites inside. So between equal reservoirs
the chain has that steady state, as far as its cluster describes it.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from klsmft.errors import InputError
from klsmft.hierarchy.cluster import words
from klsmft.models.chain import is_uneven
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of, restated, values_of
from klsmft.models.patterns import format_pattern
from klsmft.models.rates import evaluate_rates
from klsmft.models.rules import Rule
from klsmft.models.values import array_module
from klsmft.numerics.steady import solve


def with_reservoirs(model: Model, left: Any, right: Any, n: int | None = None) -> Model:
    """The open chain between reservoirs of these densities, as a plain `Model` with end rules.

    Their rates are parameters such as ``left_1``, which hold for the model's present values: after
    a change of those, call this again.

    Args:
        left, right: each as the ``density`` of `solve`; arrays broadcast.
        n: the cluster that describes a reservoir; by default 2, or the particles' width.

    >>> from klsmft import TASEP
    >>> chain = with_reservoirs(TASEP(q=1), left=0.2, right=0.4)
    >>> print(f"{solve(chain, 2, size=50).flux:.6f}")
    0.160000
    """
    dynamics = require_conserving(model, "with_reservoirs")
    if model.update == "parallel":
        raise InputError("with_reservoirs needs random-sequential update: write the end rules out")
    n, plain_rules = max(2, model.width) if n is None else n, model.expanded().rules
    values, rules = dict(model.parameters), {}
    for rule, (text, spec) in zip(dynamics.rules, plain_rules.items(), strict=True):
        if rule.rate != 0:  # with its margin spelled out, it no longer acts where that sticks out
            rules[_text(*_spelled(rule)) if rule.margin else text] = spec
    for side, density in (("left", left), ("right", right)):
        reservoir = solve(model, n, density)
        rates = _end_rates(model, reservoir, side, n)
        for k, ((text, displacement), rate) in enumerate(rates.items(), 1):
            name = f"{side}_{k}"
            while name in values:
                name += "_"
            while text in rules:  # the same change, with another displacement
                text = text.replace(" ->", "  ->")
            values[name], rules[text] = rate, {"rate": name, "displacement": list(displacement)}
    plain = isinstance(left, float | int) and isinstance(right, float | int)
    name = f"{model.name} between reservoirs" + (f" at {left:g} and {right:g}" if plain else "")
    return restated(model, rules=rules, parameters=values, name=name, symmetry=None)


def require_conserving(model: Model, what: str) -> Dynamics:
    """The dynamics, if they are those of a uniform chain that conserves its particles."""
    dynamics = dynamics_of(model)
    if dynamics.dim != 1 or is_uneven(model) or not model.conserved:
        raise InputError(f"{what} needs a uniform 1D model, without ends, that conserves particles")
    return dynamics


def _end_rates(
    model: Model, reservoir: Any, side: str, n: int
) -> dict[tuple[str, tuple[int, ...]], Any]:
    """The rate of each end rule, by its text and its displacement."""
    dynamics, left = dynamics_of(model), side == "left"
    xp = array_module(reservoir.flux)
    rates = evaluate_rates(dynamics.rates, values_of(model), xp)
    chance = functools.cache(lambda text: xp.asarray(reservoir.probability(text)))
    inside = max(dynamics.reach[0] - 1, n - 1)
    found: dict[tuple[str, tuple[int, ...]], Any] = defaultdict(float)
    for rule, rate in zip(dynamics.rules, dynamics.rate_index, strict=True):
        for whole, before, after in _sticking_out(dynamics, rule, inside, left):
            seen = chance(before)
            share = chance(whole) / xp.where(seen > 0, seen, 1)
            text = _text("|" + before, "|" + after) if left else _text(before + "|", after + "|")
            key = text, rule.displacement
            found[key] = found[key] + rates[..., rate] * share
    return found


def _sticking_out(
    dynamics: Dynamics, rule: Rule, inside: int, left: bool
) -> Iterator[tuple[str, str, str]]:
    """Each way for the rule to change an end: what it finds, and the inside before and after."""
    inwards = slice(None, None, 1 if left else -1)
    old, new = (text[inwards] for text in _spelled(rule))
    ends = ["".join(map(str, word)) for word in words(inside, dynamics.states, dynamics.width)]
    for outside, before in itertools.product(range(1, len(old)), ends):
        needs, leaves = (text[outside:].ljust(inside, "*") for text in (old, new))
        matches = all(need in ("*", has) for need, has in zip(needs, before, strict=True))
        after = "".join(b if a == "*" else a for a, b in zip(leaves, before, strict=True))
        if matches and after != before and rule.rate != 0:
            yield (old[:outside] + before)[inwards], before[inwards], after[inwards]


def _spelled(rule: Rule) -> tuple[str, str]:
    """Both sides of the rule, with every site that it reads."""
    before, after = (
        format_pattern(zip(rule.sites, side, strict=True)) for side in (rule.before, rule.after)
    )
    return before, after


def _text(before: str, after: str) -> str:
    return f"{before} -> {after}"
