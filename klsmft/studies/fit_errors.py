"""What the data say about each fitted parameter, and where a standard error would mislead."""

import math

import numpy as np

from klsmft.studies.fit_problem import Points, Problem
from klsmft.studies.fit_search import SINGULAR, Minimum, descend, flat_directions


def covariance_at(problem: Problem, points: Points, x: np.ndarray, variance: float) -> np.ndarray:
    """variance × (JᵀWJ)⁻¹, with an infinite diagonal for a parameter in a flat direction."""
    jacobian = problem.linearise(x, points)[1] * problem.size
    inverse = np.linalg.pinv(jacobian, rcond=SINGULAR)
    covariance = variance * (inverse @ inverse.T) * np.outer(problem.size, problem.size)
    flat = np.flatnonzero(np.linalg.norm(flat_directions(jacobian), axis=0) > 1e-2)
    covariance[flat, flat] = math.inf
    return covariance


def undetermined(
    problem: Problem, points: Points, minima: list[Minimum], covariance: np.ndarray, variance: float
) -> dict[str, str]:
    """The parameters that the data do not pin down, each with the reason."""
    best, errors = minima[0], np.sqrt(np.diag(covariance))
    # Data that lie on the best curve show how the sum of squares rises, free of noise and binning.
    ideal = points.binned()
    ideal = ideal._replace(flux=problem.predict(best.x, ideal.conditions)[0])
    rivals = [m.x for m in minima[1:] if m.squares - best.squares < 4 * variance]
    felt = np.linalg.norm(problem.linearise(best.x, ideal)[1], axis=0) * problem.size
    reasons = {}
    for place, name in enumerate(problem.free):
        value, error = best.x[place], errors[place]
        if error > 1e3 * (problem.size[place] + abs(value)):
            reasons[name] = (
                "near the best fit the flux depends only on its combination with another parameter"
                if felt[place] > 1e-4 * felt.max()
                else "near the best fit the flux hardly depends on it"
            )
        elif open_sides := [
            side
            for side, sign in (("smaller", -1), ("larger", +1))
            if _rise(problem, ideal, best.x, covariance, place, sign) < variance
        ]:
            reasons[name] = f"much {' or '.join(open_sides)} values fit as well"
        elif far := [x[place] for x in rivals if abs(x[place] - value) > 4 * error]:
            reasons[name] = f"values near {value:.3g} and near {far[0]:.3g} fit equally well"
    return reasons


def _rise(
    problem: Problem, ideal: Points, x: np.ndarray, covariance: np.ndarray, place: int, sign: int
) -> float:
    """The least sum of squares at three standard errors: 9 variances, if the errors are right."""
    step = 3 * sign * covariance[place] / math.sqrt(covariance[place, place])
    if not problem.low[place] < x[place] + step[place] < problem.high[place]:
        return math.inf
    alone = np.where(np.arange(len(x)) == place, step, 0)
    starts = (np.clip(x + move, problem.low, problem.high) for move in (step, alone))
    return min(descend(problem, ideal, start, steps=15, held=place).squares for start in starts)


def local_scatter(data: Points, residuals: np.ndarray) -> float:
    """The share of the squared residuals that is scatter from one row to its neighbour.

    This is von Neumann's ratio. It is 1 ± 1/√rows for noise, and less where the model is off.
    """
    ordered = (np.sqrt(data.weight) * residuals)[_in_order(data)]
    total = np.mean(ordered**2)
    return float(np.mean(np.diff(ordered) ** 2) / (2 * total)) if total else 1.0


def _in_order(data: Points) -> np.ndarray:
    """The rows by their conditions, with ties shuffled: the file may be sorted by flux."""
    return np.lexsort([np.random.default_rng(0).random(len(data.flux)), *data.conditions.T])
