"""From the measured profile to nearly the best fit, without solving for any steady state.

A solve from guessed rates is the wrong place to start: near a jam, a change of a few per cent moves
the queue across the whole chain. So the tables begin at the *measured* densities, and Newton's
method adjusts tables and rates together.
"""

import numpy as np
from scipy.linalg import solve_triangular

from klsmft.errors import InputError
from klsmft.studies.fit.profile.data import Measured
from klsmft.studies.fit.profile.problem import MeasuredChain, Prior
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.density import NewtonStep
from klsmft.theory.sparse.tables import Tables

NEGLIGIBLE = 1e-3
"""A gain in χ² that is not worth another step."""

_STRIDE = 0.6
"""The most that one step towards the data changes a coordinate."""


def as_measured(tables: Tables, data: Measured) -> np.ndarray:
    """The tables of particles strewn with the measured density, as far as there is room."""
    mean, width = data.typical, tables.dynamics.width
    density = np.maximum(np.where(data.seen, data.density, mean), 0.02 * mean)
    crowd = np.lib.stride_tricks.sliding_window_view(np.convolve(density, np.ones(width)), width)
    density /= np.maximum(crowd.max(1) / 0.98, 1)
    species = tables.dynamics.states - 1
    return np.asarray(tables.strewn(np.stack([1 - density, *[density / species] * species], -1)))


def approach(
    chains: list[MeasuredChain], unknowns: Unknowns, prior: Prior, start: np.ndarray, near: bool
) -> tuple[np.ndarray, bool]:
    """The coordinates that Newton's method leads to, and whether it converged.

    Each step has two parts. One suits the rates to the tables, and the equations are linear in
    those. The other moves both towards the data, and a density is nearly linear in 1 / rate.

    A start that is ``near``, from a smaller cluster, needs no rate to change by a large factor.
    """
    for chain in chains if near else ():
        _relax(chain, start)
    x, last = start, start
    for _ in range(80):
        try:
            steps = [(c, NewtonStep(c.equations, c.state, *c.rates(x))) for c in chains]
        except (InputError, RuntimeError):  # a rate out of range, or a singular matrix
            x = (x + last) / 2
            continue
        rows = np.vstack([_rows(*each) for each in steps])
        if not np.isfinite(rows).all():
            break
        suited, moved, small = _two_parts(
            np.asarray(np.linalg.qr(rows, mode="r")), unknowns, prior, x, ridge=1 if near else 0.01
        )
        largest = 0.0
        for chain, step in steps:
            relative = step.relative((suited + moved)[chain.columns])
            largest = max(largest, abs(relative * chain.state).max())
            chain.state = np.clip(chain.state * np.clip(1 + relative, 0.2, 5), 1e-250, 1)
        change = _suiting(suited, unknowns) + np.where(unknowns.is_rate, -np.log1p(-moved), moved)
        last, x = x, np.clip(x + change, unknowns.low, unknowns.high)
        if small and largest < 1e-3:
            return x, True
    return last, False


def _relax(chain: MeasuredChain, x: np.ndarray) -> None:
    """Bring the tables nearer the steady state of these rates, unless that is far away.

    At a very fast site a smaller cluster misses the blocked particles by orders of magnitude, and
    the rates must not be blamed for that.
    """
    for _ in range(4):
        try:
            step = NewtonStep(chain.equations, chain.state, *chain.rates(x))
        except RuntimeError:  # a singular matrix
            return
        if not abs(step.drift).max() < 0.5 * chain.data.typical:  # a queue would move
            return
        relative = step.relative(np.zeros(len(chain.columns)))
        chain.state = np.clip(chain.state * np.maximum(1 + relative, 0.2), 1e-250, 1)
        if relative.max() < 1:
            return


def _rows(chain: MeasuredChain, step: NewtonStep) -> np.ndarray:
    """[Jacobian, what the step does to the misfit if the rates stay, misfit]."""
    misfit, jacobian = chain.misfit(step.response, pearson=True)
    return np.c_[jacobian, chain.rows(step.response.density, step.drift[:, None], True)[1], misfit]


def _suiting(step: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    """From the first part of a step to the change of the coordinates."""
    return np.where(unknowns.is_rate, np.log(np.clip(1 + step, 0.2, 20)), np.clip(step, -1, 1))


def _two_parts(
    rows: np.ndarray, unknowns: Unknowns, prior: Prior, x: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The parts of a step, and whether its gain is negligible."""
    jacobian, (drift, misfit) = rows[:, :-2], rows[:, -2:].T
    low, high = (np.where(unknowns.moving, end - x, 0) for end in (unknowns.low, unknowns.high))
    suited = _within(
        np.vstack([jacobian, ridge * np.eye(len(x))]), np.append(-drift, 0 * x), low, high
    )
    change = _suiting(suited, unknowns)
    # A rate that the data push away has the curvature of that force, which the Jacobian lacks.
    damping = 0 * x, np.diag(np.sqrt(prior.pull(x + change)))
    left, matrix = prior.added_to(
        [(misfit + drift + jacobian @ suited, jacobian), damping], x + change
    )
    moved = _within(
        matrix, -left, np.clip(low - change, -_STRIDE, 0), np.clip(high - change, 0, _STRIDE)
    )
    gain, rest = np.sum((matrix @ (suited + moved)) ** 2), np.sum((left + matrix @ moved) ** 2)
    return suited, moved, bool(gain < NEGLIGIBLE * max(1, rest / len(x)))


def _within(
    matrix: np.ndarray, wanted: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Roughly the least squares between bounds: what passes one stays there."""
    step, loose = np.zeros(len(low)), low < high
    while loose.any():
        both = np.c_[matrix[:, loose], wanted - matrix @ (step * ~loose)]
        triangle = np.asarray(np.linalg.qr(both, mode="r"))[: loose.sum()]
        step[loose] = solve_triangular(triangle[:, :-1], triangle[:, -1])
        if not (beyond := (step < low) | (step > high)).any():
            break
        step, loose = np.clip(step, low, high), loose & ~beyond
    return step
