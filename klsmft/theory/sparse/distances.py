"""Gaps and correlations on a ring, as functions of the distance.

The tables define a Markov chain of words. Weights w on the words that end at one site move to the
next site by the transfer matrix T:

    (w T)(s_2 ... s_{n+1}) = Σ over s_1 of w(s_1 ... s_n) P(s_{n+1} | s_2 ... s_n).
"""

from typing import Any

import jax
import numpy as np

from klsmft.models.values import array_module
from klsmft.theory.dense.transfer import LONGEST_CORRELATION
from klsmft.theory.sparse.tables import Tables, summed_over


def gap_distribution(layout: Tables, tables: Any, count: int) -> Any:
    """``[..., g]``: P(1 0^g 1) / P(1), where 1 is a particle of any species."""
    occupied = _occupied(layout)
    density = (tables @ occupied).mean(-1)[..., None]
    gaps = _walk(layout, tables, occupied, 1 - occupied, count)
    return gaps / array_module(tables).where(density > 0, density, 1)


def pair_correlation(layout: Tables, tables: Any, count: int) -> Any:
    """``[..., r]``: ⟨n_i n_{i+r}⟩ - c², averaged over the sites i."""
    occupied = _occupied(layout)
    density = (tables @ occupied).mean(-1)[..., None]
    pairs = _walk(layout, tables, occupied, np.ones_like(occupied), count)
    return array_module(tables).concatenate([density, pairs[..., :-1]], -1) - density**2


def structure_factor(layout: Tables, table: Any, marked: np.ndarray, k: Any) -> Any:
    """``[..., k]``, for the one table ``[..., word]`` of a uniform ring; NaN if not to be trusted.

    With w = P δn, the sum over r ≥ 0 is the geometric series w (1 - e^{ik} T)⁻¹ δn. The steady
    state is taken out of T, where it has the eigenvalue 1.
    """
    xp, words, occupied = (
        array_module(table, k),
        layout.words,
        marked[layout.words.letters[:, -1]] * 1.0,
    )
    follows = words.prefix[:, None] == words.suffix
    transfer = layout.conditionals(table, xp)[..., None] * follows - table[..., None]
    excess = (occupied - (table @ occupied)[..., None])[..., None, :]
    weighted = table[..., None, :] * excess
    # The tiny damping keeps a crystal, whose series diverges, from making the matrix singular.
    phases = (1 - 1e-15) * xp.exp(1j * k)[:, None, None]
    matrices = np.eye(len(occupied)) - phases * transfer[..., None, :, :]
    series = xp.linalg.solve(matrices, weighted[..., None] + 0 * phases)[..., 0]
    trusted = abs(series).sum(-1) <= LONGEST_CORRELATION * abs(weighted).sum(-1)
    return xp.where(trusted, ((2 * series.real - weighted) * excess).sum(-1), np.nan)


def _occupied(layout: Tables) -> np.ndarray:
    """``[word]``: 1 if its last site holds a particle."""
    return np.minimum(layout.words.letters[:, -1], 1.0)


def _walk(layout: Tables, tables: Any, ends: np.ndarray, between: np.ndarray, count: int) -> Any:
    """``[..., g]``: the chance of two ``ends`` with g sites ``between``, averaged over the ring."""
    xp = array_module(tables)
    conditionals = layout.conditionals(tables, xp)

    def next_site(weights: Any, _: object) -> tuple[Any, Any]:
        here = summed_over(xp.roll(weights, 1, -2), layout.words.earlier, xp) * conditionals
        return here * between, (here @ ends).mean(-1)

    if xp is not np:
        return xp.moveaxis(jax.lax.scan(next_site, tables * ends, length=count)[1], 0, -1)
    weights, found = tables * ends, np.empty((*tables.shape[:-2], count))
    for gap in range(count):
        weights, found[..., gap] = next_site(weights, None)
    return found
