"""A parameter that changes in time."""

import functools
import hashlib
import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from klsmft.errors import InputError, TooLargeError
from klsmft.models.values import PerSite, as_values, broadcast_shape, is_traced, shape_of_points

MAX_TIMES = 100_000
_MOST_REPEATS = 1000
"""The most periods of the slowest schedule that a common period may take."""
ROUNDING = 1e-13
"""The relative tolerance within which a time counts as at a step, as 0.3 does for 3 × 0.1."""


@jax.tree_util.register_static
class Schedule:
    """A parameter that changes in time. Each value holds from its time until the next.

    Call it with a time to get the value then.

    Args:
        values: ``{time: value}``, in increasing order of time (≥ 0). A value is a number, an
            array or a `PerSite`. Without a period, the first value also holds before its time, and
            the last for ever after.
        period: the time after which the schedule repeats; None if it does not.
        interpolate: go from one value to the next in a straight line, not in a step. With a period
            the last leads back to the first, unless a value is given at the period itself.

    Example:
        >>> light = Schedule({0: 1, 5: 0}, period=10)
        >>> light([0, 4.9, 5, 12])
        array([1., 1., 0., 1.])
        >>> Schedule({0: 2, 100: 1}, interpolate=True)(25)
        1.75
    """

    times: np.ndarray
    """The times at which values are given, in increasing order."""
    values: tuple[Any, ...]
    """The value at each of the times."""
    period: float | None
    """The time after which the schedule repeats, or None."""
    interpolate: bool
    """Whether it goes from one value to the next in a straight line."""
    _stacked: np.ndarray
    """``[time, ...]``, and a last axis of sites if any value is a `PerSite`."""

    def __init__(
        self, values: Mapping[float, Any], period: float | None = None, *, interpolate: bool = False
    ) -> None:
        if not isinstance(values, Mapping) or not values:
            raise InputError(
                "a Schedule takes {time: value}, as in Schedule({0: 1, 5: 0}, period=10), "
                f"got {values!r:.60}"
            )
        if not isinstance(interpolate, bool | np.bool_):
            raise InputError(f"interpolate must be True or False, got {interpolate!r:.60}")
        if any(map(is_traced, jax.tree.leaves([period, *values.values()]))):
            raise InputError("a Schedule cannot run under jit, grad or vmap: give it plain numbers")
        times, period = _checked_times(list(values), period)
        listed = tuple(
            x if isinstance(x, PerSite) else as_values(f"the schedule's value at time {t:g}", x)
            for t, x in zip(times, values.values(), strict=True)
        )
        stacked = _stacked(listed)
        if interpolate and np.isinf(stacked).any():
            raise InputError("a schedule cannot interpolate to an infinite value: use steps")
        if (
            not interpolate
            and times[-1] == period
            and (times[0] or (stacked[0] != stacked[-1]).any())
        ):
            raise InputError(
                f"the schedule's time {period:g} is its period, at which it starts again: leave it "
                "out, or give a longer period"
            )
        vars(self).update(times=times, values=listed, period=period, _stacked=stacked)
        vars(self)["interpolate"] = bool(interpolate)

    def __call__(self, time: Any) -> Any:
        """The value at a time.

        Args:
            time: a number, or an array of them.

        Returns:
            The value, with the axes of ``time`` first. It is a `PerSite` if any of the values is.
        """
        time, times, values = np.asarray(as_values("time", time)), self.times, self._stacked
        slack = ROUNDING * abs(time)
        if self.period is not None:
            time = time - self.period * np.floor((time + slack) / self.period)
            times = np.hstack([times[-1] - self.period, times, times[0] + self.period])
            values = np.concatenate([values[-1:], values, values[:1]])
        before = (np.searchsorted(times, time + slack, "right") - 1).clip(0)
        found = values[before]
        if self.interpolate:
            after = np.minimum(before + 1, len(times) - 1)
            share = (time - times[before]) / np.where(
                after > before, times[after] - times[before], 1
            )
            share = share.clip(0, 1).reshape(time.shape + (1,) * (values.ndim - 1))
            found = found + share * (values[after] - found)
        return PerSite(found) if self.sites else as_values("the schedule", found)

    @property
    def sites(self) -> int | None:
        """The number of sites if any value is a `PerSite`; otherwise None."""
        return next((len(x) for x in self.values if isinstance(x, PerSite)), None)

    @property
    def along_sites(self) -> np.ndarray:
        """The values as an array ``[time, ..., site]``. Without a `PerSite` it has one site."""
        return self._stacked if self.sites else self._stacked[..., None]

    @property
    def is_constant(self) -> bool:
        """Whether all values are the same."""
        return bool((self._stacked == self._stacked[0]).all())

    def changes_within(self, start: float, end: float) -> np.ndarray:
        """The times at which the schedule steps or changes its slope.

        Args:
            start, end: the limits of the interval, which are themselves left out.

        Returns:
            The schedule's own times within the interval, repeated with its period, as an array.

        Example:
            >>> Schedule({0: 1, 5: 0}, period=10).changes_within(0, 20)
            array([ 5., 10., 15.])
        """
        if self.period is None:
            return np.asarray(self.times[(self.times > start) & (self.times < end)])
        first, last = math.floor(start / self.period), math.ceil(end / self.period)
        if (count := (last - first) * len(self.times)) > 10 * MAX_TIMES:
            raise TooLargeError(
                f"the schedules change {count:.3g} times without repeating together, and the limit "
                f"is {10 * MAX_TIMES:,}: give all of them one period, or end earlier"
            )
        times = np.add.outer(self.period * np.arange(first, last), self.times).ravel()
        return np.asarray(times[(times > start) & (times < end)])

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a schedule is immutable")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Text that identifies the schedule, and is the same in every process."""
        numbers = hashlib.sha256(np.append(self.times, self._stacked + 0.0).tobytes()).hexdigest()
        return repr((numbers, self._stacked.shape, self.sites, self.period, self.interpolate))

    def __repr__(self) -> str:
        shown = f"{len(self.times)} times"
        if len(self.times) <= 4 and self._stacked.ndim == 1:
            pairs = zip(self.times, self.values, strict=True)
            shown = "{" + ", ".join(f"{time:g}: {value:g}" for time, value in pairs) + "}"
        period = "" if self.period is None else f", period={self.period:g}"
        return f"Schedule({shown}{period}{', interpolate=True' * self.interpolate})"


