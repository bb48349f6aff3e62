"""What can make a correctly computed error bar misleading, and how to notice it."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from klsmft.estimate import Estimate
from klsmft.sim import statistics
from klsmft.sim.plan import BLOCKS, Plan
from klsmft.sim.result import Simulation

FALSE_ALARMS = 1e-3
"""The chance that a stationary run is said to drift, however many points it has."""
FROZEN = 0.9
"""The autocorrelation of the configuration, over the whole run, above which it counts as frozen."""


def caveats(plan: Plan, run: Simulation) -> Iterator[str]:
    """The warnings that a run deserves. One with ``times`` claims no steady state."""
    if plan.times is not None:
        return
    if plan.target_error is not None and np.any(missed := run.flux.error > plan.target_error):
        index, where = _locate(missed)
        yield (
            f"the target error was not met{where}: the flux is {run.flux[index]} after "
            f"{run.sweeps:,} sweeps. Raise max_sweeps or replicas"
        )
    if np.any(flags := drifting(run)):
        index, where = _locate(flags)
        name, mean, drift = next(
            (name, mean, drift)
            for name, mean, drift in _trends(run)
            if _significant(plan, mean, drift)[index]
        )
        yield (
            f"the {name} is still drifting{where}: it changed by {drift[index]} during the run, "
            f"so {mean[index]} may be off by more than its error. Use a longer warmup"
        )
    if np.any(flags := frozen(run)):
        yield (
            f"the lattice has hardly changed in {run.sweeps:,} sweeps{_locate(flags)[1]}: it is "
            "absorbed or too slow for this run, and the errors may be far too small"
        )


def drifting(run: Simulation) -> np.ndarray:
    """For each point, whether its flux or density changed by more than chance during the run."""
    return np.any([_significant(run._plan, mean, drift) for _, mean, drift in _trends(run)], axis=0)


def frozen(run: Simulation) -> np.ndarray:
    """For each point, whether the lattice ended much as it began."""
    return _memory(run._plan, run) > FROZEN


def _trends(run: Simulation) -> Iterator[tuple[str, Estimate, Estimate]]:
    """The name, the mean and the drift of each quantity that is watched."""
    yield "flux", run.flux, run.drift
    if np.any(run.density.error):
        yield "density", run.density, run._density(statistics.drift, np.ones(run.model.species))


def _significant(plan: Plan, mean: Estimate, drift: Estimate) -> np.ndarray:
    """Whether a drift exceeds both the error bar and what chance would give."""
    teams = plan.seating.teams
    freedom = max(min(plan.replicas, teams if teams > 1 else BLOCKS) - 1, 1)
    threshold = -stdtrit(freedom, FALSE_ALARMS / 2 / plan.seating.points)
    return np.abs(drift.value) > np.maximum(threshold * drift.error, mean.error)


def _memory(plan: Plan, run: Simulation) -> np.ndarray:
    """How like the first snapshot the last one is: 1 if the same, 0 if unrelated or uniform.

    The lesser of two lags counts, since a periodic motion can return to where it was.
    """
    replicas = np.arange(min(plan.replicas, 1 + 2000 // plan.sites))
    first, second, last = (run._states(replicas, snapshot) for snapshot in (0, 1, -1))
    by_point = {"axis": (0, 2)}
    shares = [(last == state).mean(**by_point) for state in range(plan.dynamics.states)]
    unrelated = 1 - np.square(shares).sum(axis=0)
    changed = np.maximum(*((early != last).mean(**by_point) for early in (first, second)))
    memory = np.where(unrelated > 0, 1 - changed / np.maximum(unrelated, 1e-300), 0)
    return memory.reshape(plan.points)


def _locate(flags: np.ndarray) -> tuple[tuple[int, ...], str]:
    """The first flagged point, and words for it."""
    flags = np.asarray(flags)
    index = tuple(int(i) for i in np.argwhere(flags)[0])
    words = f" at {flags.sum()} of {flags.size} points, first at index {list(index)}"
    return index, words if flags.ndim else ""
