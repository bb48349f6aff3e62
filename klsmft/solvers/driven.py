"""Equations dy/dt = f(y, r(t)) whose rates follow a `Timeline`.

No step crosses a corner of the timeline. A stretch is taken in explicit steps, by the method of
Dormand and Prince, unless it is so long that implicit ones are quicker.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import DOP853

from klsmft.models.timeline import Stretch, Timeline
from klsmft.progress import working
from klsmft.solvers import stepping
from klsmft.solvers.stepping import TOLERANCE, Stalled, Steps

OfState = Callable[[np.ndarray, np.ndarray], Any]
"""A function of y and of the rates ``[site, rate]``."""

_EXPLICIT_TOLERANCE = 1e-11
RELATIVE = 1e-3 * TOLERANCE
"""The absolute tolerance, divided by the share of the rarest state of a site."""
_EXTINCT = 1e-110
_STIFF = 1500.0
"""The fastest decay times the length of a stretch, above which implicit steps are quicker."""
_MOST_STEPS = 100_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class Motion(NamedTuple):
    """The equations dy/dt = f(y, r) for probabilities y, with what an integrator needs to know."""

    change: OfState
    """dy/dt, or the change in one parallel step."""
    jacobian: OfState | None
    """Dense or sparse; None if it is too large to factorise."""
    moves: float
    """Roughly the fastest decay rate of any y, divided by the fastest of the rates r."""
    parallel: bool
    floor: Any
    """The absolute tolerance."""
    shares: Callable[[np.ndarray], np.ndarray] | None = None
    """From y, the share of each state of a site. It is given if a state might nearly die out and
    grow back. The absolute tolerance then stays far below the least share, down to `_EXTINCT`."""
    nudge: Any = 0.0
    """A tiny seed that is added to y at each corner of the timeline. While the rates change
    smoothly, it is also added whenever a state dies out."""

    def rarest(self, y: np.ndarray) -> float:
        """The least of the `shares` that are not 0."""
        shares = np.ones(1) if self.shares is None else self.shares(y)
        return max(float(abs(shares[shares != 0]).min()), _EXTINCT / 1e4)

    def for_check(self, start: np.ndarray) -> "Motion":
        """The same equations with other small errors, to see if the result depends on those."""
        return self._replace(floor=30 * self.floor, nudge=1e10 * _EXTINCT * start)


def floor_for(start: np.ndarray, timeline: Timeline) -> float:
    """An absolute tolerance far below the rarest state of a site, and the slowest rate's share."""
    rates = timeline.highest / (timeline.highest.max() or 1)
    seeds = np.append(start, rates)
    return RELATIVE * max(float(seeds[seeds > 0].min()), 1e-20)


def at_times(motion: Motion, timeline: Timeline, y: np.ndarray, times: np.ndarray) -> np.ndarray:
    """``[time, unknown]``, from y at the time 0."""
    timeline.require_followable(times[-1])
    found, began = [y] * int((times == 0).sum()), 0.0
    with working("stepping through time") as report:
        for stretch in timeline.stretches(0, times[-1]):
            for end, path in _steps(motion, stretch, y):
                reached = times[len(found) : times.searchsorted(began + end, "right")]
                found += [path(time - began) for time in reached]
                report((began + end) / times[-1])
                y = path(end)
            began += stretch.length
    return np.array(found + [y] * (len(times) - len(found)))  # those that round-off has left


class Period(NamedTuple):
    """What one period does to y."""

    later: np.ndarray
    change: np.ndarray
    mean: np.ndarray
    """A rough mean of y over the period."""


def one_period(motion: Motion, timeline: Timeline, y: np.ndarray) -> Period:
    """Integrate over one period.

    If it is short, the change of y is integrated instead, which the round-off of y would hide.
    """
    period, start, total = timeline.edges[-1], y, 0 * y
    if short := period * timeline.highest.max() < 0.1 and not motion.parallel:
        plain, floor, y = motion.change, motion.floor + _EXPLICIT_TOLERANCE * abs(start), 0 * y
        motion = motion._replace(change=lambda x, r: plain(start + x, r), floor=floor, shares=None)
    for stretch in timeline.stretches(0, period):
        before = 0.0
        for end, path in _steps(motion, stretch, y):
            y = path(end)
            total, before = total + (end - before) * y, end
    if short:
        return Period(start + y, y, start + total / period)
    return Period(y, y - start, total / period)


