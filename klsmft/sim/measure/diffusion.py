"""Diffusion coefficients, from the displacements of the tracers.

On each axis the variance of a displacement tends to 2 D t + constant. D is taken from its slope,
which settles far sooner than its ratio to t, in one of four *windows* of lags, each from some t to
4t. A short window has the smallest error, and a long one the smallest bias. So the first window is
found whose slope agrees with those of all longer ones, and the next after it is used. If the slopes
of those two differ by more than chance, half of the excess is added to the error in quadrature.

The summed displacement of all particles, which gives D_σ, has one sample where the tracers have
thousands. That is too few to show a slow relaxation, so its window must also be one in which the
tracers' slope has nearly settled.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from klsmft.estimate import Estimate
from klsmft.sim.events.particles import single_file_families
from klsmft.sim.events.timetable import LAGS, LEVELS, TICKS
from klsmft.sim.measure.statistics import jackknife
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record

_WINDOWS = LEVELS - 1
_DIFFER_BY_CHANCE = 0.00135
"""The chance of a normal deviate above 3. Slopes differ if Student's test finds that as rare."""
_LEAST_HOPS = 4
"""The hops that each particle must make in a window's shortest lag; each hole, if those are fewer.
"""
_RIGID = 0.01
"""N particles move as one body if N D* and D_σ differ by less than this share."""


class _Sums(NamedTuple):
    """Sums over some replicas, which broadcast to ``[..., point, lag, axis, family]``."""

    displacements: np.ndarray
    """The number of displacements d that were measured."""
    windows: np.ndarray
    """The number of stretches of time in which they were measured."""
    moved: np.ndarray
    """Σ d."""
    squared: np.ndarray
    """Σ d²."""
    squared_sum: np.ndarray
    """The sum over the stretches of (Σ d of all particles)²."""
    squared_steps: np.ndarray
    """The sum of the squares of all single steps."""
    particles: np.ndarray
    """The number of particles."""

    @property
    def variance(self) -> np.ndarray:
        """The variance of one particle's displacement."""
        return np.asarray(
            self.squared / self.displacements - (self.moved / self.displacements) ** 2
        )

    @property
    def variance_of_sum(self) -> np.ndarray:
        """The variance of the summed displacement, over the number of particles."""
        return np.asarray((self.squared_sum - self.moved**2 / self.windows) / self.displacements)


_Formula = Callable[[_Sums], np.ndarray]
"""A function of the sums, as ``[..., point, window, axis, family]``. The axis may have length 1."""


