"""Alternatives under parallel update, tried in turn: each only if none before it has fired."""

import numpy as np

from klsmft.models.dynamics import ROUND_OFF, Dynamics


def in_turn(dynamics: Dynamics, rates: np.ndarray) -> np.ndarray:
    """From the rates ``[..., site, rate]``, the chance of each if its turn comes."""
    chances = rates.copy()
    for own, group in enumerate(dynamics.alternatives):
        if own == group[0]:
            continue
        left = np.ones(rates.shape[:-1])
        for other in group[: group.index(own)]:
            shift = dynamics.rules[other].origin_of(dynamics.rules[own])
            left -= np.roll(rates[..., dynamics.rate_index[other]], shift, axis=-1)
        rate = rates[..., dynamics.rate_index[own]]
        certain = (rate > 0) & (rate > left - ROUND_OFF)
        chances[..., dynamics.rate_index[own]] = np.where(
            certain, 1, rate / np.maximum(left, 1e-300)
        )
    return chances