def over_period(
    motion: Motion, timeline: Timeline, y: np.ndarray
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Weights that sum to 1, each with y and the rates: Gauss's rule for a mean over a period."""
    period = timeline.edges[-1]
    for stretch in timeline.stretches(0, period):
        before, kinks = 0.0, stretch.edges
        for end, path in _steps(motion, stretch, y):
            if motion.parallel:
                yield 1 / period, y, stretch.rates(before)
            else:
                edges = np.hstack([before, kinks[(kinks > before) & (kinks < end)], end])
                halves = np.diff(edges)[:, None] / 2
                times, weights = edges[:-1, None] + halves * (1 + _NODES), halves * _WEIGHTS
                for time, weight in zip(times.flat, weights.flat, strict=True):
                    yield weight / period, path(time), stretch.rates(time)
            y, before = path(end), end


def _steps(motion: Motion, stretch: Stretch, y: np.ndarray) -> Steps:
    """The steps through one stretch. The path of each is valid until the next is made.

    Whenever the rarest state has changed much, it starts afresh with another absolute tolerance.
    """
    now, y = 0.0, y + motion.nudge
    while now < stretch.length:
        if motion.rarest(y) < _EXTINCT:
            y = np.where(abs(y) < _EXTINCT, 0, y) + motion.nudge * (not stretch.is_constant)
        rarest = motion.rarest(y)
        steps = _steps_from(motion, stretch, y, now, np.minimum(motion.floor, RELATIVE * rarest))
        for now, path in steps:
            yield now, path
            if not 1e-3 * rarest <= motion.rarest(y := path(now)) <= 1e6 * rarest:
                break


def _steps_from(motion: Motion, stretch: Stretch, y: np.ndarray, start: float, floor: Any) -> Steps:
    """Steps from the time ``start`` on: discrete, implicit or explicit, as the stretch needs."""

    def change(time: float, y: np.ndarray) -> Any:
        return motion.change(y, stretch.rates(time))

    end, decay = stretch.length, motion.moves * stretch.fastest
    if motion.parallel:
        for time, path in stepping.discrete_steps(change, y, round(end), round(start)):
            yield min(time, end), path
    elif decay * (end - start) > _STIFF and (jacobian := motion.jacobian):

        def slopes(time: float, y: np.ndarray) -> Any:
            """The Jacobian without the extinct patterns, which round-off would bring back."""
            matrix = jacobian(y, stretch.rates(start + time))
            alive = (y != 0) | (change(start + time, y) != 0) if motion.shares else True
            return matrix if np.all(alive) else matrix * np.c_[alive] * alive

        both = lambda time, y: change(start + time, y), slopes
        for time, path in stepping.implicit_steps(*both, y, end - start, floor, _MOST_STEPS):
            last = time == end - start
            yield end if last else start + time, lambda time: path(time - start)  # noqa: B023
            if last:
                return
            # At rest, further steps would only chase round-off.
            if stretch.is_constant and abs(change(0, y := path(time))).max() < 1e-4 * floor * decay:
                yield end, lambda _: y
                return
    else:
        longest = end / min(len(stretch.pieces), 8)  # or a step from rest could pass a pulse
        first = min(longest, 1 / (decay or 1e-300), end - start)
        solver = DOP853(
            change, start, y, end, longest, _EXPLICIT_TOLERANCE, floor, first_step=first
        )
        for _ in range(int(min(3000 + 3 * decay * end, 10 * _MOST_STEPS))):
            solver.step()
            if solver.status == "failed":
                break
            yield solver.t, _path_of(solver)
            if solver.status == "finished":
                return
        raise Stalled


def _path_of(solver: DOP853) -> stepping.Path:
    """The interpolation costs three more evaluations, so it is made only if it is needed."""
    made: list[stepping.Path] = []

    def path(time: float) -> np.ndarray:
        if time == solver.t:
            return np.asarray(solver.y)
        made[:] = made or [solver.dense_output()]
        return made[0](time)

    return path
