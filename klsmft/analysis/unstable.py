"""The warning that a uniform state is unstable, for any rules."""

import warnings
from typing import Any

import jax
import numpy as np

from klsmft.analysis.problems.attempts import Fields, steady_fields
from klsmft.analysis.problems.inputs import Inputs, inputs_at, point_in_words, theory_for
from klsmft.analysis.waves.alarm import growing_waves, in_words, judges
from klsmft.analysis.waves.spectrum import MAX_STATES
from klsmft.closures.choice import choose_closure
from klsmft.closures.custom import CustomClosure
from klsmft.errors import PhysicsWarning, TooLargeError
from klsmft.lattices.cluster import Cluster, parse_cluster
from klsmft.lattices.lattice import CHAIN
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of
from klsmft.models.rates import evaluate_rates
from klsmft.models.values import array_module
from klsmft.solvers.logspace import NEVER
from klsmft.theory.dense.form import Form
from klsmft.theory.dense.table import entries


def unstable_waves(model: Model, theory: Form, inputs: Inputs, found: Fields | None) -> np.ndarray:
    """``[..., along / across]``: a wave that grows, or NaN. ``found`` is the state, if at hand."""
    dynamics, from_table = theory.dynamics, inputs.log_table is not None
    waves, suspect = np.full((*inputs.allowed.shape, 2), np.nan), np.array(inputs.allowed)
    if isinstance(theory.closure, CustomClosure):
        return waves
    for cluster in judges(dynamics, theory.cluster, from_table):
        if not suspect.any():
            break
        judge = theory_for(choose_closure(model, cluster))
        here, own = jax.tree.map(lambda x: np.asarray(x)[suspect], (inputs, found))
        try:
            if from_table and judge is not theory:
                own = own or steady_fields(theory, here, "mark")
                here = here._replace(log_table=_within(theory, own, cluster))
            at_hand = own and judge is theory
            state = own if at_hand else steady_fields(judge, here, "mark", first_only=True)
            good, k = state["converged"], waves[suspect]
            tables, rates = np.exp(state["_log_table"][good]), _rates(dynamics, here, good)
            k[good] = growing_waves(judge.closure, tables, rates, state["_zero"][good])
        except TooLargeError:
            break
        waves[suspect] = k
        suspect[suspect.copy()] = ~good | ~np.isnan(k[:, 0])
    return waves


def warn_if_wide_ring_is_unstable(model: Model, profile: Any) -> None:
    """For the `Profile` of a uniform ring, which has a single table."""
    dynamics, cluster = dynamics_of(model), parse_cluster(profile.n, CHAIN)
    if array_module(profile) is not np or not judges(dynamics, cluster, from_table=True):
        return
    good, tables = np.asarray(profile.converged), np.asarray(profile._tables)[..., 0, :]
    if tables.shape[-1] > MAX_STATES:
        return
    waves, densities = np.full((*good.shape, 2), np.nan), np.asarray(profile.species_density)
    inputs = inputs_at(model, np.concatenate([1 - densities.sum(-1)[..., None], densities], -1))
    closure, rates = choose_closure(model, cluster), _rates(dynamics, inputs, good)
    waves[good] = growing_waves(closure, tables[good], rates, np.zeros(len(rates)))
    if message := instability(model, inputs, waves):
        warnings.warn(message, PhysicsWarning, stacklevel=3)


def instability(model: Model, inputs: Inputs, waves: np.ndarray) -> str | None:
    """What to tell the user about these, if any grows."""
    if not (growing := ~np.isnan(waves[..., 0])).any():
        return None
    dynamics = dynamics_of(model)
    return (
        f"the uniform state{point_in_words(dynamics, inputs, growing)} is unstable to "
        f"{in_words(waves[growing][0], dynamics.dim)}: the gas orders or separates into phases, "
        "which cluster theories do not describe, so simulate instead"
    )


def _rates(dynamics: Dynamics, inputs: Inputs, chosen: np.ndarray) -> np.ndarray:
    """``[chosen point, rate]``."""
    rates = evaluate_rates(dynamics.rates, inputs.values)
    return np.broadcast_to(rates, (*chosen.shape, len(dynamics.rates)))[chosen]


def _within(theory: Form, state: Fields, smaller: Cluster) -> np.ndarray:
    """The log table of a smaller cluster. Where the larger one failed, any will do."""
    tables = np.where(state["converged"][:, None], np.exp(state["_log_table"]), 0)
    tables[~state["converged"], 0] = 1
    parts = [entries(theory.cluster, theory.states, shape) for shape in smaller.shapes]
    summed = np.hstack([tables[:, part].sum(-1) for part in parts])
    return np.where(summed > state["_zero"][:, None], np.log(summed + 1e-300), NEVER)
