"""The gain and loss of every state of a long cluster, as a few matrix products.

These are plain probabilities, not logarithms. The flows are then linear in them, so a derivative
stores nothing, and every term is positive, so a rare state still keeps its relative precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.hierarchy.window import Window, window_of
from klsmft.models.dynamics import Dynamics
from klsmft.numerics.chain_flows import extended

_BLOCK_STATES = 64
"""Neighbouring placements of the window share one matrix, up to this size."""


class _Block(NamedTuple):
    """The moves within sites ``start`` to ``stop`` that change the cluster, at sites 0 to n."""

    start: int
    stop: int
    source: np.ndarray
    """The state of the block before each move."""
    before: np.ndarray
    after: np.ndarray
    """The states of the part that lies in the cluster."""
    rate: np.ndarray


def overhang(dynamics: Dynamics) -> int:
    """By how many sites the rules' window can stick out at one end, and still change a cluster."""
    window = window_of(dynamics)
    changed = np.flatnonzero(np.any([np.not_equal(a, b) for a, b, _ in window.transitions], axis=0))
    return int(max(changed[-1], window.width - 1 - changed[0]))


def long_flows(dynamics: Dynamics, n: int) -> Callable[[list[Array], Array], Array]:
    """A function from the log levels and the log rates to ``[gain or loss, state]``."""
    window, states, out = window_of(dynamics), dynamics.states, overhang(dynamics)
    together = max(int(np.log(_BLOCK_STATES + 0.5) / np.log(states)) - window.width + 1, 1)
    starts = range(-out, n - window.width + out + 1)
    blocks = [_block(window, starts[i : i + together], n) for i in range(0, len(starts), together)]
    lengths = [max(block.stop, n) - min(block.start, 0) for block in blocks]

    def flows(levels: list[Array], log_rates: Array) -> Array:
        levels, rates = extended(levels, max(lengths)), jnp.exp(log_rates)
        tables = {length: jnp.exp(levels[length]) for length in {n, *lengths}}
        gain = loss = escape = jnp.zeros(states**n)
        for block, length in zip(blocks, lengths, strict=True):
            size = states ** (block.stop - block.start)
            table = tables[length].reshape(states ** max(block.start, 0), size, -1)
            matrix = jnp.zeros((size // states ** (length - n), size))
            inflow = matrix.at[block.after, block.source].add(rates[block.rate])
            outflow = matrix.at[block.before, block.source].add(rates[block.rate])
            gain += jnp.einsum("is,asb->aib", inflow, table).ravel()
            if length == n:  # the matrix is diagonal
                escape += jnp.broadcast_to(outflow.sum(1)[:, None], table.shape).ravel()
            else:
                loss += jnp.einsum("is,asb->aib", outflow, table).ravel()
        return jnp.stack([gain, loss + escape * tables[n]])

    return flows


def _block(window: Window, starts: range, n: int) -> _Block:
    states, start, stop = window.states, starts[0], starts[-1] + window.width
    source = np.arange(states ** (stop - start))
    old, new, rate = map(np.array, zip(*window.transitions, strict=True))
    old, new = (word @ states ** np.arange(window.width)[::-1] for word in (old, new))

    def inside(state: np.ndarray) -> np.ndarray:
        return state % states ** (stop - max(start, 0)) // states ** max(stop - n, 0)

    moves = []
    for first in starts:
        worth = states ** (stop - first - window.width)
        move, state = np.nonzero(source // worth % states**window.width == old[:, None])
        moves.append([state, inside(state), inside(state + (new - old)[move] * worth), rate[move]])
    every = np.hstack(moves)
    return _Block(start, stop, *every[:, every[1] != every[2]])
