"""The numbers that a uniform lattice is solved at: its parameters, and what it starts from."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.analysis.problems.problem import Weights
from klsmft.errors import share_of_points
from klsmft.hierarchy.balance import factors
from klsmft.memory import require_memory
from klsmft.models.dynamics import ROUND_OFF, Dynamics
from klsmft.models.filling import points_shape
from klsmft.models.model import Model, values_of
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.values import array_module, broadcast_shape
from klsmft.theory.dense.form import Form


def count_results(theory: Form) -> int:
    """About how many numbers one point gives."""
    return theory.table_size + len(theory.dynamics.rules) + 12


def require_room(theory: Form, points: int) -> None:
    """Refuse what would not fit in memory."""
    what = f"the {theory.cluster}-cluster" + (f" at {points} points" if points > 1 else "")
    needed = theory.working_bytes + 24.0 * points * count_results(theory)
    require_memory(needed, what, "take a smaller cluster" + " or fewer points" * (points > 1))


class Order(NamedTuple):
    """An ordered part of the start, which decides how a symmetry is broken."""

    filling: Any
    """``[site of the cell, state]``: the ordered part, in which the sites are independent."""
    share: Any
    """The weight of that part in the whole start; 0 where no order is to be seeded."""
    uniform: Any
    """The log table of the uniform steady state, which is the answer where the share is 0."""
    critical: Any
    """Whether this is a critical point. The equations are singular there, so the uniform state is
    accepted if no ordered root is found."""
    grows: Any
    """Whether the wave clearly grows, so that a root without order is the wrong one."""


class Inputs(NamedTuple):
    """The user's numbers, at one point or with the shape of the points in front."""

    values: dict[str, Any]
    filling: Any
    allowed: Any
    """Whether the parameters lie in their ranges, which under ``jit`` could not be checked before.
    Its shape is that of the points."""
    log_table: Any
    """The start, if it is not the random filling; else None."""
    clustering: Any
    """The share of the random filling that is sorted into large domains of one state."""
    rough: Any
    """Whether to integrate once at the loose tolerance, without the cross-check; or to give up
    early on a root."""
    weights: Weights | None = None
    """The result whose derivatives are wanted, if any are."""
    order: Order | None = None


def inputs_at(model: Model, filling: Any, log_table: Any = None) -> Inputs:
    """The model's values and the start, broadcast to the shape of the points."""
    xp, shape = array_module(model, filling, log_table), points_shape(model, filling)
    if log_table is not None:
        shape = broadcast_shape(
            {"the parameters": shape, "the initial state": log_table.shape[:-1]}
        )
        log_table = xp.broadcast_to(log_table, (*shape, log_table.shape[-1]))
    values = {k: xp.broadcast_to(xp.asarray(v, float), shape) for k, v in values_of(model).items()}
    allowed = xp.ones(shape, bool)
    for name, (low, high) in model._ranges.items():
        allowed &= (values[name] >= low) & (values[name] <= high)
    filling = xp.broadcast_to(filling, (*shape, filling.shape[-1]))
    return Inputs(values, filling, allowed, log_table, np.zeros(shape), np.zeros(shape, bool))


def rates_at(dynamics: Dynamics, inputs: Inputs) -> tuple[Array, Array]:
    """The rates at one point, and whether all the inputs there are valid."""
    rates = evaluate_rates(factors(dynamics), inputs.values, jnp)
    least = -ROUND_OFF * bool(dynamics.idle)
    sound = ((rates >= least) & (rates < math.inf)).all() & (inputs.filling >= 0).all()
    return rates, inputs.allowed & sound


def point_in_words(dynamics: Dynamics, inputs: Inputs, flags: np.ndarray, verb: str = "") -> str:
    """The first point that is flagged, and how many are: " at E = 1 (2 of 9 points)"."""
    named = dict(inputs.values)
    if inputs.log_table is None and dynamics.conserved:
        named["density"] = inputs.filling[..., 1:].sum(-1)
    where = ", ".join(f"{name} = {x[flags][0]:g}" for name, x in named.items())
    return f" at {where}" * bool(where) + share_of_points(flags, verb)


def failed_at(theory: Form, inputs: Inputs, failed: np.ndarray | None) -> str:
    """The opening of the error message for points that failed, which names the first."""
    where = ""
    if failed is not None and array_module(inputs) is np:
        failed = np.asarray(failed.reshape(*inputs.allowed.shape, -1).any(-1))
        where = point_in_words(theory.dynamics, inputs, failed, " failed")
    return f"the {theory.cluster}-cluster equations could not be solved reliably{where}"


def at_points(points: np.ndarray, arrays: Any) -> Any:
    """The arrays at just the points that are marked, along a single axis."""
    return jax.tree.map(lambda x: np.asarray(x)[points], arrays)
