"""The Markov closure in arrays: a chain read from left to right, one conditional at a time.

``levels[m]`` holds the log probabilities of the patterns of m sites, for m = 0 to n.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.lattices.patterns import Pattern
from klsmft.solvers.krylov import solve_iteratively
from klsmft.solvers.logspace import is_never, log_sum

LONGEST_CORRELATION = 1e8
"""In sites. Sums over all distances lose about as many digits as this length has."""

_LISTED_STATES = 256


def marginals(log_table: Array, states: int, n: int) -> list[Array]:
    """All the levels, by summing the n-cluster's table over its last sites."""
    levels = [log_table]
    for _ in range(n):
        levels.append(log_sum(levels[-1].reshape(-1, states)))
    return levels[::-1]


def log_conditional(levels: list[Array]) -> Array:
    """``[earlier sites, last site]``: log P(the last site | those before it), at the top level."""
    return levels[-1].reshape(-1, len(levels[1])) - _divisor(levels[-2])[:, None]


def extended(levels: list[Array], length: int) -> list[Array]:
    """The levels continued up to ``length`` sites."""
    levels = list(levels)
    while len(levels) <= length:
        levels.append((levels[-1].reshape(len(levels[1]), -1, 1) + log_conditional(levels)).ravel())
    return levels


def probabilities(levels: list[Array], patterns: tuple[Pattern, ...]) -> Array:
    """Short patterns are picked from a list of all words; long ones are read site by site."""
    states = len(levels[1])
    length = max([1, *(x + 1 for pattern in patterns for (x, _), _ in pattern)])
    allowed = np.ones((len(patterns), length, states))
    for index, pattern in enumerate(patterns):
        for (x, _), state in pattern:
            allowed[index, x] = np.arange(states) == state
    if length < 10 and states**length <= _LISTED_STATES:
        words = np.indices((states,) * length).reshape(length, -1)
        matches = allowed[:, np.arange(length)[:, None], words].prod(axis=1)
        return jnp.dot(matches, jnp.exp(extended(levels, length)[length]))
    advance = _advance(levels)

    def read(masks: Array) -> Array:
        start = jnp.exp(levels[-1]).reshape(-1, states)
        return jax.lax.scan(lambda p, mask: (advance(p) * mask, None), start, masks)[0].sum()

    return jax.lax.map(read, jnp.asarray(allowed))


def gap_distribution(levels: list[Array], count: int) -> Array:
    """P(1 0^j 1) / P(1), where 1 is a particle of any species."""
    advance, occupied = _advance(levels), _occupied(levels)

    def next_site(behind: Array, _: None) -> tuple[Array, Array]:
        here = advance(behind)
        return here * (1 - occupied), (here * occupied).sum()

    particles = levels[-1].reshape(-1, len(occupied))[:, 1:]
    given_a_particle = jnp.pad(
        jnp.exp(particles - _divisor(log_sum(levels[1][1:]))), ((0, 0), (1, 0))
    )
    return jax.lax.scan(next_site, given_a_particle, length=count)[1]


def pair_correlation(levels: list[Array], count: int) -> Array:
    """<δn_0 δn_r>, with δn = n - c."""
    advance, (weighted, excess) = _advance(levels), _fluctuation(levels, _occupied(levels) > 0)
    return jax.lax.scan(lambda p, _: (advance(p), (p * excess).sum()), weighted, length=count)[1]


def structure_factor(levels: list[Array], marked: np.ndarray, k: Array) -> Array:
    """The sum over distances is a geometric series in the transfer matrix: one linear solve."""
    advance, (weighted, excess) = _advance(levels), _fluctuation(levels, marked)
    steady, phase = jnp.exp(levels[-1]).reshape(weighted.shape), jnp.exp(1j * k)

    def one_minus_transfer(flat: Array) -> Array:
        p = flat.reshape(weighted.shape)  # the steady state is taken out: its eigenvalue is 1
        return (p - phase * (advance(p) - steady * p.sum())).ravel()

    scale = abs(weighted).sum() + 1e-300
    series = solve_iteratively(one_minus_transfer, (weighted / scale).ravel().astype(complex))
    one_side = scale * (series.reshape(weighted.shape) * excess).sum().real
    trusted = abs(series).sum() < LONGEST_CORRELATION
    return jnp.where(trusted, 2 * one_side - (weighted * excess).sum(), jnp.nan)


def _advance(levels: list[Array]) -> Callable[[Array], Array]:
    """Moves weights on the last n sites, ``[n - 1 earlier sites, last site]``, one site onwards."""
    states, conditional = len(levels[1]), jnp.exp(log_conditional(levels))
    return lambda weights: weights.reshape(states, -1).sum(axis=0)[:, None] * conditional


def _divisor(logs: Array) -> Array:
    """The logs with 0 in place of `NEVER`, so that a conditional probability 0 / 0 is 0."""
    return jnp.where(is_never(logs), 0, logs)


def _occupied(levels: list[Array]) -> np.ndarray:
    return np.minimum(np.arange(len(levels[1])), 1.0)


def _fluctuation(levels: list[Array], marked: np.ndarray) -> tuple[Array, Array]:
    """The cluster's probabilities weighted by δn of its last site, and δn for each state."""
    filling = jnp.exp(levels[1])
    excess = jnp.where(marked, filling[~marked].sum(), -filling[marked].sum())
    return jnp.exp(levels[-1]).reshape(-1, len(filling)) * excess, excess
