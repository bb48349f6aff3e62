"""Trust-region least squares from one starting point, for any fit."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from klsmft.errors import ConvergenceError

_TETHER = 1e-7
"""A pull towards the start, too weak to shift a minimum, stops a drift along a flat direction."""


class Minimum(NamedTuple):
    """Values of the free parameters, and the weighted sum of squares there."""

    x: np.ndarray
    squares: float
    settled: bool = True


class Region(NamedTuple):
    """For each parameter its bounds, the unit of a step in it, and whether it takes steps."""

    low: np.ndarray
    high: np.ndarray
    size: np.ndarray
    moving: np.ndarray


def minimise(
    linearise: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    region: Region,
    steps: int,
    norm: float = 1.0,
    tolerance: float = 1e-11,
) -> Minimum:
    """Descend until a step gains less than ``tolerance`` of the squares.

    Args:
        linearise: gives the misfits, of about the size ``norm`` at worst, and their Jacobian. It
            may set the parameters that are not moving.
    """
    moving, size = region.moving, region.size[region.moving]

    @functools.lru_cache(maxsize=2)
    def linearised(*scaled: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = start.copy()
        x[moving] = np.array(scaled) * size
        x = np.clip(x, region.low, region.high)
        misfit, jacobian = linearise(x)
        pull = _TETHER * (np.array(scaled) - first)
        slopes = [jacobian[:, moving] * size / norm, _TETHER * np.eye(len(first))]
        return np.append(misfit / norm, pull), np.vstack(slopes), x

    def reached(scaled: np.ndarray, settled: bool) -> Minimum:
        misfit, _, x = linearised(*scaled)
        squares = float(np.sum(misfit[: len(misfit) - len(first)] ** 2)) * norm**2
        return Minimum(x, squares if math.isfinite(squares) else math.inf, settled)

    low, high = region.low[moving] / size, region.high[moving] / size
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
            ftol=tolerance,
            xtol=1e-12,
            gtol=1e-15,
            max_nfev=steps,
        )
    return reached(result.x, result.status > 0)


def settled(descend: Callable[[np.ndarray, int], Minimum], best: Minimum, rows: int) -> Minimum:
    """Descend until it ends, or creeps along a valley for a gain far below the noise."""
    for _ in range(8):
        if best.settled:
            return best
        earlier, best = best, descend(best.x, 30)
        if earlier.squares - best.squares < 0.01 * best.squares / rows:
            return best
    raise ConvergenceError("the fit did not settle: give first guesses or bounds, or free less")
