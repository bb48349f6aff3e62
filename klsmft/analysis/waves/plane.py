"""The closed equations in the plane, when each position has a table of its own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.windows import WindowClosure
from klsmft.lattices.patterns import Shape, Site, corner, sites_of
from klsmft.theory.accelerated.contracted import ContractedWindows
from klsmft.theory.dense.regions import Regions


class UnevenWindows(ContractedWindows):
    """Its table is those of all `corners` in a row. Each region is read at its own corner."""

    def __init__(self, closure: WindowClosure) -> None:
        moves = closure.moves
        regions = [region for move in moves for each in move.window.factors for region, _ in each]
        regions += [sites_of(move.anchor) for move in moves]
        self.corners = sorted({(0, 0), *map(corner, regions)})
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
        return self.table_size * self.corners.index(corner(sites))

    @functools.cached_property
    def _regions(self) -> Regions:
        return _RegionsAt(self, self.corners)


class _RegionsAt(Regions):
    def __init__(self, theory: ContractedWindows, corners: list[Site]) -> None:
        super().__init__(theory.cluster, theory.states, theory.windows)
        self._corners = corners

    def logs(self, log_table: Array) -> Array:
        return jax.vmap(super().logs)(log_table.reshape(len(self._corners), -1)).ravel()

    def places(self, region: Shape, among: Shape) -> np.ndarray:
        return self.size * self._corners.index(corner(region)) + super().places(region, among)
