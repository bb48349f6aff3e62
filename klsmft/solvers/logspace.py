"""Sums of numbers that are known by their logarithms.

At low temperature the probabilities in one equation span hundreds of decades, and the smallest can
decide the flux. So the steady state is found in logarithms throughout.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.models.rates.evaluation import VANISHING
from klsmft.models.values import array_module

NEVER = -1e30
"""log 0, but finite: infinities turn derivatives into NaN."""

DEEP = -1000.0
"""In time, a log probability below this is followed only roughly."""

SMALLEST = 1e-200
"""A result below this is given as 0."""

LIFTED_ZERO = 1e10 * VANISHING
"""Where a density or a rate of 0 was lifted to `VANISHING`, a probability below this is 0."""


def is_never(logs: Array) -> Array:
    """Whether each of these is the log of an exact zero."""
    return logs < NEVER / 1e6


def log_of(values: Array) -> Array:
    """log P, with `NEVER` where P is not above 0."""
    return jnp.where(values > 0, jnp.log(jnp.where(values > 0, values, 1)), NEVER)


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
    if not any(rows):  # there may be no terms to look up
        return lambda logs: jnp.full(len(rows), NEVER)
    which = np.zeros((max(map(len, rows)), len(rows)), np.int32)
    if which.size > 10_000 + 6 * sum(map(len, rows)):  # padding them all alike would be wasteful
        listed = [(k, term, count) for k, row in enumerate(rows) for term, count in row.items()]
        sums, terms, counts = np.transpose(listed)
        return lambda logs: log_segment_sums(logs[terms] + np.log(counts), sums, len(rows))
    log_counts = np.full(which.shape, NEVER)
    for k, row in enumerate(rows):
        which[: len(row), k], log_counts[: len(row), k] = list(row), np.log(list(row.values()))
    return lambda logs: log_sum(logs[which] + log_counts, axis=0)


def log_segment_sums(logs: Array, segments: Array | np.ndarray, count: int) -> Array:
    """log Σ exp over the members of each segment; `NEVER` for one that has none."""
    peak = jnp.full(count, NEVER).at[segments].max(jax.lax.stop_gradient(logs))
    total = jnp.zeros(count).at[segments].add(jnp.exp(logs - peak[segments]))
    return jnp.log(jnp.where(total > 0, total, 1)) + peak


def picked(values: Array, places: np.ndarray) -> Array:
    """``values[places].sum(0)``. If it is small, a matrix product has the faster derivative."""
    if len(values) * max(places.shape[1], len(values)) > 100_000:
        return values[places].sum(0)
    return jnp.dot(np.eye(len(values))[places].sum(0), values)


def flushed(values: Any, least: Any) -> Any:
    """Zero in place of what is smaller than ``least``, but with the derivative kept."""
    xp = array_module(values, least)
    small = xp.where(abs(values) < least, values, 0)
    return values - (small if xp is np else jax.lax.stop_gradient(small))
