"""A closure in the plane whose windows are small enough to list: sites, pairs and the square."""

import functools
from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.plane.windows import PlaneClosure, Window
from klsmft.errors import InputError, TooLargeError
from klsmft.hierarchy.cluster import Shape, rectangle
from klsmft.hierarchy.placements import transitions
from klsmft.models.patterns import Pattern, extent, sites_of
from klsmft.numerics.chain import markov
from klsmft.numerics.core.logspace import log_sum
from klsmft.numerics.core.lowering import Terms
from klsmft.numerics.core.network import Network
from klsmft.numerics.core.table import entries
from klsmft.numerics.core.theory import Point
from klsmft.numerics.linear.elimination import independent_rows
from klsmft.numerics.plane.windows import Regions, shape_of, window_probabilities

MAX_PATTERN_AREA = 400


class _Events(NamedTuple):
    """Each is one rule in one state of its window. Those that make the same change form a kind."""

    window: np.ndarray
    state: np.ndarray
    rate: np.ndarray
    kind: np.ndarray
    changes: np.ndarray
    """``[entry of the table, kind]``."""


class PlaneNetwork(Network):
    """Also has the observables of every closure in the plane."""

    closure: PlaneClosure

    def __init__(self, closure: PlaneClosure) -> None:
        super().__init__(closure)
        self.windows = list(dict.fromkeys(move.window for move in closure.moves))

    @property
    def working_bytes(self) -> float:
        return 16.0 * self.size * sum(self.states ** len(w.sites) for w in self.windows)

    @functools.cached_property
    def changes(self) -> np.ndarray:
        changes = self._events.changes
        return independent_rows(changes) if changes.any() else changes[:0]

    def events(self, log_table: Array, log_rates: Array, noisy: bool = False) -> Terms:
        """Each kind happens as often as all its events together."""
        (*_, kind, changes), logs = self._events, self._regions.logs(log_table, noisy)
        powers, exponents = self._exponents
        norms = [0 if w.normalised else log_sum(jnp.dot(powers[w], logs)) for w in self.windows]
        each = jnp.dot(exponents, jnp.concatenate([logs, log_rates, jnp.array(norms)]))
        peak = jax.ops.segment_max(jax.lax.stop_gradient(each), kind, changes.shape[1])
        total = jax.ops.segment_sum(jnp.exp(each - peak[kind]), kind, changes.shape[1])
        return Terms(jnp.log(total) + peak)

    def change(self, log_table: Array, log_rates: Array) -> Array:
        return jnp.dot(self._events.changes, self.events(log_table, log_rates, noisy=True).values)

    def growth(self, unknowns: Array, point: Point) -> Array:
        log_table, changes = self.log_table(unknowns, point.filling), self._events.changes
        logs, pull_back = jax.vjp(lambda x: self.events(x, point.log_rates).logs, log_table)
        scaled = changes * jnp.exp(jnp.where(changes == 0, 0, logs - log_table[:, None]))
        return self.fastest_growth(*jax.vmap(pull_back)(scaled))  # of d(log table)/dt

    def probabilities(self, log_table: Array, patterns: tuple[Pattern, ...], noisy: bool) -> Array:
        by_window: dict[Window, dict[int, Pattern]] = defaultdict(dict)
        for index, pattern in enumerate(patterns):
            if pattern:
                _check_area(pattern)
                window, placed = self.closure.locate(pattern)
                by_window[window][index] = placed
        found = jnp.ones(len(patterns))
        for window, members in by_window.items():
            regions = Regions(self.cluster, self.states, [window])
            values = window_probabilities(regions, list(members.values()), log_table, noisy)
            found = found.at[np.array(list(members))].set(values)
        return found

    def gap_distribution(self, log_table: Array, count: int) -> Array:
        return markov.gap_distribution(self._row(log_table), count)

    def pair_correlation(self, log_table: Array, count: int) -> Array:
        return markov.pair_correlation(self._row(log_table), count)

    def structure_factor(self, log_table: Array, k: Array) -> Array:
        raise InputError(
            "a 2D closure gives no correlations over the whole plane, so no structure factor or "
            "compressibility: use pair_correlation along the field, or simulate"
        )

    def _row(self, log_table: Array) -> list[Array]:
        """A row is read as the Markov chain of the longest row that fits in the cluster."""
        along = self.cluster.rectangles[0][0]
        row = log_sum(log_table[entries(self.cluster, self.states, rectangle(along))])
        return markov.marginals(row, self.states, along)

    def _start(self, sites: Shape) -> int | None:
        """Where the table lists the states of these sites, if they are one of the cluster's."""
        shapes, shape = self.cluster.shapes, shape_of(sites)
        return shapes.index(shape) * self.states ** len(shape) if shape in shapes else None

    @functools.cached_property
    def _regions(self) -> Regions:
        return Regions(self.cluster, self.states, self.windows)

    @functools.cached_property
    def _events(self) -> _Events:
        labels, changes = [], []
        for window, _, rules in self.closure.moves:
            moves = transitions(rules, window.sites, self.states)
            starts = {region: self._start(region) for (region, _), *_ in window.factors}
            clusters = {region: start for region, start in starts.items() if start is not None}
            labels.append(np.broadcast_arrays(self.windows.index(window), moves.before, moves.rate))
            changes.append(moves.count_changes(clusters, self.size))
        kinds, kind = np.unique(np.vstack(changes), axis=0, return_inverse=True)
        in_window, state, rate = np.hstack(labels)
        return _Events(in_window, state, rate, kind.ravel(), kinds.T.astype(float))

    @functools.cached_property
    def _exponents(self) -> tuple[dict[Window, np.ndarray], np.ndarray]:
        """What maps the regions' logs to each window's log W; and, with the logs of the rates and
        of each Z after them, to the log of each event."""
        events, powers = self._events, list(map(self._regions.powers, self.windows))
        starts = np.cumsum([0, *map(len, powers)])
        weights = np.vstack(powers)[starts[events.window] + events.state]
        rates, norms = np.eye(len(self.dynamics.rates)), -np.eye(len(powers))
        exponents = np.hstack([weights, rates[events.rate], norms[events.window]])
        return dict(zip(self.windows, powers, strict=True)), exponents


def _check_area(pattern: Pattern) -> None:
    along, across = extent(sites_of(pattern))
    if along * across > MAX_PATTERN_AREA:
        raise TooLargeError(
            f"a 2D pattern may span {MAX_PATTERN_AREA} sites, and this one spans {along} × {across}"
        )
