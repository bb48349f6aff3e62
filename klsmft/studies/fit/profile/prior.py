"""What is assumed of the fitted values before the measurement."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from klsmft.studies.fit.profile.problem import Misfit
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.equations import incidence

_AMONG, _OVERALL = 3.0, 30.0
"""The widths of the `Prior`, as in `Unknowns.prior`."""


class Prior:
    """Further rows of the least squares, which keep undetermined values from running away.

    They are W (x - x₀), a weak Gaussian prior: a value may stray from the others of its parameter
    by a factor of e³. The centre x₀ is the mean of each parameter's first guesses.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, names = unknowns, [key.name for key in unknowns.keys]
        self.members = incidence(
            np.unique(names, return_inverse=True)[1], len(set(names))
        ).T.tocsr()
        self._centre = self.members @ (unknowns.guess @ self.members / self.members.sum(0))

    def added_to(self, parts: list[Misfit], x: np.ndarray) -> Misfit:
        own = self._matrix @ (x - self._centre), self._matrix
        misfits, jacobians = zip(*parts, own, strict=True)
        return np.hstack(misfits), np.vstack(jacobians)

    def banded(self, x: np.ndarray, basis: Any, offset: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        """The same as sparse rows, with slopes in the directions and in each parameter's mean.

        Those means are further unknowns. Where the data pull a rate away from the prior, χ² has a
        curvature in its logarithm of the size of that force. JᵀJ lacks it, so the last rows damp.
        """
        counts = self.members.sum(0)
        means = (x - self._centre) @ self.members / (counts + (_AMONG / _OVERALL) ** 2)
        off = x - self._centre - self.members @ means
        force, of_means = abs(off) / _AMONG**2, sparse.eye_array(len(counts)) / _OVERALL
        nothing = sparse.csr_array((of_means.shape[0], basis.shape[1]))
        return (
            np.concatenate([(off + offset) / _AMONG, of_means @ means, offset * np.sqrt(force)]),
            sparse.vstack([basis / _AMONG, nothing, basis * np.sqrt(force)[:, None]]),
            sparse.vstack([-self.members / _AMONG, of_means, 0 * self.members]),
        )

    @functools.cached_property
    def _matrix(self) -> np.ndarray:
        return self._unknowns.prior(_AMONG, _OVERALL)
