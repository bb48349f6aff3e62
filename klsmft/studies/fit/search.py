"""The search for the least squares. It needs many starts, as Metropolis rates have flat regions."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from klsmft.errors import ConvergenceError
from klsmft.studies.fit.descent import Minimum, SearchSpace, converge, minimise
from klsmft.studies.fit.problem import FitProblem, Points

_MOST_POLISHED = 3
_by_squares = operator.attrgetter("squares")


def search(
    problem: FitProblem,
    points: Points,
    trials: list[Minimum],
    starts: int,
    progress: Callable[[float], None],
) -> tuple[list[Minimum], list[Minimum]]:
    """The best minima on all the data, and the end of every descent on binned data; lowest first.

    The lowest trials tend to lie in one basin. So many starts take a few steps, and the best third
    of them go on. Of the distinct minima within a factor of 2 of the least squares, the lowest few
    are then polished on all the data.
    """
    coarse = points.binned()
    early = []
    for trial in trials[:1] + sorted(trials[1:], key=_by_squares)[: starts - 1]:
        early.append(descend(problem, coarse, trial.x, steps=12))
        progress(0.4 * len(early) / starts)
    found = [end for end in early if end.converged]
    promising = [end for end in sorted(early, key=_by_squares) if not end.converged]
    del promising[max(starts // 3, 4) :]
    for done, end in enumerate(promising, 1):
        found.append(descend(problem, coarse, end.x, steps=50))
        progress(0.4 + 0.3 * done / len(promising))
    found.sort(key=_by_squares)
    close = 2 * found[0].squares + 1e-12 * np.sum(coarse.weight * coarse.flux**2)
    distinct: list[Minimum] = []
    for minimum in found:
        apart = (
            abs(minimum.x - other.x) / (problem.magnitude + abs(other.x)) for other in distinct
        )
        if minimum.squares <= close and all(distance.max() > 0.02 for distance in apart):
            distinct.append(minimum)
    polished = [descend(problem, points, each.x, steps=10) for each in distinct[:_MOST_POLISHED]]
    polished.sort(key=_by_squares)
    if math.isinf(polished[0].squares):
        raise ConvergenceError("the theory could not be solved at every row: try a smaller cluster")
    further = functools.partial(descend, problem, points)
    polished[0] = converge(further, polished[0], len(points.flux))
    solved = [minimum for minimum in polished if math.isfinite(minimum.squares)]
    return solved, sorted(found + early, key=_by_squares)


def descend(
    problem: FitProblem, points: Points, start: np.ndarray, steps: int, held: int | None = None
) -> Minimum:
    """Least squares from ``start``. The parameter whose index is ``held`` keeps its value."""
    moving = np.arange(len(start)) != held
    # The flux scale is solved for at each step, which straightens the long valleys.
    linear = moving & (np.array(problem.free) == "flux_scale")
    start = np.where(linear & (start == 0), problem.magnitude, start)  # at 0, all slopes vanish

    def linearise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misfit, jacobian = problem.linearise(x, points)
        for place in np.flatnonzero(linear).tolist():
            x[place], misfit, jacobian = _at_best_scale(problem, place, x[place], misfit, jacobian)
        return misfit, jacobian

    space = SearchSpace(problem.low, problem.high, problem.magnitude_at(start), moving & ~linear)
    norm = math.sqrt(np.sum(points.weight * points.flux**2)) or 1.0
    return minimise(linearise, start, space, steps, norm)


def _at_best_scale(
    problem: FitProblem, place: int, scale: float, misfit: np.ndarray, jacobian: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Variable projection: the best flux scale, and the misfit and Jacobian with it kept optimal.

    The misfit r is linear in the scale s. With j = ∂r/∂s, the best is s' = s - j·r / |j|². There r'
    = r + (s' - s) j, and in Kaufman's approximation J' = (s'/s) (1 - j jᵀ / |j|²) J.
    """
    length = np.linalg.norm(jacobian[:, place])
    if not length > 1e-100:
        return scale, misfit, jacobian
    shape = jacobian[:, place] / length
    wanted = scale - shape @ misfit / length
    if not wanted > 0:  # the curve is upside down, and a scale of 0 would leave no slope to follow
        return scale, misfit, jacobian
    best = float(np.clip(wanted, problem.low[place], problem.high[place]))
    projected = jacobian - (best == wanted) * np.outer(shape, shape @ jacobian)
    return best, misfit + (best - scale) * length * shape, best / scale * projected
