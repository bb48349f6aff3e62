"""The warning that a uniform state is unstable, for any rules."""

from collections.abc import Iterator

import jax
import numpy as np

from klsmft.analysis.problems.dense.attempts import steady_fields
from klsmft.analysis.problems.dense.inputs import Inputs, inputs_at, point_in_words
from klsmft.analysis.problems.dense.reading import Fields
from klsmft.analysis.problems.problem import Solution
from klsmft.analysis.waves.alarm import growing_waves, in_words, judges
from klsmft.analysis.waves.spectrum import MAX_STATES
from klsmft.closures.choice import choose_closure
from klsmft.closures.custom import CustomClosure
from klsmft.errors import PhysicsWarning, TooLargeError
from klsmft.lattices.cluster import Cluster
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of
from klsmft.models.rates import evaluate_rates
from klsmft.solvers.logspace import NEVER
from klsmft.theory.choice import forms_for
from klsmft.theory.dense.form import Form
from klsmft.theory.dense.table import entries


def unstable_waves(theory: Form, inputs: Inputs, solution: Solution) -> np.ndarray:
    """``[..., along / across]``: a wave that grows, or NaN."""
    dynamics, from_table = theory.dynamics, inputs.log_table is not None
    waves, suspect = np.full((*inputs.allowed.shape, 2), np.nan), np.array(inputs.allowed)
    if isinstance(theory.closure, CustomClosure):
        return waves
    found = {name: getattr(solution, name) for name in ("tables", "zero", "converged")}
    for cluster in judges(dynamics, theory.cluster, from_table):
        if not suspect.any():
            break
        forms = forms_for(choose_closure(solution.problem.model, cluster))
        here, state = jax.tree.map(lambda x: np.asarray(x)[suspect], (inputs, found))
        try:
            if cluster != theory.cluster:
                start = _within(theory, state, cluster) if from_table else None
                state = steady_fields(
                    forms, here._replace(log_table=start), "mark", first_only=True
                )
            good, k = state["converged"], waves[suspect]
            tables, rates = np.exp(state["tables"][good]), _rates(dynamics, here, good)
            k[good] = growing_waves(forms[0].closure, tables, rates, state["zero"][good])
        except TooLargeError:
            break
        waves[suspect] = k
        suspect[suspect.copy()] = ~good | ~np.isnan(k[:, 0])
    return waves


def instability_of_one_table(solution: Solution) -> Iterator[PhysicsWarning]:
    """For a uniform state that was found in the sparse form, as that of wide particles is."""
    problem, good, tables = solution.problem, solution.converged, solution.tables[..., 0, :]
    if tables.shape[-1] <= MAX_STATES and judges(problem.dynamics, problem.cluster, True):
        inputs = inputs_at(problem.model, solution.filling[..., 0, :])
        waves, rates = np.full((*good.shape, 2), np.nan), _rates(problem.dynamics, inputs, good)
        closure = choose_closure(problem.model, problem.cluster)
        waves[good] = growing_waves(closure, tables[good], rates, solution.zero[good])
        yield from instability(problem.model, inputs, waves)


def instability(model: Model, inputs: Inputs, waves: np.ndarray) -> Iterator[PhysicsWarning]:
    """What to tell the user about these, if any grows."""
    if (growing := ~np.isnan(waves[..., 0])).any():
        yield PhysicsWarning(
            f"the uniform state{point_in_words(dynamics_of(model), inputs, growing)} is unstable "
            f"to {in_words(waves[growing][0], model.dim)}: the gas orders or separates into "
            "phases, which cluster theories do not describe, so simulate instead"
        )


def _rates(dynamics: Dynamics, inputs: Inputs, chosen: np.ndarray) -> np.ndarray:
    """``[chosen point, rate]``."""
    rates = evaluate_rates(dynamics.rates, inputs.values)
    return np.broadcast_to(rates, (*chosen.shape, len(dynamics.rates)))[chosen]


def _within(theory: Form, state: Fields, smaller: Cluster) -> np.ndarray:
    """The log table of a smaller cluster. Where the larger one failed, any will do."""
    tables = np.where(state["converged"][:, None], np.exp(state["tables"]), 0)
    tables[~state["converged"], 0] = 1
    parts = [entries(theory.cluster, theory.states, shape) for shape in smaller.shapes]
    summed = np.hstack([tables[:, part].sum(-1) for part in parts])
    return np.where(summed > state["zero"][:, None], np.log(summed + 1e-300), NEVER)
