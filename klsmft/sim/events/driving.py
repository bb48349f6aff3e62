"""Rates that change in time, as tables for the kernel.

Moves are drawn at the highest rate that they ever have, and fire with the *share* of it that they
have at that time. This thinning is exact. A tally is then ∫ n × share dt, for which the kernel
replaces each time t by ∫ share dt up to it.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from klsmft.errors import TooLargeError
from klsmft.models.timeline import Timeline

MAX_STEPS = 1_000_000
"""The most parallel steps that an interpolated schedule may span: each needs rates of its own."""


class Driving(NamedTuple):
    """Piecewise polynomials in time, with a *column* for each rate that changes."""

    column_of: np.ndarray
    """``[class of site × tally]``: the column of that rate, or -1 if it is constant."""
    edges: np.ndarray
    """The times at which the pieces begin and end. Without a schedule there are none."""
    shares: np.ndarray
    """``[piece, column, power]``: coefficients in x, which runs from -1 to 1 over the piece."""
    integrals: np.ndarray
    """Those of ∫ share dt from the first edge. An extra last piece holds the whole integral."""
    period: float
    """The period of the schedules, or 0 if they do not repeat."""
    delay: float
    """The lattice's time at which the schedules' time is 0."""


CONSTANT = Driving(
    np.zeros(0, np.int32), np.zeros(0), np.zeros((0,) * 3), np.zeros((0,) * 3), 0.0, 0.0
)


def driving_of(timeline: Timeline, rates: np.ndarray, states: int, parallel: bool) -> Driving:
    """The tables for one point.

    ``rates[class of site, kind]`` indexes the timeline's rates ``[site, rate]``, flattened.
    """
    edges, coefficients, varying = timeline.edges, timeline.coefficients, timeline.varying
    if parallel and coefficients.shape[1] > 1:
        if edges[-1] - edges[0] > MAX_STEPS:
            raise TooLargeError(
                f"under parallel update an interpolated schedule may span {MAX_STEPS:,} steps"
            )
        edges = np.arange(edges[0], np.floor(edges[-1]) + 1)
        coefficients = np.array([timeline.rates(step)[varying] for step in edges[:-1]])[:, None]
    shares = coefficients.swapaxes(1, 2) / timeline.highest[varying][:, None]
    integrals = polynomial.polyint(shares, lbnd=-1, axis=-1) * np.diff(edges)[:, None, None] / 2
    integrals = np.pad(integrals, [(0, 1), (0, 0), (0, 0)])
    integrals[1:, :, 0] += integrals[:-1].sum(-1).cumsum(0)
    columns = np.where(varying.ravel(), varying.cumsum() - 1, -1)[rates]
    column_of = np.pad(columns, [(0, 0), (1, states)], constant_values=-1).astype(np.int32).ravel()
    shares, integrals = np.array(shares, order="C"), np.array(integrals, order="C")
    return Driving(column_of, edges, shares, integrals, timeline.period or 0.0, 0.0)