def schedule_from(times: Any, values: Any, period: Any, interpolate: Any) -> Schedule:
    """A `Schedule` from a list of times and one of values, as a file or the command gives them."""
    if not (isinstance(times, list) and isinstance(values, list) and len(times) == len(values) > 0):
        raise InputError("a schedule needs a list of times, and a list of as many values")
    _checked_times(times, period)  # a mapping would swallow a time that is given twice
    return Schedule(dict(zip(times, values, strict=True)), period, interpolate=interpolate)


def common_period(schedules: Iterable[Schedule]) -> float | None:
    """The least time after which all of them repeat, if there is one."""
    periods = [each.period or math.inf for each in schedules]
    if (longest := max(periods)) == math.inf:
        return None
    ratios = [Fraction(longest / period).limit_denominator(_MOST_REPEATS) for period in periods]
    if not np.allclose(np.array(ratios, float) * periods, longest, 1e-13, 0):
        return None
    repeats = math.lcm(*(ratio.denominator for ratio in ratios))
    return repeats * longest if repeats <= _MOST_REPEATS else None


def _checked_times(given: list[Any], period: Any) -> tuple[np.ndarray, float | None]:
    if len(given) > MAX_TIMES:
        raise TooLargeError(f"a schedule may have {MAX_TIMES:,} times, got {len(given):,}")
    if np.ndim(times := as_values("a schedule's times", given)) != 1:
        raise InputError(f"each time of a schedule must be one number, got {given!r:.60}")
    if (bad := ~np.isfinite(times) | (times < 0)).any():
        raise InputError(f"a schedule's times must be finite and at least 0, got {times[bad][0]:g}")
    for k in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"a schedule's times must be in increasing order, but {times[k + 1]:g} follows "
            f"{times[k]:g}"
        )
    if period is None:
        return times, None
    if np.ndim(period := as_values("a schedule's period", period)) or not 0 < period < math.inf:
        raise InputError(f"a schedule's period must be one positive number, got {period!s:.60}")
    if times[-1] > period:
        raise InputError(f"the schedule's time {times[-1]:g} is beyond its period of {period:g}")
    return times, period


def _stacked(values: tuple[Any, ...]) -> np.ndarray:
    """The values, broadcast together and stacked along a first axis of time."""
    if len(sites := {len(x) for x in values if isinstance(x, PerSite)}) > 1:
        raise InputError("every PerSite of a schedule needs the same number of sites")
    shapes = dict.fromkeys(map(shape_of_points, values))
    shape = broadcast_shape({f"value {k}": each for k, each in enumerate(shapes, 1)})
    arrays = (
        np.asarray(x)[..., None] if sites and not isinstance(x, PerSite) else x for x in values
    )
    return np.array([np.broadcast_to(np.asarray(x), (*shape, *sites)) for x in arrays])
