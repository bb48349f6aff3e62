"""Diffusion coefficients, from the displacements of the tracers.

The variance of a displacement tends to 2 D t + constant on each axis. D is taken from its slope,
which settles far sooner than its ratio to t, in one of four *windows* of lags, each from some t to
4t. A short window has the smallest error, and a long one the smallest bias. So the first window is
found whose slope agrees with those of all longer ones, and the next after it is used. Any change
between those two, beyond chance, adds half of itself to the error.

The summed displacement gives one sample where the tracers give thousands, too few to show a slow
relaxation. So its window must also be one in which the tracers have all but settled.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from klsmft.estimate import Estimate
from klsmft.sim.events.particles import in_single_file
from klsmft.sim.events.timetable import LAGS, LEVELS, TICKS
from klsmft.sim.measure.statistics import jackknife
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record

_WINDOWS = LEVELS - 1
_CHANCE = 0.00135
"""Slopes agree unless they differ by three errors, or by what is as rare with few replicas."""
_LEAST_HOPS = 4
"""In a window's shortest lag, of each particle; or of each hole, if those are fewer."""


class _Sums(NamedTuple):
    """Over some replicas. Each is ``[..., point, lag, axis, family]``, or broadcasts to that."""

    displacements: np.ndarray
    windows: np.ndarray
    moved: np.ndarray
    squared: np.ndarray
    squared_sum: np.ndarray
    squared_steps: np.ndarray
    particles: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """Of one particle's displacement."""
        return np.asarray(
            self.squared / self.displacements - (self.moved / self.displacements) ** 2
        )

    @property
    def variance_of_sum(self) -> np.ndarray:
        """Of the summed displacement, per particle."""
        return np.asarray((self.squared_sum - self.moved**2 / self.windows) / self.displacements)


_Formula = Callable[[_Sums], np.ndarray]
"""It gives ``[..., point, window, axis, family]``, with a single axis unless that is wanted."""


