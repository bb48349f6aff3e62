"""What measured profiles say about each fitted value."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from klsmft.errors import InputError
from klsmft.studies.fit.profile.data import BEYOND_DOUBT, EXACT, Measured, sites_in
from klsmft.studies.fit.profile.search import Best
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.studies.fit.uncertainty import covariance_of, neighbour_scatter

ASSUMED = 0.01
"""The error of a density, as a share of the mean, where nothing tells of it."""

_DOUBTFUL, _MEANINGLESS = 0.25, 0.5
"""Errors of a coordinate beyond which a value is open: the first if that far exceeds the error of
its own sites. Then it is found from a small difference, which may as well be 0."""
_ROUND_OFF = 1e-4
"""The least variance of data without errors, in units of their stand-in."""
_UNLIMITED = 100.0
"""A prior of this width only keeps the matrix regular."""


class Judgement(NamedTuple):
    """Of the best fit."""

    covariance: np.ndarray
    """Of the coordinates."""
    reasons: dict[int, str]
    """Why a value is open, by its number."""
    chi_squared: float | None
    freedom: int
    scatter: float
    rows: int
    assumed: bool
    """Whether the errors rest on `ASSUMED`."""


def judge(unknowns: Unknowns, best: Best) -> Judgement:
    """The errors, from the Fisher information. A profile that was not matched is refused."""
    parts = [c.misfit(r, pearson=True) for c, r in zip(best.chains, best.responses, strict=True)]
    misfit, jacobian = np.hstack([p[0] for p in parts]), np.vstack([p[1] for p in parts])
    of_data = np.hstack(
        [
            np.arange(len(p[0]))[::-1] >= c.assumed.sum()
            for c, p in zip(best.chains, parts, strict=True)
        ]
    )
    misfit, jacobian, assumptions = misfit[of_data], jacobian[of_data], jacobian[~of_data]
    moving, data = unknowns.moving, [chain.data for chain in best.chains]
    seen = _acting_on(unknowns, best, lambda data: data.seen) > 0
    has_errors, rows = all(each.has_errors for each in data), sum(each.rows for each in data)
    felt = np.linalg.norm(jacobian, axis=0)
    freedom = max(rows - int(np.sum(moving & seen & (felt > 0))), 0)
    squares = float(misfit @ misfit)
    # A few spare measurements beside a value for each site say too little about the noise.
    saturated = freedom <= rows / 10
    assumed = saturated and not has_errors
    variance = 1.0 if has_errors else (ASSUMED / EXACT) ** 2 if assumed else _ROUND_OFF
    if saturated:
        _refuse_unmatched(best, math.sqrt(variance))
    else:
        variance = max(squares / freedom, variance)

    prior = unknowns.prior(_UNLIMITED, _UNLIMITED)
    covariance = np.zeros((len(moving), len(moving)))
    information = np.vstack([jacobian / math.sqrt(variance), assumptions, prior])
    covariance[np.ix_(moving, moving)] = covariance_of(information[:, moving])
    filled = _acting_on(unknowns, best, lambda data: data.density > 0) > 0
    noise = math.sqrt(variance)
    sharpness = _acting_on(unknowns, best, lambda data: data.density / data.error) / noise
    limit = np.clip(1.5 / np.maximum(sharpness, 1), _DOUBTFUL, _MEANINGLESS)
    reasons = {
        "it is masked": ~seen,
        "nothing was seen there": ~filled,
        "the measurement there is too rough": limit == _MEANINGLESS,
        "the profile hardly depends on it, as in a jam": felt * limit < noise,
        "other values can make up for it": moving,
    }
    is_open = moving & (~filled | (np.diag(covariance) > limit**2))
    why = {k: next(x for x in reasons if reasons[x][k]) for k in np.flatnonzero(is_open).tolist()}
    scatter = neighbour_scatter(misfit) if squares > _ROUND_OFF * rows and not saturated else 1.0
    chi_squared = squares if has_errors else None
    return Judgement(covariance, why, chi_squared, freedom, scatter, len(misfit), assumed)


def _acting_on(
    unknowns: Unknowns, best: Best, quantity: Callable[[Measured], np.ndarray]
) -> np.ndarray:
    """For each value, the largest of a quantity on its sites; infinite if it has no site."""
    found = np.zeros(len(unknowns.keys))
    for chain in best.chains:
        for places in unknowns.places[chain.gene].values():
            own = places.ndim and chain.data.seen.any()
            np.fmax.at(found, places, quantity(chain.data) if own else math.inf)
    return found


def _refuse_unmatched(best: Best, noise: float) -> None:
    """With a value for each measurement, what is left is beyond the model."""
    for chain, response in zip(best.chains, best.responses, strict=True):
        misfit, _ = chain.data.misfit(response.density, response.slopes)
        if (far := abs(misfit) > BEYOND_DOUBT * noise).any():
            wrong = np.zeros(len(chain.data.density), bool)
            wrong[chain.data.seen] = far[: chain.data.seen.sum()]
            raise InputError(
                f"{chain.gene}: " * (chain.gene is not None)
                + "no values of the free parameters were found that give "
                + (f"this profile at {sites_in(wrong)}" if wrong.any() else "this mean density")
            )
