"""The rates of a model with schedules, as functions of time, for theory and simulation alike.

Between two *corners*, at which a schedule steps or bends, each parameter is linear in time. A rate
need not be: it is exp(-x / T), or has a kink as the Metropolis rate does. So each such *stretch* is
halved into *pieces* until a polynomial matches every rate on every piece to ten digits.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from klsmft.errors import TooLargeError
from klsmft.lattices.positions import spread
from klsmft.memory import require_memory
from klsmft.models.model import Model, dynamics_of, schedules_of, values_of
from klsmft.models.parameters import frozen_at
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.schedule import MAX_TIMES, ROUNDING, common_period
from klsmft.models.validity import check_rates
from klsmft.models.values import along_sites

DEGREE = 7
_TOLERANCE = 1e-10
_HALVINGS = 40
MAX_STRETCHES = 10_000_000
"""The most stretches in one integration. Each takes a millisecond at least."""


class Stretch(NamedTuple):
    """The time from one corner to the next, or a part of it. Its own time starts at 0."""

    timeline: "Timeline"
    start: float
    """Its start on the timeline; with a period, reduced to the first one."""
    length: float
    pieces: range

    def rates(self, time: float) -> np.ndarray:
        """``[site, rate]`` at its own ``time``. At its very end, the rates before any step."""
        first, last, edges = self.pieces[0], self.pieces[-1], self.timeline.edges
        piece = first + int(edges[first + 1 : last + 1].searchsorted(self.start + time, "right"))
        return self.timeline.on_piece(piece, self.start + time)

    @property
    def edges(self) -> np.ndarray:
        """The times, from its start, at which one of its pieces follows another."""
        return self.timeline.edges[self.pieces[1:]] - self.start

    @property
    def is_constant(self) -> bool:
        return self.timeline.coefficients.shape[1] == 1

    @property
    def fastest(self) -> float:
        """An upper bound on all rates during the stretch."""
        varying = abs(self.timeline.coefficients[self.pieces]).sum(1).max(initial=0)
        return float(max(varying, self.timeline.constant.max()))


class Timeline:
    """The rates ``[site, rate]`` as piecewise polynomials in time, at one point of the parameters.

    That point is the index ``at`` of the shape ``points``. The timeline covers one period if there
    is one, and otherwise the times from ``start`` to ``end``. Without a `PerSite`, the axis of
    sites has length 1.
    """

    edges: np.ndarray
    """``[piece + 1]``: the times at which the pieces begin and end."""
    coefficients: np.ndarray
    """``[piece, power, varying rate]``, of a polynomial in x, from -1 to 1 over the piece."""
    varying: np.ndarray
    """``[site, rate]``: whether the rate changes in time."""
    constant: np.ndarray
    """``[site, rate]``: the rates that do not change, with 0 for those that do."""

    def __init__(
        self, model: Model, points: tuple[int, ...], at: tuple[int, ...], start: float, end: float
    ) -> None:
        self._model, self._points, self._at = model, points, at
        schedules = schedules_of(model).values()
        self.period = common_period(schedules)
        start, end = (start, 1.001 * end + 1) if self.period is None else (0.0, self.period)
        inner = np.unique(np.hstack([each.changes_within(start, end) for each in schedules]))
        corners = np.hstack([start, inner, end])
        self._corners = corners[np.diff(corners, append=np.inf) > 10 * ROUNDING * abs(corners)]
        degree = DEGREE * any(each.interpolate for each in schedules)
        begins, samples = self._fitted(degree)
        self.edges = np.append(begins, end)
        self.varying = np.ptp(samples, axis=(0, 1)) > 0
        self.constant = samples[0, 0] * ~self.varying
        self.coefficients = np.linalg.solve(_powers(_nodes(degree)), samples[..., self.varying])
        self._first_pieces = np.searchsorted(self.edges, self._corners)

    def on_piece(self, piece: int, time: float) -> np.ndarray:
        """The rates, from the polynomials of that piece."""
        low, high = self.edges[piece : piece + 2]
        x, coefficients = (2 * time - low - high) / (high - low), self.coefficients[piece]
        return self._all_rates(np.maximum(x ** np.arange(len(coefficients)) @ coefficients, 0))

    def rates(self, time: float) -> np.ndarray:
        """The rates at that time. At a step, they are those just after it."""
        return next(self.stretches(time, math.inf)).rates(0.0)

    @property
    def mean(self) -> np.ndarray:
        """The time average of each rate, over all the time that is covered."""
        powers = np.arange(self.coefficients.shape[1])
        by_piece = (powers % 2 == 0) / (powers + 1) @ self.coefficients
        return self._all_rates(np.average(by_piece, 0, np.diff(self.edges)))

    @property
    def highest(self) -> np.ndarray:
        """An upper bound on each rate."""
        return self._all_rates(abs(self.coefficients).sum(1).max(0))

    def stretches(self, start: float, end: float) -> Iterator[Stretch]:
        """The stretches from ``start`` to ``end``. There is one even if the two are equal."""
        corners, firsts, period = self._corners, self._first_pieces, self.period
        slack = ROUNDING * abs(start)
        turn = 0 if period is None else math.floor((start + slack) / period)
        now = start - turn * (period or 0)
        k = min(max(int(corners.searchsorted(now + slack, "right")) - 1, 0), len(corners) - 2)
        while True:
            left = end - turn * (period or 0) - now
            last = left <= corners[k + 1] - now + ROUNDING * abs(end)
            length = min(max(left, 0), corners[k + 1] - now)
            yield Stretch(self, now, length, range(firsts[k], firsts[k + 1]))
            if last:
                return
            turn, k = turn + (k + 2 == len(corners)), (k + 1) % (len(corners) - 1)
            now = corners[k]

    def require_followable(self, end: float) -> None:
        """Refuse to integrate over too many stretches."""
        if (count := end / (self.period or math.inf) * (len(self._corners) - 1)) > MAX_STRETCHES:
            raise TooLargeError(
                f"the schedules change {count:.3g} times by then, and the limit is "
                f"{MAX_STRETCHES:,}: end earlier, or use solve for the state that repeats"
            )

    def _all_rates(self, varying: np.ndarray) -> np.ndarray:
        """``[site, rate]``: the constant rates, with these values for the varying ones."""
        rates = self.constant.copy()
        rates[self.varying] = varying
        return rates

    def _fitted(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each piece begins, and the rates at its `_nodes`, ``[piece, node, site, rate]``.

        A piece is halved until the polynomial through its nodes also matches the rates between
        them.
        """
        nodes = _nodes(degree)
        between = (nodes[1:] + nodes[:-1]) / 2
        predicted = _powers(between, degree) @ np.linalg.inv(_powers(nodes))
        low, high, largest = self._corners[:-1], self._corners[1:], 0.0
        begins, samples = list[np.ndarray](), list[np.ndarray]()
        for halvings in range(_HALVINGS + 1):
            if (count := len(low) + sum(map(len, begins))) > 10 * MAX_TIMES:
                raise TooLargeError("the rates change too wildly along the schedule to be followed")
            size = count * (2 * degree + 1) * (self._model.size or 1)
            require_memory(
                40.0 * size * len(dynamics_of(self._model).rates),
                "this schedule",
                "use fewer times",
            )
            found = self._sampled(low, high, np.append(nodes, between))
            own, others = np.split(found, [degree + 1], axis=1)
            largest = np.maximum(largest, found.max((0, 1)))
            wrong = abs(np.einsum("bn,pn...->pb...", predicted, own) - others)
            allowed = _TOLERANCE * found.max(1, keepdims=True) + 1e-16 * largest
            good = (wrong <= allowed).all((1, 2, 3)) | (halvings == _HALVINGS)
            good |= high - low < 1e3 * ROUNDING * abs(high)
            begins.append(low[good])
            samples.append(own[good])
            middle = (low + high)[~good] / 2
            low, high = np.append(low[~good], middle), np.append(middle, high[~good])
            if not len(low):
                break
        order = np.argsort(np.hstack(begins))
        return np.hstack(begins)[order], np.concatenate(samples)[order]

    def _sampled(self, low: np.ndarray, high: np.ndarray, x: np.ndarray) -> np.ndarray:
        """``[piece, x, site, rate]``: the rates on the pieces from ``low`` to ``high``.

        A schedule may step at the end of a piece, so it is extrapolated there from the inside.
        """
        values, dynamics = {}, dynamics_of(self._model)
        for name, value in values_of(frozen_at(self._model)).items():
            if (schedule := schedules_of(self._model).get(name)) is None:
                values[name] = self._at_point(along_sites(value)[None])[:, None]
                continue
            first, middle = (
                self._at_point(along_sites(schedule(t))) for t in (low, (low + high) / 2)
            )
            values[name] = middle[:, None]
            if schedule.interpolate:
                line = first[:, None] + (x[:, None] + 1) * (middle - first)[:, None]
                given = self._at_point(schedule.along_sites)
                values[name] = line.clip(given.min(0), given.max(0))  # against round-off
        check_rates(dynamics, values)
        rates = evaluate_rates(dynamics.rates, values)
        return np.broadcast_to(rates, (len(low), len(x), *rates.shape[-2:]))

    def _at_point(self, values: np.ndarray) -> np.ndarray:
        """``[time, site]``: this timeline's point of the values ``[time, ..., site]``."""
        moved = np.moveaxis(spread(dynamics_of(self._model).lattice, values), 0, -2)
        return np.asarray(np.broadcast_to(moved, self._points + moved.shape[-2:])[self._at])


def _nodes(degree: int) -> np.ndarray:
    """The Chebyshev nodes from -1 to 1, with both ends."""
    return -np.cos(np.linspace(0, np.pi, degree + 1)) if degree else np.zeros(1)


def _powers(x: np.ndarray, degree: int | None = None) -> np.ndarray:
    return np.vander(x, len(x) if degree is None else degree + 1, increasing=True)
