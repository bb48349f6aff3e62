"""When a state with a period may not be the one that the gas takes."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from klsmft.analysis.problems.dense.attempts import steady_fields
from klsmft.analysis.problems.dense.caveats import unstable_waves
from klsmft.analysis.problems.dense.inputs import at_points
from klsmft.analysis.problems.ordered.problem import SEED, OrderedProblem
from klsmft.analysis.problems.problem import Solution
from klsmft.analysis.waves.alarm import is_long, on_lattice_in_words
from klsmft.analysis.waves.ordering import Tendency, tendency
from klsmft.analysis.waves.spectrum import spectra
from klsmft.errors import PhysicsWarning, StartWarning, TooLargeError
from klsmft.lattices.supercell import holding, period_of
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.values import array_module
from klsmft.solvers.failure import CAUSES, Outcome

_MOST_TEST_BYTES = 1e8
"""An ordered state that needs more memory is tested for growing waves in a smaller cluster."""

_DISTINCT = 1e-4
"""The least difference between the probabilities of two sites that counts as order."""

_SEEDED = (
    f"a uniform start never orders, so a share of {SEED:g} of it was taken to be ordered{{}}. The "
    "time at which order appears depends on that: give a start of your own with initial="
)
_TOO_SMALL = 'the {}-cluster stays uniform{}, but a larger one does not: take n="loops"'
_DOMAINS = (
    "a large lattice will break up into domains or separate phases, so check the result by "
    "simulation"
)
_BOTH_STABLE = (
    "the uniform state{} is stable, but so is an ordered one with period={} and the order "
    "parameter {:.3g}: the transition is of first order, and the gas may be in either state or in "
    "a mixture. {}"
)


def ordered_caveats(
    problem: OrderedProblem, solution: Solution, check_stability: bool
) -> Iterator[PhysicsWarning]:
    """The warnings for a state with a period. They replace those about an unstable uniform one."""
    yield from problem.caveats(solution, False)
    if problem.stable is None or array_module(problem) is not np:
        return
    if problem.refusal:  # with on_failure="mark"; otherwise it has been raised
        yield PhysicsWarning(f"{problem.refusal}: {CAUSES[Outcome.NO_CELL]}")
    if problem.in_time:
        if problem.inputs.order and (seeded := problem.inputs.order.share > 0).any():
            yield StartWarning(_SEEDED.format(problem.in_words(seeded)))
    elif check_stability:
        yield from _other_waves(problem, solution)
        yield from _both_stable(problem, solution)
        yield from _unseen_order(problem, _stays_uniform(problem, solution))


def tendencies(problem: OrderedProblem, solution: Solution | None = None) -> list[Tendency]:
    """The `Tendency` of the steady state, for a problem whose points lie along a single axis.

    Where the state is not found, no wave is taken to grow.
    """
    while problem.forms[0].working_bytes > _MOST_TEST_BYTES and problem.cluster.sites > 2:
        problem, solution = problem.for_comparison(), None
    state = solution or problem.steady("mark")
    good, rates = state.converged, evaluate_rates(problem.dynamics.rates, problem.inputs.values)
    rates = np.broadcast_to(rates, (len(good), rates.shape[-1]))
    tables = np.exp(state.tables[good])
    each = spectra(problem.forms[0].closure, tables, rates[good], state.zero[good])
    unknown = Tendency(np.full(problem.lattice.axes, np.nan), False, False)
    return [tendency(next(each), ordered=True) if known else unknown for known in good]


def rivals(problem: OrderedProblem, solution: Solution) -> Iterator[tuple[Any, np.ndarray, float]]:
    """Ordered states that exist where the uniform state is stable too.

    They are sought from a start that has a soft wave at its full height. For each period this
    yields the period, the points that have such a state, and its order parameter at the first of
    those.
    """
    uniform = _stays_uniform(problem, solution) & (problem.inputs.log_table is None)
    cells = {period_of(problem.lattice): uniform}
    if problem.search is not None:
        soft, lattice = problem.search.on_uniform, problem.uniform.lattice
        waves = np.unique(soft[uniform & ~np.isnan(soft[..., 0])], axis=0)
        cells = {holding(lattice, [k]): uniform & (soft == k).all(-1) for k in waves}
    for period, flags in cells.items():
        with contextlib.suppress(TooLargeError):
            trial = problem.in_cell(period, flags) if flags.any() else None
            if trial and (order := trial.inputs.order):
                order = order._replace(share=order.share + 1, critical=order.critical & False)
                trial = replace(trial, inputs=trial.inputs._replace(order=order))
                fields = steady_fields(trial.forms, trial.inputs, "mark", first_only=True)
                if (other := _ordered_despite_stable(trial, fields["filling"])).any():
                    first = np.ptp(fields["filling"][other][0, :, 0])
                    yield trial.period, _among(flags, other), first


def _other_waves(problem: OrderedProblem, solution: Solution) -> Iterator[PhysicsWarning]:
    """Warn of a wave that grows on the state, which may survive only because of its period."""
    found = solution.converged
    waves = np.full((*found.shape, problem.lattice.axes), np.nan)
    if problem.search is not None:
        waves[found] = problem.search.on_order[found]
    elif found.any():
        own = problem.at(found)
        each = tendencies(own, Solution(own, None, *at_points(found, solution[2:])))
        waves[found] = [wave.k if wave.grows else np.nan * wave.k for wave in each]
    if (flags := ~np.isnan(waves[..., 0])).any():
        remedy = _DOMAINS if problem.search or is_long(waves[flags][0]) else 'try period="auto"'
        yield PhysicsWarning(
            f"the state with period={problem.period}{problem.in_words(flags)} is unstable to "
            f"{on_lattice_in_words(problem.dynamics, waves[flags][0])}: {remedy}"
        )


def _both_stable(problem: OrderedProblem, solution: Solution) -> Iterator[PhysicsWarning]:
    """Warn where the uniform state and an ordered one are both stable."""
    if (own := _ordered_despite_stable(problem, solution.filling)).any():
        first = np.ptp(solution.filling[own][0, :, 0])
        words = problem.in_words(own), problem.period, first, "This is the ordered one"
        yield PhysicsWarning(_BOTH_STABLE.format(*words))
    for period, flags, first in rivals(problem, solution):
        remedy = "This is the uniform one; for the other, start from order with initial="
        yield PhysicsWarning(_BOTH_STABLE.format(problem.in_words(flags), period, first, remedy))


def _unseen_order(problem: OrderedProblem, uniform: np.ndarray) -> Iterator[PhysicsWarning]:
    """Warn where the gas orders, though this cluster stays uniform."""
    if problem.filling is None or not uniform.any():
        return
    if problem.cluster.sites <= 2 and problem.uniform.lattice.loops:
        plain = problem.uniform.at(uniform)
        waves = unstable_waves(plain.forms[0], plain.inputs, plain.steady("mark"))
        if (flags := _among(uniform, ~np.isnan(waves[:, 0]))).any():
            yield PhysicsWarning(_TOO_SMALL.format(problem.cluster, problem.in_words(flags)))
        uniform = uniform & ~flags
    if text := problem.uniform.model._caveat(problem.filling, uniform):
        yield PhysicsWarning(text)


def _ordered_despite_stable(problem: OrderedProblem, filling: np.ndarray) -> np.ndarray:
    """The points at which this filling is ordered, though the uniform state is stable."""
    return np.asarray(np.ptp(filling - problem.stable, axis=-2).max(-1) > _DISTINCT)


def _stays_uniform(problem: OrderedProblem, solution: Solution) -> np.ndarray:
    stable = ~np.isnan(problem.stable[..., 0, 0]) & solution.converged
    return np.asarray(stable & ~_ordered_despite_stable(problem, solution.filling))


def _among(points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Spread flags that were ``chosen`` among the marked ``points`` over the whole grid."""
    flags = np.array(points)
    flags[points] = chosen
    return flags