class Diffusion:
    """The diffusion of a run's tracers, as ``[point, family]`` with any lag or axis between."""

    def __init__(self, plan: Plan, record: Record) -> None:
        self._plan, self._record, tracks = plan, record, record.tracks
        self._sweeps = float(plan.sweeps << record.doublings)
        self.lags = LAGS * (self._sweeps / TICKS) if plan.times is None else plan.times
        counts = np.moveaxis(tracks["counts"], -1, 0)[..., None, :]
        moments = np.moveaxis(tracks["moments"], (-2, -1), (0, -2))
        steps = tracks["hops"][..., 1:].swapaxes(-1, -2)[:, :, None]
        particles = counts[0, :, :, :1] / counts[1, :, :, :1]
        self._sums = _Sums._make([*counts, *moments, steps, particles])
        # Means over the replicas, as [point, axis, family].
        self._steps, self._particles = steps.mean(0)[:, 0], particles.mean(0)[:, 0]
        self._hops = tracks["hops"][..., 0].mean(0)[:, None]

    def mean_square_displacement(self) -> Estimate:
        """⟨(Δr - ⟨Δr⟩)²⟩ at each of the lags."""
        return self._estimate(lambda sums: sums.variance.sum(-2))

    def tracer(self) -> Estimate:
        """The tracer coefficient D*."""
        return self._in_window(self._tracer, self._tracer_window, self._undefined)[:, 0]

    def tracer_by_axis(self) -> Estimate:
        """D* along each axis. Each has its own window, since a slow axis settles late."""
        window = self._window(self._by_axis, self._long_enough(self._hops_by_axis))
        return self._in_window(self._by_axis, window, self._undefined)

    def summed(self) -> Estimate:
        """The jump coefficient D_σ, from the summed displacement."""
        return self._in_window(self._summed, self._summed_window, self.exchanged)[:, 0]

    def correlation_factor(self) -> Estimate:
        """f = 2d D* / (the sum of a particle's squared steps per unit of time)."""

        def factor(sums: _Sums) -> np.ndarray:
            steps = sums.squared_steps.sum(-2, keepdims=True) / (sums.particles * self._sweeps)
            return np.asarray(2 * self._plan.lattice.dim * self._tracer(sums) / steps)

        return self._in_window(factor, self._tracer_window, self._undefined)[:, 0]

    def haven_ratio(self) -> Estimate:
        """D* / D_σ, each from its own window."""

        def ratio(sums: _Sums) -> np.ndarray:
            tracer = _chosen(self._tracer(sums), self._tracer_window)
            return np.asarray(tracer[..., None, :, :] / self._summed(sums))

        return self._in_window(ratio, self._summed_window, self._undefined)[:, 0]

    @cached_property
    def exchanged(self) -> np.ndarray:
        """``[point, family]``: whether its particles enter or leave the lattice."""
        plan = self._plan
        members = plan.families[..., None] == np.arange(plan.dynamics.states)
        return np.asarray(np.einsum("ps,psf->pf", plan.acting @ plan.particles.exchanged, members))

    @cached_property
    def single_file(self) -> np.ndarray:
        """``[point, family]``: whether its particles stay on the lattice, and never pass others.

        Either the rules that were able to act show this, or the run itself does: the particles then
        spread no further than their centre of mass.
        """
        plan, present = self._plan, self._particles[:, 0]
        cases = np.hstack([plan.families, plan.acting & self._possible])
        distinct, which = np.unique(cases, axis=0, return_inverse=True)
        rules = [plan.dynamics.rules[kind[0]] for kind in plan.counted]
        found = [
            single_file_families(plan.dynamics, list(itertools.compress(rules, acting)), family)
            for family, acting in zip(*np.hsplit(distinct, [plan.dynamics.states]), strict=True)
        ]
        among_own, among_all = np.array(found)[which.ravel()].swapaxes(0, 1)
        tracer, summed = (self._estimate(x).value[:, -1, 0] for x in (self._tracer, self._summed))
        as_one = (tracer > 0) & (abs(present * tracer - summed) < _RIGID * summed)
        alone = (present == 1) & among_all & (present.sum(-1, keepdims=True) > 1)
        return np.asarray(((present > 1) & (among_own | as_one) | alone) & ~self.exchanged)

    def unsettled(self, chance: float) -> np.ndarray:
        """Whether even the longest window is too short, with this chance of a false alarm."""
        tracer = self._unsettled(self._tracer, self._hops, chance / 2) & ~self._undefined
        summed = self._unsettled(self._summed, self._hops, chance / 2) & ~self.exchanged
        return np.asarray(tracer | summed)

    def unsettled_axis(self, chance: float) -> np.ndarray:
        """Like `unsettled`, but for the tracers' slope along any single axis."""
        found = self._unsettled(self._by_axis, self._hops_by_axis, chance / self._steps.shape[1])
        return np.asarray(found & ~self._undefined)

    def _unsettled(self, slope: _Formula, hops: np.ndarray, chance: float) -> np.ndarray:
        """Whether the two longest windows disagree, or the longest holds too few hops."""
        settled = self._agrees(slope, chance)[:, -2] & self._long_enough(hops)[:, -1]
        return np.asarray((~settled & (hops > 0)).any(1))

    @property
    def _undefined(self) -> np.ndarray:
        """``[point, family]``: whether it has no tracer coefficient."""
        return np.asarray(self.exchanged | self.single_file)

    @property
    def _possible(self) -> np.ndarray:
        """``[point, kind]``: whether that rule's pattern ever occurred in the run."""
        (group, layer), seen = self._plan.layout.positions, self._record.tallies.sum(1) > 0
        by_replica = seen.max(-1)[group] if self._plan.lattice.uneven else seen[group, :, layer]
        return np.asarray(by_replica[..., : len(self._plan.counted)].any(0))

    @property
    def _hops_by_axis(self) -> np.ndarray:
        """The number of hops, times each axis's squared steps over those of the busiest axis."""
        most = self._steps.max(1, keepdims=True)
        return np.asarray(self._hops * (self._steps / np.where(most > 0, most, 1)).round(15))

    def _by_axis(self, sums: _Sums) -> np.ndarray:
        return self._slopes(sums.variance)

    def _tracer(self, sums: _Sums) -> np.ndarray:
        return np.asarray(self._by_axis(sums).sum(-2, keepdims=True) / self._plan.model.dim)

    def _summed(self, sums: _Sums) -> np.ndarray:
        slopes = self._slopes(sums.variance_of_sum)
        return np.asarray(slopes.sum(-2, keepdims=True) / self._plan.model.dim)

    def _slopes(self, variance: np.ndarray) -> np.ndarray:
        """Half the slope of a variance in each window, which is the D along each axis."""
        spans = np.diff(self.lags[::2])[:, None, None]
        return np.asarray(np.diff(variance[..., ::2, :, :], axis=-3) / (2 * spans))

    @cached_property
    def _tracer_window(self) -> np.ndarray:
        return self._window(self._tracer, self._long_enough(self._hops))

    @cached_property
    def _summed_window(self) -> np.ndarray:
        """The window for D_σ, in which D* has settled to half of D_σ's relative error."""
        tracer, summed = self._estimate(self._tracer).value, self._estimate(self._summed)
        with np.errstate(all="ignore"):
            left = abs(tracer / _chosen(tracer, self._tracer_window)[:, None] - 1)
            settled = ~(left > abs(summed.error / summed.value) / 2)
        settled |= np.arange(_WINDOWS)[:, None, None] >= self._tracer_window[:, None]
        return self._window(self._summed, self._long_enough(self._hops) & settled)

    def _window(self, slope: _Formula, allowed: np.ndarray) -> np.ndarray:
        """``[point, axis, family]``: the shortest allowed window that follows one that `_agrees`.

        If there is none, it is the longest. So it is for a single replica, which has no errors to
        judge by.
        """
        good = (
            self._agrees(slope, _DIFFER_BY_CHANCE)[:, :-1]
            & allowed[:, 1:]
            & (self._plan.replicas > 1)
        )
        return np.where(good.any(1), 1 + good.argmax(1), _WINDOWS - 1)

    def _long_enough(self, hops: np.ndarray) -> np.ndarray:
        """``[point, window, axis, family]``: whether the window holds `_LEAST_HOPS`.

        With fewer, all slopes are those of uncorrelated hops, f = 1, and would agree falsely.
        """
        plan, particles = self._plan, self._particles
        holes = np.prod(plan.lattice.shape) - plan.model.width * particles.sum(-1, keepdims=True)
        carriers = np.where(holes > 0, np.minimum(particles, holes), particles).clip(1)
        shares = self.lags[:-1:2, None, None] / self._sweeps
        return np.asarray((hops / carriers)[:, None] * shares >= _LEAST_HOPS)

    def _agrees(self, slope: _Formula, chance: float) -> np.ndarray:
        """``[point, window, axis, family]``: whether no longer window differs from it."""

        def differences(sums: _Sums) -> np.ndarray:
            each = slope(sums)[..., None, :, :]
            return np.asarray(each - each.swapaxes(-3, -4))

        found, freedom = self._estimate(differences), max(self._plan.layout.replicas - 1, 1)
        differs = abs(found.value) > -stdtrit(freedom, chance) * found.error
        longer = np.tri(_WINDOWS, k=-1, dtype=bool).T[..., None, None]
        return np.asarray(~(differs & longer).any(2))

    def _in_window(self, formula: _Formula, window: np.ndarray, undefined: np.ndarray) -> Estimate:
        """The formula in the chosen window, with the bias in its error; NaN where ``undefined``."""
        found = self._estimate(lambda sums: _chosen(formula(sums), window))
        change = self._estimate(lambda x: _chosen(np.diff(formula(x), axis=-3), window - 1))
        size = np.maximum(abs(change.value), change.error)
        beyond_chance = np.sqrt(size - change.error) * np.sqrt(size + change.error)
        blank = np.where(undefined, np.nan, 0)[:, None]
        return Estimate(found.value + blank, np.hypot(found.error, beyond_chance / 2) + blank)

    def _estimate(self, formula: _Formula) -> Estimate:
        return jackknife(lambda *sums: formula(_Sums(*sums)), *self._sums)


def _chosen(values: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Pick ``window[point, axis, family]`` from ``values[..., point, window, axis, family]``."""
    index = np.broadcast_to(window[:, None], values[..., :1, :, :].shape)
    return np.take_along_axis(values, index, -3)[..., 0, :, :]
