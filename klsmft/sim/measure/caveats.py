"""What can make a correctly computed error bar misleading, and how to notice it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from klsmft.estimate import Estimate
from klsmft.models.mixing import mixes, renews, settles_with, with_only
from klsmft.sim.bitwise.layers import WORD
from klsmft.sim.measure import statistics
from klsmft.sim.measure.result import Simulation
from klsmft.sim.measure.statistics import FALSE_ALARMS
from klsmft.sim.plan import BLOCKS, Plan

FROZEN = 0.9
"""The autocorrelation of the configuration, over the whole run, above which it counts as frozen."""
MIN_FIRINGS = 10
"""A rule is slow if its rate times the length of the run is below this: it may show no drift."""
REPLACEMENTS = 3
"""How often a run must replace all particles of an open chain, to have forgotten its start."""
VISIBLE_FIRINGS = 0.1
"""How often a rule must have acted on each lattice, for any lasting effect to show as a drift."""
BIMODAL = 1.4
"""A density has two branches if the kurtosis - skewness² of its distribution is below this."""
COARSENING = 0.01
"""The relative change in the number of possible hops, below which the lattice counts as settled."""


class _Trend(NamedTuple):
    """A quantity's mean and drift, and at each point whether the drift is significant."""

    name: str
    mean: Estimate
    drift: Estimate
    significant: np.ndarray


def caveats(plan: Plan, run: Simulation) -> Iterator[str]:
    """The warnings for a finished run. One with ``times`` claims no steady state, and gets none."""
    if plan.times is not None:
        return
    if plan.layout.ensembles == 1 < plan.replicas and not plan.forgets_order:
        yield (
            "the checkpoint's replicas share one update order, whose noise these rules can freeze "
            "in, so the errors may be far too small: remove it to start again"
        )
    if plan.target_error is not None and np.any(missed := run.flux.error > plan.target_error):
        index, where = _locate(missed)
        yield (
            f"the target error was not met{where}: the flux is {run.flux[index]} after "
            f"{run.sweeps:,} sweeps. Raise max_sweeps or replicas"
        )
    if np.any(flags := drifting(run)):
        index, where = _locate(flags)
        name, mean, drift, _ = next(trend for trend in _trends(run) if trend.significant[index])
        yield (
            f"the {name} is still drifting{where}: it changed by {drift[index]} during the run, "
            f"and its mean is {mean[index]}. Results may be off by more than their errors: use a "
            "longer warmup"
        )
    if np.any(share := stopped(run)):
        index, where = _locate(share > 0)
        yield (
            f"{share[index] * plan.layout.replicas:.0f} of {plan.layout.replicas} lattices are "
            f"frozen{where}: no rule can act on them any more, so they have hardly changed since, "
            "and every result is a mean over where they stopped"
        )
    if np.any(flags := frozen(run) & (share == 0)):
        yield (
            f"the lattice has hardly changed in {run.sweeps:,} sweeps{_locate(flags)[1]}: it is "
            "absorbed or too slow for this run, and the errors may be far too small"
        )
    if np.any(slow := too_slow(run)):
        index, where = _locate(np.asarray(slow.any(-1)))
        yield (
            f"rule {plan.dynamics.rules[slow[index].argmax()].text!r} is too slow for this run"
            f"{where}: it has hardly acted, but may decide the steady state. Use more sweeps"
        )
    if np.any(flags := bimodal(run)):
        yield (
            f"the lattices fall into two groups with very different densities{_locate(flags)[1]}, "
            "as when a symmetry is broken or some are absorbed. Every result is a mean over both: "
            "look at by_replica, or choose one branch with initial="
        )
    if plan.tracers:
        for flags, words in tracer_faults(run):
            if species := (1 + np.unique(np.nonzero(flags)[-1])).tolist():
                which = f" of species {' and '.join(map(str, species))}" * (plan.model.species > 1)
                yield words.format(who=f"the particles{which}", where=_locate(flags.max(-1))[1])


