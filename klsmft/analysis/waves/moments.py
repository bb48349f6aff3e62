"""The amplitudes of a wave.

The tables of neighbouring clusters overlap, so they cannot be disturbed one by one. Their *moments*
can: the chances of patterns that name particles only. A wave gives each *kind* of moment, that is
each such pattern up to translation, one amplitude:

    δP(the moment with its corner at x) = amplitude[kind] × exp(ik·x).
"""

import functools

import numpy as np

from klsmft.closures.closure import Closure
from klsmft.lattices.cluster import row
from klsmft.lattices.patterns import at_origin, corner, sites_of


class Moments:
    """Each entry of the table stands for a moment: its own pattern without the holes."""

    def __init__(self, closure: Closure) -> None:
        dynamics, cluster = closure.dynamics, closure.cluster
        patterns = cluster.patterns(dynamics.states, dynamics.width)
        particles = [tuple(cell for cell in pattern if cell[1]) for pattern in patterns]
        names = [at_origin(each) for each in particles]
        kinds = list(filter(None, dict.fromkeys(names)))
        self.kind = np.array([kinds.index(name) if name else -1 for name in names])
        self.corner = np.array([corner(sites_of(each)) for each in particles])
        self.example = np.array([names.index(kind) for kind in kinds])
        """An entry of each kind."""
        singles = np.eye(len(kinds))[[kinds.index(row(s)) for s in range(1, dynamics.states)]]
        self.conserved = dynamics.totals[1:, 1:] @ singles
        """``[conserved density, kind]``."""

        letters = np.array([[state for _, state in pattern] for pattern in patterns])
        letters = letters[: len(letters) // len(cluster.shapes)]
        shows = ((letters[:, None] == 0) | (letters[:, None] == letters)).all(-1)
        self.from_table = np.kron(np.eye(len(cluster.shapes)), shows)
        self.to_table = np.linalg.inv(self.from_table).round()

    def change_of(self, entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``[..., entry, kind]``: how amplitudes move some entries, if each moment has a weight."""
        of_kind = self.kind[:, None] == np.arange(len(self.example))
        return (self.to_table[entries] * weights[..., None, :]) @ of_kind


moments_of = functools.lru_cache(maxsize=16)(Moments)
