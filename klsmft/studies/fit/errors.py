"""What the data say about each fitted parameter, and where a standard error would mislead."""

import math

import numpy as np
from scipy.optimize import lsq_linear

from klsmft.errors import PhysicsWarning, warn
from klsmft.studies.fit.descent import Minimum
from klsmft.studies.fit.problem import FitProblem, Points
from klsmft.studies.fit.search import descend
from klsmft.studies.fit.uncertainty import covariance_of, von_neumann_ratio


def covariance_at(
    problem: FitProblem, points: Points, x: np.ndarray, variance: float
) -> np.ndarray:
    """σ² (JᵀJ)⁻¹, the covariance of the free parameters if each misfit has the variance σ²."""
    unit = problem.magnitude_at(x)
    return variance * covariance_of(problem.linearise(x, points)[1] * unit) * np.outer(unit, unit)


def competing_minima(
    problem: FitProblem,
    points: Points,
    minima: list[Minimum],
    visited: list[Minimum],
    variance: float,
) -> list[tuple[np.ndarray, float]]:
    """Other values that fit within 3σ of the best, each with its distance √Δχ² in σ.

    ``minima`` and ``visited`` are the two results of `search`.
    """
    best = minima[0]
    near = [end.x for end in visited if end.squares - visited[0].squares < 9 * variance]
    # The extremes of each parameter stand for the rest, since a pass over all rows is costly.
    extremes = {int(i) for pick in (np.argmin, np.argmax) for i in pick(near, axis=0)}
    others = [(near[i], np.sum(problem.linearise(near[i], points)[0] ** 2)) for i in extremes]
    others += [(minimum.x, minimum.squares) for minimum in minima[1:]]
    rises = [(x, (squares - best.squares) / variance) for x, squares in others]
    return [(x, math.sqrt(max(rise, 0))) for x, rise in rises if rise < 9]


def undetermined(
    problem: FitProblem,
    points: Points,
    best: np.ndarray,
    competing: list[tuple[np.ndarray, float]],
    covariance: np.ndarray,
    variance: float,
) -> dict[str, str]:
    """The parameters that the data do not pin down, each with the reason."""
    errors = np.sqrt(np.diag(covariance))
    # Data that lie on the best curve show how the sum of squares rises, free of noise and binning.
    ideal = points.binned()
    ideal = ideal._replace(flux=problem.predict(best, ideal.conditions)[0])
    magnitude = problem.magnitude_at(best)
    sensitivity = np.linalg.norm(problem.linearise(best, ideal)[1], axis=0) * magnitude
    reasons = {}
    for place, name in enumerate(problem.free):
        value, error = best[place], errors[place]
        if error > 1e3 * magnitude[place]:
            reasons[name] = (
                "near the best fit the flux depends only on its combination with another parameter"
                if sensitivity[place] > 1e-4 * sensitivity.max()
                else "near the best fit the flux hardly depends on it"
            )
        elif unbounded_sides := [
            side
            for side, sign in (("smaller", -1), ("larger", +1))
            if _profile_squares(problem, ideal, best, covariance, place, sign) < variance
        ]:
            reasons[name] = f"much {' or '.join(unbounded_sides)} values fit as well"
        elif far := [
            x[place] for x, sigmas in competing if abs(x[place] - value) > (2 + sigmas) * error
        ]:
            reasons[name] = f"values near {value:.3g} and near {far[0]:.3g} fit about equally well"
        elif error > 3 * magnitude[place]:
            reasons[name] = f"its standard error, {error:.2g}, is too large to mean anything"
    return reasons


def _profile_squares(
    problem: FitProblem, ideal: Points, x: np.ndarray, covariance: np.ndarray, place: int, sign: int
) -> float:
    """The least sum of squares with one parameter held three standard errors from the best fit.

    This is the profile likelihood. It is 9 variances if the standard error is right. It is taken as
    infinite if the held value lies beyond a bound.
    """
    step = 3 * sign * covariance[place] / math.sqrt(covariance[place, place])
    if not problem.low[place] < x[place] + step[place] < problem.high[place]:
        return math.inf
    alone = np.where(np.arange(len(x)) == place, step, 0)
    starts = (np.clip(x + move, problem.low, problem.high) for move in (step, alone))
    return min(descend(problem, ideal, start, steps=15, held=place).squares for start in starts)


def warn_if_stopped_short(
    problem: FitProblem, points: Points, x: np.ndarray, variance: float
) -> None:
    """Warn if the minimum lies over 1σ further on, at values that iteration alone cannot solve.

    The minimum is expected at x + δ, where δ minimises |r + Jδ|² within the bounds. Its distance,
    in σ, is |Jδ| / √variance.
    """
    if not problem.iterate_only:
        return
    misfit, jacobian = problem.linearise(x, points)
    magnitude = problem.magnitude_at(x)
    room = (problem.low - x) / magnitude, (problem.high - x) / magnitude
    step = magnitude * lsq_linear(jacobian * magnitude, -misfit, room, method="bvls").x
    far = np.sum((jacobian @ step) ** 2) > variance
    if far and np.isnan(problem.linearise(x + step, points)[0]).any():
        values = (f"{k} = {v:.3g}" for k, v in zip(problem.free, x + step, strict=True))
        message = (
            f"the fit stopped short of {', '.join(values)}, where a rate is out of range or the "
            "steady state is very slow to find. It may be off by more than its errors: give narrow "
            "bounds, on valid values near these, to search there"
        )
        warn(message, PhysicsWarning)


def von_neumann_ratio_of(data: Points, residuals: np.ndarray) -> float:
    """The `von_neumann_ratio` of the weighted residuals, sorted by their conditions."""
    return von_neumann_ratio((np.sqrt(data.weight) * residuals)[_in_order(data)])


def _in_order(data: Points) -> np.ndarray:
    """The rows in the order of their conditions. Ties are shuffled: they may be sorted by flux."""
    return np.lexsort([np.random.default_rng(0).random(len(data.flux)), *data.conditions.T])
