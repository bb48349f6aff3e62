"""The equations linearised about a uniform state, in real space:

    d δP(kind a at x) / dt = Σ kernel[d, a, b] δP(kind b at x + d),

where the kinds are those of `moments`. Under parallel update it is the change in one step.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.analysis.waves.moments import moments_of
from klsmft.closures.closure import Closure
from klsmft.closures.windows import WindowClosure
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.lattice import chain_of_sites
from klsmft.lattices.patterns import Shape, Site, corner, sites_of
from klsmft.theory.accelerated.contracted import ContractedWindows
from klsmft.theory.dense.regions import Regions
from klsmft.theory.sparse import terms
from klsmft.theory.sparse.ring import changes_on_ring
from klsmft.theory.sparse.tables import Tables

_FLOOR = 1e-140
"""In place of a probability or a rate of 0. Its square is still a float."""
_BATCH = 32
"""The responses to this many moments are worked out at once."""


class _Equations(NamedTuple):
    """A piece of the site-by-site equations.

    ``change`` takes the tables at the positions ``read``, and gives what is added to those at the
    positions ``written``.
    """

    read: np.ndarray
    written: np.ndarray
    change: Callable[[Array], Array]


def kernel_at(closure: Closure, table: Array, rates: Array) -> Array:
    """The kernel of one point, as ``[*d, a, b]``, with d in cells and d = 0 in the middle."""
    moments, (read, written, change) = moments_of(closure), _equations(closure, rates)
    _, respond = jax.linearize(change, jnp.tile(jnp.maximum(table, _FLOOR), (len(read), 1)))

    # Each moment is nudged in turn, in all the tables that hold it.
    kinds = np.broadcast_to(moments.kind[:, None], (len(read), len(table), 1))
    held = np.concatenate([kinds, read[:, None] + moments.corner], axis=-1)
    nudges = np.unique(held[kinds[..., 0] >= 0], axis=0)
    seen = written[:, None] + moments.corner[moments.example]
    causes, effects = nudges[:, 1:], seen.reshape(-1, read.shape[1])
    reach = np.maximum(causes.max(0) - effects.min(0), effects.max(0) - causes.min(0))
    count = len(moments.example)

    def response(nudge: Array) -> Array:
        tables = jnp.dot((nudge == held).all(-1), moments.to_table.T)
        return jnp.dot(respond(tables), moments.from_table[moments.example].T)

    def add(kernel: Array, batch: Array) -> tuple[Array, None]:
        d = batch[:, None, None, 1:] - seen + reach
        place = *jnp.unstack(d, axis=-1), np.arange(count), batch[:, None, None, 0]
        return kernel.at[place].add(jax.vmap(response)(batch), mode="drop"), None

    padded = np.pad(nudges, [(0, -len(nudges) % _BATCH), (0, 0)], constant_values=count)
    blank = jnp.zeros((*(2 * reach + 1), count, count))
    return jax.lax.scan(add, blank, jnp.reshape(padded, (-1, _BATCH, nudges.shape[1])))[0]


def _equations(closure: Closure, rates: Array) -> _Equations:
    if isinstance(closure, WindowClosure):
        plane, positive = UnevenWindows(closure), jnp.maximum(rates, _FLOOR)
        corners = np.array(plane.corners)
        return _Equations(corners, corners, lambda x: plane.changes_by_origin(x, positive))
    dynamics, n = closure.dynamics, closure.cluster.sites
    kind, offset, _ = terms.changes(dynamics, n, True).look_ups.T
    used = np.append(0, offset[kind != terms.FACTOR])
    sites = np.r_[0 : used.max() + 1, used.min() : 0]
    layout = Tables(dynamics, n, chain_of_sites(len(sites)))
    by_site = jnp.tile(rates[np.array(dynamics.rate_index)], (len(sites), 1))
    factors = terms.factors_from(dynamics, by_site, jnp)
    read = np.c_[sites, 0 * sites]
    return _Equations(read, read[:1], lambda x: changes_on_ring(layout, x, factors, 1))


class UnevenWindows(ContractedWindows):
    """The closed equations off the chain, when each cell has a table of its own.

    Its table is the tables of all `corners` joined. Each region is read from the table of the cell
    that `_home` names.
    """

    def __init__(self, closure: WindowClosure) -> None:
        moves = closure.moves
        regions = [region for move in moves for each in move.window.factors for region, _ in each]
        regions += [sites_of(move.anchor) for move in moves]
        self.corners = sorted({_home(closure.cluster, sites) for sites in [(), *regions]})
        super().__init__(closure)

    def changes_by_origin(self, tables: Array, rates: Array) -> Array:
        """``[corner, entry]``: what the moves at the origin add to d(tables)/dt."""
        source, target, rate = self._direct
        flows = tables.ravel()[source] * rates[rate]
        if self.closure.moves:
            layout, in_windows = self._layout, self._flows(jnp.log(tables).ravel(), jnp.log(rates))
            source, target = np.append(source, layout.source), np.append(target, layout.target)
            flows = jnp.append(flows, in_windows)
        change = jnp.zeros(tables.size).at[target].add(flows).at[source].add(-flows)
        return change.reshape(tables.shape)

    def _table_at(self, sites: Shape) -> int:
        return self.table_size * self.corners.index(_home(self.cluster, sites))

    @functools.cached_property
    def _regions(self) -> Regions:
        return _RegionsAt(self, self.corners)


class _RegionsAt(Regions):
    """`Regions` for a table in each of several cells."""

    def __init__(self, theory: ContractedWindows, corners: list[Site]) -> None:
        super().__init__(theory.cluster, theory.states, theory.windows)
        self._corners = corners

    def logs(self, log_table: Array) -> Array:
        return jax.vmap(super().logs)(log_table.reshape(len(self._corners), -1)).ravel()

    def places(self, region: Shape, among: Shape) -> np.ndarray:
        table = self._corners.index(_home(self.cluster, region))
        return self.size * table + super().places(region, among)


@functools.lru_cache(maxsize=1 << 14)
def _home(cluster: Cluster, sites: Shape) -> Site:
    """The corner of the cluster that the probabilities of these sites are summed from."""
    if not sites or not (found := cluster.find(sites)):
        return (0,) * cluster.lattice.axes
    return tuple(np.subtract(corner(sites), corner(found[1])).tolist())
