"""When a steady state is correctly calculated, but may not be the one that the user has in mind."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from klsmft.analysis.fast_reactions import may_be_too_fast, warn_of_fast_reactions
from klsmft.analysis.problems.attempts import Fields, goes_by_time, steady_fields
from klsmft.analysis.problems.inputs import Inputs
from klsmft.analysis.state import read_tables
from klsmft.analysis.unstable import instability, unstable_waves
from klsmft.errors import PhysicsWarning, StartWarning, share_of_points
from klsmft.lattices.cluster import row
from klsmft.lattices.patterns import at_origin
from klsmft.models.dynamics import Dynamics
from klsmft.models.mixing import mixes, with_only
from klsmft.models.model import Model
from klsmft.models.rates import Limits, evaluate_log_rates, evaluate_rates, is_boltzmann
from klsmft.models.values import array_module
from klsmft.theory.dense.form import Form

_ON_THE_START = (
    "the steady state depends on the start{}: this is the one that a random filling{} leads to. "
    "Choose the start with initial="
)
_STUCK = (
    "with a rate of 0 the lattice can get stuck{}: this is the limit of a small rate. To follow "
    "the rules as they are from a start, give it as initial="
)


def warn_of_caveats(
    model: Model,
    theory: Form,
    inputs: Inputs,
    start_given: bool,
    check_stability: bool = True,
    found: Fields | None = None,
) -> None:
    """Unless the inputs are traced. ``found`` is the steady state, if it is at hand."""
    if array_module(inputs) is not np or not inputs.allowed.size:
        return
    messages: list[str | None] = []
    if check_stability:
        waves = unstable_waves(model, theory, inputs, found)
        messages.append(instability(model, inputs, waves))
        if inputs.log_table is None:
            messages.append(model._caveat(inputs.filling, np.isnan(waves[..., 0])))
    by_time = goes_by_time(theory, inputs)
    if not by_time and (flags := _stuck(theory.dynamics, inputs)).any():
        messages.append(_STUCK.format(share_of_points(flags)))
    for message in filter(None, messages):
        warnings.warn(message, PhysicsWarning, stacklevel=3)
    check_fast_reactions(theory, inputs, found)
    if by_time and not start_given and (flags := _depends_on_start(theory, inputs, found)).any():
        evenly = "" if model.conserved else ", with every state equally likely,"
        warnings.warn(_ON_THE_START.format(share_of_points(flags), evenly), StartWarning, 3)


def check_fast_reactions(
    theory: Form, inputs: Inputs, found: Fields | None, times: Any = None
) -> None:
    """Warn if one is too fast for the cluster, in the steady state or at the times."""
    dynamics, cluster = theory.dynamics, theory.cluster.shapes[0]
    if mixes(dynamics) or array_module(inputs, times) is not np:
        return
    rates = evaluate_rates(dynamics.rates, inputs.values)[..., list(dynamics.rate_index)]
    if not may_be_too_fast(dynamics, cluster, rates):
        return
    found = found or steady_fields(theory, inputs, "mark")
    patterns = [*map(row, range(dynamics.states)), *(at_origin(r.pattern) for r in dynamics.rules)]
    chances = read_tables(
        theory,
        found["_log_table"],
        found["_zero"],
        "probabilities",
        (tuple(patterns), True),
        len(patterns),
    )
    filling, matches = np.split(chances[..., None, :], [dynamics.states], axis=-1)
    rates = np.broadcast_to(np.expand_dims(rates, (-2, -3)[: 1 + np.ndim(times)]), matches.shape)
    warn_of_fast_reactions(dynamics, cluster, rates, rates * matches, filling, times)


def _stuck(dynamics: Dynamics, inputs: Inputs) -> np.ndarray:
    """Where the rules whose rates are not 0 no longer mix."""
    if all(is_boltzmann(rate) or rate.is_positive for rate in dynamics.rates):
        return np.zeros(inputs.allowed.shape, bool)
    logs = evaluate_log_rates(dynamics.rates, inputs.values, np, Limits(coldness=1.0))
    live = np.broadcast_to(logs > -np.inf, (*inputs.allowed.shape, len(dynamics.rates)))
    return with_only(dynamics, live & ~live.all(-1, keepdims=True), lambda rules: not mixes(rules))


def _depends_on_start(theory: Form, inputs: Inputs, found: Fields | None) -> np.ndarray:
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


def _other_starts(theory: Form, inputs: Inputs) -> Iterator[Inputs]:
    """One in large domains; and for each state whose share is free, one with nearly the most."""
    if theory.cluster.sites > 1:
        yield inputs._replace(clustering=inputs.clustering + 0.8)
    laws = theory.dynamics.totals
    for way in np.eye(theory.states) - np.linalg.pinv(laws, 1e-9) @ laws:
        if abs(way).max() > 1e-9:
            room = (inputs.filling[..., way < -1e-9] / -way[way < -1e-9]).min(-1, keepdims=True)
            yield inputs._replace(filling=inputs.filling + 0.999 * room * (way * (abs(way) > 1e-9)))
