"""From the Jacobian and the residuals of any fit, to its errors and the verdict on it."""

import math
import warnings
from collections.abc import Collection

import numpy as np
from scipy.special import chdtrc

from klsmft.errors import PhysicsWarning
from klsmft.estimate import Estimate

_SINGULAR = 1e-7
"""A direction in which the misfit changes this much less than in another counts as flat."""
_SYSTEMATIC = 2.5
_BEWARE = "The standard errors assume a right model, so they understate the uncertainty."


def flat_directions(jacobian: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the changes of the parameters which the misfit does not feel."""
    strengths, directions = _directions(jacobian)
    return directions[len(strengths) :]


def covariance_of(jacobian: np.ndarray) -> np.ndarray:
    """(JᵀJ)⁻¹, with an infinite diagonal for a parameter in a flat direction."""
    strengths, directions = _directions(jacobian)
    spread = directions[: len(strengths)] / strengths[:, None]
    covariance = spread.T @ spread
    flat = np.flatnonzero(np.linalg.norm(directions[len(strengths) :], axis=0) > 1e-2)
    covariance[flat, flat] = math.inf
    return np.asarray(covariance)


def _directions(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values that count, and all the right singular vectors."""
    _, strengths, directions = np.linalg.svd(np.linalg.qr(jacobian, mode="r"))
    return strengths[strengths > _SINGULAR * strengths[0]], directions


def withheld(
    values: np.ndarray, covariance: np.ndarray, is_open: Collection[bool]
) -> tuple[Estimate, np.ndarray]:
    """The estimates and their covariance, with NaN ± inf for what the data leave open."""
    hidden = np.array(is_open)
    covariance = np.where(hidden | hidden[:, None], math.nan, covariance)
    covariance[hidden, hidden] = math.inf
    return Estimate(np.where(hidden, math.nan, values), np.sqrt(np.diag(covariance))), covariance


def warn_of_open(names: Collection[str]) -> None:
    """Say which parameters have no number."""
    if names:
        warnings.warn(f"the data do not determine {listed(names)}", PhysicsWarning, stacklevel=3)


def listed(names: Collection[object], most: int = 8) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return ", ".join(map(str, list(names)[:most])) + more


def parameter_line(name: str, estimate: Estimate, why_open: str | None, *limits: float) -> str:
    """One parameter, in a report."""
    if why_open:
        return f"  {name} is not determined: {why_open}"
    at_edge = any(abs(estimate.value - limit) < estimate.error for limit in limits)
    return f"  {name} = {estimate}" + ", at the edge of its allowed range" * at_edge


def neighbour_scatter(residuals: np.ndarray) -> float:
    """The share of the squared residuals that is scatter from one to the next.

    This is von Neumann's ratio. It is 1 ± 1/√rows for noise, and less where the model is off.
    """
    total = np.mean(residuals**2)
    return float(np.mean(np.diff(residuals) ** 2) / (2 * total)) if total else 1.0


def verdict(chi_squared: float | None, freedom: int, scatter: float, rows: int) -> list[str]:
    """Whether the model fits: by χ² if the data have errors, and by the `neighbour_scatter`."""
    lines = []
    if chi_squared is not None:
        lines.append(f"χ² = {chi_squared:.4g} for {freedom:,} degrees of freedom.")
        if chdtrc(freedom, chi_squared) < 0.001:
            return [*lines, "The model does not fit the data within their errors.", _BEWARE]
    if (1 - scatter) * math.sqrt(rows) > _SYSTEMATIC:
        misses = (
            f"The model misses the data systematically: {1 - scatter:.0%} of the squared "
            "residual is a trend, and not scatter between neighbouring rows."
        )
        return [*lines, misses, _BEWARE]
    if chi_squared is not None:
        return [*lines, "The model fits the data within their errors."]
    few = " (with so few rows, only a plot would show one)" * (rows < 15)
    return [f"No systematic trend was found in the residuals{few}."]
