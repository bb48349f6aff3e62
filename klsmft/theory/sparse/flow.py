"""The equations of a chain in time. For each word,

    dP/dt = gain - loss + γ P(last site | the others) (inflow - total).

Here *total* and *inflow* are the probability of its first n - 1 sites in its own table, and in the
table before. They should agree, and the last term damps any error in that. Words that the start
cannot reach stay exactly 0. Where the cluster is the whole chain, its last table obeys the full
master equation, and the others are summed from it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from klsmft.theory.sparse.equations import SumsAt, System


class Flow:
    """The equations for the words that are ``possible``. Rates are in units of the fastest.

    ``floor`` is the absolute tolerance. The ratio of two smaller probabilities means nothing.
    """

    def __init__(self, equations: System, possible: np.ndarray, floor: float) -> None:
        self._equations, self._possible, self.floor = equations, possible, floor
        self._from_last = equations.from_last_table
        self._shortfall = (equations.inflow - equations.totals)[equations.family]
        self._given = equations.given[equations.family]

    def values(self, unknowns: np.ndarray, rates: np.ndarray) -> SumsAt:
        """Gain and loss."""
        unknowns = self._from_last @ (unknowns * self._possible)
        return self._equations.changes.at(unknowns, rates, self.floor)

    def change(self, unknowns: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """dP/dt."""
        values = self.values(unknowns, rates)
        damping = self._damping(values) * (self._shortfall @ unknowns + self._given)
        return np.asarray(self._from_last @ (self._possible * (values.net + damping)))

    def jacobian(self, values: SumsAt) -> Any:
        kept = self._from_last @ sparse.diags_array(self._possible * 1.0)
        damping = sparse.diags_array(self._damping(values)) @ self._shortfall
        return kept @ (values.slopes.by_unknown + damping) @ kept

    def _damping(self, values: SumsAt) -> np.ndarray:
        rate = self._equations.damping
        return rate * values.conditionals if rate else np.zeros(self._equations.size)


def reachable(equations: System, rates: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Which unknowns can ever be above 0: those of the start, and the gain of any possible term."""
    sums, size = equations.changes, equations.size
    entry = np.append(np.arange(size), equations.conditionals.entry)
    term, column = np.nonzero((sums.places >= 0) & (sums.places < len(entry)))
    needs = sparse.csr_array(
        (np.ones(len(term), int), (entry[sums.places[term, column]], term)),
        (size, len(sums.places)),
    )
    gains = sparse.csr_array(sums.counts.T > 0)
    stopped = np.concatenate([0 * entry, rates == 0, [0]])[sums.places].any(1)
    missing, possible = needs.sum(0) + stopped, np.zeros(size, bool)
    new = np.union1d(np.flatnonzero(start > 0), gains[np.flatnonzero(missing == 0)].indices)
    while len(new):
        possible[new] = True
        met = needs[new]
        np.subtract.at(missing, met.indices, met.data)
        gained = gains[met.indices[missing[met.indices] == 0]].indices
        new = np.unique(gained[~possible[gained]])
    return possible
