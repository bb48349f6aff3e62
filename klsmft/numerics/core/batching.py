"""Running a function of one point over an array of points."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_CACHE_BYTES = 8e6
_MOST_LANES = 128


def lanes_for(working_bytes: float) -> int:
    """How many points to take at once: they should fit the cache, and all wait for the slowest."""
    return int(np.clip(_CACHE_BYTES // working_bytes, 1, _MOST_LANES))


def map_points(function: Callable[..., Any], shape: tuple[int, ...], lanes: int, *args: Any) -> Any:
    """Every leaf of ``args`` starts with ``shape``, and so will every leaf of the result."""
    count = math.prod(shape)
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :]), args)
    if count == 1:
        out = function(*jax.tree.map(lambda x: x[0], flat))
        return jax.tree.map(lambda x: x.reshape(shape + x.shape), out)
    if lanes == 1 or count == 0:
        out = jax.lax.map(lambda point: function(*point), flat)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), out)
    # Equal batches, the last filled up with repeats: a shorter one would be compiled separately.
    batches = math.ceil(count / lanes)
    lanes = math.ceil(count / batches)

    def batched(x: jax.Array) -> jax.Array:
        repeats = jnp.broadcast_to(x[-1], (batches * lanes - count, *x.shape[1:]))
        return jnp.concatenate([x, repeats]).reshape(batches, lanes, *x.shape[1:])

    out = jax.lax.map(lambda batch: jax.vmap(function)(*batch), jax.tree.map(batched, flat))
    return jax.tree.map(
        lambda x: x.reshape(batches * lanes, *x.shape[2:])[:count].reshape(shape + x.shape[2:]), out
    )
