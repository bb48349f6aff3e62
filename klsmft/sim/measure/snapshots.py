"""Reading the snapshots of a run: where a pattern occurs, how often, and the lattices themselves.

Snapshots stay packed, with one lattice in each layer of bits. So a pattern is looked for in 64
lattices at once, and the result is a *mask*, whose bits are set wherever the pattern starts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from klsmft.compiled.executables import executable
from klsmft.estimate import Estimate
from klsmft.lattices.patterns import Pattern, Site
from klsmft.lattices.positions import by_lane
from klsmft.models.counts import condition_of
from klsmft.sim.bitwise.adder import has_value, score_digits
from klsmft.sim.bitwise.kernel import CPU_OPTIONS
from klsmft.sim.bitwise.layers import for_kernel, in_state, states_in
from klsmft.sim.bitwise.tally import count_in_layers
from klsmft.sim.measure import statistics
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The snapshots of all replicas at all points of a finished run."""

    plan: Plan
    record: Record

    @property
    def grids(self) -> np.ndarray:
        """The snapshots as ``[group, snapshot, *site, plane, word]``."""
        snapshots = self.record.snapshots
        return snapshots.reshape(*snapshots.shape[:2], *self.plan.shape, *snapshots.shape[3:])

    def showing(self, pattern: Pattern) -> np.ndarray:
        """The mask ``[group, snapshot, *cell, word]`` that is set where the pattern starts."""
        lattice, grids = self.plan.lattice, self.grids
        axes = tuple(range(2, 2 + lattice.axes))

        def at(site: Site) -> np.ndarray:
            if lattice.uneven:
                return grids[:, :, self.plan.site_numbers([site])[:, 0]]
            own = grids[..., site[-1], :, :] if lattice.crystal else grids
            return np.roll(own, np.negative(site[: len(axes)]), axes)

        found = np.full_like(at(lattice.cell[0])[..., 0, :], ~np.uint64(0))
        for site, state in pattern:
            found &= in_state(at(site), state)
        if condition := condition_of(pattern):
            neighbours = list(map(at, condition.score.sites))
            found &= has_value(score_digits(condition.score.weights, neighbours), condition.values)
        return found

    def fraction(self, mask: np.ndarray) -> np.ndarray:
        """``[block, replica, point]``: the fraction of the cells in which a mask is set."""
        by_block = mask.reshape(len(mask) * self.plan.blocks, -1, mask.shape[-1])
        counts = count_set_sites(by_block).reshape(len(mask), self.plan.blocks, -1)
        group, layer = self.plan.layout.positions
        return np.moveaxis(counts[group, :, layer], -1, 0) / by_block.shape[1]

    def chance(self, pattern: Pattern) -> np.ndarray:
        """``[block, replica, point]``: the fraction of the cells at which a pattern starts."""
        return self.fraction(self.showing(pattern))

    def average(self, blocks: np.ndarray, weight: Any = 1) -> Estimate:
        """``[point]``: the mean of ``blocks[block, replica, point]``, with its error.

        The error is at least the effect of one more occurrence, which counts with ``weight``.
        """
        plan = self.plan
        found = statistics.average(blocks, plan.layout.ensembles)
        samples = plan.snapshots * plan.sites * plan.layout.replicas
        one_count = weight * plan.replicas_in_lockstep / samples
        return Estimate(found.value, np.maximum(found.error, one_count))

    def states(self, replicas: np.ndarray, snapshot: int) -> np.ndarray:
        """``[replica, point, site]``: one snapshot, with the kernel's translations undone."""
        group, layer = (index[replicas] for index in self.plan.layout.positions)
        states = states_in(self.grids[:, snapshot], group, layer)
        shifts = self.record.snapshot_shifts[group, snapshot, layer]
        for axis, side in enumerate(self.plan.cells):
            for step in 2 ** np.arange((side - 1).bit_length()):  # one binary digit at a time
                moved = shifts[..., axis] & step > 0
                states[moved] = np.roll(states[moved], step, axis=axis + 1)
        return self._real_sites(states)

    def sampled_densities(self) -> Iterator[np.ndarray]:
        """``[sample, point]`` for each species and lane: its density in single lattices.

        The samples are four snapshots of each of the first few replicas.
        """
        plan = self.plan
        group, layer = (index[: 9 + 20_000 // plan.sites] for index in plan.layout.positions)
        snapshots = np.linspace(0, plan.snapshots - 1, 5)[1:].astype(int)
        states = np.vstack([states_in(self.grids[:, k], group, layer) for k in snapshots])
        lanes = np.moveaxis(by_lane(plan.lattice, self._real_sites(states)), -1, 0)
        for species in range(1, plan.dynamics.states):
            for lane in lanes:
                yield (lane == species).mean(-1)

    def _real_sites(self, states: np.ndarray) -> np.ndarray:
        """Flatten the sites of ``[replica, point, *site]``, and drop the padding after the last."""
        return states.reshape(*states.shape[:2], -1)[..., : math.prod(self.plan.lattice.shape)]


def count_set_sites(masks: np.ndarray) -> np.ndarray:
    """``[mask, layer]``: the number of sites that are set, in masks ``[mask, site, word]``."""
    masks = for_kernel(masks)
    return np.asarray(executable(count_in_layers, (), (masks,), CPU_OPTIONS)(masks))
