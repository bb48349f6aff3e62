"""What measured profiles say about each fitted value."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from klsmft.errors import InputError
from klsmft.studies.fit.profile.conflicts import MAX_SIGMAS
from klsmft.studies.fit.profile.data import Measured, sites_in
from klsmft.studies.fit.profile.problem import basis_of
from klsmft.studies.fit.profile.search import BestFit
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.studies.fit.uncertainty import von_neumann_ratio

_CONFLICT = "no rates could explain what was measured there"
_MAX_ERROR, _MAX_AMPLIFIED_ERROR = 0.5, 0.25
"""A rate is undetermined if its relative error exceeds a limit between these two.

The limit is 1.5 times the relative error of the density on the rate's own sites. A rate that is
much less certain than that density is found from a small difference, which may as well be 0.
"""
_LEAST_VARIANCE = 1e-4
"""The variance that round-off gives the misfits of data without errors, in `NOMINAL_ERROR`²."""
_WIDE_PRIOR = 100.0
"""A prior of this width only keeps the Fisher information regular."""


class ErrorAnalysis(NamedTuple):
    """The errors of the best fit, and how well it fits."""

    covariance: np.ndarray
    """The covariance of the coordinates, which are logarithms for rates."""
    reasons: dict[int, str]
    """Why a value is undetermined, by its index in `Unknowns.keys`."""
    chi_squared: float | None
    freedom: int
    scatter: float
    """The `von_neumann_ratio` of the misfits, of which there are `rows`."""
    rows: int
    assumed: bool
    """Whether the errors rest on `ASSUMED_ERROR`."""


def analyse_errors(unknowns: Unknowns, best: BestFit) -> ErrorAnalysis:
    """The covariance, as the inverse of the Fisher information JᵀJ / σ² plus that of the priors.

    σ² is χ² per degree of freedom, and at least 1 if the data have errors. A fit with about as many
    values as measurements must match every site that is not in conflict, or it is refused.
    """
    parts = [
        chain.misfit(response, pearson=True)
        for chain, response in zip(best.chains, best.responses, strict=True)
    ]
    misfits, jacobians = zip(*parts, strict=True)
    misfit, jacobian = np.hstack(misfits), np.vstack(jacobians)
    of_data = np.hstack([chain.measured_rows for chain in best.chains])
    misfit, jacobian, assumptions = misfit[of_data], jacobian[of_data], jacobian[~of_data]
    moving, data = unknowns.moving, [chain.data for chain in best.chains]
    seen = _largest_on_its_sites(unknowns, best, lambda data: data.seen) > 0
    has_errors = all(each.has_errors for each in data)
    rows = sum(each.measurements for each in data)
    basis = basis_of(best.chains, best.responses)
    # A value uses up a degree of freedom only if it acts on the profile.
    acts = jacobian.any(0) | ((basis != 0).sum(0) > 1)
    freedom = max(rows - int(np.sum(moving & seen & acts)), 0)
    squares = float(misfit @ misfit)
    # A few spare measurements beside a value for each site say too little about the noise.
    saturated = freedom <= rows / 10
    assumed = saturated and not has_errors
    variance = data[0].noise ** 2 if has_errors or assumed else _LEAST_VARIANCE
    if saturated:
        _refuse_unmatched(best, math.sqrt(variance))
    else:
        variance = max(squares / freedom, variance)

    information = np.vstack(
        [jacobian / math.sqrt(variance), assumptions, basis.toarray() / _WIDE_PRIOR]
    )
    # That is in the directions z. With information = QR, the covariance of x is G (RᵀR)⁻¹ Gᵀ.
    triangle = np.linalg.qr(information[:, moving], mode="r")
    spread = solve_triangular(triangle, basis[:, moving].T.toarray(), "T")
    covariance = spread.T @ spread

    filled = _largest_on_its_sites(unknowns, best, lambda data: data.seen & (data.density > 0)) > 0
    in_conflict = _largest_on_its_sites(unknowns, best, lambda data: data.conflicts) > 0
    noise = math.sqrt(variance)
    signal_to_noise = (
        _largest_on_its_sites(unknowns, best, lambda data: data.density / data.error) / noise
    )
    limit = np.clip(1.5 / np.maximum(signal_to_noise, 1), _MAX_AMPLIFIED_ERROR, _MAX_ERROR)
    is_undetermined = moving & (~filled | (np.diag(covariance) > limit**2))
    sensitivity, alone = np.zeros(len(moving)), np.eye(len(moving))[:, is_undetermined]
    if is_undetermined.any():  # |J G⁻¹ e|: how the misfit responds to that value alone
        sensitivity[is_undetermined] = np.linalg.norm(
            jacobian @ splu(basis.tocsc()).solve(alone), axis=0
        )
    reasons = {  # each undetermined value gets the first that applies
        _CONFLICT: in_conflict & ~seen,
        "it is masked": ~seen,
        "nothing was seen there": ~filled,
        "the measurement there is too rough": limit == _MAX_ERROR,
        "the profile hardly depends on it, as in a jam": sensitivity * limit < noise,
        "other values can make up for it": moving,
    }
    why = {
        k: next(x for x in reasons if reasons[x][k])
        for k in np.flatnonzero(is_undetermined).tolist()
    }

    has_residuals = squares > _LEAST_VARIANCE * rows and not saturated
    scatter = von_neumann_ratio(misfit) if has_residuals else 1.0
    chi_squared = squares if has_errors else None
    return ErrorAnalysis(covariance, why, chi_squared, freedom, scatter, len(misfit), assumed)


def _largest_on_its_sites(
    unknowns: Unknowns, best: BestFit, quantity: Callable[[Measured], np.ndarray]
) -> np.ndarray:
    """For each fitted value, the largest ``quantity[site]`` among the sites that it stands on.

    It is infinite for a value of a whole chain, or if a chain has only a mean density.
    """
    found = np.zeros(len(unknowns.keys))
    for chain in best.chains:
        for places in unknowns.places[chain.gene].values():
            own = places.ndim and chain.data.seen.any()
            np.fmax.at(found, places, quantity(chain.data) if own else math.inf)
    return found


def _refuse_unmatched(best: BestFit, noise: float) -> None:
    """Refuse a misfit beyond `MAX_SIGMAS`: with a value for each measurement, it is no noise."""
    for chain, response in zip(best.chains, best.responses, strict=True):
        misfit = chain.data.misfit(response.density).values
        if (far := abs(misfit) > MAX_SIGMAS * noise).any():
            wrong = np.zeros(len(chain.data.density), bool)
            wrong[chain.data.seen] = far[: chain.data.seen.sum()]
            raise InputError(
                f"{chain.gene}: " * (chain.gene is not None)
                + "no values of the free parameters were found that give "
                + (f"this profile at {sites_in(wrong)}" if wrong.any() else "this mean density")
            )
