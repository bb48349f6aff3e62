"""The gain and loss of every pattern on a chain, in logarithms.

Each term of the exact equations is some rates times the probability of a word. The Markov closure
reads a word as its first n sites, and then one conditional for each further site. In logarithms
that is a few look-ups, so the code is equally short, and quick to compile, for any cluster.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import scan

from klsmft.hierarchy.balance import Balance, balance, factors
from klsmft.lattices.cluster import patterns_on, rectangle, words
from klsmft.lattices.patterns import Pattern
from klsmft.models.dynamics import Dynamics
from klsmft.solvers.logspace import log_sums
from klsmft.theory.dense.transfer import log_conditional

Flows = Callable[[list[Array], Array], Array]
"""From the log levels and the log rates to ``[log gain or log loss, pattern]``."""


@functools.lru_cache(maxsize=32)
def pattern_flows(
    dynamics: Dynamics,
    n: int,
    lengths: range,
    equation: Callable[[Dynamics, Pattern], Balance] = balance,
) -> Flows:
    """The `Flows` of the patterns of each of these lengths in turn, closed at the n-cluster."""
    terms: dict[tuple[tuple[int, ...], tuple[int, ...]], int] = {}
    gains, losses = [], []
    for pattern in itertools.chain(*(patterns_on(rectangle(m), dynamics.states) for m in lengths)):
        net = Counter[int]()
        for (weight, source), count in equation(dynamics, pattern).items():
            given = {x: state for (x, _), state in source}
            for word in words(max(given, default=-1) + 1, dynamics.states, 1, given):
                net[terms.setdefault((weight, word), len(terms))] += count
        gains.append(+net)
        losses.append(-net)
    table, add_up = look_ups(dynamics, n, terms), log_sums(gains + losses)

    def flows(levels: list[Array], log_rates: Array) -> Array:
        logs = listed(levels, log_rates)
        if dynamics.update != "parallel":
            return add_up(logs[table].sum(0)).reshape(2, -1)
        # These terms are long. Without a loop, XLA would work out the logs anew for each look-up.
        total, _ = scan(lambda x, row: (x + logs[row], None), jnp.zeros(table.shape[1]), table)
        return add_up(total).reshape(2, -1)

    return flows


def listed(levels: list[Array], log_rates: Array) -> Array:
    """All the logs that a term can be made of: rates, probabilities and conditionals."""
    return jnp.concatenate([log_rates, *levels, log_conditional(levels).ravel()])


def look_ups(dynamics: Dynamics, n: int, terms: Iterable[tuple[Any, Any]]) -> np.ndarray:
    """``[:, term]``: the places in `listed` that add up to each term, given as (rates, word)."""
    states, rates = dynamics.states, len(factors(dynamics))
    starts = np.cumsum([rates, *(states**m for m in range(n + 1))]).tolist()

    def place(word: tuple[int, ...]) -> int:
        return sum(state * states**k for k, state in enumerate(reversed(word)))

    def places(weight: tuple[int, ...], word: tuple[int, ...]) -> list[int]:
        further = (starts[-1] + place(word[i : i + n]) for i in range(1, len(word) - n + 1))
        return [*weight, starts[min(len(word), n)] + place(word[:n]), *further]

    # Padded with the empty word, whose log is 0.
    columns = itertools.zip_longest([rates], *itertools.starmap(places, terms), fillvalue=rates)
    return np.array(list(columns))[:, 1:]
