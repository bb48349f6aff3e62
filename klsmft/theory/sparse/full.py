"""The derivative in the density of a chain that is full.

It is carried by the holes, whose share is then lost in round-off. So it is taken from two slightly
emptier chains, and is NaN unless those agree.
"""

from collections.abc import Callable

import numpy as np

from klsmft.theory.sparse.point import ChainProblem, ChainSolution

_FULL, _EMPTIER = 1e-9, (1e-8, 1e-7)
"""Shares of the sites that no particle covers."""


def solution_at(shared: ChainProblem, inputs: np.ndarray, *earlier: np.ndarray) -> ChainSolution:
    """The solution at one point, whose derivatives hold even if the chain is full."""
    layout, start = shared.equations.tables, shared.equations.on_sites(inputs[shared.factors :])
    holes = 1 - layout.dynamics.width * layout.site_states(start)[:, 1:].sum(1).mean()
    full = holes < _FULL and layout.dynamics.conserved and shared.times is None
    return (_Full if full else ChainSolution)(shared, inputs, *earlier)


class _Full(ChainSolution):
    def __init__(self, shared: ChainProblem, inputs: np.ndarray, *earlier: np.ndarray) -> None:
        super().__init__(shared, inputs, *earlier)
        self._shared, self._inputs = shared._replace(other_starts=False), inputs
        self._in_start = np.arange(len(inputs)) >= shared.factors

    def push(self, change: np.ndarray) -> np.ndarray:
        by_rate, of_start = super().push(change * ~self._in_start), change * self._in_start
        return by_rate + (self._limit(lambda near: near.push(of_start)) if of_start.any() else 0)

    def pull(self, weights: np.ndarray) -> np.ndarray:
        by_start = self._limit(lambda near: near.pull(weights) * self._in_start)
        return np.where(self._in_start, by_start, super().pull(weights))

    def _limit(self, derivative: Callable[[ChainSolution], np.ndarray]) -> np.ndarray:
        layout, empty = self._shared.equations.tables, self._inputs.copy()
        empty[self._in_start] = layout.certain(np.zeros(layout.chain.site_classes, int))[
            layout.present
        ]
        near = [ChainSolution(self._shared, (1 - h) * self._inputs + h * empty) for h in _EMPTIER]
        first, second = map(derivative, near)
        agree = abs(first - second).max() <= 1e-4 * abs(first).max()
        return first * (1 if agree and not any(each.result[-2] for each in near) else np.nan)
