"""When a steady state is correctly calculated, but may not be the one that the user has in mind."""

from collections.abc import Iterator

import numpy as np

from klsmft.analysis.problems.dense.attempts import goes_by_time, steady_fields
from klsmft.analysis.problems.dense.inputs import Inputs
from klsmft.analysis.problems.dense.unstable import instability, unstable_waves
from klsmft.analysis.problems.problem import Solution
from klsmft.errors import PhysicsWarning, StartWarning, share_of_points
from klsmft.models.dynamics import Dynamics
from klsmft.models.mixing import mixes, with_only
from klsmft.models.rates import Limits, evaluate_log_rates, is_boltzmann
from klsmft.theory.choice import Forms
from klsmft.theory.dense.form import Form

_ON_THE_START = (
    "the steady state depends on the start{}: this is the one that a random filling{} leads to. "
    "Choose the start with initial="
)
_STUCK = (
    "with a rate of 0 the lattice can get stuck{}: this is the limit of a small rate. To follow "
    "the rules as they are from a start, give it as initial="
)


def steady_caveats(
    forms: Forms, inputs: Inputs, solution: Solution, check_stability: bool
) -> Iterator[PhysicsWarning]:
    """The state may be unstable, the limit of a small rate, or one of several."""
    model, theory = solution.problem.model, forms[0]
    if check_stability:
        waves = unstable_waves(theory, inputs, solution)
        yield from instability(model, inputs, waves)
        stable = np.isnan(waves[..., 0])
        if inputs.log_table is None and (message := model._caveat(inputs.filling, stable)):
            yield PhysicsWarning(message)
    if not goes_by_time(theory, inputs):
        if (flags := _stuck(theory.dynamics, inputs)).any():
            yield PhysicsWarning(_STUCK.format(share_of_points(flags)))
    elif not solution.problem.start_given:
        flags = _depends_on_start(forms, inputs, np.exp(solution.tables))
        evenly = "" if model.conserved else ", with every state equally likely,"
        if flags.any():
            yield StartWarning(_ON_THE_START.format(share_of_points(flags), evenly))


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
        other = np.exp(steady_fields(forms, start._replace(rough=~start.rough), "mark")["tables"])
        flags |= (abs(other - table) > 1e-4 * np.maximum(other, table) + 1e-14).any(-1)
    return flags


def _other_starts(theory: Form, inputs: Inputs) -> Iterator[Inputs]:
    """One in large domains; and for each state whose share is free, one with nearly the most."""
    if theory.cluster.sites > 1:
        yield inputs._replace(clustering=inputs.clustering + 0.8)
    laws = theory.dynamics.totals
    for way in np.eye(theory.states) - np.linalg.pinv(laws, 1e-9) @ laws:
        if abs(way).max() > 1e-9:
            room = (inputs.filling[..., way < -1e-9] / -way[way < -1e-9]).min(-1, keepdims=True)
            yield inputs._replace(filling=inputs.filling + 0.999 * room * (way * (abs(way) > 1e-9)))
