"""The variance of a current, from counted moves.

Every lattice is continued by the event-driven engine, and the current Q is counted in blocks of
time. With c_k the covariance of the counts in blocks that lie k apart, Var Q(t) / t tends to

    (c_0 + 2 Σ c_k) / (the length of a block).

Each further k adds noise. So the sum is cut off at four times the last k at which the counts or the
lattice are seen to be correlated. If that is beyond a quarter of the run, the run is too short.
"""

import math
import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from klsmft.errors import InputError, PhysicsWarning, share_of_points, warn
from klsmft.estimate import Estimate, stacked
from klsmft.memory import count_cores, require_memory
from klsmft.progress import counted, shows_progress
from klsmft.results.counting import counted_by
from klsmft.sim.arguments import check_size
from klsmft.sim.bitwise.layers import states_in
from klsmft.sim.events.timetable import at_times
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record
from klsmft.sim.threads import thread_pool

_BLOCKS = 256
_CUTOFFS = 2 ** np.arange(7)
"""The values of k at which the sum may be cut off."""
_FALSE_ALARMS = 1e-3
"""The chance that the noise between two cutoffs is taken for a correlation."""
_CORRELATED = 0.1
"""The autocorrelation above which the lattice counts as correlated."""


@shows_progress("counting moves")
def measured_cumulants(plan: Plan, record: Record, of: str) -> Estimate:
    """``[point, 2]``: the mean of Q(t) and its variance, each over t."""
    if plan.times is not None:
        raise InputError("fluctuations are those of the steady state: simulate without times")
    events = replace(plan, engine="events", tracers=False)
    check_size(events)
    weights, length = _weights_by_kind(events, of), plan.measured_time(record.doublings) / _BLOCKS
    if whole := plan.driving_period or (plan.model.update == "parallel"):
        length = whole * math.ceil(length / whole)
    history = _continued(plan, events, record, weights, length)
    least = abs(weights[weights != 0]).min() if weights.any() else 0.0
    # No error is reported below the effect of one more move.
    one = least / (plan.replicas * _BLOCKS * length)
    mean = _over_replicas(history.counts.mean(-1) / length)
    variance, unsettled = _variance(history)
    if unsettled.any():
        warn(
            "the lattice or its current is still correlated after an eighth of the run"
            f"{share_of_points(unsettled)}, so the variance may be off by more than its error: "
            "use more sweeps",
            PhysicsWarning,
        )
    errors = np.maximum(mean.error, one), np.maximum(variance.error / length, least * one)
    return stacked([Estimate(mean.value, errors[0]), Estimate(variance.value / length, errors[1])])


def _weights_by_kind(plan: Plan, of: str) -> np.ndarray:
    """``[site, kind]``: what one event adds to Q. On a uniform lattice one site stands for all."""
    weights, lattice = counted_by(plan.dynamics, plan.lattice, of), plan.lattice
    weights = weights if lattice.uneven else weights[:1] / math.prod(lattice.cells)
    if any(np.ptp(weights[:, list(kind)], axis=1).any() for kind in plan.counted):
        raise InputError(
            f"the simulator does not tell {of!r} from other rules that make the same change at the "
            "same rate: give it a name"
        )
    first = weights[:, [kind[0] for kind in plan.counted]]
    return np.pad(first, [(0, (plan.sites - lattice.classes) * lattice.uneven), (1, 0)])


class _History(NamedTuple):
    """What is kept of the continued run: for one lattice, or with ``[point, replica]`` in front."""

    counts: np.ndarray
    """``[block]``: the increase of Q in each block."""
    totals: np.ndarray
    """``[state, block]``: the number of sites in each state, at the end of the block."""
    shares: np.ndarray
    """``[state, site]``: the share of the time spent in that state, for a sample of the sites."""
    unchanged: np.ndarray
    """``[cutoff]``: how often one of those sites is in the same state that many blocks later."""


