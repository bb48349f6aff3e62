"""The gain and loss of every pattern on a chain: one derivation, lowered in two ways.

Both take ``levels``, the log probabilities of all patterns of 0 to n sites, and the log of each
rate. Both return, for each length asked for, the log gain and the log loss of every pattern.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from klsmft.closures.markov import MarkovClosure
from klsmft.hierarchy.balance import balance, factors
from klsmft.hierarchy.cluster import parse_cluster, patterns_on, rectangle
from klsmft.hierarchy.symbols import expression, probability
from klsmft.hierarchy.window import Window, window_of
from klsmft.models.dynamics import Dynamics
from klsmft.numerics.logspace import NEVER, log_add, log_sum
from klsmft.numerics.lowering import lambdify_logs

Flows = Callable[[list[Array], Array], list[tuple[Array, Array]]]


def extended(levels: list[Array], length: int) -> list[Array]:
    """The levels continued up to ``length`` sites by the Markov closure."""
    levels, states = list(levels), len(levels[1])
    while len(levels) <= length:
        conditional = levels[-1].reshape(-1, states) - levels[-2][:, None]
        levels.append((levels[-1].reshape(states, -1, 1) + conditional).ravel())
    return levels


def symbolic_flows(dynamics: Dynamics, n: int, lengths: range) -> Flows:
    """Through SymPy: the closed equations as people read them, with equal terms cancelled."""
    closure = MarkovClosure(dynamics, parse_cluster(n, 1))
    rates = sympy.symbols(f"w:{len(factors(dynamics))}")
    sides = []
    for length in lengths:
        balances = [balance(dynamics, p) for p in patterns_on(rectangle(length), dynamics.states)]
        for sign in (+1, -1):
            parts = ({t: sign * c for t, c in terms.items() if sign * c > 0} for terms in balances)
            sides += [expression(part, rates, closure.approximate) for part in parts]
    longest = max((len(p.text) for side in sides for p in side.free_symbols - {*rates}), default=1)
    inside = [
        probability(pattern)
        for length in range(1, longest + 1)
        for pattern in patterns_on(rectangle(length), dynamics.states)
    ]
    evaluate = lambdify_logs([*rates, *inside], sides)
    ends = np.cumsum(np.repeat([dynamics.states**length for length in lengths], 2))

    def flows(levels: list[Array], log_rates: Array) -> list[tuple[Array, Array]]:
        logs = jnp.concatenate([log_rates, *levels[1 : longest + 1]])
        pieces = jnp.split(evaluate(logs), ends[:-1])
        return list(zip(pieces[0::2], pieces[1::2], strict=True))

    return flows


class _Moves(NamedTuple):
    """For each state of the sites inside the cluster, the window states and rates that act on it."""

    window: np.ndarray
    rate: np.ndarray


def array_flows(dynamics: Dynamics, lengths: range) -> Flows:
    """As array operations: the rules' window slides over the cluster and past both its ends.

    No length may be shorter than the window less one, or it could stick out at both ends at once.
    """
    window = window_of(dynamics)
    states, width, size = dynamics.states, window.width, dynamics.states**window.width
    inner = _moves(window, slice(None))
    left = {k: _moves(window, slice(k, None)) for k in range(1, width)}
    right = {k: _moves(window, slice(-k)) for k in range(1, width)}
    left, right = ({k: m for k, m in end.items() if m[0].rate.size} for end in (left, right))
    # Longest first, so that the patterns which hold a given window form one aligned block.
    order = lengths[::-1]
    ends = np.cumsum([states**length for length in order])

    def flows(levels: list[Array], log_rates: Array) -> list[tuple[Array, Array]]:
        levels = extended(levels, order[0] + max([0, *left, *right]))
        log_rates = jnp.append(log_rates, NEVER)

        def joined(extra: int) -> Array:
            return jnp.concatenate([levels[length + extra] for length in order])

        def flow(table: Array, moves: _Moves) -> Array:
            """``table[before, window, after]`` → the log rate of the moves, flat."""
            slots = zip(moves.window.T, log_rates[moves.rate].T, strict=True)
            return log_add([table[:, source] + rate[:, None] for source, rate in slots]).ravel()

        def at_ends(side: int) -> list[Array]:
            return [flow(joined(k).reshape(-1, size, 1), m[side]) for k, m in right.items()] + [
                jnp.concatenate([flow(levels[n + k].reshape(1, size, -1), m[side]) for n in order])
                for k, m in left.items()
            ]

        own = joined(0)
        escape = log_sum(log_rates[inner[1].rate])[:, None]
        gains, escapes = [], []
        for after in range(order[0] - width + 1):
            block = own[: ends[sum(length >= after + width for length in order) - 1]]
            table = block.reshape(-1, size, states**after)
            gains.append(_padded(flow(table, inner[0]), len(own)))
            escapes.append(_padded(jnp.broadcast_to(escape, table.shape).ravel(), len(own)))
        losses = [own + log_add(escapes)] if escapes else []
        gain, loss = log_add(gains + at_ends(0)), log_add(losses + at_ends(1))
        return list(zip(*(jnp.split(x, ends[:-1])[::-1] for x in (gain, loss)), strict=True))

    return flows


def _padded(logs: Array, length: int) -> Array:
    return jnp.pad(logs, (0, length - len(logs)), constant_values=NEVER)


def _moves(window: Window, inside: slice) -> tuple[_Moves, _Moves]:
    """The moves that produce, and those that spoil, each state of the sites ``inside``."""
    number = functools.partial(functools.reduce, lambda value, s: value * window.states + s)
    count = window.states ** len(range(window.width)[inside])
    lists: list[list[list[tuple[int, int]]]] = [[[] for _ in range(count)] for _ in range(2)]
    for before, after, rate in window.transitions:
        if before[inside] != after[inside]:
            for side, word in zip(lists, (after, before), strict=True):
                side[number(word[inside])].append((number(before), rate))

    def table(rows: list[list[tuple[int, int]]]) -> _Moves:
        slots = max(map(len, rows))
        filled = [row + [(0, -1)] * (slots - len(row)) for row in rows]  # rate -1 is NEVER
        entries = np.array(filled, dtype=np.int32).reshape(count, slots, 2)
        return _Moves(entries[..., 0], entries[..., 1])

    return table(lists[0]), table(lists[1])
