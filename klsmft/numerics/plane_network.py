"""A closure in the plane whose windows are small enough to list: sites, pairs and the square."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from klsmft.closures.kikuchi import KikuchiClosure
from klsmft.closures.plane import PlaneClosure, Window, sites_of
from klsmft.errors import InputError, TooLargeError
from klsmft.hierarchy.cluster import Shape, patterns_on, rectangle
from klsmft.hierarchy.events import word_number
from klsmft.hierarchy.symbols import probability
from klsmft.models.patterns import Pattern, extent
from klsmft.numerics import chain_statistics
from klsmft.numerics.elimination import independent_rows
from klsmft.numerics.logspace import log_sum
from klsmft.numerics.lowering import lambdify_logs
from klsmft.numerics.network import Network
from klsmft.numerics.plane_sums import numbering
from klsmft.numerics.plane_windows import Regions, chances, entries, shape_of
from klsmft.numerics.theory import Linearised, Point

MAX_PATTERN_AREA = 400

_NEUTRAL = 1e-5
"""A growth rate below this, relative to the fastest rule, may be the round-off of a zero."""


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

    def __init__(self, closure: PlaneClosure) -> None:
        super().__init__(closure.dynamics, closure.cluster)
        self.closure, self.states = closure, closure.dynamics.states
        self.windows = list(dict.fromkeys(move.window for move in closure.moves))

    @property
    def working_bytes(self) -> float:
        return 16.0 * self.size * sum(self.states ** len(w.sites) for w in self.windows)

    @functools.cached_property
    def changes(self) -> np.ndarray:
        changes = self._events.changes
        return independent_rows(changes) if changes.any() else changes[:0]

    def log_events(self, log_table: Array, log_rates: Array) -> Array:
        return self._lowered(self._regions.logs(log_table), log_rates)

    def change(self, log_table: Array, log_rates: Array) -> Array:
        log_events = self._lowered(self._regions.logs(log_table, noisy=True), log_rates)
        return jnp.dot(self._events.changes, jnp.exp(log_events))

    def linearise(self, unknowns: Array, point: Point) -> Linearised:
        """In the plane the equations can have several roots. One that repels is no steady state."""
        here = super().linearise(unknowns, point)
        unknowns, point = jax.lax.stop_gradient((unknowns, point))
        log_table, changes = self.log_table(unknowns, point.filling), self._events.changes
        log_events, pull_back = jax.vjp(lambda x: self.log_events(x, point.log_rates), log_table)
        relative = jnp.where(changes == 0, 0, log_events - log_table[:, None])
        (growth,) = jax.vmap(pull_back)(changes * jnp.exp(relative))  # of d(log table)/dt
        stable = jnp.linalg.eigvals(growth).real.max() < _NEUTRAL
        return here._replace(regular=here.regular & stable)

    def consistency(self) -> np.ndarray:
        rows = [np.zeros((0, self.size))]
        for overlap in self.closure.overlaps:
            first, *others = (
                np.eye(self.size)[entries(self.cluster, self.states, placed, shape)].sum(1)
                for shape in self.cluster.shapes
                for dx, dy in shape
                if set(placed := tuple((x + dx, y + dy) for x, y in overlap)) <= set(shape)
            )
            rows += [other - first for other in others]
        return np.vstack(rows)

    def probabilities(self, log_table: Array, patterns: tuple[Pattern, ...]) -> Array:
        by_window: dict[Window, dict[int, Pattern]] = defaultdict(dict)
        for index, pattern in enumerate(patterns):
            if pattern:
                _check_area(pattern)
                window, placed = self.closure.locate(pattern)
                by_window[window][index] = placed
        found = jnp.ones(len(patterns))
        for window, members in by_window.items():
            values = chances(self.cluster, self.states, window, list(members.values()), log_table)
            found = found.at[np.array(list(members))].set(values)
        return found

    def gap_distribution(self, log_table: Array, count: int) -> Array:
        return chain_statistics.gap_distribution(self._row(log_table), count)

    def pair_correlation(self, log_table: Array, count: int) -> Array:
        return chain_statistics.pair_correlation(self._row(log_table), count)

    def structure_factor(self, log_table: Array, k: Array) -> Array:
        raise InputError(
            "a 2D closure gives no correlations over the whole plane, so no structure factor or "
            "compressibility: use pair_correlation along the field, or simulate"
        )

    def _row(self, log_table: Array) -> list[Array]:
        """A row is read as the Markov chain of the longest row that fits in the cluster."""
        along = self.cluster.rectangles[0][0]
        row = log_sum(log_table[entries(self.cluster, self.states, rectangle(along))])
        return chain_statistics.marginals(row, self.states, along)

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
        for window, before, after, rules in self.closure.moves:
            sites, states = window.sites, self.states
            shown = numbering(sites_of(self.dynamics.rules[rules[0]].pattern), sites, states)
            wanted = [word_number(self.dynamics.rules[i].pattern, states) for i in rules]
            which, old = np.nonzero(shown == np.c_[wanted])
            new = old + numbering(sites, (), states, after) - numbering(sites, (), states, before)
            change = np.zeros((len(old), self.size), np.int8)
            for (region, _), *_ in window.factors:
                if (start := self._start(region)) is not None:
                    entry = start + numbering(region, sites, states)
                    change[np.arange(len(old)), entry[new]] += 1
                    change[np.arange(len(old)), entry[old]] -= 1
            rate = np.take(self.dynamics.rate_index, rules)[which]
            labels.append([np.full(len(old), self.windows.index(window)), old, rate])
            changes.append(change)
        kinds, kind = np.unique(np.vstack(changes), axis=0, return_inverse=True)
        in_window, state, rate = np.hstack(labels)
        return _Events(in_window, state, rate, kind.ravel(), kinds.T.astype(float))

    @functools.cached_property
    def _lowered(self) -> Callable[[Array, Array], Array]:
        """From the logs of the regions and the rates, to the log of how often each kind happens."""
        return (
            self._from_arrays() if isinstance(self.closure, KikuchiClosure) else self._from_sympy()
        )

    def _from_sympy(self) -> Callable[[Array, Array], Array]:
        closure, events = self.closure, self._events
        rates = sympy.symbols(f"w:{len(self.dynamics.rates)}")
        listed = [list(patterns_on(window.sites, self.states)) for window in self.windows]
        terms: list[list[sympy.Expr]] = [[] for _ in events.changes.T]
        for index, state, rate, kind in zip(*events[:4], strict=True):
            window = self.windows[index]
            weight = closure.product(window, listed[index][state]) / closure.norm(window)
            terms[kind].append(rates[rate] * weight)
        every = (patterns_on(shape, self.states) for shape in self._regions.shapes)
        inside = list(map(probability, itertools.chain(*every)))
        loops = [window for window in self.windows if not window.normalised]
        norms = lambdify_logs(inside, list(map(closure.total, loops))) if loops else lambda x: x[:0]
        symbols = [*inside, *rates, *map(closure.norm, loops)]
        kinds = lambdify_logs(symbols, [sympy.Add(*each) for each in terms])
        return lambda logs, log_rates: kinds(jnp.concatenate([logs, log_rates, norms(logs)]))

    def _from_arrays(self) -> Callable[[Array, Array], Array]:
        """The same, as thousands of products would keep SymPy busy for seconds."""
        events, powers = self._events, list(map(self._regions.powers, self.windows))
        starts, count = np.cumsum([0, *map(len, powers)]), events.changes.shape[1]
        exponents = np.hstack(
            [
                np.vstack(powers)[starts[events.window] + events.state],
                np.eye(len(self.dynamics.rates))[events.rate],
                -np.eye(len(powers))[events.window],
            ]
        )

        def evaluate(logs: Array, log_rates: Array) -> Array:
            norms = jnp.stack([log_sum(jnp.dot(matrix, logs)) for matrix in powers])
            each = jnp.dot(exponents, jnp.concatenate([logs, log_rates, norms]))
            peak = jax.ops.segment_max(jax.lax.stop_gradient(each), events.kind, count)
            scaled = jnp.exp(each - peak[events.kind])
            return jnp.log(jax.ops.segment_sum(scaled, events.kind, count)) + peak

        return evaluate


def _check_area(pattern: Pattern) -> None:
    along, across = extent(sites_of(pattern))
    if along * across > MAX_PATTERN_AREA:
        raise TooLargeError(
            f"a 2D pattern may span {MAX_PATTERN_AREA} sites, and this one spans {along} × {across}"
        )
