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
_STIFF = 1500.0
"""The fastest decay times the length of a stretch, above which implicit steps are quicker."""
_MOST_STEPS = 100_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class Motion(NamedTuple):
    """What has to be known of the equations. y holds probabilities."""

    change: OfState
    """dy/dt, or the change in one parallel step."""
    jacobian: OfState | None
    """Dense or sparse; None if it is too large to factorise."""
    moves: float
    """About the fastest decay of any y, over the fastest rate."""
    parallel: bool
    floor: Any
    """The absolute tolerance."""


def floor_for(start: np.ndarray, timeline: Timeline) -> float:
    """An absolute tolerance far below the rarest state of a site, and the slowest rate's share."""
    rates = timeline.highest / (timeline.highest.max() or 1)
    seeds = np.append(start, rates)
    return 1e-3 * TOLERANCE * max(float(seeds[seeds > 0].min()), 1e-20)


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
    """Roughly."""


def one_period(motion: Motion, timeline: Timeline, y: np.ndarray) -> Period:
    """In a short one the change itself is integrated, which would be lost in the round-off of y."""
    period, start, total = timeline.edges[-1], y, 0 * y
    if short := period * timeline.highest.max() < 0.1 and not motion.parallel:
        plain, floor = motion.change, motion.floor + _EXPLICIT_TOLERANCE * abs(start)
        motion, y = (
            motion._replace(change=lambda x, rates: plain(start + x, rates), floor=floor),
            0 * y,
        )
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
    """Through one stretch. Each path can be read until the next step is made."""

    def change(time: float, y: np.ndarray) -> Any:
        return motion.change(y, stretch.rates(time))

    length, decay = stretch.length, motion.moves * stretch.fastest
    if not length:
        return
    if motion.parallel:
        yield from stepping.discrete_steps(change, y, round(length))
    elif decay * length > _STIFF and (jacobian := motion.jacobian):
        resting = 1e-3 * motion.floor * stretch.fastest
        both = change, lambda time, y: jacobian(y, stretch.rates(time))
        for end, path in stepping.implicit_steps(*both, y, length, motion.floor, _MOST_STEPS):
            yield end, path
            if end == length:
                return
            # At rest, further steps would only chase round-off.
            if stretch.is_constant and abs(change(end, y := path(end))).max() < resting:
                yield length, lambda _: y
                return
    else:
        longest = length / min(len(stretch.pieces), 8)  # or a step from rest could pass a pulse
        first = min(longest, 1 / (decay or 1e-300))
        solver = DOP853(
            change, 0, y, length, longest, _EXPLICIT_TOLERANCE, motion.floor, first_step=first
        )
        for _ in range(int(min(3000 + 3 * decay * length, 10 * _MOST_STEPS))):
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
