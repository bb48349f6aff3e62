"""When a steady state is correctly calculated, but may not be the one that the user has in mind."""

from collections.abc import Iterator

import numpy as np

from klsmft.analysis.problems.dense.attempts import goes_by_time, steady_fields
from klsmft.analysis.problems.dense.inputs import Inputs, at_points, inputs_at, point_in_words
from klsmft.analysis.problems.dense.reading import Fields
from klsmft.analysis.problems.problem import Solution
from klsmft.analysis.waves.alarm import clusters_to_test, growing_waves, on_lattice_in_words
from klsmft.analysis.waves.spectrum import MAX_STATES
from klsmft.closures.choice import choose_closure
from klsmft.closures.custom import CustomClosure
from klsmft.errors import (
    PhysicsWarning,
    RoundOffWarning,
    StartWarning,
    TooLargeError,
    share_of_points,
)
from klsmft.lattices.cluster import Cluster
from klsmft.models.dynamics import Dynamics
from klsmft.models.mixing import mixes, with_only
from klsmft.models.model import Model, dynamics_of
from klsmft.models.rates.evaluation import Limits, evaluate_log_rates, evaluate_rates, is_boltzmann
from klsmft.solvers.logspace import NEVER
from klsmft.theory.choice import Forms, forms_for
from klsmft.theory.dense.form import Form, entries

_MOST_TEST_BYTES = 1e7
"""A cluster of loops that needs more memory is too slow to solve just for a warning. The verdict of
the pairs then stands."""

_ON_THE_START = (
    "the steady state depends on the start{}: this is the one that a random filling{} leads to. "
    "Choose the start with initial="
)
_STUCK = (
    "with a rate of 0 the lattice can get stuck{}: this is the limit of a small rate. To follow "
    "the rules as they are from a start, give it as initial="
)
_TRY_A_PERIOD = 'If it orders, period="auto" gives that state; if it separates, simulate instead'
_SIMULATE = "Cluster theories of a uniform state do not describe that, so simulate instead"
_BOTTLENECK = (
    "some bonds are so much slower than others that the flux is lost in the round-off of the fast "
    "hops{}, about 1e-12 of the forward flux. conductivity avoids that loss"
)


def steady_caveats(
    forms: Forms, inputs: Inputs, solution: Solution, check_stability: bool
) -> Iterator[PhysicsWarning]:
    """Warn if the state is unstable, is the limit of a small rate, or depends on the start.

    On a crystal, also if the flux is lost in round-off.
    """
    model, theory = solution.problem.model, forms[0]
    if check_stability:
        waves = unstable_waves(theory, inputs, solution)
        yield from instability(model, inputs, waves)
        stable = np.isnan(waves[..., 0])
        if inputs.log_table is None and (message := model._caveat(inputs.filling, stable)):
            yield PhysicsWarning(message)
    if (flags := _lost_in_round_off(solution)).any():
        yield RoundOffWarning(_BOTTLENECK.format(share_of_points(flags)))
    if not goes_by_time(theory, inputs):
        if (flags := _stuck(theory.dynamics, inputs)).any():
            yield PhysicsWarning(_STUCK.format(share_of_points(flags)))
    elif not solution.problem.start_given:
        flags = _depends_on_start(forms, inputs, np.exp(solution.tables))
        evenly = "" if model.conserved else ", with every state equally likely,"
        if flags.any():
            yield StartWarning(_ON_THE_START.format(share_of_points(flags), evenly))


def _lost_in_round_off(solution: Solution) -> np.ndarray:
    """Where a crystal's flux is a tiny difference, and some bond is hardly ever crossed."""
    dynamics, points = solution.problem.dynamics, solution.converged.shape
    bonds = [rule.sites for rule in dynamics.rules if any(rule.displacement)]
    if dynamics.lattice.classes == 1 or not bonds:
        return np.zeros(points, bool)
    steps = np.array([sum(rule.displacement) for rule in dynamics.rules])
    crossing = np.array([[rule.sites == bond for bond in set(bonds)] for rule in dynamics.rules])
    often = solution.frequencies.sum(-2)
    by_bond, least = often @ crossing, 1e-9 * (often @ abs(steps))
    return np.asarray((abs(often @ steps) < least) & (by_bond.min(-1) < 1e-8 * by_bond.max(-1)))


def _stuck(dynamics: Dynamics, inputs: Inputs) -> np.ndarray:
    """Where the rules whose rates are not 0 no longer mix."""
    if all(is_boltzmann(rate) or rate.is_positive for rate in dynamics.rates):
        return np.zeros(inputs.allowed.shape, bool)
    logs = evaluate_log_rates(dynamics.rates, inputs.values, np, Limits(coldness=1.0))
    live = np.broadcast_to(logs > -np.inf, (*inputs.allowed.shape, len(dynamics.rates)))
    return with_only(dynamics, live & ~live.all(-1, keepdims=True), lambda rules: not mixes(rules))


