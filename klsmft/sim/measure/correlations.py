"""Gaps, pair correlations and the structure factor of a ring or torus, from the snapshots.

A function of several means is linearised about them. It is then a plain mean over the blocks and
replicas, and gets its error from `statistics.average` like any other.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from klsmft.errors import whole_number
from klsmft.estimate import Estimate, stacked
from klsmft.memory import require_memory
from klsmft.models.chain import require_ring
from klsmft.sim.bitwise.layers import in_state, states_in
from klsmft.sim.measure import statistics
from klsmft.sim.measure.snapshots import Snapshots
from klsmft.sim.plan import Plan


def measured_gaps(snapshots: Snapshots, count: int) -> Estimate:
    """``[point, g]``: P(a particle, g empty sites, a particle) / c, for g < count."""
    count, occupied = _checked_count(snapshots.plan, count), ~in_state(snapshots.grids, 0)
    particles = snapshots.fraction(occupied)
    density = particles.mean(axis=(0, 1))
    scale = 1 / np.where(density > 0, density, 1)

    def gaps() -> Iterator[Estimate]:
        waiting = occupied  # the particles whose next neighbour has not been found yet
        for gap in range(count):
            ahead = np.roll(occupied, -gap - 1, axis=2)
            ended, waiting = snapshots.fraction(waiting & ahead), waiting & ~ahead
            ratio = ended.mean(axis=(0, 1)) * scale
            yield snapshots.average(ratio + (ended - ratio * particles) * scale, scale)

    return stacked(gaps())


def measured_pair_correlation(snapshots: Snapshots, count: int) -> Estimate:
    """``[point, r]``: ⟨n_0 n_r⟩ - c² along the field, for r < count."""
    count, occupied = _checked_count(snapshots.plan, count), ~in_state(snapshots.grids, 0)
    particles = snapshots.fraction(occupied)
    density = particles.mean(axis=(0, 1))
    square = density * (2 * particles - density)  # c², linearised
    pairs = (snapshots.fraction(occupied & np.roll(occupied, -r, axis=2)) for r in range(count))
    return stacked(snapshots.average(pair - square) for pair in pairs)


def measured_structure_factor(
    snapshots: Snapshots, marked: np.ndarray, densities: np.ndarray
) -> Estimate:
    """``[point, along, across]``: S(k) at every wavenumber of the lattice.

    Args:
        snapshots: those of a ring or a torus.
        marked: ``[state]``, whether a site in that state has n = 1.
        densities: ``[point]``, the mean of n.
    """
    plan = snapshots.plan
    needed = 16 * plan.sites * (4 * plan.layout.replicas + plan.blocks + plan.layout.points)
    require_memory(needed, "the structure factor", "use fewer replicas or points")

    def blocks(point: int) -> Iterator[np.ndarray]:
        group, layer = (index[:, point] for index in plan.layout.positions)
        for block in np.split(snapshots.grids, plan.blocks, axis=1):
            power = 0
            for snapshot in block.swapaxes(0, 1):
                excess = marked[states_in(snapshot, group, layer)] - densities[point]
                waves = scipy.fft.rfftn(excess, axes=(2, 1))
                power = power + waves.real**2 + waves.imag**2
            yield np.divide(power, block.shape[1] * plan.sites)

    points = range(plan.layout.points)
    halves = stacked(statistics.average(blocks(point), plan.layout.ensembles) for point in points)
    # A real field has S(-k) = S(k), which gives the half that was left out.
    x, y = np.indices(plan.shape)
    sign = np.where(2 * x > plan.shape[0], -1, 1)
    index = (sign * x % plan.shape[0], sign * y % plan.shape[1])
    return Estimate(*(np.moveaxis(part[index], -1, 0) for part in (halves.value, halves.error)))


def _checked_count(plan: Plan, count: int) -> int:
    require_ring(plan.lattice)
    count = whole_number("count", count, 1)
    require_memory(400 * count * plan.layout.points, f"count={count}", "ask for fewer")
    return count
