"""Sums of numbers that are known by their logarithms.

At low temperature the probabilities in one equation span hundreds of decades, and the smallest can
decide the flux. So the steady state is found in logarithms throughout.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

NEVER = -1e30
"""log 0, but finite: infinities turn derivatives into NaN."""


def log_sum(logs: Array, axis: int = -1) -> Array:
    """log Σ exp along an axis."""
    peak = jax.lax.stop_gradient(logs).max(axis, keepdims=True)
    return jnp.log(jnp.exp(logs - peak).sum(axis)) + peak.squeeze(axis)


def log_add(logs: Sequence[Array]) -> Array:
    """log Σ exp over several arrays, without stacking them."""
    if len(logs) == 1:
        return logs[0]
    peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, logs))
    return jnp.log(functools.reduce(jnp.add, [jnp.exp(log - peak) for log in logs])) + peak


def log_sums(rows: Sequence[Mapping[int, int]]) -> Callable[[Array], Array]:
    """From the logs of some terms to those of several sums, each given as ``{term: count}``."""
    which = np.zeros((max([1, *map(len, rows)]), len(rows)), np.int32)
    log_counts = np.full(which.shape, NEVER)
    for k, row in enumerate(rows):
        which[: len(row), k], log_counts[: len(row), k] = list(row), np.log(list(row.values()))
    return lambda logs: log_sum(logs[which] + log_counts, axis=0)