class Diffusion:
    """Results are ``[point, family]``, with any further axis before the last."""

    def __init__(self, plan: Plan, record: Record) -> None:
        self._plan, self._sweeps, tracks = plan, plan.sweeps << record.doublings, record.tracks
        self.lags = LAGS * (self._sweeps / TICKS) if plan.times is None else plan.times
        counts = np.moveaxis(tracks["counts"], -1, 0)[..., None, :]
        moments = np.moveaxis(tracks["moments"], (-2, -1), (0, -2))
        self._hops, steps = np.moveaxis(tracks["hops"], -1, 0)
        self._particles = counts[0, :, :, 0, 0] / counts[1, :, :, 0, 0]
        each = (x[:, :, None, None] for x in (steps, self._particles))
        self._sums = _Sums(*counts, *moments, *each)

    def mean_square_displacement(self) -> Estimate:
        return self._estimate(lambda sums: sums.variance.sum(-2))

    def tracer(self) -> Estimate:
        return self._in_window(self._tracer, self._tracer_window)[:, 0]

    def tracer_by_axis(self) -> Estimate:
        return self._in_window(lambda sums: self._slopes(sums.variance), self._tracer_window)

    def summed(self) -> Estimate:
        return self._in_window(self._summed, self._summed_window)[:, 0]

    def correlation_factor(self) -> Estimate:
        def factor(sums: _Sums) -> np.ndarray:
            steps = sums.squared_steps / (sums.particles * self._sweeps)
            return np.asarray(2 * self._plan.lattice.dim * self._tracer(sums) / steps)

        return self._in_window(factor, self._tracer_window)[:, 0]

    def haven_ratio(self) -> Estimate:
        def ratio(sums: _Sums) -> np.ndarray:
            tracer = _chosen(self._tracer(sums), self._tracer_window)
            return np.asarray(tracer[..., None, :, :] / self._summed(sums))

        return self._in_window(ratio, self._summed_window)[:, 0]

    @cached_property
    def exchanged(self) -> np.ndarray:
        """Whether its particles come or go."""
        first = [kind[0] for kind in self._plan.counted]
        return np.asarray(self._acting[:, first] @ self._plan.particles.exchanged)

    @cached_property
    def single_file(self) -> np.ndarray:
        """Whether they stay, and never pass each other. A particle that is alone has no need to."""
        plan = self._plan
        distinct, which = np.unique(self._acting, axis=0, return_inverse=True)
        found = np.array(
            [in_single_file(plan.dynamics, plan.particles.family, x) for x in distinct]
        )
        present = self._particles.mean(0)
        crowded = (present.sum(-1, keepdims=True) > 1) & (present > 0)
        return np.asarray(found[which.ravel()] & crowded & ~self.exchanged)

    def unsettled(self, chance: float) -> np.ndarray:
        """Whether even the longest window is too short, by a test that errs with this chance."""
        tests = (self._agrees(slope, chance / 2)[:, -2] for slope in (self._tracer, self._summed))
        settled = np.all([*tests, self._long_enough[:, -1]], axis=0)
        return np.asarray(~settled & ~self._undefined & (self._hops.sum(0) > 0))

    @property
    def _undefined(self) -> np.ndarray:
        return np.asarray(self.exchanged | self.single_file)

    @property
    def _acting(self) -> np.ndarray:
        """``[point, rule]``."""
        plan = self._plan
        if plan.lattice.uneven:
            return np.asarray(plan.site_rates.any(1))
        return plan.rates[:, list(plan.dynamics.rate_index)] > 0

    def _tracer(self, sums: _Sums) -> np.ndarray:
        return np.asarray(self._slopes(sums.variance).sum(-2, keepdims=True) / self._plan.model.dim)

    def _summed(self, sums: _Sums) -> np.ndarray:
        slopes = self._slopes(sums.variance_of_sum)
        return np.asarray(slopes.sum(-2, keepdims=True) / self._plan.model.dim)

    def _slopes(self, variance: np.ndarray) -> np.ndarray:
        spans = np.diff(self.lags[::2])[:, None, None]
        return np.asarray(np.diff(variance[..., ::2, :, :], axis=-3) / (2 * spans))

    @cached_property
    def _tracer_window(self) -> np.ndarray:
        return _after_first(self._agrees(self._tracer, _CHANCE), self._long_enough)

    @cached_property
    def _summed_window(self) -> np.ndarray:
        tracer, summed = self._estimate(self._tracer).value, self._estimate(self._summed)
        with np.errstate(all="ignore"):
            left = abs(tracer / _chosen(tracer, self._tracer_window)[:, None] - 1)
            settled = ~(left > abs(summed.error / summed.value) / 2)[:, :, 0]
        settled |= np.arange(_WINDOWS)[:, None] >= self._tracer_window[:, None]
        return _after_first(self._agrees(self._summed, _CHANCE), self._long_enough & settled)

    @cached_property
    def _long_enough(self) -> np.ndarray:
        """``[point, window, family]``. Between two hops every slope is that of f = 1."""
        plan, particles = self._plan, self._particles.mean(0)
        holes = np.prod(plan.lattice.shape) - plan.model.width * particles.sum(-1, keepdims=True)
        carriers = np.where(holes > 0, np.minimum(particles, holes), particles).clip(1)
        rate = self._hops.mean(0) / (carriers * self._sweeps)
        return np.asarray(rate[:, None] * self.lags[:-1:2, None] >= _LEAST_HOPS)

    def _agrees(self, slope: _Formula, chance: float) -> np.ndarray:
        """``[point, window, family]``: whether no longer window differs from it."""

        def differences(sums: _Sums) -> np.ndarray:
            each = slope(sums)
            return np.asarray(each - each.swapaxes(-2, -3))

        found, freedom = self._estimate(differences), max(self._plan.layout.replicas - 1, 1)
        differs = abs(found.value) > -stdtrit(freedom, chance) * found.error
        return np.asarray(~(differs & np.tri(_WINDOWS, k=-1, dtype=bool).T[..., None]).any(2))

    def _in_window(self, formula: _Formula, window: np.ndarray) -> Estimate:
        found = self._estimate(lambda sums: _chosen(formula(sums), window))
        change = self._estimate(lambda x: _chosen(np.diff(formula(x), axis=-3), window - 1))
        error = np.sqrt(found.error**2 + (change.value**2 - change.error**2).clip(0) / 4)
        blank = np.where(self._undefined, np.nan, 0)[:, None]
        return Estimate(found.value + blank, error + blank)

    def _estimate(self, formula: _Formula) -> Estimate:
        return jackknife(lambda *sums: formula(_Sums(*sums)), *self._sums)


def _after_first(agrees: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The shortest window that is allowed and follows one that agrees, or else the longest."""
    good = agrees[:, :-1] & allowed[:, 1:]
    return np.where(good.any(1), 1 + good.argmax(1), _WINDOWS - 1)


def _chosen(values: np.ndarray, window: np.ndarray) -> np.ndarray:
    """From ``[..., point, window, axis, family]``, that of the window ``[point, family]``."""
    index = np.broadcast_to(window[:, None, None], values[..., :1, :, :].shape)
    return np.take_along_axis(values, index, -3)[..., 0, :, :]
