"""Finding the least squares from many starting points: Metropolis rates have flat regions."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from klsmft.errors import ConvergenceError
from klsmft.studies.fit.descent import Minimum, Region, minimise, settled
from klsmft.studies.fit.problem import Points, Problem

_MOST_POLISHED = 3
_height = operator.attrgetter("squares")


def search(
    problem: Problem,
    points: Points,
    trials: list[Minimum],
    starts: int,
    progress: Callable[[float], None],
) -> tuple[list[Minimum], list[Minimum]]:
    """The best minima on all the data, and every end of a descent on binned data; lowest first."""
    coarse = points.binned()
    # The lowest trials tend to share one basin, so many take a few steps, and the best go on.
    scouts = []
    for trial in trials[:1] + sorted(trials[1:], key=_height)[: starts - 1]:
        scouts.append(descend(problem, coarse, trial.x, steps=12))
        progress(0.4 * len(scouts) / starts)
    finalists = [s for s in sorted(scouts, key=_height) if not s.settled][: max(starts // 3, 4)]
    found = [scout for scout in scouts if scout.settled]
    for done, scout in enumerate(finalists, 1):
        found.append(descend(problem, coarse, scout.x, steps=50))
        progress(0.4 + 0.3 * done / len(finalists))
    found.sort(key=_height)
    close = 2 * found[0].squares + 1e-12 * np.sum(coarse.weight * coarse.flux**2)
    rivals: list[Minimum] = []
    for minimum in found:
        apart = (np.abs(minimum.x - r.x) / (problem.size + np.abs(r.x)) for r in rivals)
        if minimum.squares <= close and all(distance.max() > 0.02 for distance in apart):
            rivals.append(minimum)
    polished = [descend(problem, points, rival.x, steps=10) for rival in rivals[:_MOST_POLISHED]]
    polished.sort(key=_height)
    if math.isinf(polished[0].squares):
        raise ConvergenceError("the theory could not be solved at every row: try a smaller cluster")
    further = functools.partial(descend, problem, points)
    polished[0] = settled(further, polished[0], len(points.flux))
    solved = [minimum for minimum in polished if math.isfinite(minimum.squares)]
    return solved, sorted(found + scouts, key=_height)


def descend(
    problem: Problem, points: Points, start: np.ndarray, steps: int, held: int | None = None
) -> Minimum:
    """Least squares from ``start``, with the parameter number ``held`` not moving."""
    loose = np.arange(len(start)) != held
    # The flux scale is solved for at each step, which straightens the long valleys.
    linear = loose & (np.array(problem.free) == "flux_scale")

    def linearise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misfit, jacobian = problem.linearise(x, points)
        for place in np.flatnonzero(linear).tolist():
            x[place], misfit, jacobian = _at_best_scale(problem, place, x[place], misfit, jacobian)
        return misfit, jacobian

    region = Region(problem.low, problem.high, problem.size_at(start), loose & ~linear)
    norm = math.sqrt(np.sum(points.weight * points.flux**2)) or 1.0
    return minimise(linearise, start, region, steps, norm)


def _at_best_scale(
    problem: Problem, place: int, scale: float, misfit: np.ndarray, jacobian: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Variable projection: the best flux scale, and the misfit and Jacobian if it stays so."""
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