def tracer_faults(run: Simulation) -> Iterator[tuple[np.ndarray, str]]:
    """Reasons to doubt the tracers: flags ``[..., species]``, each with a message to format.

    The first is for motion in single file. The other two mean that the run was too short.
    """
    plan, diffusion = run._plan, run._diffusion
    for flags, words in (
        (
            diffusion.single_file,
            "{who} move in single file{where}: as they never pass each other, they have no "
            "tracer coefficient. See mean_square_displacement",
        ),
        (
            diffusion.unsettled(FALSE_ALARMS / plan.layout.points),
            "the mean square displacement of {who} is not yet linear in time{where}, so the "
            "diffusion coefficients may be off by more than their errors: use more sweeps. If "
            "that does not help, the motion is not diffusive",
        ),
        (
            _runs_cut_short(run),
            "{who} stay on the lattice for longer than the warm-up{where}, so the longest runs "
            "are missing from the run lengths and times: use a longer warmup",
        ),
    ):
        yield np.take_along_axis(flags, plan.families[:, 1:], 1).reshape(*plan.points, -1), words


def _runs_cut_short(run: Simulation) -> np.ndarray:
    """``[point, family]``: whether the longest runs of particles are missing from the sample.

    A run that lasts τ > warmup cannot end in the first τ - warmup of the measurement, so the share
    (τ - warmup) / sweeps of such runs is lost. The mean loss is estimated from the ages of the
    particles at the end, and is flagged if it exceeds half of 1 / √(the number of runs).
    """
    tracks, end = run._record.tracks, run.warmup + run.sweeps
    ages = np.nan_to_num(end - tracks["arrival"][..., 0], nan=end)
    lost, runs = (ages - run.warmup).clip(0) / run.sweeps, tracks["run_sums"][..., 0].sum(0)
    members = (tracks["family"] == family for family in range(runs.shape[1]))
    shares = np.stack([(lost * x).sum((0, 2)) / x.sum((0, 2)).clip(1) for x in members], -1)
    return np.asarray(run._diffusion.exchanged & (shares > 0.5 / np.sqrt(runs.clip(1))))


def stopped(run: Simulation) -> np.ndarray:
    """For each point, the share of lattices on which no rule can act any more.

    Only the event-driven engine knows this. For the bitwise one it is 0.
    """
    plan, clocks = run._plan, run._record.clocks
    if clocks is None:
        return np.zeros(plan.points)
    return np.reshape((clocks["rate"] == 0).mean(0), plan.points)


def too_slow(run: Simulation) -> np.ndarray:
    """``[..., rule]``: whether it acts too seldom to show as a drift, yet may decide the result.

    A slow rule is not flagged in these cases:

    1. The fast rules alone have a single steady state, and conserve no more than all rules do.
    2. It is a hop, and the fast rules mix the lattice.
    3. It is a hop of the only species, and a fast rule undoes it. If it matters then, the lattice
       is seen to be `frozen` or to coarsen.

    Nor is it flagged on an open chain whose particles have all been replaced many times, if it has
    acted on a fair share of the lattices.
    """
    plan, dynamics = run._plan, run._plan.dynamics
    fast = plan.rates * (run.warmup + run.sweeps) >= MIN_FIRINGS
    slow = (~fast & (plan.rates > 0))[:, list(dynamics.rate_index)]
    unique = with_only(dynamics, fast, renews) | settles_with(dynamics, fast, dynamics.conserved)
    slow &= ~unique[:, None]
    stirred = with_only(dynamics, fast, mixes)
    for k in np.flatnonzero(slow.any(0)):
        rule = dynamics.rules[k]
        if not any(map(rule.gain, range(dynamics.states))):
            back = np.compress(list(map(rule.is_undone_by, dynamics.rules)), dynamics.rate_index)
            slow[:, k] &= ~stirred & ~(fast[:, back].any(-1) & (dynamics.states == 2))
    if plan.lattice.ends and slow.any():
        slow &= ~_acts_on_passing_particles(run)
    return slow.reshape(*plan.points, -1)


def _acts_on_passing_particles(run: Simulation) -> np.ndarray:
    """``[point, rule]``: whether the rule has acted, and the particles were replaced many times."""
    plan, duration = run._plan, run.warmup + run.sweeps
    passing = np.ravel(abs(run.species_flux.value).sum(-1)) * duration
    replaced = passing >= REPLACEMENTS * np.ravel(run.density.value) * run.size
    last = run._snapshots.states(np.arange(min(plan.replicas, WORD)), -1)
    beyond_the_ends = np.pad(last, [(0, 0), (0, 0), (0, plan.sites - last.shape[-1])])
    acted = np.zeros((plan.layout.points, len(plan.dynamics.rules)))
    for k, rule in enumerate(plan.dynamics.rules):
        matches = (beyond_the_ends[..., plan.site_numbers(rule.sites)] == rule.before).all(-1)
        acted[:, k] = duration * (matches.mean(0) * plan.site_rates[..., k]).sum(-1)
    return np.asarray(replaced[:, None] & (acted >= VISIBLE_FIRINGS))


