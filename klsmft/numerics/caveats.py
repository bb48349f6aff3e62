"""When a steady state is correctly calculated, but may not be the one that the user has in mind."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from klsmft.closures.choice import choose_closure
from klsmft.errors import PhysicsWarning
from klsmft.hierarchy.cluster import parse_cluster
from klsmft.models.dynamics import Dynamics
from klsmft.models.mixing import mixes, with_only
from klsmft.models.model import Model, dynamics_of
from klsmft.models.rates import Limits, evaluate_log_rates, evaluate_rates, is_boltzmann
from klsmft.models.values import array_module
from klsmft.numerics.core.theory import Theory
from klsmft.numerics.problem import Inputs, inputs_at
from klsmft.numerics.routes import Fields, goes_by_time, steady_fields
from klsmft.numerics.unstable import instability, unstable_waves
from klsmft.numerics.waves.alarm import growing_waves, judges
from klsmft.numerics.waves.spectrum import MAX_STATES

DEPENDS_ON_START = "the steady state depends on the start"
_ON_THE_START = DEPENDS_ON_START + (
    "{}: this is the one that a random filling{} leads to. Choose the start with initial="
)
_STUCK = (
    "with a rate of 0 the lattice can get stuck{}: this is the limit of a small rate. To follow "
    "the rules as they are from a start, give it as initial="
)


def warn_of_caveats(
    model: Model,
    theory: Theory,
    inputs: Inputs,
    start_given: bool,
    check_stability: bool = True,
    found: Fields | None = None,
) -> None:
    """Unless the inputs are traced. ``found`` is the steady state, if it is at hand."""
    if array_module(inputs) is not np or not inputs.allowed.size:
        return
    messages = []
    if check_stability:
        waves = unstable_waves(model, theory, inputs, found)
        messages.append(instability(model, inputs, waves))
        if inputs.log_table is None:
            messages.append(model._caveat(inputs.filling, np.isnan(waves[..., 0])))
    if not goes_by_time(theory, inputs):
        if (flags := _stuck(theory.dynamics, inputs)).any():
            messages.append(_STUCK.format(_where(flags)))
    elif not start_given and (flags := _depends_on_start(theory, inputs, found)).any():
        evenly = "" if model.conserved else ", with every state equally likely,"
        messages.append(_ON_THE_START.format(_where(flags), evenly))
    for message in filter(None, messages):
        warnings.warn(message, PhysicsWarning, stacklevel=3)


def warn_if_wide_ring_is_unstable(model: Model, profile: Any) -> None:
    """For the `Profile` of a uniform ring, which has a single table."""
    dynamics, cluster = dynamics_of(model), parse_cluster(profile.n, 1)
    if array_module(profile) is not np or not judges(dynamics, cluster, from_table=True):
        return
    good, tables = np.asarray(profile.converged), np.asarray(profile._tables)[..., 0, :]
    if tables.shape[-1] > MAX_STATES:
        return
    waves, densities = np.full((*good.shape, 2), np.nan), np.asarray(profile.species_density)
    inputs = inputs_at(model, np.concatenate([1 - densities.sum(-1)[..., None], densities], -1))
    rates = evaluate_rates(dynamics.rates, inputs.values)
    rates = np.broadcast_to(rates, (*good.shape, len(dynamics.rates)))[good]
    closure = choose_closure(model, cluster)
    waves[good] = growing_waves(closure, tables[good], rates, np.zeros(len(rates)))
    if message := instability(model, inputs, waves):
        warnings.warn(message, PhysicsWarning, stacklevel=3)


def _where(flags: np.ndarray) -> str:
    return f" at {flags.sum()} of {flags.size} points" * (flags.size > 1)


def _stuck(dynamics: Dynamics, inputs: Inputs) -> np.ndarray:
    """Where the rules whose rates are not 0 no longer mix."""
    if all(is_boltzmann(rate) or rate.is_positive for rate in dynamics.rates):
        return np.zeros(inputs.allowed.shape, bool)
    logs = evaluate_log_rates(dynamics.rates, inputs.values, np, Limits(coldness=1.0))
    live = np.broadcast_to(logs > -np.inf, (*inputs.allowed.shape, len(dynamics.rates)))
    return with_only(dynamics, live & ~live.all(-1, keepdims=True), lambda rules: not mixes(rules))


def _depends_on_start(theory: Theory, inputs: Inputs, found: Fields | None) -> np.ndarray:
    """Where a very different start, with the same conserved densities, ends elsewhere."""

    def end(start: Inputs) -> np.ndarray:
        return np.exp(
            steady_fields(theory, start._replace(rough=~start.rough), "mark")["_log_table"]
        )

    table = end(inputs) if found is None else np.exp(found["_log_table"])
    flags = np.zeros(inputs.allowed.shape, bool)
    for start in _other_starts(theory, inputs):
        other = end(start)
        flags |= (abs(other - table) > 1e-4 * np.maximum(other, table) + 1e-14).any(-1)
    return flags


def _other_starts(theory: Theory, inputs: Inputs) -> Iterator[Inputs]:
    """One in large domains; and for each state whose share is free, one with nearly the most."""
    if theory.cluster.sites > 1:
        yield inputs._replace(clustering=inputs.clustering + 0.8)
    laws = theory.dynamics.totals
    for way in np.eye(theory.states) - np.linalg.pinv(laws) @ laws:
        if abs(way).max() > 1e-9:
            room = (inputs.filling[..., way < -1e-9] / -way[way < -1e-9]).min(-1, keepdims=True)
            yield inputs._replace(filling=inputs.filling + 0.999 * room * (way * (abs(way) > 1e-9)))