def _depends_on_start(forms: Forms, inputs: Inputs, table: np.ndarray) -> np.ndarray:
    """Where a very different start, with the same conserved densities, ends elsewhere."""
    flags = np.zeros(inputs.allowed.shape, bool)
    for start in _other_starts(forms[0], inputs):
        if not (left := ~flags).any():
            break
        start = at_points(left, start._replace(rough=~start.rough))
        other, own = np.exp(steady_fields(forms, start, "mark")["tables"]), table[left]
        flags[left] = (abs(other - own) > 1e-4 * np.maximum(other, own) + 1e-14).any(-1)
    return flags


def _other_starts(theory: Form, inputs: Inputs) -> Iterator[Inputs]:
    """Starts with the same conserved densities, but far from the random filling.

    One is sorted into large domains. Then, for each state whose share can change, one has nearly as
    much of that state as is possible.
    """
    if theory.cluster.sites > 1:
        yield inputs._replace(clustering=inputs.clustering + 0.8)
    laws = theory.dynamics.totals
    for way in np.eye(theory.states) - np.linalg.pinv(laws, 1e-9) @ laws:
        if abs(way).max() > 1e-9:
            room = (inputs.filling[..., way < -1e-9] / -way[way < -1e-9]).min(-1, keepdims=True)
            yield inputs._replace(filling=inputs.filling + 0.999 * room * (way * (abs(way) > 1e-9)))


def unstable_waves(theory: Form, inputs: Inputs, solution: Solution) -> np.ndarray:
    """``[..., axis]``: the wave vector of a wave that grows, or NaN where none does.

    The `clusters_to_test` are solved in turn, each at the points that the one before left suspect.
    """
    dynamics, from_table = theory.dynamics, inputs.log_table is not None
    suspect = np.array(inputs.allowed)
    waves = np.full((*suspect.shape, dynamics.lattice.axes), np.nan)
    if isinstance(theory.closure, CustomClosure):
        return waves
    found = {name: getattr(solution, name) for name in ("tables", "zero", "converged")}
    for cluster in clusters_to_test(dynamics, theory.cluster, from_table):
        if not suspect.any():
            break
        here, state = at_points(suspect, (inputs, found))
        try:
            forms = forms_for(choose_closure(solution.problem.model, cluster))
            extra_loops = cluster.spec == "loops" and theory.cluster.spec != "loops"
            if extra_loops and forms[0].working_bytes > _MOST_TEST_BYTES:
                break
            if cluster != theory.cluster:
                start = _marginal_table(theory, state, cluster) if from_table else None
                state = steady_fields(
                    forms, here._replace(log_table=start), "mark", first_only=True
                )
            good, k = state["converged"], waves[suspect]
            tables, rates = np.exp(state["tables"][good]), _rates(dynamics, here, good)
            still_suspect = ~good
            k[good], still_suspect[good] = growing_waves(
                forms[0].closure, tables, rates, state["zero"][good]
            )
        except TooLargeError:
            break
        waves[suspect] = k
        suspect[suspect.copy()] = still_suspect
    return waves


def instability_of_one_table(solution: Solution) -> Iterator[PhysicsWarning]:
    """Warn of a growing wave on a uniform state in the sparse form, as for wide particles."""
    problem, good, tables = solution.problem, solution.converged, solution.tables[..., 0, :]
    if tables.shape[-1] <= MAX_STATES and clusters_to_test(problem.dynamics, problem.cluster, True):
        inputs = inputs_at(problem.model, solution.filling[..., 0, :])
        waves, rates = np.full((*good.shape, 2), np.nan), _rates(problem.dynamics, inputs, good)
        closure = choose_closure(problem.model, problem.cluster)
        waves[good] = growing_waves(closure, tables[good], rates, solution.zero[good])[0]
        yield from instability(problem.model, inputs, waves)


def instability(model: Model, inputs: Inputs, waves: np.ndarray) -> Iterator[PhysicsWarning]:
    """The warning for the result of `unstable_waves`, if a wave grows at any point."""
    if (growing := ~np.isnan(waves[..., 0])).any():
        dynamics, takes_period = dynamics_of(model), model.update != "parallel" and model.width == 1
        yield PhysicsWarning(
            f"the uniform state{point_in_words(dynamics, inputs, growing)} is unstable "
            f"to {on_lattice_in_words(dynamics, waves[growing][0])}: the gas orders or separates "
            f"into phases. {_TRY_A_PERIOD if takes_period else _SIMULATE}"
        )


def _rates(dynamics: Dynamics, inputs: Inputs, chosen: np.ndarray) -> np.ndarray:
    """``[chosen point, rate]``: the rates at the points that are marked."""
    rates = evaluate_rates(dynamics.rates, inputs.values)
    return np.broadcast_to(rates, (*chosen.shape, len(dynamics.rates)))[chosen]


def _marginal_table(theory: Form, state: Fields, smaller: Cluster) -> np.ndarray:
    """The log table of a smaller cluster, summed from the state's.

    At a point that failed, an empty lattice stands in.
    """
    tables = np.where(state["converged"][:, None], np.exp(state["tables"]), 0)
    tables[~state["converged"], 0] = 1
    parts = [entries(theory.cluster, theory.states, shape) for shape in smaller.shapes]
    summed = np.hstack([tables[:, part].sum(-1) for part in parts])
    return np.where(summed > state["zero"][:, None], np.log(summed + 1e-300), NEVER)
