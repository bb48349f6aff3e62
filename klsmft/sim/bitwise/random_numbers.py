"""The random numbers of an attempt: where it is made, and which layers accept it.

A layer accepts with the probability p = rate / (the fastest rate). Each layer in effect compares
its own p with its own uniform variate, yet an attempt needs just one look-up in a table.

The leading six bits of the variate are a random *stratum*, which all layers share, plus a fixed
offset for each layer. The layer accepts if they are less than the leading six bits of p. If they
are equal, the answer is binary digit i of the rest of p, where i is drawn with the probability
2^-i. So each layer accepts with its p, to within 2^-64.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from klsmft.lattices.lattice import Size
from klsmft.sim.bitwise.circuit import Circuit
from klsmft.sim.bitwise.layers import pack

STRATA = 64
DIGITS = 58
"""The binary digits of a probability that follow the six of the stratum."""


def random_words(key: Any, counter: Any) -> Any:
    """The words at places ``counter`` of the SplitMix64 stream that starts at ``key``.

    ``jax.random`` would take longer than the attempt itself.
    """
    z = key + counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> 31


def draw_places(words: jax.Array, moves: int, cells: Size) -> tuple[jax.Array, ...]:
    """A uniformly random move and cell, ``(move, x, y)`` or ``(move, x, y, z)``, from each word."""
    x, move = (words >> 32) * cells[0], (words & 0xFFFFFFFF) * moves
    y = (move & 0xFFFFFFFF) * cells[1]
    z = [(x & 0xFFFFFFFF) * side for side in cells[2:]]
    return tuple((value >> 32).astype(jnp.uint32) for value in (move, x, y, *z))


def draw_rows(words: jax.Array, move: Any) -> jax.Array:
    """A row of the acceptance table from each word.

    The word's leading zeros choose the digit, and its last six bits the stratum.
    """
    digit = jax.lax.clz(words | STRATA // 2).astype(jnp.uint32)
    return (move * (DIGITS + 1) + digit) * STRATA + (words % STRATA).astype(jnp.uint32)


def stratum_offsets(replica: np.ndarray, point: np.ndarray | int) -> np.ndarray:
    """Each layer's offset. Steps of 39/64, near the golden ratio, spread the replicas evenly."""
    return (39 * replica + 23 * point) % STRATA


def acceptance_table(
    circuit: Circuit, probabilities: np.ndarray, offsets: np.ndarray, words: int
) -> np.ndarray:
    """The masks ``[row, leaf, word]`` of the layers that accept. In the last row none does.

    Args:
        circuit: the rules. There is a row for each of its moves, each digit and each stratum.
        probabilities: ``[layer, rate]``.
        offsets: what each layer adds to the stratum.
        words: the number of words in the group.
    """
    never = probabilities.shape[1]
    index = np.array([[never if i is None else i for i in leaf] for leaf in circuit.leaves]).T
    rest, lead = np.modf(STRATA * np.pad(probabilities, [(0, 0), (0, 1)]).T)
    strata = (np.arange(STRATA)[:, None, None] + offsets) % STRATA
    below, tied = pack(strata < lead, words), pack(strata == lead, words)
    places = np.arange(DIGITS, -1, -1, dtype=np.uint64)[:, None, None]
    digits = pack(np.ldexp(rest, DIGITS).astype(np.uint64) << 1 >> places & 1 == 1, words)
    table = [below[:, rates] | tied[:, rates] & digits[:, None, rates] for rates in index]
    return np.pad(np.stack(table).reshape(-1, len(circuit.leaves), words), [(0, 1), (0, 0), (0, 0)])
