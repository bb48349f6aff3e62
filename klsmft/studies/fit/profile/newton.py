"""From the measured profile to nearly the best fit, without solving for any steady state.

A solve from guessed rates is the wrong place to start: near a jam, a change of a few per cent moves
the queue across the whole chain. So the cluster probabilities begin at the *measured* densities,
and Newton's method adjusts them together with the rates.

One Newton step on the closed equations, during which the coordinates change by δ, changes the
misfit from r to r + d + Jδ. The drift d is what the step does at fixed rates, and vanishes in a
steady state. The change δ = u + v has two parts:

    u minimises |d + Ju|² + λ²|u|²,             the rates that make the profile stationary;
    v minimises |r + d + Ju + Jv|² + the prior, the step towards the data.

The equations are linear in a rate w, so u is applied as w → w (1 + u). A density is nearly linear
in 1 / w, so v is applied as w → w / (1 - v).
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from klsmft.errors import InputError
from klsmft.studies.fit.profile.data import Measured
from klsmft.studies.fit.profile.problem import MeasuredChain, Prior
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.density import NewtonStep
from klsmft.theory.sparse.tables import Tables

LEAST_CHI_SQUARED_GAIN = 1e-3
"""A smaller fall in χ² is not worth another step."""

_MAX_STEP = 0.6
"""The largest |v| of any coordinate."""


def as_measured(tables: Tables, data: Measured) -> np.ndarray:
    """The probabilities of uncorrelated particles at the measured density, as far as they fit."""
    mean, width = data.typical, tables.dynamics.width
    density = np.maximum(np.where(data.seen, data.density, mean), 0.02 * mean)
    covered = np.lib.stride_tricks.sliding_window_view(np.convolve(density, np.ones(width)), width)
    density /= np.maximum(covered.max(1) / 0.98, 1)
    species = tables.dynamics.states - 1
    return np.asarray(tables.strewn(np.stack([1 - density, *[density / species] * species], -1)))


def joint_newton(
    chains: list[MeasuredChain], unknowns: Unknowns, prior: Prior, start: np.ndarray, near: bool
) -> tuple[np.ndarray, bool]:
    """The coordinates that Newton's method leads to, and whether it converged.

    A start that is ``near``, from a smaller cluster, needs no rate to change by a large factor, so
    it has λ = 1 in place of 0.01.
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
        u, v, small = _two_parts(rows, unknowns, prior, x, ridge=1 if near else 0.01)
        largest = 0.0
        for chain, step in steps:
            relative = step.relative((u + v)[chain.columns])
            largest = max(largest, abs(relative * chain.state).max())
            chain.state = np.clip(chain.state * np.clip(1 + relative, 0.2, 5), 1e-250, 1)
        change = _applied(u, unknowns) + np.where(unknowns.is_rate, -np.log1p(-v), v)
        last, x = x, np.clip(x + change, unknowns.low, unknowns.high)
        if small and largest < 1e-3:
            return x, True
    return last, False


def _relax(chain: MeasuredChain, x: np.ndarray) -> None:
    """Take a few Newton steps at fixed rates, unless their steady state is far away.

    At a very fast site a smaller cluster misses the blocked particles by orders of magnitude. That
    is an error of the probabilities, which must not be made up for by a change of the rates.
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
    """The matrix [J, d, r] of one chain."""
    misfit, jacobian = chain.misfit(step.response, pearson=True)
    return np.c_[jacobian, chain.rows(step.response.density, step.drift[:, None], True)[1], misfit]


def _applied(u: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    """The change of the coordinates that u stands for: ln(1 + u) for a rate, within limits."""
    return np.where(unknowns.is_rate, np.log(np.clip(1 + u, 0.2, 20)), np.clip(u, -1, 1))


def _two_parts(
    rows: np.ndarray, unknowns: Unknowns, prior: Prior, x: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """u and v, from [J, d, r] and λ = ``ridge``; and whether they gain too little to go on."""
    rows = np.asarray(np.linalg.qr(rows, mode="r"))  # the same sums of squares, in fewer rows
    jacobian, (drift, misfit) = rows[:, :-2], rows[:, -2:].T
    low, high = (np.where(unknowns.moving, end - x, 0) for end in (unknowns.low, unknowns.high))
    regularised = np.vstack([jacobian, ridge * np.eye(len(x))])
    u = _bounded_least_squares(regularised, np.append(-drift, 0 * x), low, high)
    change = _applied(u, unknowns)
    # Where the data pull a rate away from the prior, χ² has a curvature in its logarithm of the
    # size of that force. JᵀJ lacks it, so it is added as damping.
    damping = 0 * x, np.diag(np.sqrt(prior.pull(x + change)))
    left, matrix = prior.added_to([(misfit + drift + jacobian @ u, jacobian), damping], x + change)
    room = np.clip(low - change, -_MAX_STEP, 0), np.clip(high - change, 0, _MAX_STEP)
    v = _bounded_least_squares(matrix, -left, *room)
    gain, rest = np.sum((matrix @ (u + v)) ** 2), np.sum((left + matrix @ v) ** 2)
    return u, v, bool(gain < LEAST_CHI_SQUARED_GAIN * max(1, rest / len(x)))


def _bounded_least_squares(
    a: np.ndarray, b: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Nearly the x that minimises |ax - b|² within the bounds. Where both are 0, so is x."""
    x, free = np.zeros(len(low)), low < high
    reduced = np.asarray(np.linalg.qr(np.c_[a[:, free], b], mode="r"))[: free.sum()]
    a, b = reduced[:, :-1], reduced[:, -1]
    x[free] = solve_triangular(a, b)
    if ((x < low) | (x > high)).any():
        # Each iteration costs an SVD and frees only one variable, and Newton's step need not be
        # exact. So this stops soon after it has found a point within the bounds.
        x[free] = lsq_linear(a, b, (low[free], high[free]), method="bvls", max_iter=1).x
    return x
