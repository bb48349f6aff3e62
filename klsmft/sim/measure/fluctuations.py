"""The variance of a current, from counted moves.

Every lattice is continued by the event-driven engine, and Q is counted in blocks of time. With c_k
the covariance of blocks that lie k apart, Var Q(t) / t tends to

    (c_0 + 2 Σ c_k) / (the length of a block).

Each further k adds noise. So the sum ends at four times the last distance that is seen to add
anything; if that is beyond a quarter of the run, the run is too short.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from klsmft.errors import InputError, PhysicsWarning, share_of_points, warn
from klsmft.estimate import Estimate, stacked
from klsmft.memory import count_cores
from klsmft.progress import counted, shows_progress
from klsmft.results.counting import counted_by
from klsmft.sim.arguments import check_size
from klsmft.sim.bitwise.layers import states_in
from klsmft.sim.plan import Plan
from klsmft.sim.record import Record

BLOCKS = 256
_ENDS = 2 ** np.arange(7)
"""The distances, in blocks, at which the sum may end."""
_FALSE_ALARMS = 1e-3


@shows_progress("counting moves")
def measured_cumulants(plan: Plan, record: Record, of: str) -> Estimate:
    """``[point, 2]``: the mean of Q(t) and its variance, each over t."""
    if plan.times is not None:
        raise InputError("fluctuations are those of the steady state: simulate without times")
    events = replace(plan, engine="events", tracers=False)
    check_size(events)
    weights, length = _by_kind(events, of), plan.measured(record.doublings) / BLOCKS
    if whole := plan.driving_period or (plan.model.update == "parallel"):
        length = whole * math.ceil(length / whole)
    counts = _counted(plan, events, record, weights, length)
    least = abs(weights[weights != 0]).min() if weights.any() else 0.0
    one = least / (plan.replicas * BLOCKS * length)  # no error is below the effect of one move
    mean = _over_replicas(counts.mean(-1) / length)
    variance, unsettled = _variance(counts)
    if unsettled.any():
        warn(
            "the current is still correlated after a sixteenth of the run"
            f"{share_of_points(unsettled)}, so its variance may be off by more than its error: "
            "use more sweeps",
            PhysicsWarning,
        )
    errors = np.maximum(mean.error, one), np.maximum(variance.error / length, least * one)
    return stacked([Estimate(mean.value, errors[0]), Estimate(variance.value / length, errors[1])])


def _by_kind(plan: Plan, of: str) -> np.ndarray:
    """``[site, kind]``: what one event adds to Q. On a uniform lattice one site stands for all."""
    weights, lattice = counted_by(plan.dynamics, plan.lattice, of), plan.lattice
    weights = weights if lattice.uneven else weights[:1] / math.prod(lattice.cells)
    if any(np.ptp(weights[:, list(kind)], axis=1).any() for kind in plan.counted):
        raise InputError(
            f"the simulator does not tell {of!r} from other rules that make the same change at the "
            "same rate: give it a name"
        )
    first = weights[:, [kind[0] for kind in plan.counted]]
    return np.pad(first, [(0, (plan.sites - lattice.length) * lattice.uneven), (1, 0)])


def _counted(
    plan: Plan, events: Plan, record: Record, weights: np.ndarray, length: float
) -> np.ndarray:
    """``[point, replica, block]``: Q."""
    from klsmft.sim.drivers.legs import Legs

    legs, (group, layer) = Legs(events), plan.layout.positions
    start, stopping = plan.duration(record.doublings), list[bool]()

    def of_lattice(which: tuple[int, ...]) -> np.ndarray:
        (point, replica), found = which, np.zeros(BLOCKS)
        states = np.array(states_in(record.lattices, group[replica, point], layer[replica, point]))
        rng, end = plan.generator(replica, point, 0, 0, 2), start + BLOCKS * length
        for log in legs.events(states, replica, point, (start, end), rng):
            blocks = np.ceil((log["time"] - start) / length).astype(int).clip(1, BLOCKS) - 1
            found += np.bincount(blocks, weights[log["cell"] % len(weights), log["kind"]], BLOCKS)
            if stopping:
                break
        return found

    lattices = list(np.ndindex(plan.layout.points, plan.replicas))
    with ThreadPoolExecutor(count_cores()) as pool:
        try:
            running = pool.map(of_lattice, lattices)
            found = [next(running) for _ in counted("lattice by lattice", lattices)]
        finally:
            stopping.append(True)
            pool.shutdown(cancel_futures=True)
    return np.reshape(found, (-1, plan.replicas, BLOCKS))


def _variance(counts: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """For each point c_0 + 2 Σ c_k, and whether that was still changing at the last distances."""
    x, replicas = counts - counts.mean((1, 2), keepdims=True), counts.shape[1]
    lags = np.arange(_ENDS[-1] + 1)
    covariances = np.stack([(x[..., k:] * x[..., : BLOCKS - k]).mean(-1) for k in lags], -1)
    sums = 2 * covariances.cumsum(-1) - covariances[..., :1]
    sums /= 1 - (2 * lags + 1) / (replicas * BLOCKS)  # the mean was taken from the same blocks
    added = _over_replicas(np.diff(sums[..., np.append(0, _ENDS)]))
    threshold = -stdtrit(max(replicas - 1, 1), _FALSE_ALARMS / 2)
    seen = (
        abs(added.value) > threshold * added.error + 1e-20 * np.square(counts).mean((1, 2))[:, None]
    )
    wanted = np.where(seen, 4 * _ENDS, 2).max(-1) if replicas > 1 else np.full(len(x), _ENDS[3])
    chosen = np.take_along_axis(sums, np.minimum(wanted, _ENDS[-1])[:, None, None], -1)
    return _over_replicas(chosen[..., 0]), wanted > _ENDS[-1]


def _over_replicas(values: np.ndarray) -> Estimate:
    """The mean over the second axis. The replicas are independent."""
    replicas, mean = values.shape[1], values.mean(1)
    error = values.std(1, ddof=1) / math.sqrt(replicas) if replicas > 1 else np.nan * mean
    return Estimate(mean, error)
