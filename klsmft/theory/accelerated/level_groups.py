"""Running one piece of code for the patterns of many lengths.

XLA would compile each length separately, and take minutes over twenty of them. So several lengths
are padded to the largest and share one loop. That wastes little, as sizes fall geometrically.
"""

import jax.numpy as jnp
from jax import Array

_CHEAP = 1 << 17
"""Up to this many entries, padding costs less than compiling another loop."""


def level_groups(lengths: range, states: int) -> list[range]:
    """Split the lengths into a few runs, shortest first."""
    groups: list[range] = []
    budget = max(2 * states ** lengths[-1], _CHEAP)
    while lengths:
        count = max(budget // states ** lengths[-1], 2)
        if len(lengths) == count + 1:  # a loop of one pass would be unrolled, and compile badly
            count += 1
        groups.insert(0, lengths[-count:])
        lengths, budget = lengths[:-count], max(budget // 2, _CHEAP)
    return groups


def padded(values: Array, size: int) -> Array:
    return jnp.pad(values, (0, size - len(values)))
