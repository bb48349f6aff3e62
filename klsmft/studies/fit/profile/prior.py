"""What is assumed of the fitted values before the measurement."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from klsmft.studies.fit.profile.problem import Misfit
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.equations import incidence

_AMONG, _OVERALL = 3.0, 30.0
"""The prior's widths: of a coordinate about its parameter's mean, and of that mean."""


class Prior:
    """A weak Gaussian prior, which keeps undetermined values from running away.

    With d = x - x₀, where x₀ is the mean of each parameter's first guesses, it adds to χ²

        Σᵢ (dᵢ - μ)² / 3² + μ² / 30²

    for each parameter, at the μ that makes this least. So a rate may stray from the others of its
    parameter by a factor of e³, and their common scale is all but free.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        names, parameter = np.unique([key.name for key in unknowns.keys], return_inverse=True)
        self._members = incidence(parameter, len(names)).T.tocsr()
        """``[coordinate, parameter]``: 1 where the coordinate is a value of that parameter."""
        self._counts = self._members.sum(0)
        self._centre = self._members @ (unknowns.guess @ self._members / self._counts)

    def misfit(self, x: np.ndarray) -> np.ndarray:
        """The prior as rows of the least squares: (dᵢ - μ) / 3 for each i, and then each μ / 30."""
        return self._rows(x - self._centre)

    def added_to(self, parts: list[Misfit], x: np.ndarray) -> Misfit:
        """The misfits of all chains and of the prior, stacked, with their dense Jacobian."""
        misfits, jacobians = zip(*parts, (self.misfit(x), self._jacobian), strict=True)
        return np.hstack(misfits), np.vstack(jacobians)

    def banded(self, x: np.ndarray, basis: Any, offset: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        """The rows at x + offset + Gz, as their values and their sparse slopes in z and in μ.

        G is the ``basis``. Each μ is a further unknown, since eliminating it would fill the matrix.

        Where the data pull a rate away from the prior with the force f = |dᵢ - μ| / 3², χ² has a
        curvature of about f in the rate's logarithm. JᵀJ lacks that curvature, so a last block of
        rows, √f × (the change of xᵢ), supplies it and damps the step.
        """
        deviations, means = self._split(x - self._centre)
        damping = np.sqrt(abs(deviations) / _AMONG**2)
        of_means = sparse.eye_array(len(means)) / _OVERALL
        nothing = sparse.csr_array((len(means), basis.shape[1]))
        return (
            np.concatenate([(deviations + offset) / _AMONG, of_means @ means, offset * damping]),
            sparse.vstack([basis / _AMONG, nothing, basis * damping[:, None]]),
            sparse.vstack([-self._members / _AMONG, of_means, 0 * self._members]),
        )

    def _split(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From d ``[..., coordinate]``, the deviations dᵢ - μ and the best μ of each parameter."""
        means = d @ self._members / (self._counts + (_AMONG / _OVERALL) ** 2)
        return d - means @ self._members.T, means

    def _rows(self, d: np.ndarray) -> np.ndarray:
        deviations, means = self._split(d)
        return np.concatenate([deviations / _AMONG, means / _OVERALL], axis=-1)

    @functools.cached_property
    def _jacobian(self) -> np.ndarray:
        """The rows are linear in d, so the columns of their Jacobian are those of unit vectors."""
        return self._rows(np.eye(len(self._centre))).T
