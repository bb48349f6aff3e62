"""Where a fit starts from, and whether its free parameters can be told apart at all."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from klsmft.errors import ConvergenceError, InputError
from klsmft.studies.fit.descent import Minimum
from klsmft.studies.fit.problem import SCALES, FitProblem, Points
from klsmft.studies.fit.uncertainty import null_directions

_TRIALS_PER_START = 2
_SEED = 0
_LEAST_TRIALS = 32
_NEAREST, _FARTHEST = 0.05, 10.0
"""The range of a trial's distance from a single bound, or from 0, in units of its magnitude."""


def starting_points(
    problem: FitProblem, points: Points, guess: np.ndarray, starts: int
) -> tuple[FitProblem, list[Minimum]]:
    """The problem, with its magnitudes adapted to the trial points; and those, the guess first."""
    coarse, count = points.binned(), max(_TRIALS_PER_START * starts, _LEAST_TRIALS)
    trials = _trials(problem, coarse, guess, count)
    if not trials and problem.iterate_only:
        problem = dataclasses.replace(problem, iterate_only=False)
        trials = _trials(problem, coarse, guess, count)
    if not trials:
        raise ConvergenceError(
            f"no values of {', '.join(problem.free)} were found at which all rates are valid and "
            "the theory can be solved: give starting values or bounds"
        )
    typical = np.median([np.abs(trial.x) for trial in trials], axis=0)
    problem = dataclasses.replace(problem, magnitude=np.minimum(problem.magnitude, 10 * typical))
    some = (trial.x for trial in trials[:_LEAST_TRIALS])
    jacobians = [problem.linearise(x, coarse)[1] * problem.magnitude_at(x) for x in some]
    _refuse_redundant(problem, jacobians)
    return problem, trials


def _trials(problem: FitProblem, points: Points, guess: np.ndarray, count: int) -> list[Minimum]:
    """The user's guess, and scattered points at which the theory has an answer.

    The list is empty if iteration alone fails at more than one point in nine, as it does in an
    absorbing phase. Rarer failures are skipped.
    """
    trials: list[Minimum] = []
    unsolved = 0
    for attempt, shares in enumerate(_latin_hypercubes(len(guess), count)):
        x = _scattered(problem, shares)
        if not trials and attempt < count:
            x = np.where(np.isnan(guess), x, np.clip(guess, problem.low, problem.high))
        flux, jacobian = problem.predict(x, points.conditions)
        if np.isfinite(jacobian).all() and np.isfinite(flux).all():
            x, flux = _scaled_to_data(problem, points, x, flux, jacobian)
            trials.append(Minimum(x, float(np.sum(points.weight * (flux - points.flux) ** 2))))
        elif problem.iterate_only and not (x == guess).any():
            unsolved += problem.model_at(x, points.conditions) is not None
        if len(trials) == count or 8 * unsolved > count:
            break
    return trials if 8 * unsolved <= len(trials) else []


def _latin_hypercubes(dimensions: int, count: int) -> Iterator[np.ndarray]:
    """Points of the unit cube, the same in every run: 20 samples of ``count`` points each."""
    from scipy.stats import qmc  # slow to import, and a fit to a profile does not need it

    sampler = qmc.LatinHypercube(dimensions, rng=_SEED)
    for _ in range(20):
        yield from sampler.random(count)


def _scaled_to_data(
    problem: FitProblem, points: Points, x: np.ndarray, flux: np.ndarray, jacobian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scale the flux to the data, through any parameters that it is proportional to.

    Those are the flux scale, or rates in unknown units. Euler's theorem on homogeneous functions
    finds them: Σ x ∂F/∂x = F. The best factor is Σ w F y / Σ w F², for data y of weight w.
    """
    overlap = np.sum(points.weight * flux * points.flux)
    if overlap <= 0 or np.abs(flux).max() < 1e-100:
        return x, flux
    factor = overlap / np.sum(points.weight * flux**2)
    rates = np.array([name not in SCALES for name in problem.free])
    for chosen in (*np.eye(len(x), dtype=bool)[::-1], rates):
        scaled = np.where(chosen, factor * x, x)
        allowed = (problem.low <= scaled).all() and (scaled <= problem.high).all()
        if allowed and np.allclose(jacobian[:, chosen] @ x[chosen], flux, rtol=1e-8, atol=0):
            return scaled, factor * flux
    return x, flux


def _scattered(problem: FitProblem, shares: np.ndarray) -> np.ndarray:
    """Values of the free parameters, from a point of the unit cube.

    They are uniform between two bounds, and otherwise at a log-uniform distance from the one bound,
    or from 0.
    """
    x = []
    ranges = zip(problem.low, problem.high, problem.magnitude, strict=True)
    for (low, high, magnitude), share in zip(ranges, shares, strict=True):
        distance = magnitude * _NEAREST * (_FARTHEST / _NEAREST) ** (2 * share % 1)
        if math.isfinite(high - low):
            x.append(low + share * (high - low))
        elif math.isfinite(low) or math.isfinite(high):
            x.append(low + distance if math.isfinite(low) else high - distance)
        else:
            x.append(math.copysign(distance, share - 0.5))
    return np.array(x)


def _refuse_redundant(problem: FitProblem, jacobians: list[np.ndarray]) -> None:
    """Refuse parameters whose Jacobian lacks full rank at nearly every trial point."""
    null_spaces = [null_directions(jacobian) for jacobian in jacobians]
    redundant = sorted(map(len, null_spaces))[len(null_spaces) // 8]
    if not redundant:
        return
    shares = np.median(
        [np.linalg.norm(f, axis=0) for f in null_spaces if len(f) == redundant], axis=0
    )
    names = [name for name, share in zip(problem.free, shares, strict=True) if share > 1e-3]
    if len(names) <= redundant:
        raise InputError(f"the flux does not depend on {', '.join(names)} here: give it a value")
    raise InputError(
        f"{', '.join(names)} cannot be told apart, since the flux depends on them only through "
        f"combinations such as their ratios: fix {redundant} of them (for instance "
        f"{names[-1]} = 1) and fit the rest"
    )
