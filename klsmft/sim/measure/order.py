"""The sublattices' densities, in lattices that have each broken the symmetry in their own way.

A plain mean over the replicas would add one checkerboard to the other. So in each snapshot the
sublattices are ranked by density, and equal ranks are averaged. Ranking alone would make equal
sublattices look different, by about their noise. So adjacent ranks are merged into one *level*,
unless the mean gap between them is the largest of all, or exceeds twice its standard deviation. For
a gap that is only noise, the mean is 1.3 standard deviations.
"""

import math

import numpy as np
import scipy.fft

from klsmft.errors import PhysicsWarning, warn
from klsmft.lattices.cell import in_pi
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.period import Period, small_waves, sublattices
from klsmft.lattices.supercell import holding
from klsmft.sim.measure.snapshots import count_set_sites
from klsmft.sim.plan import Plan

_CLEAR_GAP = 2.0
_BRAGG = 20
"""A wave with this many times the mean power is taken for order."""


def period_seen(lattice: Lattice, occupied: np.ndarray) -> Period:
    """The smallest period that fits the Bragg peaks of the lattices ``[replica, point, site]``.

    If there is no peak, and the cell has one site, it is the period of the strongest wave that fits
    a small cell.
    """
    cells, dim = lattice.cells[: lattice.dim], lattice.dim
    grids = occupied.reshape(*occupied.shape[:2], *cells, -1) * 1.0
    axes = tuple(range(2, 2 + dim))
    grids -= grids.mean(axes, keepdims=True)
    power = (abs(scipy.fft.fftn(grids, axes=axes)) ** 2).sum(-1).mean(0).reshape(grids.shape[1], -1)
    share = power / np.maximum(power.sum(1, keepdims=True), 1e-300)
    peaks = share > np.maximum(_BRAGG / math.prod(cells), 0.2 * share.max(1, keepdims=True))

    numbers = small_waves(dim)[:, :dim] * cells / (2 * np.pi)
    numbers = numbers[(abs(numbers - numbers.round()) < 1e-6).all(1)].round().astype(int)
    small = np.ravel_multi_index(np.vstack([numbers, -numbers]).T, cells, mode="wrap")
    waves = 2 * np.pi * np.indices(cells).reshape(dim, -1).T / cells
    strongest = share.argmax(1)[peaks.any(1)]
    for other in strongest[~np.isin(strongest, small)][:1]:
        k = in_pi(np.angle(np.exp(1j * waves[other])))
        warn(
            f"the strongest wave, k = {k}, fits no small cell, so the order parameter "
            "misses it: the lattice has domains or separate phases, or its size does not suit the "
            "order. Start from order with initial=",
            PhysicsWarning,
        )
    chosen = small[peaks[:, small].any(0)]
    if not chosen.size and lattice.classes == 1:
        chosen = small[[share[:, small].sum(0).argmax()]]
    return holding(lattice, waves[chosen])


def sublattice_densities(plan: Plan, occupied: np.ndarray, period: Period) -> np.ndarray:
    """``[snapshot, replica, point, sublattice]``, from masks ``[group, snapshot, site, word]``."""
    kinds, (group, layer), found = sublattices(plan.lattice, period), plan.layout.positions, []
    for kind in range(kinds.max() + 1):
        own = np.ascontiguousarray(occupied[:, :, kinds == kind])
        counts = count_set_sites(own.reshape(-1, *own.shape[2:]))
        found.append(counts.reshape(*own.shape[:2], -1)[group, :, layer] / own.shape[2])
    return np.moveaxis(np.stack(found, -1), 2, 0)


def in_levels(densities: np.ndarray) -> np.ndarray:
    """The `sublattice_densities` in descending order, each replaced by the mean of its level."""
    ranked = -np.sort(-densities, axis=-1)
    gaps = -np.diff(ranked, axis=-1)
    mean, scatter = gaps.mean((0, 1)), gaps.std((0, 1))
    divides = (mean == mean.max(-1, keepdims=True, initial=0)) | (mean > _CLEAR_GAP * scatter)
    level = np.pad(divides, [(0, 0), (1, 0)]).cumsum(-1)
    same = level[:, :, None] == level[:, None]
    return np.asarray(np.einsum("srpi,pij->srpj", ranked, same / same.sum(1, keepdims=True)))
