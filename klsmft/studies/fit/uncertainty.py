"""From the Jacobian and the residuals of any fit, to its errors and the verdict on it."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from scipy.special import chdtrc

from klsmft.errors import PhysicsWarning, warn
from klsmft.estimate import Estimate
from klsmft.studies.tables.messages import listed

_SINGULAR = 1e-7
"""A direction in which the misfit changes this much less than in another counts as flat."""
_SYSTEMATIC = 2.5
"""A `von_neumann_ratio` this many standard deviations below 1 shows a trend."""
_BEWARE = "The standard errors assume a right model, so they understate the uncertainty."


def null_directions(jacobian: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the null space of J: the changes that leave the misfit alone."""
    singular, directions = _svd(jacobian)
    return directions[len(singular) :]


def covariance_of(jacobian: np.ndarray) -> np.ndarray:
    """(JᵀJ)⁻¹, with an infinite diagonal for a parameter in a flat direction."""
    singular, directions = _svd(jacobian)
    spread = directions[: len(singular)] / singular[:, None]
    covariance = spread.T @ spread
    flat = np.flatnonzero(np.linalg.norm(directions[len(singular) :], axis=0) > 1e-2)
    covariance[flat, flat] = math.inf
    return np.asarray(covariance)


def _svd(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values that are not negligible, and all the right singular vectors."""
    _, singular, directions = np.linalg.svd(np.linalg.qr(jacobian, mode="r"))
    return singular[singular > _SINGULAR * singular[0]], directions


def estimates_of(
    names: Sequence[str], values: np.ndarray, covariance: np.ndarray, undetermined: Collection[str]
) -> tuple[dict[str, Estimate], np.ndarray]:
    """The estimates and their covariance. An undetermined value is NaN ± inf, with a warning."""
    hidden = np.array([name in undetermined for name in names])
    covariance = np.where(hidden | hidden[:, None], math.nan, covariance)
    covariance[hidden, hidden] = math.inf
    if undetermined:
        warn(f"the data do not determine {listed(undetermined)}", PhysicsWarning)
    values, errors = np.where(hidden, math.nan, values), np.sqrt(np.diag(covariance))
    estimates = map(Estimate, values.tolist(), errors.tolist())
    return dict(zip(names, estimates, strict=True)), covariance


def parameter_line(name: str, estimate: Estimate, reason: str | None, *limits: float) -> str:
    """One parameter's line in a printed fit. ``reason`` says why it is undetermined, if it is."""
    if reason:
        return f"  {name} is not determined: {reason}"
    at_edge = any(abs(estimate.value - limit) < estimate.error for limit in limits)
    return f"  {name} = {estimate}" + ", at the edge of its allowed range" * at_edge


def von_neumann_ratio(residuals: np.ndarray) -> float:
    """⟨(rᵢ₊₁ - rᵢ)²⟩ / 2⟨rᵢ²⟩: the share of the squared residuals that is scatter, not a trend.

    It is 1 ± 1/√rows for independent noise, and less where the model is systematically off.
    """
    total = np.mean(residuals**2)
    return float(np.mean(np.diff(residuals) ** 2) / (2 * total)) if total else 1.0


def verdict(chi_squared: float | None, freedom: int, scatter: float, rows: int) -> list[str]:
    """Sentences on whether the model fits.

    They go by χ² if the data have errors, and by ``scatter``, the `von_neumann_ratio` of the
    ``rows`` residuals.
    """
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
