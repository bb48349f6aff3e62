"""The cumulants of Q per unit of time, by perturbation theory in s.

Weigh each jump with exp(s × its count). The largest eigenvalue of the generator is then
λ(s) = Σ λ_k s^k, and k! λ_k is the k-th cumulant. With L(s) = Σ L_k s^k, and the right eigenvector
1 + Σ r_k s^k with π r_k = 0, the terms in s^k of L r = λ r are

    λ_k = π Σ_m L_m r_(k-m),        -L_0 r_k = Σ_m (L_m - λ_m) r_(k-m),        m = 1 to k.

Under parallel update the eigenvalue is exp(λ) - 1 instead.
"""

import math
from dataclasses import replace

import numpy as np

from klsmft.exact.jumps import Jumps, Relaxation

MAX_ORDER = 10
_ROUND_OFF = 1e-12


def cumulants(jumps: Jumps, stationary: np.ndarray, order: int) -> np.ndarray:
    """The first ``order`` cumulants of Q per unit of time, for an irreducible Markov chain."""
    mean = float(stationary @ jumps.total(jumps.count))
    if order == 1 or not jumps.count.any():
        return np.append(mean, np.zeros(order - 1))
    relaxation, largest = Relaxation(jumps.transitions, stationary), abs(jumps.count).max()
    # Count Q + r_1(state) in place of Q. A move that is soon undone then adds almost nothing, and
    # the variance is a sum of squares, free of cancellation. The second pass refines the first.
    for _ in range(2):
        jumps = jumps.gauged(relaxation.backwards(jumps.total(jumps.count)))
    counts = jumps.count - mean * jumps.parallel
    jumps = replace(jumps, count=np.where(abs(counts) > _ROUND_OFF * largest, counts, 0))

    vectors, series = [np.ones(jumps.states)], [0.0]
    for k in range(1, order + 1):
        terms = (
            jumps.count**m / math.factorial(m) * vectors[k - m][jumps.target]
            for m in range(1, k + 1)
        )
        driven = jumps.total(sum(terms, np.zeros(1)))
        series.append(stationary @ driven)
        if k < order:
            source = driven - sum(series[m] * vectors[k - m] for m in range(1, k + 1))
            vectors.append(relaxation.backwards(source) if k > 1 else 0 * source)
    series = _log_of_one_plus(series) if jumps.parallel else series
    return np.array([mean, *(math.factorial(k) * series[k] for k in range(2, order + 1))])


def _log_of_one_plus(series: list[float]) -> list[float]:
    """The power series of y = ln(1 + x), from y' (1 + x) = x'."""
    found = [0.0]
    for k in range(1, len(series)):
        found.append(series[k] - sum(m * found[m] * series[k - m] for m in range(1, k)) / k)
    return found
