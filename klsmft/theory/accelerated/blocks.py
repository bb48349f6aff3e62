"""The gain and loss of every state of a long cluster, as a few matrix products.

These are plain probabilities, not logarithms. The flows are then linear in them, so a derivative
stores nothing, and every term is positive, so a rare state still keeps its relative precision.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.lattices.cluster import span
from klsmft.models.dynamics import Dynamics
from klsmft.models.moves import placements, transitions
from klsmft.theory.dense.transfer import extended

_BLOCK_STATES = 64
"""Neighbouring placements of the rules share one matrix, over at most this many states."""


class _Block(NamedTuple):
    """The moves within sites ``start`` to ``stop`` that change the cluster, at sites 0 to n."""

    start: int
    stop: int
    source: np.ndarray
    """The state of the block before each move."""
    before: np.ndarray
    after: np.ndarray
    """``before`` and ``after`` are the states of the part of the block that lies in the cluster."""
    rate: np.ndarray


@functools.lru_cache(maxsize=32)
def long_flows(dynamics: Dynamics, n: int) -> Callable[[list[Array], Array], Array]:
    """A function from the log levels and the log rates to ``[gain or loss, state]``."""
    states, width, out = dynamics.states, dynamics.reach[0], overhang(dynamics)
    together = max(int(np.log(_BLOCK_STATES + 0.5) / np.log(states)) - width + 1, 1)
    starts = range(-out, n - width + out + 1)
    blocks = [
        _block(dynamics, starts[i : i + together], n) for i in range(0, len(starts), together)
    ]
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


def overhang(dynamics: Dynamics) -> int:
    """By how many sites the rules' window can stick out at one end, and still change a cluster."""
    starts = [placed.before[0][0][0] for placed in placements(dynamics, span(0, 1))]
    return max(-min(starts), max(starts) + dynamics.reach[0] - 1)


def _block(dynamics: Dynamics, starts: range, n: int) -> _Block:
    """The `_Block` of the moves that change the cluster, and begin at one of ``starts``."""
    start, stop = starts[0], starts[-1] + dynamics.reach[0]
    placed = [p for p in placements(dynamics, span(0, n)) if p.before[0][0][0] in starts]
    moves = transitions(placed, span(start, stop), dynamics.states)
    before, after = moves.seen_on(span(max(start, 0), min(stop, n)))
    return _Block(start, stop, moves.before, before, after, moves.rate)
