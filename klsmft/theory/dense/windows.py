"""The closed equations on any lattice, with every state of each window listed."""

import functools
import math
from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.regions import Window
from klsmft.closures.windows import MAX_LISTED, WindowClosure
from klsmft.errors import InputError, TooLargeError
from klsmft.lattices.cluster import rectangle, word_number
from klsmft.lattices.patterns import Pattern, Shape, corner, extent, sites_of
from klsmft.models.chain import require_ring
from klsmft.models.moves import transitions
from klsmft.solvers.elimination import independent_rows
from klsmft.solvers.logspace import is_never, log_segment_sums, log_sum, log_sums, picked
from klsmft.solvers.newton import Point
from klsmft.theory.dense import transfer
from klsmft.theory.dense.form import entries
from klsmft.theory.dense.lowering import Terms
from klsmft.theory.dense.network import ReactionNetwork
from klsmft.theory.dense.regions import Regions, contracted_probabilities, listed_probabilities

MAX_PATTERN_AREA = 400


class _Events(NamedTuple):
    """The events of a closure by windows.

    An event is one rule in one state of its window, or of the cluster if the rule names a single
    site. Events that make the same change to the table form a *kind*.
    """

    move: np.ndarray
    state: np.ndarray
    """The state of the move's window before the event."""
    rate: np.ndarray
    """``move``, ``state`` and ``rate`` list only the events in windows."""
    kind: np.ndarray
    """The kind of each of those, and then of each event on a single site."""
    changes: np.ndarray
    """``[entry of the table, kind]``."""


