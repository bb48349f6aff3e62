"""Finding the least squares from many starting points: Metropolis rates have flat regions."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from klsmft.errors import ConvergenceError, InputError
from klsmft.studies.fit_problem import Points, Problem

SINGULAR = 1e-7
"""A direction in which the flux changes this much less than in another counts as flat."""

_TRIALS_PER_START = 4
_LEAST_TRIALS = 32
_SPREAD = 20.0
_MOST_POLISHED = 3


class Minimum(NamedTuple):
    x: np.ndarray
    squares: float
    settled: bool = True


def search(
    problem: Problem,
    points: Points,
    guess: np.ndarray,
    starts: int,
    progress: Callable[[float], None],
) -> list[Minimum]:
    """The best minima, lowest first: sought on binned data, and then polished on all of it."""
    coarse = points.binned()
    trials = _trials(problem, coarse, guess, max(_TRIALS_PER_START * starts, _LEAST_TRIALS))
    _refuse_redundant(problem, [problem.linearise(trial.x, coarse)[1] for trial in trials[:32]])
    # The lowest trials tend to share one plateau, so only half of the starts are chosen by height.
    lowest = sorted(range(len(trials)), key=lambda i: trials[i].squares)[: starts // 2]
    found = []
    for index in list(dict.fromkeys([*lowest, *range(len(trials))]))[:starts]:
        found.append(descend(problem, coarse, trials[index].x, steps=60))
        progress(0.7 * len(found) / starts)
    found.sort(key=lambda minimum: minimum.squares)
    close = 2 * found[0].squares + 1e-12 * np.sum(coarse.weight * coarse.flux**2)
    rivals: list[Minimum] = []
    for minimum in found:
        apart = (np.abs(minimum.x - r.x) / (problem.size + np.abs(r.x)) for r in rivals)
        if minimum.squares <= close and all(distance.max() > 0.02 for distance in apart):
            rivals.append(minimum)
    polished = [descend(problem, points, rival.x, steps=200) for rival in rivals[:_MOST_POLISHED]]
    polished.sort(key=lambda minimum: minimum.squares)
    if math.isinf(polished[0].squares):
        raise ConvergenceError("the theory could not be solved at every row: try a smaller cluster")
    return [minimum for minimum in polished if math.isfinite(minimum.squares)]


def descend(
    problem: Problem, points: Points, start: np.ndarray, steps: int, held: int | None = None
) -> Minimum:
    """Trust-region least squares from ``start``, with the parameter number ``held`` not moving."""
    moving = np.arange(len(start)) != held
    size, norm = problem.size[moving], math.sqrt(np.sum(points.weight * points.flux**2)) or 1.0

    def placed(scaled: np.ndarray) -> np.ndarray:
        x = start.copy()
        x[moving] = scaled * size
        return np.clip(x, problem.low, problem.high)

    @functools.lru_cache(maxsize=1)
    def linearised(*scaled: float) -> tuple[np.ndarray, np.ndarray]:
        misfit, jacobian = problem.linearise(placed(np.array(scaled)), points)
        return misfit / norm, jacobian[:, moving] * size / norm

    low, high = problem.low[moving] / size, problem.high[moving] / size
    margin = 1e-9 * (1 + np.abs(start[moving] / size))  # SciPy starts strictly inside the bounds
    first = np.clip(start[moving] / size, low + margin, high - margin)
    squares = float(np.sum(linearised(*first)[0] ** 2))
    if not math.isfinite(squares) or not moving.any():
        return Minimum(start, squares * norm**2 if math.isfinite(squares) else math.inf)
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
    return Minimum(placed(result.x), 2 * result.cost * norm**2, result.status > 0)


def flat_directions(jacobian: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the changes of the parameters which the flux does not feel."""
    _, strengths, directions = np.linalg.svd(np.linalg.qr(jacobian, mode="r"))
    return directions[np.sum(strengths > SINGULAR * strengths[0]) :]


def _trials(problem: Problem, points: Points, guess: np.ndarray, count: int) -> list[Minimum]:
    """The user's guess, and scattered points at which the theory has an answer."""
    rng = np.random.default_rng(0)
    trials: list[Minimum] = []
    for attempt in range(20 * count):
        x = _scattered(problem, rng)
        if not trials and attempt < count:
            x = np.where(np.isnan(guess), x, np.clip(guess, problem.low, problem.high))
        flux, jacobian = problem.predict(x, points.conditions)
        if not (np.isfinite(jacobian).all() and np.isfinite(flux).all()):
            continue
        overlap = np.sum(points.weight * flux * points.flux)
        if "flux_scale" in problem.free and overlap > 0:  # linear, so its best value is known
            place = problem.free.index("flux_scale")
            best = x[place] * overlap / np.sum(points.weight * flux**2)
            best = np.clip(
                best, problem.low[place], min(problem.high[place], 1e3 * problem.size[place])
            )
            flux, x[place] = flux * best / x[place], best
        trials.append(Minimum(x, float(np.sum(points.weight * (flux - points.flux) ** 2))))
        if len(trials) == count:
            break
    if not trials:
        raise ConvergenceError(
            f"no values of {', '.join(problem.free)} were found at which all rates are valid and "
            "the theory can be solved: give starting values or bounds"
        )
    return trials


def _scattered(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Uniform between two bounds; otherwise at a log-uniform distance from one bound, or from 0."""
    x = []
    for low, high, size in zip(problem.low, problem.high, problem.size, strict=True):
        distance = size * _SPREAD ** rng.uniform(-1, 0.7)
        if math.isfinite(high - low):
            x.append(rng.uniform(low, high))
        elif math.isfinite(low) or math.isfinite(high):
            x.append(low + distance if math.isfinite(low) else high - distance)
        else:
            x.append(distance * rng.choice([-1, 1]))
    return np.array(x)


def _refuse_redundant(problem: Problem, jacobians: list[np.ndarray]) -> None:
    """Refuse parameters that leave the flux unchanged in some direction at nearly every trial."""
    flats = [flat_directions(jacobian * problem.size) for jacobian in jacobians]
    redundant = sorted(map(len, flats))[len(flats) // 8]
    if not redundant:
        return
    shares = np.median([np.linalg.norm(f, axis=0) for f in flats if len(f) == redundant], axis=0)
    names = [name for name, share in zip(problem.free, shares, strict=True) if share > 1e-3]
    if len(names) <= redundant:
        raise InputError(f"the flux does not depend on {', '.join(names)} here: give it a value")
    raise InputError(
        f"{', '.join(names)} cannot be told apart, since the flux depends on them only through "
        f"combinations such as their ratios: fix {redundant} of them (for instance "
        f"{names[-1]} = 1) and fit the rest"
    )
