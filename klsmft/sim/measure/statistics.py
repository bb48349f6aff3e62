"""Error bars for replicas that share an update order, and so are not quite independent.

The variance of their mean is (scatter between the replicas) / replicas + (covariance of two
replicas). The scatter holds all that is slow, such as the long tail of the current's
autocorrelation, which blocks of time would miss. The covariance comes from the shared order, which
is renewed all the time, so blocks of time do measure it: a two-way analysis of variance.

A short run or a time series has no such blocks, and rules that can get stuck may keep the shared
noise for ever. Those are run in independent ensembles of replicas instead, and the error is the
scatter of the ensembles. In the event-driven engine each replica is an ensemble.
"""

from collections.abc import Callable, Iterable

import numpy as np

from klsmft.estimate import Estimate

FALSE_ALARMS = 1e-3
"""The chance that a stationary run is said to drift, however many points it has."""


def average(blocks: Iterable[np.ndarray], ensembles: int) -> Estimate:
    """The mean over time and replicas. The blocks, each ``[replica, ...]``, are read one by one."""
    total, within, means = np.zeros(()), np.zeros(()), []
    for block in blocks:
        total = total + block
        means.append(block.mean(axis=0))
        within = within + np.square(block - means[-1]).sum(axis=0)
    count, replicas = len(means), len(total)
    scatter = _variance_of_mean(total / count, ensembles)
    if ensembles == 1 and replicas > 1:
        noise = (within / (replicas * (replicas - 1)) - count * scatter) / (count - 1)
        scatter = scatter + np.maximum(np.var(means, axis=0, ddof=1) - noise, 0) / count
    return Estimate(np.mean(means, axis=0), np.sqrt(scatter))


def series(blocks: np.ndarray, ensembles: int) -> Estimate:
    """From ``[block, replica, ...]``, the mean of each block, ``[..., block]``."""
    by_replica = np.moveaxis(blocks, 0, -1)
    variance = (
        _variance_of_mean(by_replica, ensembles) + _shared_variance(blocks, ensembles)[..., None]
    )
    return Estimate(by_replica.mean(axis=0), np.sqrt(variance))


def drift(blocks: np.ndarray, ensembles: int) -> Estimate:
    """The mean of the last three quarters of the blocks, less that of the first quarter."""
    early = max(len(blocks) // 4, 1)
    late = len(blocks) - early
    change = blocks[-late:].mean(axis=0) - blocks[:early].mean(axis=0)
    shared = _shared_variance(blocks, ensembles) * (1 / early + 1 / max(late, 1))
    return Estimate(change.mean(axis=0), np.sqrt(_variance_of_mean(change, ensembles) + shared))


def jackknife(formula: Callable[..., np.ndarray], *sums: np.ndarray) -> Estimate:
    """A formula of sums over independent replicas, with the jackknife's error and without its bias.

    Each of the ``sums`` is ``[replica, ...]``. The bias that is removed is that of order 1 /
    replicas.
    """
    replicas = len(sums[0])
    with np.errstate(all="ignore"):  # a mean over nothing is NaN
        whole = formula(*(each.sum(0) for each in sums))
        if replicas == 1:
            return Estimate(whole, np.full_like(whole, np.nan))
        changes = formula(*(each.sum(0) - each for each in sums)) - whole
        bias = (replicas - 1) * changes.mean(0)
        scatter = np.hypot.reduce(changes - changes.mean(0))  # whose squares may underflow
        error = np.sqrt(1 - 1 / replicas) * scatter
        return Estimate(whole - bias, error)  # NaN, if a single replica has it all


def _variance_of_mean(values: np.ndarray, ensembles: int) -> np.ndarray:
    """The variance of the mean of ``values[replica, ...]``, from their scatter.

    With several ensembles it is found from the scatter of those. That should be at least what
    independent replicas would give, so the larger of the two estimates is taken.
    """
    replicas = len(values)
    if replicas == 1:
        return np.full(values.shape[1:], np.nan)

    def from_units(deviations: np.ndarray) -> np.ndarray:
        units = len(deviations)
        return np.square(deviations).sum(axis=0) / replicas**2 * units / (units - 1)

    deviations = values - values.mean(axis=0)
    if ensembles == 1:
        return from_units(deviations)
    sums = np.stack([deviations[ensemble::ensembles].sum(axis=0) for ensemble in range(ensembles)])
    return np.maximum(from_units(sums), from_units(deviations))


def _shared_variance(blocks: np.ndarray, ensembles: int) -> np.ndarray:
    """The covariance of two replicas within a block; from second differences, to ignore a trend."""
    if ensembles > 1 or blocks.shape[1] == 1:
        return np.zeros(blocks.shape[2:])
    wiggles = np.diff(blocks, 2, axis=0).swapaxes(0, 1) / np.sqrt(6)
    excess = np.square(wiggles.mean(axis=0)) - _variance_of_mean(wiggles, 1)
    return np.maximum(excess.mean(axis=0), 0)
