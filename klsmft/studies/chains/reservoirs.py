"""An open chain between two reservoirs, for any rules that conserve their particles.

A rule that sticks out over an end is averaged over the sites outside. They are drawn from the
uniform steady state at the reservoir's density, given the sites inside. So between equal reservoirs
the chain has that steady state, as far as its cluster describes it.

The sites inside may show a pattern that the reservoir never has, such as a particle beside an empty
reservoir. The chance of the outside is then its limit as that pattern becomes rare. Where there is
no such limit, as in a frozen state, it is conditioned on as many of the nearest sites as do occur.
"""

import functools
import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from klsmft.analysis.problems.dense.problem import DenseProblem
from klsmft.analysis.problems.problem import Solution
from klsmft.analysis.solving import solve
from klsmft.errors import InputError, TooLargeError
from klsmft.lattices.cluster import Word, count_words, parse_cluster, words
from klsmft.lattices.lattice import CHAIN
from klsmft.lattices.patterns import format_pattern
from klsmft.models.chain import is_uneven
from klsmft.models.dynamics import MAX_RULES, Dynamics
from klsmft.models.model import Model, dynamics_of, require_constant, restated, values_of
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.rules import MAX_WIDTH, Rule
from klsmft.models.values import array_module
from klsmft.solvers.logspace import NEVER, flushed

_MOST_PATTERNS = 100_000
"""The most patterns of the sites at an end. More would certainly exceed `MAX_RULES` end rules."""

EndRules = dict[tuple[str, tuple[int, ...]], list[tuple[int, str, Word]]]
"""For each end rule, by its text and displacement, the bulk moves that add up to it.

Each move is the index of its rate, the pattern that it needs outside the chain, and the states
inside. Both of the latter are read from left to right.
"""


def with_reservoirs(model: Model, left: Any, right: Any, n: int | None = None) -> Model:
    """Open a uniform chain at both ends, to reservoirs of given densities.

    A rule that sticks out over an end becomes an end rule with the rate Σ rate × P(outside, given
    inside), summed over the states of the sites outside. P is that of the uniform n-cluster theory
    at the reservoir's density, so longer correlations are neglected.

    Args:
        model: a uniform chain that conserves its particles, under random-sequential update.
        left, right: the density of each reservoir, as the ``density`` of `solve`. Arrays broadcast.
        n: the cluster that describes a reservoir; by default 2, or the particles' width if that is
            more. Each pattern of the n - 1 sites at an end has end rules of its own, so n is at
            most about 10.

    Returns:
        A plain `Model` with end rules, whose rates are parameters such as ``left_1``. They hold for
        the model's present values, so call this again after changing those.

    Raises:
        InputError: if the model is not of that kind.
        TooLargeError: if n or the width would need more rules than a model may have.

    Example:
        >>> from klsmft import TASEP
        >>> chain = with_reservoirs(TASEP(q=1), left=0.2, right=0.4)
        >>> print(f"{solve(chain, 2, size=50).flux:.6f}")
        0.160000
    """
    dynamics = require_conserving(model, "with_reservoirs")
    if model.update == "parallel":
        raise InputError("with_reservoirs needs random-sequential update: write the end rules out")
    n, plain_rules = max(2, model.width) if n is None else n, model.expanded().rules
    n = parse_cluster(n, CHAIN).sites
    end_rules = {side: _end_rules(dynamics, n, side == "left") for side in ("left", "right")}
    values, rules = dict(model.parameters), {}
    for rule, (text, spec) in zip(dynamics.rules, plain_rules.items(), strict=True):
        if rule.rate != 0:  # with its margin spelled out, it cannot act where that sticks out
            rules[_text(*_spelled(rule)) if rule.margin else text] = spec
    if (count := len(rules) + sum(map(len, end_rules.values()))) > MAX_RULES:
        raise TooLargeError(
            f"with n = {n} there are {count} rules, and the limit is {MAX_RULES}: take a smaller n"
        )
    for side, density in (("left", left), ("right", right)):
        reservoir = _Reservoir(model, n, density, side == "left")
        for k, ((text, displacement), ways) in enumerate(end_rules[side].items(), 1):
            rate = sum(reservoir.mean_rate(*way) for way in ways)
            name = f"{side}_{k}"
            while name in values:
                name += "_"
            while text in rules:  # the same change, with another displacement
                text = text.replace(" ->", "  ->")
            values[name], rules[text] = rate, {"rate": name, "displacement": list(displacement)}
    plain = isinstance(left, float | int) and isinstance(right, float | int)
    name = f"{model.name} between reservoirs" + (f" at {left:g} and {right:g}" if plain else "")
    with warnings.catch_warnings(action="ignore"):  # they were given for the uniform model
        return restated(model, rules=rules, parameters=values, name=name, symmetry=None)


def require_conserving(model: Model, what: str) -> Dynamics:
    """The dynamics, if they are those of a uniform chain that conserves its particles."""
    require_constant(model)
    dynamics = dynamics_of(model)
    if not dynamics.on_chain or is_uneven(model) or not model.conserved:
        raise InputError(f"{what} needs a uniform 1D model, without ends, that conserves particles")
    return dynamics


