"""The amplitudes of a wave.

The tables of neighbouring clusters overlap, so they cannot be disturbed one by one. Their *moments*
can: the chances of patterns that name particles only. A wave gives each *kind* of moment, that is
each such pattern up to translation, one amplitude:

    δP(the moment with its corner at x) = amplitude[kind] × exp(ik·x).
"""

import functools
import itertools

import numpy as np

from klsmft.closures.closure import Closure
from klsmft.lattices.patterns import at_origin, corner, sites_of


class Moments:
    """The moments of a cluster, and the matrices between them and its table.

    Each entry of the table stands for one moment: its own pattern without the holes.
    """

    def __init__(self, closure: Closure) -> None:
        dynamics, cluster = closure.dynamics, closure.cluster
        patterns = cluster.patterns(dynamics.states, dynamics.width)
        particles = [tuple(cell for cell in pattern if cell[1]) for pattern in patterns]
        names = [at_origin(each) for each in particles]
        kinds = list(filter(None, dict.fromkeys(names)))
        self.kind = np.array([kinds.index(name) if name else -1 for name in names])
        """``[entry]``: the kind of its moment; -1 for the empty pattern."""
        origin = (0,) * cluster.lattice.axes
        self.corner = np.array([corner(sites_of(each)) if each else origin for each in particles])
        self.example = np.array([names.index(kind) for kind in kinds])
        """An entry of each kind."""
        species, lattice = range(1, dynamics.states), cluster.lattice
        self.singles = np.array([[kinds.index(((x, s),)) for s in species] for x in lattice.cell])
        """``[site of the cell, species]``: the kind of a single particle."""
        singles = (
            np.eye(len(kinds))[self.singles[list(map(lattice.place, sites))]].sum(0)
            for sites, _ in dynamics.components
        )
        self.conserved = np.vstack([dynamics.totals[1:, 1:] @ each for each in singles])
        """``[conserved density of a component, kind]``: each of those as a sum of moments."""

        self.from_table, start = np.zeros((len(patterns),) * 2), 0
        for _, of_shape in itertools.groupby(patterns, sites_of):
            letters = np.array([[state for _, state in pattern] for pattern in of_shape])
            own, start = slice(start, start + len(letters)), start + len(letters)
            self.from_table[own, own] = (
                (letters[:, None] == 0) | (letters[:, None] == letters)
            ).all(-1)
        self.to_table = np.linalg.inv(self.from_table).round()

    def change_of(self, entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``[..., entry, kind]``: δP of the marked entries, for a unit amplitude of each kind.

        ``weights[..., moment]`` is the factor of each moment, such as its phase exp(ik·x).
        """
        of_kind = self.kind[:, None] == np.arange(len(self.example))
        return (self.to_table[entries] * weights[..., None, :]) @ of_kind


moments_of = functools.lru_cache(maxsize=16)(Moments)