def bimodal(run: Simulation) -> np.ndarray:
    """For each point, whether the density of some species has two branches that lie far apart.

    Kurtosis - skewness² is 1 for two sharp values, 1.8 for a flat distribution such as a wandering
    shock gives, and 3 for a normal one.
    """
    plan, found = run._plan, np.zeros(run._plan.layout.points, bool)
    if len(plan.model.conserved) == plan.model.species and not plan.model.lanes:
        return found.reshape(plan.points)
    for densities in run._snapshots.sampled_densities():
        mean = densities.mean(0)
        m2, m3, m4 = (((densities - mean) ** k).mean(0) for k in (2, 3, 4))
        apart = m2 > 10 * mean * (1 - mean) / math.prod(plan.lattice.shape) * plan.lattice.across
        found |= apart & (m4 * m2 - m3**2 < BIMODAL * m2**3)
    return found.reshape(plan.points)


def drifting(run: Simulation) -> np.ndarray:
    """For each point, whether any of the `_trends` is significant."""
    return np.any([trend.significant for trend in _trends(run)], axis=0)


def _trends(run: Simulation) -> Iterator[_Trend]:
    """The drifts of the flux, the density and the number of possible hops.

    One is significant if it fails Student's test, and is also large enough to matter: larger than
    the error of the mean, or for the hops larger than `COARSENING`.
    """
    plan, ensembles = run._plan, run._plan.layout.ensembles
    freedom = max(min(plan.replicas, ensembles if ensembles > 1 else BLOCKS) - 1, 1)
    threshold = -stdtrit(freedom, FALSE_ALARMS / 4 / plan.layout.points)

    def trend(name: str, mean: Estimate, drift: Estimate, least: np.ndarray) -> _Trend:
        significant = np.abs(drift.value) > np.maximum(threshold * drift.error, least)
        return _Trend(name, mean, drift, significant)

    yield trend("flux", run.flux, run.drift, run.flux.error)
    if np.any(run.density.error):
        drift = run._density(statistics.drift, np.ones(run.model.species))
        yield trend("density", run.density, drift, run.density.error)
    hops = [any(plan.dynamics.rules[rules[0]].displacement) for rules in plan.counted]
    if any(hops):
        # While domains coarsen the flux can stand still, though well away from its final value.
        ones = np.tile(np.append(hops, np.zeros(run.model.species)), (plan.layout.points, 1))
        mean, drift = (run._from_tallies(of, ones) for of in (statistics.average, statistics.drift))
        yield trend("number of possible hops per site", mean, drift, COARSENING * mean.value)


def frozen(run: Simulation) -> np.ndarray:
    """For each point, whether the last snapshot is still correlated with the first two.

    The smaller of the two correlations counts, since a periodic motion can return to where it was.
    If all sites are in one state there is no correlation to measure. That counts as absorbed,
    unless the conserved numbers force it, or the rules are sure to leave it again.
    """
    plan = run._plan
    replicas = np.arange(min(plan.replicas, 1 + 2000 // plan.sites))
    first, second, last = (run._snapshots.states(replicas, snapshot) for snapshot in (0, 1, -1))
    by_point = {"axis": (0, 2)}
    shares = [(last == state).mean(**by_point) for state in range(plan.dynamics.states)]
    unrelated = 1 - np.square(shares).sum(axis=0)
    changed = np.maximum(*((early != last).mean(**by_point) for early in (first, second)))
    absorbed = not (plan.forgets_order or len(plan.model.conserved) == plan.model.species)
    absorbed &= plan.engine == "bitwise"  # the event-driven one can tell: see `stopped`
    memory = np.where(unrelated > 0, 1 - changed / np.maximum(unrelated, 1e-300), absorbed)
    return memory.reshape(plan.points) > FROZEN


def _locate(flags: np.ndarray) -> tuple[tuple[int, ...], str]:
    """The index of the first flagged point, and a phrase that says where the flags are."""
    flags = np.asarray(flags)
    index = tuple(int(i) for i in np.argwhere(flags)[0])
    words = f" at {flags.sum()} of {flags.size} points, first at index {list(index)}"
    return index, words if flags.size > 1 else ""
