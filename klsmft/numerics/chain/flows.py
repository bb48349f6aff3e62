"""The gain and loss of every pattern on a chain, in logarithms: through SymPy, or as arrays.

Both take ``levels``, the log probabilities of all patterns of 0 to n sites, and the log of each
rate. Both return, for each length asked for, the log gain and the log loss of every pattern.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from klsmft.closures.closure import Closure
from klsmft.hierarchy.balance import balance, factors
from klsmft.hierarchy.cluster import Shape, patterns_on, rectangle, span
from klsmft.hierarchy.placements import Placement, Transitions, placements, transitions
from klsmft.hierarchy.symbols import probability
from klsmft.models.dynamics import Dynamics
from klsmft.numerics.chain.level_groups import level_groups, padded
from klsmft.numerics.chain.markov import extended
from klsmft.numerics.core.logspace import NEVER, log_add, log_sum
from klsmft.numerics.core.lowering import lambdify_logs

Flows = Callable[[list[Array], Array], list[tuple[Array, Array]]]


def symbolic_flows(closure: Closure, lengths: range) -> Flows:
    """Through SymPy: the closed equations as people read them, with equal terms cancelled."""
    dynamics = closure.dynamics
    rates = sympy.symbols(f"w:{len(factors(dynamics))}")
    sides = []
    for length in lengths:
        balances = [balance(dynamics, p) for p in patterns_on(rectangle(length), dynamics.states)]
        for sign in (+1, -1):
            parts = ({t: sign * c for t, c in terms.items() if sign * c > 0} for terms in balances)
            sides += [closure.written(part, rates) for part in parts]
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
    """For each state of the sites inside the cluster: the window states and rates acting on it."""

    window: np.ndarray
    rate: np.ndarray


def array_flows(dynamics: Dynamics, lengths: range) -> Flows:
    """As array operations: the rules' window slides over the cluster and past both its ends.

    The window is as wide as the widest rule, and every rule starts at its left edge. No length may
    be shorter than the window less one, or it could stick out at both ends at once.
    """
    states, width = dynamics.states, dynamics.reach[0]
    window, size = span(0, width), states**width
    moves = transitions(left_aligned(dynamics, window, starts=range(1)), window, states)
    inner = _by_state(moves, window)
    # By how many sites the window sticks out, wherever it can still change the cluster.
    left = {k: _by_state(moves, window[k:]) for k in range(1, width)}
    right = {k: _by_state(moves, window[:-k]) for k in range(1, width)}
    left, right = ({k: m for k, m in end.items() if m[0].rate.size} for end in (left, right))

    def one_length(log_rates: Array, count: Array, tables: list[Array]) -> tuple[Array, Array]:
        """``tables[k]``, padded, has the patterns k sites longer than the ``count`` at hand."""
        own = tables[0]

        def aligned(table: Array, after: int, moves: _Moves) -> list[Array]:
            blocks = table.reshape(-1, size, after)
            slots = zip(moves.window.T, log_rates[moves.rate].T, strict=True)
            return [(blocks[:, source] + rate[:, None]).ravel() for source, rate in slots]

        def from_the_left(k: int, moves: _Moves) -> list[Array]:
            rest = count // states ** (width - k)
            head, tail = jnp.divmod(jnp.arange(len(own), dtype=np.int32) % count, rest)
            slots = zip(jnp.asarray(moves.window.T), log_rates[moves.rate].T, strict=True)
            return [tables[k][source[head] * rest + tail] + rate[head] for source, rate in slots]

        gains, losses = (
            [term for k, moves in right.items() for term in aligned(tables[k], 1, moves[side])]
            + [term for k, moves in left.items() for term in from_the_left(k, moves[side])]
            for side in (0, 1)
        )
        escape, escapes, after = log_sum(log_rates[inner[1].rate])[:, None], [], 1
        while after * size <= len(own):
            fits = jnp.where(after * size <= count, 0, NEVER)
            gains += [term + fits for term in aligned(own, after, inner[0])]
            blocks = (len(own) // (size * after), size, after)
            escapes.append(jnp.broadcast_to(escape + fits, blocks).ravel())
            after *= states
        return log_add(gains), log_add(losses + ([own + log_add(escapes)] if escapes else []))

    def flows(levels: list[Array], log_rates: Array) -> list[tuple[Array, Array]]:
        levels = extended(levels, lengths[-1] + overhang(dynamics))
        body = functools.partial(one_length, jnp.append(log_rates, NEVER))
        found = []
        for group in level_groups(lengths, states):
            counts = np.array([states**m for m in group], dtype=np.int32)
            tables = [
                jnp.stack([padded(levels[m + k], states ** (group[-1] + k)) for m in group])
                for k in range(overhang(dynamics) + 1)
            ]
            gain, loss = jax.lax.map(lambda x: body(*x), (counts, tables))
            found += [(gain[i, :count], loss[i, :count]) for i, count in enumerate(counts)]
        return found

    return flows


def left_aligned(dynamics: Dynamics, sites: Shape, starts: range) -> list[Placement]:
    """The rules that change one of the sites, and whose first site is one of ``starts``."""
    return [placed for placed in placements(dynamics, sites) if placed.before[0][0][0] in starts]


def overhang(dynamics: Dynamics) -> int:
    """By how many sites the rules' window can stick out at one end, and still change a cluster."""
    starts = [placed.before[0][0][0] for placed in placements(dynamics, span(0, 1))]
    return max(-min(starts), max(starts) + dynamics.reach[0] - 1)


def _by_state(moves: Transitions, inside: Shape) -> tuple[_Moves, _Moves]:
    """The moves that produce, and those that spoil, each state of the sites ``inside``."""
    before, after = moves.seen_on(inside)

    def table(state: np.ndarray) -> _Moves:
        acts = (state == np.arange(moves.states ** len(inside))[:, None]) & (before != after)
        which = np.argsort(~acts, axis=1, kind="stable")[:, : acts.sum(1).max()]
        real = np.take_along_axis(acts, which, axis=1)
        rates = np.where(real, moves.rate[which], -1)  # the last rate is NEVER
        return _Moves(moves.before[which].astype(np.int32), rates.astype(np.int32))

    return table(after), table(before)