class WindowNetwork(ReactionNetwork):
    """The network of the events in each window. Its observables hold for any closure by windows."""

    closure: WindowClosure

    def __init__(self, closure: WindowClosure) -> None:
        super().__init__(closure)
        self.windows = list(dict.fromkeys(move.window for move in closure.moves))

    @property
    def working_bytes(self) -> float:
        listed = 16.0 * self.size * sum(self.states ** len(w.sites) for w in self.windows)
        return max(listed, 6e4)  # these gain nothing from a large bundle

    @functools.cached_property
    def changes(self) -> np.ndarray:
        return independent_rows(self._events.changes)

    def events(self, log_table: Array, log_rates: Array, followed: bool = False) -> Terms:
        """How often each kind of event happens."""
        move, state, rate, kind, changes = self._events
        source, _, direct_rate = self._direct
        each = log_table[source] + log_rates[direct_rate]
        if self.windows:
            factors = self._regions.factors(log_table, followed)
            members = {window: self._regions.members(window) for window in self.windows}
            norms = [0.0 if w.normalised else log_sum(picked(factors, members[w])) for w in members]
            windows = enumerate(each.window for each in self.closure.moves)
            found = jnp.concatenate(
                [picked(factors, members[w][:, state[move == k]]) for k, w in windows]
            )
            anchored = any(m.anchor for m in self.closure.moves)
            shown = log_segment_sums(found, move, len(self.closure.moves)) if anchored else None
            scales = self._log_scales(log_table, jnp.array(norms), shown)
            each = jnp.concatenate([found + picked(scales, move[None]) + log_rates[rate], each])
        return Terms(log_segment_sums(each, kind, changes.shape[1]))

    @property
    def motion(self) -> np.ndarray:
        return self._events.changes

    def moves(self, log_table: Array, log_rates: Array) -> Terms:
        return self.events(log_table, log_rates, followed=True)

    def _log_scales(self, log_table: Array, norms: Array, shown: Array | None) -> Array:
        """For each move, the log of the factor that turns a weight W(s) into a probability.

        That is 1 / Z, or for an anchored move P(its anchor) / Σ W. ``norms`` has log Z of each
        window, and ``shown`` has log Σ W over the states in which each move is possible.
        """
        moves = self.closure.moves
        scales = -norms[np.array([self.windows.index(move.window) for move in moves])]
        if shown is None:
            return scales
        anchors = [move.anchor for move in moves]
        rows = (
            entries(self.cluster, self.states, sites_of(p))[word_number(p, self.states)]
            + self._table_at(sites_of(p))
            for p in anchors
        )
        own = log_sums([dict.fromkeys(row.tolist(), 1) for row in rows])(log_table)
        anchored = jnp.where(is_never(shown), 0, own - shown)
        return jnp.where(np.array(list(map(bool, anchors))), anchored, scales)

    def growth(self, unknowns: Array, point: Point) -> Array:
        log_table, changes = self.log_table(unknowns, point.filling), self._events.changes
        logs, pull_back = jax.vjp(lambda x: self.events(x, point.log_rates).logs, log_table)
        scaled = changes * jnp.exp(jnp.where(changes == 0, 0, logs - log_table[:, None]))
        return self.fastest_growth(*jax.vmap(pull_back)(scaled))  # of d(log table)/dt

    def probabilities(
        self, log_table: Array, patterns: tuple[Pattern, ...], followed: bool
    ) -> Array:
        located = {
            k: self.closure.locate(_checked(pattern))
            for k, pattern in enumerate(patterns)
            if pattern
        }
        # Listing compiles more quickly for one window, but a crystal's cell has many.
        most = 0 if self.cluster.lattice.crystal else MAX_LISTED
        together: dict[Window | None, list[int]] = defaultdict(list)
        for k, (window, _) in located.items():
            together[window if self.states ** len(window.sites) <= most else None].append(k)
        found = jnp.ones(len(patterns))
        for listed, members in together.items():
            placed = [located[k] for k in members]
            regions = Regions(self.cluster, self.states, list(dict.fromkeys(w for w, _ in placed)))
            if listed:
                values = listed_probabilities(regions, [p for _, p in placed], log_table, followed)
            else:
                values = contracted_probabilities(regions, placed, log_table, followed)
            found = found.at[np.array(members)].set(values)
        return found

    def structure_factor(self, log_table: Array, marked: tuple[bool, ...], k: Array) -> Array:
        require_ring(self.cluster.lattice)
        raise InputError(
            "a 2D closure gives no correlations over the whole plane, so no structure factor or "
            "compressibility: use pair_correlation along the field, or simulate"
        )

    def levels(self, log_table: Array) -> list[Array]:
        """A row is read as the Markov chain of the longest row that fits in the cluster."""
        require_ring(self.cluster.lattice)
        along = max(n for n in range(1, self.cluster.sites + 1) if self.cluster.find(rectangle(n)))
        row = log_sum(log_table[entries(self.cluster, self.states, rectangle(along))])
        return transfer.marginals(row, self.states, along)

    def offset_of(self, sites: Shape) -> int | None:
        """Where the table lists the states of these sites; None if they are no cluster."""
        start = self.cluster.starts(self.states).get(self.cluster.lattice.at_origin(sites))
        return None if start is None else self._table_at(sites) + start

    def _table_at(self, sites: Shape) -> int:
        """Where the table begins that these sites are read from: a uniform state has only one."""
        return 0

    @functools.cached_property
    def _regions(self) -> Regions:
        return Regions(self.cluster, self.states, self.windows)

    @functools.cached_property
    def _direct(self) -> np.ndarray:
        """``[source / target / rate, flow]``: the rules on one site, within the table."""
        flows = []
        for shape in self.cluster.shapes:
            *_, before, after, rate = transitions(
                self.closure.on_one_site(shape), shape, self.states
            )
            start = self.offset_of(shape)
            flows.append(np.stack([start + before, start + after, rate]))
        return np.hstack(flows)

    @functools.cached_property
    def _events(self) -> _Events:
        labels, changes = [np.zeros((3, 0), int)], []
        for number, (window, _, rules, _) in enumerate(self.closure.moves):
            moves = transitions(rules, window.sites, self.states)
            starts = {region: self.offset_of(region) for region in window.clusters}
            clusters = {region: start for region, start in starts.items() if start is not None}
            labels.append(np.stack(np.broadcast_arrays(number, moves.before, moves.rate)))
            changes.append(moves.count_changes(clusters, self.size))
        unit = np.eye(self.size, dtype=np.int8)
        changes.append(unit[self._direct[1]] - unit[self._direct[0]])
        kinds, kind = np.unique(np.vstack(changes), axis=0, return_inverse=True)
        move, state, rate = np.hstack(labels)
        return _Events(move, state, rate, kind.ravel(), kinds.T.astype(float))


def _checked(pattern: Pattern) -> Pattern:
    sites = sites_of(pattern)
    sides = extent(sites)[: len(corner(sites))]
    if math.prod(sides) > MAX_PATTERN_AREA:
        raise TooLargeError(
            f"a pattern may span {MAX_PATTERN_AREA} sites or cells, and this one spans "
            + " × ".join(map(str, sides))
        )
    return pattern