class _Reservoir:
    """The Markov measure of the uniform steady state, as seen from one end of the chain."""

    def __init__(self, model: Model, n: int, density: Any, left: bool) -> None:
        self._dynamics, self._n = dynamics_of(model), n
        self._inwards = slice(None, None, 1 if left else -1)
        self._logs, self._zero, self._has_limits = _log_table(solve(model, n, density)._solution)
        self._xp = array_module(self._logs, model)
        self._rates = evaluate_rates(self._dynamics.rates, values_of(model), self._xp)
        self._letters = np.array(words(n, self._dynamics.states, model.width))[:, self._inwards]
        self._next_site = functools.cache(self._conditional)

    def mean_rate(self, rate: int, outside: str, inside: Word) -> Any:
        """rate × P(outside | inside), summed over the states of any wildcards."""
        states, width = self._dynamics.states, self._dynamics.width
        marks = [*outside[self._inwards], *inside[self._inwards]]
        given = {x: int(mark) for x, mark in enumerate(marks) if mark != "*"}
        total = 0 * self._zero
        for word in words(len(marks), states, width, given):
            chance = 1.0
            for x in range(len(outside)):
                chance = chance * self._next_site(word[x + 1 : x + self._n])[..., word[x]]
            total = total + chance
        return self._rates[..., rate] * flushed(total, self._zero)

    def _conditional(self, known: Word) -> Any:
        """``[..., state]``: P(the next site outwards | the ``known`` sites, listed inwards)."""
        xp, matching = self._xp, (self._letters[:, 1 : 1 + len(known)] == known).all(1)
        logs = xp.where(matching, self._logs, NEVER)
        peak = logs.max(-1, keepdims=True)
        weights = xp.exp(logs - peak) @ np.eye(self._dynamics.states)[self._letters[:, 0]]
        shares = weights / weights.sum(-1, keepdims=True)
        if self._has_limits or not known:
            return shares
        return xp.where(peak < xp.log(self._zero)[..., None], self._next_site(known[:-1]), shares)


def _log_table(solution: Solution) -> tuple[Any, Any, bool]:
    """The log probabilities of a uniform state, and the size below which a probability means 0.

    The third result says whether ratios of such vanishing probabilities still mean anything. They
    do at a root that was found in logarithms, where they are those of the limit.
    """
    xp, problem = array_module(solution), solution.problem
    if isinstance(problem, DenseProblem):
        return solution.tables, solution.zero, not problem.followed(solution)
    round_off = 1e-14 * solution.filling[..., 0, 1:].sum(-1) + 1e-25
    return xp.log(solution.tables[..., 0, :] + 1e-300), round_off, False


def _end_rules(dynamics: Dynamics, n: int, left: bool) -> EndRules:
    """The rules at one end. Listing them needs no solve, so too many are refused at once."""
    inside = max(dynamics.reach[0], n) - 1
    found: EndRules = defaultdict(list)
    if inside > MAX_WIDTH or count_words(inside, dynamics.states, dynamics.width) > _MOST_PATTERNS:
        raise TooLargeError(
            f"with n = {n} the rules at an end depend on {inside} sites, and a model may have "
            f"{MAX_RULES} rules of at most {MAX_WIDTH} sites: take a smaller n or width"
        )
    for rule, rate in zip(dynamics.rules, dynamics.rate_index, strict=True):
        for outside, before, after in _sticking_out(dynamics, rule, inside, left):
            text = _text("|" + before, "|" + after) if left else _text(before + "|", after + "|")
            found[text, rule.displacement].append((rate, outside, tuple(map(int, before))))
    return found


def _sticking_out(
    dynamics: Dynamics, rule: Rule, inside: int, left: bool
) -> Iterator[tuple[str, str, str]]:
    """Each way for the rule to change an end: the outside, and the inside before and after."""
    inwards = slice(None, None, 1 if left else -1)
    old, new = (text[inwards] for text in _spelled(rule))
    ends = ["".join(map(str, word)) for word in words(inside, dynamics.states, dynamics.width)]
    for outside, before in itertools.product(range(1, len(old)), ends):
        needs, leaves = (text[outside:].ljust(inside, "*") for text in (old, new))
        matches = all(need in ("*", has) for need, has in zip(needs, before, strict=True))
        after = "".join(b if a == "*" else a for a, b in zip(leaves, before, strict=True))
        if matches and after != before and rule.rate != 0:
            yield old[:outside][inwards], before[inwards], after[inwards]


def _spelled(rule: Rule) -> tuple[str, str]:
    """Both sides of the rule, with every site that it reads."""
    before, after = (
        format_pattern(zip(rule.sites, side, strict=True)) for side in (rule.before, rule.after)
    )
    return before, after


def _text(before: str, after: str) -> str:
    return f"{before} -> {after}"
