"""The equations of a chain in time, with the derivatives of where they lead.

The plain probabilities are followed, and what the start cannot reach stays exactly 0.
The equations would keep any disagreement between neighbouring tables, so a term that is zero
without one damps it.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from klsmft.numerics.core.failure import Outcome
from klsmft.numerics.profile.equations import SumsAt, System
from klsmft.numerics.profile.stepping import (
    TOLERANCE,
    Path,
    Stalled,
    implicit_steps,
    updates,
    values_at,
)


class Trajectory:
    """From a start to the given times. Rates are in units of the fastest."""

    def __init__(
        self, equations: System, rates: np.ndarray, start: np.ndarray, times: np.ndarray
    ) -> None:
        self._equations, self._rates, self._start, self._times = equations, rates, start, times
        self._parallel = equations.tables.dynamics.update == "parallel"
        self._damping = 0.5 if self._parallel else 4.0
        self._shortfall = (equations.inflow - equations.totals)[equations.family]
        self._possible = _reachable(equations, rates, start)
        seeds = np.append(equations.tables.site_states(equations.on_sites(start)), rates)
        self._floor = 1e-2 * TOLERANCE * max(seeds[seeds > 0].min(), 1e-20)
        self._path: Path | None = None
        try:
            self.unknowns = np.maximum(self._forwards(keep=False)[0], 0)
            self.outcome = Outcome.FOUND
        except Stalled:
            self.unknowns, self.outcome = np.outer(times, start) * np.nan, Outcome.STALLED
        disagreement = (equations.totals - equations.inflow)[1:] @ self.unknowns.T
        if abs(disagreement).max(initial=0) > 1e-6:
            self.outcome = Outcome.SENSITIVE

    def push(self, rates: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The change of the unknowns ``[time, unknown]``, for one of the rates and the start."""
        no_rate, no_start = self._zeros()
        if rates[no_rate].any() or start[no_start].any():
            return self.unknowns * np.nan
        both = np.append(start, rates)
        return self._linear(self._along, both, self._times, abs(both).max())[:, : len(start)]

    def pull(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of Σ weights × unknowns in the rates and in the start, found backwards."""
        size, edges = self._equations.size, np.append(0, self._times)
        now = np.zeros(size + len(self._rates))
        for k in reversed(range(len(self._times))):

            def transposed(back: float, late: float = edges[k + 1]) -> Any:
                return self._along(max(late - back - self._parallel, 0)).T

            now[:size] += weights[k] * self._possible
            (now,) = self._linear(transposed, now, np.diff(edges[k : k + 2]), abs(weights).max())
        no_rate, no_start = self._zeros()
        return np.where(no_rate, np.nan, now[size:]), np.where(no_start, np.nan, now[:size])

    def _linear(
        self, matrix: Any, start: np.ndarray, times: np.ndarray, scale: float
    ) -> np.ndarray:
        """Follow dx/dt = matrix(t) x, for values of about this scale."""
        matrix = functools.lru_cache(maxsize=1)(matrix)
        equations = lambda t, x: matrix(t) @ x, lambda t, _: matrix(t)
        steps = self._steps(*equations, start, times[-1], TOLERANCE * (scale or 1))
        return values_at(steps, start, times)[0]

    def _zeros(self) -> tuple[np.ndarray, np.ndarray]:
        """The rates and unknowns of 0 that would lead where the course does not: no derivative."""
        leak = abs(self._values(self._possible * 0.5).slopes.by_factor).T @ ~self._possible
        return (leak > 0) & (self._rates == 0), ~self._possible

    def _values(self, unknowns: np.ndarray) -> SumsAt:
        return self._equations.changes.at(unknowns * self._possible, self._rates, self._floor)

    def _jacobian(self, values: SumsAt) -> Any:
        kept = sparse.diags_array(self._possible * 1.0)
        damping = sparse.diags_array(self._damping * values.conditionals) @ self._shortfall
        return kept @ (values.slopes.by_unknown + damping) @ kept

    def _change(self, _: float, unknowns: np.ndarray) -> np.ndarray:
        values, equations = self._values(unknowns), self._equations
        shortfall = self._shortfall @ unknowns + equations.tables.chain.ends * (equations.site == 0)
        return np.asarray(
            self._possible * (values.net + self._damping * values.conditionals * shortfall)
        )

    def _along(self, time: float) -> Any:
        """The Jacobian on the way, of the unknowns and then of the rates, which stay put."""
        self._path = self._path or self._forwards(keep=True)[1]
        values = self._values(self._path(time))
        matrix = sparse.hstack([self._jacobian(values), values.slopes.by_factor], format="csr")
        matrix.resize(matrix.shape[1], matrix.shape[1])
        return matrix

    def _forwards(self, keep: bool) -> tuple[np.ndarray, Path]:
        """It stops where nothing moves any more: conditionals of round-off would make no sense."""

        def jacobian(_: float, now: np.ndarray) -> Any:
            return self._jacobian(self._values(now))

        def resting(now: np.ndarray) -> bool:
            return bool(abs(self._change(0, now)).max() < 1e-3 * self._floor)

        steps = self._steps(self._change, jacobian, self._start, self._times[-1], self._floor)
        found, path = values_at(steps, self._start, self._times, keep, resting)
        return found * self._possible, path

    def _steps(self, *problem: Any) -> Iterator[tuple[float, Path]]:
        most = 10_000 + 100 * self._equations.tables.chain.length
        return updates(*problem) if self._parallel else implicit_steps(most, *problem)


def _reachable(equations: System, rates: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Which unknowns can ever be above 0: those of the start, and the gain of any possible term."""
    sums, size = equations.changes, equations.size
    term, column = np.nonzero((sums.places >= 0) & (sums.places < 2 * size))
    needs = sparse.csr_array(
        (np.ones(len(term), int), (sums.places[term, column] % size, term)),
        (size, len(sums.places)),
    )
    gains = sparse.csr_array(sums.counts.T > 0)
    stopped = np.concatenate([np.zeros(2 * size), rates == 0, [0]])[sums.places].any(1)
    missing, possible = needs.sum(0) + stopped, np.zeros(size, bool)
    new = np.union1d(np.flatnonzero(start > 0), gains[np.flatnonzero(missing == 0)].indices)
    while len(new):
        possible[new] = True
        met = needs[new]
        np.subtract.at(missing, met.indices, met.data)
        gained = gains[met.indices[missing[met.indices] == 0]].indices
        new = np.unique(gained[~possible[gained]])
    return possible
