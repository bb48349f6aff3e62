"""Attempts on an uneven lattice, whose layers cannot be translated to keep them apart.

Layers that accepted the same attempts in the same places would merge. So the attempts are
*thinned*: a move is attempted at 64 / level times its rate, and each layer accepts only level / 64
of the attempts, namely those whose stratum comes early in the layer's own order of the strata. At a
low *level*, two layers hardly ever act together. Slow moves get the lowest levels, because they
limit the traffic and their extra attempts cost little.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from klsmft.models.dynamics import Dynamics
from klsmft.sim.bitwise.circuit import Circuit
from klsmft.sim.bitwise.layers import WORD, pack
from klsmft.sim.bitwise.random_numbers import STRATA

_POINT = 46
"""Fractions are kept as whole numbers, with this many binary digits after the point."""


class AliasTable(NamedTuple):
    """A table for drawing an *entry*, a move at a site, in proportion to how often it is tried.

    This is Walker's alias method: a uniformly random entry is kept with the chance ``keep``, and is
    otherwise replaced by its ``other``.
    """

    sites: Any
    """``[entry, slot]``: the sites of the entry's stencil."""
    level: Any
    """``[entry]``: its level, plus 65 times its move, as the `thinning_table` is ordered."""
    keep: Any
    other: Any
    """``[entry]``, like ``keep``."""


def attempt_rates(dynamics: Dynamics, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the rates ``[site, move]``, the rate at which each move is attempted, and its level.

    A rule at the ends may take a sixteenth of all attempts. The highest level is half of the strata
    for particles of one site. Wider ones seldom stand where those of other layers do, so their fast
    moves need no thinning. A short chain is cheap to run, and gets lower levels throughout.
    """
    highest = min(STRATA // 2 * dynamics.width, STRATA, 4 + len(rates) // 3)
    ends = [rule.at is not None for rule in dynamics.rules]
    at_an_end = np.maximum(1 / 16 / np.count_nonzero(rates, axis=0).clip(1), 1 / len(rates))
    share = np.where(ends, at_an_end, 0.5 / (np.count_nonzero(rates) or 1))
    levels = np.clip(np.ceil(highest * rates / (share * (rates.sum() or 1))), 1, highest)
    return STRATA * rates / levels, levels


def alias_table(sites: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> AliasTable:
    """The table that draws each ``[site, move]`` in proportion to its weight.

    ``sites`` is ``[site, move × slot]``, and ``levels`` has the shape of the weights.
    """
    shares = np.ravel(weights * weights.size / (weights.sum() or 1)).tolist()
    other = np.arange(weights.size, dtype=np.uint32)
    small, large = (
        [k for k, share in enumerate(shares) if (share < 1) == low] for low in (True, False)
    )
    while small and large:
        poor, rich = small.pop(), large[-1]
        other[poor] = rich
        shares[rich] -= 1 - shares[poor]
        if shares[rich] < 1:
            small.append(large.pop())
    sites = sites.reshape(weights.size, -1).astype(np.uint32)
    first = (STRATA + 1) * np.arange(levels.shape[1], dtype=np.uint64) << _POINT
    level, keep = (np.ldexp(x, _POINT).astype(np.uint64) for x in (levels, np.minimum(shares, 1)))
    return AliasTable(sites, (first + level).ravel(), keep, other)


def draw_entries(aliases: AliasTable, words: Any, more: Any) -> Any:
    """A random entry of the alias table, from two random words each."""
    entry = ((words >> 32) * len(aliases.keep) >> 32).astype(jnp.uint32)
    kept = more >> 64 - _POINT < looked_up(aliases.keep, entry)
    return jnp.where(kept, entry, looked_up(aliases.other, entry))


def level_rows(levels: Any, words: Any) -> Any:
    """A row of the `thinning_table` from each word. A level is rounded up or down at random."""
    level = levels + (words >> 64 - _POINT) >> _POINT
    return (level * STRATA + words % STRATA).astype(jnp.uint32)


def looked_up(table: Any, entries: Any) -> Any:
    """``table[entries]``, without a check of the bounds."""
    return table.at[entries].get(mode="promise_in_bounds")


def thinning_table(circuit: Circuit, rng: np.random.Generator) -> np.ndarray:
    """The masks ``[row, leaf, word]`` of the layers that accept. In the last row none does."""
    # A Latin square: at level 1 no two layers accept together, and at no level are two much alike.
    ranks = rng.permutation(STRATA)[(np.arange(STRATA)[:, None] + np.arange(WORD)) % STRATA]
    masks = pack(ranks < np.arange(STRATA + 1)[:, None, None], 1)
    acts = np.array([[rate is not None for rate in leaf] for leaf in circuit.leaves]).T
    table = masks[None, :, :, None] * acts[:, None, None, :, None]
    return np.pad(table.reshape(-1, len(circuit.leaves), 1), [(0, 1), (0, 0), (0, 0)])
