"""Finding the least squares from many starting points: Metropolis rates have flat regions."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from klsmft.errors import ConvergenceError
from klsmft.studies.fit.problem import Minimum, Points, Problem

_MOST_POLISHED = 3
_TETHER = 1e-7
"""A pull towards the start, too weak to shift a minimum, stops a drift along a flat direction."""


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
    polished[0] = _settled(problem, points, polished[0])
    return [minimum for minimum in polished if math.isfinite(minimum.squares)], sorted(
        found + scouts, key=_height
    )


def _settled(problem: Problem, points: Points, best: Minimum) -> Minimum:
    """Descend until it ends, or creeps along a valley for a gain far below the noise."""
    for _ in range(8):
        if best.settled:
            return best
        earlier, best = best, descend(problem, points, best.x, steps=30)
        if earlier.squares - best.squares < 0.01 * best.squares / len(points.flux):
            return best
    raise ConvergenceError("the fit did not settle: give first guesses or bounds, or free less")


def descend(
    problem: Problem, points: Points, start: np.ndarray, steps: int, held: int | None = None
) -> Minimum:
    """Trust-region least squares from ``start``, with the parameter number ``held`` not moving."""
    loose = np.arange(len(start)) != held
    # The flux scale is solved for at each step, which straightens the long valleys.
    linear = loose & (np.array(problem.free) == "flux_scale")
    moving = loose & ~linear
    size = problem.size_at(start)[moving]
    norm = math.sqrt(np.sum(points.weight * points.flux**2)) or 1.0

    @functools.lru_cache(maxsize=2)
    def linearised(*scaled: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = start.copy()
        x[moving] = np.array(scaled) * size
        x = np.clip(x, problem.low, problem.high)
        misfit, jacobian = problem.linearise(x, points)
        for place in np.flatnonzero(linear).tolist():
            x[place], misfit, jacobian = _at_best_scale(problem, place, x[place], misfit, jacobian)
        pull = _TETHER * (np.array(scaled) - first)
        slopes = [jacobian[:, moving] * size / norm, _TETHER * np.eye(len(first))]
        return np.append(misfit / norm, pull), np.vstack(slopes), x

    def reached(scaled: np.ndarray, settled: bool) -> Minimum:
        misfit, _, x = linearised(*scaled)
        squares = float(np.sum(misfit[: len(points.flux)] ** 2)) * norm**2
        return Minimum(x, squares if math.isfinite(squares) else math.inf, settled)

    low, high = problem.low[moving] / size, problem.high[moving] / size
    margin = 1e-9 * (1 + np.abs(start[moving] / size))  # SciPy starts strictly inside the bounds
    first = np.clip(start[moving] / size, low + margin, high - margin)
    if math.isinf(reached(first, True).squares) or not moving.any():
        return reached(first, True)
    with np.errstate(all="ignore"):
        result = least_squares(
            lambda scaled: linearised(*scaled)[0],
            first,
            lambda scaled: linearised(*scaled)[1],
            bounds=(low, high),
            ftol=1e-11,
            xtol=1e-12,
            gtol=1e-15,
            max_nfev=steps,
        )
    return reached(result.x, result.status > 0)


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