def _continued(
    plan: Plan, events: Plan, record: Record, weights: np.ndarray, length: float
) -> _History:
    """Continue every lattice for `_BLOCKS` blocks of this length, under the plan ``events``."""
    from klsmft.sim.drivers.legs import Legs

    legs, (group, layer) = Legs(events), plan.layout.positions
    start, stopping = plan.duration(record.doublings), threading.Event()
    stops = at_times(start, length * np.arange(1, _BLOCKS + 1))
    watched = slice(None, None, 1 + 2 * (plan.sites // 256))  # an odd step meets both sublattices
    require_memory(
        2.0 * count_cores() * _BLOCKS * plan.sites, "these fluctuations", "use a smaller lattice"
    )

    def of_lattice(which: tuple[int, ...]) -> _History:
        (point, replica), counts = which, np.zeros(_BLOCKS)
        states = np.array(states_in(record.lattices, group[replica, point], layer[replica, point]))
        rng = plan.generator(replica, point, 0, 0, 2)
        kept = np.zeros((_BLOCKS, plan.sites), np.uint8)
        for log in legs.events(states, replica, point, start, stops, rng, kept):
            blocks = np.ceil((log["time"] - start) / length).astype(int).clip(1, _BLOCKS) - 1
            counts += np.bincount(blocks, weights[log["cell"] % len(weights), log["kind"]], _BLOCKS)
            if stopping.is_set():
                break
        some, each = kept[:, watched], range(plan.dynamics.states)
        return _History(
            counts,
            np.array([np.count_nonzero(kept == state, axis=1) for state in each]),
            np.array([(some == state).mean(0) for state in each]),
            np.array([(some[k:] == some[:-k]).mean() for k in _CUTOFFS]),
        )

    lattices = list(np.ndindex(plan.layout.points, plan.replicas))
    with thread_pool(count_cores()) as pool:
        try:
            running = pool.map(of_lattice, lattices)
            found = [next(running) for _ in counted("lattice by lattice", lattices)]
        finally:
            stopping.set()  # after an interrupt, this ends the lattices that are still running
    return _History(
        *(np.reshape(x, (-1, plan.replicas, *x[0].shape)) for x in zip(*found, strict=True))
    )


def _correlation_time(history: _History) -> np.ndarray:
    """``[point]``: the last cutoff at which the lattice is still correlated, or else 0.

    A slow mode shows far more clearly in the lattice itself than in the noisy counts. Both the
    numbers of particles and the states of single sites are tested.
    """
    totals = history.totals - history.totals.mean((1, 3), keepdims=True)
    later = np.stack([(totals[..., k:] * totals[..., :-k]).mean((1, 3)) for k in _CUTOFFS], -1)
    of_totals = (later > _CORRELATED * np.square(totals).mean((1, 3))[..., None] + 1e-12).any(1)
    by_chance = np.square(history.shares.mean(1)).sum(1).mean(1, keepdims=True)
    of_sites = history.unchanged.mean(1) - by_chance > _CORRELATED * (1 - by_chance) + 1e-12
    return np.asarray(((of_totals | of_sites) * _CUTOFFS).max(-1))


def _variance(history: _History) -> tuple[Estimate, np.ndarray]:
    """For each point c_0 + 2 Σ c_k, and whether the run is too short for that sum."""
    counts, lags = history.counts, np.arange(_CUTOFFS[-1] + 1)
    x, replicas = counts - counts.mean((1, 2), keepdims=True), counts.shape[1]
    covariances = np.stack([(x[..., k:] * x[..., : _BLOCKS - k]).mean(-1) for k in lags], -1)
    sums = 2 * covariances.cumsum(-1) - covariances[..., :1]
    sums /= 1 - (2 * lags + 1) / (replicas * _BLOCKS)  # the mean was taken from the same blocks
    added = _over_replicas(np.diff(sums[..., np.append(0, _CUTOFFS)]))
    threshold = -stdtrit(max(replicas - 1, 1), _FALSE_ALARMS / 2)
    round_off = 1e-20 * np.square(counts).mean((1, 2))[:, None]
    seen = ((abs(added.value) > threshold * added.error + round_off) * _CUTOFFS).max(-1)
    wanted = np.maximum(4 * np.maximum(seen, _correlation_time(history)), 2)
    chosen = np.take_along_axis(sums, np.minimum(wanted, _CUTOFFS[-1])[:, None, None], -1)
    return _over_replicas(chosen[..., 0]), wanted > _CUTOFFS[-1]


def _over_replicas(values: np.ndarray) -> Estimate:
    """The mean over the second axis. The replicas are independent."""
    replicas, mean = values.shape[1], values.mean(1)
    error = values.std(1, ddof=1) / math.sqrt(replicas) if replicas > 1 else np.nan * mean
    return Estimate(mean, error)
