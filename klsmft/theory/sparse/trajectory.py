"""A chain followed in time, and the derivatives of where it gets to."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from klsmft.solvers import stepping
from klsmft.solvers.failure import Outcome
from klsmft.solvers.stepping import TOLERANCE, Path, Stalled, Steps, values_at
from klsmft.theory.sparse.equations import SumsAt, System
from klsmft.theory.sparse.flow import Flow, reachable

_LONG_STEPS = 6


class Trajectory:
    """The solution from a start up to the given times. Rates are in units of the fastest."""

    def __init__(
        self, equations: System, rates: np.ndarray, start: np.ndarray, times: np.ndarray
    ) -> None:
        self._equations, self._rates, self._start, self._times = equations, rates, start, times
        self._parallel = equations.tables.dynamics.update == "parallel"
        self._from_last = equations.from_last_table
        self._possible = reachable(equations, rates, start)
        seeds = np.append(equations.tables.site_states(equations.on_sites(start)), rates)
        self._slowest = seeds[seeds > 0].min()
        self.floor = _floor_for(self._slowest, bool(equations.tables.dynamics.conserved))
        """The absolute tolerance."""
        self._flow = Flow(equations, self._possible, self.floor)
        self.stopped = np.inf
        """The time of the last step, which is early if everything has come to rest."""
        try:
            self.unknowns = np.maximum(self._forwards(keep=False)[0], 0)
            self.outcome = Outcome.FOUND
        except Stalled:
            self.unknowns, self.outcome = np.outer(times, start) * np.nan, Outcome.STALLED
        disagreement = (self.unknowns @ (equations.totals - equations.inflow).T - equations.given)[
            :, 1:
        ]
        if abs(disagreement).max(initial=0) > 1e-6:
            self.outcome = Outcome.SENSITIVE

    def push(self, rates: np.ndarray, start: np.ndarray) -> np.ndarray:
        """δP ``[time, unknown]``, for a change of the rates and of the start."""
        if rates[self._zero_rates(self._possible)].any() or start[~self._possible].any():
            return self.unknowns * np.nan
        return self._tangent(rates, start, self._times)

    def pull(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of Σ weights × unknowns in the rates and in the start."""
        by_rate, by_start = self._adjoint(weights, self._times)
        by_rate[self._zero_rates(self._possible)] = by_start[~self._possible] = np.nan
        return by_rate, by_start

    def _tangent(self, rates: np.ndarray, start: np.ndarray, times: np.ndarray) -> np.ndarray:
        """d(δP)/dt = J δP + (∂f/∂r) δr, forwards in time."""
        both = np.append(start, rates)
        return self._linear(self._matrix_at, both, times, abs(both).max())[:, : len(start)]

    def _adjoint(self, weights: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """dλ/dt = -Jᵀ λ, backwards in time. The gradient is ∫ λ (∂f/∂r) dt, and λ(0)."""
        size, edges = self._equations.size, np.append(0, times)
        now = np.zeros(size + len(self._rates))
        for k in reversed(range(len(times))):

            def transposed(back: float, late: float = edges[k + 1]) -> Any:
                return self._matrix_at(max(late - back - self._parallel, 0)).T

            now[:size] += weights[k] * self._possible
            (now,) = self._linear(transposed, now, np.diff(edges[k : k + 2]), abs(weights).max())
        return now[size:].copy(), now[:size].copy()

    def _linear(
        self, matrix: Any, start: np.ndarray, times: np.ndarray, scale: float
    ) -> np.ndarray:
        """Follow dx/dt = matrix(t) x, for values of about this scale."""
        matrix = functools.lru_cache(maxsize=1)(matrix)
        equations = lambda t, x: matrix(t) @ x, lambda t, _: matrix(t)
        steps = self._steps(*equations, start, times[-1], TOLERANCE * (scale or 1))
        return values_at(steps, start, times)[0]

    def _zero_rates(self, present: np.ndarray) -> np.ndarray:
        """The rates of 0 that would lead from these patterns to others. They have no derivative."""
        leak = abs(self._values(present * 0.5).slopes.by_factor).T @ ~present
        return np.asarray((leak > 0) & (self._rates == 0))

    def _values(self, unknowns: np.ndarray) -> SumsAt:
        return self._flow.values(unknowns, self._rates)

    def _change(self, _: float, unknowns: np.ndarray) -> np.ndarray:
        return self._flow.change(unknowns, self._rates)

    def _matrix_at(self, time: float) -> Any:
        """The matrix [[J, ∂f/∂r], [0, 0]] at that time, which acts on (δP, δr)."""
        return self._matrix_at_rest if time > self.stopped else self._matrix(self._path(time))

    @functools.cached_property
    def _matrix_at_rest(self) -> Any:
        return self._matrix(self.unknowns[-1])

    def _matrix(self, unknowns: np.ndarray) -> Any:
        values = self._values(unknowns)
        matrix = sparse.hstack(
            [self._flow.jacobian(values), self._from_last @ values.slopes.by_factor], format="csr"
        )
        matrix.resize(matrix.shape[1], matrix.shape[1])
        return matrix

    @functools.cached_property
    def _path(self) -> Path:
        return self._forwards(keep=True)[1]

    def _forwards(self, keep: bool) -> tuple[np.ndarray, Path]:
        """Integrate, but stop once at rest, where conditionals would become ratios of round-off."""

        def jacobian(_: float, now: np.ndarray) -> Any:
            return self._flow.jacobian(self._values(now))

        def resting(now: np.ndarray) -> bool:
            """Round-off in gain minus loss counts as rest, if the slowest rate stands above it."""
            round_off = min(1e-15, 1e-8 * self._slowest)
            return bool(abs(self._change(0, now)).max() < 1e-3 * self.floor + round_off)

        steps = self._steps(self._change, jacobian, self._start, self._times[-1], self.floor)
        found, path, self.stopped = values_at(steps, self._start, self._times, keep, resting)
        return found * self._possible, path

    def _steps(self, f: Any, jacobian: Any, start: np.ndarray, end: float, floor: float) -> Steps:
        if self._parallel:
            return stepping.discrete_steps(f, start, end)
        max_steps = 10_000 + 100 * self._equations.tables.chain.length
        return stepping.implicit_steps(f, jacobian, start, end, floor, max_steps)


class Relaxation(Trajectory):
    """A trajectory to its steady state, with the derivatives of that state alone.

    Once it is at rest, a perturbation obeys d(δP)/dt = J δP + (∂f/∂r) δr with a constant J, among
    the patterns that have not died out. A few implicit steps as long as the whole trajectory take
    it to its limit. The path matters only if J has modes that do not decay, as when the rules
    conserve something or freeze.
    """

    def push(self, rates: np.ndarray, start: np.ndarray) -> np.ndarray:
        if rates[self._undefined].any() or start[~self._possible].any():
            return self.unknowns[-1:] * np.nan
        if not self._resolved:
            early, late = super().push(rates, start)
            return _unless_drifting(late, late - early, abs(late).max() + abs(rates).max())[None]
        change = np.zeros_like(start)
        if self._has_null_mode:
            (change,) = self._tangent(rates, start, np.array([self.stopped]))
        forcing = self._times[-1] * (self._by_factor @ rates)
        steps = [change * self._alive]
        for _ in range(_LONG_STEPS):
            steps.append(self._long_step.solve(steps[-1] + forcing))
        scale = abs(steps[-1]).max() + abs(rates).max()
        return _unless_drifting(self._from_last @ steps[-1], steps[-1] - steps[-2], scale)[None]

    def pull(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._resolved:
            weights = weights * self._alive
            early, _ = self._adjoint(weights, self._times[:1])
            by_rate, by_start = super().pull(np.vstack([0 * weights, weights]))
            settled = abs(by_rate - early) <= 1e-4 * (abs(early) + abs(weights).max())
            if not (settled | self._undefined).all():
                return by_rate * np.nan, by_start * np.nan
            return np.where(self._undefined, np.nan, by_rate), by_start
        # A multiple of the last table's total, which is always 1, is taken off the weights.
        last = self._equations.site == self._equations.site[-1]
        mean = weights[-1] @ self.unknowns[-1]
        left = (weights[-1] @ self._from_last - mean * last) * self._alive
        parts = []
        for _ in range(_LONG_STEPS):
            left = self._long_step.solve(left, "T")
            parts.append(self._times[-1] * (left @ self._by_factor))
        by_rate, by_start = np.sum(parts, axis=0), np.zeros_like(left)
        # A rate that breaks a conservation law has an effect that grows without limit.
        drifts = abs(parts[-1]) > 1e-4 * (abs(by_rate) + abs(weights).max())
        if self._has_null_mode and abs(left).max() > TOLERANCE * abs(weights).max():
            on_the_way, by_start = self._adjoint(left[None], np.array([self.stopped]))
            by_rate += on_the_way
        by_rate[self._undefined | drifts] = by_start[~self._possible] = np.nan
        return by_rate, by_start

    @functools.cached_property
    def _alive(self) -> np.ndarray:
        """The patterns that remain, with the rare ones that those keep producing."""
        # What is dying out stops at the round-off of the rest, even if the tolerance is lower.
        remnant = 10 * _floor_for(self._slowest, conserved=False)
        return reachable(self._equations, self._rates, self.unknowns[-1] > remnant)

    @property
    def _resolved(self) -> bool:
        """Whether every remaining pattern is above the tolerance. If not, such long steps would
        break the conservation laws, and the perturbation has to be followed all the way."""
        return bool(self.unknowns[-1][self._alive].min() > 10 * self.floor)

    @functools.cached_property
    def _undefined(self) -> np.ndarray:
        """The rates of 0 that would lead to other patterns, or break a conservation law."""
        drifts = abs(self._conserved @ self._by_factor) > 1e-8
        leaks = self._zero_rates(self._alive) | self._zero_rates(self._possible)
        return np.asarray(leaks | drifts & (self._rates == 0))

    @functools.cached_property
    def _at_rest(self) -> SumsAt:
        return self._values(self.unknowns[-1] * self._alive)

    @functools.cached_property
    def _by_factor(self) -> Any:
        alive = sparse.diags_array(self._alive * 1.0)
        return alive @ self._from_last @ self._at_rest.slopes.by_factor

    @functools.cached_property
    def _long_step(self) -> Any:
        """The LU factors of 1 - tJ, for δP ← (1 - tJ)⁻¹ (δP + t (∂f/∂r) δr)."""
        alive = sparse.diags_array(self._alive * 1.0)
        jacobian = alive @ self._flow.jacobian(self._at_rest) @ alive
        return splu((sparse.eye_array(len(self._alive)) - self._times[-1] * jacobian).tocsc())

    @functools.cached_property
    def _conserved(self) -> np.ndarray:
        """A random left null vector of J, which is a conserved quantity; 0 if there is none."""
        weights = np.random.default_rng(0).normal(size=len(self._alive)) * self._alive
        for _ in range(_LONG_STEPS):
            weights = self._long_step.solve(weights, "T")
        return weights

    @property
    def _has_null_mode(self) -> bool:
        return bool(abs(self._conserved).max() > 1e-8)


def _unless_drifting(values: np.ndarray, drift: np.ndarray, scale: float) -> np.ndarray:
    """NaN for a perturbation that has not reached a limit."""
    return np.where(abs(drift).max() <= 1e-4 * scale, values, np.nan)


def _floor_for(seed: float, conserved: bool) -> float:
    """The absolute tolerance, given the smallest rate or share of the start, which may grow.

    It is far below that seed, but if possible above the round-off of the large probabilities. Not
    so under a conservation law, which patterns below the tolerance would slowly break.
    """
    seed = max(seed, 1e-20)
    return max(1e-2 * TOLERANCE * seed, 0 if conserved else min(1e-12, 1e-7 * seed))
