"""Trust-region least squares from one starting point, for any fit."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from klsmft.errors import ConvergenceError

_REGULARISATION = 1e-7
"""λ in `minimise`. It is too weak to shift a minimum, but stops a drift along a flat direction."""


class Minimum(NamedTuple):
    """Values of the free parameters, and the weighted sum of squares there."""

    x: np.ndarray
    squares: float
    converged: bool = True


class SearchSpace(NamedTuple):
    """For each parameter: its bounds, its order of magnitude, and False if it is held fixed."""

    low: np.ndarray
    high: np.ndarray
    magnitude: np.ndarray
    moving: np.ndarray


def minimise(
    linearise: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    space: SearchSpace,
    steps: int,
    norm: float = 1.0,
    tolerance: float = 1e-11,
) -> Minimum:
    """Minimise |r(x) / norm|² + λ² |(x - start) / magnitude|² within the bounds.

    SciPy takes Gauss-Newton steps in a trust region, until one gains less than ``tolerance`` of the
    sum of squares, or r has been evaluated ``steps`` times.

    Args:
        linearise: gives the misfits r, each (theory - data) / error, and their Jacobian J. It may
            overwrite the entries of x that are not moving.
        norm: the size of r for a bad fit.
    """
    moving, magnitude = space.moving, space.magnitude[space.moving]

    @functools.lru_cache(maxsize=2)
    def linearised(*scaled: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = start.copy()
        x[moving] = np.array(scaled) * magnitude
        x = np.clip(x, space.low, space.high)
        misfit, jacobian = linearise(x)
        pull = _REGULARISATION * (np.array(scaled) - first)
        slopes = [jacobian[:, moving] * magnitude / norm, _REGULARISATION * np.eye(len(first))]
        return np.append(misfit / norm, pull), np.vstack(slopes), x

    def reached(scaled: np.ndarray, converged: bool) -> Minimum:
        misfit, _, x = linearised(*scaled)
        squares = float(np.sum(misfit[: len(misfit) - len(first)] ** 2)) * norm**2
        return Minimum(x, squares if math.isfinite(squares) else math.inf, converged)

    low, high = space.low[moving] / magnitude, space.high[moving] / magnitude
    # SciPy starts strictly inside the bounds.
    margin = 1e-9 * (1 + np.abs(start[moving] / magnitude))
    first = np.clip(start[moving] / magnitude, low + margin, high - margin)
    if math.isinf(reached(first, True).squares) or not moving.any():
        return reached(first, True)
    with np.errstate(all="ignore"):
        result = least_squares(
            lambda scaled: linearised(*scaled)[0],
            first,
            lambda scaled: linearised(*scaled)[1],
            bounds=(low, high),
            ftol=tolerance,
            xtol=1e-12,
            gtol=1e-15,
            max_nfev=steps,
        )
    return reached(result.x, result.status > 0)


def converge(descend: Callable[[np.ndarray, int], Minimum], best: Minimum, rows: int) -> Minimum:
    """Call ``descend(x, steps)`` until it converges, or only creeps along a valley.

    It creeps if 30 steps gain less than 1% of the mean square of one row, which is far below the
    noise.
    """
    for _ in range(8):
        if best.converged:
            return best
        earlier, best = best, descend(best.x, 30)
        if earlier.squares - best.squares < 0.01 * best.squares / rows:
            return best
    raise ConvergenceError(
        "the fit did not settle: give first guesses or bounds, or free fewer parameters"
    )
