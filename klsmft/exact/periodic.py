"""The state that repeats, in the full master equation with periodic rates."""

import functools

import numpy as np
from scipy import sparse

from klsmft.errors import ConvergenceError
from klsmft.exact.jumps import FACTORISED, Relaxation
from klsmft.exact.orbits import Orbits
from klsmft.exact.stationary import closed_classes, stationary
from klsmft.models.timeline import Timeline
from klsmft.progress import working
from klsmft.solvers.driven import Motion, floor_for, one_period, over_period
from klsmft.solvers.periodic import MOST_PERIODS, Anderson
from klsmft.solvers.stepping import TOLERANCE, Stalled


def mean_over_period(
    orbits: Orbits, timeline: Timeline, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Means over one period, in the periodic state that ``start`` leads to.

    Returns:
        The mean probability of each orbit, the mean frequencies ``[class of site, rule]``, and the
        number of closed classes that the start leads to.
    """
    motion = _motion(orbits, timeline)
    try:
        first, classes = _periodic_state(orbits, motion, timeline, start)
        mean, frequencies = 0 * first, np.zeros(())
        for weight, chances, rates in over_period(motion, timeline, first):
            mean += weight * chances
            frequencies = frequencies + weight * orbits.frequencies(chances, rates)
    except Stalled:
        raise ConvergenceError(
            "one period takes too many steps of the master equation: use a shorter period, or a "
            f"lattice of at most {FACTORISED:,} states"
        ) from None
    return mean.clip(0), frequencies.clip(0), classes


def _motion(orbits: Orbits, timeline: Timeline) -> Motion:
    """The master equation, in the form that `solvers.driven` integrates."""

    @functools.lru_cache(maxsize=8)
    def generator(rates: bytes) -> sparse.csr_array:
        moves = orbits.jumps(np.frombuffer(rates).reshape(timeline.constant.shape)).transitions
        return (moves - sparse.diags_array(moves.sum(1))).T

    def jacobian(_: np.ndarray, rates: np.ndarray) -> sparse.csr_array:
        return generator(rates.tobytes())

    def change(chances: np.ndarray, rates: np.ndarray) -> np.ndarray:
        if parallel or timeline.coefficients.shape[1] == 1:
            return np.asarray(jacobian(chances, rates) @ chances)
        return orbits.change(chances, rates)  # interpolated rates would each need a new matrix

    parallel, highest = orbits.dynamics.update == "parallel", timeline.highest
    moves = 1.0
    if not parallel:  # no eigenvalue exceeds twice the largest rate of leaving a state
        moves = 2 * abs(jacobian(highest, highest).diagonal()).max() / (highest.max() or 1)
    floor = floor_for(np.array([1 / len(orbits.codes)]), timeline)
    return Motion(
        change, jacobian if len(orbits.codes) <= FACTORISED else None, moves, parallel, floor
    )


def _periodic_state(
    orbits: Orbits, motion: Motion, timeline: Timeline, start: np.ndarray
) -> tuple[np.ndarray, int]:
    """The probabilities at time 0 of the state that repeats, and the number of closed classes.

    The iteration is that of `solvers.periodic`, from the stationary state at the mean rates. The
    equations are linear, so its steps need no limit on their length.
    """
    transitions, period = orbits.jumps(timeline.mean).transitions, timeline.edges[-1]
    classes = closed_classes(transitions, start)
    shares = _absorption_chances(motion, timeline, start, classes) if len(classes) > 1 else [1.0]
    chances, relaxations = 0 * start, []
    for states, share in zip(classes, shares, strict=True):
        chances[states] = share
        if len(states) > 1:
            within = transitions[states][:, states]
            chances[states] *= (own := stationary(within))
            relaxations.append((states, Relaxation(within, own)))
    search = Anderson(motion.floor)
    with working("seeking the state that repeats") as report:
        for _ in range(MOST_PERIODS // 10):
            later, step, _ = one_period(motion, timeline, chances)
            for states, relaxation in relaxations:
                step[states] += relaxation.forwards(step[states] / period)
            if search.has_settled(chances, step):
                return later, len(classes)
            report(search.progress)
            chances = search.proposal(chances, step)
    raise _unsettled()


def _absorption_chances(
    motion: Motion, timeline: Timeline, chances: np.ndarray, classes: list[np.ndarray]
) -> np.ndarray:
    """The chance of ending in each closed class.

    It depends on when each rate acts, and not only on its mean, so the start is followed in time.
    """
    search, passing = Anderson(TOLERANCE), np.setdiff1d(range(len(chances)), np.hstack(classes))
    for _ in range(MOST_PERIODS):
        if abs(chances[passing]).sum() < 1e-11:
            shares = np.array([max(chances[states].sum(), 0) for states in classes])
            return np.asarray(shares / shares.sum())
        chances = search.proposal(chances, one_period(motion, timeline, chances).change)
    raise _unsettled()


def _unsettled() -> ConvergenceError:
    return ConvergenceError(
        "the master equation has not reached a state that repeats, after very many periods: use "
        "less extreme rates, or simulate"
    )
